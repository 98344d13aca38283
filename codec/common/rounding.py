"""Whole-number solutions of least-squares fits."""

import numpy as np


def compensated_rounding(
    upper: np.ndarray, wanted: np.ndarray, limit: int, steps: np.ndarray | float = 1.0
) -> np.ndarray:
    """Whole numbers `n` within `limit` that bring `upper @ (n * steps)` near `wanted`, which is (terms, ...).

    `upper` is the upper Cholesky factor of the fit's Gram matrix. Terms are rounded from the last to the first, and
    those still to come make up for each rounding (Babai's nearest plane), since they are far from independent.
    """
    upper, whole = upper * steps, np.zeros(wanted.shape, np.int64)
    for index in reversed(range(len(upper))):
        exact = (wanted[index] - upper[index] @ whole) / upper[index, index]
        whole[index] = np.rint(np.nan_to_num(exact)).clip(-limit, limit)
    return whole


def solve_in_whole_numbers(
    gram: np.ndarray, pull: np.ndarray, limit: int, steps: np.ndarray | float = 1.0
) -> np.ndarray:
    """`compensated_rounding` for the normal equations `gram @ (n * steps) = pull`."""
    lower = np.linalg.cholesky(gram)
    return compensated_rounding(lower.T, np.linalg.solve(lower, pull), limit, steps)
