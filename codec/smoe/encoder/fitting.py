"""Blocks projected on the basis of a shape."""

from dataclasses import dataclass
from math import log2

import numpy as np

from .... import kernels
from ..bitstream.basis import Basis
from ..bitstream.blocks import batches
from ..bitstream.dc_prediction import LEADING_EDGES
from ..bitstream.gates import gates, logit_quadratics
from ..bitstream.shapes import MAX_FIELDS, MAX_SIZE, Family, kernels_of
from ..bitstream.symbols import MAX_COEFFICIENTS
from ..bitstream.syntax import free_shape_count
from .blocking import Cells
from .rate_model import LAMBDA


@dataclass(frozen=True)
class Fits:
    """One family's best shape for each of `n` blocks."""

    #: (n, 4)
    fields: np.ndarray
    #: (n, vectors) each: the exact coefficients in levels, and each basis vector's mean over the leading edges.
    coefficients: np.ndarray
    edges: np.ndarray
    #: (n,): lambda times the bits of the fields.
    shape_losses: np.ndarray

    @classmethod
    def empty(cls, count: int, vectors: int) -> "Fits":
        floats = (np.empty(shape, np.float32) for shape in ((count, vectors), (count, vectors), count))
        return cls(np.empty((count, MAX_FIELDS), np.int32), *floats)

    def struct(self, library: kernels.Library) -> kernels.Struct:
        return library.struct("SmoeFits", **vars(self))


def leading_edges(basis: Basis, quadratics: np.ndarray) -> np.ndarray:
    """(n, vectors): each basis vector's mean over the points from which a block's mean is predicted."""
    return np.einsum("nvg,ng->nv", basis.mixing, gates(quadratics, LEADING_EDGES).mean(2) - basis.means)


def free_shape_loss(grid: int) -> float:
    return LAMBDA * log2(free_shape_count(grid))


def fit_free(cells: Cells, which: np.ndarray, centres: np.ndarray, grid: int) -> Fits:
    """Four radial kernels for each of `which`, in the cells of the grid that are nearest to `centres` (n, 4, 2)."""
    fits = Fits.empty(len(which), MAX_COEFFICIENTS)
    fits.shape_losses[:] = free_shape_loss(grid)
    if library := kernels.active():
        library.smoe_fit_free(cells.details, cells.side, len(which), which, centres, grid, fits.struct(library))
        return fits
    places = (centres * grid).astype(np.int32).clip(0, grid - 1)
    fits.fields[:] = np.sort(places[..., 0] * grid + places[..., 1], 1)
    for part in batches(np.arange(len(which)), cells.side**2):
        quadratics = logit_quadratics(*kernels_of(Family.FREE, MAX_SIZE, fits.fields[part], grid))
        basis = Basis.of(quadratics, cells.side)
        fits.coefficients[part] = basis.project(cells.details[which[part]])
        fits.edges[part] = leading_edges(basis, quadratics)
    return fits
