"""Entropy-coding choices of which nothing is known in advance, so that they cost next to nothing if they never vary.

As in `codec.entropy`, each function serves both directions, and a decoder passes None for the values.
"""

import numpy as np

from ...base.errors import damaged
from ..entropy import Coder
from ..entropy.adaptive import code_flags

_BYTE_BITS = 8
#: Below its highest bit, a number is coded as two uniform digits of at most this many bits.
_DIGIT_BITS = 20
_MAX_NUMBER_BITS = 2 * _DIGIT_BITS + 1


def code_bytes(coder: Coder, count: int, values: np.ndarray | None) -> np.ndarray:
    """Entropy-code `count` `uint8` `values` by how often each occurs, and return them.

    The stream first says which bits are set in all values, and which in none. Each other bit is a flag, whose context
    is the varying bits above it.
    """
    if not count:
        return np.zeros(0, np.uint8)
    summary = None if values is None else np.array([np.bitwise_and.reduce(values), np.bitwise_or.reduce(values)], int)
    in_all, in_any = coder.uniform(np.full(2, 1 << _BYTE_BITS), summary).tolist()
    result = np.full(count, in_all, np.uint8)
    context = np.zeros(count, np.uint8)
    for bit in reversed(range(_BYTE_BITS)):
        if (in_any & ~in_all) >> bit & 1:
            flags = code_flags(coder, context, None if values is None else values >> bit & 1 == 1).astype(np.uint8)
            result |= flags << bit
            context = 2 * context + flags
    return result


def code_numbers(coder: Coder, count: int, values: np.ndarray | None) -> np.ndarray:
    """Entropy-code `count` integers `values` from 0 to under `2 ** 41`, and return them as `int64`.

    Their bit lengths are coded by how often each occurs, and the bits below the highest as uniform.
    """
    if not count:
        return np.zeros(0, np.int64)
    true_lengths = None if values is None else np.frexp(values.astype(np.float64))[1].astype(np.uint8)
    lengths = code_bytes(coder, count, true_lengths).astype(np.int64).clip(0, _MAX_NUMBER_BITS)
    result = (1 << lengths) >> 1
    for first_bit in (_DIGIT_BITS, 0):
        sizes = 1 << (lengths - 1 - first_bit).clip(0, _DIGIT_BITS)
        digits = coder.uniform(sizes, None if values is None else (values >> first_bit) & (sizes - 1))
        result |= digits.astype(np.int64) << first_bit
    return result


def code_count(coder: Coder, limit: int, values: np.ndarray | None) -> int:
    """Entropy-code and return the length of the vector `values`. Raise `TriptychError` if it is over `limit`."""
    (count,) = code_numbers(coder, 1, None if values is None else np.array([len(values)])).tolist()
    if count > limit:
        raise damaged("it lists more of the camera's choices than it has samples")
    return int(count)


def code_positions(coder: Coder, limit: int, positions: np.ndarray | None) -> np.ndarray:
    """Entropy-code rising `positions`, from 0 to under `limit`, by their count and gaps. Return them as `int64`."""
    count = code_count(coder, limit, positions)
    gaps = code_numbers(coder, count, None if positions is None else np.diff(positions, prepend=-1) - 1)
    result = (gaps.clip(0, limit) + 1).cumsum() - 1
    if result.max(initial=-1) >= limit:
        raise damaged("one of the camera's choices lies outside its picture")
    return result
