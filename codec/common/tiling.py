"""Cutting a picture into tiles: bare ones for streams, and for transforms ones with a margin, so that no seam shows."""

from collections.abc import Iterator, Sized
from dataclasses import dataclass

import numpy as np

from ...base.errors import damaged

#: A rectangle of an array: its rows, and its columns.
Window = tuple[slice, slice]


def split_evenly(length: int, max_size: int, multiple: int = 1) -> list[slice]:
    """Cut `range(length)` into the fewest parts of at most `max_size`, all of one size but the last.

    That size is a multiple of `multiple`, as `max_size` must be.
    """
    count = -(-length // max_size)
    size = -(-length // (count * multiple)) * multiple
    return [slice(start, min(start + size, length)) for start in range(0, length, size)]


def tiles(shape: tuple[int, ...], max_side: int, multiple: int = 1) -> list[Window]:
    """Cover the first two axes of `shape` with windows of at most `max_side` a side, listed row by row.

    Each window starts at a multiple of `multiple`.
    """
    row_spans = split_evenly(shape[0], max_side, multiple)
    column_spans = split_evenly(shape[1], max_side, multiple)
    return [(rows, columns) for rows in row_spans for columns in column_spans]


def window_shape(window: Window) -> tuple[int, int]:
    """Return the height and the width of a window."""
    rows, columns = window
    return rows.stop - rows.start, columns.stop - columns.start


def check_tile_count(streams: Sized, expected: int) -> None:
    """Raise `TriptychError` unless a file's `streams`, one for each tile, are as many as `expected`."""
    if len(streams) != expected:
        raise damaged("it has the wrong number of tiles")


def scale_window(window: Window, factor: int) -> Window:
    """Return the same window on a grid that is `factor` times as fine."""
    rows, columns = (slice(span.start * factor, span.stop * factor) for span in window)
    return rows, columns


@dataclass(frozen=True)
class HaloTile:
    """A tile, and the margin (its halo) that a network must read around it. All three are in latent positions."""

    #: The part of the whole that the tile is to give.
    core: Window
    #: The core with its margin.
    outer: Window
    #: The core, counted from the corner of `outer`.
    inner: Window


def with_margin(core: Window, margin: int, shape: tuple[int, ...]) -> HaloTile:
    """Surround the window `core` with `margin` positions on each side, as far as an array of `shape` has them."""
    rows, columns = core
    top = max(rows.start - margin, 0)
    left = max(columns.start - margin, 0)
    outer = slice(top, min(rows.stop + margin, shape[0])), slice(left, min(columns.stop + margin, shape[1]))
    inner = slice(rows.start - top, rows.stop - top), slice(columns.start - left, columns.stop - left)
    return HaloTile(core, outer, inner)


def halo_tiles(shape: tuple[int, ...], max_side: int, margin: int) -> Iterator[HaloTile]:
    """Cover the first two axes of `shape` with tiles of at most `max_side` a side, each with a halo of `margin`."""
    # One tile that is a little over the limit is cheaper than four with margins.
    if max(shape[:2]) <= max_side + 2 * margin:
        max_side += 2 * margin
    for core in tiles(shape, max_side):
        yield with_margin(core, margin, shape)


def paste(array: np.ndarray, window: Window, values: np.ndarray) -> None:
    """Do `array[window] = values`, dropping the values for any part of the window that lies past the array's edge."""
    part = array[window]
    part[...] = values[: part.shape[0], : part.shape[1]]
