"""Each block's mean, predicted so that its top and left edges continue those of its neighbours.

A neighbour's centre always has a lower `y + x`, so all blocks with one sum are done together.
No probability depends on a prediction, and none is rounded, so float errors stay as small as they begin.
"""

from itertools import pairwise, starmap

import numpy as np

from .blocks import Blocks, groups, point_terms
from .layouts import Family
from .symbols import PlaneSettings, Symbols, grid_shape

#: Each edge is compared at this many points.
POINTS = 4
_ROUNDING = 0.44
_ALONG = (np.arange(POINTS) + 0.5) / POINTS
#: The top and left edges, then the bottom and right ones.
EDGES = np.hstack([point_terms(*pair) for at in np.array([0.0, 1.0]) for pair in ((at, _ALONG), (_ALONG, at))])


def _owners(blocks: Blocks, shape: tuple[int, int], settings: PlaneSettings) -> np.ndarray:
    """The block over each cell of the smallest size."""
    owners = np.zeros(grid_shape(shape, 2 * settings.largest), np.intp)
    for size in settings.sizes:
        owners, which = owners.repeat(2, 0).repeat(2, 1), np.flatnonzero(blocks.sizes == size)
        owners[tuple(blocks.corners[which].T // size)] = which
    return owners


def _links(blocks: Blocks, shape: tuple[int, int], settings: PlaneSettings) -> tuple[np.ndarray, np.ndarray]:
    """For each block's eight points: the neighbour there, and which of that one's edge points is nearest."""
    owners, neighbours, points = _owners(blocks, shape, settings), [], []
    shift = settings.smallest.bit_length() - 1
    for axis, table in enumerate((owners, owners.T)):
        across, along = blocks.corners[:, axis], np.ascontiguousarray(blocks.corners[:, 1 - axis])
        place = np.minimum(along + (_ALONG[:, None] * blocks.sizes).astype(np.intp), shape[1 - axis] - 1)
        neighbours.append(found := table[np.maximum(across - 1, 0) >> shift, place >> shift])
        points.append((2 + axis) * POINTS + ((place - along[found]) * POINTS / blocks.sizes[found]).astype(np.intp))
    return np.vstack(neighbours), np.vstack(points)


def settle_means(
    details: Blocks,
    symbols: Symbols,
    shape: tuple[int, int],
    settings: PlaneSettings,
    held: np.ndarray | None,
    wanted: np.ndarray | None = None,
) -> np.ndarray:
    """The means of blocks whose experts lack them. Kept blocks have the `held` ones.

    An encoder passes the `wanted` means, and `symbols.means` is filled; a decoder's are read.
    """
    count, edges = len(details), np.zeros((len(details), EDGES.shape[1]), np.float32)
    for which in groups(details.counts):
        edges[which] = details.sample(which, EDGES)
    neighbours, points = _links(details, shape, settings)
    inside = (details.corners.T > 0).repeat(POINTS, 0)
    weights = inside / np.maximum(inside.sum(0), 1)
    gaps = edges.ravel().take(neighbours * edges.shape[1] + points) - edges.T[: 2 * POINTS]
    offsets = (gaps * weights).sum(0) + settings.level * ~inside.any(0)

    fresh = np.flatnonzero(symbols.families != Family.KEPT)
    fronts = (details.corners[:, 0] + details.corners[:, 1] + details.sizes)[fresh].astype(np.uint16)
    order, bounds = (
        fresh[fronts.argsort(kind="stable")],
        np.cumsum([0, *filter(None, np.bincount(fronts // 4).tolist())]),
    )
    neighbours, weights, offsets = neighbours.T[order], weights.T[order], offsets[order]
    steps, means = settings.step / details.sizes[order], np.zeros(count) if held is None else held.copy()
    chosen, goals = symbols.means[order], None if wanted is None else wanted[order]
    for front in starmap(slice, pairwise(bounds.tolist())):
        predicted = np.vecdot(means.take(neighbours[front]), weights[front]) + offsets[front]
        if goals is not None:
            exact = (goals[front] - predicted) / steps[front]
            chosen[front] = exact + np.copysign(_ROUNDING, exact)  # Assigning truncates.
        means[order[front]] = predicted + chosen[front] * steps[front]
    symbols.means[order] = chosen
    return means
