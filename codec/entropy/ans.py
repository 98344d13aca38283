"""One stream of symbols, coded by ANS with the table bank.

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


def _open(bank: str, words: np.ndarray | None) -> Any:
    if library := kernels.active():
        return compiled.Stream(library, bank, words)
    from . import reference

    return reference.Writer(bank) if words is None else reference.Reader(bank, words)


class Coder:
    def __init__(self, bank: str, words: np.ndarray | None) -> None:
        self._stream, self.encoding = _open(bank, words), words is None
        #: The `Coder *` with which a kernel goes on with this stream; None on the reference.
        self.handle = self._stream.handle

    def _known(self, symbols: np.ndarray | None) -> np.ndarray | None:
        if not self.encoding:
            return None
        assert symbols is not None
        return symbols.ravel()

    def logistic(self, mean: np.ndarray, scale_index: np.ndarray, symbols: np.ndarray | None) -> np.ndarray:
        """Integers of any shape, each with a fixed-point mean and a scale of the bank's distribution."""
        return self._stream.logistic(mean.ravel(), scale_index.ravel(), self._known(symbols)).reshape(mean.shape)

    def flags(self, table: np.ndarray, flags: np.ndarray | None) -> np.ndarray:
        """Booleans (n,), each with one of the bank's flag tables."""
        return self._stream.flags(table, self._known(flags))

    def uniform(self, sizes: np.ndarray, values: np.ndarray | None) -> np.ndarray:
        """Integers (n,), each from 0 to its size less one. Sizes run from 1 to `2 ** 23`."""
        return self._stream.uniform(sizes, self._known(values))


class Encoder(Coder):
    def __init__(self, bank: str = LOGISTIC) -> None:
        super().__init__(bank, None)

    def finish(self) -> bytes:
        """The checksum of the symbols, then the coder's words without their trailing zero bytes."""
        words = self._stream.words().astype(_WORD).tobytes().rstrip(b"\0")
        return self._stream.checksum.to_bytes(_CHECKSUM_BYTES, "little") + words


class Decoder(Coder):
    def __init__(self, stream: bytes, bank: str = LOGISTIC) -> None:
        words = stream[_CHECKSUM_BYTES:]
        if len(stream) < _CHECKSUM_BYTES or words.endswith(b"\0"):
            raise damaged("a coded stream is cut short")
        self._expected = int.from_bytes(stream[:_CHECKSUM_BYTES], "little")
        super().__init__(bank, np.frombuffer(words + bytes(-len(words) % _WORD.itemsize), _WORD).astype(np.uint32))

    def finish(self) -> None:
        """Wrong data decodes without complaint, so this check is what stands between it and a wrong picture."""
        if self._stream.checksum != self._expected or not self._stream.is_empty():
            raise damaged("the decoded symbols fail their checksum")
