"""Uncompressed samples of a fixed number of bits, in whole words or packed. `locate_plain` finds them in a file."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Self

import numpy as np

from ... import kernels
from ...formats.fields import FieldReader, varint
from .coding import CameraCoding, Planes, SegmentContent, Shape
from .segments import SensorStream

if TYPE_CHECKING:
    from .tiff_image import TiffImage

MAX_BITS = 16
#: The sizes of the words whose bytes some cameras store in reverse.
WORD_BYTES = (1, 2, 4)
_MAX_RUN = 1 << 40
#: The references work on groups of eight samples, which fill a whole number of bytes.
_GROUP_SAMPLES = 8


def _shift_left(values: np.ndarray, bits: int) -> np.ndarray:
    """Shift `values` left by `bits`, or right if that is negative."""
    return values << bits if bits >= 0 else values >> -bits


@dataclass(frozen=True)
class Plain(CameraCoding):
    """Uncompressed samples, packed in runs. A run is usually a row, and starts on a byte."""

    name = "plain"
    v1_number = 0

    #: Of each sample.
    bits: int
    #: Whether a sample's highest bit comes first, and bytes fill from their highest bit.
    highest_first: bool
    #: The bytes of each whole word of this size are stored in reverse.
    word_bytes: int
    #: The samples in each run, and the bytes that it takes with its padding.
    run_samples: int
    run_bytes: int

    @classmethod
    def locate(cls, file: bytes) -> list[SensorStream]:
        """Return the sensor's stream if `file` is an uncompressed RAF or RW2, and otherwise an empty list."""
        from .locate_plain import locate_in_raf_or_rw2

        stream = locate_in_raf_or_rw2(file)
        return [stream] if stream else []

    @classmethod
    def locate_in_tiff(cls, image: "TiffImage") -> SensorStream | None:
        """Return the stream of a TIFF `image` if its bytes look like uncompressed samples, and otherwise None."""
        from .locate_plain import MAYBE_PLAIN_COMPRESSIONS, locate_in_grid

        if image.compression not in MAYBE_PLAIN_COMPRESSIONS:
            return None
        return locate_in_grid(image.file, image.grid, image.bits, image.main.order)

    @classmethod
    def parse(cls, reader: FieldReader) -> Self:
        """Read the packing's five parameters, as `to_bytes` wrote them.

        They are a sample's bits, the bit order, the size of the words whose bytes are reversed, and the samples and the
        bytes of a run, which is usually a row.
        """
        return cls(
            bits=reader.varint(MAX_BITS, 1),
            highest_first=bool(reader.varint(1)),
            word_bytes=reader.varint(max(WORD_BYTES), 1),
            run_samples=reader.varint(_MAX_RUN, 1),
            run_bytes=reader.varint(_MAX_RUN, 1),
        )

    def to_bytes(self) -> bytes:
        """Serialise the packing's five parameters as varints.

        They are a sample's bits, the bit order, the size of the words whose bytes are reversed, and the samples and the
        bytes of a run, which is usually a row.
        """
        return varint(self.bits, self.highest_first, self.word_bytes, self.run_samples, self.run_bytes)

    @property
    def _filled_bytes(self) -> int:
        """The bytes of a run that hold samples. The rest are padding.

        A run is `run_samples` uncompressed samples, usually a row, which take `run_bytes` bytes with their padding.
        """
        return -(-self.run_samples * self.bits // 8)

    def length(self, shape: Shape) -> int:
        """Return the bytes that samples of `shape` (rows, columns) take.

        A run is `run_samples` uncompressed samples, usually a row, which take `run_bytes` bytes with their padding.
        """
        return shape[0] * shape[1] // self.run_samples * self.run_bytes

    def fits(self, shape: Shape, length: int) -> bool:
        """Return whether samples of `shape` (rows, columns) make whole runs that take exactly `length` bytes.

        A run is `run_samples` uncompressed samples, usually a row, which take `run_bytes` bytes with their padding.
        """
        are_whole_runs = shape[0] * shape[1] % self.run_samples == 0
        return are_whole_runs and self._filled_bytes <= self.run_bytes and length == self.length(shape)

    def read(self, data: bytes, shape: Shape) -> SegmentContent:
        """Unpack the start of `data` to one plane of `shape` (rows, columns)."""
        kernels.require(self.fits(shape, self.length(shape)), "the samples make whole runs, which fit their bytes")
        stored = self._reverse_words(np.frombuffer(data, np.uint8, self.length(shape)))
        samples = self._unpack_runs(stored.reshape(-1, self.run_bytes))
        return SegmentContent((samples.reshape(shape),))

    def write(self, planes: Planes, choices: None) -> bytes:
        """Pack the one plane in `planes` into bytes, with zeros for padding. This coding has no `choices`."""
        (samples,) = planes
        shape = samples.shape[0], samples.shape[1]
        kernels.require(self.fits(shape, self.length(shape)), "the samples make whole runs, which fit their bytes")
        stored = self._pack_runs(samples.reshape(-1, self.run_samples))
        return self._reverse_words(stored.ravel()).tobytes()

    def _reverse_words(self, data: np.ndarray) -> np.ndarray:
        """Return the vector of bytes `data` with each whole word of `word_bytes` bytes reversed."""
        if self.word_bytes == 1:
            return data
        end = len(data) // self.word_bytes * self.word_bytes
        return np.concatenate([data[:end].reshape(-1, self.word_bytes)[:, ::-1].ravel(), data[end:]])

    def _runs_struct(self, runs: int) -> kernels.Struct:
        """Return the C struct that describes `runs` runs of this packing to the kernels.

        A run is `run_samples` uncompressed samples, usually a row, which take `run_bytes` bytes with their padding.
        """
        kernels.require(1 <= self.bits <= MAX_BITS, "a sample has 1 to 16 bits")
        return kernels.compiled().struct(
            "PlainRuns",
            runs=runs,
            run_samples=self.run_samples,
            run_bytes=self.run_bytes,
            bits=self.bits,
            highest_first=self.highest_first,
        )

    def _sample_byte_overlaps(self) -> Iterator[tuple[int, int, int]]:
        """For a group of eight samples, yield (sample, byte, shift) wherever a sample has bits in a byte.

        Shifting that byte left by `shift`, which may be negative, puts those bits in their place in the sample.
        """
        for sample in range(_GROUP_SAMPLES):
            first_bit = sample * self.bits
            end_bit = first_bit + self.bits
            for byte in range(first_bit // 8, (end_bit - 1) // 8 + 1):
                shift = end_bit - 8 * (byte + 1) if self.highest_first else 8 * byte - first_bit
                yield sample, byte, shift

    def _unpack_runs_in_c(self, stored: np.ndarray) -> np.ndarray:
        """Unpack the bytes `stored` (runs, run_bytes) to samples (runs, run_samples), with the kernel.

        A run is `run_samples` uncompressed samples, usually a row, which take `run_bytes` bytes with their padding.
        """
        samples = np.empty((len(stored), self.run_samples), np.uint16)
        kernels.compiled().read_plain(self._runs_struct(len(stored)), stored, samples)
        return samples

    @kernels.reference_for(_unpack_runs_in_c)
    def _unpack_runs(self, stored: np.ndarray) -> np.ndarray:
        """Unpack the bytes `stored` (runs, run_bytes) to samples (runs, run_samples).

        A run is `run_samples` uncompressed samples, usually a row, which take `run_bytes` bytes with their padding.
        """
        runs = len(stored)
        groups = -(-self.run_samples // _GROUP_SAMPLES)
        missing_bytes = groups * self.bits - self._filled_bytes
        group_bytes = np.pad(stored[:, : self._filled_bytes], ((0, 0), (0, missing_bytes))).reshape(runs, groups, -1)
        samples = np.zeros((runs, groups, _GROUP_SAMPLES), np.uint16)
        mask = (1 << self.bits) - 1
        for sample, byte, shift in self._sample_byte_overlaps():
            samples[..., sample] |= _shift_left(group_bytes[..., byte].astype(np.uint16), shift) & mask
        return samples.reshape(runs, -1)[:, : self.run_samples]

    def _pack_runs_in_c(self, samples: np.ndarray) -> np.ndarray:
        """Pack `samples` (runs, run_samples) into bytes (runs, run_bytes), with the kernel.

        A run is `run_samples` uncompressed samples, usually a row, which take `run_bytes` bytes with their padding.
        """
        stored = np.zeros((len(samples), self.run_bytes), np.uint8)
        size = kernels.compiled().write_plain(self._runs_struct(len(samples)), np.ascontiguousarray(samples), stored)
        kernels.require(size >= 0, "each run has room for all the bits that are written")
        return stored

    @kernels.reference_for(_pack_runs_in_c)
    def _pack_runs(self, samples: np.ndarray) -> np.ndarray:
        """Pack the lowest `bits` bits of `samples` (runs, run_samples) into bytes (runs, run_bytes).

        A run is `run_samples` uncompressed samples, usually a row, which take `run_bytes` bytes with their padding.
        """
        runs = len(samples)
        padded = np.pad(samples, ((0, 0), (0, -self.run_samples % _GROUP_SAMPLES)))
        groups = padded.reshape(runs, -1, _GROUP_SAMPLES) & ((1 << self.bits) - 1)
        group_bytes = np.zeros((*groups.shape[:2], self.bits), np.uint8)
        for sample, byte, shift in self._sample_byte_overlaps():
            group_bytes[..., byte] |= _shift_left(groups[..., sample], -shift).astype(np.uint8)
        stored = np.zeros((runs, self.run_bytes), np.uint8)
        stored[:, : self._filled_bytes] = group_bytes.reshape(runs, -1)[:, : self._filled_bytes]
        return stored
