"""What a JPEG picture's segments say of its structure: its frame, its scans, and whether it is complete."""

from collections.abc import Iterator
from dataclasses import dataclass

from ...base.errors import damaged
from ..jpeg_markers import (
    APP0,
    APP14,
    END_OF_IMAGE,
    EOI,
    FRAME_MARKERS,
    SOF2,
    SOF3,
    SOF9,
    SOF10,
    SOF11,
    SOS,
    image_segments,
)

#: The DCT coefficients in one block.
COEFFICIENTS = 64
_CMYK_COMPONENTS = 4
#: A frame header's bytes before its list of components, and its bytes for each of those.
_FRAME_FIXED_BYTES = 6
_COMPONENT_BYTES = 3
_MAX_SCANS = 1000

#: The segments of a file's first image, as (marker, payload). A scan's payload includes its coded data. The last is
#: always EOI, whose payload is whatever follows the image.
Segments = list[tuple[int, memoryview]]


@dataclass(frozen=True)
class FrameHeader:
    """What a JPEG's start-of-frame segment says."""

    #: Which of the start-of-frame markers it has, and so how the picture is coded.
    marker: int
    #: Bits per sample.
    bits: int
    height: int
    width: int
    component_count: int
    #: The byte by which scans name each component.
    component_ids: bytes

    @property
    def is_progressive(self) -> bool:
        return self.marker in (SOF2, SOF10)

    @property
    def is_lossless(self) -> bool:
        return self.marker in (SOF3, SOF11)

    @property
    def is_arithmetic(self) -> bool:
        """Whether the picture has arithmetic codes in place of Huffman codes."""
        return self.marker >= SOF9


def segments_of(data: bytes) -> Segments:
    """Split the first image of the JPEG file `data` into (marker, payload) pairs, without copying its bytes."""
    view = memoryview(data)
    return [(segment.marker, view[segment.payload_start : segment.end]) for segment in image_segments(data)]


def coded_parts(data: bytes) -> Iterator[memoryview]:
    """Yield the payloads that decide the pixels of the JPEG file `data`, and none of its metadata.

    These are the tables, the frame, the scans, and Adobe's segment, which names the colour transform.
    """
    return (payload for marker, payload in segments_of(data) if marker == APP14 or (marker < APP0 and marker != EOI))


def frame_of(segments: Segments) -> FrameHeader:
    """Parse the first frame header among a JPEG's `segments`, and refuse a file with none, or with too many scans."""
    frames = ((marker, payload) for marker, payload in segments if marker in FRAME_MARKERS)
    frame_marker, frame = next(frames, (0, memoryview(b"")))
    scan_count = sum(marker == SOS for marker, _ in segments)
    if len(frame) < _FRAME_FIXED_BYTES or scan_count > _MAX_SCANS:
        raise damaged("the JPEG has no frame, or too many scans")
    return FrameHeader(
        frame_marker,
        bits=frame[0],
        height=int.from_bytes(frame[1:3]),
        width=int.from_bytes(frame[3:5]),
        component_count=frame[5],
        component_ids=bytes(frame[_FRAME_FIXED_BYTES::_COMPONENT_BYTES]),
    )


def is_cmyk(data: bytes) -> bool:
    """Return whether the JPEG file `data` has four components."""
    return frame_of(segments_of(data)).component_count == _CMYK_COMPONENTS


def has_end_marker(data: bytes, segments: Segments) -> bool:
    """Return whether the first image of the JPEG file `data`, which splits into `segments`, ends with an EOI marker."""
    _, trailer = segments[-1]
    return data.endswith(END_OF_IMAGE, 0, len(data) - len(trailer))


def split_scan_header(scan: memoryview) -> tuple[bytes, bytes]:
    """Return the two parts of the header that begins the payload `scan` of an SOS segment.

    The first is the number of components, and then each one's id and tables. The second is three bytes: the first and
    the last coefficient of the scan, and its bit positions for successive approximation.
    """
    end = 1 + 2 * int.from_bytes(scan[:1])
    return bytes(scan[:end]), bytes(scan[end : end + 3]).ljust(3, b"\0")


def last_needed_scan(segments: Segments) -> int | None:
    """Return the index in `segments` of the scan that completes a JPEG's picture, or None if scans are missing."""
    frame = frame_of(segments)
    missing = {(component, coefficient) for component in frame.component_ids for coefficient in range(COEFFICIENTS)}
    for index, (marker, payload) in enumerate(segments):
        if marker != SOS:
            continue
        components, (first, last, bit_positions) = split_scan_header(payload)
        completed = range(COEFFICIENTS)
        if frame.is_progressive:
            has_lowest_bit = bit_positions & 15 == 0
            completed = range(first, last + 1) if has_lowest_bit else range(0)
        missing -= {(component, coefficient) for component in components[1::2] for coefficient in completed}
        if not missing:
            return index
    return None


def with_end_marker(data: bytes, segments: Segments) -> bytes:
    """Return the JPEG file `data`, which splits into `segments`, with an EOI marker after its last needed scan.

    A marker is inserted if the file has none, or if the bytes of a trailer pass for further tables or scans. Otherwise,
    and if scans are missing, `data` itself is returned.
    """
    last = last_needed_scan(segments)
    if last is None:
        return data
    only_metadata_follows = all(marker >= APP0 for marker, _ in segments[last + 1 : -1])
    if has_end_marker(data, segments) and only_metadata_follows:
        return data
    end = list(image_segments(data))[last].end
    return data[:end] + END_OF_IMAGE + data[end:]
