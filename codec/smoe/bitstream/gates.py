"""A kernel's gate is its share of the mixture at a point (the paper's equations 2 to 4).

Positions are (y, x), from 0 to 1 across a block. The logarithm of one kernel over another is a quadratic in them.
"""

from functools import cache

import numpy as np

#: Keeps every exponential within float32. Shapes put first a kernel that is never this far behind two others.
MIN_LOGIT, MAX_LOGIT = -35, 70
TERMS = 6


def point_terms(down: np.ndarray, across: np.ndarray) -> np.ndarray:
    """Positions -> (6, points): the terms of a quadratic in y and x."""
    y, x = (axis.ravel() for axis in np.broadcast_arrays(down, across))
    return np.stack([np.ones_like(y), y, x, y * y, y * x, x * x], dtype=np.float32)


@cache
def lattice(side: int) -> np.ndarray:
    """The terms of `side` by `side` evenly spread points, row by row."""
    points = (np.arange(side) + 0.5) / side
    return point_terms(points[:, None], points)


def logit_quadratics(centres: np.ndarray, steering: np.ndarray) -> np.ndarray:
    """(n, kernels, 2) and (n, kernels, 2, 2) -> (n, kernels - 1, 6): the log of each later kernel over the first."""
    y, x = centres.T.astype(np.float64, order="C")
    (yy, yx), (_, xx) = steering.T.astype(np.float64, order="C")
    pull_y, pull_x = yy * y + yx * x, yx * y + xx * x
    exponents = np.stack([pull_y * y + pull_x * x, -2 * pull_y, -2 * pull_x, yy, 2 * yx, xx])
    return (exponents[:, :1] - exponents[:, 1:]).T.astype(np.float32, order="C")


def odds(quadratics: np.ndarray, terms: np.ndarray) -> np.ndarray:
    """Each later kernel over the first: (n, kernels - 1, points)."""
    logits = (quadratics.reshape(-1, TERMS) @ terms).reshape(*quadratics.shape[:2], terms.shape[1])
    return np.exp(logits.clip(MIN_LOGIT, MAX_LOGIT, out=logits), out=logits)


def gates(quadratics: np.ndarray, terms: np.ndarray) -> np.ndarray:
    """The share of every kernel but the last, which has the rest: (n, kernels - 1, points)."""
    later = odds(quadratics, terms)
    shares = np.empty_like(later)
    shares[:, 0] = 1 / (1 + later.sum(1))
    np.multiply(later[:, :-1], shares[:, :1], out=shares[:, 1:])
    return shares
