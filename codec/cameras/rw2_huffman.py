"""Panasonic's RW2, version 8: stripes of Huffman-coded differences, much as in lossless JPEG.

A stripe is coded in cells of 2 x 2 samples, row by row; each cell goes down its left column and then down its right.
A sample is predicted from the same site of the cell to its left, and in a row's first cell from the cell above.
A difference is the code of its size, and then that many extra bits. Bytes fill from their lowest bit.

A decoder clips each sample to the camera's range. So a difference may overshoot, and that is the only choice.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np

from ... import kernels
from ...base.errors import damaged
from ...formats.fields import FieldReader, varint
from ..entropy import Coder
from .bits import join_bits, written_bytes
from .choice_coding import code_numbers, code_positions
from .coding import CameraCoding, Planes, SegmentContent, Shape
from .huffman import BATCH_VALUES, difference_sizes, extra_bits, invalid_code_error
from .segments import SensorStream

#: Differences have sizes from 0 to 16 bits.
SIZE_COUNT = 17
_MAX_CODE_BITS = 16
_MAX_SAMPLE = 0xFFFF
_CELL_SAMPLES = 4
#: A code and its extra bits take at most this many bytes.
_MAX_SAMPLE_BYTES = 4
#: For `bytes.translate`: each byte with its bits in reverse order.
_REVERSED_BITS = bytes(int(f"{byte:08b}"[::-1], 2) for byte in range(256))


@dataclass(frozen=True)
class SizeCode:
    """The Huffman code for the differences of one size, which is the bit length of their magnitude."""

    code: int
    #: Of the code, in bits; zero if the size has none.
    length: int
    #: How many of a difference's lowest bits are left out. No camera is known to leave out any.
    dropped: int

    def suits(self, size: int) -> bool:
        """Return whether this entry can be used for differences whose magnitude has `size` bits.

        The Huffman code must fit in its stated length, of at most 16 bits. At least one bit of a difference that is not
        zero must be left after the lowest are dropped, since that bit gives the sign.
        """
        return self.length <= _MAX_CODE_BITS and self.code >> self.length == 0 and self.dropped < max(size, 1)


@dataclass(frozen=True)
class Overshoots:
    """The samples that a decoder clips."""

    #: `int64`, rising: their indices in the order of the stream.
    positions: np.ndarray
    #: `int32`: each one's value before clipping, less its value after.
    amounts: np.ndarray


def _to_cells(samples: np.ndarray) -> np.ndarray:
    """Regroup `samples` (rows, columns) in the order of the stream, as (rows of cells, cells in a row, 4).

    A cell is 2 x 2 samples, which go down its left column and then down its right.
    """
    rows, columns = samples.shape
    return samples.reshape(rows // 2, 2, columns // 2, 2).transpose(0, 2, 3, 1).reshape(rows // 2, -1, _CELL_SAMPLES)


@dataclass(frozen=True)
class Rw2Huffman(CameraCoding):
    """Version 8 of Panasonic's RW2. Each stripe is a segment, and its choices are `Overshoots`."""

    name = "panasonic-huffman"
    has_choices = True

    #: One for each size of difference, from 0 to 16. Of two codes that match, the earlier counts.
    codes: tuple[SizeCode, ...]
    #: The predictions of the first cell's four samples, in the order of the stream.
    initial: tuple[int, ...]
    #: Samples are clipped to the range from zero to this.
    highest: int

    @classmethod
    def locate(cls, file: bytes) -> list[SensorStream]:
        """Return the sensor's stream if `file` is an RW2 of version 8, and otherwise an empty list."""
        from .locate_rw2 import locate_huffman

        return locate_huffman(file)

    @classmethod
    def parse(cls, reader: FieldReader) -> Self:
        """Read the parameters that `to_bytes` wrote.

        They are the Huffman codes, the predictions of the first four samples, and the highest value of a sample.
        """
        codes = tuple(SizeCode(*(reader.varint(_MAX_SAMPLE) for _ in range(3))) for _ in range(SIZE_COUNT))
        initial = tuple(reader.varint(_MAX_SAMPLE) for _ in range(_CELL_SAMPLES))
        coding = cls(codes, initial, reader.varint(_MAX_SAMPLE))
        if not coding.is_valid:
            raise damaged("its Huffman table is invalid")
        return coding

    def to_bytes(self) -> bytes:
        """Serialise the table of codes, the initial predictions and the highest value as varints."""
        return varint(*self._table().ravel(), *self.initial, self.highest)

    @property
    def is_valid(self) -> bool:
        """Whether the parameters can be used to read and write a stripe.

        Each bit length of a difference, from 0 to 16, needs an entry in `codes` that passes `SizeCode.suits`: its
        Huffman code fits its stated length, and it does not drop all of a difference's bits. The four initial
        predictions and the highest sample value must fit in 16 bits. A stripe is a rectangle of an RW2's mosaic that is
        Huffman-coded on its own.
        """
        has_codes = len(self.codes) == SIZE_COUNT and all(code.suits(size) for size, code in enumerate(self.codes))
        are_samples = all(0 <= value <= _MAX_SAMPLE for value in (*self.initial, self.highest))
        return has_codes and are_samples and len(self.initial) == _CELL_SAMPLES

    def fits(self, shape: Shape, length: int) -> bool:
        """Return whether `shape` (rows, columns) is whole 2 x 2 cells, and `length` bytes have a bit per sample."""
        rows, columns = shape
        return rows % 2 == 0 and columns % 2 == 0 and rows * columns <= 8 * length

    def _table(self) -> np.ndarray:
        """Return `int32` (17, 3): for each size of difference, its code, the code's length, and the dropped bits.

        A difference's size is the bit length of its magnitude. The dropped bits are how many low bits it leaves out.
        """
        return np.array([(entry.code, entry.length, entry.dropped) for entry in self.codes], np.int32)

    def _lookup(self) -> np.ndarray:
        """Return the Huffman decoding table, `uint16` (65536,), whose index is the next 16 bits of the stream.

        An entry is 256 times the length of the code that those bits start with, plus the bit length of the difference
        that the code announces. It is 0 where no code matches.
        """
        lookup = np.zeros(1 << _MAX_CODE_BITS, np.uint16)
        for size, entry in reversed(list(enumerate(self.codes))):
            if entry.length:
                free_bits = _MAX_CODE_BITS - entry.length
                lookup[entry.code << free_bits : (entry.code + 1) << free_bits] = entry.length << 8 | size
        return lookup

    def _stripe_struct(self, shape: Shape) -> kernels.Struct:
        """Return the C struct that describes a stripe of `shape` (rows, columns) in this coding to the kernels.

        A stripe is a rectangle of an RW2's mosaic that is Huffman-coded on its own.
        """
        rows, columns = shape
        kernels.require(self.is_valid, "the Huffman table and the predictions are valid")
        kernels.require(rows % 2 == 0 and columns % 2 == 0, "the samples make whole cells")
        return kernels.compiled().struct(
            "Rw2Stripe", rows=rows, columns=columns, codes=self._table(), initial=self.initial, highest=self.highest
        )

    def _read_stripe_in_c(self, data: bytes, shape: Shape) -> tuple[np.ndarray, np.ndarray]:
        """Decode `data`, whose highest bits come first, to samples of `shape` and their overshoots, with the kernel.

        An overshoot is a sample's value before it is clipped to the camera's range, less its value after.
        """
        samples = np.empty(shape, np.uint16)
        overshoots = np.zeros(samples.size, np.int32)
        stored = np.frombuffer(data, np.uint8)
        stripe = self._stripe_struct(shape)
        if not kernels.compiled().read_rw2_stripe(stripe, self._lookup(), stored, len(stored), samples, overshoots):
            raise invalid_code_error()
        return samples, overshoots

    def _differences_in(self, data: bytes) -> Iterator[int]:
        """Yield the differences in `data`, whose highest bits come first. Raise `TriptychError` at a bad code."""
        lookup = self._lookup().tolist()
        position = 0
        while True:
            five_bytes = data[position >> 3 : (position >> 3) + 5].ljust(5, b"\0")
            window = int.from_bytes(five_bytes) >> (8 - position % 8) & 0xFFFFFFFF
            length, size = divmod(lookup[window >> _MAX_CODE_BITS], 256)
            dropped = self.codes[size].dropped
            position += length + size - dropped
            if not length or position > 8 * len(data):
                raise invalid_code_error()
            stored_bits = window >> (32 - length - size + dropped) & ((1 << (size - dropped)) - 1)
            # Dropped bits are taken to be in the middle of their range.
            value = (2 * stored_bits + 1) << dropped >> 1
            is_negative = value.bit_length() < size
            yield value - (1 << size) + (dropped == 0) if is_negative else value

    @kernels.reference_for(_read_stripe_in_c)
    def _read_stripe(self, data: bytes, shape: Shape) -> tuple[np.ndarray, np.ndarray]:
        """Decode `data`, whose highest bits come first, to `uint16` samples of `shape` (rows, columns).

        Also return by how much each sample overshoots, as an `int32` vector in the order of the stream. An overshoot is
        a sample's value before a decoder clips it to the camera's range, less its value after.
        """
        samples = np.empty(shape, np.uint16)
        overshoots = np.zeros(samples.size, np.int32)
        differences = self._differences_in(data)
        first_cell = cell = list(self.initial)
        for index, (row, column) in enumerate(np.ndindex(shape[0] // 2, shape[1] // 2)):
            unclipped = [prediction + next(differences) for prediction in (cell if column else first_cell)]
            cell = [min(max(value, 0), self.highest) for value in unclipped]
            if column == 0:
                first_cell = cell
            samples[2 * row : 2 * row + 2, 2 * column : 2 * column + 2] = cell[::2], cell[1::2]
            if cell != unclipped:
                overshoots.reshape(-1, _CELL_SAMPLES)[index] = np.subtract(unclipped, cell)
        return samples, overshoots

    def _write_stripe_in_c(self, samples: np.ndarray, overshoots: Overshoots) -> bytes:
        """Encode `samples` (rows, columns) with their `overshoots`, highest bits first, using the kernel.

        The overshoots say which samples a decoder clips to the camera's range, and by how much.
        """
        positions = overshoots.positions
        kernels.require(len(positions) == len(overshoots.amounts), "each overshoot has an amount")
        stripe = self._stripe_struct((samples.shape[0], samples.shape[1]))
        buffer = np.empty(_MAX_SAMPLE_BYTES * samples.size, np.uint8)
        size = kernels.compiled().write_rw2_stripe(
            stripe, np.ascontiguousarray(samples), positions, overshoots.amounts, len(positions), buffer, len(buffer)
        )
        return written_bytes(buffer, size)

    @kernels.reference_for(_write_stripe_in_c)
    def _write_stripe(self, samples: np.ndarray, overshoots: Overshoots) -> bytes:
        """Encode `samples` (rows, columns) with their `overshoots`, highest bits first. Ones fill the last byte.

        The overshoots say which samples a decoder clips to the camera's range, and by how much.
        """
        cells = _to_cells(samples).astype(np.int32)
        predictions = np.roll(cells, 1, 1)
        predictions[1:, 0] = cells[:-1, 0]
        predictions[0, 0] = self.initial
        differences = (cells - predictions).ravel()
        differences[overshoots.positions] += overshoots.amounts
        table = self._table().astype(np.int64)

        def encode_batch(first: int) -> tuple[np.ndarray, np.ndarray]:
            """Return the bits of the batch of differences from index `first` on, and how many bits each has."""
            batch = differences[first : first + BATCH_VALUES].clip(-_MAX_SAMPLE, _MAX_SAMPLE)
            size = difference_sizes(batch)
            code, length, dropped = table[size].T
            return code << (size - dropped) | extra_bits(batch, size, dropped), length + size - dropped

        return join_bits(map(encode_batch, range(0, len(differences), BATCH_VALUES)))

    def read(self, data: bytes, shape: Shape) -> SegmentContent:
        """Decode the stripe at the start of `data` to one plane of `shape` (rows, columns), and its `Overshoots`.

        The samples are those before the camera's tone curve, which is a straight line in all known files. A stripe is a
        rectangle of an RW2's mosaic that is Huffman-coded on its own. An overshoot is a sample's value before a decoder
        clips it to the camera's range, less its value after.
        """
        samples, overshoots = self._read_stripe(bytes(data).translate(_REVERSED_BITS), shape)
        positions = np.flatnonzero(overshoots).astype(np.int64)
        return SegmentContent((samples,), Overshoots(positions, overshoots[positions]))

    def write(self, planes: Planes, choices: Overshoots) -> bytes:
        """Encode the one plane in `planes` as a stripe, with the overshoots in `choices`.

        A stripe is a rectangle of an RW2's mosaic that is Huffman-coded on its own. An overshoot is a sample's value
        before a decoder clips it to the camera's range, less its value after.
        """
        (samples,) = planes
        return self._write_stripe(samples, choices).translate(_REVERSED_BITS)

    def expected_choices(self, planes: Planes) -> Overshoots:
        """Return choices which say that a decoder clips no sample. The samples in `planes` are not read."""
        return Overshoots(np.zeros(0, np.int64), np.zeros(0, np.int32))

    def code_choices_before(self, coder: Coder, shape: Shape, choices: Overshoots | None) -> Overshoots:
        """Entropy-code and return all the `choices` of a stripe of `shape`. A decoder passes None.

        A stripe is a rectangle of an RW2's mosaic that is Huffman-coded on its own. An overshoot is a sample's value
        before a decoder clips it to the camera's range, less its value after.
        """
        positions = code_positions(coder, shape[0] * shape[1], choices.positions if choices else None)
        true_folded = 2 * np.abs(choices.amounts.astype(np.int64)) + (choices.amounts < 0) if choices else None
        folded = code_numbers(coder, len(positions), true_folded)
        magnitudes = (folded >> 1).clip(0, 2 * _MAX_SAMPLE)
        return Overshoots(positions, np.where(folded & 1, -magnitudes, magnitudes).astype(np.int32))
