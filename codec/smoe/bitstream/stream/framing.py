"""The segments of a stream, and finding the next intact one after damage or from any byte.

    start:       container header | V | CRC
    key frame:   container header | V p F | CRC
    other frame:                      p F | CRC
    end:         container header | Z | CRC

The container's header is the marker for which a reader searches.
"""

import io
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, BinaryIO

from .....base.errors import TriptychError, damaged
from .....formats.container import MAGIC, Chunk, Container, Header, read_segment, read_start, segment_bytes
from .....formats.fields import FieldReader, varint
from .....formats.y4m import VideoFormat
from ....common.chunks import SMOE_END, SMOE_VIDEO

VERSION = 2
#: How every marker begins.
MARKER_START = MAGIC["smoe"] + bytes([VERSION])
_BITS_PER_SAMPLE = 8
_READ_BYTES = 1 << 16
#: A reader that has found no stream in this many bytes gives up.
_MAX_BYTES_BEFORE_START = 1 << 30
#: Sizes are checked by whoever uses a segment, so that a stream that is too large is not taken for damage.
_NO_PIXEL_LIMIT = 1 << 64


def container_header(video: VideoFormat, version: int) -> Header:
    """Return the container's header for a stream of this format: its size, and one 8-bit channel for each plane."""
    return Header("smoe", video.width, video.height, len(video.shapes), _BITS_PER_SAMPLE, version=version)


def marked_bytes(video: VideoFormat, chunks: Sequence[Chunk] = (), version: int = VERSION) -> bytes:
    """Return a segment that a reader can start from: the marker, the format `video`, and a key frame's `chunks`.

    The marker is the container's header, for which a reader that has lost its place searches. `version` is that of the
    stream's format.
    """
    return Container(container_header(video, version), [Chunk(SMOE_VIDEO, video.tags), *chunks]).to_bytes()


def frame_bytes(video: VideoFormat, chunks: Sequence[Chunk], is_key: bool) -> bytes:
    """Return the segment of a frame that has these `chunks`.

    A key frame's, if `is_key`, starts with the container's header and the format `video`, so that decoding can start
    there.
    """
    return marked_bytes(video, chunks) if is_key else segment_bytes(chunks)


def end_bytes(video: VideoFormat, frame_count: int) -> bytes:
    """Return the segment that ends a stream of `frame_count` frames."""
    return Container(container_header(video, VERSION), [Chunk(SMOE_END, varint(frame_count))]).to_bytes()


class SegmentReader:
    """Reads a stream's segments from bytes, a file or a pipe. It never waits for bytes that it does not need."""

    def __init__(self, source: BinaryIO | bytes) -> None:
        stream: Any = io.BytesIO(source) if isinstance(source, bytes) else source
        self._read_some = getattr(stream, "read1", stream.read)
        #: The bytes since the end of the last intact segment, and how far they have been read.
        self._buffer = bytearray()
        self._position = 0
        #: The stream's container header, once a segment has given it.
        self._header: Header | None = None
        #: If set, a segment that runs into these bytes is damaged. A wrong length then cannot stall a live stream.
        self.stop_at = b""
        #: How many bytes searches have passed over.
        self.skipped_bytes = 0

    def _fill(self) -> bool:
        """Append to the buffer whatever bytes have arrived, and return False if the source has ended."""
        piece = self._read_some(_READ_BYTES)
        self._buffer += piece
        return bool(piece)

    def read(self, size: int) -> bytes:
        """Return at most `size` of the next bytes, and none only at the end. This is what a `FieldReader` calls."""
        if self._position == len(self._buffer):
            self._fill()
        start = self._position
        self._position = min(start + size, len(self._buffer))
        if self.stop_at and self._buffer.find(self.stop_at, max(start - len(self.stop_at), 1), self._position) >= 0:
            raise damaged("a frame runs into the next key frame")
        return bytes(self._buffer[start : self._position])

    def starts_with(self, prefix: bytes) -> bool:
        """Return whether the bytes that have arrived since the last intact segment begin with `prefix`."""
        return self._buffer.startswith(prefix)

    def read_segment(self) -> Container:
        """Read the next segment, with the container's header if it has one, and check its CRC."""
        fields = FieldReader(self)  # type: ignore[arg-type]
        if self._position == len(self._buffer):
            self._fill()
        is_marked = self._buffer.startswith(MARKER_START[:1], self._position)
        if self._header is None or (is_marked and self._header.version == VERSION):
            segment = read_start(fields, "smoe", _NO_PIXEL_LIMIT)
        else:
            segment = Container(self._header, read_segment(fields))
        self._header = self._header or segment.header
        del self._buffer[: self._position]
        self._position = 0
        return segment

    def find_marked_segment(self) -> Container | None:
        """Search from the end of the last intact segment for the next that has a marker. None means there is none.

        A marker is the container's header, which only a stream's start, its key frames and its end have.
        """
        while self._header or self.skipped_bytes < _MAX_BYTES_BEFORE_START:
            found = self._buffer.find(MARKER_START)
            self._skip(max(len(self._buffer) - len(MARKER_START), 0) if found < 0 else found)
            if found >= 0:
                try:
                    return self.read_segment()
                except TriptychError:
                    self._skip(1)
            elif not self._fill():
                break
        return None

    def _skip(self, count: int) -> None:
        """Drop the first `count` bytes of the buffer, and go back to its start."""
        del self._buffer[:count]
        self._position = 0
        self.skipped_bytes += count

    def read_segment_after_damage(self) -> Container | None:
        """Return the next intact segment after a damaged one, or None if there is none.

        If the damage left the segment's length right, that is the very next. Otherwise it is the next with a marker.
        A marker is the container's header, which only a stream's start, its key frames and its end have.
        """
        has_passed_marker = self._buffer.find(MARKER_START, 1, self._position) >= 0
        if not has_passed_marker:
            with suppress(TriptychError):
                return self.read_segment()
        return self.find_marked_segment()

    def finish(self) -> None:
        """Raise `TriptychError` if any bytes remain."""
        if self._buffer or self._fill():
            raise damaged("bytes follow the end")
