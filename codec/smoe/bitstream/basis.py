"""Experts as a file holds them: the block's mean, and contrasts along orthonormal mixtures of its gates.

Neighbouring gates overlap, so the experts themselves are strongly correlated. In this form, one
quantiser step suits every layout, and most contrasts are small.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np

from .blocks import gates, point_terms
from .shapes import Family

#: Keeps the mixtures defined, and the same on every machine, where kernels coincide.
_RIDGE = 2e-4
_COARSE_LATTICE, _FINE_LATTICE, _CATALOGUE_LATTICE = 8, 16, 32


def lattice_side(family: Family, size: int, fine: bool = False) -> int:
    """Gates are made orthonormal over this many points each way."""
    free = _FINE_LATTICE if fine else _COARSE_LATTICE
    return min(size, free if family == Family.FREE else _CATALOGUE_LATTICE)


@cache
def lattice(side: int) -> np.ndarray:
    points = (np.arange(side) + 0.5) / side
    return point_terms(points[:, None], points)


@dataclass(frozen=True)
class Basis:
    #: (contrasts, n, points) and (contrasts, n): the gates less their means, and those means.
    details: np.ndarray
    means: np.ndarray
    #: (contrasts, contrasts, n): how much of each detail a shape has. Shapes have a mean square of about one.
    mixing: np.ndarray

    @classmethod
    def of(cls, centres: np.ndarray, steering: np.ndarray, side: int) -> "Basis":
        details = gates(centres, steering, lattice(side))
        count, points = len(details), side * side
        means = details @ np.full(points, 1 / points, np.float32)
        details -= means[..., None]
        mixing = np.zeros((count, count, len(centres)), np.float32)
        for row in range(count):  # Gram and Schmidt's way, on the covariances.
            covariances = np.vecdot(details[: row + 1], details[row]) / points
            shared = (mixing[:row, : row + 1] * covariances).sum(1)
            mixing[row] = -(mixing[:row] * shared[:, None]).sum(0)
            mixing[row, row] = 1
            mixing[row] /= np.sqrt((covariances[row] - (shared * shared).sum(0)).clip(0) + _RIDGE)
        return cls(details, means, mixing)

    def shapes(self) -> np.ndarray:
        """(contrasts, n, points)"""
        return np.einsum("ckn,knp->cnp", self.mixing, self.details)

    def project(self, samples: np.ndarray) -> np.ndarray:
        """Samples (n, points) -> the contrasts (n, contrasts) that come nearest."""
        return (self.mixing * np.vecdot(self.details, samples)).sum(1).T / samples.shape[1]

    def experts(self, contrasts: np.ndarray) -> np.ndarray:
        """(n, contrasts) -> (n, kernels), for a block whose mean is zero."""
        weights = (self.mixing * contrasts.T[:, None]).sum(0)
        return (np.vstack([weights, np.zeros_like(weights[:1])]) - (weights * self.means).sum(0)).T
