"""Finding the pictures in a camera's file: its sensor's stream, and any other that one of our codings may hold.

Nothing here needs to be right. A wrong guess costs bytes, never exactness.
"""

import dataclasses
import struct
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import pairwise

from ...base.errors import TriptychError, cut_short, damaged
from ...formats.raws.camera_records import RW2_START, read_records, segment_spans
from ...formats.raws.records import Span
from ...formats.tiff import (
    PHOTOMETRIC_CFA,
    PHOTOMETRIC_LINEAR_RAW,
    UNCOMPRESSED,
    Directory,
    Tag,
    byte_order,
    read_directories,
)
from ..pack.bitstream.layout import MAX_SEGMENTS, Segment, is_in_proportion
from ..pack.encoder.previews import is_ordinary_jpeg
from .arw2 import Arw2, Heads
from .huffman import MAX_VALUE_BYTES
from .lossless_jpeg import LosslessJpeg, OtherJpegError
from .makers import crw_segment, nikon_coding, pentax_coding
from .packings import find_packing

_SONY, _NIKON, _PENTAX = 32767, 34713, 65535
_JPEGS, _PACKED = (6, 7, 99), (UNCOMPRESSED, _SONY, _NIKON, 32769, 32770, 32773)
_OTHER_CODINGS = {8: "Deflate", 9: "GoPro's VC-5", 34892: "lossy JPEG", 52546: "JPEG XL", _SONY: "another of Sony's"}
_JPEG_XS = b"\xff\x10\xff\x50"
_CANON_SLICES, _PLANAR = 50752, 2
_RW2_WIDTH, _RW2_HEIGHT, _RW2_BITS = 2, 3, 10
_RAF_WIDTH, _RAF_HEIGHT, _RAF_BITS = 0xF001, 0xF002, 0xF003
_RAF_TABLE, _RAF_SIZE = 92, 0x100
#: Smaller pictures do not repay their description.
_MIN_SIDE = 16


@dataclass(frozen=True)
class Stream:
    height: int
    width: int
    channels: int
    #: In the order of the file. Their lengths are as much as may be read.
    segments: tuple[Segment, ...]


class UnknownCodingError(TriptychError):
    def __init__(self, name: str) -> None:
        super().__init__(f"its samples are in a coding that Triptych cannot write ({name})")


def _checked(file: bytes, height: int, width: int, channels: int, segments: list[Segment]) -> Stream:
    if max(each.end for each in segments) > len(file):
        raise cut_short()
    ordered = tuple(sorted(segments, key=lambda each: each.offset))
    sound = all(each.is_sound for each in ordered) and is_in_proportion(ordered, height * width * channels)
    apart = all(first.end <= second.offset for first, second in pairwise(ordered))
    if not (sound and apart) or min(height, width) < _MIN_SIDE or len(ordered) > MAX_SEGMENTS:
        raise damaged("its strips or tiles do not hold a picture")
    return (
        Stream(height, width, channels, ordered) if channels in (3, 4) else Stream(height, width * channels, 1, ordered)
    )


def _whole(file: bytes, segment: Segment) -> Stream:
    return _checked(file, segment.rows, segment.columns, 1, [segment])


@dataclass(frozen=True)
class _Grid:
    """Strips are tiles of the picture's width, of which the last may be short."""

    height: int
    width: int
    channels: int
    tile_rows: int
    tile_width: int
    tiled: bool
    spans: list[Span]

    @classmethod
    def of(cls, tags: Directory) -> "_Grid":
        height, width, spans = tags.integer(Tag.HEIGHT), tags.integer(Tag.WIDTH), segment_spans(tags)
        channels, tiled = tags.integer(Tag.SAMPLES_PER_PIXEL, 1), Tag.TILE_OFFSETS in tags.fields
        if channels > 1 and tags.integer(Tag.PLANAR_CONFIGURATION) == _PLANAR:
            raise UnknownCodingError("separate planes")
        rows = min(tags.integer(Tag.ROWS_PER_STRIP) or height, height) if len(spans) > 1 else height
        tile = (tags.integer(Tag.TILE_HEIGHT), tags.integer(Tag.TILE_WIDTH)) if tiled else (rows, width)
        return cls(height, width, channels, *tile, tiled, spans)

    def places(self) -> list[tuple[Span, int, int, int, int]]:
        """Each tile's bytes, top, left, rows and columns."""
        if min(self.height, self.width, self.channels, self.tile_rows, self.tile_width) < 1:
            raise damaged("it does not give the size of its picture")
        down, across = -(-self.height // self.tile_rows), -(-self.width // self.tile_width)
        if len(self.spans) < down * across:
            raise damaged("some strips or tiles of its samples are missing")
        columns, places = self.tile_width * self.channels, []
        for index, span in enumerate(self.spans[: down * across]):
            top = index // across * self.tile_rows
            rows = self.tile_rows if self.tiled else min(self.tile_rows, self.height - top)
            places.append((span, top, index % across * columns, rows, columns))
        return places

    def as_one_strip(self) -> "_Grid":
        """Where strips of one row length follow each other, they need only one segment."""
        starts = [start for start, _ in self.spans]
        sizes = {second - first for first, second in pairwise(starts)}
        if self.tiled or sizes != {size := self.spans[0][1] - starts[0]} or size % max(self.tile_rows, 1):
            return self
        end = starts[0] + size // max(self.tile_rows, 1) * self.height
        return dataclasses.replace(self, tile_rows=self.height, spans=[(starts[0], end)])


def _plain(file: bytes, grid: _Grid, bits: int, order: str) -> Stream | None:
    places = grid.as_one_strip().places()
    (start, end), _, _, rows, columns = places[(len(places) - 1) // 2]
    if end > len(file):
        raise cut_short()
    step = 2 if grid.channels == 1 else grid.channels
    if not (coding := find_packing(memoryview(file)[start:end], (rows, columns), step, bits, order)):
        return None
    segments = [Segment(each[0][0], coding.length(each[3:]), coding, *each[1:]) for each in places]
    return _checked(file, grid.height, grid.width, grid.channels, segments)


def _canon_jpeg(file: bytes, tags: Directory, span: Span) -> Stream:
    """The JPEG's own size counts, since a CR2 need not give another."""
    coding, slicing = LosslessJpeg.of(file[slice(*span)]), tags.numbers(_CANON_SLICES, 0, 0, 0)
    slices, narrow, last = slicing.tolist() if slicing.shape == (3,) and slicing.dtype.kind in "iu" else (0, 0, 0)
    columns = max(slices * narrow + last, 1) if slices > 0 else coding.columns
    window = 0, 0, coding.rows * coding.columns // columns, columns
    return _whole(file, Segment(span[0], span[1] - span[0], coding, *window, max(slices, 0), max(narrow, 0)))


def _jpeg(file: bytes, main: Directory, tags: Directory, grid: _Grid) -> Stream:
    is_dng = Tag.DNG_VERSION in main.fields
    if len(grid.spans) == 1 and not is_dng and not grid.tiled:
        return _canon_jpeg(file, tags, grid.spans[0])
    places = grid.places()
    if sum(span[1] - span[0] for span, *_ in places) > len(file):
        raise damaged("its tiles overlap")
    segments = []
    for (start, end), top, left, _, columns in places:
        coding = LosslessJpeg.of(file[start:end])
        rows = coding.rows * coding.columns // columns
        by_cell = not is_dng and len(coding.tables.turns) == 4 * grid.channels and rows == 2 * coding.rows
        segments.append(Segment(start, end - start, coding, top, left, rows, columns, by_cell=by_cell))
    return _checked(file, grid.height, grid.width, grid.channels, segments)


def _in_directory(file: bytes, main: Directory, tags: Directory) -> Stream:
    grid, compression = _Grid.of(tags), tags.integer(Tag.COMPRESSION, UNCOMPRESSED)
    (start, end), shape, bits = grid.spans[0], (grid.height, grid.width), tags.integer(Tag.BITS_PER_SAMPLE)
    if compression in _JPEGS:
        return _jpeg(file, main, tags, grid)
    if compression == _SONY and Arw2().fits(shape, end - start):
        stream = _whole(file, segment := Segment(start, end - start, Arw2(), 0, 0, *shape))
        coding = Arw2(Heads.of(file[start:end], end - start))
        return dataclasses.replace(stream, segments=(dataclasses.replace(segment, coding=coding),))
    if compression in _PACKED and (plain := _plain(file, grid, bits, main.order)):
        return plain
    if compression == _NIKON and file.startswith(_JPEG_XS, start):
        raise UnknownCodingError("Nikon's High Efficiency")
    if compression in (_NIKON, _PENTAX):
        codes = nikon_coding(file, main, bits, grid.height) if compression == _NIKON else pentax_coding(file, main)
        # No reader needs the count of bytes, so some files have a wrong one.
        length = min(len(file) - start, MAX_VALUE_BYTES * grid.height * grid.width)
        return _whole(file, Segment(start, length, codes, 0, 0, *shape))
    fallback = f"{main.text(Tag.MAKE)[:32] or 'its maker'}'s own" if compression in _PACKED else f"number {compression}"
    raise UnknownCodingError(_OTHER_CODINGS.get(compression, fallback))


def _is_preview(file: bytes, tags: Directory) -> bool:
    is_raw = tags.integer(Tag.PHOTOMETRIC) in (PHOTOMETRIC_CFA, PHOTOMETRIC_LINEAR_RAW)
    return not is_raw and is_ordinary_jpeg(file[slice(*segment_spans(tags)[0])])


def _in_tiff(file: bytes) -> list[Callable[[], Stream]]:
    chain = read_directories(file)
    directories = [each for first in chain for each in first.descendants() if segment_spans(each)]
    directories = [each for each in directories if not _is_preview(file, each)]
    directories.sort(key=lambda each: -sum(end - start for start, end in segment_spans(each)))
    return [partial(_in_directory, file, chain[0], each) for each in directories]


def _raf_size(file: bytes) -> tuple[int, int]:
    """Older cameras give it only in their table of records."""
    (place,) = struct.unpack_from(">I", file, _RAF_TABLE)
    count, place = struct.unpack_from(">I", file, place)[0], place + 4
    for _ in range(min(count, 256)):
        tag, size, height, width = struct.unpack_from(">4H", file, place)
        if tag == _RAF_SIZE:
            return height, width
        place += 4 + size
    return 0, 0


def _in_records(file: bytes, name: str) -> Stream:
    """An uncompressed RAF or RW2."""
    records = read_records(file)
    numbers = (_RW2_HEIGHT, _RW2_WIDTH, _RW2_BITS) if name == "RW2" else (_RAF_HEIGHT, _RAF_WIDTH, _RAF_BITS)
    height, width, bits = map(records.sensor.integer, numbers)
    height, width = _raf_size(file) if name == "RAF" and not height else (height, width)
    spans = [(start, min(end, len(file))) for start, end in records.pictures if start < len(file)]
    if spans and (stream := _plain(file, _Grid(height, width, 1, height, width, False, spans), bits, "<")):
        return stream
    raise UnknownCodingError(f"compressed {name}")


def _attempts(file: bytes) -> list[Callable[[], Stream]]:
    if file.startswith((RW2_START, b"FUJIFILM")):
        return [partial(_in_records, file, "RW2" if file.startswith(RW2_START) else "RAF")]
    if file[6:14] == b"HEAPCCDR":
        return [lambda: _whole(file, crw_segment(file))]
    if file[4:12] == b"ftypcrx ":
        raise UnknownCodingError("Canon's CR3")
    return _in_tiff(file) if byte_order(file) else []


def find_streams(file: bytes, most: int) -> list[Stream]:
    """The sensor's first. If that cannot be had, the error's cause says why."""
    if not (attempts := _attempts(file)):
        raise TriptychError("Triptych finds no samples in it")
    streams = []
    for attempt in attempts[:most]:
        try:
            streams.append(attempt())
        except OtherJpegError as error:
            if not streams:
                raise UnknownCodingError(error.cause) from error
        except (TriptychError, struct.error) as error:
            if not streams:
                raise error if isinstance(error, TriptychError) else damaged("a record is cut short") from None
    return streams
