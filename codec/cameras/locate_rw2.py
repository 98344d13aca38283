"""Locating the sensor's stream in Panasonic's RW2, and in Leica's RWL, by its tags. Only packing imports this."""

import struct
from enum import IntEnum

from ...base.errors import damaged
from ...formats.raws.camera_records import RW2_START
from ...formats.tiff import Directory, Tag, read_directory
from .coding import Shape, UnknownCodingError
from .rw2_deltas import VERSION_4_BITS, Rw2Deltas
from .rw2_huffman import SIZE_COUNT, Rw2Huffman, SizeCode
from .rw2_packets import SAMPLE_BITS, PacketCoding, Rw2Packed
from .segments import Segment, SensorStream


class _Rw2Tag(IntEnum):
    """Panasonic's own tags in an RW2's first directory."""

    WIDTH = 0x02
    HEIGHT = 0x03
    BITS = 0x0A
    #: Others call it RawFormat.
    VERSION = 0x2D
    HIGHEST = 0x3B
    INITIAL_TOP_LEFT = 0x3C
    INITIAL_TOP_RIGHT = 0x3D
    INITIAL_BOTTOM_LEFT = 0x3E
    INITIAL_BOTTOM_RIGHT = 0x3F
    HUFFMAN_CODES = 0x40
    DROPPED_BITS = 0x41
    STRIPES_ACROSS = 0x42
    STRIPES_DOWN = 0x43
    STRIPE_OFFSETS = 0x44
    STRIPE_CORNERS = 0x45
    STRIPE_BITS = 0x46
    STRIPE_WIDTHS = 0x47
    STRIPE_HEIGHTS = 0x48
    SAMPLES_OFFSET = 0x118


#: The tags of version 8's initial predictions, in the order of the stream.
_INITIAL_TAGS = (
    _Rw2Tag.INITIAL_TOP_LEFT,
    _Rw2Tag.INITIAL_BOTTOM_LEFT,
    _Rw2Tag.INITIAL_TOP_RIGHT,
    _Rw2Tag.INITIAL_BOTTOM_RIGHT,
)


def _read_tags(file: bytes) -> Directory:
    """Return the first directory of `file` if that is an RW2, and otherwise an empty one."""
    return read_directory(file) if file.startswith(RW2_START) else Directory()


def _shape(tags: Directory) -> Shape:
    """Return the sensor's rows and columns, as an RW2's `tags` state them."""
    return tags.integer(_Rw2Tag.HEIGHT), tags.integer(_Rw2Tag.WIDTH)


def _packet_stream(tags: Directory, offset: int, coding: PacketCoding) -> list[SensorStream]:
    """Return the stream of packets in `coding` at `offset` in the file, or nothing if `tags` rule such a stream out.

    `tags` is the RW2's first TIFF directory, which gives the sensor's size.
    """
    shape = _shape(tags)
    if offset <= 0 or coding.bits not in SAMPLE_BITS:
        return []
    segment = Segment(offset, coding.length(shape), coding, 0, 0, *shape)
    return [SensorStream.of_segment(segment)] if segment.is_valid else []


def locate_packed(file: bytes) -> list[SensorStream]:
    """Return the sensor's stream if `file` is an RW2 of version 5 or 7, and otherwise an empty list."""
    tags = _read_tags(file)
    version = tags.integer(_Rw2Tag.VERSION)
    if version not in (5, 7):
        return []
    coding = Rw2Packed(tags.integer(_Rw2Tag.BITS, VERSION_4_BITS), has_sections=version == 5)
    return _packet_stream(tags, tags.integer(_Rw2Tag.SAMPLES_OFFSET), coding)


def _locate_early_deltas(file: bytes, tags: Directory) -> list[SensorStream]:
    """Return the stream of a `file` from before the RW2, with `tags`, if it has version 4's packets without sections.

    No tag tells these from the uncompressed files of their time. They are those with no room for one more row. `tags`
    is the file's first TIFF directory. Sections are the groups of 1,024 packets that later files store rotated.
    """
    coding = Rw2Deltas(VERSION_4_BITS, has_sections=False, is_version_4=True)
    offset = tags.integer(Tag.STRIP_OFFSETS)
    rows, columns = _shape(tags)
    is_compressed = offset < len(file) < offset + coding.length((rows + 1, columns))
    return _packet_stream(tags, offset, coding) if is_compressed else []


def locate_deltas(file: bytes) -> list[SensorStream]:
    """Return the sensor's stream if `file` is an RW2 of version 4 or 6, and otherwise an empty list."""
    tags = _read_tags(file)
    version = tags.integer(_Rw2Tag.VERSION)
    offset = tags.integer(_Rw2Tag.SAMPLES_OFFSET)
    if version == 6:
        bits = tags.integer(_Rw2Tag.BITS, VERSION_4_BITS)
        return _packet_stream(tags, offset, Rw2Deltas(bits, has_sections=False, is_version_4=False))
    if version > 4:
        return []
    if not offset:
        return _locate_early_deltas(file, tags)
    return _packet_stream(tags, offset, Rw2Deltas(VERSION_4_BITS, has_sections=True, is_version_4=True))


def _records(tags: Directory, tag: _Rw2Tag, record_format: str) -> list[tuple[int, ...]]:
    """Return the records in one `tag` of version 8's `tags`: a count of 16 bits, then that many in `record_format`.

    `tags` is an RW2's first TIFF directory, and `record_format` a `struct` format. A missing tag has no records.
    """
    data = tags.fields[tag].data if tag in tags.fields else bytes(2)
    (count,) = struct.unpack_from("<H", data)
    record = struct.Struct("<" + record_format)
    return [record.unpack_from(data, 2 + index * record.size) for index in range(count)]


def _huffman_coding(tags: Directory) -> Rw2Huffman:
    """Return the coding of all stripes that version 8's `tags` describe. Raise `TriptychError` if it is not usable.

    `tags` is an RW2's first TIFF directory. A stripe is a rectangle of the mosaic that is Huffman-coded on its own.
    """
    lengths_and_codes = dict(enumerate(_records(tags, _Rw2Tag.HUFFMAN_CODES, "HH")))
    dropped_bits = dict(enumerate(_records(tags, _Rw2Tag.DROPPED_BITS, "H")))
    codes = []
    for size in range(SIZE_COUNT):
        length, code = lengths_and_codes.get(size, (0, 0))
        (dropped,) = dropped_bits.get(size, (0,))
        codes.append(SizeCode(code & ((1 << length) - 1), length, dropped))
    coding = Rw2Huffman(tuple(codes), tuple(map(tags.integer, _INITIAL_TAGS)), tags.integer(_Rw2Tag.HIGHEST))
    if not coding.is_valid:
        raise UnknownCodingError("RW2 of version 8, with an unusual Huffman table")
    return coding


def locate_huffman(file: bytes) -> list[SensorStream]:
    """Return the sensor's stream if `file` is an RW2 of version 8, and otherwise an empty list."""
    tags = _read_tags(file)
    stripe_count = tags.integer(_Rw2Tag.STRIPES_ACROSS) * max(tags.integer(_Rw2Tag.STRIPES_DOWN), 1)
    if tags.integer(_Rw2Tag.VERSION) != 8 or stripe_count < 1:
        return []
    coding = _huffman_coding(tags)
    stripes = zip(
        _records(tags, _Rw2Tag.STRIPE_OFFSETS, "I"),
        _records(tags, _Rw2Tag.STRIPE_BITS, "I"),
        _records(tags, _Rw2Tag.STRIPE_CORNERS, "HH"),
        _records(tags, _Rw2Tag.STRIPE_HEIGHTS, "H"),
        _records(tags, _Rw2Tag.STRIPE_WIDTHS, "H"),
        strict=False,
    )
    # An odd last row or column belongs to no cell, and is not stored.
    segments = [
        Segment(offset, -(-bits // 8), coding, top, left, rows // 2 * 2, columns // 2 * 2)
        for (offset,), (bits,), (left, top), (rows,), (columns,) in stripes
    ][:stripe_count]
    if len(segments) < stripe_count:
        raise damaged("some stripes of its samples are missing")
    height = max(segment.top + segment.rows for segment in segments)
    width = max(segment.left + segment.columns for segment in segments)
    return [SensorStream(height, width, 1, tuple(segments))]
