"""What a stream's bytes mean: batches of symbols, written and read by constriction's ANS coder."""

import zlib
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import constriction
import numpy as np

from . import table_sets, tables

#: An escaped offset's code has from 1 to this many bits below its leading 1.
_ESCAPE_LENGTHS = 23
_UNIFORM = constriction.stream.model.Uniform()


def _group_by_table(table: np.ndarray) -> tuple[np.ndarray, list[tuple[int, int]]]:
    """From each symbol's `table` number, return the stable order that sorts them, and each used (table, count)."""
    counts = np.bincount(table)
    used = np.flatnonzero(counts)
    return table.argsort(kind="stable"), list(zip(used.tolist(), counts[used].tolist(), strict=True))


def _given(symbols: np.ndarray | None) -> np.ndarray:
    """Return the `symbols` that a writer was given. None, which only a reader may pass, is an error."""
    if symbols is None:
        raise ValueError("an encoder must be given the symbols")
    return symbols


class _Stream(ABC):
    """The coding of each kind of batch, in either direction. Arrays are (n,), and a reader passes None for symbols."""

    #: There is no C coder behind this stream.
    handle = None
    #: The CRC-32 of the symbols so far.
    checksum = 0

    @abstractmethod
    def _code_entries(self, table: np.ndarray, entries: np.ndarray | None) -> np.ndarray:
        """Write or read one entry of each frequency table whose number is in `table`, and return the entries."""

    @abstractmethod
    def _code_uniform(self, sizes: np.ndarray, values: np.ndarray | None) -> np.ndarray:
        """Write or read one value below each of `sizes`, which are at least 2, and return the values."""

    def _add_to_checksum(self, symbols: np.ndarray) -> np.ndarray:
        """Add `symbols`, as little-endian `int32`, to the stream's CRC-32, and return them."""
        self.checksum = zlib.crc32(np.ascontiguousarray(symbols, "<i4").data, self.checksum)
        return symbols

    def logistic(self, mean: np.ndarray, scale_index: np.ndarray, symbols: np.ndarray | None) -> np.ndarray:
        """Encode `symbols` (n,), or decode them if None, each by its fixed-point `mean` and its `scale_index`.

        A symbol is coded as its offset from the mean. An offset that its table lacks takes the table's escape entry,
        and is then spelled out.
        """
        table, centre, sign = tables.choose_tables(mean, scale_index)
        radius = tables.RADII.take(table)
        offsets = entries = None
        if symbols is not None:
            offsets = (symbols.astype(np.int32) - centre) * sign
            escape_entry = 2 * radius + 1
            entries = np.where(np.abs(offsets) > radius, escape_entry, offsets + radius)
        coded = self._code_entries(table, entries) - radius
        escaped = np.flatnonzero(coded > radius)
        if len(escaped):
            coded[escaped] = self._code_escapes(radius[escaped], None if offsets is None else offsets[escaped])
        return self._add_to_checksum(coded * sign + centre)

    def _code_escapes(self, radius: np.ndarray, offsets: np.ndarray | None) -> np.ndarray:
        """Encode `offsets` that exceed their tables' `radius`, or decode them if None, and return them.

        An offset's code is twice its excess, plus 1 if it is negative. As in an Elias gamma code, its length comes
        first, and then its bits below the leading 1.
        """
        code = None if offsets is None else 2 * (np.abs(offsets) - radius) + (offsets < 0)
        length = None if code is None else np.frexp(code)[1] - 2
        leading_one = 2 << self._code_uniform(np.full_like(radius, _ESCAPE_LENGTHS), length)
        coded = leading_one + self._code_uniform(leading_one, None if code is None else code - leading_one)
        magnitude = (coded >> 1) + radius
        return np.where(coded & 1, -magnitude, magnitude)

    def flags(self, table: np.ndarray, flags: np.ndarray | None) -> np.ndarray:
        """Encode `flags` (n,), or decode them if None, each by the flag table whose number is in `table`."""
        entries = None if flags is None else flags.astype(np.int32)
        coded = self._code_entries(table.astype(np.uint16) + table_sets.FIRST_FLAG_TABLE, entries)
        return self._add_to_checksum(coded).astype(bool)

    def uniform(self, sizes: np.ndarray, values: np.ndarray | None) -> np.ndarray:
        """Encode `values` (n,), or decode them if None, each uniform from 0 to its entry in `sizes` less one."""
        result = np.zeros(len(sizes), np.int32)
        has_choice = sizes > 1
        if has_choice.any():
            given = None if values is None else values[has_choice]
            result[has_choice] = self._code_uniform(sizes[has_choice].astype(np.int32), given)
        return self._add_to_checksum(result)


class Writer(_Stream):
    """Encodes batches of symbols with the table set of the given name."""

    def __init__(self, table_set: str) -> None:
        self._table_set = table_set
        # ANS is a stack, so nothing can be pushed until the last symbol is known. Each of these pushes one batch.
        self._pushes: list[Callable[[Any], None]] = []

    def _code_entries(self, table: np.ndarray, entries: np.ndarray | None) -> np.ndarray:
        """Queue `entries` to be written, each with the frequency table whose number is in `table`, and return them."""
        entries = _given(entries)
        order, runs = _group_by_table(table)
        # Most streams fit a narrow type, and a large picture has tens of millions of symbols waiting here.
        queued = entries.take(order).astype(np.min_scalar_type(entries.max(initial=0)))

        def push(stack: Any) -> None:
            """Encode the queued symbols onto the ANS coder `stack`, last first, so that they are decoded in order."""
            ordered = queued.astype(np.int32)
            end = len(queued)
            for index, count in reversed(runs):
                stack.encode_reverse(ordered[end - count : end], table_sets.model(self._table_set, index))
                end -= count

        self._pushes.append(push)
        return entries

    def _code_uniform(self, sizes: np.ndarray, values: np.ndarray | None) -> np.ndarray:
        """Queue `values` to be written, each uniform below its entry in `sizes`, and return them."""
        queued = _given(values).astype(np.int32)
        self._pushes.append(lambda stack: stack.encode_reverse(queued, _UNIFORM, sizes))
        return queued

    def words(self) -> np.ndarray:
        """Push every queued batch onto an ANS stack, last first, and return the stack's `uint32` words."""
        stack = constriction.stream.stack.AnsCoder()
        while self._pushes:
            self._pushes.pop()(stack)
        return stack.get_compressed()


class Reader(_Stream):
    """Decodes batches of symbols from the `uint32` `words`, with the table set of the given name."""

    def __init__(self, table_set: str, words: np.ndarray) -> None:
        self._table_set = table_set
        self._stack = constriction.stream.stack.AnsCoder(words)

    def _code_entries(self, table: np.ndarray, entries: np.ndarray | None) -> np.ndarray:
        """Read one entry of each frequency table whose number is in `table`. The argument `entries` is ignored."""
        order, runs = _group_by_table(table)
        result = np.empty(len(table), np.int32)
        if runs:
            parts = [self._stack.decode(table_sets.model(self._table_set, index), count) for index, count in runs]
            result[order] = np.concatenate(parts)
        return result

    def _code_uniform(self, sizes: np.ndarray, values: np.ndarray | None) -> np.ndarray:
        """Read one uniform value below each of `sizes`. The argument `values` is ignored."""
        return self._stack.decode(_UNIFORM, sizes)

    def is_empty(self) -> bool:
        """Return whether this reader has used up its stream."""
        return self._stack.is_empty()
