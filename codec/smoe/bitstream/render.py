"""Sampling a plane's model, at its own size or at any other."""

import math

import numpy as np

from ....models.smoe.settings import BANDWIDTH, KERNELS
from .basis import lattice
from .blocks import Blocks, batches, groups, point_terms
from .symbols import OVERLAP_UNIT, grid_shape

#: Without overlap, a sample that falls exactly on a block's edge must still belong to someone.
_LEAST_MARGIN = 1e-4


def _whole_blocks(blocks: Blocks, which: np.ndarray, size: int) -> np.ndarray:
    """Blocks of one size and count, as an array that broadcasts to (n, size, size)."""
    count, experts = blocks.counts[which[0]], blocks.experts[which, :, None]
    if count == 1:
        return experts[:, :1]
    if count < KERNELS:
        return blocks.sample(which, lattice(size)).reshape(-1, size, size)
    # A radial kernel is the product of a curve along y and one along x.
    ways = (np.arange(size, dtype=np.float32) + 0.5) / size - blocks.centres[which].transpose(2, 0, 1)[..., None]
    down, across = np.exp(-BANDWIDTH * ways * ways)
    return (down.mT @ (across * experts)) / (down.mT @ across)


def _side_by_side(blocks: Blocks, shape: tuple[int, int]) -> np.ndarray:
    largest = int(blocks.sizes.max())
    canvas = np.empty([cells * largest for cells in grid_shape(shape, largest)], np.float32)
    for group in groups(blocks.sizes, blocks.counts):
        size = int(blocks.sizes[group[0]])
        cells = canvas.reshape(len(canvas) // size, size, -1, size).swapaxes(1, 2)
        for which in batches(group, size * size // 4):
            cells[tuple(blocks.corners[which].T // size)] = _whole_blocks(blocks, which, size)
    return canvas[: shape[0], : shape[1]]


def _window(position: np.ndarray, margin: float) -> np.ndarray:
    rise = (0.5 + np.minimum(position, 1 - position) / (2 * margin)).clip(0, 1).astype(np.float32)
    return rise * rise * (3 - 2 * rise)


def _blended(blocks: Blocks, shape: tuple[int, int], overlap: int, target: tuple[int, int]) -> np.ndarray:
    """Blocks reach past their edges and fade out."""
    zoom, margin = np.divide(target, shape), max(overlap * OVERLAP_UNIT, _LEAST_MARGIN)
    total, weight = np.zeros((2, target[0] * target[1]), np.float32)
    for group in groups(blocks.sizes, blocks.counts):
        size = int(blocks.sizes[group[0]])
        extent = size * zoom
        down, across = (
            np.arange(min(math.ceil(side * (1 + 2 * margin)), most)) for side, most in zip(extent, target, strict=True)
        )
        terms = point_terms(down[:, None] / extent[0], across / extent[1])
        for which in batches(group, terms.shape[1]):
            first = np.ceil(blocks.corners[which] * zoom - margin * extent - 0.5).astype(np.intp)
            first = first.clip(0, np.subtract(target, (len(down), len(across))))
            origin = (first + 0.5) / extent - blocks.corners[which] / size
            rows, columns = (
                _window(origin[:, :1] + down / extent[0], margin),
                _window(origin[:, 1:] + across / extent[1], margin),
            )
            window = (rows[:, :, None] * columns[:, None]).ravel()
            places = ((first @ (target[1], 1))[:, None] + (down[:, None] * target[1] + across).ravel()).ravel()
            values = blocks.sample(which, terms, origin)
            if target != shape and blocks.counts[which[0]] > 1:
                # Experts were fitted at the pixels' centres, and between those a sharp gate can overshoot far.
                fitted = blocks.sample(which, lattice(size))
                values = values.clip(fitted.min(1, keepdims=True), fitted.max(1, keepdims=True))
            np.add.at(total, places, values.ravel() * window)
            np.add.at(weight, places, window)
    total /= weight
    return total.reshape(target)


def draw(blocks: Blocks, shape: tuple[int, int], overlap: int = 0, target: tuple[int, int] | None = None) -> np.ndarray:
    """The plane of `shape` as `float32`, or the same model sampled at the size `target`."""
    if target is None or target == shape:
        return _blended(blocks, shape, overlap, shape) if overlap else _side_by_side(blocks, shape)
    # One sample for each larger pixel would alias, so several are averaged.
    down, across = (-(-own // wanted) for own, wanted in zip(shape, target, strict=True))
    fine = _blended(blocks, shape, overlap, (target[0] * down, target[1] * across))
    return fine if fine.shape == target else fine.reshape(target[0], down, -1, across).mean((1, 3))
