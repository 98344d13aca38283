"""What a stream's bytes mean: batches of symbols, written and read by constriction's ANS coder."""

import zlib
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import constriction
import numpy as np

from . import table_sets, tables

_ESCAPE_LENGTHS = 23
_UNIFORM = constriction.stream.model.Uniform()


def _runs(table: np.ndarray) -> tuple[np.ndarray, list[tuple[int, int]]]:
    """The order that sorts symbols by table, stably, and each used table with its count."""
    counts = np.bincount(table)
    used = np.flatnonzero(counts)
    return table.argsort(kind="stable"), list(zip(used.tolist(), counts[used].tolist(), strict=True))


class _Stream(ABC):
    """Arrays are (n,). A reader is given None for the symbols."""

    handle = None
    checksum = 0

    @abstractmethod
    def _by_table(self, table: np.ndarray, entries: np.ndarray | None) -> np.ndarray: ...

    @abstractmethod
    def _by_size(self, sizes: np.ndarray, values: np.ndarray | None) -> np.ndarray: ...

    def _note(self, symbols: np.ndarray) -> np.ndarray:
        self.checksum = zlib.crc32(np.ascontiguousarray(symbols, "<i4").data, self.checksum)
        return symbols

    def logistic(self, mean: np.ndarray, scale_index: np.ndarray, symbols: np.ndarray | None) -> np.ndarray:
        table, centre, sign = tables.choose(mean, scale_index)
        radius = tables.RADII.take(table)
        offsets = entries = None
        if symbols is not None:
            offsets = (symbols.astype(np.int32) - centre) * sign
            entries = np.where(np.abs(offsets) > radius, 2 * radius + 1, offsets + radius)
        coded = self._by_table(table, entries) - radius
        if len(escaped := np.flatnonzero(coded > radius)):
            coded[escaped] = self._escapes(radius[escaped], None if offsets is None else offsets[escaped])
        return self._note(coded * sign + centre)

    def _escapes(self, radius: np.ndarray, offsets: np.ndarray | None) -> np.ndarray:
        """Offsets beyond their tables: twice the excess, plus 1 if negative, as a length and that many bits."""
        number = None if offsets is None else 2 * (np.abs(offsets) - radius) + (offsets < 0)
        length = None if number is None else np.frexp(number)[1] - 2
        top = 2 << self._by_size(np.full_like(radius, _ESCAPE_LENGTHS), length)
        coded = top + self._by_size(top, None if number is None else number - top)
        return ((coded >> 1) + radius) * (1 - 2 * (coded & 1))

    def flags(self, table: np.ndarray, flags: np.ndarray | None) -> np.ndarray:
        entries = None if flags is None else flags.astype(np.int32)
        return self._note(self._by_table(table.astype(np.uint16) + table_sets.FIRST_FLAG_TABLE, entries)).astype(bool)

    def uniform(self, sizes: np.ndarray, values: np.ndarray | None) -> np.ndarray:
        result = np.zeros(len(sizes), np.int32)
        if (open_ := sizes > 1).any():
            result[open_] = self._by_size(sizes[open_].astype(np.int32), None if values is None else values[open_])
        return self._note(result)


class Writer(_Stream):
    def __init__(self, bank_name: str) -> None:
        self._bank_name = bank_name
        # ANS is a stack, so nothing can be pushed until the last symbol is known.
        self._pushes: list[Callable[[Any], None]] = []

    def _by_table(self, table: np.ndarray, entries: np.ndarray | None) -> np.ndarray:
        assert entries is not None
        order, runs = _runs(table)
        # Most streams fit a narrow type, and a large picture has tens of millions of symbols waiting here.
        held = entries.take(order).astype(np.min_scalar_type(entries.max(initial=0)))

        def push(stack: Any) -> None:
            ordered, end = held.astype(np.int32), len(held)
            for index, count in reversed(runs):
                stack.encode_reverse(ordered[end - count : end], table_sets.model(self._bank_name, index))
                end -= count

        self._pushes.append(push)
        return entries

    def _by_size(self, sizes: np.ndarray, values: np.ndarray | None) -> np.ndarray:
        assert values is not None
        held = values.astype(np.int32)
        self._pushes.append(lambda stack: stack.encode_reverse(held, _UNIFORM, sizes))
        return held

    def words(self) -> np.ndarray:
        stack = constriction.stream.stack.AnsCoder()
        while self._pushes:
            self._pushes.pop()(stack)
        return stack.get_compressed()


class Reader(_Stream):
    def __init__(self, bank_name: str, words: np.ndarray) -> None:
        self._bank_name, self._stack = bank_name, constriction.stream.stack.AnsCoder(words)

    def _by_table(self, table: np.ndarray, entries: np.ndarray | None) -> np.ndarray:
        order, runs = _runs(table)
        result = np.empty(len(table), np.int32)
        if runs:
            parts = [self._stack.decode(table_sets.model(self._bank_name, index), count) for index, count in runs]
            result[order] = np.concatenate(parts)
        return result

    def _by_size(self, sizes: np.ndarray, values: np.ndarray | None) -> np.ndarray:
        return self._stack.decode(_UNIFORM, sizes)

    def is_empty(self) -> bool:
        return self._stack.is_empty()
