"""Every shape of one listed family and size, and the search among them, in two stages.

1. One matrix product tries all entries on the blocks' lowest frequencies. That tells where a feature lies, but
   hardly how sharp it is, so it only names the best entry of each variant: each softness, bend, width or radius.
2. The best few of those, a block's shortlist, are tried on all its samples.
"""

import dataclasses
from dataclasses import dataclass
from functools import cache, cached_property
from itertools import product
from math import prod

import numpy as np

from .... import kernels
from ...common.blas_threads import in_threads
from ..bitstream.basis import LISTED_LATTICE, Basis
from ..bitstream.blocks import batches
from ..bitstream.gates import TERMS, gates, lattice, logit_quadratics
from ..bitstream.shapes import KERNEL_COUNTS, LISTED, MAX_FIELDS, Family, field_tables, fields_of, kernels_of
from .blocking import Cells
from .fitting import Fits, leading_edges
from .rate_model import Rates

SHORTLIST = 4
#: The fields that make a variant.
_VARIANT_FIELDS = {Family.EDGE: (2, 3), Family.RIDGE: (2,), Family.SPOT: (0, 3)}
#: By the side of the lattice: how many frequencies the first stage sees.
_FREQUENCIES = {4: 16, 8: 48, 16: 64, 32: 64}
#: A sharp shape has only a share of its energy at those frequencies. Its spectrum is divided by this power of the
#: share; at 1/2 it would have its whole energy again, and would win on blocks that are merely smooth.
_SHARE_POWER, _LEAST_SHARE = 0.25, 0.05
_GAINS_AT_ONCE = 1 << 18


def _low_frequencies(side: int) -> np.ndarray:
    """(points, frequencies): the lowest vectors of the orthonormal DCT, over the side."""
    cosines = np.cos(np.pi * np.outer(np.arange(side) + 0.5, np.arange(side)) / side)
    cosines /= np.linalg.norm(cosines, axis=0)
    # The constant vector comes last, since no block has any of it.
    order = np.roll((np.indices((side, side)) ** 2).sum(0).ravel().argsort(kind="stable"), -1)
    down, across = np.divmod(order[: _FREQUENCIES[side]], side)
    return (cosines[:, None, down] * cosines[:, across] / side).reshape(side * side, -1).astype(np.float32, order="C")


def _entries(family: Family, size: int) -> tuple[np.ndarray, int]:
    """The fields (entries, 4) of all shapes, variant by variant, and the number of variants."""
    counts = [len(field.values) for field in fields_of(family, size)]
    counts += [1] * (MAX_FIELDS - len(counts))
    variant = _VARIANT_FIELDS[family]
    fields = np.moveaxis(np.indices(counts, np.int32), [0, *np.add(variant, 1)], [-1, *range(len(variant))])
    return np.ascontiguousarray(fields.reshape(-1, MAX_FIELDS)), prod(counts[index] for index in variant)


@dataclass(frozen=True)
class Codebook:
    family: Family
    side: int
    variants: int
    #: (entries, 4), and (points, frequencies): a block times this is its spectrum.
    fields: np.ndarray
    transform: np.ndarray
    #: For each entry: (vectors, 6) and (vectors, vectors) as in `Basis.of`, and (vectors,) as in `Fits`.
    quadratics: np.ndarray
    mixing: np.ndarray
    edges: np.ndarray
    #: (entries, vectors, frequencies): a block's spectrum times these is about its coefficients.
    spectra: np.ndarray

    @classmethod
    def build(cls, family: Family, side: int) -> "Codebook":
        (fields, variants), transform = _entries(family, side), _low_frequencies(side)
        vectors = KERNEL_COUNTS[family] - 1
        tails = (TERMS,), (vectors,), (), transform.shape[1:]
        arrays = (np.empty((len(fields), vectors, *tail), np.float32) for tail in tails)
        book = cls(family, side, variants, fields, transform, *arrays)
        if library := kernels.active():
            library.smoe_fill_codebook(book._struct, field_tables()[0])
        else:
            for which in batches(np.arange(len(fields)), side * side):
                book.quadratics[which] = quadratics = logit_quadratics(*kernels_of(family, side, fields[which], 0))
                basis = Basis.of(quadratics, side)
                book.mixing[which], book.edges[which] = basis.mixing, leading_edges(basis, quadratics)
                book.spectra[which] = basis.mixing @ np.tensordot(basis.details, transform, 1)
        shares = np.vecdot(book.spectra, book.spectra).clip(_LEAST_SHARE)
        book.spectra[...] *= shares[..., None] ** -_SHARE_POWER
        return book

    @cached_property
    def _struct(self) -> kernels.Struct:
        library = kernels.active()
        assert library is not None
        arrays = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        return library.struct("SmoeCodebook", entries=len(self.fields), frequencies=self.transform.shape[1], **arrays)

    def shortlist(self, cells: Cells, which: np.ndarray, losses: np.ndarray, unit: float) -> np.ndarray:
        """(n, 4): entries for each of `which`, the best first, and -1 where there are not so many variants.

        `losses` (entries,) is what each entry's fields cost, in squared steps of `unit` levels.
        """
        shortlists, prices = np.full((len(which), SHORTLIST), -1, np.int16), losses * np.float32(unit**2)
        if library := kernels.active():
            library.smoe_shortlist(self._struct, prices, cells.details, len(which), which, shortlists)
            return shortlists
        each, size = len(self.fields) // self.variants, max(_GAINS_AT_ONCE // len(self.fields), 64)
        for part in (slice(start, start + size) for start in range(0, len(which), size)):
            coefficients = cells.details[which[part]] @ self.transform @ self.spectra.transpose(1, 2, 0)
            gains = np.einsum("vne,vne->ne", coefficients, coefficients) - prices
            winners = gains.reshape(-1, self.variants, each).argmax(2) + each * np.arange(self.variants)
            ranks = np.argsort(-np.take_along_axis(gains, winners, 1), 1, kind="stable")[:, :SHORTLIST]
            shortlists[part, : self.variants] = np.take_along_axis(winners, ranks, 1)
        return shortlists

    def fit(self, cells: Cells, which: np.ndarray, shortlists: np.ndarray, losses: np.ndarray, unit: float) -> Fits:
        """The best entry of each shortlist."""
        vectors, points = self.edges.shape[1], self.side**2
        fits = Fits.empty(len(which), vectors)
        if library := kernels.active():
            book, results = self._struct, fits.struct(library)
            library.smoe_fit_listed(book, losses, unit, cells.details, len(which), which, shortlists, results)
            return fits
        for part in batches(np.arange(len(which)), points):
            entries = shortlists[part, : self.variants]
            shares = gates(self.quadratics[entries.ravel()], lattice(self.side)).reshape(len(part), -1, points)
            # A block's mean is zero, so the gates' means make no difference.
            products = np.vecdot(shares, cells.details[which[part], None]).reshape(*entries.shape, vectors) / points
            coefficients = np.einsum("nsvg,nsg->nsv", self.mixing[entries], products)
            gains = np.square(coefficients).sum(2) - losses[entries] * unit**2
            best = np.arange(len(part)), gains.argmax(1)
            fits.coefficients[part], entry = coefficients[best], entries[best]
            fits.fields[part], fits.edges[part], fits.shape_losses[part] = (
                self.fields[entry],
                self.edges[entry],
                losses[entry],
            )
        return fits

    def search(self, cells: Cells, which: np.ndarray, rates: Rates, unit: float) -> Fits:
        """The best entry for each of `which`, at a quantiser step of `unit` levels."""
        losses = rates.of_entries(self.family, self.fields)
        return self.fit(cells, which, self.shortlist(cells, which, losses, unit), losses, unit)


@cache
def _built(family: Family, side: int, library: kernels.Library | None) -> Codebook:
    """`library` only keeps each path's codebooks apart."""
    return Codebook.build(family, side)


def codebook(family: Family, size: int) -> Codebook:
    """Blocks of 32 and 64 pixels have the same fields and the same lattice, and so share one."""
    return _built(family, min(size, LISTED_LATTICE), kernels.active())


def prepare_codebooks() -> None:
    """Build them all, the largest first. Each thread would otherwise begin by building the same ones."""
    in_threads(lambda pair: codebook(pair[1], pair[0]), product(reversed(_FREQUENCIES), LISTED))
