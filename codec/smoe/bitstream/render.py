"""Sampling a plane's model, at its own size or at any other, a band of rows at a time."""

import numpy as np

from .... import kernels
from ....models.smoe.settings import BANDWIDTH, KERNELS
from .blocks import Blocks, batches, blocks_struct, groups
from .gates import lattice, point_terms
from .shapes import MAX_SIZE
from .symbols import OVERLAP_UNIT, Shape, grid_shape

#: Without overlap, a sample that falls exactly on a block's edge must still belong to someone.
_LEAST_MARGIN = 1e-4


def _reaching(blocks: Blocks, rows: slice, zoom: float, margin: float) -> list[np.ndarray]:
    """The blocks that reach into `rows`, in groups of one size and count of kernels."""
    top, bottom = ((blocks.corners[:, 0] + share * blocks.sizes) * zoom for share in (-margin, 1 + margin))
    near = np.flatnonzero((top < rows.stop) & (bottom > rows.start))
    return [near[group] for group in groups(blocks.sizes[near], blocks.counts[near])]


def _whole_blocks(blocks: Blocks, which: np.ndarray, size: int) -> np.ndarray:
    """Blocks of one size and count of kernels, as an array that broadcasts to (n, size, size)."""
    count, experts = blocks.counts[which[0]], blocks.experts[which, :, None]
    if count == 1:
        return experts[:, :1]
    if count < KERNELS:
        return blocks.sample(which, lattice(size)).reshape(-1, size, size)
    # A radial kernel is the product of a curve along y and one along x.
    ways = (np.arange(size, dtype=np.float32) + 0.5) / size - blocks.centres[which].transpose(2, 0, 1)[..., None]
    down, across = np.exp(-BANDWIDTH * ways * ways)
    return (down.mT @ (across * experts)) / (down.mT @ across)


def _paint(blocks: Blocks, rows: slice, width: int) -> np.ndarray:
    """Blocks side by side, at their own size."""
    if library := kernels.active():
        samples = np.empty((rows.stop - rows.start, width), np.float32)
        library.smoe_paint(blocks_struct(library, blocks), rows.start, *samples.shape, samples)
        return samples
    top = rows.start - rows.start % MAX_SIZE
    canvas = np.empty(np.multiply(grid_shape((rows.stop - top, width), MAX_SIZE), MAX_SIZE), np.float32)
    for group in _reaching(blocks, rows, 1, 0):
        size = int(blocks.sizes[group[0]])
        cells = canvas.reshape(len(canvas) // size, size, -1, size).swapaxes(1, 2)
        for which in batches(group, size * size):
            places = (blocks.corners[which] - (top, 0)) // size
            cells[tuple(places.T)] = _whole_blocks(blocks, which, size)
    return canvas[rows.start - top : rows.stop - top, :width]


def _fade(position: np.ndarray, margin: float) -> np.ndarray:
    """A block's weight along one axis: a smooth step from `margin` outside each edge to `margin` inside it."""
    rise = (0.5 + np.minimum(position, 1 - position) / (2 * margin)).clip(0, 1).astype(np.float32)
    return rise * rise * (3 - 2 * rise)


def _blend(blocks: Blocks, rows: slice, width: int, zoom: np.ndarray, margin: float) -> np.ndarray:
    """Blocks that reach `margin` of their side past their edges and fade out, at `zoom` (2,) times their size."""
    band, scaled = np.array([rows.stop - rows.start, width]), bool((zoom != 1).any())
    if library := kernels.active():
        samples = np.empty(band, np.float32)
        library.smoe_blend(blocks_struct(library, blocks), zoom, margin, rows.start, *samples.shape, samples)
        return samples
    total, weight = np.zeros((2, band.prod()), np.float32)
    for group in _reaching(blocks, rows, zoom[0], margin):
        size = int(blocks.sizes[group[0]])
        extent = size * zoom
        # Each block of the group is sampled over an equal patch, which is moved inwards where it would leave the band.
        patch = np.minimum(np.ceil(extent * (1 + 2 * margin)).astype(np.intp), band)
        down, across = np.arange(patch[0]), np.arange(patch[1])
        terms = point_terms(down[:, None] / extent[0], across / extent[1])
        for which in batches(group, terms.shape[1]):
            corners = blocks.corners[which] * zoom - (rows.start, 0)
            first = np.ceil(corners - margin * extent - 0.5).astype(np.intp).clip(0, band - patch)
            origin = (first + 0.5 - corners) / extent
            values = blocks.sample(which, terms, origin)
            if scaled:
                # Experts were fitted at the pixels' centres, and between those a sharp gate can overshoot far.
                fitted = blocks.sample(which, lattice(size))
                values = values.clip(fitted.min(1, keepdims=True), fitted.max(1, keepdims=True))
            fade_down = _fade(origin[:, :1] + down / extent[0], margin)
            fade_across = _fade(origin[:, 1:] + across / extent[1], margin)
            window = (fade_down[:, :, None] * fade_across[:, None]).ravel()
            places = ((first @ (width, 1))[:, None] + (down[:, None] * width + across).ravel()).ravel()
            np.add.at(total, places, values.ravel() * window)
            np.add.at(weight, places, window)
    return (total / weight).reshape(band)


def oversampling(shape: Shape, target: Shape) -> Shape:
    """One sample for each larger pixel would alias, so this many each way are averaged."""
    return -(-shape[0] // target[0]), -(-shape[1] // target[1])


def render(blocks: Blocks, shape: Shape, overlap: int, rows: slice, target: Shape | None = None) -> np.ndarray:
    """`rows` of the plane of `shape` as `float32`, or of the same model sampled at the size `target`."""
    target = target or shape
    if target == shape and not overlap:
        return _paint(blocks, rows, shape[1])
    down, across = oversampling(shape, target)
    zoom = np.array([target[0] * down / shape[0], target[1] * across / shape[1]])
    margin = max(overlap * OVERLAP_UNIT, _LEAST_MARGIN)
    fine = _blend(blocks, slice(rows.start * down, rows.stop * down), target[1] * across, zoom, margin)
    if down == across == 1:
        return fine
    return np.einsum("yxa->yx", fine.reshape(-1, down, target[1], across).sum(1)) / (down * across)
