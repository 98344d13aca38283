"""Cutting a tile into blocks."""

import numpy as np

from ..bitstream.symbols import grid_shape


def padded(samples: np.ndarray, size: int) -> np.ndarray:
    """With the edge repeated, out to whole blocks."""
    missing = [(0, -side % size) for side in samples.shape]
    return np.pad(samples, missing, mode="edge") if any(after for _, after in missing) else samples


def halved(samples: np.ndarray) -> np.ndarray:
    """The means of 2x2 cells, as `float32`."""
    wide = np.uint16 if samples.dtype == np.uint8 else np.float32
    rows = np.add(samples[::2], samples[1::2], dtype=wide)
    return np.multiply(rows[:, ::2] + rows[:, 1::2], 0.25, dtype=np.float32)


def cut_blocks(samples: np.ndarray, size: int, side: int) -> np.ndarray:
    """(blocks, side * side) as `float32`, row by row; each block of `size` is shrunk to `side`."""
    rows, columns = grid_shape(samples.shape, size)
    samples = padded(samples, size)
    for _ in range((size // side).bit_length() - 1):
        samples = halved(samples)
    cells = samples.reshape(rows, side, columns, side).swapaxes(1, 2)
    return cells.astype(np.float32, order="C").reshape(rows * columns, -1)


def split_means(blocks: np.ndarray) -> np.ndarray:
    """Take each block's mean out of it, and return the means."""
    means = blocks @ np.full(blocks.shape[1], 1 / blocks.shape[1], np.float32)
    blocks -= means[:, None]
    return means
