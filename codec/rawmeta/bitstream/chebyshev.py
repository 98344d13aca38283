"""Smooth functions of the position in a mosaic, as Chebyshev polynomials that are evaluated in integers.

The warp's displacements and the inverse ISP's shading gains are such fields.
"""

from dataclasses import dataclass

import numpy as np

from .... import kernels
from ....formats.fields import FieldReader, signed_varints, varint

MAX_DEGREE = 7
#: The largest magnitude of a coefficient.
COEFFICIENT_LIMIT = 1 << 22
#: The fraction bits of a polynomial's values.
_BASIS_BITS = 20
#: The fraction bits that remain between the vertical sum and the horizontal one.
_GUARD_BITS = 2


def _chebyshev_basis(length: int, degree: int) -> np.ndarray:
    """Evaluate the Chebyshev polynomials of order 0 to `degree` at the centres of `length` pixels that span -1 to 1.

    Returns integers of shape (degree + 1, length), with `_BASIS_BITS` fraction bits.
    """
    position = ((2 * np.arange(length, dtype=np.int64) + 1 - length) << _BASIS_BITS) // length
    polynomials = [np.full_like(position, 1 << _BASIS_BITS), position]
    while len(polynomials) <= degree:
        polynomials.append(((position * polynomials[-1]) >> (_BASIS_BITS - 1)) - polynomials[-2])
    return np.stack(polynomials[: degree + 1])


def term_orders(degree: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the vertical orders and the horizontal orders of the terms of a two-dimensional polynomial of `degree`.

    Terms of a lower total order come first, so the terms of a lower degree are a prefix of these.
    """
    orders = np.array([(vertical, total - vertical) for total in range(degree + 1) for vertical in range(total + 1)])
    return orders[:, 0], orders[:, 1]


@dataclass(frozen=True)
class SeparableField:
    """A field on a mosaic of one size, factored so that its values are `floor(row_factors @ column_basis)`.

    No sum needs more than 51 bits, so float64 gives the exact result.
    """

    #: (rows, terms): the coefficient of each horizontal polynomial in each row.
    row_factors: np.ndarray
    #: (terms, columns): the horizontal polynomials.
    column_basis: np.ndarray

    def evaluate(self, rows: slice, columns: slice = slice(None)) -> np.ndarray:
        """Return the field's `int32` values in these rows and columns of the mosaic."""
        return np.floor(self.row_factors[rows] @ self.column_basis[:, columns]).astype(np.int32)

    def to_struct(self) -> kernels.Struct:
        """Return the field as the C struct of `kernels/src/rawmeta/base.h`."""
        return kernels.compiled().struct(
            "SeparableField", terms=len(self.column_basis), row_factors=self.row_factors, column_basis=self.column_basis
        )


@dataclass(frozen=True)
class ChebyshevField:
    """A smooth, integer-valued function of the position in a mosaic of any size."""

    #: The highest total order of its terms.
    degree: int
    #: One integer for each term, in the order of `term_orders` and in the units of the field's values.
    coefficients: np.ndarray

    @classmethod
    def read(cls, reader: FieldReader) -> "ChebyshevField":
        """Parse a field's degree and coefficients from a chunk."""
        degree = reader.varint(MAX_DEGREE)
        term_count = len(term_orders(degree)[0])
        return cls(degree, reader.signed_varints(COEFFICIENT_LIMIT, term_count))

    def to_bytes(self) -> bytes:
        """Serialise the degree and the coefficients, as `read` parses them."""
        return varint(self.degree) + signed_varints(self.coefficients)

    def separate(self, shape: tuple[int, int]) -> SeparableField:
        """Factor the field into a vertical and a horizontal part, for a mosaic of `shape` (rows, columns)."""
        rows, columns = shape
        matrix = np.zeros((self.degree + 1, self.degree + 1), np.int64)
        matrix[term_orders(self.degree)] = self.coefficients
        row_factors = (_chebyshev_basis(rows, self.degree).T @ matrix) >> (_BASIS_BITS - _GUARD_BITS)
        column_basis = _chebyshev_basis(columns, self.degree) / (1 << (_BASIS_BITS + _GUARD_BITS))
        return SeparableField(np.ascontiguousarray(row_factors, np.float64), column_basis)
