"""A smooth field over the mosaic, as a Chebyshev polynomial that is evaluated in integers."""

from dataclasses import dataclass

import numpy as np

from ....formats.fields import FieldReader, number, signed
from ....kernels import Library, Struct

MAX_DEGREE = 7
COEFFICIENT_LIMIT = 1 << 22
_BASIS_BITS = 20
_GUARD_BITS = 2


def _basis(length: int, degree: int) -> np.ndarray:
    """(degree + 1, length): the Chebyshev polynomials at the centres of the pixels, with -1 and 1 at the edges."""
    first = ((2 * np.arange(length, dtype=np.int64) + 1 - length) << _BASIS_BITS) // length
    terms = [np.full_like(first, 1 << _BASIS_BITS), first]
    while len(terms) <= degree:
        terms.append(((first * terms[-1]) >> (_BASIS_BITS - 1)) - terms[-2])
    return np.stack(terms[: degree + 1])


def term_orders(degree: int) -> tuple[np.ndarray, np.ndarray]:
    """The vertical and horizontal order of each term, lowest total first, so that a lower degree is a prefix."""
    pairs = [(down, total - down) for total in range(degree + 1) for down in range(total + 1)]
    return np.array(pairs)[:, 0], np.array(pairs)[:, 1]


@dataclass(frozen=True)
class SeparatedField:
    """A field on one mosaic: the floor of `by_row @ across`. No sum needs over 51 bits, so float64 is exact."""

    by_row: np.ndarray
    across: np.ndarray

    def at(self, rows: slice, columns: slice = slice(None)) -> np.ndarray:
        return np.floor(self.by_row[rows] @ self.across[:, columns]).astype(np.int32)

    def struct(self, library: Library) -> Struct:
        return library.struct("SeparatedField", terms=len(self.across), by_row=self.by_row, across=self.across)


@dataclass(frozen=True)
class Field:
    degree: int
    coefficients: np.ndarray

    @classmethod
    def read(cls, reader: FieldReader) -> "Field":
        degree = reader.number(MAX_DEGREE)
        return cls(degree, reader.signed(COEFFICIENT_LIMIT, len(term_orders(degree)[0])))

    def to_bytes(self) -> bytes:
        return number(self.degree) + signed(self.coefficients)

    def on(self, shape: tuple[int, int]) -> SeparatedField:
        matrix = np.zeros((self.degree + 1, self.degree + 1), np.int64)
        matrix[term_orders(self.degree)] = self.coefficients
        by_row = (_basis(shape[0], self.degree).T @ matrix) >> (_BASIS_BITS - _GUARD_BITS)
        across = _basis(shape[1], self.degree) / (1 << (_BASIS_BITS + _GUARD_BITS))
        return SeparatedField(np.ascontiguousarray(by_row, np.float64), across)
