"""The normal equations of the encoder's weighted least-squares fits."""

import numpy as np

#: This many points at a time stay in the cache.
_POINTS_AT_ONCE = 2048


def weighted_gram(terms: np.ndarray, factor: np.ndarray, target: np.ndarray | None = None) -> np.ndarray:
    """Return the Gram matrix (k, k) of `terms` (k, points), with each point first multiplied by its `factor`.

    `factor` (points,) is thus the square root of a point's weight. A `target` (points,) counts as one more term, so
    that the last column of the result, now (k + 1, k + 1), is the right-hand side of the normal equations.
    """
    count = len(terms) if target is None else len(terms) + 1
    gram = np.zeros((count, count))
    buffer = np.empty((count, _POINTS_AT_ONCE), terms.dtype)
    for start in range(0, len(factor), _POINTS_AT_ONCE):
        points = slice(start, start + _POINTS_AT_ONCE)
        scaled = buffer[:, : len(factor[points])]
        np.multiply(terms[:, points], factor[points], out=scaled[: len(terms)])
        if target is not None:
            scaled[-1] = target[points] * factor[points]
        gram += scaled @ scaled.T
    return gram
