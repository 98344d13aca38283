"""Evaluating gates: each kernel's share of a block's mixture at a point (the paper's equations 2 to 4).

Positions are (y, x), from 0 to 1 across a block. The logarithm of the ratio of two Gaussian kernels, a logit, is a
quadratic in y and x. All logits are taken against the block's first kernel.
"""

from functools import cache

import numpy as np

#: Logits are clipped to this range, which keeps every exponential within float32. Each shape puts first a kernel that
#: is never this far behind two others.
MIN_LOGIT, MAX_LOGIT = -35, 70
#: The terms of a quadratic in y and x: 1, y, x, y * y, y * x and x * x.
TERMS = 6


def point_terms(y: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Return the six terms of a quadratic (6, points) at the positions `y` and `x`, broadcast and then flattened."""
    y, x = (axis.ravel() for axis in np.broadcast_arrays(y, x))
    return np.stack([np.ones_like(y), y, x, y * y, y * x, x * x], dtype=np.float32)


@cache
def lattice_terms(side: int) -> np.ndarray:
    """Return the terms of a quadratic (6, points) at the pixel centres of a `side` by `side` block, row by row."""
    positions = (np.arange(side) + 0.5) / side
    return point_terms(positions[:, None], positions)


def logit_quadratics(centres: np.ndarray, steering: np.ndarray) -> np.ndarray:
    """Express the log of each later kernel over a block's first kernel as a quadratic in y and x.

    `centres` is (n, kernels, 2) and `steering` (n, kernels, 2, 2). Returns the coefficients (n, kernels - 1, 6), in the
    order of `point_terms`.
    """
    y, x = centres.T.astype(np.float64, order="C")
    (yy, yx), (_, xx) = steering.T.astype(np.float64, order="C")
    # The steering matrix times the centre.
    steered_y = yy * y + yx * x
    steered_x = yx * y + xx * x
    exponents = np.stack([steered_y * y + steered_x * x, -2 * steered_y, -2 * steered_x, yy, 2 * yx, xx])
    return (exponents[:, :1] - exponents[:, 1:]).T.astype(np.float32, order="C")


def kernel_ratios(quadratics: np.ndarray, terms: np.ndarray) -> np.ndarray:
    """Return the value of each later kernel over that of its block's first, at some points: (n, kernels - 1, points).

    `quadratics` (n, kernels - 1, 6) comes from `logit_quadratics`, and `terms` (6, points) from `point_terms`.
    """
    logits = (quadratics.reshape(-1, TERMS) @ terms).reshape(*quadratics.shape[:2], terms.shape[1])
    return np.exp(logits.clip(MIN_LOGIT, MAX_LOGIT, out=logits), out=logits)


def evaluate_gates(quadratics: np.ndarray, terms: np.ndarray) -> np.ndarray:
    """Return the gate of every kernel but the last at some points: (n, kernels - 1, points). The last has the rest.

    `quadratics` (n, kernels - 1, 6) comes from `logit_quadratics`, and `terms` (6, points) from `point_terms`.
    """
    ratios = kernel_ratios(quadratics, terms)
    gates = np.empty_like(ratios)
    gates[:, 0] = 1 / (1 + ratios.sum(1))
    np.multiply(ratios[:, :-1], gates[:, :1], out=gates[:, 1:])
    return gates
