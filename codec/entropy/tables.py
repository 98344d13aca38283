"""The fixed sets of integer frequency tables. They are part of the file format and never change.

Tables are defined here in integers alone, so they are the same everywhere; `table_sets.py` loads them ready made.
Each sums to `2 ** PROBABILITY_BITS` and gives every entry at least 1.
"""

from collections.abc import Callable
from math import floor

import numpy as np

from ...formats.distribution import (
    FRACTION_BITS,
    NEAR_GAUSSIAN_CUBIC,
    NEAR_GAUSSIAN_LINEAR,
    NEAR_GAUSSIAN_LOGISTIC_SHARE,
    ONE,
    PROBABILITY_BITS,
    SCALE_COUNT,
    table_scale,
)

#: The sum of every table's frequencies.
TOTAL = 1 << PROBABILITY_BITS
#: The tables are worked out in fixed point, with this many bits after the point. `_UNIT` is 1 in that form.
_BITS = 64
_UNIT = 1 << _BITS
#: Past this exponent, a tail's mass rounds down to zero.
_EMPTY_EXPONENT = 18 * _UNIT

#: For each scale index, the fraction bits to which a mean is rounded. A narrow distribution needs more.
_MEAN_BITS = np.array([max(0, min(4, (37 - index) // 4)) for index in range(SCALE_COUNT)])
#: The number of each scale's first table. Means from 0 to 1/2 above an integer have tables; others use mirror images.
_FIRST_TABLE = np.concatenate([[0], np.cumsum((1 << _MEAN_BITS) // 2 + 1)])
#: The scale index of each table.
_TABLE_SCALE = np.repeat(np.arange(SCALE_COUNT), np.diff(_FIRST_TABLE))
#: For each scale index, how far its tables reach from the mean: 8 bins and 12 scales.
_SCALE_RADII = np.array([8 + ((12 * table_scale(index, _BITS)) >> _BITS) for index in range(SCALE_COUNT)], np.int32)
#: Table `t` holds the offsets from `-RADII[t]` to `RADII[t]`, and then the escape.
RADII = _SCALE_RADII[_TABLE_SCALE]

#: A mean's distance from the nearest integer, by the fraction of that mean plus a half.
_DISTANCES = np.abs(np.arange(ONE) - ONE // 2)
#: The table's number, by scale index and then by the fraction of a mean plus a half.
TABLE_OF = (_FIRST_TABLE[:-1, None] + ((_DISTANCES << _MEAN_BITS[:, None]) + ONE // 2 - 1) // ONE).astype(np.uint16)

#: A distribution's tail: `_logistic_tail` or `_near_gaussian_tail`.
_Tail = Callable[[int, int, int, int], list[int]]


def choose_tables(mean: np.ndarray, scale_index: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Choose the frequency table for each symbol, from its fixed-point `mean` and its `scale_index`.

    Return the tables' numbers, the integers nearest to the means, and the signs by which offsets from those integers
    are multiplied. The sign is -1 for a mean below its integer, which uses its table's mirror image.
    """
    shifted = mean.astype(np.int32) + ONE // 2
    fraction = shifted & (ONE - 1)
    sign = (fraction >> (FRACTION_BITS - 1)) * 2 - 1
    return TABLE_OF.take(scale_index.astype(np.intp) * ONE + fraction), shifted >> FRACTION_BITS, sign


def _exp(exponent: int) -> int:
    """Return `e ** exponent` for `exponent >= 0`, both in units of `2 ** -64`, by the power series rounded down."""
    total = 0
    term = _UNIT
    order = 0
    while term:
        total += term
        order += 1
        term = term * exponent // (order << _BITS)
    return total


def _logistic_tail(mass: int, distance: int, scale: int, edges: int) -> list[int]:
    """Return how much of a logistic distribution's total `mass` lies beyond each of `edges` bin edges on one side.

    The edges are one apart, and the first is `distance` from the mean. That and `scale` are in units of `2 ** -64`.
    """
    odds = _exp((distance << _BITS) // scale)
    growth_per_bin = _exp((_UNIT << _BITS) // scale)
    masses = []
    for _ in range(edges):
        masses.append((mass << _BITS) // (_UNIT + odds))
        odds = (odds * growth_per_bin) >> _BITS
    return masses


def _near_gaussian_tail(mass: int, distance: int, scale: int, edges: int) -> list[int]:
    """Return how much of a near-Gaussian distribution's total `mass` lies beyond each of `edges` bin edges on one side.

    The edges are one apart, and the first is `distance` from the mean. That and `scale` are in units of `2 ** -64`.
    `formats/distribution.py` gives the formula.
    """
    logistic_mass = floor(mass * NEAR_GAUSSIAN_LOGISTIC_SHARE)
    masses = _logistic_tail(logistic_mass, distance, scale, edges)
    for edge in range(edges):
        in_scales = ((distance + edge * _UNIT) << _BITS) // scale
        cubed = in_scales**3 >> (2 * _BITS)
        exponent = floor(in_scales * NEAR_GAUSSIAN_LINEAR) + floor(cubed * NEAR_GAUSSIAN_CUBIC)
        if exponent > _EMPTY_EXPONENT:
            break
        masses[edge] += ((mass - logistic_mass) << _BITS) // (_UNIT + _exp(exponent))
    return masses


def _build_table(table: int, tail: _Tail) -> np.ndarray:
    """Work out the frequencies of table number `table`, for the distribution whose tail masses `tail` gives.

    The last entry is the escape, which has the mass beyond the table's radius on both sides.
    """
    scale_index = int(_TABLE_SCALE[table])
    scale = table_scale(scale_index, _BITS)
    radius = int(RADII[table])
    mean = (table - int(_FIRST_TABLE[scale_index])) << (_BITS - int(_MEAN_BITS[scale_index]))
    # Every entry gets 1 at the end, and the distribution shares out the rest.
    mass = TOTAL - (2 * radius + 2)
    below = tail(mass, _UNIT // 2 + mean, scale, radius + 1)
    above = tail(mass, _UNIT // 2 - mean, scale, radius + 1)
    cumulative = np.array(below[::-1] + [mass - beyond for beyond in above])
    return np.append(np.diff(cumulative), below[-1] + above[-1]) + 1


def logistic_table(table: int) -> np.ndarray:
    """Work out the frequencies of table number `table` of the logistic table set."""
    return _build_table(table, _logistic_tail)


def near_gaussian_table(table: int) -> np.ndarray:
    """Work out the frequencies of table number `table` of the near-Gaussian table set."""
    return _build_table(table, _near_gaussian_tail)


FLAG_TABLE_COUNT = 256
#: Each flag table's place from 0 to 1 is its numerator over this denominator.
_NUMERATORS = 2 * np.arange(FLAG_TABLE_COUNT) + 1
_DENOMINATOR = 2 * FLAG_TABLE_COUNT
#: Each flag table's frequency of a 1. It is the smoothstep of the table's place, so it is finest at the ends.
FLAG_ONES = TOTAL * _NUMERATORS**2 * (3 * _DENOMINATOR - 2 * _NUMERATORS) // _DENOMINATOR**3
#: Each flag table: the frequencies of 0 and 1.
FLAG_TABLES = np.stack([TOTAL - FLAG_ONES, FLAG_ONES], 1)
