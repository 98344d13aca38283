"""A smooth field over the mosaic, as a Chebyshev polynomial that is evaluated in integers."""

from dataclasses import dataclass

import numpy as np

from ....formats.fields import FieldReader, number, signed

MAX_DEGREE = 7
COEFFICIENT_LIMIT = 1 << 22
_BASIS_BITS = 20
_GUARD_BITS = 2


def _basis(positions: np.ndarray, length: int, degree: int) -> np.ndarray:
    """(n, degree + 1): the Chebyshev polynomials at the centres of these pixels, with -1 and 1 at the edges."""
    first = ((2 * positions.astype(np.int64) + 1 - length) << _BASIS_BITS) // length
    terms = [np.full_like(first, 1 << _BASIS_BITS), first]
    while len(terms) <= degree:
        terms.append((first * terms[-1] >> (_BASIS_BITS - 1)) - terms[-2])
    return np.stack(terms[: degree + 1], 1).astype(np.float64)


def term_orders(degree: int) -> tuple[np.ndarray, np.ndarray]:
    """The vertical and horizontal order of each term, lowest total first, so that a lower degree is a prefix."""
    pairs = [(down, total - down) for total in range(degree + 1) for down in range(total + 1)]
    return np.array(pairs)[:, 0], np.array(pairs)[:, 1]


def design(rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int], degree: int) -> np.ndarray:
    """(n, terms) in floats, at any positions, for fitting."""
    down, across = (
        np.polynomial.chebyshev.chebvander((2 * positions + 1) / length - 1, degree)
        for positions, length in zip((rows, columns), shape, strict=True)
    )
    down_order, across_order = term_orders(degree)
    return down[:, down_order] * across[:, across_order]


@dataclass(frozen=True)
class Field:
    degree: int
    coefficients: np.ndarray

    @classmethod
    def rounded(cls, degree: int, coefficients: np.ndarray) -> "Field":
        return cls(degree, np.rint(coefficients).clip(-COEFFICIENT_LIMIT, COEFFICIENT_LIMIT).astype(np.int64))

    @classmethod
    def read(cls, reader: FieldReader) -> "Field":
        degree = reader.number(MAX_DEGREE)
        return cls(degree, reader.signed(COEFFICIENT_LIMIT, len(term_orders(degree)[0])))

    def to_bytes(self) -> bytes:
        return number(self.degree) + signed(self.coefficients)

    def evaluate(self, rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
        """Whole numbers on the grid `rows` x `columns`. No sum passes 2**51, so float64 is exact."""
        matrix = np.zeros((self.degree + 1, self.degree + 1))
        matrix[term_orders(self.degree)] = self.coefficients
        by_row = np.floor(_basis(rows, shape[0], self.degree) @ matrix / (1 << (_BASIS_BITS - _GUARD_BITS)))
        across = _basis(columns, shape[1], self.degree) / (1 << (_BASIS_BITS + _GUARD_BITS))
        return np.floor(by_row @ across.T).astype(np.int32)
