"""Cutting samples into blocks."""

from collections.abc import Callable
from dataclasses import dataclass
from math import prod

import numpy as np

from .... import kernels
from ..bitstream.symbols import grid_shape


@dataclass(frozen=True)
class Cells:
    """Square blocks of samples, as `float32`."""

    #: (n, side * side): each block less its mean.
    details: np.ndarray
    #: (n,) each
    means: np.ndarray
    variances: np.ndarray

    @property
    def side(self) -> int:
        return round(self.details.shape[1] ** 0.5)

    def whole(self, which: np.ndarray | slice = slice(None)) -> np.ndarray:
        """With their means: (n, side, side)."""
        return (self.details[which] + self.means[which, None]).reshape(-1, self.side, self.side)


#: Cells of 8 or 16 samples a side, and which `n` of them, at least one -> centres (n, 4, 2) for their kernels.
Propose = Callable[[Cells, np.ndarray], np.ndarray]


def padded(samples: np.ndarray, size: int) -> np.ndarray:
    """With the edge repeated, out to whole blocks."""
    missing = [(0, -side % size) for side in samples.shape]
    return np.pad(samples, missing, mode="edge") if any(after for _, after in missing) else samples


def cut_blocks(samples: np.ndarray, size: int, side: int, which: np.ndarray | None = None) -> Cells:
    """The blocks of `size`, row by row, or only `which` of them. Each is shrunk to `side`: its size, or 8 and up.

    `samples` are `uint8` or `float32`.
    """
    grid = grid_shape(samples.shape, size)
    if library := kernels.active():
        count, narrow = prod(grid) if which is None else len(which), samples.dtype == np.uint8
        cells = Cells(*(np.empty(shape, np.float32) for shape in ((count, side * side), count, count)))
        samples = np.ascontiguousarray(samples, np.uint8 if narrow else np.float32)
        library.smoe_cut_blocks(samples, narrow, *samples.shape, size, side, count, which, *vars(cells).values())
        return cells
    samples = padded(samples, size)
    while samples.shape[0] > grid[0] * side:
        rows = np.add(samples[::2], samples[1::2], dtype=np.float32)
        samples = (rows[:, ::2] + rows[:, 1::2]) / 4
    squares = samples.reshape(grid[0], side, grid[1], side).swapaxes(1, 2)
    chosen = squares if which is None else squares[np.divmod(which, grid[1])]
    blocks = chosen.astype(np.float32, order="C").reshape(-1, side * side)
    means = blocks @ np.full(side * side, 1 / side**2, np.float32)
    details = blocks - means[:, None]
    return Cells(details, means, np.vecdot(details, details) / side**2)
