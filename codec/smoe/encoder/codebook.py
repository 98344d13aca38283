"""Every layout of one family and size, drawn, so that one matrix product tries them all on many blocks."""

from dataclasses import dataclass
from functools import cache, reduce

import numpy as np

from ..bitstream.basis import Basis, lattice_side
from ..bitstream.blocks import batches, gates
from ..bitstream.dc_prediction import EDGES, POINTS
from ..bitstream.shapes import MAX_FIELDS, Family, fields_of, kernels

_SCORES_AT_ONCE = 1 << 18


def leading_edges(basis: Basis, centres: np.ndarray, steering: np.ndarray) -> np.ndarray:
    """(n, contrasts): each shape's mean over the points from which a block's mean is predicted."""
    details = gates(centres, steering, EDGES[:, : 2 * POINTS]).mean(2) - basis.means
    return (basis.mixing * details).sum(1).T


@dataclass(frozen=True)
class Catalogue:
    fields: np.ndarray
    #: (contrasts, points, layouts): samples times this are contrasts.
    projection: np.ndarray
    #: (layouts, contrasts)
    edges: np.ndarray

    def search(self, samples: np.ndarray, field_costs: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each block's best layout, its contrasts and its cost. Costs are in the units of a squared contrast."""
        costs = reduce(np.add.outer, field_costs).ravel()
        best, contrasts = np.empty(len(samples), np.intp), np.empty((len(samples), len(self.projection)), np.float32)
        size = max(_SCORES_AT_ONCE // len(costs), 128)
        for rows in (slice(start, start + size) for start in range(0, len(samples), size)):
            found = samples[rows] @ self.projection
            scores = np.einsum("cnl,cnl->nl", found, found)
            scores -= costs
            best[rows] = scores.argmax(1)
            contrasts[rows] = found[:, np.arange(len(scores)), best[rows]].T
        return best, contrasts, costs[best]


@cache
def catalogue(family: Family, size: int) -> Catalogue:
    counts, side = [len(field.values) for field in fields_of(family, size)], lattice_side(family, size)
    fields = np.indices(counts + [1] * (MAX_FIELDS - len(counts))).reshape(MAX_FIELDS, -1).T
    shapes, edges = [], []
    for which in batches(np.arange(len(fields)), side * side):
        centres, steering = kernels(family, size, fields[which], 0)
        basis = Basis.of(centres, steering, side)
        shapes.append(basis.shapes() / side**2)
        edges.append(leading_edges(basis, centres, steering))
    return Catalogue(fields, np.concatenate(shapes, 1).swapaxes(1, 2), np.concatenate(edges))
