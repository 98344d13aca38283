"""The one family of distributions that every network predicts and the table bank stores.

A symbol follows a logistic distribution, integrated over unit bins. Networks give its mean and
its `log_scale`; the logistic's scale is `2 ** SCALE_FLOOR_LOG2 + 2 ** log_scale`.
"""

from math import isqrt

SCALE_FLOOR_LOG2 = -5
MIN_LOG_SCALE = -7
SCALES_PER_OCTAVE = 4
SCALE_COUNT = 72
MAX_LOG_SCALE = MIN_LOG_SCALE + (SCALE_COUNT - 1) / SCALES_PER_OCTAVE

#: Frequencies in a table sum to `2 ** PROBABILITY_BITS`, the precision of constriction's ANS coder.
PROBABILITY_BITS = 24

#: Integer networks hold every activation, means included, as a multiple of `2 ** -FRACTION_BITS`.
FRACTION_BITS = 10
ONE = 1 << FRACTION_BITS


def bank_scale(index: int, bits: int) -> int:
    """The scale whose log scale is `MIN_LOG_SCALE + index / 4`, in units of `2 ** -bits`, rounded down."""
    return (1 << (bits + SCALE_FLOOR_LOG2)) + isqrt(isqrt(1 << (index + SCALES_PER_OCTAVE * (bits + MIN_LOG_SCALE))))
