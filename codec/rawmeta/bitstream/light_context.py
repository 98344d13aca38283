"""The light layer's context model: a linear prediction of each sample, and the features that its network is given.

- A sample's *reference* is its pass's filter, applied to its neighbours.
- Its *relative error* is its distance from the reference, over what the file expects at that pass and brightness. So
  the errors of coarse and fine passes, and of all colours, can be compared.
- The *spread* is the expected error, times the neighbours' mean relative error.

`docs/formats/light-layer.md` lists every feature.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ....formats.distribution import FRACTION_BITS
from .context import FEATURE_BITS, FEATURE_LIMIT, FEATURE_ONE
from .fixed_point import fixed_log2
from .light_passes import EXPECTED_ERROR_BITS, NEAREST_COUNT, REACH, CodingOrder, PassFilter, brightness_bin

#: Errors count in sixteenths of a step.
_ERROR_BITS = 4
ERROR_SHIFT = FRACTION_BITS - _ERROR_BITS
#: A relative error has `FEATURE_BITS`, and is under 64. So sixteen of them add up within 16 bits.
_MAX_LOG_RELATIVE_ERROR = 12 * FEATURE_ONE - 1
#: This is added to each relative error before the logarithm of their mean is taken.
_RELATIVE_ERROR_FLOOR = 2
_MAX_LOG_SPREAD = 20 * FEATURE_ONE
#: The network's mean counts in units of at most two to this power of sixteenths, which keeps it within 31 bits.
_MAX_UNIT_BITS = 14


class LightInputs(NamedTuple):
    """The network's inputs for `n` samples, and what its outputs are relative to. All but `features` are (n,)."""

    #: (features, n): integers held as float32, in units of `1 / FEATURE_ONE`.
    features: np.ndarray
    #: The value from which the network's mean counts, and the unit in which it does. Both have `FRACTION_BITS`.
    reference: np.ndarray
    unit: np.ndarray
    #: The log2 of the spread in steps, with `FRACTION_BITS`. It is added to the network's log scale.
    log_spread: np.ndarray
    #: The log2 of the expected error in sixteenths of a step, with `FEATURE_BITS`.
    log_expected: np.ndarray


def _log_mean(relative_errors: np.ndarray) -> np.ndarray:
    """Return the log2, with `FEATURE_BITS`, of the mean of 4, 8 or 16 rows of `relative_errors` (rows, n).

    A relative error is a sample's distance from its linear prediction, over the distance that was expected. Each
    row is one neighbour of `n` samples. A small floor is added, so that the logarithm is finite.
    """
    count = len(relative_errors)
    log_sum = fixed_log2(relative_errors.sum(0) + _RELATIVE_ERROR_FLOOR * count, FEATURE_BITS)
    return log_sum - (FEATURE_BITS + count.bit_length() - 1) * FEATURE_ONE


class LightContext:
    """What is known of one tile while it is coded, and the features that are made from that."""

    def __init__(self, order: CodingOrder, filters: Sequence[PassFilter], black: int, shape: tuple[int, ...]) -> None:
        """Start a tile whose planes have `shape` (passes, rows, columns). `black` is the value of the black level.

        `order` says which site of a cell each pass codes, and `filters` has each pass's linear prediction. A
        sample's value is its rank among the samples that may occur.
        """
        self._order = order
        self._filters = filters
        self._black = black
        passes, self._rows, self._columns = shape
        #: Both have a margin of `REACH` samples, which repeats the samples at the plane's edge.
        self._values = np.zeros((passes, self._rows + 2 * REACH, self._columns + 2 * REACH), np.int32)
        self._relative_errors = np.zeros_like(self._values)

    def _gather(self, planes: np.ndarray, neighbours: np.ndarray, rows: slice) -> np.ndarray:
        """Return the entries of `planes` at each of `neighbours` of the samples in `rows`, as (neighbours, n).

        `planes` is (passes, rows, columns) with a margin of `REACH`. Each row of `neighbours` is a pass, and how
        many cells down and to the right the neighbour lies. `n` is the number of samples in `rows`.
        """
        views = [
            planes[plane, rows.start + down : rows.stop + down, across : across + self._columns]
            for plane, down, across in np.add(neighbours, (0, REACH, REACH)).tolist()
        ]
        return np.array(views, np.int64).reshape(len(views), -1)

    def inputs(self, index: int, rows: slice, top: int) -> LightInputs:
        """Compute the network's inputs for the `rows` of pass number `index`, whose highest value is `top`.

        `rows` are rows of the pass's plane. A sample's value is its rank among the samples that may occur. The
        result has the features, and the linear prediction and spread to which the network's outputs are relative.
        """
        pass_filter = self._filters[index]
        taps = self._gather(self._values, self._order.neighbours[index][pass_filter.taps], rows)
        limit = top << FRACTION_BITS
        reference = (pass_filter.weights @ taps).clip(0, limit)
        expected = pass_filter.expected_errors[brightness_bin(reference >> FRACTION_BITS, self._black)]
        log_expected = expected.astype(np.int64) << (FEATURE_BITS - EXPECTED_ERROR_BITS)

        neighbours = self._order.context_neighbours(index)
        nearest, same_colour = np.split(self._gather(self._relative_errors, neighbours, rows), [NEAREST_COUNT])
        log_activity = _log_mean(nearest)
        log_spread = (log_expected + log_activity).clip(0, _MAX_LOG_SPREAD)
        unit_bits = np.minimum(log_spread >> FEATURE_BITS, _MAX_UNIT_BITS)
        log_in_steps = log_spread - _ERROR_BITS * FEATURE_ONE

        differences = (self._gather(self._values, neighbours[NEAREST_COUNT:], rows) << FRACTION_BITS) - reference
        texture = np.abs(differences).sum(0) >> (ERROR_SHIFT + 2)
        features = [
            *(differences >> unit_bits),
            (limit - reference) >> unit_bits,
            reference >> unit_bits,
            *(_log_mean(group) - log_activity for group in (nearest[:4], nearest[8:], same_colour)),
            log_activity,
            fixed_log2(texture + 1, FEATURE_BITS) - log_spread,
            log_in_steps >> 1,
        ]
        return LightInputs(
            np.clip(features, -FEATURE_LIMIT, FEATURE_LIMIT).astype(np.float32),
            reference,
            1 << (unit_bits + ERROR_SHIFT),
            log_in_steps << (FRACTION_BITS - FEATURE_BITS),
            log_expected,
        )

    def record(self, index: int, rows: slice, values: np.ndarray, inputs: LightInputs | None) -> None:
        """Store the `values` of the `rows` of pass number `index`, with their relative errors.

        `inputs` are those that they were predicted from. Without any, the errors count as what was expected.

        A sample's value is its rank among the samples that may occur. A relative error is a sample's distance from
        its linear prediction, over the distance that was expected. Later samples read both as their context.
        """
        values = values.astype(np.int64).ravel()
        relative_errors = np.full_like(values, FEATURE_ONE)
        if inputs is not None:
            errors = np.abs((values << FRACTION_BITS) - inputs.reference) >> ERROR_SHIFT
            log_ratio = fixed_log2(errors + 1, FEATURE_BITS) - inputs.log_expected + FEATURE_BITS * FEATURE_ONE
            octaves, fraction = np.divmod(log_ratio.clip(0, _MAX_LOG_RELATIVE_ERROR), FEATURE_ONE)
            relative_errors = ((FEATURE_ONE + fraction) << octaves) >> FEATURE_BITS
        for plane, entries in ((self._values[index], values), (self._relative_errors[index], relative_errors)):
            band = plane[REACH + rows.start : REACH + rows.stop]
            band[:, REACH:-REACH] = entries.reshape(len(band), -1)
            band[:, :REACH] = band[:, REACH, None]
            band[:, -REACH:] = band[:, -REACH - 1, None]
            plane[:REACH] = plane[REACH]
            plane[-REACH:] = plane[-REACH - 1]
