"""A systematic Reed-Solomon erasure code over GF(256), with a Cauchy matrix.

Parity block `j` is the sum over all data blocks `i` of `block[i] / ((255 - j) + i)`, byte by byte. Sums are exclusive
ors, and products are those of polynomials modulo x^8 + x^4 + x^3 + x^2 + 1. Any `e` lost data blocks follow from the
others and any `e` parity blocks.
"""

from collections.abc import Mapping, Sequence
from functools import cache

import numpy as np

#: The most data and parity blocks that one code word has together.
MAX_BLOCKS = 256
_POLYNOMIAL = 0x11D
_NON_ZERO_ELEMENTS = 255


@cache
def _tables() -> tuple[np.ndarray, np.ndarray]:
    """Return the field's products (256, 256) and its inverses (256,), both `uint8`. Zero's inverse is given as 0."""
    powers = [1]
    while len(powers) < _NON_ZERO_ELEMENTS:
        doubled = powers[-1] << 1
        powers.append(doubled ^ _POLYNOMIAL if doubled >> 8 else doubled)
    elements = np.array(powers, np.uint8)
    exponents = np.arange(_NON_ZERO_ELEMENTS)
    products = np.zeros((256, 256), np.uint8)
    products[np.ix_(elements, elements)] = elements[np.add.outer(exponents, exponents) % _NON_ZERO_ELEMENTS]
    inverses = np.zeros(256, np.uint8)
    inverses[elements] = elements[-exponents]
    return products, inverses


def _coefficient(parity_index: int, data_index: int) -> int:
    """Return the factor with which the data block `data_index` enters the parity block `parity_index`."""
    _, inverses = _tables()
    return int(inverses[(MAX_BLOCKS - 1 - parity_index) ^ data_index])


def parity_block(blocks: Mapping[int, bytes], parity_index: int, size: int) -> np.ndarray:
    """Return parity block number `parity_index`, as `size` bytes of `uint8`, for the data `blocks` by their indices.

    A block that is shorter than `size`, or absent, counts as filled up with zeros.
    """
    products, _ = _tables()
    total = np.zeros(size, np.uint8)
    for data_index, block in blocks.items():
        # `translate` is a table look-up in C, and several times as quick as NumPy's.
        product = block.translate(products[_coefficient(parity_index, data_index)].tobytes())
        total[: len(product)] ^= np.frombuffer(product, np.uint8)
    return total


def recover(blocks: Mapping[int, bytes], parity: Mapping[int, bytes], lost: Sequence[int]) -> list[bytes]:
    """Return the data blocks with the indices `lost`, from all other data `blocks` and at least as many of `parity`.

    Both are given by their indices. The result's blocks have the size of a parity block.
    """
    products, inverses = _tables()
    count = len(lost)
    equations = []
    for parity_index, block in list(parity.items())[:count]:
        factors = np.array([_coefficient(parity_index, data_index) for data_index in lost], np.uint8)
        remainder = np.frombuffer(block, np.uint8) ^ parity_block(blocks, parity_index, len(block))
        equations.append(np.concatenate([factors, remainder]))
    # Gauss-Jordan elimination. Every square part of a Cauchy matrix is invertible, so no pivot is zero.
    system = np.stack(equations)
    for pivot in range(count):
        row = products[inverses[system[pivot, pivot]], system[pivot]]
        system ^= products[system[:, pivot]][:, row]
        system[pivot] = row
    return [row[count:].tobytes() for row in system]
