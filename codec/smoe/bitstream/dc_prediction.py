"""Each block's mean, predicted so that its top and left edges continue those of its neighbours.

A neighbour's centre always has a lower `y + x`, so all blocks with one sum, a front, are done together.
No probability depends on a prediction, and none is rounded, so float errors stay as small as they begin.
"""

from dataclasses import dataclass
from itertools import pairwise, starmap

import numpy as np

from .... import kernels
from .blocks import Blocks, blocks_struct, groups
from .gates import point_terms
from .shapes import Family
from .symbols import PlaneSettings, Shape, Symbols, grid_shape, tile_struct

#: Each edge is compared at this many points.
_POINTS = 4
_ALONG = (np.arange(_POINTS) + 0.5) / _POINTS
#: The top and left edges, which lead, and then the bottom and right ones, which trail.
_RIM = np.hstack([point_terms(*pair) for at in np.array([0.0, 1.0]) for pair in ((at, _ALONG), (_ALONG, at))])
LEADING_EDGES = _RIM[:, : 2 * _POINTS]


@dataclass(frozen=True)
class WantedMeans:
    """What an encoder passes: the means (n,) to aim at, and what it adds to a residual's size before rounding down."""

    means: np.ndarray
    rounding: float


def _owners(blocks: Blocks, shape: Shape, settings: PlaneSettings) -> np.ndarray:
    """The block over each cell of the smallest size."""
    owners = np.zeros(grid_shape(shape, 2 * settings.largest), np.intp)
    for size in settings.sizes:
        owners, which = owners.repeat(2, 0).repeat(2, 1), np.flatnonzero(blocks.sizes == size)
        owners[tuple(blocks.corners[which].T // size)] = which
    return owners


def _neighbours(blocks: Blocks, shape: Shape, settings: PlaneSettings) -> tuple[np.ndarray, np.ndarray]:
    """For the points on each block's leading edges (n, 8): the block beyond, and its nearest trailing point."""
    owners, neighbours, points = _owners(blocks, shape, settings), [], []
    for edge, table in enumerate((owners, owners.T)):
        beyond, start = np.maximum(blocks.corners[:, edge, None] - 1, 0), blocks.corners[:, 1 - edge]
        along = np.minimum(start[:, None] + (_ALONG * blocks.sizes[:, None]).astype(np.intp), shape[1 - edge] - 1)
        found = table[beyond // settings.smallest, along // settings.smallest]
        neighbours.append(found)
        points.append(edge * _POINTS + ((along - start[found]) * _POINTS) // blocks.sizes[found])
    return np.hstack(neighbours), np.hstack(points)


def _walk(
    details: Blocks,
    symbols: Symbols,
    shape: Shape,
    settings: PlaneSettings,
    means: np.ndarray,
    wanted: WantedMeans | None,
) -> None:
    rims = np.empty((len(details), _RIM.shape[1]), np.float32)
    for which in groups(details.counts):
        rims[which] = details.sample(which, _RIM)
    leading, trailing = np.split(rims, 2, 1)
    neighbours, points = _neighbours(details, shape, settings)
    inside = (details.corners > 0).repeat(_POINTS, 1)
    weights = inside / np.maximum(inside.sum(1, keepdims=True), 1)
    offsets = np.vecdot(trailing[neighbours, points] - leading, weights)
    offsets[~inside.any(1)] = settings.level

    fronts, order = details.corners.sum(1) + details.sizes, np.flatnonzero(symbols.families != Family.KEPT)
    order = order[fronts[order].argsort()]
    neighbours, weights, offsets = neighbours.take(order, 0), weights.take(order, 0), offsets[order]
    steps, residuals = settings.step / details.sizes[order], symbols.means[order].astype(np.float64)
    starts = np.flatnonzero(np.diff(fronts[order], prepend=0)).tolist()
    for front in starmap(slice, pairwise([*starts, len(order)])):
        predicted = np.vecdot(means.take(neighbours[front]), weights[front]) + offsets[front]
        if wanted is not None:
            exact = (wanted.means.take(order[front]) - predicted) / steps[front]
            residuals[front] = np.trunc(exact + np.copysign(wanted.rounding, exact))
        means[order[front]] = predicted + residuals[front] * steps[front]
    symbols.means[order] = residuals


def predict_means(
    details: Blocks,
    symbols: Symbols,
    shape: Shape,
    settings: PlaneSettings,
    held: np.ndarray | None,
    wanted: WantedMeans | None = None,
) -> np.ndarray:
    """The means (n,) of blocks whose experts lack them. Kept blocks have the `held` ones.

    For an encoder, `symbols.means` is filled; a decoder's are read.
    """
    means = np.zeros(len(details)) if held is None else held.copy()
    if library := kernels.active():
        tile, aims = tile_struct(library, settings, shape), (wanted.means, wanted.rounding) if wanted else (None, 0)
        library.smoe_predict_means(tile, blocks_struct(library, details), symbols.families, *aims, symbols.means, means)
    else:
        _walk(details, symbols, shape, settings, means, wanted)
    return means
