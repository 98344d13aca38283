"""Fitting a shape to a cell: projecting its samples on the shape's basis."""

from dataclasses import dataclass
from math import log2

import numpy as np

from .... import kernels
from ....formats.smoe_constants import KERNELS
from ..bitstream.basis import Basis
from ..bitstream.blocks import split_into_batches
from ..bitstream.dc_prediction import TOP_LEFT_TERMS
from ..bitstream.gates import evaluate_gates, logit_quadratics
from ..bitstream.shapes import MAX_PARAMETERS, MAX_SIZE, SIZES, Family, shape_kernels
from ..bitstream.symbols import MAX_COEFFICIENTS
from ..bitstream.syntax import free_shape_count
from .blocking import Cells, require_indices
from .rate_model import LAMBDA


@dataclass(frozen=True)
class Fits:
    """One family's best shape for each of `n` cells, with its coefficients not yet quantised."""

    #: (n, 4): the shape's parameters.
    parameters: np.ndarray
    #: (n, vectors): the exact coefficients, in the units of samples.
    coefficients: np.ndarray
    #: (n, vectors): each basis vector's mean on the top and left edges. It tells how a coefficient moves the prediction
    #: of the block's mean.
    top_left_means: np.ndarray
    #: (n,): `LAMBDA` times the bits of the shape's parameters.
    shape_costs: np.ndarray

    @classmethod
    def empty(cls, count: int, vectors: int) -> "Fits":
        """Allocate uninitialised fits for `count` cells, whose shapes have `vectors` basis vectors each."""
        return cls(
            parameters=np.empty((count, MAX_PARAMETERS), np.int32),
            coefficients=np.empty((count, vectors), np.float32),
            top_left_means=np.empty((count, vectors), np.float32),
            shape_costs=np.empty(count, np.float32),
        )

    def struct(self) -> kernels.Struct:
        """Return the C struct `SmoeFits` that points at these arrays."""
        return kernels.compiled().struct("SmoeFits", **vars(self))


def top_left_means(basis: Basis, quadratics: np.ndarray) -> np.ndarray:
    """Return each basis vector's mean (n, vectors) on the top and left edges, from which a block's mean is predicted.

    `quadratics` (n, vectors, 6) describes the kernels from which `basis` was built.
    """
    centred_gates = evaluate_gates(quadratics, TOP_LEFT_TERMS).mean(2) - basis.gate_means
    return np.einsum("nvg,ng->nv", basis.mixing, centred_gates)


def free_shape_cost(centre_grid: int) -> float:
    """Return the rate-distortion cost of the bits that place four kernels on a grid of `centre_grid` cells a side."""
    return LAMBDA * log2(free_shape_count(centre_grid))


def _fit_free_in_c(cells: Cells, indices: np.ndarray, centres: np.ndarray, centre_grid: int) -> Fits:
    """Fit each of the `cells` at `indices` (n,) with a FREE shape: four radial kernels at about `centres` (n, 4, 2).

    The centres run from 0 to 1 across a cell, and are quantised to a `centre_grid` by `centre_grid` grid.
    This is the compiled version of `fit_free`.
    """
    kernels.require(cells.side in SIZES, "the cells have one of the format's sizes")
    kernels.require(centres.shape == (len(indices), KERNELS, 2), "each cell has four centres")
    require_indices(indices, len(cells.zero_mean))
    fits = Fits.empty(len(indices), MAX_COEFFICIENTS)
    fits.shape_costs[:] = free_shape_cost(centre_grid)
    kernels.compiled().smoe_fit_free(
        cells.zero_mean, cells.side, len(indices), indices, centres, centre_grid, fits.struct()
    )
    return fits


@kernels.reference_for(_fit_free_in_c)
def fit_free(cells: Cells, indices: np.ndarray, centres: np.ndarray, centre_grid: int) -> Fits:
    """Fit each of the `cells` at `indices` (n,) with a FREE shape: four radial kernels at about `centres` (n, 4, 2).

    The centres run from 0 to 1 across a cell, and are quantised to a `centre_grid` by `centre_grid` grid.
    """
    fits = Fits.empty(len(indices), MAX_COEFFICIENTS)
    fits.shape_costs[:] = free_shape_cost(centre_grid)
    on_grid = (centres * centre_grid).astype(np.int32).clip(0, centre_grid - 1)
    fits.parameters[:] = np.sort(on_grid[..., 0] * centre_grid + on_grid[..., 1], 1)
    for batch in split_into_batches(np.arange(len(indices)), cells.side**2):
        # FREE shapes are the same at every block size.
        quadratics = logit_quadratics(*shape_kernels(Family.FREE, MAX_SIZE, fits.parameters[batch], centre_grid))
        basis = Basis.from_quadratics(quadratics, cells.side)
        fits.coefficients[batch] = basis.project(cells.zero_mean[indices[batch]])
        fits.top_left_means[batch] = top_left_means(basis, quadratics)
    return fits
