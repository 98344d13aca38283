"""Lossless JPEG (ITU T.81, annex H) of one scan without subsampling, as DNG, Canon, Sony and others use it."""

import re
import struct
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar, NamedTuple, Self

import numpy as np

from ...base.errors import TriptychError, damaged
from ...formats import jpeg_markers
from ...formats.fields import FieldReader, length_prefixed
from ...formats.tiff import Tag
from . import huffman
from .coding import CameraCoding, Planes, SegmentContent, Shape, UnknownCodingError
from .huffman import HuffmanTable, TableSchedule
from .prediction import PREDICTORS, to_differences, to_samples
from .segments import Segment, SensorStream

if TYPE_CHECKING:
    from .tiff_image import TiffImage

_RESTART_MARKER = re.compile(rb"\xff[\xd0-\xd7]")
_RESTART_MARKER_COUNT = 8
_MAX_HEADER_BYTES = 1 << 20
_MAX_COMPONENTS = 4
_MAX_BITS = 16
#: The sampling factors of a component that is not subsampled: 1 each way.
_FULL_SIZE = 0x11
#: A restart interval must be whole rows, and at least this many pixels, since each costs a call.
_MIN_INTERVAL_PIXELS = 32

#: The values of TIFF's Compression tag that stand for JPEG.
JPEG_COMPRESSIONS = (6, 7, 99)
#: A CR2's tag with the number of vertical slices before the last, their width, and the last one's width.
_CANON_SLICES_TAG = 50752


class UnsupportedJpegError(TriptychError):
    """A JPEG that may be valid, but is not of the kind that `LosslessJpeg` reads. Its cause names the kind."""


class LossyJpegError(UnsupportedJpegError):
    """A JPEG with another frame type than lossless Huffman coding, as every preview has."""


class Ending(NamedTuple):
    """What follows the last code of a restart interval. The defaults are what the standard asks for."""

    #: Its lowest bits fill the last byte.
    padding: int = huffman.ALL_ONES
    #: The bytes between that byte and the next marker.
    filler: bytes = b""


def _invalid_header_error() -> TriptychError:
    """Return the error for a JPEG whose header breaks the standard."""
    return damaged("a JPEG's header makes no sense")


def _read_header(data: bytes) -> tuple[dict[int, bytes], int]:
    """Return the payloads of the header of the JPEG `data`, by marker, and the offset at which its coded data begins.

    Payloads of one marker are joined. Raise `LossyJpegError` if the frame is not lossless.
    """
    payloads: dict[int, bytes] = {}
    for segment in jpeg_markers.header_segments(data):
        if segment.end < segment.payload_start:
            raise _invalid_header_error()
        if segment.marker in jpeg_markers.FRAME_MARKERS and segment.marker != jpeg_markers.SOF3:
            raise LossyJpegError("lossy JPEG")
        payloads[segment.marker] = payloads.get(segment.marker, b"") + segment.payload(data)
    if segment.end > _MAX_HEADER_BYTES:
        raise _invalid_header_error()
    return payloads, segment.end


def _read_tables(payload: bytes) -> dict[int, HuffmanTable]:
    """Return the Huffman tables in the `payload` of JPEG's DHT segments, by their class and identifier byte."""
    reader = FieldReader(payload)
    tables = {}
    remaining = len(payload)
    while remaining:
        (identifier,) = reader.take(1)
        tables[identifier] = HuffmanTable.parse(reader)
        remaining -= 1 + len(tables[identifier].to_bytes())
    return tables


def is_lossy_jpeg(data: bytes) -> bool:
    """Return whether `data` starts as an ordinary JPEG does, such as a preview, and not as a lossless one."""
    try:
        _read_header(data)
    except TriptychError as error:
        return isinstance(error, LossyJpegError)
    return False


@dataclass(frozen=True)
class LosslessJpeg(CameraCoding):
    """A lossless JPEG's header. Its frame may have another shape than its segment, but the same samples in order."""

    name = "lossless-jpeg"
    v1_number: ClassVar[int | None] = 1

    #: All bytes before the coded data. The other fields are read from it.
    header: bytes
    #: Of the JPEG's frame. Columns count samples, with the components of a pixel side by side.
    rows: int
    columns: int
    #: One table for each component.
    tables: TableSchedule
    #: From 1 to 7.
    predictor: int
    #: The prediction for the first pixel of each restart interval.
    initial_value: int
    #: The rows in each restart interval.
    interval_rows: int

    @classmethod
    def from_jpeg(cls, data: bytes) -> Self:
        """Read the parameters from the header at the start of the JPEG `data`.

        Raise `UnsupportedJpegError` for another kind of JPEG, and `TriptychError` for a damaged one.
        """
        payloads, header_size = _read_header(data)
        frame = FieldReader(payloads.get(jpeg_markers.SOF3, b""))
        bits, rows, width, components = struct.unpack(">BHHB", frame.take(6))
        sampling_factors = frame.take(3 * components)[1::3]
        scan = FieldReader(payloads[jpeg_markers.SOS])
        (scan_components,) = scan.take(1)
        table_selectors = scan.take(2 * scan_components)[1::2]
        predictor, _, approximation = scan.take(3)
        point_transform = approximation & 15
        interval_pixels = int.from_bytes(payloads.get(jpeg_markers.DRI, b"")[-2:])
        tables = _read_tables(payloads.get(jpeg_markers.DHT, b""))

        has_samples = rows > 0 and width > 0 and 1 <= components <= _MAX_COMPONENTS
        if not (has_samples and tables and point_transform < bits <= _MAX_BITS):
            raise _invalid_header_error()
        if set(sampling_factors) != {_FULL_SIZE}:
            raise UnsupportedJpegError("lossless JPEG with subsampled colour")
        has_odd_interval = interval_pixels % width != 0 or 0 < interval_pixels < _MIN_INTERVAL_PIXELS
        if scan_components != components or predictor not in PREDICTORS or has_odd_interval:
            raise UnsupportedJpegError("a rare kind of lossless JPEG")

        # Some cameras name a table that they do not give.
        last_table = tables[max(tables)]
        return cls(
            header=data[:header_size],
            rows=rows,
            columns=width * components,
            tables=TableSchedule(tuple(tables.get(selector >> 4, last_table) for selector in table_selectors)),
            predictor=predictor,
            initial_value=1 << (bits - point_transform - 1),
            interval_rows=interval_pixels // width or rows,
        )

    @classmethod
    def locate_in_tiff(cls, image: "TiffImage") -> SensorStream | None:
        """Return the stream of a TIFF `image` if its strips or tiles are JPEGs, and otherwise None."""
        if image.compression not in JPEG_COMPRESSIONS:
            return None
        is_dng = Tag.DNG_VERSION in image.main.fields
        is_one_strip = len(image.grid.spans) == 1 and not image.grid.is_tiled
        try:
            return _locate_cr2_strip(cls, image) if is_one_strip and not is_dng else _locate_tiles(cls, image, is_dng)
        except UnsupportedJpegError as error:
            raise UnknownCodingError(error.cause) from error

    @classmethod
    def parse(cls, reader: FieldReader) -> Self:
        """Read the JPEG header that `to_bytes` wrote, and take the parameters from it."""
        return cls.from_jpeg(reader.length_prefixed(_MAX_HEADER_BYTES))

    def to_bytes(self) -> bytes:
        """Serialise the parameters as the JPEG's own header, with its length in front."""
        return length_prefixed(self.header)

    def fits(self, shape: Shape, length: int) -> bool:
        """Return whether `shape` (rows, columns) has the frame's sample count, and `length` bytes a bit for each."""
        return shape[0] * shape[1] == self.rows * self.columns <= 8 * length

    @property
    def components(self) -> int:
        """The samples in each pixel of the JPEG's frame."""
        return len(self.tables.cycle)

    @property
    def _initial_predictions(self) -> np.ndarray:
        """The predictions for the first pixel of a restart interval, as (1, components).

        A restart interval is a group of rows that is coded on its own, between two markers.
        """
        return np.full((1, self.components), self.initial_value, np.uint16)

    @property
    def interval_count(self) -> int:
        """The number of restart intervals, which is 1 if there are no restart markers.

        A restart interval is a group of rows that is coded on its own, between two markers.
        """
        return -(-self.rows // self.interval_rows)

    def _read_intervals(self, data: bytes) -> Iterator[tuple[np.ndarray, bytes, int]]:
        """Decode each restart interval of the JPEG `data`, which starts with this header.

        Yield its samples (rows, columns), its bytes up to the next marker, and how many bits its codes take. A restart
        interval is a group of rows that is coded on its own, between two markers.
        """
        coded = data[len(self.header) :]
        intervals = _RESTART_MARKER.split(coded, self.interval_count - 1) if self.interval_count > 1 else [coded]
        if len(intervals) < self.interval_count:
            raise huffman.invalid_code_error()
        for top, interval in zip(range(0, self.rows, self.interval_rows), intervals, strict=True):
            count = min(self.interval_rows, self.rows - top) * self.columns
            differences, bits = huffman.read_and_measure(huffman.remove_stuffing(interval), self.tables, count)
            samples = to_samples(differences.reshape(-1, self.columns), self._initial_predictions, self.predictor)
            yield samples, interval, bits

    def read(self, data: bytes, shape: Shape) -> SegmentContent:
        """Decode the JPEG `data`, which starts with this header, to one plane of `shape` (rows, columns)."""
        bands = [samples for samples, _, _ in self._read_intervals(data)]
        return SegmentContent((np.concatenate(bands).reshape(shape),))

    def write(self, planes: Planes, choices: Sequence[Ending] | None) -> bytes:
        """Encode the one plane in `planes` as a JPEG, without its end marker.

        `choices` has the ending of each restart interval, or is None for the standard's. This coding always has None. A
        restart interval is a group of rows that is coded on its own, between two markers. An ending is the bits that
        fill an interval's last byte, and any bytes between that and the next marker.
        """
        (plane,) = planes
        samples = plane.reshape(self.rows, self.columns)
        parts = [self.header]
        for index, ending in enumerate(choices or [Ending()] * self.interval_count):
            if index > 0:
                marker = jpeg_markers.RST0 + (index - 1) % _RESTART_MARKER_COUNT
                parts.append(bytes([jpeg_markers.MARKER_PREFIX, marker]))
            band = samples[index * self.interval_rows : (index + 1) * self.interval_rows]
            differences = to_differences(band, self._initial_predictions, self.predictor)
            codes = huffman.write_differences(differences, self.tables, ending.padding)
            parts += [huffman.add_stuffing(codes), ending.filler]
        return b"".join(parts)


def _locate_cr2_strip(kind: type[LosslessJpeg], image: "TiffImage") -> SensorStream:
    """Return the stream of a TIFF `image` that is one lossless JPEG, perhaps in vertical slices as in Canon's CR2.

    The size comes from the JPEG and the slices, since a CR2 need not give another. `kind` is the coding's class.
    """
    start, end = image.grid.spans[0]
    coding = kind.from_jpeg(image.file[start:end])
    slicing = image.tags.numbers(_CANON_SLICES_TAG, 0, 0, 0)
    is_three_integers = slicing.shape == (3,) and slicing.dtype.kind in "iu"
    slices, slice_columns, last_columns = slicing.tolist() if is_three_integers else (0, 0, 0)
    columns = max(slices * slice_columns + last_columns, 1) if slices > 0 else coding.columns
    rows = coding.rows * coding.columns // columns
    segment = Segment(start, end - start, coding, 0, 0, rows, columns, max(slices, 0), max(slice_columns, 0))
    return SensorStream.of_segment(segment)


def _locate_tiles(kind: type[LosslessJpeg], image: "TiffImage", is_dng: bool) -> SensorStream:
    """Return the stream of a TIFF `image` whose strips or tiles are lossless JPEGs, in a coding of this `kind`.

    Unless the file `is_dng`, a JPEG of four components and half its tile's height has a 2 x 2 cell in each pixel.
    `kind` is the coding's class, and `image` one TIFF directory with the whole file's bytes.
    """
    grid = image.grid
    places = grid.places()
    if sum(place.end - place.start for place in places) > len(image.file):
        raise damaged("its tiles overlap")
    segments = []
    for place in places:
        coding = kind.from_jpeg(image.file[place.start : place.end])
        rows = coding.rows * coding.columns // place.columns
        by_cell = not is_dng and coding.components == 4 * grid.channels and rows == 2 * coding.rows
        length = place.end - place.start
        segments.append(
            Segment(place.start, length, coding, place.top, place.left, rows, place.columns, by_cell=by_cell)
        )
    return SensorStream(grid.height, grid.width, grid.channels, tuple(segments))
