"""Grids with a mirrored margin, from which a pass takes its samples' neighbours as views."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

Offsets = Sequence[tuple[int, int]]
_MARGIN = 3


@lru_cache(maxsize=256)
def _mirror_images(length: int) -> tuple[np.ndarray, np.ndarray]:
    """The places in both margins, and those that they copy."""
    margins = np.r_[:_MARGIN, length + _MARGIN : length + 2 * _MARGIN]
    return margins, np.pad(np.arange(length), _MARGIN, mode="reflect")[margins] + _MARGIN


class Padded:
    """Mirrored about the edge samples, which keeps known samples where known ones are expected."""

    def __init__(self, values: np.ndarray) -> None:
        self._whole = np.empty([side + 2 * _MARGIN for side in values.shape], np.int32)
        self.inner = self._whole[_MARGIN:-_MARGIN, _MARGIN:-_MARGIN]
        self.inner[...] = values
        self.mirror()

    def mirror(self) -> None:
        """Call this after writing to `inner`."""
        (rows, from_rows), (columns, from_columns) = map(_mirror_images, self.inner.shape)
        self._whole[:, columns] = self._whole[:, from_columns]
        self._whole[rows] = self._whole[from_rows]

    def around(self, start: tuple[int, int], offsets: Offsets, every: int = 2) -> list[np.ndarray]:
        """Every second sample from `start`, as seen from each offset."""
        top, left = start[0] + _MARGIN, start[1] + _MARGIN
        bottom, right = (side + _MARGIN for side in self.inner.shape)
        return [
            self._whole[top + row : bottom + row : every, left + column : right + column : every]
            for row, column in offsets
        ]
