"""Cutting a plane's samples into square cells, the candidates for blocks."""

from collections.abc import Callable
from dataclasses import dataclass
from math import prod

import numpy as np

from .... import kernels
from ..bitstream.basis import COARSE_LATTICE
from ..bitstream.shapes import SIZES
from ..bitstream.symbols import grid_shape


def require_indices(indices: np.ndarray, cell_count: int) -> None:
    """Guard a call into C: raise unless each of `indices` names one of `cell_count` cells."""
    in_range = not len(indices) or (indices.min() >= 0 and indices.max() < cell_count)
    kernels.require(in_range, "each index names a cell")


@dataclass(frozen=True)
class Cells:
    """The samples of `n` equal squares of a plane, as `float32`."""

    #: (n, side * side): each cell's samples, row by row, minus their mean.
    zero_mean: np.ndarray
    #: (n,) each.
    means: np.ndarray
    variances: np.ndarray

    @property
    def side(self) -> int:
        """The number of samples along each side of a cell."""
        return round(self.zero_mean.shape[1] ** 0.5)

    def with_means(self, indices: np.ndarray | slice = slice(None)) -> np.ndarray:
        """Return the samples (n, side, side) of the cells at `indices`, or of all, with their means added back."""
        return (self.zero_mean[indices] + self.means[indices, None]).reshape(-1, self.side, self.side)


#: Takes cells of 8 or 16 samples a side, and the indices of `n` of them, at least one. Returns the centres (n, 4, 2) of
#: four radial kernels for each.
CentrePredictor = Callable[[Cells, np.ndarray], np.ndarray]


def pad_to_blocks(samples: np.ndarray, size: int) -> np.ndarray:
    """Extend each axis of `samples` to a multiple of `size`, by repeating the last sample."""
    padding = [(0, -length % size) for length in samples.shape]
    return np.pad(samples, padding, mode="edge") if any(after for _, after in padding) else samples


def _cut_blocks_in_c(samples: np.ndarray, size: int, side: int, indices: np.ndarray | None = None) -> Cells:
    """Cut a plane's `samples`, `uint8` or `float32`, into square cells of `size` pixels, padded with its edge.

    Each cell is shrunk by averaging to `side` samples a side, which is `size` itself or at least 8. Cells are numbered
    row by row; with `indices`, only those are returned.
    This is the compiled version of `cut_blocks`.
    """
    kernels.require(size in SIZES and side in SIZES, "cells have the format's sizes")
    kernels.require(side == size or COARSE_LATTICE <= side < size, "cells keep their size, or shrink to 8 or more")
    count = prod(grid_shape(samples.shape, size))
    if indices is not None:
        require_indices(indices, count)
        count = len(indices)
    is_uint8 = samples.dtype == np.uint8
    samples = np.ascontiguousarray(samples, np.uint8 if is_uint8 else np.float32)
    cells = Cells(np.empty((count, side * side), np.float32), np.empty(count, np.float32), np.empty(count, np.float32))
    kernels.compiled().smoe_cut_blocks(
        samples, is_uint8, *samples.shape, size, side, count, indices, cells.zero_mean, cells.means, cells.variances
    )
    return cells


@kernels.reference_for(_cut_blocks_in_c)
def cut_blocks(samples: np.ndarray, size: int, side: int, indices: np.ndarray | None = None) -> Cells:
    """Cut a plane's `samples`, `uint8` or `float32`, into square cells of `size` pixels, padded with its edge.

    Each cell is shrunk by averaging to `side` samples a side, which is `size` itself or at least 8. Cells are numbered
    row by row; with `indices`, only those are returned.
    """
    rows, columns = grid_shape(samples.shape, size)
    samples = pad_to_blocks(samples, size)
    while samples.shape[0] > rows * side:
        row_pairs = np.add(samples[::2], samples[1::2], dtype=np.float32)
        samples = (row_pairs[:, ::2] + row_pairs[:, 1::2]) / 4
    squares = samples.reshape(rows, side, columns, side).swapaxes(1, 2)
    if indices is not None:
        squares = squares[np.divmod(indices, columns)]
    flattened = squares.astype(np.float32, order="C").reshape(-1, side * side)
    means = flattened @ np.full(side * side, 1 / side**2, np.float32)
    zero_mean = flattened - means[:, None]
    return Cells(zero_mean, means, np.vecdot(zero_mean, zero_mean) / side**2)
