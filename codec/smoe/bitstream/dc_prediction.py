"""Each block's mean, predicted so that its top and left edges continue those of its neighbours.

A neighbour's centre always has a lower `y + x`, so all blocks with one sum are done together.
No probability depends on a prediction, and none is rounded, so float errors stay as small as they begin.
"""

from dataclasses import dataclass
from functools import lru_cache
from itertools import pairwise, starmap

import numpy as np

from .blocks import Blocks, groups, point_terms
from .shapes import MIN_SIZE, Family
from .symbols import PlaneSettings, Symbols, grid_corners, grid_shape

#: Each edge is compared at this many points.
POINTS = 4
_ROUNDING = 0.44
_ALONG = (np.arange(POINTS) + 0.5) / POINTS
#: The top and left edges, then the bottom and right ones.
EDGES = np.hstack([point_terms(*pair) for at in np.array([0.0, 1.0]) for pair in ((at, _ALONG), (_ALONG, at))])


@dataclass(frozen=True)
class _Links:
    """How the blocks of a tile touch. The first three are (n, 8), for the points on a block's top and left edges."""

    #: The neighbour there, and the nearest of its edge points, counted through all blocks.
    neighbours: np.ndarray
    points: np.ndarray
    weights: np.ndarray
    #: Each block's front, and the blocks in that order.
    fronts: np.ndarray
    order: np.ndarray


def _owners(corners: np.ndarray, sizes: np.ndarray, shape: tuple[int, int], levels: list[int]) -> np.ndarray:
    """The block over each cell of the smallest size."""
    owners = np.zeros(grid_shape(shape, 2 * levels[0]), np.intp)
    for size in levels:
        owners, which = owners.repeat(2, 0).repeat(2, 1), np.flatnonzero(sizes == size)
        owners[tuple(corners[which].T // size)] = which
    return owners


def _link(corners: np.ndarray, sizes: np.ndarray, shape: tuple[int, int], levels: list[int]) -> _Links:
    owners, neighbours, points = _owners(corners, sizes, shape, levels), [], []
    shift = levels[-1].bit_length() - 1
    for axis, table in enumerate((owners, owners.T)):
        across, along = corners[:, axis, None], corners[:, 1 - axis]
        place = np.minimum(along[:, None] + (_ALONG * sizes[:, None]).astype(np.intp), shape[1 - axis] - 1)
        neighbours.append(found := table[np.maximum(across - 1, 0) >> shift, place >> shift])
        points.append(found * EDGES.shape[1] + (2 + axis) * POINTS + (place - along[found]) * POINTS // sizes[found])
    inside = (corners > 0).repeat(POINTS, 1)
    weights = inside / np.maximum(inside.sum(1, keepdims=True), 1)
    fronts = ((corners[:, 0] + corners[:, 1] + sizes) // MIN_SIZE).astype(np.uint16)
    return _Links(np.hstack(neighbours), np.hstack(points), weights, fronts, fronts.argsort(kind="stable"))


@lru_cache(maxsize=12)
def _link_grid(shape: tuple[int, int], size: int) -> _Links:
    """Equal blocks touch in the same way in every frame."""
    corners = grid_corners(shape, size)
    return _link(corners, np.full(len(corners), size), shape, [size])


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
        if details.counts[which[0]] > 1:
            edges[which] = details.sample(which, EDGES)
    if settings.largest == settings.smallest:
        links = _link_grid(shape, settings.largest)
    else:
        links = _link(details.corners, details.sizes, shape, settings.sizes)
    offsets = np.vecdot(edges.ravel().take(links.points) - edges[:, : 2 * POINTS], links.weights)
    offsets[(details.corners[:, 0] | details.corners[:, 1]) == 0] = settings.level

    order = links.order[symbols.families[links.order] != Family.KEPT]
    bounds = np.cumsum([0, *filter(None, np.bincount(links.fronts[order]).tolist())])
    neighbours, weights, offsets = links.neighbours.take(order, 0), links.weights.take(order, 0), offsets[order]
    steps, means = settings.step / details.sizes[order], np.zeros(count) if held is None else held.copy()
    chosen, goals = symbols.means[order].astype(np.float64), None if wanted is None else wanted[order] - offsets
    for front in starmap(slice, pairwise(bounds.tolist())):
        around, step = np.vecdot(means.take(neighbours[front]), weights[front]), steps[front]
        if goals is not None:
            exact = (goals[front] - around) / step
            np.trunc(exact + np.copysign(_ROUNDING, exact), out=chosen[front])
        means[order[front]] = around + offsets[front] + chosen[front] * step
    symbols.means[order] = chosen
    return means
