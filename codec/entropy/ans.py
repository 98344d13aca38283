"""One stream of symbols, coded by ANS with a table set.

`Encoder` and `Decoder` have the same methods. Each takes the symbols' distributions and the symbols
themselves, which a decoder does not have and ignores, and returns the symbols. So one function can
describe a stream for both directions.
"""

from typing import Any

import numpy as np

from ... import kernels
from ...base.errors import damaged
from . import compiled
from .table_sets import LOGISTIC

#: No symbol, and no mean, may be further from zero than this.
SYMBOL_LIMIT = 1 << 20
_CHECKSUM_BYTES = 4
_WORD = np.dtype("<u4")


@kernels.reference_for(compiled.open_stream)
def _open_stream(table_set: str, words: np.ndarray | None) -> Any:
    """Start an ANS stream with the table set of this name: a reader of the `uint32` `words`, or for None a writer."""
    from . import reference

    return reference.Writer(table_set) if words is None else reference.Reader(table_set, words)


class Coder:
    """The methods that `Encoder` and `Decoder` share. Each codes one batch of symbols, and returns them.

    `table_set` names the distribution of `logistic`. `words` is the stream to decode, or None to encode.
    """

    def __init__(self, table_set: str, words: np.ndarray | None) -> None:
        self._stream = _open_stream(table_set, words)
        self.encoding = words is None
        #: The `Coder *` with which a kernel continues this stream. It is None on the reference.
        self.handle = self._stream.handle

    def _symbols_to_encode(self, symbols: np.ndarray | None) -> np.ndarray | None:
        """Return `symbols` as a flat array if this coder encodes, and None if it decodes."""
        if not self.encoding:
            return None
        if symbols is None:
            raise ValueError("an encoder must be given the symbols")
        return symbols.ravel()

    def logistic(self, mean: np.ndarray, scale_index: np.ndarray, symbols: np.ndarray | None) -> np.ndarray:
        """Encode the integers `symbols`, or decode them, with the table set's distribution, and return them.

        All three arrays have one shape. `mean` is in fixed point, with `FRACTION_BITS` after the point, and
        `scale_index` chooses among the table set's scales. A decoder ignores `symbols`.
        """
        coded = self._stream.logistic(mean.ravel(), scale_index.ravel(), self._symbols_to_encode(symbols))
        return coded.reshape(mean.shape)

    def flags(self, table: np.ndarray, flags: np.ndarray | None) -> np.ndarray:
        """Encode the booleans `flags` (n,), or decode them, and return them. A decoder ignores `flags`.

        `table` (n,) gives each flag's table, from 0, where a 1 is rarest, to 255.
        """
        return self._stream.flags(table, self._symbols_to_encode(flags))

    def uniform(self, sizes: np.ndarray, values: np.ndarray | None) -> np.ndarray:
        """Encode the integers `values` (n,), or decode them, and return them. A decoder ignores `values`.

        Each is equally likely to be any from 0 to its entry in `sizes` less one. Sizes run from 1 to `2 ** 23`.
        """
        return self._stream.uniform(sizes, self._symbols_to_encode(values))


class Encoder(Coder):
    """Writes one ANS stream with the table set of the given name."""

    def __init__(self, table_set: str = LOGISTIC) -> None:
        super().__init__(table_set, None)

    def finish(self) -> bytes:
        """Return the coded stream: the symbols' checksum, and then the ANS words without their trailing zero bytes."""
        words = self._stream.words().astype(_WORD).tobytes().rstrip(b"\0")
        return self._stream.checksum.to_bytes(_CHECKSUM_BYTES, "little") + words


class Decoder(Coder):
    """Reads a `stream` that `Encoder` wrote with the same table set."""

    def __init__(self, stream: bytes, table_set: str = LOGISTIC) -> None:
        words = stream[_CHECKSUM_BYTES:]
        if len(stream) < _CHECKSUM_BYTES or words.endswith(b"\0"):
            raise damaged("a coded stream is cut short")
        self._expected_checksum = int.from_bytes(stream[:_CHECKSUM_BYTES], "little")
        padding = bytes(-len(words) % _WORD.itemsize)
        super().__init__(table_set, np.frombuffer(words + padding, _WORD).astype(np.uint32))

    def finish(self) -> None:
        """Raise `TriptychError` unless the whole stream has been read, and its symbols match its checksum.

        Wrong data decodes without complaint, so this check is what stands between it and a wrong picture.
        """
        if self._stream.checksum != self._expected_checksum or not self._stream.is_empty():
            raise damaged("the decoded symbols fail their checksum")
