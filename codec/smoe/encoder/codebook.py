"""Codebooks of every EDGE, RIDGE or SPOT shape of one block size, and the search in them, in two stages.

1. One matrix product tries all entries on the cells' lowest DCT frequencies. That tells where a feature lies, but
   hardly how sharp it is. So this stage only names the best entry of each *variant*: each softness and bend of an
   EDGE, width of a RIDGE, or angle and radius of a SPOT.
2. The best few of those, a cell's shortlist, are tried on all its samples.
"""

import dataclasses
from dataclasses import dataclass
from functools import cache, cached_property
from itertools import product
from math import prod

import numpy as np

from .... import kernels
from ...common.blas_threads import in_threads
from ..bitstream.basis import CODEBOOK_LATTICE, Basis
from ..bitstream.blocks import split_into_batches
from ..bitstream.gates import TERMS, evaluate_gates, lattice_terms, logit_quadratics
from ..bitstream.shapes import (
    CODEBOOK_FAMILIES,
    KERNEL_COUNTS,
    MAX_PARAMETERS,
    Family,
    parameter_ranges,
    parameter_tables,
    shape_kernels,
)
from .blocking import Cells, require_indices
from .fitting import Fits, top_left_means
from .rate_model import SymbolCosts

SHORTLIST_LENGTH = 4
#: For each family, the places of the parameters that make a variant.
_VARIANT_PARAMETERS = {Family.EDGE: (2, 3), Family.RIDGE: (2,), Family.SPOT: (0, 3)}
#: By the side of the lattice: how many DCT frequencies the first stage sees.
_FREQUENCIES = {4: 16, 8: 48, 16: 64, 32: 64}
#: A sharp shape has only a share of its energy at those frequencies. Its spectrum is divided by this power of the
#: share; at 1/2 it would have its whole energy again, and would win on cells that are merely smooth.
_ENERGY_SHARE_POWER = 0.25
_MIN_ENERGY_SHARE = 0.05
#: The reference's first stage works in batches of about this many pairs of a cell and an entry.
_PAIRS_PER_BATCH = 1 << 18
_MIN_CELLS_PER_BATCH = 64


def _low_frequency_dct(side: int) -> np.ndarray:
    """Return the matrix (points, frequencies) that takes a flattened `side` by `side` cell to its lowest frequencies.

    Its columns are vectors of the orthonormal two-dimensional DCT, divided by `side`.
    """
    cosines = np.cos(np.pi * np.outer(np.arange(side) + 0.5, np.arange(side)) / side)
    cosines /= np.linalg.norm(cosines, axis=0)
    squared_frequencies = (np.indices((side, side)) ** 2).sum(0).ravel()
    # The constant vector comes last, since cells have a mean of zero.
    order = np.roll(squared_frequencies.argsort(kind="stable"), -1)
    vertical, horizontal = np.divmod(order[: _FREQUENCIES[side]], side)
    vectors = cosines[:, None, vertical] * cosines[:, horizontal] / side
    return vectors.reshape(side * side, -1).astype(np.float32, order="C")


def _list_shapes(family: Family, size: int) -> tuple[np.ndarray, int]:
    """List the parameters (entries, 4) of every shape of `family` in a block of side `size`, and count the variants.

    The entries of one variant, such as all edges of one softness and bend, are consecutive.
    """
    value_counts = [len(allowed.values) for allowed in parameter_ranges(family, size)]
    value_counts += [1] * (MAX_PARAMETERS - len(value_counts))
    variant_axes = _VARIANT_PARAMETERS[family]
    other_axes = [axis for axis in range(MAX_PARAMETERS) if axis not in variant_axes]
    combinations = np.moveaxis(np.indices(value_counts, np.int32), 0, -1)
    parameters = combinations.transpose(*variant_axes, *other_axes, MAX_PARAMETERS).reshape(-1, MAX_PARAMETERS)
    return np.ascontiguousarray(parameters), prod(value_counts[axis] for axis in variant_axes)


@dataclass(frozen=True)
class Codebook:
    """Every shape of one family on one lattice, with what a search needs to know of each."""

    family: Family
    #: The lattice has this many points along a side.
    side: int
    #: The entries form this many equal runs, one for each variant.
    variants: int
    #: (entries, 4): each entry's shape parameters.
    parameters: np.ndarray
    #: (points, frequencies): a cell times this is its low-frequency spectrum.
    dct: np.ndarray
    #: (entries, vectors, 6): from `gates.logit_quadratics`.
    quadratics: np.ndarray
    #: (entries, vectors, vectors): as in `Basis`.
    mixing: np.ndarray
    #: (entries, vectors): as in `Fits`.
    top_left_means: np.ndarray
    #: (entries, vectors, frequencies): a cell's spectrum times these is about its coefficients.
    spectra: np.ndarray

    @classmethod
    def build(cls, family: Family, side: int) -> "Codebook":
        """Compute the codebook of all shapes of `family`, for cells of `side` by `side` samples."""
        parameters, variants = _list_shapes(family, side)
        dct = _low_frequency_dct(side)
        entries = len(parameters)
        vectors = KERNEL_COUNTS[family] - 1
        book = cls(
            family,
            side,
            variants,
            parameters,
            dct,
            quadratics=np.empty((entries, vectors, TERMS), np.float32),
            mixing=np.empty((entries, vectors, vectors), np.float32),
            top_left_means=np.empty((entries, vectors), np.float32),
            spectra=np.empty((entries, vectors, dct.shape[1]), np.float32),
        )
        book._fill_entries()
        energy_shares = np.vecdot(book.spectra, book.spectra).clip(_MIN_ENERGY_SHARE)
        book.spectra[...] *= energy_shares[..., None] ** -_ENERGY_SHARE_POWER
        return book

    @cached_property
    def _struct(self) -> kernels.Struct:
        """The C struct `SmoeCodebook` that points at this codebook's arrays."""
        members = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        entries = len(self.parameters)
        return kernels.compiled().struct("SmoeCodebook", entries=entries, frequencies=self.dct.shape[1], **members)

    def _fill_entries_in_c(self) -> None:
        """Do the work of `_fill_entries` in C: compute each entry's basis and spectra from its shape parameters.

        An entry's spectra are the lowest DCT frequencies of its basis vectors, on which the first search compares it.
        """
        parameter_values, _ = parameter_tables()
        kernels.compiled().smoe_fill_codebook(self._struct, parameter_values)

    @kernels.reference_for(_fill_entries_in_c)
    def _fill_entries(self) -> None:
        """Compute `quadratics`, `mixing`, `top_left_means` and `spectra` in place, from the entries' parameters.

        An entry's spectra are the lowest DCT frequencies of its basis vectors, on which the first search compares it.
        """
        for batch in split_into_batches(np.arange(len(self.parameters)), self.side**2):
            centres, steering = shape_kernels(self.family, self.side, self.parameters[batch], centre_grid=0)
            quadratics = logit_quadratics(centres, steering)
            basis = Basis.from_quadratics(quadratics, self.side)
            self.quadratics[batch] = quadratics
            self.mixing[batch] = basis.mixing
            self.top_left_means[batch] = top_left_means(basis, quadratics)
            self.spectra[batch] = basis.mixing @ np.tensordot(basis.centred_gates, self.dct, 1)

    def _require_searchable(self, cells: Cells, indices: np.ndarray, entry_costs: np.ndarray) -> None:
        """Guard a search in C: `cells` must fit this codebook, `indices` name cells, and each entry have a cost."""
        kernels.require(cells.zero_mean.shape[1] == self.side**2, "the cells have the codebook's side")
        kernels.require(len(entry_costs) == len(self.parameters), "each entry has a cost")
        require_indices(indices, len(cells.zero_mean))

    def _shortlist_in_c(self, cells: Cells, indices: np.ndarray, entry_costs: np.ndarray, step: float) -> np.ndarray:
        """Return the four most promising entries (n, 4) for each of the `cells` at `indices`, by its low frequencies.

        They are of different variants, the best first, with -1 where there are too few variants. `entry_costs`
        (entries,) is the rate-distortion cost of coding each entry's parameters, at the quantiser step `step`.
        This is the compiled version of `shortlist`.
        """
        self._require_searchable(cells, indices, entry_costs)
        shortlists = np.full((len(indices), SHORTLIST_LENGTH), -1, np.int16)
        penalties = entry_costs * np.float32(step**2)
        kernels.compiled().smoe_shortlist(self._struct, penalties, cells.zero_mean, len(indices), indices, shortlists)
        return shortlists

    @kernels.reference_for(_shortlist_in_c)
    def shortlist(self, cells: Cells, indices: np.ndarray, entry_costs: np.ndarray, step: float) -> np.ndarray:
        """Return the four most promising entries (n, 4) for each of the `cells` at `indices`, by its low frequencies.

        They are of different variants, the best first, with -1 where there are too few variants. `entry_costs`
        (entries,) is the rate-distortion cost of coding each entry's parameters, at the quantiser step `step`.
        """
        shortlists = np.full((len(indices), SHORTLIST_LENGTH), -1, np.int16)
        penalties = entry_costs * np.float32(step**2)
        variant_length = len(self.parameters) // self.variants
        batch_length = max(_PAIRS_PER_BATCH // len(self.parameters), _MIN_CELLS_PER_BATCH)
        for start in range(0, len(indices), batch_length):
            batch = slice(start, start + batch_length)
            coefficients = cells.zero_mean[indices[batch]] @ self.dct @ self.spectra.transpose(1, 2, 0)
            gains = np.einsum("vne,vne->ne", coefficients, coefficients) - penalties
            best_in_variant = gains.reshape(-1, self.variants, variant_length).argmax(2)
            winners = best_in_variant + variant_length * np.arange(self.variants)
            ranking = np.argsort(-np.take_along_axis(gains, winners, 1), 1, kind="stable")[:, :SHORTLIST_LENGTH]
            shortlists[batch, : self.variants] = np.take_along_axis(winners, ranking, 1)
        return shortlists

    def _fit_shortlists_in_c(
        self, cells: Cells, indices: np.ndarray, shortlists: np.ndarray, entry_costs: np.ndarray, step: float
    ) -> Fits:
        """Try the entries in `shortlists` (n, 4) on all samples of the `cells` at `indices`, and return the best fits.

        `entry_costs` (entries,) is the rate-distortion cost of coding each entry's parameters, at the quantiser `step`.
        This is the compiled version of `fit_shortlists`.
        """
        self._require_searchable(cells, indices, entry_costs)
        kernels.require(shortlists.shape == (len(indices), SHORTLIST_LENGTH), "each cell has a shortlist")
        fits = Fits.empty(len(indices), self.mixing.shape[1])
        kernels.compiled().smoe_fit_shortlists(
            self._struct, entry_costs, step, cells.zero_mean, len(indices), indices, shortlists, fits.struct()
        )
        return fits

    @kernels.reference_for(_fit_shortlists_in_c)
    def fit_shortlists(
        self, cells: Cells, indices: np.ndarray, shortlists: np.ndarray, entry_costs: np.ndarray, step: float
    ) -> Fits:
        """Try the entries in `shortlists` (n, 4) on all samples of the `cells` at `indices`, and return the best fits.

        `entry_costs` (entries,) is the rate-distortion cost of coding each entry's parameters, at the quantiser `step`.
        """
        vectors = self.mixing.shape[1]
        points = self.side**2
        fits = Fits.empty(len(indices), vectors)
        for batch in split_into_batches(np.arange(len(indices)), points):
            entries = shortlists[batch, : self.variants]
            gates = evaluate_gates(self.quadratics[entries.ravel()], lattice_terms(self.side))
            # A cell's mean is zero, so the gates need not be centred.
            products = np.vecdot(gates.reshape(len(batch), -1, points), cells.zero_mean[indices[batch], None])
            products = products.reshape(*entries.shape, vectors) / points
            coefficients = np.einsum("nsvg,nsg->nsv", self.mixing[entries], products)
            gains = np.square(coefficients).sum(2) - entry_costs[entries] * step**2
            best = np.arange(len(batch)), gains.argmax(1)
            best_entries = entries[best]
            fits.parameters[batch] = self.parameters[best_entries]
            fits.coefficients[batch] = coefficients[best]
            fits.top_left_means[batch] = self.top_left_means[best_entries]
            fits.shape_costs[batch] = entry_costs[best_entries]
        return fits

    def search(self, cells: Cells, indices: np.ndarray, costs: SymbolCosts, step: float) -> Fits:
        """Fit each of the `cells` at `indices` with its best entry, by rate and distortion at the quantiser `step`.

        `cells` holds the samples of equal squares, and `costs` prices each symbol. The result has each cell's shape
        parameters and its unquantised coefficients.
        """
        entry_costs = costs.shape_costs(self.family, self.parameters)
        shortlists = self.shortlist(cells, indices, entry_costs, step)
        return self.fit_shortlists(cells, indices, shortlists, entry_costs, step)


@cache
def _cached_codebook(family: Family, side: int, library: kernels.Library | None) -> Codebook:
    """Build the codebook of `family` for cells of `side`, once. `library` only keeps kernel paths apart.

    It is the build of the C kernels in use, or None, and is only part of the cache's key.
    """
    return Codebook.build(family, side)


def get_codebook(family: Family, size: int) -> Codebook:
    """Return the codebook of `family` for blocks of `size` pixels a side, building it on first use.

    Blocks of 32 and 64 pixels have the same shapes and the same lattice, and so share one.
    """
    return _cached_codebook(family, min(size, CODEBOOK_LATTICE), kernels.active())


def prepare_codebooks() -> None:
    """Build all codebooks in parallel, the largest first. Otherwise each thread would build the same ones."""
    families_and_sizes = [(family, size) for size, family in product(reversed(_FREQUENCIES), CODEBOOK_FAMILIES)]
    in_threads(lambda family_and_size: get_codebook(*family_and_size), families_and_sizes)
