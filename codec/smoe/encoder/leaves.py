"""The rate-distortion choice for each cell of one size: families are offered in turn, and the best so far is kept."""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from .... import kernels
from ..bitstream.blocks import blocks_struct, sample_lattices
from ..bitstream.shapes import MAX_FIELDS, Family
from ..bitstream.symbols import MAX_COEFFICIENTS, Symbols
from ..bitstream.tile import Tile
from .blocking import Cells
from .fitting import Fits
from .rate_model import MEAN_RESIDUALS, Rates


def _quantise(exact: np.ndarray, losses: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Steps (n,) -> the better of the two nearest whole numbers, and how much it changes the loss."""
    tries = abs(exact).astype(np.int32) + np.array([[0], [1]])
    changes = tries * (tries - 2 * abs(exact)) + losses.take(tries, mode="clip")
    return np.copysign(tries[0] + (changes[1] < changes[0]), exact), changes.min(0)


@lru_cache(maxsize=64)
def _corners(top: int, rows: int, columns: int, size: int) -> np.ndarray:
    return np.add(np.indices((rows, columns)).reshape(2, -1).T * size, (top, 0), order="C")


@dataclass(frozen=True)
class Choice:
    """Some blocks of one size, row by row: their symbols but for the means, and the means that they should have."""

    symbols: Symbols
    means: np.ndarray


@dataclass(frozen=True)
class Leaves:
    """Each array has a row for each cell."""

    #: The quantiser step in levels.
    unit: float
    #: In steps: the squared error of a flat block, and how far its mean lies from the prediction.
    energies: np.ndarray
    mean_residuals: np.ndarray
    #: The best leaf so far.
    losses: np.ndarray
    families: np.ndarray
    fields: np.ndarray
    coefficients: np.ndarray

    @classmethod
    def flat(cls, cells: Cells, predicted: np.ndarray, unit: float, rates: Rates) -> "Leaves":
        """`predicted` is about what the neighbours will predict of the cells' means."""
        count = len(cells.means)
        fields, coefficients = (np.zeros((count, width), np.int32) for width in (MAX_FIELDS, MAX_COEFFICIENTS))
        start = np.full(count, np.inf, np.float32), np.zeros(count, np.int8), fields, coefficients
        leaves = cls(unit, cells.variances / unit**2, (cells.means - predicted) / unit, *start)
        leaves.offer(Family.FLAT, np.arange(count), None, rates)
        return leaves

    @cached_property
    def _struct(self) -> kernels.Struct:
        library = kernels.active()
        assert library is not None
        return library.struct("SmoeLeaves", **vars(self))

    def offer(self, family: Family, which: np.ndarray, fits: Fits | None, rates: Rates) -> None:
        """Take the quantised `fits` for those of `which` where they are better. FLAT has none, and comes first."""
        family_loss, mean_losses = rates.choices[family], rates.shaped_means if fits else rates.flat_means
        tables = rates.coefficients[family] if fits else None
        if library := kernels.active():
            offered = fits and fits.struct(library)
            library.smoe_offer(self._struct, family, len(which), which, offered, family_loss, tables, mean_losses)
            return
        losses, residuals = self.energies[which] + family_loss, self.mean_residuals[which]
        whole = np.zeros((len(which), MAX_COEFFICIENTS), np.int32)
        if fits:
            losses += fits.shape_losses
            for place, (exact, edges) in enumerate(zip(fits.coefficients.T, fits.edges.T, strict=True)):
                whole[:, place], change = _quantise(exact / self.unit, rates.coefficients[family][place])
                losses += change
                residuals += whole[:, place] * edges
        losses += np.interp(abs(residuals), MEAN_RESIDUALS, mean_losses)
        better = losses < self.losses[which]
        won = which[better]
        self.losses[won], self.families[won] = losses[better], family
        if fits:
            self.fields[won], self.coefficients[won] = fits.fields[better], whole[better]

    def offer_kept(self, cells: Cells, previous: Tile, first: int) -> None:
        """Keep the `previous` tile's blocks where that is better. They lie over the cells from its block `first` on."""
        span = slice(first, first + len(cells.means))
        mean_errors = (previous.means[span] - cells.means).astype(np.float32)
        if library := kernels.active():
            blocks = blocks_struct(library, previous.details)
            library.smoe_offer_kept(
                self._struct, blocks, first, len(mean_errors), cells.side, cells.details, mean_errors
            )
            return
        errors = sample_lattices(previous.details, span, cells.side) - cells.details
        losses = (np.vecdot(errors, errors) / cells.side**2 + mean_errors**2) / self.unit**2
        self.families[losses < self.losses] = Family.KEPT
        np.minimum(self.losses, losses, out=self.losses)

    def choose(self, chosen: np.ndarray | None, means: np.ndarray, size: int, top: int, columns: int) -> Choice:
        """The `chosen` cells, or all, of a band that begins at the tile's row `top` and is `columns` cells wide."""
        arrays = (
            _corners(top, len(means) // columns, columns, size),
            self.families,
            self.fields,
            self.coefficients,
            means,
        )
        corners, families, fields, coefficients, means = (
            arrays if chosen is None else (own.take(chosen, 0) for own in arrays)
        )
        sizes, residuals = np.full(len(means), size), np.zeros(len(means), np.int32)
        return Choice(Symbols(corners, sizes, families, fields, coefficients, residuals), means)
