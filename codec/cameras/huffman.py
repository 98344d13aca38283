"""Huffman tables in JPEG's form, and the differences that lossless JPEG, Nikon and Pentax write with them.

A difference is written as the code of its size (the bit length of its magnitude), and then that many extra bits: the
value itself, less one if it is negative. Symbol 16 stands for -32768, and has no extra bits. In Nikon's lossy tables,
the high four bits of a symbol say how many of the lowest extra bits are dropped.
"""

from array import array
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import lru_cache
from itertools import chain, cycle, islice, repeat

import numpy as np

from ... import kernels
from ...base.errors import TriptychError, damaged
from ...formats.fields import FieldReader
from .bits import join_bits, written_bytes

MAX_CODE_BITS = 16
#: No value takes more bytes than this, with its code and its extra bits.
MAX_VALUE_BYTES = 4
#: The references work on this many values at a time, to bound their memory.
BATCH_VALUES = 1 << 18
#: The padding that JPEG asks for. As many of its lowest bits as are needed fill the last byte.
ALL_ONES = 0x7F
#: Differences have sizes from 0 to 16.
_SIZE_COUNT = 17
_SYMBOL_COUNT = 256
_MOST_NEGATIVE = -32768
_MOST_NEGATIVE_SYMBOL = 16


@dataclass(frozen=True)
class HuffmanTable:
    """A canonical Huffman code, as in JPEG's DHT segment: codes count up from zero, in the order of `symbols`."""

    #: How many codes have each length from 1 to 16.
    counts: bytes
    symbols: bytes

    @classmethod
    def parse(cls, reader: FieldReader) -> "HuffmanTable":
        """Read 16 counts and then the symbols. Raise `TriptychError` if so many codes cannot exist."""
        counts = reader.take(MAX_CODE_BITS)
        code_space = sum(count << (MAX_CODE_BITS - length) for length, count in enumerate(counts, 1))
        if code_space > 1 << MAX_CODE_BITS:
            raise damaged("a Huffman table has too many codes")
        return cls(counts, reader.take(sum(counts)))

    @classmethod
    def from_hex(cls, *symbols_by_length: str) -> "HuffmanTable":
        """Make a table from one string for each code length, from 1 up, that lists its symbols in hexadecimal."""
        groups = [bytes.fromhex(symbols) for symbols in symbols_by_length]
        return cls(bytes(map(len, groups)).ljust(MAX_CODE_BITS, b"\0"), b"".join(groups))

    def to_bytes(self) -> bytes:
        """Serialise the table as JPEG does: the 16 counts, and then the symbols."""
        return self.counts + self.symbols

    def _codes(self) -> Iterator[tuple[int, int, int]]:
        """Yield (symbol, code, the code's length in bits) for each code of the table, shortest first."""
        first_code = 0
        symbols = iter(self.symbols)
        for length, count in enumerate(self.counts, 1):
            for index, symbol in enumerate(islice(symbols, count)):
                yield symbol, first_code + index, length
            first_code = 2 * (first_code + count)

    def lookup(self) -> np.ndarray:
        """Return the decoding table: for each value of the next 16 bits, the code's length times 256, plus its symbol.

        The entry is zero where no code matches.
        """
        entries = np.zeros(1 << MAX_CODE_BITS, np.uint16)
        for symbol, code, length in self._codes():
            spare_bits = MAX_CODE_BITS - length
            entries[code << spare_bits : (code + 1) << spare_bits] = (length << 8) | symbol
        return entries

    def codes_by_symbol(self) -> np.ndarray:
        """Return an encoding table (256, 2): each symbol's first code and its length, or zeros if it has none."""
        codes = np.zeros((_SYMBOL_COUNT, 2), np.int32)
        for symbol, code, length in reversed(list(self._codes())):
            codes[symbol] = code, length
        return codes

    def codes_by_size(self) -> np.ndarray:
        """Return an encoding table (17, 3) by a difference's size: its first code, its length, and dropped bits.

        A size that has no code gets zeros. Dropped bits are the lowest extra bits of a difference, which Nikon's lossy
        tables leave out.
        """
        codes = np.zeros((_SIZE_COUNT, 3), np.int32)
        for symbol, code, length in reversed(list(self._codes())):
            size = symbol if symbol == _MOST_NEGATIVE_SYMBOL else symbol & 15
            codes[size] = code, length, min(symbol >> 4, symbol & 15)
        return codes


@dataclass(frozen=True)
class TableSchedule:
    """Which Huffman table codes each value of a stream."""

    #: Successive values use these in turn, as the components of a JPEG do.
    cycle: tuple[HuffmanTable, ...]
    #: If there is one, it codes all values from number `split` on.
    after_split: HuffmanTable | None = None
    split: int = 0

    def values_before_split(self, count: int) -> int:
        """Return how many of a stream's `count` values use the tables in `cycle`.

        A schedule has a cycle of Huffman tables that successive values use in turn, and perhaps one more for all values
        from an index called the split.
        """
        return min(self.split, count) if self.after_split else count

    def table_indices(self, value_indices: np.ndarray) -> np.ndarray:
        """Return the table for each of the rising `value_indices`: an index into `cycle`, or one past its end.

        A schedule has a cycle of Huffman tables that successive values use in turn, and perhaps one more for all values
        from an index called the split.
        """
        split = self.values_before_split(value_indices[-1] + 1)
        return np.where(value_indices < split, value_indices % len(self.cycle), len(self.cycle))


@lru_cache(maxsize=8)
def _stack_tables(schedule: TableSchedule, to_array: Callable[[HuffmanTable], np.ndarray]) -> np.ndarray:
    """Stack the arrays that `to_array` makes of each table of `schedule`, with any table after the split last.

    The result is cached, since a JPEG may restart in every row. A schedule has a cycle of Huffman tables that
    successive values use in turn, and perhaps one more for all values from an index called the split.
    """
    return np.stack([to_array(table) for table in (*schedule.cycle, schedule.after_split) if table])


def invalid_code_error() -> TriptychError:
    """Return the error for a stream that has an invalid Huffman code, or ends before its last value."""
    return damaged("its Huffman codes break off")


def add_stuffing(data: bytes) -> bytes:
    """Put a zero after every 0xff in `data`, as JPEG does so that coded data cannot be taken for a marker."""
    return data.replace(b"\xff", b"\xff\0")


def remove_stuffing(data: bytes) -> bytes:
    """Remove the zero that JPEG puts after every 0xff of its coded `data`."""
    return data.replace(b"\xff\0", b"\xff")


def bit_windows(data: bytes) -> np.ndarray:
    """Return the 24 bits that start at each byte of `data`, and at its end, as `int32`. Bits past the end are zero.

    A window holds the next 16 bits from any bit of its first byte.
    """
    padded = np.frombuffer(data + bytes(3), np.uint8)
    return (padded[:-2].astype(np.int32) << 16) | (padded[1:-1].astype(np.int32) << 8) | padded[2:]


def _peek_16_bits(windows: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """Return the 16 bits that start at each of the bit `positions` of a stream, given its `bit_windows`.

    `windows` holds the 24 bits that start at each byte of the stream.
    """
    return (windows[positions >> 3] >> (8 - (positions & 7))) & 0xFFFF


def difference_sizes(differences: np.ndarray) -> np.ndarray:
    """Return the size of each of `differences`, which JPEG calls its category: the bit length of its magnitude."""
    return np.frexp(differences.astype(np.float32))[1]


def extra_bits(differences: np.ndarray, size: np.ndarray, dropped: np.ndarray | int = 0) -> np.ndarray:
    """Return the bits that follow the code of each of `differences`: its lowest `size`, without the lowest `dropped`.

    A negative difference is first made one less, unless bits are dropped.
    """
    borrow = (differences < 0) & (dropped == 0)
    return ((differences.astype(np.int64) - borrow) & ((1 << size) - 1)) >> dropped


def _split_entries(entries: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Split `entries` of a decoding table into the code's length, the difference's size, and its dropped bits.

    Dropped bits are the lowest extra bits of a difference, which Nikon's lossy tables leave out. An entry is 256 times
    the length, plus 16 times the dropped bits, plus the size.
    """
    size = entries & 15
    return entries >> 8, size, np.minimum((entries >> 4) & 15, size)


def _find_value_starts(windows: np.ndarray, schedule: TableSchedule, count: int) -> np.ndarray:
    """Return the bit position at which each of `count` values begins, and then the position after the last.

    `windows` is the stream's `bit_windows`, and `schedule` has its Huffman tables. The position stays where no code
    matches. This is the only part of reading that cannot be vectorised. A schedule has a cycle of Huffman tables that
    successive values use in turn, and perhaps one more for all values from an index called the split. `windows` holds
    the 24 bits that start at each byte of the stream.
    """
    length, size, dropped = _split_entries(_stack_tables(schedule, HuffmanTable.lookup))
    # For each table, the bits that a whole value takes, by its first 16 bits.
    value_bits = [table.tobytes() for table in (length + size - dropped).astype(np.uint8)]
    split = schedule.values_before_split(count)
    before_split = islice(cycle(value_bits[: len(schedule.cycle)]), split)
    starts = array("q", [0])
    position = 0
    window_at = windows.data
    try:
        for table in chain(before_split, repeat(value_bits[-1], count - split)):
            position += table[(window_at[position >> 3] >> (8 - (position & 7))) & 0xFFFF]
            starts.append(position)
    except IndexError:
        raise invalid_code_error() from None
    return np.frombuffer(starts, np.int64)


def _read_and_measure_in_c(data: bytes, schedule: TableSchedule, count: int) -> tuple[np.ndarray, int]:
    """Decode `count` differences from `data` with the tables of `schedule`, and count their bits, using the kernel.

    A schedule has a cycle of Huffman tables that successive values use in turn, and perhaps one more for all values
    from an index called the split.
    """
    kernels.require(schedule.cycle, "there is at least one table")
    if count > 8 * len(data):
        raise invalid_code_error()
    stored = np.frombuffer(data, np.uint8)
    lookups = _stack_tables(schedule, HuffmanTable.lookup)
    split = schedule.values_before_split(count)
    differences = np.empty(count, np.int16)
    bits = kernels.compiled().read_differences(
        stored, len(data), lookups, len(schedule.cycle), split, count, differences
    )
    if bits < 0:
        raise invalid_code_error()
    return differences, bits


@kernels.reference_for(_read_and_measure_in_c)
def read_and_measure(data: bytes, schedule: TableSchedule, count: int) -> tuple[np.ndarray, int]:
    """Decode `count` differences, as `int16`, from `data` with the tables of `schedule`. Also return their bits' count.

    `data` has no stuffing. Raise `TriptychError` if it has an invalid code or is too short. A schedule has a cycle of
    Huffman tables that successive values use in turn, and perhaps one more for all values from an index called the
    split. Stuffing, the zero that JPEG puts after every 0xff, is the caller's to deal with.
    """
    if count > 8 * len(data):
        raise invalid_code_error()
    windows = bit_windows(data)
    starts = _find_value_starts(windows, schedule, count)
    all_codes_match = np.diff(starts).all()
    if starts[-1] > 8 * len(data) or not all_codes_match:
        raise invalid_code_error()
    lookups = _stack_tables(schedule, HuffmanTable.lookup)
    differences = np.empty(count, np.int16)
    for first in range(0, count, BATCH_VALUES):
        batch = np.arange(first, min(first + BATCH_VALUES, count))
        entries = lookups[schedule.table_indices(batch), _peek_16_bits(windows, starts[batch])].astype(np.int32)
        length, size, dropped = _split_entries(entries)
        following = _peek_16_bits(windows, starts[batch] + length)
        stored_bits = following >> (16 - size + dropped)
        # Dropped bits are taken to be in the middle of their range.
        value = ((2 * stored_bits + 1) << dropped) >> 1
        is_negative = (size > 0) & (following < 0x8000)
        negative_bias = np.where(dropped == 0, (1 << size) - 1, 1 << size)
        value = np.where(is_negative, value - negative_bias, value)
        differences[batch] = np.where((entries & 255) == _MOST_NEGATIVE_SYMBOL, _MOST_NEGATIVE, value)
    return differences, int(starts[-1])


def read_differences(data: bytes, schedule: TableSchedule, count: int) -> np.ndarray:
    """Decode `count` differences from `data` with the tables of `schedule`, as `read_and_measure` does.

    A schedule has a cycle of Huffman tables that successive values use in turn, and perhaps one more for all values
    from an index called the split. Stuffing, the zero that JPEG puts after every 0xff, is the caller's to deal with.
    """
    return read_and_measure(data, schedule, count)[0]


def _write_differences_in_c(differences: np.ndarray, schedule: TableSchedule, padding: int = ALL_ONES) -> bytes:
    """Encode the `int16` `differences` with the Huffman tables of `schedule` and this `padding`, using the kernel.

    A schedule has a cycle of Huffman tables that successive values use in turn, and perhaps one more for all values
    from an index called the split. The lowest bits of `padding` fill the last byte.
    """
    kernels.require(schedule.cycle, "there is at least one table")
    codes = _stack_tables(schedule, HuffmanTable.codes_by_size)
    count = differences.size
    split = schedule.values_before_split(count)
    buffer = np.empty(MAX_VALUE_BYTES * count, np.uint8)
    library = kernels.compiled()
    size = library.write_differences(
        differences.ravel(), count, codes, len(schedule.cycle), split, padding, buffer, len(buffer)
    )
    return written_bytes(buffer, size)


@kernels.reference_for(_write_differences_in_c)
def write_differences(differences: np.ndarray, schedule: TableSchedule, padding: int = ALL_ONES) -> bytes:
    """Encode the `int16` `differences`, row by row, with the Huffman tables of `schedule`, and without stuffing.

    The lowest bits of `padding` fill the last byte. A schedule has a cycle of Huffman tables that successive values use
    in turn, and perhaps one more for all values from an index called the split. Stuffing, the zero that JPEG puts after
    every 0xff, is the caller's to deal with.
    """
    codes = _stack_tables(schedule, HuffmanTable.codes_by_size)
    differences = differences.ravel()

    def encode_batch(first: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the bits, and their number, for each difference of the batch that starts at index `first`."""
        batch = differences[first : first + BATCH_VALUES]
        size = difference_sizes(batch)
        tables = schedule.table_indices(np.arange(first, first + len(batch)))
        code, length, dropped = codes[tables, size].T
        size &= 15  # Size 16 has no extra bits.
        stored_bits = size - dropped
        return (code << stored_bits) | extra_bits(batch, size, dropped), length + stored_bits

    def padded_batches() -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield the bits and their numbers for each batch of differences, and last for the padding."""
        spare_bits = 0
        for values, lengths in map(encode_batch, range(0, len(differences), BATCH_VALUES)):
            spare_bits = (spare_bits - int(lengths.sum())) % 8
            yield values, lengths
        yield np.array([padding]), np.array([spare_bits])

    return join_bits(padded_batches())
