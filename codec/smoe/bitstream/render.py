"""Sampling a plane's model, at its coded size or at any other, a band of rows at a time."""

import numpy as np

from .... import kernels
from ....formats.smoe_constants import BANDWIDTH, KERNELS
from .blocks import Blocks, blocks_struct, group_indices, split_into_batches
from .gates import lattice_terms, point_terms
from .shapes import MAX_SIZE
from .symbols import OVERLAP_UNIT, Shape, ceil_div, grid_shape

#: The margin of blocks that do not overlap. A sample that falls exactly on a block's edge must still get some weight.
_MIN_MARGIN = 1e-4


def _blocks_in_rows(blocks: Blocks, rows: slice, zoom: float, margin: float) -> list[np.ndarray]:
    """Return the indices of the blocks that touch the output's `rows`, in groups of one size and count of kernels.

    The output is `zoom` times the coded height. A block extends past its edges by `margin` times its side.
    """
    tops = (blocks.corners[:, 0] - margin * blocks.sizes) * zoom
    bottoms = (blocks.corners[:, 0] + (1 + margin) * blocks.sizes) * zoom
    touching = np.flatnonzero((tops < rows.stop) & (bottoms > rows.start))
    return [touching[group] for group in group_indices(blocks.sizes[touching], blocks.counts[touching])]


def _sample_at_pixels(blocks: Blocks, indices: np.ndarray, size: int) -> np.ndarray:
    """Sample the blocks at `indices` (n,) at each of their pixels, as an array that broadcasts to (n, size, size).

    They must all have the side `size`, and equally many kernels.
    """
    count = blocks.counts[indices[0]]
    experts = blocks.experts[indices, :, None]
    if count == 1:
        return experts[:, :1]
    if count < KERNELS:
        return blocks.sample(indices, lattice_terms(size)).reshape(-1, size, size)
    # Four kernels are radial, and a radial kernel is the product of a curve along y and one along x.
    positions = (np.arange(size, dtype=np.float32) + 0.5) / size
    distances = positions - blocks.centres[indices].transpose(2, 0, 1)[..., None]
    along_y, along_x = np.exp(-BANDWIDTH * distances * distances)
    return (along_y.mT @ (along_x * experts)) / (along_y.mT @ along_x)


def _render_abutting_in_c(blocks: Blocks, rows: slice, width: int) -> np.ndarray:
    """Render `rows` of a plane that is `width` pixels wide, at its coded size and with no overlap between blocks.

    This is the compiled version of `_render_abutting`.
    """
    samples = np.empty((rows.stop - rows.start, width), np.float32)
    kernels.compiled().smoe_render_abutting(blocks_struct(blocks), rows.start, *samples.shape, samples)
    return samples


@kernels.reference_for(_render_abutting_in_c)
def _render_abutting(blocks: Blocks, rows: slice, width: int) -> np.ndarray:
    """Render `rows` of a plane that is `width` pixels wide, at its coded size and with no overlap between blocks."""
    top = rows.start - rows.start % MAX_SIZE
    canvas = np.empty(np.multiply(grid_shape((rows.stop - top, width), MAX_SIZE), MAX_SIZE), np.float32)
    for group in _blocks_in_rows(blocks, rows, zoom=1, margin=0):
        size = int(blocks.sizes[group[0]])
        cells = canvas.reshape(len(canvas) // size, size, -1, size).swapaxes(1, 2)
        for batch in split_into_batches(group, size * size):
            cell_positions = (blocks.corners[batch] - (top, 0)) // size
            cells[tuple(cell_positions.T)] = _sample_at_pixels(blocks, batch, size)
    return canvas[rows.start - top : rows.stop - top, :width]


def _window_weights(positions: np.ndarray, margin: float) -> np.ndarray:
    """Return a block's blending weight at `positions` along one axis, on which the block runs from 0 to 1.

    The weight is a smoothstep from 0 at `margin` outside each edge to 1 at `margin` inside it.
    """
    ramp = (0.5 + np.minimum(positions, 1 - positions) / (2 * margin)).clip(0, 1).astype(np.float32)
    return ramp * ramp * (3 - 2 * ramp)


def _render_blended_in_c(blocks: Blocks, rows: slice, width: int, zoom: np.ndarray, margin: float) -> np.ndarray:
    """Render `rows` of an output that is `width` samples wide, as the weighted mean of overlapping blocks.

    `zoom` (2,) is the output's height and width over the coded ones. A block extends past its edges by `margin` times
    its side, and fades out there.
    This is the compiled version of `_render_blended`.
    """
    kernels.require(zoom.shape == (2,), "there is a zoom for each axis")
    samples = np.empty((rows.stop - rows.start, width), np.float32)
    kernels.compiled().smoe_render_blended(blocks_struct(blocks), zoom, margin, rows.start, *samples.shape, samples)
    return samples


@kernels.reference_for(_render_blended_in_c)
def _render_blended(blocks: Blocks, rows: slice, width: int, zoom: np.ndarray, margin: float) -> np.ndarray:
    """Render `rows` of an output that is `width` samples wide, as the weighted mean of overlapping blocks.

    `zoom` (2,) is the output's height and width over the coded ones. A block extends past its edges by `margin` times
    its side, and fades out there.
    """
    band_shape = np.array([rows.stop - rows.start, width])
    is_zoomed = bool((zoom != 1).any())
    weighted_sum, weight_sum = np.zeros((2, band_shape.prod()), np.float32)
    for group in _blocks_in_rows(blocks, rows, zoom[0], margin):
        size = int(blocks.sizes[group[0]])
        extent = size * zoom
        # Each block of the group is sampled over an equal patch, which is moved inwards where it would leave the band.
        patch_shape = np.minimum(np.ceil(extent * (1 + 2 * margin)).astype(np.intp), band_shape)
        patch_y, patch_x = np.arange(patch_shape[0]), np.arange(patch_shape[1])
        terms = point_terms(patch_y[:, None] / extent[0], patch_x / extent[1])
        for batch in split_into_batches(group, terms.shape[1]):
            corners = blocks.corners[batch] * zoom - (rows.start, 0)
            patch_corners = np.ceil(corners - margin * extent - 0.5).astype(np.intp).clip(0, band_shape - patch_shape)
            origin = (patch_corners + 0.5 - corners) / extent
            values = blocks.sample(batch, terms, origin)
            if is_zoomed:
                # Experts were fitted at the pixels' centres, and between those a sharp gate can overshoot far.
                at_pixels = blocks.sample(batch, lattice_terms(size))
                values = values.clip(at_pixels.min(1, keepdims=True), at_pixels.max(1, keepdims=True))
            weights_y = _window_weights(origin[:, :1] + patch_y / extent[0], margin)
            weights_x = _window_weights(origin[:, 1:] + patch_x / extent[1], margin)
            window = (weights_y[:, :, None] * weights_x[:, None]).ravel()
            patch_offsets = (patch_y[:, None] * width + patch_x).ravel()
            flat_indices = ((patch_corners @ (width, 1))[:, None] + patch_offsets).ravel()
            np.add.at(weighted_sum, flat_indices, values.ravel() * window)
            np.add.at(weight_sum, flat_indices, window)
    return (weighted_sum / weight_sum).reshape(band_shape)


def oversampling(shape: Shape, output_shape: Shape) -> Shape:
    """Return how many samples, down and across, are averaged for one pixel when a plane of `shape` is drawn smaller.

    A single sample would alias. The factor is 1 along an axis on which `output_shape` is not smaller.
    """
    return ceil_div(shape[0], output_shape[0]), ceil_div(shape[1], output_shape[1])


def render(blocks: Blocks, shape: Shape, overlap: int, rows: slice, output_shape: Shape | None = None) -> np.ndarray:
    """Sample the `blocks` of a plane of `shape` pixels, and return `rows` of the output as `float32`, unfiltered.

    `overlap` is how far blocks fade into their neighbours, in sixteenths of their side. The output has the height and
    width `output_shape`, or else `shape`.
    """
    output_shape = output_shape or shape
    if output_shape == shape and not overlap:
        return _render_abutting(blocks, rows, shape[1])
    height, width = output_shape
    factor_y, factor_x = oversampling(shape, output_shape)
    zoom = np.array([height * factor_y / shape[0], width * factor_x / shape[1]])
    margin = max(overlap * OVERLAP_UNIT, _MIN_MARGIN)
    oversampled_rows = slice(rows.start * factor_y, rows.stop * factor_y)
    oversampled = _render_blended(blocks, oversampled_rows, width * factor_x, zoom, margin)
    if factor_y == factor_x == 1:
        return oversampled
    return np.einsum("yxa->yx", oversampled.reshape(-1, factor_y, width, factor_x).sum(1)) / (factor_y * factor_x)
