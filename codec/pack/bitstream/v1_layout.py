"""How version 1 of the pack serialises a picture's layout. It names each camera coding by a number."""

from ....base.errors import damaged
from ....formats.fields import FieldReader, varint
from ...cameras.coding import CameraCoding, Shape, UnknownCodingError
from ...cameras.registry import codings_by_v1_number
from ...cameras.segments import MAX_SEGMENTS, MAX_SLICES, Segment
from .layout import Layout, Patch

#: The most rows or columns that a picture or a segment may claim.
MAX_SIDE = (1 << 32) - 1
_MAX_CODING_NUMBER = 127


def _parse_coding(reader: FieldReader) -> CameraCoding:
    """Read a camera coding's number and then its parameters from `reader`."""
    coding_type = codings_by_v1_number().get(reader.varint(_MAX_CODING_NUMBER))
    if coding_type is None:
        raise damaged("a strip or tile has an unknown coding")
    return coding_type.parse(reader)


def _parse_segment(reader: FieldReader, previous_end: int, file_size: int) -> Segment:
    """Read one segment of a file of `file_size` bytes. Its offset is stored as the gap after `previous_end`."""
    offset = previous_end + reader.varint(file_size - previous_end)
    return Segment(
        offset=offset,
        length=reader.varint(file_size - offset, 1),
        coding=_parse_coding(reader),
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
    if coding.v1_number is None:
        raise UnknownCodingError(coding.name)
    byte_range = varint(segment.offset - previous_end, segment.length)
    rectangle = varint(segment.top, segment.left, segment.rows, segment.columns)
    order = varint(segment.slices, segment.slice_columns, segment.by_cell)
    return byte_range + varint(coding.v1_number) + coding.to_bytes() + rectangle + order


def parse_layout(data: bytes, file_size: int, shape: Shape) -> Layout:
    """Parse and check `data`, the layout of a picture of `shape` (rows, columns) in a file of `file_size` bytes."""
    reader = FieldReader(data)
    segments = []
    previous_end = 0
    for _ in range(reader.varint(MAX_SEGMENTS, 1)):
        segments.append(_parse_segment(reader, previous_end, file_size))
        previous_end = segments[-1].end
    layout = Layout(tuple(segments), Patch.parse(reader, file_size))
    reader.finish()
    layout.check(shape)
    return layout


def layout_to_bytes(layout: Layout) -> bytes:
    """Serialise `layout`: a count, its segments, and its patch. Raise `TriptychError` if a coding has no number."""
    previous_ends = [0, *(segment.end for segment in layout.segments[:-1])]
    segments = map(_segment_to_bytes, layout.segments, previous_ends)
    return b"".join([varint(len(layout.segments)), *segments, layout.patch.to_bytes()])
