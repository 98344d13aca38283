"""Noticing damage in a JPEG's coded data, which Pillow passes over in silence."""

import bisect

from ..jpeg_markers import APP0, END_OF_IMAGE, EOI, SOF0, SOF1, SOS, START_OF_IMAGE, segment_bytes
from .jpeg_segments import (
    COEFFICIENTS,
    Segments,
    frame_of,
    has_end_marker,
    is_cmyk,
    last_needed_scan,
    segments_of,
    split_scan_header,
)

#: The end of a scan header that says: every coefficient, with all its bits.
_FULL_SPECTRUM = bytes([0, COEFFICIENTS - 1, 0])
_TWELVE_BIT_GREY = 1 << 11
#: How far from mid-grey a sample may lie before it is clipped. Beyond 512, libjpeg's plain code wraps round where its
#: SIMD code saturates. Pictures stay under 128, or about 300 with the coarsest tables.
_MAX_OVERSHOOT = 448
#: What libjpeg says when the coded data ends inside a block, and when it ends where a restart marker is due.
_OUT_OF_DATA_WORDS = ("premature end", "instead of RST")
#: Coded data that ends in this many zero bytes is taken for a fill.
_ZERO_FILL_BYTES = 8


def _minimal_jpeg(segments: Segments, twelve_bits: bool = False) -> bytes:
    """Rebuild a JPEG from its `segments` without metadata, an end marker, or harmless oddities that libjpeg warns of.

    With `twelve_bits`, its frame header claims 12 bits per sample.
    """
    frame = frame_of(segments)
    parts = [START_OF_IMAGE]
    for marker, payload in segments:
        if marker == SOS:
            components, spectrum = split_scan_header(payload)
            header = components + (spectrum if frame.is_progressive else _FULL_SPECTRUM)
            parts += [segment_bytes(SOS, header), bytes(payload[len(header) :])]
        elif marker == frame.marker and twelve_bits:
            # A baseline frame can have only 8 bits.
            parts.append(segment_bytes(SOF1 if marker == SOF0 else marker, bytes([12]) + payload[1:]))
        elif marker < APP0 and marker != EOI:
            parts.append(segment_bytes(marker, bytes(payload)))
    return b"".join(parts)


def _complaint(unended: bytes, strict: bool) -> str | None:
    """Return what libjpeg has against the JPEG `unended`, given an end marker. With `strict`, warnings count too."""
    import simplejpeg  # Pillow hides libjpeg's warnings of corrupt data.

    try:
        smallest = {"min_height": 1, "min_width": 1, "min_factor": 8}
        space = "CMYK" if is_cmyk(unended) else "GRAY"
        simplejpeg.decode_jpeg(unended + END_OF_IMAGE, space, strict=strict, **smallest)
    except ValueError as error:
        return str(error)
    return None


def _decodes(unended: bytes, strict: bool) -> bool:
    """Return whether libjpeg decodes the JPEG `unended`, given an end marker. With `strict`, a warning is a failure."""
    return _complaint(unended, strict) is None


def with_end_after_coded_data(data: bytes, segments: Segments) -> bytes | None:
    """Move the end marker of the JPEG file `data`, which splits into `segments`, back to where its last scan is whole.

    Some cameras write a trailer straight after the coded data, with no marker between, and only decoding tells the two
    apart. The result is None if the picture is not whole at any length.
    """
    marker, scan = segments[-2]
    if marker != SOS:
        return None
    minimal = _minimal_jpeg(segments)

    def is_cut_short(dropped_bytes: int) -> bool:
        """Return whether the picture lacks coded data if so many bytes are dropped from its end."""
        complaint = _complaint(minimal[: len(minimal) - dropped_bytes], strict=True) or ""
        return any(words in complaint for words in _OUT_OF_DATA_WORDS)

    coded_bytes = len(scan) - sum(map(len, split_scan_header(scan)))
    spare_bytes = bisect.bisect_left(range(coded_bytes), True, key=is_cut_short) - 1
    if spare_bytes <= 0 or not _decodes(minimal[:-spare_bytes], strict=True):
        return None
    # Zeros decode without complaint, so a file that was cut short and filled with them also seems whole.
    if minimal[:-spare_bytes].endswith(bytes(_ZERO_FILL_BYTES)):
        return None
    _, trailer = segments[-1]
    old_end = len(data) - len(trailer) - len(END_OF_IMAGE)
    return data[: old_end - spare_bytes] + END_OF_IMAGE + data[old_end - spare_bytes : old_end] + trailer


def find_damage(data: bytes, segments: Segments | None = None) -> str | None:
    """Say in words what is wrong with the coded data of the JPEG file `data`, or return None if no damage shows.

    `segments` may be the result of `segments_of(data)`, to save splitting the file again.
    """
    segments = segments or segments_of(data)
    frame = frame_of(segments)
    # libjpeg smooths over what is missing of a progressive JPEG, and each version does so differently.
    if last_needed_scan(segments) is None:
        return "some of the JPEG's scans are missing"
    if frame.is_arithmetic and not has_end_marker(data, segments):
        return "the JPEG has no end"  # Arithmetic codes decode to something, however little is left of them.
    if frame.bits != 8 or frame.is_lossless:
        return None
    minimal = _minimal_jpeg(segments)
    if _decodes(minimal, strict=True):
        return None
    # Some cameras pad the coded data with zeros, of which the first two may belong to it.
    unpadded = minimal.rstrip(b"\0")
    if len(unpadded) < len(minimal) and any(_decodes(unpadded + bytes(count), strict=True) for count in range(3)):
        return None
    # A rare subsampling fails either way, and says nothing of the data.
    return "the JPEG's coded data is corrupt or ends early" if _decodes(minimal, strict=False) else None


def idct_overflows(data: bytes) -> bool:
    """Return whether the inverse DCT of the JPEG file `data` leaves the range in which all decoders agree.

    That can follow damage of which libjpeg notices nothing. To see it, the file is decoded as if it had 12 bits per
    sample, which leaves room to spare and never uses SIMD.
    """
    import imagecodecs

    segments = segments_of(data)
    frame = frame_of(segments)
    if frame.bits != 8 or frame.is_lossless:
        return False
    space = "YCbCr" if frame.component_count == 3 else "GRAYSCALE"
    as_twelve_bits = _minimal_jpeg(segments, twelve_bits=True) + END_OF_IMAGE
    try:
        samples = imagecodecs.jpeg8_decode(as_twelve_bits, colorspace=space, outcolorspace=space)
    except imagecodecs.Jpeg8Error:
        return True
    return not _TWELVE_BIT_GREY - _MAX_OVERSHOOT <= samples.min() <= samples.max() <= _TWELVE_BIT_GREY + _MAX_OVERSHOOT
