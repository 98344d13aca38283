"""Huffman codes as JPEG gives them, and the differences that lossless JPEG, Nikon and Pentax write with them.

A difference is the code of its size (the bits of its magnitude), and then that many bits: the value itself, less one
if it is negative. Size 16 stands for -32768, and has no bits. In Nikon's lossy tables, the high half of a symbol says
how many of the lowest bits are dropped.
"""

from array import array
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import lru_cache
from itertools import chain, cycle, islice, repeat

import numpy as np

from ... import kernels
from ...base.errors import TriptychError, damaged
from ...formats.fields import FieldReader

MAX_LENGTH = 16
#: No value takes more, with its code.
MAX_VALUE_BYTES = 4
_SIZES, _LOWEST_SIZE, _LOWEST = 17, 16, -32768
_SYMBOLS = 256
#: The references work on this many values at a time.
CHUNK = 1 << 18


@dataclass(frozen=True)
class Table:
    """Codes count up from zero, in the order of `symbols`."""

    #: How many codes have each length from 1 to 16.
    counts: bytes
    symbols: bytes

    @classmethod
    def parse(cls, reader: FieldReader) -> "Table":
        counts = reader.take(MAX_LENGTH)
        if sum(count << (MAX_LENGTH - length) for length, count in enumerate(counts, 1)) > 1 << MAX_LENGTH:
            raise damaged("a Huffman table has too many codes")
        return cls(counts, reader.take(sum(counts)))

    @classmethod
    def of(cls, *by_length: str) -> "Table":
        """From the symbols of each length, in hexadecimal."""
        groups = [bytes.fromhex(each) for each in by_length]
        return cls(bytes(map(len, groups)).ljust(MAX_LENGTH, b"\0"), b"".join(groups))

    def to_bytes(self) -> bytes:
        return self.counts + self.symbols

    def _codes(self) -> Iterator[tuple[int, int, int]]:
        """Each symbol, its code and that code's length."""
        code, symbols = 0, iter(self.symbols)
        for length, count in enumerate(self.counts, 1):
            yield from ((symbol, code + index, length) for index, symbol in enumerate(islice(symbols, count)))
            code = 2 * (code + count)

    def lookup(self) -> np.ndarray:
        """By the next 16 bits: the code's length times 256, plus its symbol; zero where there is no code."""
        entries = np.zeros(1 << MAX_LENGTH, np.uint16)
        for symbol, code, length in self._codes():
            entries[code << (MAX_LENGTH - length) : (code + 1) << (MAX_LENGTH - length)] = (length << 8) | symbol
        return entries

    def by_symbol(self) -> np.ndarray:
        """(256, 2): the first code of each symbol, and its length; zeros if it has none."""
        words = np.zeros((_SYMBOLS, 2), np.int32)
        for symbol, code, length in reversed(list(self._codes())):
            words[symbol] = code, length
        return words

    def by_size(self) -> np.ndarray:
        """(17, 3): the first code of each size, its length, and the bits dropped; zeros if it has none."""
        words = np.zeros((_SIZES, 3), np.int32)
        for symbol, code, length in reversed(list(self._codes())):
            size = symbol if symbol == _LOWEST_SIZE else symbol & 15
            words[size] = code, length, min(symbol >> 4, symbol & 15)
        return words


@dataclass(frozen=True)
class Tables:
    """Values take turns with those in `turns`. From value `split` on, they all have `later`, if there is one."""

    turns: tuple[Table, ...]
    later: Table | None = None
    split: int = 0

    def schedule(self, count: int) -> tuple[int, int]:
        """How many tables take turns, and for how many of `count` values."""
        return len(self.turns), min(self.split, count) if self.later else count

    def index(self, places: np.ndarray) -> np.ndarray:
        turns, split = self.schedule(places[-1] + 1)
        return np.where(places < split, places % turns, turns)


@lru_cache(maxsize=8)
def _stacked(tables: Tables, form: Callable[[Table], np.ndarray]) -> np.ndarray:
    """Kept, since a JPEG may restart in every row."""
    return np.stack([form(table) for table in (*tables.turns, tables.later) if table])


def broken_code() -> TriptychError:
    return damaged("its Huffman codes break off")


def stuffed(data: bytes) -> bytes:
    """As in JPEG, where 0xff alone would begin a marker."""
    return data.replace(b"\xff", b"\xff\0")


def unstuffed(data: bytes) -> bytes:
    return data.replace(b"\xff\0", b"\xff")


def windows_of(data: bytes) -> np.ndarray:
    """For each byte and the end: 24 bits from there on, in which lie the 16 from any of its bits on."""
    padded = np.frombuffer(data + bytes(3), np.uint8)
    return (padded[:-2].astype(np.int32) << 16) | (padded[1:-1].astype(np.int32) << 8) | padded[2:]


def _peek(windows: np.ndarray, positions: np.ndarray) -> np.ndarray:
    return (windows[positions >> 3] >> (8 - (positions & 7))) & 0xFFFF


def sizes_of(differences: np.ndarray) -> np.ndarray:
    return np.frexp(differences.astype(np.float32))[1]


def bits_of(differences: np.ndarray, size: np.ndarray, dropped: np.ndarray | int = 0) -> np.ndarray:
    return ((differences.astype(np.int64) - ((differences < 0) & (dropped == 0))) & ((1 << size) - 1)) >> dropped


def joined_bits(parts: Iterable[tuple[np.ndarray, np.ndarray]]) -> bytes:
    """Values of under 32 bits, with their lengths, one after another and highest bit first. Ones fill the last byte."""
    pieces, waiting = [], np.zeros(0, np.uint8)
    for values, lengths in parts:
        bits = np.unpackbits(values.astype(">u4").view(np.uint8)).reshape(-1, 32)
        bits = np.concatenate(
            [waiting, bits[np.arange(32, 0, -1, dtype=np.uint8) <= lengths.astype(np.uint8)[:, None]]]
        )
        whole, waiting = np.split(bits, [len(bits) // 8 * 8])
        pieces.append(np.packbits(whole).tobytes())
    return b"".join(pieces) + np.packbits(np.pad(waiting, (0, -len(waiting) % 8), constant_values=1)).tobytes()


def _starts(windows: np.ndarray, advances: list[bytes], turns: int, split: int, count: int) -> np.ndarray:
    """The bit at which each value begins, and then the end. Only this part of reading cannot be vectorised."""
    starts, position, near = array("q", [0]), 0, windows.data
    try:
        for advance in chain(islice(cycle(advances[:turns]), split), repeat(advances[-1], count - split)):
            position += advance[(near[position >> 3] >> (8 - (position & 7))) & 0xFFFF]
            starts.append(position)
    except IndexError:
        raise broken_code() from None
    return np.frombuffer(starts, np.int64)


def read_differences(data: bytes, tables: Tables, count: int) -> np.ndarray:
    """`int16`."""
    if count > 8 * len(data):
        raise broken_code()
    lookups, differences = _stacked(tables, Table.lookup), np.empty(count, np.int16)
    if library := kernels.active():
        stored = np.frombuffer(data, np.uint8)
        if not library.read_differences(stored, len(data), lookups, *tables.schedule(count), count, differences):
            raise broken_code()
        return differences

    def fields(entries: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return entries >> 8, entries & 15, np.minimum((entries >> 4) & 15, entries & 15)

    windows, (length, size, dropped) = windows_of(data), fields(lookups)
    starts = _starts(
        windows, [each.tobytes() for each in (length + size - dropped).astype(np.uint8)], *tables.schedule(count), count
    )
    # Where there is no code, the position does not move.
    if starts[-1] > 8 * len(data) or not np.diff(starts).all():
        raise broken_code()
    for first in range(0, count, CHUNK):
        own = np.arange(first, min(first + CHUNK, count))
        entries = lookups[tables.index(own), _peek(windows, starts[own])].astype(np.int32)
        length, size, dropped = fields(entries)
        bits = _peek(windows, starts[own] + length)
        value = ((2 * (bits >> (MAX_LENGTH - size + dropped)) + 1) << dropped) >> 1
        value -= ((size > 0) & (bits < 0x8000)) * ((1 << size) - (dropped == 0))
        differences[own] = np.where((entries & 255) == _LOWEST_SIZE, _LOWEST, value)
    return differences


def write_differences(differences: np.ndarray, tables: Tables) -> bytes:
    words, differences = _stacked(tables, Table.by_size), differences.ravel()
    if library := kernels.active():
        data = np.empty(MAX_VALUE_BYTES * len(differences), np.uint8)
        size = library.write_differences(differences, len(differences), words, *tables.schedule(len(differences)), data)
        return data[:size].tobytes()

    def part(first: int) -> tuple[np.ndarray, np.ndarray]:
        own = differences[first : first + CHUNK]
        size = sizes_of(own)
        code, length, dropped = words[tables.index(np.arange(first, first + len(own))), size].T
        kept = (size & 15) - dropped
        return (code << kept) | bits_of(own, size & 15, dropped), length + kept

    return joined_bits(map(part, range(0, len(differences), CHUNK)))
