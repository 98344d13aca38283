"""Symbols whose statistics no network predicts: each context's table is named in the stream, or learned from it.

As in `ans`, each function serves both directions, and a decoder passes None for the values.
The functions that smoe uses are the references of kernels in `kernels/src/smoe`.
"""

from bisect import bisect_right
from collections.abc import Sequence
from math import isqrt

import numpy as np

from ... import kernels
from ...formats.distribution import MIN_LOG_SCALE, ONE, SCALE_COUNT, SCALES_PER_OCTAVE
from .ans import Coder
from .tables import FLAG_ONES, FLAG_TABLE_COUNT, TOTAL

#: `code_signed` has a flag for each magnitude below this. The rest are its tail.
_TAIL_START = 2
#: The tail's scale index is `_LEAST_SCALE`, plus a multiple of `_SCALE_STRIDE`.
_LEAST_SCALE = 16
_SCALE_STRIDE = 2
#: A rounded logistic variable's mean distance from its centre is about this offset, plus this slope times its scale.
_DEVIATION_OFFSET = 0.35
_DEVIATION_SLOPE = 1.3


def _choose_flag_range(ones: int, count: int, choices: int) -> int:
    """Choose which of `choices` equal ranges of the flag tables suits `count` flags, of which `ones` are set.

    A table's share of ones is the smoothstep of its place. This returns the last range that begins at or below the
    flags' own share.
    """
    return bisect_right(range(1, choices), ones * choices**3, key=lambda at: at**2 * (3 * choices - 2 * at) * count)


def _code_flags_in_c(coder: Coder, context: np.ndarray, flags: np.ndarray | None) -> np.ndarray:
    """Encode the booleans `flags` (n,), each in its `context` (n,), or decode them if None, using the kernel."""
    kernels.require(context.ndim == 1 and context.min(initial=0) >= 0, "contexts are a vector, and count from 0")
    if coder.encoding and flags is None:
        raise ValueError("an encoder must be given the symbols")
    coded = np.zeros(len(context), bool) if flags is None else np.array(flags, bool)
    kernels.require(coded.shape == context.shape, "each flag has a context")
    if len(context):
        context = np.ascontiguousarray(context, np.int32)
        kernels.compiled().code_named_flags(coder.handle, len(coded), context, int(context.max()) + 1, coded)
    return coded


@kernels.reference_for(_code_flags_in_c)
def code_flags(coder: Coder, context: np.ndarray, flags: np.ndarray | None) -> np.ndarray:
    """Encode the booleans `flags` (n,), or decode them if None, and return them.

    `context` (n,) numbers each flag's context from 0. The stream first names one flag table for each context. One with
    few flags chooses among few tables, since a finer choice would not pay.
    """
    if not len(context):
        return np.zeros(0, bool)
    counts = np.bincount(context).tolist()
    choices = np.array([min(max(isqrt(count), 1), FLAG_TABLE_COUNT) for count in counts])
    choice = None
    if flags is not None:
        ones = np.bincount(context, flags).astype(np.int64)
        choice = np.array([*map(_choose_flag_range, ones.tolist(), counts, choices.tolist())])
    choice = coder.uniform(choices, choice)
    middle_table = (2 * choice + 1) * (FLAG_TABLE_COUNT // 2) // choices
    return coder.flags(middle_table[context], flags)


class RunningFlags:
    """Codes flags that come a few at a time, in `contexts` contexts whose tables follow their shares of ones so far."""

    def __init__(self, coder: Coder, contexts: int) -> None:
        self._coder = coder
        self._seen = np.zeros(contexts, np.int64)
        self._ones = np.zeros(contexts, np.int64)

    def code(self, context: np.ndarray, flags: np.ndarray | None) -> np.ndarray:
        """Encode `flags` (n,), or decode them if None, each in its `context`. Then count them, and return them."""
        # The Krichevsky-Trofimov estimate: half a flag of each value is counted in advance.
        frequency_of_one = TOTAL * (2 * self._ones + 1) // (2 * self._seen + 2)
        table = FLAG_ONES[:-1].searchsorted(frequency_of_one)
        flags = self._coder.flags(table[context], flags)
        self._seen += np.bincount(context, minlength=len(table))
        self._ones += np.bincount(context[flags], minlength=len(table))
        return flags


def code_classes(coder: Coder, sizes: Sequence[int], count: int, values: np.ndarray | None) -> np.ndarray:
    """Encode `count` non-negative integers `values`, or decode them if None, and return them.

    The integers from 0 are divided into consecutive classes of these `sizes`. Each value's class is coded in unary, by
    flags, and then its place in that class as uniform.
    """
    starts = np.cumsum([0, *sizes])
    classes = np.zeros(count, np.intp)
    remaining = np.arange(count)
    for start in starts[1:-1]:
        reaches_class = None if values is None else values[remaining] >= start
        remaining = remaining[code_flags(coder, np.zeros_like(remaining), reaches_class)]
        classes[remaining] += 1
    places = None if values is None else values - starts[classes]
    return starts[classes] + coder.uniform(np.array(sizes)[classes], places)


def _code_tail(coder: Coder, context: np.ndarray, values: np.ndarray | None) -> np.ndarray:
    """Encode integers `values` (n,) that lie symmetrically about -1/2, or decode them if None, and return them.

    `context` (n,) numbers each value's context. The stream first names one logistic scale for each context.
    """
    counts = np.bincount(context)
    choices = np.where(counts, (SCALE_COUNT - _LEAST_SCALE) // _SCALE_STRIDE, 1)
    choice = None
    if values is not None:
        deviation = np.bincount(context, np.abs(values + 0.5)) / np.maximum(counts, 1)
        scale = np.maximum(deviation - _DEVIATION_OFFSET, 0.01) / _DEVIATION_SLOPE
        exact_index = (np.log2(scale) - MIN_LOG_SCALE) * SCALES_PER_OCTAVE
        choice = np.rint((exact_index - _LEAST_SCALE) / _SCALE_STRIDE).clip(0, choices - 1)
    scale_index = coder.uniform(choices, choice) * _SCALE_STRIDE + _LEAST_SCALE
    return coder.logistic(np.full(len(context), -ONE // 2), scale_index[context], values)


def _tail_shift(values: np.ndarray) -> np.ndarray:
    """Return what to subtract from each of the tail's `values` to close their gap around zero, or to add to reopen it.

    So 2, 3 ... become 0, 1 ..., and -2, -3 ... become -1, -2 ...
    """
    return np.where(values < 0, 1 - _TAIL_START, _TAIL_START)


def code_signed(coder: Coder, context: np.ndarray, values: np.ndarray | None) -> np.ndarray:
    """Encode integers `values` (n,) that are as often negative as positive, or decode them if None, and return them.

    `context` (n,) numbers each value's context. Small magnitudes are coded by flags and a sign, and larger values by a
    logistic distribution.
    """
    result = np.zeros(len(context), np.int32)
    remaining = np.arange(len(context))
    for magnitude in range(1, _TAIL_START + 1):
        reaches_magnitude = None if values is None else abs(values[remaining]) >= magnitude
        remaining = remaining[code_flags(coder, context[remaining], reaches_magnitude)]
        result[remaining] = magnitude
    small = np.flatnonzero((result > 0) & (result < _TAIL_START))
    is_negative = coder.uniform(np.full(len(small), 2), None if values is None else values[small] < 0)
    result[small] *= 1 - 2 * is_negative
    if len(remaining):
        large = None if values is None else values[remaining]
        tail = _code_tail(coder, context[remaining], None if large is None else large - _tail_shift(large))
        result[remaining] = tail + _tail_shift(tail)
    return result
