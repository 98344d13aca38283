"""Each block's mean, predicted so that its top and left edges continue those of its neighbours.

A neighbour's centre always has a lower `y + x`, so all blocks with one sum, a front, are done together.
No probability depends on a prediction, and none is rounded, so float errors stay as small as they begin.
"""

from dataclasses import dataclass

import numpy as np

from .... import kernels
from .blocks import Blocks, blocks_struct, groups
from .gates import point_terms
from .shapes import Family
from .symbols import PlaneSettings, Shape, Symbols, grid_shape

#: Each edge is compared at this many points.
_POINTS = 4
_ALONG = (np.arange(_POINTS) + 0.5) / _POINTS
#: The top and left edges, and the bottom and right ones.
LEADING_EDGES, _TRAILING_EDGES = (
    np.hstack([point_terms(at, _ALONG), point_terms(_ALONG, at)]) for at in np.array([0.0, 1.0])
)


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
    leading, trailing = np.zeros((2, len(details), 2 * _POINTS), np.float32)
    for which in groups(details.counts):
        leading[which], trailing[which] = details.sample(which, LEADING_EDGES), details.sample(which, _TRAILING_EDGES)
    neighbours, points = _neighbours(details, shape, settings)
    inside = (details.corners > 0).repeat(_POINTS, 1)
    weights = inside / np.maximum(inside.sum(1, keepdims=True), 1)
    offsets = np.vecdot(trailing[neighbours, points] - leading, weights)
    offsets[~inside.any(1)] = settings.level

    fronts, steps = details.corners.sum(1) + details.sizes, settings.step / details.sizes
    order = np.flatnonzero(symbols.families != Family.KEPT)
    order = order[fronts[order].argsort()]
    for front in np.split(order, 1 + np.flatnonzero(np.diff(fronts[order]))):
        predicted = np.vecdot(means[neighbours[front]], weights[front]) + offsets[front]
        if wanted is not None:
            residual = (wanted.means[front] - predicted) / steps[front]
            symbols.means[front] = np.trunc(residual + np.copysign(wanted.rounding, residual))
        means[front] = predicted + symbols.means[front] * steps[front]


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
        tile, aims = settings.struct(library, shape), (wanted.means, wanted.rounding) if wanted else (None, 0)
        library.smoe_predict_means(tile, blocks_struct(library, details), symbols.families, *aims, symbols.means, means)
    else:
        _walk(details, symbols, shape, settings, means, wanted)
    return means
