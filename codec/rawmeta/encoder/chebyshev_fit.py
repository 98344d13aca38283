"""Chebyshev polynomials in floats, for fitting the smooth fields that `bitstream/chebyshev.py` evaluates."""

import numpy as np

from ..bitstream.chebyshev import COEFFICIENT_LIMIT, ChebyshevField, term_orders


def _chebyshev_polynomials(positions: np.ndarray, length: int, degree: int) -> np.ndarray:
    """Evaluate the polynomials of orders 0 to `degree` (at least 1) at pixel `positions` on a side of `length` pixels.

    The side's edges map to -1 and 1. The result is (orders, positions).
    """
    normalised = (2 * positions + 1) / length - 1
    polynomials = [np.ones_like(normalised), normalised]
    while len(polynomials) <= degree:
        polynomials.append(2 * normalised * polynomials[-1] - polynomials[-2])
    return np.stack(polynomials)


def design_matrix(rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int], degree: int) -> np.ndarray:
    """Evaluate each term of a two-dimensional Chebyshev polynomial of `degree` at some points: (terms, points).

    `rows` and `columns` are the points' coordinates in a mosaic of `shape`.
    """
    vertical_orders, horizontal_orders = term_orders(degree)
    vertical = _chebyshev_polynomials(rows, shape[0], degree)
    horizontal = _chebyshev_polynomials(columns, shape[1], degree)
    return vertical[vertical_orders] * horizontal[horizontal_orders]


def round_to_field(degree: int, coefficients: np.ndarray) -> ChebyshevField:
    """Round the float `coefficients` of a Chebyshev polynomial of `degree` to the integers that a file can hold."""
    return ChebyshevField(degree, np.rint(coefficients).clip(-COEFFICIENT_LIMIT, COEFFICIENT_LIMIT).astype(np.int64))
