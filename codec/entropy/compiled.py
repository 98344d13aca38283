"""`reference.py` on the kernels of `kernels/src/common/coder.h`. constriction still writes the words."""

from typing import Any

import numpy as np

from ... import kernels
from . import table_sets

#: In a push of mixed tables, each symbol has a table of its own with this many entries.
_MIXED_TABLE_ENTRIES = 3


def _batch_array(values: np.ndarray | None, parameters: np.ndarray, dtype: type) -> np.ndarray:
    """Return `values` as a contiguous array of `dtype` for a kernel to read, or for None one for it to fill.

    `parameters` is another array of the same batch, (n,), whose length the result must have.
    """
    kernels.require(parameters.ndim == 1, "a batch of symbols is a vector")
    if values is None:
        return np.zeros(len(parameters), dtype)
    kernels.require(values.shape == parameters.shape, "the arrays of a batch have one length")
    return np.ascontiguousarray(values, dtype)


class Stream:
    """An ANS stream in the kernels' build `library`: a reader of the `uint32` `words`, or without them a writer."""

    def __init__(self, library: kernels.Library, table_set: str, words: np.ndarray | None = None) -> None:
        """Start a decoder of the ANS `words`, or an encoder if there are none, with the table set of this name."""
        self._library = library
        self._table_set = table_set
        # The C coder only points to these two, so they are kept alive here. The cache is not enough for the tables:
        # two threads may each have made them, and it keeps only one.
        self._tables = table_sets.for_kernels(table_set, library)
        self._words = words
        handle = library.new_coder(self._tables, words is None, words, 0 if words is None else len(words))
        if not handle:
            raise MemoryError
        self.handle = library.ffi.gc(handle, library.free_coder)

    @property
    def checksum(self) -> int:
        """The CRC-32 of the symbols so far. Every stream ends by asking for it, so a lack of memory is raised here."""
        if self.handle.failed:
            raise MemoryError
        return self.handle.checksum

    def logistic(self, mean: np.ndarray, scale_index: np.ndarray, symbols: np.ndarray | None) -> np.ndarray:
        """Encode `symbols` (n,), or decode them if None, each by its fixed-point `mean` and its `scale_index`."""
        coded = _batch_array(symbols, mean, np.int32)
        scales = _batch_array(scale_index, mean, np.uint8)
        self._library.code_logistic(self.handle, len(coded), np.ascontiguousarray(mean, np.int32), scales, coded)
        return coded

    def flags(self, table: np.ndarray, flags: np.ndarray | None) -> np.ndarray:
        """Encode `flags` (n,), or decode them if None, each by the flag table whose number is in `table`."""
        coded = _batch_array(flags, table, bool)
        self._library.code_flags(self.handle, len(coded), np.ascontiguousarray(table, np.uint8), coded)
        return coded

    def uniform(self, sizes: np.ndarray, values: np.ndarray | None) -> np.ndarray:
        """Encode `values` (n,), or decode them if None, each uniform from 0 to its entry in `sizes` less one."""
        coded = _batch_array(values, sizes, np.int32).copy()
        self._library.code_uniform(self.handle, len(coded), np.ascontiguousarray(sizes, np.int32), coded)
        return coded

    def _view(self, c_list: Any, dtype: type, numbers_per_item: int = 1) -> np.ndarray:
        """View one of the C coder's `List`s as a flat array of `dtype`, without copying it.

        Each item of `c_list` is a struct of `numbers_per_item` numbers of that type, or a single number.
        """
        size = c_list.count * numbers_per_item * np.dtype(dtype).itemsize
        return np.frombuffer(self._library.ffi.buffer(c_list.items, size) if size else b"", dtype)

    def words(self) -> np.ndarray:
        """Push all that this writer was given onto constriction's ANS stack, last first, and return the words."""
        import constriction

        stack = constriction.stream.stack.AnsCoder()
        table_per_symbol = constriction.stream.model.Categorical(perfect=False)
        while self._library.next_pushes(self.handle):
            entries = self._view(self.handle.entries, np.int32)
            weights = self._view(self.handle.weights, np.float32).reshape(-1, _MIXED_TABLE_ENTRIES)
            pushes = self._view(self.handle.pushes, np.int32, 2).reshape(-1, 2)
            for table, count in pushes[::-1].tolist():
                if table == self._library.MIXED_TABLES:
                    stack.encode_reverse(entries[-count:], table_per_symbol, weights[-count:])
                    weights = weights[:-count]
                else:
                    stack.encode_reverse(entries[-count:], table_sets.model(self._table_set, table))
                entries = entries[:-count]
        return stack.get_compressed()

    def is_empty(self) -> bool:
        """Return whether this reader has used up its stream."""
        return not (self.handle.state or self.handle.left)


def open_stream(table_set: str, words: np.ndarray | None) -> Any:
    """Start an ANS stream in C with the table set of this name: a reader of `words`, or for None a writer."""
    return Stream(kernels.compiled(), table_set, words)
