"""The sums that the fits solve."""

import numpy as np

#: So many points at a time stay in the cache.
_POINTS_AT_ONCE = 2048


def weighted_gram(terms: np.ndarray, factor: np.ndarray, target: np.ndarray | None = None) -> np.ndarray:
    """The products of each pair of terms (k, n), summed over the points, which are first scaled by `factor`.

    A `target` counts as one more term.
    """
    count = len(terms) + (target is not None)
    total, scaled = np.zeros((count, count)), np.empty((count, _POINTS_AT_ONCE), terms.dtype)
    for start in range(0, len(factor), _POINTS_AT_ONCE):
        own = slice(start, start + _POINTS_AT_ONCE)
        rows = scaled[:, : len(factor[own])]
        np.multiply(terms[:, own], factor[own], out=rows[: len(terms)])
        if target is not None:
            rows[-1] = target[own] * factor[own]
        total += rows @ rows.T
    return total
