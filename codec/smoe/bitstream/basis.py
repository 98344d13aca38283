"""Experts as a file holds them: the block's mean, and coefficients on an orthonormal basis made from its gates.

Neighbouring gates overlap, so the experts themselves are strongly correlated. On this basis, one
quantiser step suits every shape, and most coefficients are small.
"""

from dataclasses import dataclass

import numpy as np

from .gates import gates, lattice
from .shapes import Family

#: Keeps the basis defined, and the same on every machine, where kernels coincide.
_RIDGE = 2e-4
COARSE_LATTICE, FINE_LATTICE, LISTED_LATTICE = 8, 16, 32


def lattice_side(family: Family, size: int, fine: bool = False) -> int:
    """The basis is orthonormal over this many points each way."""
    free = FINE_LATTICE if fine else COARSE_LATTICE
    return min(size, free if family == Family.FREE else LISTED_LATTICE)


def _gram_schmidt(details: np.ndarray) -> np.ndarray:
    """The mixing that makes them orthonormal: each in turn loses what it shares with the vectors before it."""
    count, vectors, points = details.shape
    mixing = np.zeros((vectors, vectors, count), np.float32)
    for row in range(vectors):
        covariances = np.vecdot(details[:, : row + 1], details[:, row, None]).T / points
        shared = (mixing[:row, : row + 1] * covariances).sum(1)
        mixing[row] = -(mixing[:row] * shared[:, None]).sum(0)
        mixing[row, row] = 1
        mixing[row] /= np.sqrt(np.maximum(covariances[row] - (shared * shared).sum(0), 0) + _RIDGE)
    return mixing.transpose(2, 0, 1)


@dataclass(frozen=True)
class Basis:
    """Of `n` shapes. Each has one basis vector fewer than it has kernels, with a mean square of about one."""

    #: (n, vectors, points) and (n, vectors): the gates less their means, and those means.
    details: np.ndarray
    means: np.ndarray
    #: (n, vectors, vectors), lower triangular: how much of each detail a vector has.
    mixing: np.ndarray

    @classmethod
    def of(cls, quadratics: np.ndarray, side: int) -> "Basis":
        details, points = gates(quadratics, lattice(side)), side * side
        means = np.vecdot(details, np.full(points, 1 / points, np.float32))
        details -= means[..., None]
        return cls(details, means, _gram_schmidt(details))

    def project(self, samples: np.ndarray) -> np.ndarray:
        """Samples (n, points) -> the coefficients (n, vectors) that come nearest."""
        return np.einsum("nvg,ng->nv", self.mixing, np.vecdot(self.details, samples[:, None])) / samples.shape[1]

    def experts(self, coefficients: np.ndarray) -> np.ndarray:
        """(n, vectors) -> (n, kernels), for a block whose mean is zero."""
        weights = np.einsum("nvg,nv->ng", self.mixing, coefficients)
        return np.column_stack([weights, np.zeros_like(weights[:, 0])]) - np.vecdot(weights, self.means)[:, None]
