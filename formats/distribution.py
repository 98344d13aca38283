"""The distributions that the networks predict and the table banks store.

A symbol follows a logistic distribution, integrated over unit bins. Networks give its mean and
its `log_scale`; the logistic's scale is `2 ** SCALE_FLOOR_LOG2 + 2 ** log_scale`.

A sensor's noise has lighter tails than that, so rawmeta's wide residual network predicts a bell: nearly a Gaussian,
with a small share of the logistic for edges and hot pixels. At `u` scales from the mean, its cumulative distribution is

    (1 - BELL_LOGISTIC_SHARE) * sigmoid(BELL_LINEAR * u + BELL_CUBIC * u ** 3) + BELL_LOGISTIC_SHARE * sigmoid(u)
"""

from fractions import Fraction
from math import isqrt

SCALE_FLOOR_LOG2 = -5
MIN_LOG_SCALE = -7
SCALES_PER_OCTAVE = 4
SCALE_COUNT = 72
MAX_LOG_SCALE = MIN_LOG_SCALE + (SCALE_COUNT - 1) / SCALES_PER_OCTAVE

BELL_LOGISTIC_SHARE, BELL_LINEAR, BELL_CUBIC = Fraction(1, 16), Fraction(9, 8), Fraction(1, 40)

#: Frequencies in a table sum to `2 ** PROBABILITY_BITS`, the precision of constriction's ANS coder.
PROBABILITY_BITS = 24

#: Integer networks hold every activation, means included, as a multiple of `2 ** -FRACTION_BITS`.
FRACTION_BITS = 10
ONE = 1 << FRACTION_BITS


def bank_scale(index: int, bits: int) -> int:
    """The scale whose log scale is `MIN_LOG_SCALE + index / 4`, in units of `2 ** -bits`, rounded down."""
    return (1 << (bits + SCALE_FLOOR_LOG2)) + isqrt(isqrt(1 << (index + SCALES_PER_OCTAVE * (bits + MIN_LOG_SCALE))))
