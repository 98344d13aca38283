"""The fixed banks of integer frequency tables. They are part of the file format and never change.

Tables are defined here in integers alone, so they are the same everywhere; `bank.py` holds them ready made.
Each sums to `2 ** PROBABILITY_BITS` and gives every entry at least 1.
"""

from collections.abc import Callable

import numpy as np

from ...formats.distribution import (
    BELL_CUBIC,
    BELL_LINEAR,
    BELL_LOGISTIC_SHARE,
    FRACTION_BITS,
    ONE,
    PROBABILITY_BITS,
    SCALE_COUNT,
    bank_scale,
)

TOTAL = 1 << PROBABILITY_BITS
_BITS = 64
_UNIT = 1 << _BITS
#: Past this exponent, a tail's mass rounds down to zero.
_EMPTY_EXPONENT = 18 * _UNIT

# The narrower a distribution, the more its exact mean matters. A mean is rounded to `2 ** -bits`.
_MEAN_BITS = np.array([max(0, min(4, (37 - index) // 4)) for index in range(SCALE_COUNT)])
# Means above the nearest integer have tables; those below use the mirror image.
_FIRST_TABLE = np.concatenate([[0], np.cumsum((1 << _MEAN_BITS) // 2 + 1)])
_TABLE_SCALE = np.repeat(np.arange(SCALE_COUNT), np.diff(_FIRST_TABLE))
#: Table `t` holds the offsets from `-RADII[t]` to `RADII[t]`, and then the escape.
RADII = np.array([8 + ((12 * bank_scale(index, _BITS)) >> _BITS) for index in range(SCALE_COUNT)], np.int32)[
    _TABLE_SCALE
]

_fractions = np.abs(np.arange(ONE) - ONE // 2)
#: By scale index, and by the fraction of a mean plus a half.
TABLE_OF = (_FIRST_TABLE[:-1, None] + ((_fractions << _MEAN_BITS[:, None]) + ONE // 2 - 1) // ONE).astype(np.uint16)


def choose(mean: np.ndarray, scale_index: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For fixed-point means: the table, the nearest integer, and the sign (1 or -1) that offsets from it take."""
    shifted = mean.astype(np.int32) + ONE // 2
    fraction = shifted & (ONE - 1)
    sign = (fraction >> (FRACTION_BITS - 1)) * 2 - 1
    return TABLE_OF.take(scale_index.astype(np.intp) * ONE + fraction), shifted >> FRACTION_BITS, sign


def _exp(exponent: int) -> int:
    """`e ** x` for `x >= 0`, both in units of `2 ** -64`: the power series, each term rounded down."""
    total, term, order = 0, _UNIT, 0
    while term:
        total += term
        order += 1
        term = term * exponent // (order << _BITS)
    return total


def _logistic_tail(mass: int, distance: int, scale: int, edges: int) -> list[int]:
    """How much of `mass` lies beyond each bin edge on one side, whose first edge is `distance` from the mean."""
    odds, growth, masses = _exp((distance << _BITS) // scale), _exp((_UNIT << _BITS) // scale), []
    for _ in range(edges):
        masses.append((mass << _BITS) // (_UNIT + odds))
        odds = (odds * growth) >> _BITS
    return masses


def _bell_tail(mass: int, distance: int, scale: int, edges: int) -> list[int]:
    share = mass * BELL_LOGISTIC_SHARE // 1
    masses = _logistic_tail(share, distance, scale, edges)
    for edge in range(edges):
        in_scales = ((distance + edge * _UNIT) << _BITS) // scale
        exponent = in_scales * BELL_LINEAR // 1 + (in_scales**3 >> (2 * _BITS)) * BELL_CUBIC // 1
        if exponent > _EMPTY_EXPONENT:
            break
        masses[edge] += ((mass - share) << _BITS) // (_UNIT + _exp(exponent))
    return masses


def _table(table: int, tail: Callable[[int, int, int, int], list[int]]) -> np.ndarray:
    scale_index = int(_TABLE_SCALE[table])
    scale, radius = bank_scale(scale_index, _BITS), int(RADII[table])
    mean = (table - int(_FIRST_TABLE[scale_index])) << (_BITS - int(_MEAN_BITS[scale_index]))
    spread = TOTAL - (2 * radius + 2)
    below, above = (tail(spread, _UNIT // 2 + side * mean, scale, radius + 1) for side in (1, -1))
    cumulative = np.array(below[::-1] + [spread - mass for mass in above])
    return np.append(np.diff(cumulative), below[-1] + above[-1]) + 1


def logistic_table(table: int) -> np.ndarray:
    return _table(table, _logistic_tail)


def bell_table(table: int) -> np.ndarray:
    return _table(table, _bell_tail)


FLAG_TABLE_COUNT = 256
_positions, _length = 2 * np.arange(FLAG_TABLE_COUNT) + 1, 2 * FLAG_TABLE_COUNT
#: Each flag table's frequency of a 1: a smooth step of the table's number, so it is finest at the ends.
FLAG_ONES = TOTAL * _positions**2 * (3 * _length - 2 * _positions) // _length**3
#: Each flag table: the frequencies of 0 and 1.
FLAG_TABLES = np.stack([TOTAL - FLAG_ONES, FLAG_ONES], 1)
