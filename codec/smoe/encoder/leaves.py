"""The rate-distortion mode decision for the cells of one size: families are tried in turn, and the best one stays."""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from .... import kernels
from ..bitstream.blocks import blocks_struct, sample_lattices
from ..bitstream.shapes import KERNEL_COUNTS, MAX_PARAMETERS, SIZES, Family
from ..bitstream.symbols import MAX_COEFFICIENTS, Symbols
from ..bitstream.tile import Tile
from .blocking import Cells, require_indices
from .fitting import Fits
from .rate_model import MEAN_RESIDUALS, SymbolCosts


def _quantise(exact: np.ndarray, magnitude_costs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Round each coefficient in `exact` (n,), in quantiser steps, up or down, whichever has the lower cost.

    `magnitude_costs` is the cost of the bits of each magnitude. Returns the rounded values, and what each adds to its
    block's cost: that of its bits, minus the squared error that it removes.
    """
    magnitudes = abs(exact).astype(np.int32) + np.array([[0], [1]])
    cost_changes = magnitudes * (magnitudes - 2 * abs(exact)) + magnitude_costs.take(magnitudes, mode="clip")
    best = np.where(cost_changes[1] < cost_changes[0], magnitudes[1], magnitudes[0])
    return np.copysign(best, exact), cost_changes.min(0)


@lru_cache(maxsize=64)
def _cell_corners(top: int, rows: int, columns: int, size: int) -> np.ndarray:
    """Return the top left pixels (n, 2) of `rows` by `columns` cells of side `size`, the first at pixel row `top`."""
    return np.add(np.indices((rows, columns)).reshape(2, -1).T * size, (top, 0), order="C")


@dataclass(frozen=True)
class ChosenBlocks:
    """The blocks of one size that an encoder has chosen in one band, row by row."""

    #: Their symbols, with the means' residuals still zero.
    symbols: Symbols
    #: (n,): the means that they should have.
    means: np.ndarray


@dataclass(frozen=True)
class BestLeaves:
    """For each of `n` cells of one size, the best way so far to code it as one block, a leaf of the quadtree."""

    #: The quantiser step of blocks of this size, in the units of samples.
    step: float
    #: (n,): the squared error that a flat block would leave, in squared steps.
    flat_errors: np.ndarray
    #: (n,): each cell's mean minus its estimated prediction, in steps.
    mean_residuals: np.ndarray
    #: (n,): the rate-distortion cost of the best leaf.
    costs: np.ndarray
    #: That leaf's symbols, as in `Symbols`.
    families: np.ndarray
    parameters: np.ndarray
    coefficients: np.ndarray

    @classmethod
    def all_flat(cls, cells: Cells, predicted_means: np.ndarray, step: float, costs: SymbolCosts) -> "BestLeaves":
        """Begin the mode decision for `cells` at the quantiser `step`, with every cell as a FLAT block.

        `predicted_means` (n,) is about what a decoder will predict for each cell's mean from its neighbours.
        `cells` holds the samples of equal squares, `costs` prices each symbol, and a FLAT block has only its mean.
        """
        count = len(cells.means)
        leaves = cls(
            step,
            flat_errors=cells.variances / step**2,
            mean_residuals=(cells.means - predicted_means) / step,
            costs=np.full(count, np.inf, np.float32),
            families=np.zeros(count, np.int8),
            parameters=np.zeros((count, MAX_PARAMETERS), np.int32),
            coefficients=np.zeros((count, MAX_COEFFICIENTS), np.int32),
        )
        leaves.try_family(Family.FLAT, np.arange(count), None, costs)
        return leaves

    @cached_property
    def _struct(self) -> kernels.Struct:
        """The C struct `SmoeLeaves` that points at these arrays."""
        return kernels.compiled().struct("SmoeLeaves", **vars(self))

    def _try_family_in_c(self, family: Family, indices: np.ndarray, fits: Fits | None, costs: SymbolCosts) -> None:
        """Quantise the `fits` of `family` to the cells at `indices`, and adopt them where they beat the best so far.

        FLAT has no fits, and must be tried first. `costs` prices the symbols.
        This is the compiled version of `try_family`.
        A fit is a cell's best shape of that family, with its unquantised coefficients.
        """
        require_indices(indices, len(self.costs))
        if fits is None:
            kernels.require(family == Family.FLAT, "only flat blocks have no fits")
        else:
            fits_shape = len(indices), KERNEL_COUNTS[family] - 1
            kernels.require(fits.coefficients.shape == fits_shape, "each cell has a fit of this family")
        kernels.compiled().smoe_try_family(
            self._struct,
            family,
            len(indices),
            indices,
            fits.struct() if fits else None,
            costs.modes[family],
            costs.coefficients[family] if fits else None,
            costs.shaped_means if fits else costs.flat_means,
        )

    @kernels.reference_for(_try_family_in_c)
    def try_family(self, family: Family, indices: np.ndarray, fits: Fits | None, costs: SymbolCosts) -> None:
        """Quantise the `fits` of `family` to the cells at `indices`, and adopt them where they beat the best so far.

        FLAT has no fits, and must be tried first. `costs` prices the symbols.
        A fit is a cell's best shape of that family, with its unquantised coefficients.
        """
        totals = self.flat_errors[indices] + costs.modes[family]
        mean_residuals = self.mean_residuals[indices]
        quantised = np.zeros((len(indices), MAX_COEFFICIENTS), np.int32)
        if fits:
            totals += fits.shape_costs
            for place, exact in enumerate(fits.coefficients.T):
                quantised[:, place], cost_changes = _quantise(exact / self.step, costs.coefficients[family][place])
                totals += cost_changes
                mean_residuals += quantised[:, place] * fits.top_left_means[:, place]
        totals += np.interp(abs(mean_residuals), MEAN_RESIDUALS, costs.shaped_means if fits else costs.flat_means)
        is_better = totals < self.costs[indices]
        improved = indices[is_better]
        self.costs[improved] = totals[is_better]
        self.families[improved] = family
        if fits:
            self.parameters[improved] = fits.parameters[is_better]
            self.coefficients[improved] = quantised[is_better]

    def _try_skip_in_c(self, cells: Cells, previous: Tile, first_block: int) -> None:
        """Mark as SKIP those `cells` where copying the last frame's block beats the best leaf so far.

        `previous` is the same tile of that frame. Its blocks from the index `first_block` on lie over the cells.
        This is the compiled version of `try_skip`.
        """
        count = len(cells.means)
        kernels.require(count == len(self.costs), "each cell has a leaf")
        kernels.require(cells.side in SIZES, "the cells have one of the format's sizes")
        kernels.require(0 <= first_block <= len(previous.zero_mean) - count, "each cell has a block in the last frame")
        mean_errors = (previous.means[first_block : first_block + count] - cells.means).astype(np.float32)
        blocks = blocks_struct(previous.zero_mean)
        kernels.compiled().smoe_try_skip(
            self._struct, blocks, first_block, count, cells.side, cells.zero_mean, mean_errors
        )

    @kernels.reference_for(_try_skip_in_c)
    def try_skip(self, cells: Cells, previous: Tile, first_block: int) -> None:
        """Mark as SKIP those `cells` where copying the last frame's block beats the best leaf so far.

        `previous` is the same tile of that frame. Its blocks from the index `first_block` on lie over the cells.
        """
        span = slice(first_block, first_block + len(cells.means))
        mean_errors = (previous.means[span] - cells.means).astype(np.float32)
        errors = sample_lattices(previous.zero_mean, span, cells.side) - cells.zero_mean
        skip_costs = (np.vecdot(errors, errors) / cells.side**2 + mean_errors**2) / self.step**2
        self.families[skip_costs < self.costs] = Family.SKIP
        np.minimum(self.costs, skip_costs, out=self.costs)

    def to_blocks(
        self, indices: np.ndarray | None, means: np.ndarray, size: int, top: int, columns: int
    ) -> ChosenBlocks:
        """Return the best leaves of the cells at `indices`, or of all cells, as blocks of `size` pixels a side.

        `means` has every cell's mean. The cells form a band `columns` cells wide that begins at the tile's row `top`.
        """

        def selected(array: np.ndarray) -> np.ndarray:
            """Return the rows of `array`, which has one for every cell, that belong to the chosen cells."""
            return array if indices is None else array.take(indices, 0)

        count = len(means if indices is None else indices)
        symbols = Symbols(
            corners=selected(_cell_corners(top, len(means) // columns, columns, size)),
            sizes=np.full(count, size),
            families=selected(self.families),
            parameters=selected(self.parameters),
            coefficients=selected(self.coefficients),
            mean_residuals=np.zeros(count, np.int32),
        )
        return ChosenBlocks(symbols, selected(means))
