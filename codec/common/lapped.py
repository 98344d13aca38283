"""The lapped block transform of `models/lapped.py`, without torch. Coefficients go by frequency and then by plane."""

import numpy as np

from ... import kernels
from .layers import Convolution, Weights, floats, pack, unpack


def edge_filter(overlap: np.ndarray) -> np.ndarray:
    """The matrix that mixes the samples on both sides of a block edge. Only their differences change."""
    same, nothing = np.eye(len(overlap)), np.zeros_like(overlap)
    butterfly = np.block([[same, same[::-1]], [same[::-1], -same]])
    return floats(0.5 * butterfly @ np.block([[same, nothing], [nothing, overlap]]) @ butterfly)


def filter_block_edges(planes: np.ndarray, matrix: np.ndarray) -> None:
    """In place, across every inner edge of contiguous planes. Blocks have 8 or 16 samples a side."""
    size, (count, height, width) = len(matrix), planes.shape
    assert matrix.shape == (size, size) and size % 8 == height % size == width % size == 0
    if library := kernels.active():
        library.filter_block_edges(planes, count, height, width, matrix, size)
        return
    inner = slice(size // 2, -size // 2)
    planes[:, :, inner] = (planes[:, :, inner].reshape(-1, size) @ matrix.T).reshape(count, height, width - size)
    planes[:, inner] = (matrix @ planes[:, inner].reshape(-1, size, width)).reshape(count, height - size, width)


class _Lapped:
    def __init__(self, weights: Weights, size: int, kept: int) -> None:
        self._size, self._kept = size, kept
        self._filter = edge_filter(weights.array("overlap", size // 2, size // 2))
        self._basis = np.vstack(
            [np.full((1, size * size), 1 / size, np.float32), weights.array("basis", kept - 1, size * size)]
        )


class LappedAnalysis(_Lapped):
    def __init__(self, weights: Weights, size: int, kept: int) -> None:
        super().__init__(weights, size, kept)
        self._basis[1:] -= self._basis[1:].mean(1, keepdims=True)
        self._transform = Convolution(self._basis)

    def __call__(self, planes: np.ndarray) -> np.ndarray:
        """Planes -> (height / size, width / size, kept * count)."""
        filter_block_edges(planes := np.array(planes, np.float32, order="C"), self._filter)
        by_plane = [self._transform(pack(plane[None], self._size)) for plane in planes]
        return by_plane[0] if len(planes) == 1 else np.stack(by_plane, 3).reshape(*by_plane[0].shape[:2], -1)


class LappedSynthesis(_Lapped):
    def __init__(self, weights: Weights, size: int, kept: int) -> None:
        super().__init__(weights, size, kept)
        self._transform = Convolution(self._basis.T)

    def __call__(self, coefficients: np.ndarray) -> np.ndarray:
        rows, columns = coefficients.shape[:2]
        blocks = self._transform.rows(coefficients.reshape(rows, columns, self._kept, -1).swapaxes(2, 3))
        filter_block_edges(planes := unpack(blocks.reshape(rows, columns, -1), self._size), self._filter)
        return planes
