"""Grids of integers with a mirrored margin, from which the context model takes samples' neighbours as views."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

#: Steps of (rows, columns) from a sample to its neighbours.
Offsets = Sequence[tuple[int, int]]
#: The farthest that a neighbour lies from its sample along one axis.
_MARGIN = 3


@lru_cache(maxsize=256)
def _margin_indices(length: int) -> tuple[np.ndarray, np.ndarray]:
    """For an axis of `length` samples, return the indices of its two margins and the indices that those mirror.

    Both count from the start of the padded axis.
    """
    margins = np.r_[:_MARGIN, length + _MARGIN : length + 2 * _MARGIN]
    sources = np.pad(np.arange(length), _MARGIN, mode="reflect")[margins] + _MARGIN
    return margins, sources


class PaddedGrid:
    """An `int32` copy of a two-dimensional array, with a margin that mirrors it about its edge samples.

    Such mirroring keeps the parity of rows and columns, so a neighbour in the margin is a decoded sample whenever a
    neighbour inside the grid would be.
    """

    def __init__(self, values: np.ndarray) -> None:
        """Copy `values`, (rows, columns), and fill the margin around them."""
        self._padded = np.empty([side + 2 * _MARGIN for side in values.shape], np.int32)
        #: A view of the grid without its margin.
        self.inner = self._padded[_MARGIN:-_MARGIN, _MARGIN:-_MARGIN]
        self.inner[...] = values
        self.mirror()

    def mirror(self) -> None:
        """Fill the margin with mirror images of the samples. Call this after writing to `inner`."""
        margin_rows, source_rows = _margin_indices(self.inner.shape[0])
        margin_columns, source_columns = _margin_indices(self.inner.shape[1])
        self._padded[:, margin_columns] = self._padded[:, source_columns]
        self._padded[margin_rows] = self._padded[source_rows]

    def neighbours(self, start: tuple[int, int], offsets: Offsets, stride: int = 2) -> list[np.ndarray]:
        """Return a view for each of `offsets`, which holds the neighbours at that offset of a subset of the samples.

        The subset is every `stride`-th row and column of the grid, from the (row, column) `start`.
        """
        top, left = start[0] + _MARGIN, start[1] + _MARGIN
        bottom, right = (side + _MARGIN for side in self.inner.shape)
        return [
            self._padded[top + row : bottom + row : stride, left + column : right + column : stride]
            for row, column in offsets
        ]
