"""The probability distributions that the networks predict and the table sets store.

A symbol follows a logistic distribution, integrated over unit bins. Networks give its mean and
its `log_scale`; the logistic's scale is `2 ** SCALE_FLOOR_LOG2 + 2 ** log_scale`.

A sensor's noise has lighter tails than that, so version 2 of rawmeta's residual network predicts a near-Gaussian
distribution. It mixes a cubic approximation of a Gaussian with a small share of the logistic, for edges and hot pixels.
At `u` scales from the mean, and with the `NEAR_GAUSSIAN_` constants below, its cumulative distribution is

    (1 - LOGISTIC_SHARE) * sigmoid(LINEAR * u + CUBIC * u ** 3) + LOGISTIC_SHARE * sigmoid(u)
"""

from fractions import Fraction
from math import isqrt

#: The base-2 logarithm of what is added to every scale, so that none is too narrow.
SCALE_FLOOR_LOG2 = -5
#: A table set has `SCALE_COUNT` scales, whose log scales rise evenly from `MIN_LOG_SCALE`.
MIN_LOG_SCALE = -7
SCALES_PER_OCTAVE = 4
SCALE_COUNT = 72
MAX_LOG_SCALE = MIN_LOG_SCALE + (SCALE_COUNT - 1) / SCALES_PER_OCTAVE

NEAR_GAUSSIAN_LOGISTIC_SHARE = Fraction(1, 16)
NEAR_GAUSSIAN_LINEAR = Fraction(9, 8)
NEAR_GAUSSIAN_CUBIC = Fraction(1, 40)

#: Frequencies in a table sum to `2 ** PROBABILITY_BITS`, the precision of constriction's ANS coder.
PROBABILITY_BITS = 24

#: Integer networks hold every activation, means included, as a multiple of `2 ** -FRACTION_BITS`.
FRACTION_BITS = 10
#: The number 1 in that fixed-point form.
ONE = 1 << FRACTION_BITS


def table_scale(index: int, bits: int) -> int:
    """Return a table set's scale with this `index`, as a fixed-point number with `bits` fraction bits, rounded down.

    Its log scale is `MIN_LOG_SCALE + index / 4`. Two integer square roots take the fourth root exactly.
    """
    floor = 1 << (bits + SCALE_FLOOR_LOG2)
    fourth_power = 1 << (index + SCALES_PER_OCTAVE * (bits + MIN_LOG_SCALE))
    return floor + isqrt(isqrt(fourth_power))
