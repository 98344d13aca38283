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
        shares = gates(quadratics, lattice(side))
        means = shares.mean(2)
        details = shares - means[..., None]
        covariances = np.vecdot(details[:, :, None], details[:, None]) / side**2
        factors = np.linalg.cholesky(covariances + _RIDGE * np.eye(means.shape[1]))
        return cls(details, means, np.linalg.inv(factors).astype(np.float32))

    def project(self, samples: np.ndarray) -> np.ndarray:
        """Samples (n, points) -> the coefficients (n, vectors) that come nearest."""
        return np.einsum("nvg,ng->nv", self.mixing, np.vecdot(self.details, samples[:, None])) / samples.shape[1]

    def experts(self, coefficients: np.ndarray) -> np.ndarray:
        """(n, vectors) -> (n, kernels), for a block whose mean is zero."""
        weights = np.einsum("nvg,nv->ng", self.mixing, coefficients)
        return np.pad(weights, ((0, 0), (0, 1))) - np.vecdot(weights, self.means)[:, None]
