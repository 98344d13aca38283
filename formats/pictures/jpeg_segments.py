"""A JPEG file's structure: its segments, its frame and its scans."""

from collections.abc import Iterator

from ...base.errors import damaged
from ..jpeg_markers import image_segments

SIGNATURE = b"\xff\xd8\xff"
APP0, ADOBE, SCAN, END = 0xE0, 0xEE, 0xDA, 0xD9
END_MARKER = bytes([0xFF, END])
PROGRESSIVE, LOSSLESS = {0xC2, 0xCA}, {0xC3, 0xCB}
COEFFICIENTS = 64
_FRAMES = set(range(0xC0, 0xD0)) - {0xC4, 0xC8, 0xCC}
_MAX_SCANS = 1000

#: Each marker of the first image with its payload. A scan's takes in its coded data, and the end's what follows.
Segments = list[tuple[int, memoryview]]


def segments_of(data: bytes) -> Segments:
    view = memoryview(data)
    return [(segment.marker, view[segment.payload_start : segment.end]) for segment in image_segments(data)]


def coded_parts(data: bytes) -> Iterator[memoryview]:
    """What decides the pixels, without the metadata around it."""
    return (payload for marker, payload in segments_of(data) if marker == ADOBE or (marker < APP0 and marker != END))


def frame_of(segments: Segments) -> tuple[int, memoryview]:
    """The frame's marker, and its payload: bits, height, width, and the count and settings of the components."""
    marker, frame = next(((marker, payload) for marker, payload in segments if marker in _FRAMES), (0, memoryview(b"")))
    if len(frame) < 6 or sum(marker == SCAN for marker, _ in segments) > _MAX_SCANS:
        raise damaged("the JPEG has no frame, or too many scans")
    return marker, frame


def size_of(frame: memoryview) -> tuple[int, int]:
    return int.from_bytes(frame[3:5]), int.from_bytes(frame[1:3])


def is_cmyk(data: bytes) -> bool:
    return frame_of(segments_of(data))[1][5] == 4


def is_ended(data: bytes, segments: Segments) -> bool:
    return data.endswith(END_MARKER, 0, len(data) - len(segments[-1][1]))


def scan_header(scan: memoryview) -> tuple[bytes, bytes]:
    """The count and the tables of its components; and its first and last coefficient, and its bit positions."""
    end = 1 + 2 * int.from_bytes(scan[:1])
    return bytes(scan[:end]), bytes(scan[end : end + 3]).ljust(3, b"\0")


def last_needed_scan(segments: Segments) -> int | None:
    """The place of the scan that completes the picture; None if some are missing."""
    kind, frame = frame_of(segments)
    missing = {(component, index) for component in frame[6::3] for index in range(COEFFICIENTS)}
    for place, (marker, payload) in enumerate(segments):
        if marker == SCAN:
            components, (first, last, bits) = scan_header(payload)
            band = range(COEFFICIENTS) if kind not in PROGRESSIVE else range(first, last + 1) if bits & 15 == 0 else ()
            missing -= {(component, index) for component in components[1::2] for index in band}
            if not missing:
                return place
    return None


def ended_after_picture(data: bytes, segments: Segments) -> bytes:
    """With an end marker behind the last scan, if it has none, or if a trailer's bytes pass for further segments."""
    if (last := last_needed_scan(segments)) is None:
        return data
    if is_ended(data, segments) and all(marker >= APP0 for marker, _ in segments[last + 1 : -1]):
        return data
    end = list(image_segments(data))[last].end
    return data[:end] + END_MARKER + data[end:]
