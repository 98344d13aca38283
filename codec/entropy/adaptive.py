"""Symbols whose statistics no network predicts: each context's table is named in the stream, or learned from it.

As in `ans`, each function serves both directions, and a decoder passes None for the values.
`kernels/src/smoe/syntax.c` has twins of those that smoe uses.
"""

from bisect import bisect_right
from collections.abc import Sequence
from math import isqrt

import numpy as np

from ...formats.distribution import MIN_LOG_SCALE, ONE, SCALE_COUNT, SCALES_PER_OCTAVE
from .ans import Coder
from .tables import FLAG_ONES, FLAG_TABLE_COUNT, TOTAL

#: Magnitudes below this have flags of their own.
_FLAGGED = 2
_SCALE_STRIDE, _LEAST_SCALE = 2, 16


def _flag_choice(ones: int, count: int, choices: int) -> int:
    """The last of `choices` equal parts of the bank whose smooth step begins at or below this share of ones."""
    return bisect_right(range(1, choices), ones * choices**3, key=lambda at: at**2 * (3 * choices - 2 * at) * count)


def code_flags(coder: Coder, context: np.ndarray, flags: np.ndarray | None) -> np.ndarray:
    """Booleans (n,). A context with few of them chooses among few tables, since a finer choice would not pay."""
    if not len(context):
        return np.zeros(0, bool)
    counts = np.bincount(context).tolist()
    choices = np.array([min(max(isqrt(count), 1), FLAG_TABLE_COUNT) for count in counts])
    choice = None
    if flags is not None:
        ones = np.bincount(context, flags).astype(np.int64)
        choice = np.array([*map(_flag_choice, ones.tolist(), counts, choices.tolist())])
    table = (2 * coder.uniform(choices, choice) + 1) * (FLAG_TABLE_COUNT // 2) // choices
    return coder.flags(table[context], flags)


class RunningFlags:
    """For flags that come a few at a time: each context's table follows the share of ones that it has had so far."""

    def __init__(self, coder: Coder, contexts: int) -> None:
        self._coder = coder
        self._seen, self._ones = np.zeros((2, contexts), np.int64)

    def code(self, context: np.ndarray, flags: np.ndarray | None) -> np.ndarray:
        share = TOTAL * (2 * self._ones + 1) // (2 * self._seen + 2)
        flags = self._coder.flags(FLAG_ONES[:-1].searchsorted(share)[context], flags)
        self._seen += np.bincount(context, minlength=len(share))
        self._ones += np.bincount(context[flags], minlength=len(share))
        return flags


def code_classes(coder: Coder, sizes: Sequence[int], count: int, values: np.ndarray | None) -> np.ndarray:
    """`count` whole numbers from consecutive classes of these sizes: the class in unary, then the place in it."""
    starts, kind, passed = np.cumsum([0, *sizes]), np.zeros(count, np.intp), np.arange(count)
    for start in starts[1:-1]:
        passed = passed[code_flags(coder, np.zeros_like(passed), None if values is None else values[passed] >= start)]
        kind[passed] += 1
    return starts[kind] + coder.uniform(np.array(sizes)[kind], None if values is None else values - starts[kind])


def _code_tail(coder: Coder, context: np.ndarray, values: np.ndarray | None) -> np.ndarray:
    """Integers that lie symmetrically about -1/2, with one logistic scale for each context."""
    counts, choice = np.bincount(context), None
    choices = np.where(counts, (SCALE_COUNT - _LEAST_SCALE) // _SCALE_STRIDE, 1)
    if values is not None:
        spread = np.bincount(context, np.abs(values + 0.5)) / np.maximum(counts, 1)
        index = (np.log2(np.maximum(spread - 0.35, 0.01) / 1.3) - MIN_LOG_SCALE) * SCALES_PER_OCTAVE
        choice = np.rint((index - _LEAST_SCALE) / _SCALE_STRIDE).clip(0, choices - 1)
    scale = coder.uniform(choices, choice) * _SCALE_STRIDE + _LEAST_SCALE
    return coder.logistic(np.full(len(context), -ONE // 2), scale[context], values)


def code_signed(coder: Coder, context: np.ndarray, values: np.ndarray | None) -> np.ndarray:
    """Integers (n,) that are as often negative as positive."""
    result, passed = np.zeros(len(context), np.int32), np.arange(len(context))
    for least in range(1, _FLAGGED + 1):
        passed = passed[code_flags(coder, context[passed], None if values is None else abs(values[passed]) >= least)]
        result[passed] = least
    small = np.flatnonzero((result > 0) & (result < _FLAGGED))
    negative = None if values is None else values[small] < 0
    result[small] *= 1 - 2 * coder.uniform(np.full(len(small), 2), negative)
    if len(passed):
        large = None if values is None else values[passed]
        tail = _code_tail(coder, context[passed], None if large is None else large - _gap(large))
        result[passed] = tail + _gap(tail)
    return result


def _gap(values: np.ndarray) -> np.ndarray:
    """What closes the hole that the flagged values leave around zero."""
    return np.where(values < 0, 1 - _FLAGGED, _FLAGGED)
