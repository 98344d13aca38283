"""The prediction of each block's mean (DC), so that its top and left edges continue those of its neighbours.

The centre of a neighbour above or to the left always has a lower `y + x`. All blocks with one such sum, a wavefront,
can therefore be done together. No probability depends on a prediction, and none is rounded, so float errors stay as
small as they begin.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from .... import kernels
from .blocks import Blocks, blocks_struct, group_indices
from .gates import point_terms
from .shapes import Family
from .symbols import PlaneSettings, Shape, Symbols, grid_shape, tile_struct

#: Each edge is compared with the neighbour's at this many points.
_EDGE_POINTS = 4
#: Those points' positions along an edge, from 0 to 1.
_EDGE_POSITIONS = (np.arange(_EDGE_POINTS) + 0.5) / _EDGE_POINTS
#: (6, 16): the `point_terms` of the points on a block's top, left, bottom and right edges, in that order.
_BORDER_TERMS = np.hstack(
    [point_terms(y, x) for edge in np.array([0.0, 1.0]) for y, x in ((edge, _EDGE_POSITIONS), (_EDGE_POSITIONS, edge))]
)
TOP_LEFT_TERMS = _BORDER_TERMS[:, : 2 * _EDGE_POINTS]


@dataclass(frozen=True)
class TargetMeans:
    """What an encoder passes to `predict_means`, so that the residuals are chosen rather than read."""

    #: (n,) of `float32`: the mean that each block should have.
    means: np.ndarray
    #: The quantiser's rounding offset, which is added to a residual's magnitude in steps before it is rounded down.
    rounding: float


def _block_map(blocks: Blocks, shape: Shape, settings: PlaneSettings) -> np.ndarray:
    """Return a map of a tile of `shape` pixels: for each cell of the smallest block size, the index of its block.

    `blocks` has each block's corner and side, and `settings` the plane's largest and smallest side.
    """
    block_map = np.zeros(grid_shape(shape, 2 * settings.largest), np.intp)
    for size in settings.sizes:
        block_map = block_map.repeat(2, 0).repeat(2, 1)
        indices = np.flatnonzero(blocks.sizes == size)
        block_map[tuple(blocks.corners[indices].T // size)] = indices
    return block_map


def _find_neighbours(blocks: Blocks, shape: Shape, settings: PlaneSettings) -> tuple[np.ndarray, np.ndarray]:
    """Find what lies across the 8 points on the top and left edges of each block, in a tile of `shape` pixels.

    Returns two arrays (n, 8): the neighbouring block's index, and which of the 8 points on its bottom and right edges
    is nearest. Entries for points on the tile's own border mean nothing.
    `blocks` has each block's corner and side, and `settings` the plane's largest and smallest side.
    """
    block_map = _block_map(blocks, shape, settings)
    neighbours = []
    nearest_points = []
    # Axis 0 leads across the top edge, and axis 1 across the left one.
    for axis, table in enumerate((block_map, block_map.T)):
        across = np.maximum(blocks.corners[:, axis, None] - 1, 0)
        starts = blocks.corners[:, 1 - axis]
        offsets = (_EDGE_POSITIONS * blocks.sizes[:, None]).astype(np.intp)
        along = np.minimum(starts[:, None] + offsets, shape[1 - axis] - 1)
        found = table[across // settings.smallest, along // settings.smallest]
        neighbours.append(found)
        nearest_points.append(axis * _EDGE_POINTS + ((along - starts[found]) * _EDGE_POINTS) // blocks.sizes[found])
    return np.hstack(neighbours), np.hstack(nearest_points)


@dataclass(frozen=True)
class _Predictors:
    """The mean of block `i` is predicted as `means[neighbours[i]] @ weights[i] + offsets[i]`."""

    #: (n, 8) each.
    neighbours: np.ndarray
    weights: np.ndarray
    #: (n,)
    offsets: np.ndarray


def _build_predictors(zero_mean: Blocks, shape: Shape, settings: PlaneSettings) -> _Predictors:
    """Work out how each block's mean is predicted from its neighbours' means, in a tile of `shape` pixels.

    `zero_mean` is the tile's blocks without their means. A prediction makes the average step across the block's top
    and left edges zero. The first block has no neighbours, and is predicted by `settings.first_mean`.
    """
    borders = np.empty((len(zero_mean), _BORDER_TERMS.shape[1]), np.float32)
    for group in group_indices(zero_mean.counts):
        borders[group] = zero_mean.sample(group, _BORDER_TERMS)
    top_left, bottom_right = np.split(borders, 2, 1)
    neighbours, nearest_points = _find_neighbours(zero_mean, shape, settings)
    has_neighbour = (zero_mean.corners > 0).repeat(_EDGE_POINTS, 1)
    weights = has_neighbour / np.maximum(has_neighbour.sum(1, keepdims=True), 1)
    offsets = np.vecdot(bottom_right[neighbours, nearest_points] - top_left, weights)
    offsets[~has_neighbour.any(1)] = settings.first_mean
    return _Predictors(neighbours, weights, offsets)


def _predict_means_in_c(
    zero_mean: Blocks,
    symbols: Symbols,
    shape: Shape,
    settings: PlaneSettings,
    previous_means: np.ndarray | None,
    targets: TargetMeans | None = None,
) -> np.ndarray:
    """Return the mean (n,) of each block in a tile of `shape` pixels: its prediction plus its quantised residual.

    `zero_mean` is the tile's blocks without their means. Skipped blocks take theirs from `previous_means` (n,), of the
    frame before. A decoder reads `symbols.mean_residuals`. An encoder passes `targets`, and that array is filled.
    This is the compiled version of `predict_means`.
    `settings` gives the quantiser step, and `targets` holds the means that the blocks should have.
    """
    count = len(zero_mean)
    means = np.zeros(count) if previous_means is None else previous_means.copy()
    kernels.require(len(means) == count, "the previous frame has as many blocks")
    kernels.require(len(symbols.families) == len(symbols.mean_residuals) == count, "each block has its symbols")
    kernels.require(targets is None or len(targets.means) == count, "each block has a target mean")
    kernels.compiled().smoe_predict_means(
        tile_struct(settings, shape),
        blocks_struct(zero_mean),
        symbols.families,
        targets.means if targets else None,
        targets.rounding if targets else 0,
        symbols.mean_residuals,
        means,
    )
    return means


@kernels.reference_for(_predict_means_in_c)
def predict_means(
    zero_mean: Blocks,
    symbols: Symbols,
    shape: Shape,
    settings: PlaneSettings,
    previous_means: np.ndarray | None,
    targets: TargetMeans | None = None,
) -> np.ndarray:
    """Return the mean (n,) of each block in a tile of `shape` pixels: its prediction plus its quantised residual.

    `zero_mean` is the tile's blocks without their means. Skipped blocks take theirs from `previous_means` (n,), of the
    frame before. A decoder reads `symbols.mean_residuals`. An encoder passes `targets`, and that array is filled.
    `settings` gives the quantiser step, and `targets` holds the means that the blocks should have.
    """
    means = np.zeros(len(zero_mean)) if previous_means is None else previous_means.copy()
    predictors = _build_predictors(zero_mean, shape, settings)
    wavefronts = zero_mean.corners.sum(1) + zero_mean.sizes
    order = np.flatnonzero(symbols.families != Family.SKIP)
    order = order[wavefronts[order].argsort()]

    neighbours = predictors.neighbours.take(order, 0)
    weights = predictors.weights.take(order, 0)
    offsets = predictors.offsets[order]
    steps = settings.step / zero_mean.sizes[order]
    residuals = symbols.mean_residuals[order].astype(np.float64)
    starts = np.flatnonzero(np.diff(wavefronts[order], prepend=0)).tolist()
    for start, stop in pairwise([*starts, len(order)]):
        front = slice(start, stop)
        predicted = np.vecdot(means.take(neighbours[front]), weights[front]) + offsets[front]
        if targets is not None:
            exact = (targets.means.take(order[front]) - predicted) / steps[front]
            residuals[front] = np.trunc(exact + np.copysign(targets.rounding, exact))
        means[order[front]] = predicted + residuals[front] * steps[front]
    symbols.mean_residuals[order] = residuals
    return means
