"""The transform between a block's experts and the coefficients that a file stores.

Neighbouring gates overlap, so the experts themselves are strongly correlated. A file therefore stores the block's
mean, and coefficients on an orthonormal basis that is made from the block's gates. On this basis one quantiser step
suits every shape, and most coefficients are small.
"""

from dataclasses import dataclass

import numpy as np

from .gates import evaluate_gates, lattice_terms
from .shapes import Family

#: Added to each basis vector's variance. It keeps the basis defined, and alike on all machines, where kernels coincide.
_RIDGE = 2e-4
#: The most points along a side of the lattice of a FREE block, without and with `PlaneSettings.fine_lattice`.
COARSE_LATTICE = 8
FINE_LATTICE = 16
#: The same for EDGE, RIDGE and SPOT blocks.
CODEBOOK_LATTICE = 32


def lattice_side(family: Family, size: int, fine_lattice: bool = False) -> int:
    """Return the points along a side of the square lattice over which a block's basis is orthonormal.

    `size` is the block's side in pixels. A small block has a point for each pixel, and a large one has fewer.
    `fine_lattice` is the plane's setting that allows FREE blocks more points.
    """
    if family != Family.FREE:
        return min(size, CODEBOOK_LATTICE)
    return min(size, FINE_LATTICE if fine_lattice else COARSE_LATTICE)


def _gram_schmidt(centred_gates: np.ndarray) -> np.ndarray:
    """Orthonormalise each block's zero-mean gates (n, vectors, points) by the Gram-Schmidt process.

    Returns lower triangular matrices (n, vectors, vectors). Row `v` has the weight of each gate in basis vector `v`.
    """
    count, vectors, points = centred_gates.shape
    mixing = np.zeros((vectors, vectors, count), np.float32)
    for row in range(vectors):
        covariances = np.vecdot(centred_gates[:, : row + 1], centred_gates[:, row, None]).T / points
        projections = (mixing[:row, : row + 1] * covariances).sum(1)
        mixing[row] = -(mixing[:row] * projections[:, None]).sum(0)
        mixing[row, row] = 1
        remaining_variance = np.maximum(covariances[row] - (projections * projections).sum(0), 0)
        mixing[row] /= np.sqrt(remaining_variance + _RIDGE)
    return mixing.transpose(2, 0, 1)


@dataclass(frozen=True)
class Basis:
    """The orthonormal bases of `n` blocks with equally many kernels.

    A block has one basis vector fewer than it has kernels. Each vector has a mean of zero and a mean square of about 1.
    """

    #: (n, vectors, points): every gate but the last at the lattice's points, minus its mean.
    centred_gates: np.ndarray
    #: (n, vectors): the means that were subtracted.
    gate_means: np.ndarray
    #: (n, vectors, vectors), lower triangular: the weight of each centred gate in each basis vector.
    mixing: np.ndarray

    @classmethod
    def from_quadratics(cls, quadratics: np.ndarray, side: int) -> "Basis":
        """Build the bases of `n` blocks over a lattice of `side` by `side` points.

        `quadratics` (n, vectors, 6) describes the blocks' kernels, and comes from `gates.logit_quadratics`.
        """
        points = side * side
        gates = evaluate_gates(quadratics, lattice_terms(side))
        means = np.vecdot(gates, np.full(points, 1 / points, np.float32))
        gates -= means[..., None]
        return cls(gates, means, _gram_schmidt(gates))

    def project(self, samples: np.ndarray) -> np.ndarray:
        """Return the least-squares coefficients (n, vectors) of each block's `samples` (n, points) on its basis."""
        gate_products = np.vecdot(self.centred_gates, samples[:, None])
        return np.einsum("nvg,ng->nv", self.mixing, gate_products) / samples.shape[1]

    def to_experts(self, coefficients: np.ndarray) -> np.ndarray:
        """Turn `coefficients` (n, vectors) on this basis into the experts (n, kernels) of blocks of mean zero."""
        gate_weights = np.einsum("nvg,nv->ng", self.mixing, coefficients)
        last_weight = np.zeros_like(gate_weights[:, 0])
        block_means = np.vecdot(gate_weights, self.gate_means)
        return np.column_stack([gate_weights, last_weight]) - block_means[:, None]
