"""The compressed ORF of Olympus and OM System: lossless, with an adaptive Golomb-Rice code.

Each sample is predicted from three neighbours of its colour. The lowest bits of the error are stored as they are. The
rest, less a running bias, is split into a sign and a magnitude. From the highest bit of each byte, a sample is

    sign: 1 | low bits of the error | low bits of the sample | quotient: that many zeros, then a one | remainder

The remainder's width follows the previous magnitude of that colour in the row. A large quotient is an escape: a fixed
number of zeros, the quotient in binary, and one closing bit that decoders skip.
"""

from collections.abc import Iterator
from dataclasses import asdict, astuple, dataclass, fields
from typing import TYPE_CHECKING, Self

import numpy as np

from ... import kernels
from ...base.errors import TriptychError, damaged
from ...formats.fields import FieldReader, varint
from ..entropy import Coder
from .bits import join_bits, written_bytes
from .choice_coding import code_bytes, code_count, code_positions
from .coding import CameraCoding, Planes, SegmentContent, Shape
from .segments import SensorStream

if TYPE_CHECKING:
    from .tiff_image import TiffImage

_MAX_SAMPLE = 0xFFFF
#: An escape's quotient and the remainder have this many bits together.
MAGNITUDE_BITS = 15
#: A `bias_shift` of this turns the bias off.
_NO_BIAS = 15
#: The largest value of each parameter for which it is not `MAGNITUDE_BITS`.
_PARAMETER_LIMITS = {
    "sample_low_bits": 4,
    "edge_value": _MAX_SAMPLE,
    "error_low_bits": 2,
    "quiet_run": _MAX_SAMPLE,
    "escape_zeros": 24,
}
# Reading marks each sample with a sum of these.
_ESCAPED, _CLOSED_BY_ONE, _NEEDLESS = 1, 2, 4


@dataclass(frozen=True)
class Escapes:
    """What is needed, besides the samples, to write a stream's escapes: the codes that hold a quotient in binary."""

    #: `int64`, rising: the indices of the samples that have an escape though their quotient is small.
    needless: np.ndarray
    #: `uint8`: the closing bit of each escape, in order.
    closing_bits: np.ndarray


def _broken_stream_error() -> TriptychError:
    """Return the error for a stream that ends before its last sample, or gives a sample outside 16 bits."""
    return damaged("its Golomb-Rice codes break off")


class _BitReader:
    """Reads bit fields from `data`, highest bit first, where the C kernels are not used."""

    def __init__(self, data: bytes) -> None:
        """Start at the first bit of `data`, an ORF's compressed samples."""
        self._data = data
        self._position = 0

    def take(self, count: int) -> int:
        """Return the next `count` bits. Raise `TriptychError` if there are fewer."""
        first_byte = self._position // 8
        self._position += count
        if self._position > 8 * len(self._data):
            raise _broken_stream_error()
        covering = int.from_bytes(self._data[first_byte : (self._position + 7) // 8])
        return covering >> (-self._position % 8) & ((1 << count) - 1)


class _ColourState:
    """What the adaptive code has learned from one colour's samples so far in a row. The C kernels do not use this."""

    def __init__(self, coding: "Orf") -> None:
        """Start the adaptive Golomb-Rice code of one colour in a row of an ORF, with the parameters in `coding`."""
        self._coding = coding
        self._small_in_a_row = 0
        #: The bits of the next remainder.
        self.width = min(coding.busy_width, coding.max_width)
        self.bias = 0

    def update(self, magnitude: int, coarse_error: int) -> None:
        """Learn from a sample's `magnitude`, and from its `coarse_error`: its error without the low bits.

        The magnitude is the number that the sample's Golomb-Rice code held. This sets the width of the next code's
        remainder, and the bias that is taken from the next error.
        """
        coding = self._coding
        self._small_in_a_row = self._small_in_a_row + 1 if magnitude <= 1 << coding.small_bits else 0
        if self._small_in_a_row >= coding.quiet_run:
            least_width, knee = coding.quiet_width, coding.quiet_knee
        else:
            least_width, knee = coding.busy_width, coding.busy_knee
        self.width = min(least_width + max((magnitude & _MAX_SAMPLE).bit_length() + 1 - knee, 0), coding.max_width)
        if coding.bias_shift != _NO_BIAS:
            self.bias = (((1 << coding.error_low_bits) - 1) * coarse_error + self.bias) >> coding.bias_shift


@dataclass(frozen=True)
class Orf(CameraCoding):
    """Olympus's compression, in 12 or 14 bits. Its choices are `Escapes`.

    The parameters are those of the maker note, in the order of their tags. The defaults are what other readers assume.
    """

    name = "olympus-orf"
    has_choices = True

    #: The lowest bits of each sample that are stored as they are, and take no part in prediction.
    sample_low_bits: int = 0
    #: Neighbours that differ by at most `2 ** smooth_bits` are averaged.
    smooth_bits: int = 5
    #: It stands in for neighbours outside the picture.
    edge_value: int = 0
    #: The lowest bits of each error that are stored as they are.
    error_low_bits: int = 2
    #: The bias shrinks by this many bits at each sample.
    bias_shift: int = 5
    #: A magnitude of at most `2 ** small_bits` is small. After `quiet_run` of those in a row, a colour is quiet.
    small_bits: int = 4
    quiet_run: int = 3
    #: A remainder has at least its width, and one more bit for each that the last magnitude has from the knee on.
    quiet_width: int = 2
    quiet_knee: int = 3
    busy_width: int = 4
    busy_knee: int = 7
    max_width: int = MAGNITUDE_BITS
    #: This many zeros start an escape.
    escape_zeros: int = 12

    @classmethod
    def locate_in_tiff(cls, image: "TiffImage") -> SensorStream | None:
        """Return the stream of a TIFF `image` if it has Olympus's compression, and otherwise None."""
        from .locate_orf import locate_orf

        return locate_orf(image)

    @classmethod
    def parse(cls, reader: FieldReader) -> Self:
        """Read the parameters that `to_bytes` wrote."""
        coding = cls(*(reader.varint(_MAX_SAMPLE) for _ in fields(cls)))
        if not coding.is_valid:
            raise damaged("the parameters of its Golomb-Rice code are out of range")
        return coding

    def to_bytes(self) -> bytes:
        """Serialise the parameters as varints."""
        return varint(*astuple(self))

    @property
    def is_valid(self) -> bool:
        """Whether each parameter lies in the range that reading and writing can handle."""
        are_in_range = all(
            0 <= value <= _PARAMETER_LIMITS.get(name, MAGNITUDE_BITS) for name, value in asdict(self).items()
        )
        return are_in_range and self.escape_zeros > 0

    def fits(self, shape: Shape, length: int) -> bool:
        """Return whether `length` bytes have two bits, the shortest code, for each sample of `shape`."""
        return 2 * shape[0] * shape[1] <= 8 * length

    def _parameters_struct(self) -> kernels.Struct:
        """Return the C struct that gives the kernels this coding's parameters."""
        kernels.require(self.is_valid, "the parameters are in range")
        return kernels.compiled().struct("OrfParameters", **asdict(self))

    def _predict(self, row: list[int], above: list[int] | None, column: int) -> int:
        """Predict the sample at `column` without its low bits, from its `row` so far and any row two `above`.

        The low bits are the `sample_low_bits` that an ORF stores as they are. `above` is None in the first two rows.
        """
        west = north = north_west = self.edge_value
        if column >= 2:
            west = row[column - 2] >> self.sample_low_bits
        if above is not None:
            north = above[column] >> self.sample_low_bits
            if column >= 2:
                north_west = above[column - 2] >> self.sample_low_bits
        lower, higher = (west, north) if west < north else (north, west)
        if north_west <= lower:
            return higher
        if north_west >= higher:
            return lower
        is_smooth = max(higher - north_west, north_west - lower) <= 1 << self.smooth_bits
        return (west + north) >> 1 if is_smooth else west + north - north_west

    def _read_stream_in_c(self, data: bytes, shape: Shape) -> tuple[np.ndarray, np.ndarray]:
        """Decode `data` to samples of `shape` (rows, columns) and the marks of their escapes, with the kernel.

        A sample's mark is 0 if it has no escape. Otherwise it is 1, plus 2 if a one closes the escape, plus 4 if it is
        needless.
        """
        samples = np.empty(shape, np.uint16)
        marks = np.zeros(shape, np.uint8)
        stored = np.frombuffer(data, np.uint8)
        if not kernels.compiled().read_orf(self._parameters_struct(), stored, len(stored), *shape, samples, marks):
            raise _broken_stream_error()
        return samples, marks

    def _read_magnitude(self, bits: _BitReader, width: int) -> tuple[int, int]:
        """Read one Golomb-Rice code from `bits`: a quotient, and then a remainder of `width` bits.

        Return the magnitude that they make, and a mark. That is 0 unless the code is an escape, which holds its
        quotient in binary. Then it is `_ESCAPED`, plus `_CLOSED_BY_ONE` and `_NEEDLESS` where those apply.
        """
        quotient = mark = 0
        while quotient < self.escape_zeros and not bits.take(1):
            quotient += 1
        if quotient == self.escape_zeros:
            quotient = bits.take(MAGNITUDE_BITS - width)
            mark = _ESCAPED + _CLOSED_BY_ONE * bits.take(1) + _NEEDLESS * (quotient < self.escape_zeros)
        return quotient << width | bits.take(width), mark

    @kernels.reference_for(_read_stream_in_c)
    def _read_stream(self, data: bytes, shape: Shape) -> tuple[np.ndarray, np.ndarray]:
        """Decode `data` to `uint16` samples of `shape` (rows, columns), and the `uint8` marks of their escapes.

        An escape is a code that holds its quotient in binary. A sample's mark is 0 if it has none, and otherwise
        `_ESCAPED`, plus `_CLOSED_BY_ONE` and `_NEEDLESS` where those apply.
        """
        samples = np.empty(shape, np.uint16)
        marks = np.zeros(shape, np.uint8)
        bits = _BitReader(data)
        for row_index in range(shape[0]):
            above = samples[row_index - 2].tolist() if row_index >= 2 else None
            states = _ColourState(self), _ColourState(self)
            row: list[int] = []
            for column in range(shape[1]):
                state = states[column % 2]
                sign = bits.take(1)
                error_low = bits.take(self.error_low_bits)
                sample_low = bits.take(self.sample_low_bits)
                magnitude, marks[row_index, column] = self._read_magnitude(bits, state.width)
                coarse_error = (~magnitude if sign else magnitude) + state.bias
                state.update(magnitude, coarse_error)
                value = self._predict(row, above, column) + (coarse_error << self.error_low_bits | error_low)
                row.append(value << self.sample_low_bits | sample_low)
                if not 0 <= row[-1] <= _MAX_SAMPLE:
                    raise _broken_stream_error()
            samples[row_index] = row
        return samples, marks

    def _write_stream_in_c(self, samples: np.ndarray, escapes: Escapes) -> bytes:
        """Encode `samples` (rows, columns) with the camera's `escapes`, using the kernel.

        An ORF's choices list the samples that have an escape where a short code would serve, and the bit that closes
        each escape.
        """
        library = kernels.compiled()
        longest_code = 1 + self.error_low_bits + self.sample_low_bits + self.escape_zeros + MAGNITUDE_BITS + 1
        buffer = np.empty(-(-longest_code * samples.size // 8), np.uint8)
        listed = library.struct(
            "OrfEscapes",
            needless=escapes.needless,
            needless_count=len(escapes.needless),
            closing_bits=escapes.closing_bits,
            closing_count=len(escapes.closing_bits),
        )
        size = library.write_orf(
            self._parameters_struct(), np.ascontiguousarray(samples), *samples.shape, listed, buffer, len(buffer)
        )
        return written_bytes(buffer, size)

    def _encode_row(
        self, row: list[int], above: list[int] | None, is_needless: list[bool], closing_bits: Iterator[int]
    ) -> Iterator[tuple[int, int]]:
        """Yield the fields of one `row` of samples, each as a value and its bits. A value may have stray higher bits.

        `above` is the row two above, or None. `is_needless` marks the samples that get an escape whatever their
        quotient, and each escape takes the next of `closing_bits`.
        """
        states = _ColourState(self), _ColourState(self)
        for column, sample in enumerate(row):
            state = states[column % 2]
            error = (sample >> self.sample_low_bits) - self._predict(row, above, column)
            coarse_error = error >> self.error_low_bits
            unbiased = coarse_error - state.bias
            magnitude = max(unbiased, ~unbiased)
            quotient = magnitude >> state.width
            yield unbiased < 0, 1
            yield error, self.error_low_bits
            yield sample, self.sample_low_bits
            if quotient >= self.escape_zeros or is_needless[column]:
                yield 0, self.escape_zeros
                yield quotient, MAGNITUDE_BITS - state.width
                yield next(closing_bits, 1), 1
            else:
                yield 1, quotient + 1
            yield magnitude, state.width
            state.update(magnitude, coarse_error)

    @kernels.reference_for(_write_stream_in_c)
    def _write_stream(self, samples: np.ndarray, escapes: Escapes) -> bytes:
        """Encode `samples` (rows, columns) with the camera's `escapes`. Ones fill the last byte.

        An ORF's choices list the samples that have an escape where a short code would serve, and the bit that closes
        each escape.
        """
        is_needless = np.zeros(samples.shape, bool)
        is_needless.flat[escapes.needless] = True
        closing_bits = iter(escapes.closing_bits.tolist())

        def row_fields(index: int) -> tuple[np.ndarray, np.ndarray]:
            """Return the values of the fields of row `index`, and the bits of each."""
            above = samples[index - 2].tolist() if index >= 2 else None
            encoded = self._encode_row(samples[index].tolist(), above, is_needless[index].tolist(), closing_bits)
            values, widths = np.array(list(encoded), np.int64).T
            return values, widths

        return join_bits(map(row_fields, range(len(samples))))

    def read(self, data: bytes, shape: Shape) -> SegmentContent:
        """Decode the start of `data` to one plane of `shape` (rows, columns), and its `Escapes`.

        An ORF's choices list the samples that have an escape where a short code would serve, and the bit that closes
        each escape.
        """
        samples, marks = self._read_stream(data, shape)
        positions = np.flatnonzero(marks).astype(np.int64)
        escape_marks = marks.ravel()[positions]
        closing_bits = (escape_marks & _CLOSED_BY_ONE > 0).astype(np.uint8)
        return SegmentContent((samples,), Escapes(positions[escape_marks & _NEEDLESS > 0], closing_bits))

    def write(self, planes: Planes, choices: Escapes) -> bytes:
        """Encode the one plane in `planes`, with the escapes in `choices`.

        An ORF's choices list the samples that have an escape where a short code would serve, and the bit that closes
        each escape.
        """
        (samples,) = planes
        return self._write_stream(samples, choices)

    def expected_choices(self, planes: Planes) -> Escapes:
        """Return choices with which only large quotients get escapes, each closed by a one. `planes` is not read."""
        return Escapes(np.zeros(0, np.int64), np.zeros(0, np.uint8))

    def code_choices_before(self, coder: Coder, shape: Shape, choices: Escapes | None) -> Escapes:
        """Entropy-code and return all the `choices` of a stream of samples of `shape`. A decoder passes None.

        An ORF's choices list the samples that have an escape where a short code would serve, and the bit that closes
        each escape.
        """
        sample_count = shape[0] * shape[1]
        needless = code_positions(coder, sample_count, choices.needless if choices else None)
        closing_bits = choices.closing_bits if choices else None
        return Escapes(needless, code_bytes(coder, code_count(coder, sample_count, closing_bits), closing_bits))
