"""One stream of symbols, through constriction's ANS coder and the table bank.

`Encoder` and `Decoder` have the same methods. Each takes the symbols' distributions and the symbols
themselves, which a decoder does not have and ignores, and returns the symbols. So one function can
describe a stream for both directions.
"""

import zlib
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cache
from typing import Any

import constriction
import numpy as np

from ...formats.errors import damaged
from . import tables

#: No symbol, and no mean, may be further from zero than this.
SYMBOL_LIMIT = 1 << 20
_ESCAPE_LENGTHS = 23
_CHECKSUM_BYTES = 4
_WORD = np.dtype("<u4")

Model = Callable[[int], Any]


def exact_model(frequencies: np.ndarray) -> Any:
    """constriction takes no integer table. It adds 1 to each weight, and these already have the right sum."""
    return constriction.stream.model.Categorical((frequencies - 1).astype(np.float64), perfect=False)


@cache
def _logistic_model(table: int) -> Any:
    return exact_model(tables.logistic_table(table))


@cache
def _flag_model(table: int) -> Any:
    return exact_model(tables.flag_table(table))


_UNIFORM = constriction.stream.model.Uniform()


def _runs(table: np.ndarray) -> tuple[np.ndarray, list[tuple[int, int]]]:
    """The order that sorts symbols by table, and each used table with its count. One call per table is fastest."""
    counts = np.bincount(table)
    used = np.flatnonzero(counts)
    return table.argsort(kind="stable"), list(zip(used.tolist(), counts[used].tolist(), strict=True))


class Coder(ABC):
    def __init__(self) -> None:
        self._checksum = 0

    @abstractmethod
    def _by_table(self, model: Model, table: np.ndarray, entries: np.ndarray | None) -> np.ndarray: ...

    @abstractmethod
    def _by_size(self, sizes: np.ndarray, values: np.ndarray | None) -> np.ndarray: ...

    def _note(self, symbols: np.ndarray) -> np.ndarray:
        self._checksum = zlib.crc32(np.ascontiguousarray(symbols, "<i4").data, self._checksum)
        return symbols

    def logistic(self, mean: np.ndarray, scale_index: np.ndarray, symbols: np.ndarray | None) -> np.ndarray:
        """Integers of any shape, each with a fixed-point mean and one of the bank's scales."""
        table, centre, sign = tables.choose(mean.ravel(), scale_index.ravel())
        radius = tables.RADII.take(table)
        offsets = entries = None
        if symbols is not None:
            offsets = (symbols.ravel().astype(np.int32) - centre) * sign
            entries = np.minimum((offsets + radius).view(np.uint32), (2 * radius + 1).view(np.uint32)).view(np.int32)
        coded = self._by_table(_logistic_model, table, entries) - radius
        if len(escaped := np.flatnonzero(coded > radius)):
            coded[escaped] = self._escapes(radius[escaped], None if offsets is None else offsets[escaped])
        return self._note(coded * sign + centre).reshape(mean.shape)

    def _escapes(self, radius: np.ndarray, offsets: np.ndarray | None) -> np.ndarray:
        """Offsets beyond their tables: twice the excess, plus 1 if negative, as a length and that many bits."""
        number = None if offsets is None else 2 * (np.abs(offsets) - radius) + (offsets < 0)
        length = None if number is None else np.frexp(number)[1] - 2
        top = 2 << self._by_size(np.full_like(radius, _ESCAPE_LENGTHS), length)
        coded = top + self._by_size(top, None if number is None else number - top)
        return ((coded >> 1) + radius) * (1 - 2 * (coded & 1))

    def flags(self, table: np.ndarray, flags: np.ndarray | None) -> np.ndarray:
        """Booleans (n,), each with one of the bank's flag tables."""
        entries = None if flags is None else flags.astype(np.int32)
        return self._note(self._by_table(_flag_model, table.astype(np.uint8), entries)).astype(bool)

    def uniform(self, sizes: np.ndarray, values: np.ndarray | None) -> np.ndarray:
        """Integers (n,), each from 0 to its size less one. Sizes run from 1 to `2 ** 23`."""
        result = np.zeros(len(sizes), np.int32)
        if (open_ := sizes > 1).any():
            result[open_] = self._by_size(sizes[open_].astype(np.int32), None if values is None else values[open_])
        return self._note(result)


class Encoder(Coder):
    def __init__(self) -> None:
        super().__init__()
        # ANS is a stack, so nothing can be pushed until the last symbol is known.
        self._pushes: list[Callable[[Any], None]] = []

    def _by_table(self, model: Model, table: np.ndarray, entries: np.ndarray | None) -> np.ndarray:
        assert entries is not None
        order, runs = _runs(table)
        # Most streams fit a narrow type, and a large picture has tens of millions of symbols waiting here.
        held = entries.take(order).astype(np.min_scalar_type(entries.max(initial=0)))

        def push(stack: Any) -> None:
            ordered, end = held.astype(np.int32), len(held)
            for index, count in reversed(runs):
                stack.encode_reverse(ordered[end - count : end], model(index))
                end -= count

        self._pushes.append(push)
        return entries

    def _by_size(self, sizes: np.ndarray, values: np.ndarray | None) -> np.ndarray:
        assert values is not None
        held = values.astype(np.int32)
        self._pushes.append(lambda stack: stack.encode_reverse(held, _UNIFORM, sizes))
        return held

    def finish(self) -> bytes:
        """The checksum of the symbols, then the coder's words without their trailing zero bytes."""
        stack = constriction.stream.stack.AnsCoder()
        while self._pushes:
            self._pushes.pop()(stack)
        words = stack.get_compressed().astype(_WORD).tobytes().rstrip(b"\0")
        return self._checksum.to_bytes(_CHECKSUM_BYTES, "little") + words


class Decoder(Coder):
    def __init__(self, stream: bytes) -> None:
        super().__init__()
        words = stream[_CHECKSUM_BYTES:]
        if len(stream) < _CHECKSUM_BYTES or words.endswith(b"\0"):
            raise damaged("a coded stream is cut short")
        self._expected = int.from_bytes(stream[:_CHECKSUM_BYTES], "little")
        padded = np.frombuffer(words + bytes(-len(words) % _WORD.itemsize), _WORD)
        self._stack = constriction.stream.stack.AnsCoder(padded.astype(np.uint32))

    def _by_table(self, model: Model, table: np.ndarray, entries: np.ndarray | None) -> np.ndarray:
        order, runs = _runs(table)
        result = np.empty(len(table), np.int32)
        if runs:
            decode = self._stack.decode
            result[order] = np.concatenate([decode(model(index), count) for index, count in runs])
        return result

    def _by_size(self, sizes: np.ndarray, values: np.ndarray | None) -> np.ndarray:
        return self._stack.decode(_UNIFORM, sizes)

    def finish(self) -> None:
        """Wrong data decodes without complaint, so this check is what stands between it and a wrong picture."""
        if self._checksum != self._expected or not self._stack.is_empty():
            raise damaged("the decoded symbols fail their checksum")
