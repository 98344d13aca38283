"""Samples of a fixed number of bits, in whole words or packed."""

from dataclasses import dataclass

import numpy as np

from ... import kernels
from ...formats.fields import FieldReader, number

MAX_BITS = 16
WORD_BYTES = (1, 2, 4)
_MAX_RUN = 1 << 40
#: Eight samples fill a whole number of bytes.
_GROUP = 8


@dataclass(frozen=True)
class Plain:
    bits: int
    #: Whether a sample's highest bit comes first, and bytes fill from their highest bit.
    highest_first: bool
    #: The bytes of each whole word of this size are stored in reverse.
    word_bytes: int
    #: Runs, which are mostly rows, start on bytes.
    run_samples: int
    run_bytes: int

    @classmethod
    def parse(cls, reader: FieldReader) -> "Plain":
        bits, highest_first, word_bytes = (
            reader.number(MAX_BITS, 1),
            reader.number(1),
            reader.number(max(WORD_BYTES), 1),
        )
        return cls(bits, bool(highest_first), word_bytes, reader.number(_MAX_RUN, 1), reader.number(_MAX_RUN, 1))

    def to_bytes(self) -> bytes:
        return number(self.bits, self.highest_first, self.word_bytes, self.run_samples, self.run_bytes)

    @property
    def _filled(self) -> int:
        return -(-self.run_samples * self.bits // 8)

    def length(self, shape: tuple[int, ...]) -> int:
        return shape[0] * shape[1] // self.run_samples * self.run_bytes

    def fits(self, shape: tuple[int, ...], length: int) -> bool:
        whole_runs = shape[0] * shape[1] % self.run_samples == 0
        return whole_runs and self._filled <= self.run_bytes and length == self.length(shape)

    def _runs(self, shape: tuple[int, ...]) -> int:
        if not self.fits(shape, self.length(shape)):
            raise ValueError("the runs do not fit the samples")
        return shape[0] * shape[1] // self.run_samples

    def _reverse_words(self, data: np.ndarray) -> np.ndarray:
        if self.word_bytes == 1:
            return data
        whole = len(data) // self.word_bytes * self.word_bytes
        return np.concatenate([data[:whole].reshape(-1, self.word_bytes)[:, ::-1].ravel(), data[whole:]])

    def _struct(self, library: kernels.Library, runs: int) -> kernels.Struct:
        fields = {name: getattr(self, name) for name in ("run_samples", "run_bytes", "bits", "highest_first")}
        return library.struct("PlainRuns", runs=runs, **fields)

    def _overlaps(self) -> list[tuple[int, int, int]]:
        """For a group: each sample, each byte that it touches, and how far left that byte's bits lie in the sample."""
        return [
            (
                index,
                byte,
                (index + 1) * self.bits - 8 * (byte + 1) if self.highest_first else 8 * byte - index * self.bits,
            )
            for index in range(_GROUP)
            for byte in range(index * self.bits // 8, ((index + 1) * self.bits - 1) // 8 + 1)
        ]

    def read(self, data: bytes, shape: tuple[int, int]) -> np.ndarray:
        runs = self._runs(shape)
        stored = self._reverse_words(np.frombuffer(data, np.uint8, runs * self.run_bytes))
        if library := kernels.active():
            library.read_plain(self._struct(library, runs), stored, samples := np.empty(shape, np.uint16))
            return samples
        groups = -(-self.run_samples // _GROUP)
        filled = stored.reshape(runs, -1)[:, : self._filled]
        filled = np.pad(filled, ((0, 0), (0, groups * self.bits - self._filled))).reshape(runs, groups, -1)
        samples = np.zeros((runs, groups, _GROUP), np.uint16)
        for index, byte, shift in self._overlaps():
            samples[..., index] |= _shifted(filled[..., byte].astype(np.uint16), shift) & ((1 << self.bits) - 1)
        return samples.reshape(runs, -1)[:, : self.run_samples].reshape(shape)

    def write(self, samples: np.ndarray) -> bytes:
        """Unused bits are zero."""
        runs = self._runs(samples.shape)
        stored = np.zeros((runs, self.run_bytes), np.uint8)
        if library := kernels.active():
            library.write_plain(self._struct(library, runs), np.ascontiguousarray(samples), stored)
        else:
            grouped = np.pad(samples.reshape(runs, -1), ((0, 0), (0, -self.run_samples % _GROUP)))
            grouped = grouped.reshape(runs, -1, _GROUP) & ((1 << self.bits) - 1)
            filled = np.zeros((*grouped.shape[:2], self.bits), np.uint8)
            for index, byte, shift in self._overlaps():
                filled[..., byte] |= _shifted(grouped[..., index], -shift).astype(np.uint8)
            stored[:, : self._filled] = filled.reshape(runs, -1)[:, : self._filled]
        return self._reverse_words(stored.ravel()).tobytes()


def _shifted(values: np.ndarray, left: int) -> np.ndarray:
    return values << left if left >= 0 else values >> -left
