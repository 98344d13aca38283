"""The lapped block transform of `models/lapped.py`, without torch. Coefficients go by frequency and then by plane."""

import numpy as np

from ... import kernels
from .layers import Convolution, Weights, as_float32, cells_to_planes, planes_to_cells

#: The kernel filters the edges only of blocks whose side is a multiple of this.
_KERNEL_MULTIPLE = 8


def edge_filter(overlap: np.ndarray) -> np.ndarray:
    """Build the lapped transform's filter (size, size) for the samples on both sides of a block edge.

    The learned matrix `overlap`, (size / 2, size / 2), acts on the differences of mirrored samples. Their sums stay.
    """
    identity = np.eye(len(overlap))
    zeros = np.zeros_like(overlap)
    butterfly = np.block([[identity, identity[::-1]], [identity[::-1], -identity]])
    return as_float32(0.5 * butterfly @ np.block([[identity, zeros], [zeros, overlap]]) @ butterfly)


def _filter_any_block_edges(planes: np.ndarray, matrix: np.ndarray) -> None:
    """Do `filter_block_edges` in numpy, for blocks of any even size: apply `matrix` to `planes`, in place."""
    size = len(matrix)
    count, height, width = planes.shape
    inner = slice(size // 2, -size // 2)
    planes[:, :, inner] = (planes[:, :, inner].reshape(-1, size) @ matrix.T).reshape(count, height, width - size)
    planes[:, inner] = (matrix @ planes[:, inner].reshape(-1, size, width)).reshape(count, height - size, width)


def _filter_block_edges_in_c(planes: np.ndarray, matrix: np.ndarray) -> None:
    """Do `filter_block_edges` in C: apply `matrix` across each inner block edge of `planes`, in place."""
    size = len(matrix)
    count, height, width = planes.shape
    kernels.require(matrix.shape == (size, size), "the edge filter is square")
    kernels.require(size > 0 and size % _KERNEL_MULTIPLE == 0, "a block's side is a multiple of 8")
    kernels.require(height % size == 0 and width % size == 0, "the planes are whole blocks")
    kernels.compiled().filter_block_edges(planes, count, height, width, matrix, size)


@kernels.reference_for(_filter_block_edges_in_c)
def filter_block_edges(planes: np.ndarray, matrix: np.ndarray) -> None:
    """Apply `matrix` (size, size) to the samples across every inner block edge of `planes`, in place.

    `planes` is contiguous `float32` (count, height, width), in whole blocks of 8 or 16 samples a side.
    """
    _filter_any_block_edges(planes, matrix)


class _LappedTransform:
    """Loads the edge filter and the basis from `weights`, for blocks of `size` a side with `coefficients` each."""

    def __init__(self, weights: Weights, size: int, coefficients: int) -> None:
        self._size = size
        self._coefficients = coefficients
        self._filter = edge_filter(weights.array("overlap", size // 2, size // 2))
        flat = np.full((1, size * size), 1 / size, np.float32)
        #: (coefficients, size * size). The first basis function is flat, and the others are learned.
        self._basis = np.vstack([flat, weights.array("basis", coefficients - 1, size * size)])


class LappedAnalysis(_LappedTransform):
    """The forward transform, from blocks of `size` samples a side to their first `coefficients` coefficients."""

    def __init__(self, weights: Weights, size: int, coefficients: int) -> None:
        super().__init__(weights, size, coefficients)
        # Only the first coefficient may see a block's mean.
        self._basis[1:] -= self._basis[1:].mean(1, keepdims=True)
        self._transform = Convolution(self._basis)

    def __call__(self, planes: np.ndarray) -> np.ndarray:
        """Transform `planes` (count, height, width) to (height / size, width / size, coefficients * count)."""
        planes = np.array(planes, np.float32, order="C")
        filter_block_edges(planes, self._filter)
        by_plane = [self._transform(planes_to_cells(plane[None], self._size)) for plane in planes]
        return by_plane[0] if len(planes) == 1 else np.stack(by_plane, 3).reshape(*by_plane[0].shape[:2], -1)


class LappedSynthesis(_LappedTransform):
    """The inverse transform, from `coefficients` coefficients to each block of `size` samples a side."""

    def __init__(self, weights: Weights, size: int, coefficients: int) -> None:
        super().__init__(weights, size, coefficients)
        self._transform = Convolution(self._basis.T)

    def __call__(self, coefficients: np.ndarray) -> np.ndarray:
        """Transform (rows, columns, coefficients * count) back to planes (count, rows * size, columns * size)."""
        rows, columns = coefficients.shape[:2]
        by_plane = coefficients.reshape(rows, columns, self._coefficients, -1).swapaxes(2, 3)
        planes = cells_to_planes(self._transform.rows(by_plane).reshape(rows, columns, -1), self._size)
        filter_block_edges(planes, self._filter)
        return planes

    def reduced(self, factor: int) -> "ReducedSynthesis":
        """Return a quick approximation of this transform, whose planes are averaged down by `factor` each way."""
        return ReducedSynthesis(self._basis, self._filter, factor)


class ReducedSynthesis:
    """An inverse transform that gives planes `factor` times smaller each way, from a `basis` and an `edge_filter`.

    The basis functions are averaged down exactly. The edge filter sees only those averages, so it is approximate.
    """

    def __init__(self, basis: np.ndarray, edge_filter: np.ndarray, factor: int) -> None:
        self._size = size = len(edge_filter) // factor
        small_basis = basis.reshape(-1, size, factor, size, factor).mean((2, 4))
        self._basis = as_float32(small_basis.reshape(len(basis), -1))
        self._filter = as_float32(edge_filter.reshape(size, factor, size, factor).sum(3).mean(1))

    def __call__(self, coefficients: np.ndarray, count: int) -> np.ndarray:
        """Transform the first coefficients, (rows, columns, any * count), of `count` planes to those small planes."""
        rows, columns = coefficients.shape[:2]
        by_plane = as_float32(coefficients.reshape(rows * columns, -1, count).swapaxes(1, 2))
        cells = by_plane.reshape(-1, by_plane.shape[2]) @ self._basis[: by_plane.shape[2]]
        planes = cells_to_planes(cells.reshape(rows, columns, -1), self._size)
        (filter_block_edges if self._size % _KERNEL_MULTIPLE == 0 else _filter_any_block_edges)(planes, self._filter)
        return planes
