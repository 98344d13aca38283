"""A camera's file with its samples and previews cut out. A sidecar stores it, so that a later release can read more."""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

from ...base.errors import TriptychError
from .. import jpeg_markers
from ..fields import FieldReader, length_prefixed, varint

#: A range of bytes: the offset of the first, and the offset after the last.
Span = tuple[int, int]

_MAX_PREVIEWS = 1024
_MAX_PIECES = 1 << 16
_MAX_FILE_BYTES = 1 << 40


@dataclass(frozen=True)
class Records:
    """The parts of a camera's file that are not picture data, each with its place in that file."""

    #: The size of the whole file, in bytes.
    size: int
    #: The parts, as (offset, bytes), in the file's order.
    pieces: tuple[tuple[int, bytes], ...]

    @classmethod
    def of(cls, data: bytes, holes: Iterable[Span]) -> "Records":
        """Cut from the file `data` the byte ranges `holes`, and the picture data of any JPEG in what remains.

        A JPEG's metadata stays, since some cameras keep their EXIF there.
        """
        pieces = []
        for start, end in spans_outside(holes, len(data)):
            part = data[start:end]
            previews = [(jpeg.metadata_end, jpeg.end) for jpeg in embedded_jpegs(part)]
            pieces += [(start + first, part[first:last]) for first, last in spans_outside(previews, len(part))]
        return cls(len(data), tuple(pieces))

    @property
    def stored_bytes(self) -> int:
        """The number of bytes in all the pieces together."""
        return sum(len(piece) for _, piece in self.pieces)

    def to_bytes(self) -> bytes:
        """Serialise the file's size and the number of pieces, and then each piece's offset, length and bytes."""
        pieces = (varint(offset) + length_prefixed(piece) for offset, piece in self.pieces)
        return b"".join([varint(self.size, len(self.pieces)), *pieces])

    @classmethod
    def read(cls, reader: FieldReader) -> "Records":
        """Parse what `to_bytes` wrote, from the position of `reader`."""
        size = reader.varint(_MAX_FILE_BYTES)
        count = reader.varint(_MAX_PIECES)
        pieces = []
        for _ in range(count):
            offset = reader.varint(size)
            pieces.append((offset, reader.length_prefixed(size - offset)))
        return cls(size, tuple(pieces))


def spans_outside(holes: Iterable[Span], size: int) -> Iterator[Span]:
    """Yield, in order, the byte ranges of a file of `size` bytes that none of the ranges `holes` covers."""
    holes_in_file = sorted((start, end) for start, end in holes if 0 <= start < min(end, size))
    offset = 0
    for start, end in [*holes_in_file, (size, size)]:
        if start > offset:
            yield offset, start
        offset = max(offset, end)


class EmbeddedJpeg(NamedTuple):
    """The offsets of a JPEG inside another file."""

    start: int
    #: Where its leading application segments end, and its tables begin.
    metadata_end: int
    #: The offset after its end marker.
    end: int


def _coding_header_span(data: bytes, start: int) -> Span | None:
    """Return the range from the end of a JPEG's metadata to the start of its coded data.

    `start` is the offset in `data` of what may be a JPEG. The result is None if no JPEG's header lies there.
    """
    metadata_end = None
    with suppress(TriptychError):
        for segment in jpeg_markers.header_segments(data, start):
            if segment.marker < jpeg_markers.SOF0:
                return None
            if metadata_end is None and segment.marker < jpeg_markers.APP0:
                metadata_end = segment.start
            if metadata_end is not None and segment.marker == jpeg_markers.SOS:
                return metadata_end, segment.end
    return None


def embedded_jpegs(data: bytes) -> Iterator[EmbeddedJpeg]:
    """Search the bytes `data` for JPEGs, and yield the offsets of each, even of one inside another's metadata."""
    start = -1
    for _ in range(_MAX_PREVIEWS):
        start = data.find(jpeg_markers.SIGNATURE, start + 1)
        if start < 0:
            return
        if header := _coding_header_span(data, start):
            metadata_end, coded_start = header
            end_marker = data.find(jpeg_markers.END_OF_IMAGE, coded_start)
            if end_marker < 0:
                return
            yield EmbeddedJpeg(start, metadata_end, end_marker + len(jpeg_markers.END_OF_IMAGE))
