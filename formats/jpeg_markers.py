"""The marker segments of a JPEG (ITU-T T.81, annex B), for pictures, previews and lossless sensor streams alike.

    segment:  0xFF | marker | length, of two bytes that count themselves | payload

`header_segments` is strict, and tells a JPEG from other bytes. `image_segments` passes over junk, as libjpeg does.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass

from ..base.errors import cut_short, damaged

#: The byte in front of every marker.
MARKER_PREFIX = 0xFF

# The markers, by their names in the standard.
#: Start of frame: baseline, extended, progressive and lossless with Huffman codes.
SOF0, SOF1, SOF2, SOF3 = 0xC0, 0xC1, 0xC2, 0xC3
#: Start of frame: extended, progressive and lossless with arithmetic codes.
SOF9, SOF10, SOF11 = 0xC9, 0xCA, 0xCB
#: Define Huffman tables.
DHT = 0xC4
#: Reserved for extensions.
JPG = 0xC8
#: Define arithmetic conditioning.
DAC = 0xCC
#: The first of the eight restart markers.
RST0 = 0xD0
#: Start of image, and end of image.
SOI, EOI = 0xD8, 0xD9
#: Start of scan. The entropy-coded data follows its payload.
SOS = 0xDA
#: Define restart interval.
DRI = 0xDD
#: Application segments, which hold metadata.
APP0, APP1, APP2, APP11, APP13, APP14, APP15 = 0xE0, 0xE1, 0xE2, 0xEB, 0xED, 0xEE, 0xEF
#: A comment.
COM = 0xFE
#: Every start-of-frame marker.
FRAME_MARKERS = frozenset(range(SOF0, RST0)) - {DHT, JPG, DAC}

START_OF_IMAGE = bytes([MARKER_PREFIX, SOI])
END_OF_IMAGE = bytes([MARKER_PREFIX, EOI])
#: How every JPEG begins: the start of the image, and the prefix of the next marker.
SIGNATURE = START_OF_IMAGE + bytes([MARKER_PREFIX])

_MARKER_BYTES = 2
_LENGTH_BYTES = 2
_MAX_HEADER_SEGMENTS = 64
#: A marker that starts a segment or ends the image: not a stuffed zero, a fill byte, TEM, a restart marker or SOI.
_SEGMENT_MARKER = re.compile(rb"\xff[^\x00\x01\xd0-\xd8\xff]")


@dataclass(frozen=True)
class Segment:
    """Where one marker segment lies. Offsets count from the start of the bytes that were searched."""

    marker: int
    #: The offset of the marker's 0xFF.
    start: int
    payload_start: int
    #: The offset after the payload. It is what the file claims, and may lie beyond the file's end.
    end: int

    def payload(self, data: bytes) -> bytes:
        """Return this segment's payload from the searched `data`. Raise `TriptychError` if it is not all there."""
        if self.end < self.payload_start:
            raise damaged("a JPEG's header makes no sense")
        if self.end > len(data):
            raise cut_short()
        return data[self.payload_start : self.end]


def _segment_at(data: bytes, start: int) -> Segment:
    """Parse the marker and the length of the segment whose 0xFF is at offset `start` of `data`."""
    length_start = start + _MARKER_BYTES
    payload_start = length_start + _LENGTH_BYTES
    length = int.from_bytes(data[length_start:payload_start])
    return Segment(data[start + 1], start, payload_start, length_start + length)


def header_segments(data: bytes, start: int = 0) -> Iterator[Segment]:
    """Yield the segments of the JPEG at offset `start` of `data`, up to and including the header of its first scan.

    The coded data begins at the last segment's `end`. Each segment must begin where the one before it ends. If one does
    not, or `data` ends first, or there are too many, this raises `TriptychError`.
    """
    offset = start + len(START_OF_IMAGE)
    if offset > len(data):
        raise cut_short()
    if data[start:offset] == START_OF_IMAGE:
        for _ in range(_MAX_HEADER_SEGMENTS):
            if offset + _MARKER_BYTES + _LENGTH_BYTES > len(data):
                raise cut_short()
            if data[offset] != MARKER_PREFIX:
                break
            segment = _segment_at(data, offset)
            yield segment
            if segment.marker == SOS:
                return
            offset = segment.end
    raise damaged("a JPEG's header makes no sense")


def image_segments(data: bytes) -> Iterator[Segment]:
    """Yield every segment of the first image in the JPEG file `data`, passing over junk between them. It never fails.

    Here a scan's payload takes in its coded data. The last segment is always EOI, even if the file lacks that marker,
    and its payload is whatever follows the image.
    """
    found = _SEGMENT_MARKER.search(data)
    while found and found[0][1] != EOI:
        segment = _segment_at(data, found.start())
        end = max(segment.end, segment.payload_start)
        found = _SEGMENT_MARKER.search(data, end)
        if segment.marker == SOS:
            end = found.start() if found else len(data)
        yield Segment(segment.marker, segment.start, segment.payload_start, end)
    start, trailer_start = found.span() if found else (len(data), len(data))
    yield Segment(EOI, start, trailer_start, len(data))


def segment_bytes(marker: int, payload: bytes) -> bytes:
    """Return a whole segment: the marker, the length and then `payload`."""
    return bytes([MARKER_PREFIX, marker]) + (_LENGTH_BYTES + len(payload)).to_bytes(_LENGTH_BYTES) + payload
