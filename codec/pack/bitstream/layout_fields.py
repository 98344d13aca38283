"""Serialising a picture's layout. Version 2 knows a camera coding by its name, and version 1 by a number."""

from ....base.errors import damaged
from ....formats.fields import FieldReader, varint
from ...cameras.coding import CameraCoding, Shape
from ...cameras.registry import coding_named, codings_by_v1_number
from ...cameras.segments import MAX_SEGMENTS, MAX_SLICES, Segment
from .layout import Layout, Patch
from .parts import identifier_bytes, read_identifier, written_by_newer_release

#: The most rows or columns that a picture or a segment may claim.
MAX_SIDE = (1 << 32) - 1
_MAX_CODING_NUMBER = 127


def _parse_coding(reader: FieldReader, version: int) -> CameraCoding:
    """Read a camera coding's name, or its number if the pack's `version` is 1, and then its parameters."""
    if version == 1:
        coding_type = codings_by_v1_number().get(reader.varint(_MAX_CODING_NUMBER))
        if coding_type is None:
            raise damaged("a strip or tile has an unknown coding")
        return coding_type.parse(reader)
    name = read_identifier(reader)
    coding_type = coding_named(name)
    if coding_type is None:
        raise written_by_newer_release(f"the camera coding {name}")
    return coding_type.parse(reader)


def _parse_segment(reader: FieldReader, previous_end: int, file_size: int, version: int) -> Segment:
    """Read one segment of a file of `file_size` bytes. Its offset is stored as the gap after `previous_end`.

    `previous_end` is where the segment before it ends. `reader` gives the stored fields, and `version` is the pack's.
    """
    offset = previous_end + reader.varint(file_size - previous_end)
    return Segment(
        offset=offset,
        length=reader.varint(file_size - offset, 1),
        coding=_parse_coding(reader, version),
        top=reader.varint(MAX_SIDE),
        left=reader.varint(MAX_SIDE),
        rows=reader.varint(MAX_SIDE, 1),
        columns=reader.varint(MAX_SIDE, 1),
        slices=reader.varint(MAX_SLICES),
        slice_columns=reader.varint(MAX_SIDE),
        by_cell=bool(reader.varint(1)),
    )


def _segment_to_bytes(segment: Segment, previous_end: int) -> bytes:
    """Serialise `segment`, with its offset as the gap after `previous_end`, where the segment before it ends."""
    coding = segment.coding
    byte_range = varint(segment.offset - previous_end, segment.length)
    rectangle = varint(segment.top, segment.left, segment.rows, segment.columns)
    order = varint(segment.slices, segment.slice_columns, segment.by_cell)
    return byte_range + identifier_bytes(coding.name) + coding.to_bytes() + rectangle + order


def parse_layout(data: bytes, file_size: int, shape: Shape, version: int) -> Layout:
    """Parse and check `data`, the layout of a picture of `shape` (rows, columns) in a file of `file_size` bytes.

    `version` is the pack's. From version 2 on, the file is the bytes of the picture's own part.
    """
    reader = FieldReader(data)
    segments = []
    previous_end = 0
    for _ in range(reader.varint(MAX_SEGMENTS, 1)):
        segments.append(_parse_segment(reader, previous_end, file_size, version))
        previous_end = segments[-1].end
    layout = Layout(tuple(segments), Patch.parse(reader, file_size))
    reader.finish()
    layout.check(shape)
    return layout


def layout_to_bytes(layout: Layout) -> bytes:
    """Serialise `layout`: a count, its segments, and its patch. This is the form of version 2."""
    previous_ends = [0, *(segment.end for segment in layout.segments[:-1])]
    segments = map(_segment_to_bytes, layout.segments, previous_ends)
    return b"".join([varint(len(layout.segments)), *segments, layout.patch.to_bytes()])
