"""Nikon's and Pentax's compression: lossless JPEG's differences along the rows of a mosaic, with no markers."""

from dataclasses import dataclass

import numpy as np

from ...formats.fields import FieldReader, number
from .huffman import Table, Tables, read_differences, write_differences
from .prediction import differences_of, samples_of

_MAX_SAMPLE, _MAX_ROW = 65535, 65535


@dataclass(frozen=True)
class RowDifferences:
    table: Table
    #: What the samples of the first 2 x 2 cell are predicted to be, row by row.
    start: tuple[int, ...] = (0, 0, 0, 0)
    #: Some of Nikon's lossy files go on with a coarser table from this row on. Zero is none.
    split: int = 0
    later_table: Table | None = None

    @classmethod
    def parse(cls, reader: FieldReader) -> "RowDifferences":
        table, start = Table.parse(reader), tuple(reader.number(_MAX_SAMPLE) for _ in range(4))
        split = reader.number(_MAX_ROW)
        return cls(table, start, split, Table.parse(reader) if split else None)

    def to_bytes(self) -> bytes:
        later = self.later_table.to_bytes() if self.later_table else b""
        return self.table.to_bytes() + number(*self.start, self.split) + later

    def fits(self, shape: tuple[int, ...], length: int) -> bool:
        return shape[1] >= 2 and self.split < shape[0] and shape[0] * shape[1] <= 8 * length

    @property
    def _start(self) -> np.ndarray:
        return np.array(self.start, np.uint16).reshape(2, 2)

    def _tables(self, columns: int) -> Tables:
        return Tables((self.table,), self.later_table, self.split * columns)

    def read(self, data: bytes, shape: tuple[int, int]) -> np.ndarray:
        return samples_of(
            read_differences(data, self._tables(shape[1]), shape[0] * shape[1]).reshape(shape), self._start
        )

    def write(self, samples: np.ndarray) -> bytes:
        return write_differences(differences_of(samples, self._start), self._tables(samples.shape[1]))
