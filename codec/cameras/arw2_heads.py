"""Coding the heads of ARW2's blocks: each one's lattice before the samples, and the rest after them.

As in `codec.entropy`, each function serves both directions, and a decoder passes None for the values.
"""

import numpy as np

from ..entropy import Coder
from ..entropy.adaptive import code_flags
from .arw2 import BLOCK, MAX_SHIFT, Extremes, Heads, by_sample

#: Shifts are coded from every eighth row down to all of them.
_ROW_STRIDES = (8, 4, 2, 1)
_SUMS, _SHIFTS = 2 * MAX_SHIFT + 1, MAX_SHIFT + 1


def _code_unary(coder: Coder, context: np.ndarray, values: np.ndarray | None) -> np.ndarray:
    result, passed = np.zeros(len(context), np.int16), np.arange(len(context))
    for least in range(1, MAX_SHIFT + 1):
        passed = passed[code_flags(coder, context[passed], None if values is None else values[passed] >= least)]
        result[passed] = least
    return result


def code_shifts(coder: Coder, shape: tuple[int, ...], shift: np.ndarray | None) -> np.ndarray:
    """A block's context is its twin of the other colour, and the blocks of both kinds in the nearest coded rows."""
    known = np.zeros((shape[0], shape[1] // (2 * BLOCK), 2), np.int16)
    wanted, coarsest = None if shift is None else shift.reshape(known.shape), _ROW_STRIDES[0]
    for stride in _ROW_STRIDES:
        rows = np.arange(0, len(known), stride) if stride == coarsest else np.arange(stride, len(known), 2 * stride)
        above, below = np.abs(rows - stride), np.where(rows + stride < len(known), rows + stride, rows - stride)
        around = known.take(above, 0, mode="clip") + known.take(below, 0, mode="clip")
        for own, twin in ((0, 1), (1, 0)):
            context = (around[..., own] * _SUMS + around[..., twin]) * _SHIFTS + known[rows, :, twin]
            values = None if wanted is None else wanted[rows, :, own].ravel()
            known[rows, :, own] = _code_unary(coder, context.ravel(), values).reshape(context.shape)
    return known.ravel()


def code_lattice(coder: Coder, shape: tuple[int, ...], shift: np.ndarray, lowest: np.ndarray | None) -> np.ndarray:
    """As `ResidualLayer` takes it. `lowest` is each block's lowest value."""
    step = 1 << shift
    offset = coder.uniform(step, None if lowest is None else lowest & (step - 1))
    return by_sample((step + offset).astype(np.uint8)[:, None], shape)


def _code_place(coder: Coder, equals: np.ndarray, shift: np.ndarray, place: np.ndarray | None) -> np.ndarray:
    """One of the bits of `equals`: whether it is the first, whether it is the last, or else which of those between."""
    count = np.bitwise_count(equals).astype(np.int32)
    wanted = None if place is None else np.minimum(np.bitwise_count(equals & ((1 << place.astype(int)) - 1)), count - 1)
    rank, open_ = np.zeros_like(count), np.flatnonzero(count > 1)
    context = 2 * shift + (count > 2)
    open_ = open_[~code_flags(coder, context[open_], None if wanted is None else wanted[open_] == 0)]
    rank[open_] = count[open_] - 1
    open_ = open_[count[open_] > 2]
    open_ = open_[~code_flags(coder, context[open_], None if wanted is None else wanted[open_] == rank[open_])]
    rank[open_] = 1 + coder.uniform(count[open_] - 2, None if wanted is None else wanted[open_] - 1)

    left, passed = equals.astype(np.int32), np.flatnonzero(rank)
    for skipped in range(1, BLOCK):
        left[passed] &= left[passed] - 1
        passed = passed[rank[passed] > skipped]
    return np.bitwise_count((left & -left) - 1)


def code_heads(coder: Coder, extremes: Extremes, shift: np.ndarray, heads: Heads | None) -> Heads:
    """A place that the samples contradict comes back as one that they allow."""
    return Heads(
        shift,
        coder.uniform(1 << shift, heads.excess if heads else None),
        _code_place(coder, extremes.at_highest, shift, heads.highest_at if heads else None),
        _code_place(coder, extremes.at_lowest, shift, heads.lowest_at if heads else None),
    )
