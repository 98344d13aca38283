"""The orthonormal bases on which the experts of grid mixtures are coded."""

from functools import cache

import numpy as np

from .....formats.smoe_constants import BANDWIDTH
from .frame import GRID, LOG_MIN_MIXTURE, LOG_SUPERBLOCK, SUPERBLOCK

#: The integer bases are in units of `2 ** -BASIS_BITS`.
BASIS_BITS = 12


def grid_gates(side: int) -> np.ndarray:
    """Return the gates (side, kernels) of a row of evenly spaced radial kernels, at the centres of `side` samples.

    A kernel on a square grid has the product of its row's gate and its column's.
    """
    kernels = min(side, GRID)
    distances = (np.arange(side)[:, None] + 0.5) / side - (np.arange(kernels) + 0.5) / kernels
    weights = np.exp(-BANDWIDTH * distances**2)
    return weights / weights.sum(1, keepdims=True)


def grid_basis(side: int) -> np.ndarray:
    """Return an orthonormal basis (kernels, side) of all that a row of kernels can paint on `side` samples.

    Its vectors are the mixtures that come nearest to the cosines of the DCT, made orthonormal in that order. With a
    kernel for every sample, they are those cosines.
    """
    gates = grid_gates(side)
    cosines = np.cos(np.pi * (np.arange(side)[:, None] + 0.5) / side * np.arange(gates.shape[1]))
    span, _ = np.linalg.qr(gates)
    basis, triangle = np.linalg.qr(span @ (span.T @ cosines))
    return (basis * np.sign(triangle.diagonal())).T


@cache
def integer_bases() -> np.ndarray:
    """Return the `int32` bases (5, 8, 64) for the sides from 4 to 64, padded with zeros.

    They are the same on every machine: the tests show that no value lies near enough to a half to round either way.
    """
    bases = np.zeros((LOG_SUPERBLOCK - LOG_MIN_MIXTURE + 1, GRID, SUPERBLOCK), np.int32)
    for index, padded in enumerate(bases):
        basis = grid_basis(1 << (LOG_MIN_MIXTURE + index))
        padded[: basis.shape[0], : basis.shape[1]] = np.rint(basis * (1 << BASIS_BITS))
    return bases
