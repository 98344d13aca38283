"""`reference.py` on the kernels of `kernels/src/common/coder.h`. constriction still writes the words."""

from typing import Any

import numpy as np

from ...kernels import Library
from . import table_sets

_WEIGHTS = 3


def _filled(values: np.ndarray | None, like: np.ndarray, kind: type) -> np.ndarray:
    """What a kernel reads if it encodes, and fills if it decodes."""
    assert like.ndim == 1 and (values is None or values.shape == like.shape)
    return np.zeros(len(like), kind) if values is None else np.ascontiguousarray(values, kind)


class Stream:
    """A writer, or with `words` a reader."""

    def __init__(self, library: Library, bank_name: str, words: np.ndarray | None = None) -> None:
        self._library, self._bank_name = library, bank_name
        # The C coder only points to the bank and the words. Two threads may each have made a bank, and one is cached.
        self._bank, self._words = table_sets.for_kernels(bank_name, library), words
        handle = library.new_coder(self._bank, words is None, words, 0 if words is None else len(words))
        if not handle:
            raise MemoryError
        self.handle = library.ffi.gc(handle, library.free_coder)

    @property
    def checksum(self) -> int:
        """Every stream ends by asking for this, so it is where a lack of memory shows."""
        if self.handle.failed:
            raise MemoryError
        return self.handle.checksum

    def logistic(self, mean: np.ndarray, scale_index: np.ndarray, symbols: np.ndarray | None) -> np.ndarray:
        coded, scales = _filled(symbols, mean, np.int32), _filled(scale_index, mean, np.uint8)
        self._library.code_logistic(self.handle, len(coded), np.ascontiguousarray(mean, np.int32), scales, coded)
        return coded

    def flags(self, table: np.ndarray, flags: np.ndarray | None) -> np.ndarray:
        coded = _filled(flags, table, bool)
        self._library.code_flags(self.handle, len(coded), np.ascontiguousarray(table, np.uint8), coded)
        return coded

    def uniform(self, sizes: np.ndarray, values: np.ndarray | None) -> np.ndarray:
        coded = _filled(values, sizes, np.int32).copy()
        self._library.code_uniform(self.handle, len(coded), np.ascontiguousarray(sizes, np.int32), coded)
        return coded

    def _array(self, held: Any, kind: type, width: int = 1) -> np.ndarray:
        size = held.count * width * np.dtype(kind).itemsize
        return np.frombuffer(self._library.ffi.buffer(held.items, size) if size else b"", kind)

    def words(self) -> np.ndarray:
        import constriction

        stack, each_its_own = constriction.stream.stack.AnsCoder(), constriction.stream.model.Categorical(perfect=False)
        while self._library.next_pushes(self.handle):
            entries = self._array(self.handle.entries, np.int32)
            weights = self._array(self.handle.weights, np.float32).reshape(-1, _WEIGHTS)
            for table, count in self._array(self.handle.pushes, np.int32, 2).reshape(-1, 2)[::-1].tolist():
                if table == self._library.MIXED_TABLES:
                    stack.encode_reverse(entries[-count:], each_its_own, weights[-count:])
                    weights = weights[:-count]
                else:
                    stack.encode_reverse(entries[-count:], table_sets.model(self._bank_name, table))
                entries = entries[:-count]
        return stack.get_compressed()

    def is_empty(self) -> bool:
        return not (self.handle.state or self.handle.left)
