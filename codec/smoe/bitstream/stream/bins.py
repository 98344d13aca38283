"""Binary decisions, or bins, with adaptive probabilities, carried by constriction's ANS.

Each bin narrows an interval of ANS's `2 ** 24` quantiles. Once that is small, it is one ANS symbol, and a new one
begins. So constriction handles one symbol for about twelve bits, however many bins those hold.
"""

from typing import Any

import numpy as np

from .....base.errors import damaged
from ....entropy.tables import TOTAL

_MIN_INTERVAL = 1 << 12
#: A probability is a number of `2 ** -15`, and is kept this far from both 0 and 1.
_CHANCE_BITS = 15
_CERTAIN = 1 << _CHANCE_BITS
_MIN_CHANCE = 64
#: A context averages a quick and a slow estimate. Both move further until it has seen `_MAX_SEEN` bins.
_QUICK_SHIFT = 4
_MAX_SEEN = 62
#: A number's code has a context for each bit of its length, and one for the first digit of each length.
_MAX_DIGITS = 14
NUMBER_CONTEXTS = 2 * _MAX_DIGITS
_CHECKSUM_FACTOR, _CHECKSUM_MODULUS = 31421, 65521
_WORD = np.dtype("<u4")


def _ans() -> tuple[Any, Any]:
    """Return constriction's ANS coder class, and its model for symbols that each bring a table of their own."""
    import constriction  # A kernel's decoder starts without it.

    return constriction.stream.stack.AnsCoder, constriction.stream.model.Categorical(perfect=False)


def _as_table_entries(intervals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Express each of `intervals` (n, 2), a start and an end, as an entry (n,) of a table of three weights (n, 3).

    constriction adds 1 to each weight, so no entry can be empty. An interval at either end of the quantiles therefore
    becomes the first or the last entry.
    """
    starts, ends = intervals.T
    is_first = starts == 0
    is_last = ends == TOTAL
    second_starts = np.where(is_first, ends, np.where(is_last, 1, starts))
    third_starts = np.where(is_first, TOTAL - 1, np.where(is_last, starts, ends))
    frequencies = np.stack([second_starts, third_starts - second_starts, TOTAL - third_starts], 1)
    return (1 - is_first + is_last).astype(np.int32), (frequencies - 1).astype(np.float32)


def write_intervals(intervals: np.ndarray, checksum: int) -> bytes:
    """Write a slice's `intervals` (n, 2) as an ANS stream, without its trailing zero bytes.

    The coder's state begins as their `checksum` plus one, where it takes almost no room.
    An interval is the start and end of the range of ANS's quantiles to which some consecutive bins have narrowed them.
    """
    coder_class, model = _ans()
    stack = coder_class(np.array([checksum + 1], np.uint32))
    entries, weights = _as_table_entries(intervals)
    stack.encode_reverse(entries, model, weights)
    return stack.get_compressed().astype(_WORD).tobytes().rstrip(b"\0")


def stream_words(stream: bytes) -> np.ndarray:
    """Return the `uint32` words of a slice's ANS `stream`."""
    if not stream or stream.endswith(b"\0"):
        raise damaged("a coded stream is cut short")
    return np.frombuffer(stream + bytes(-len(stream) % _WORD.itemsize), _WORD).astype(np.uint32)


class BinReader:
    """Reads the bins of one slice, and the numbers that are made of them."""

    def __init__(self, words: np.ndarray, contexts: np.ndarray) -> None:
        """Start on the ANS `words`, with `contexts` (n, 3): for each, its two estimates and the bins it has seen."""
        coder_class, self._model = _ans()
        self._stack = coder_class(words)
        #: The contexts as the bins so far have left them. The methods take indices into this list.
        self.contexts: list[list[int]] = contexts.tolist()
        self._checksum = 0
        self._begin_interval()

    def _begin_interval(self) -> None:
        """Widen the interval to all quantiles, and look at the quantile of the next ANS symbol."""
        self._start = 0
        self._length = TOTAL
        _, self._state = self._stack.pos()

    def _end_interval(self) -> None:
        """Take the interval so far off the ANS stack as one symbol, unless it holds no bin, and begin a new one."""
        if self._length < TOTAL:
            _, weights = _as_table_entries(np.array([[self._start, self._start + self._length]]))
            self._stack.decode(self._model, weights)
            self._checksum = (self._checksum * _CHECKSUM_FACTOR + self._start) % _CHECKSUM_MODULUS
            self._begin_interval()

    @property
    def is_exhausted(self) -> bool:
        """Whether the state has fallen to zero, which that of an intact stream never does."""
        return not self._state

    def finish(self) -> bool:
        """End the slice, and return whether its stream has been used up and matches its checksum."""
        self._end_interval()
        return self._stack.get_compressed().tolist() == [self._checksum + 1]

    def _narrow(self, chance: int) -> int:
        """Read one bin whose probability of being 0 is `chance`.

        `chance` is in units of `2 ** -15`. The bin keeps its part of the present interval of ANS's quantiles.
        """
        zeros = self._length * chance >> _CHANCE_BITS
        is_one = self._state % TOTAL >= self._start + zeros
        if is_one:
            self._start += zeros
            self._length -= zeros
        else:
            self._length = zeros
        if self._length < _MIN_INTERVAL:
            self._end_interval()
        return int(is_one)

    def bin(self, context: int) -> int:
        """Read one bin in `context`, and move the context's estimates towards it.

        `context` is an index into the reader's list of adaptive probabilities.
        """
        quick, slow, seen = self.contexts[context]
        result = self._narrow(min(max((quick + slow) // 2, _MIN_CHANCE), _CERTAIN - _MIN_CHANCE))
        slow_shift = (seen + 2).bit_length()
        goal = 0 if result else _CERTAIN - 1
        quick += (goal - quick) >> min(slow_shift, _QUICK_SHIFT)
        slow += (goal - slow) >> slow_shift
        self.contexts[context] = [quick, slow, min(seen + 1, _MAX_SEEN)]
        return result

    def raw_bits(self, count: int) -> int:
        """Read a number of `count` bits, the highest first, each as likely to be 0 as 1."""
        result = 0
        for _ in range(count):
            result = 2 * result + self._narrow(_CERTAIN // 2)
        return result

    def unary(self, contexts: np.ndarray, most: int) -> int:
        """Read a number from 0 to `most` in unary, with one of `contexts` for each place.

        `contexts` holds indices into the reader's list of adaptive probabilities.
        """
        result = 0
        while result < most and self.bin(contexts[result]):
            result += 1
        return result

    def number(self, contexts: np.ndarray) -> int:
        """Read a number from 0 up, as the Elias gamma code of one more than it, with `NUMBER_CONTEXTS` contexts.

        `contexts` holds indices into the reader's list of adaptive probabilities.
        """
        digits = self.unary(contexts, _MAX_DIGITS)
        if not digits:
            return 0
        first = self.bin(contexts[_MAX_DIGITS + digits - 1])
        return ((2 + first) << (digits - 1)) + self.raw_bits(digits - 1) - 1

    def signed_number(self, contexts: np.ndarray) -> int:
        """Read a magnitude as `number` does, and then its sign unless it is zero.

        `contexts` holds indices into the reader's list of adaptive probabilities.
        """
        magnitude = self.number(contexts)
        return -magnitude if magnitude and self.raw_bits(1) else magnitude
