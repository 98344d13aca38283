"""The float side of `bitstream/chebyshev.py`, for fitting fields."""

import numpy as np

from ..bitstream.chebyshev import COEFFICIENT_LIMIT, Field, term_orders


def _polynomials(positions: np.ndarray, length: int, degree: int) -> np.ndarray:
    first = (2 * positions + 1) / length - 1
    terms = [np.ones_like(first), first]
    while len(terms) <= degree:
        terms.append(2 * first * terms[-1] - terms[-2])
    return np.stack(terms)


def design(rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int], degree: int) -> np.ndarray:
    """(terms, n): each term's value at any n positions."""
    down, across = term_orders(degree)
    return _polynomials(rows, shape[0], degree)[down] * _polynomials(columns, shape[1], degree)[across]


def rounded_field(degree: int, coefficients: np.ndarray) -> Field:
    return Field(degree, np.rint(coefficients).clip(-COEFFICIENT_LIMIT, COEFFICIENT_LIMIT).astype(np.int64))
