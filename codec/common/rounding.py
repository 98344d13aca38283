"""Whole-number solutions of least-squares fits."""

import numpy as np


def compensated_rounding(
    upper: np.ndarray, target: np.ndarray, limit: int, steps: np.ndarray | float = 1.0
) -> np.ndarray:
    """Return integers `n`, from `-limit` to `limit`, that bring `upper @ (n * steps)` near `target` (terms, ...).

    `upper` is the upper Cholesky factor of a least-squares fit's Gram matrix, and `steps` is each term's quantiser
    step. Terms are rounded from the last to the first, and those still to come make up for each rounding (Babai's
    nearest plane), since they are far from independent.
    """
    upper = upper * steps
    integers = np.zeros(target.shape, np.int64)
    for index in reversed(range(len(upper))):
        exact = (target[index] - upper[index] @ integers) / upper[index, index]
        integers[index] = np.rint(np.nan_to_num(exact)).clip(-limit, limit)
    return integers


def solve_in_whole_numbers(
    gram: np.ndarray, right_side: np.ndarray, limit: int, steps: np.ndarray | float = 1.0
) -> np.ndarray:
    """Return integers `n`, from `-limit` to `limit`, that nearly solve `gram @ (n * steps) = right_side`.

    These are the normal equations of a least-squares fit whose terms have the quantiser steps `steps`.
    """
    lower = np.linalg.cholesky(gram)
    return compensated_rounding(lower.T, np.linalg.solve(lower, right_side), limit, steps)
