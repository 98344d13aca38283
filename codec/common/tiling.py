"""Cutting a picture into tiles: bare ones for streams, and for transforms ones with a margin, so that no seam shows."""

from collections.abc import Iterator, Sequence, Sized
from dataclasses import dataclass

import numpy as np

from ...base.errors import damaged

Window = tuple[slice, slice]


def spans(length: int, most: int, multiple: int = 1) -> list[slice]:
    """The fewest nearly equal parts of at most `most`, which like their starts is a multiple of `multiple`."""
    size = -(-length // (-(-length // most) * multiple)) * multiple
    return [slice(start, min(start + size, length)) for start in range(0, length, size)]


def tiles(shape: tuple[int, ...], most: int, multiple: int = 1) -> list[Window]:
    """Windows that cover the first two axes, row by row."""
    return [(rows, columns) for rows in spans(shape[0], most, multiple) for columns in spans(shape[1], most, multiple)]


def window_shape(window: Window) -> tuple[int, int]:
    return window[0].stop - window[0].start, window[1].stop - window[1].start


def joined(shape: tuple[int, ...], windows: Sequence[Window], parts: Sequence[np.ndarray]) -> np.ndarray:
    """One array from the parts that fill its windows. `shape` gives the first two axes."""
    whole = np.empty((*shape[:2], *parts[0].shape[2:]), parts[0].dtype)
    for window, part in zip(windows, parts, strict=True):
        whole[window] = part
    return whole


def check_tile_count(streams: Sized, expected: int) -> None:
    if len(streams) != expected:
        raise damaged("it has the wrong number of tiles")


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


def with_margin(core: Window, reach: int, shape: tuple[int, ...]) -> HaloTile:
    """The margin ends at the edges of `shape`."""
    rows, columns = (
        slice(max(span.start - reach, 0), min(span.stop + reach, side)) for span, side in zip(core, shape, strict=False)
    )
    inner = np.s_[
        core[0].start - rows.start : core[0].stop - rows.start,
        core[1].start - columns.start : core[1].stop - columns.start,
    ]
    return HaloTile(core, (rows, columns), inner)


def halo_tiles(shape: tuple[int, ...], most: int, reach: int) -> Iterator[HaloTile]:
    # One tile that is a little over the limit is cheaper than four with margins.
    for core in tiles(shape, most + 2 * reach if max(shape[:2]) <= most + 2 * reach else most):
        yield with_margin(core, reach, shape)


def cut(array: np.ndarray, window: Window) -> np.ndarray:
    """`array[window]`, with the edge repeated where the window passes it."""
    part = array[window]
    missing = [(0, span.stop - span.start - side) for span, side in zip(window, part.shape, strict=False)]
    return np.pad(part, missing + [(0, 0)] * (array.ndim - 2), mode="edge")


def paste(array: np.ndarray, window: Window, values: np.ndarray) -> None:
    """`array[window] = values`, without what lies past the edge."""
    part = array[window]
    part[...] = values[: part.shape[0], : part.shape[1]]
