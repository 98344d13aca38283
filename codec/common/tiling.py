"""Running a convolutional transform tile by tile, with enough of a margin that no seam shows."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from .threads import Window, tiles


def scaled(window: Window, factor: int) -> Window:
    rows, columns = (slice(span.start * factor, span.stop * factor) for span in window)
    return rows, columns


@dataclass(frozen=True)
class HaloTile:
    """Three windows in latent positions."""

    #: What the tile is to give, and what it must read for that.
    core: Window
    outer: Window
    #: The core within the outer window.
    inner: Window


def halo_tiles(shape: tuple[int, ...], most: int, reach: int) -> Iterator[HaloTile]:
    # One tile that is a little over the limit is cheaper than four with margins.
    for core in tiles(shape, most + 2 * reach if max(shape[:2]) <= most + 2 * reach else most):
        rows, columns = (
            slice(max(span.start - reach, 0), min(span.stop + reach, side))
            for span, side in zip(core, shape, strict=False)
        )
        inner = np.s_[
            core[0].start - rows.start : core[0].stop - rows.start,
            core[1].start - columns.start : core[1].stop - columns.start,
        ]
        yield HaloTile(core, (rows, columns), inner)


def cut(array: np.ndarray, window: Window) -> np.ndarray:
    """`array[window]`, with the edge repeated where the window passes it."""
    part = array[window]
    missing = [(0, span.stop - span.start - side) for span, side in zip(window, part.shape, strict=False)]
    return np.pad(part, missing + [(0, 0)] * (array.ndim - 2), mode="edge")


def paste(array: np.ndarray, window: Window, values: np.ndarray) -> None:
    """`array[window] = values`, without what lies past the edge."""
    part = array[window]
    part[...] = values[: part.shape[0], : part.shape[1]]
