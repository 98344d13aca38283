"""Noticing damage in a JPEG's coded data, which Pillow passes over in silence."""

from .jpeg_segments import (
    APP0,
    COEFFICIENTS,
    END,
    END_MARKER,
    LOSSLESS,
    PROGRESSIVE,
    SCAN,
    SIGNATURE,
    Segments,
    frame_of,
    is_cmyk,
    is_ended,
    last_needed_scan,
    scan_header,
    segments_of,
)

_BASELINE, _EXTENDED, _FIRST_ARITHMETIC = 0xC0, 0xC1, 0xC9
#: How far from mid-grey a sample may lie before it is clipped. Beyond 512, libjpeg's plain code wraps round where its
#: SIMD code saturates. Pictures stay under 128, or about 300 with the coarsest tables.
_MAX_OVERSHOOT = 448


def _bare(segments: Segments, twelve_bits: bool = False) -> bytes:
    """The coded parts as a file without an end, and without the harmless oddities that libjpeg would warn of."""
    kind, parts = frame_of(segments)[0], [SIGNATURE[:2]]
    for marker, payload in segments:
        head, coded = bytes(payload if marker != SCAN else b""), payload[:0]
        if marker == SCAN:
            components, band = scan_header(payload)
            head = components + (band if kind in PROGRESSIVE else bytes([0, COEFFICIENTS - 1, 0]))
            coded = payload[len(head) :]
        elif marker == kind and twelve_bits:
            marker, head = _EXTENDED if kind == _BASELINE else kind, bytes([12]) + head[1:]
        if marker < APP0 and marker != END:
            parts += [bytes([0xFF, marker]), (len(head) + 2).to_bytes(2), head, bytes(coded)]
    return b"".join(parts)


def _decodes(bare: bytes, strict: bool) -> bool:
    import simplejpeg  # Pillow hides libjpeg's warnings of corrupt data.

    try:
        smallest = {"min_height": 1, "min_width": 1, "min_factor": 8}
        space = "CMYK" if is_cmyk(bare) else "GRAY"
        simplejpeg.decode_jpeg(bare + END_MARKER, space, strict=strict, **smallest)
    except ValueError:
        return False
    return True


def damage(data: bytes, segments: Segments | None = None) -> str | None:
    """What is wrong with a JPEG's coded data, if anything can be seen to be."""
    segments = segments or segments_of(data)
    kind, frame = frame_of(segments)
    # libjpeg smooths over what is missing of a progressive JPEG, and each version does so differently.
    if last_needed_scan(segments) is None:
        return "some of the JPEG's scans are missing"
    if kind >= _FIRST_ARITHMETIC and not is_ended(data, segments):
        return "the JPEG has no end"  # Arithmetic codes decode to something, however little is left of them.
    if frame[0] != 8 or kind in LOSSLESS or _decodes(bare := _bare(segments), strict=True):
        return None
    # Some cameras pad the coded data with zeros, of which the first two may belong to it.
    unpadded = bare.rstrip(b"\0")
    if len(unpadded) < len(bare) and any(_decodes(unpadded + bytes(count), strict=True) for count in range(3)):
        return None
    # A rare subsampling fails either way, and says nothing of the data.
    return "the JPEG's coded data is corrupt or ends early" if _decodes(bare, strict=False) else None


def overflows(data: bytes) -> bool:
    """Whether the inverse DCT leaves its range, as it may after damage of which libjpeg notices nothing.

    Taken for one of 12 bits, the same JPEG decodes with room to spare, and never by SIMD.
    """
    import imagecodecs

    segments = segments_of(data)
    kind, frame = frame_of(segments)
    if frame[0] != 8 or kind in LOSSLESS:
        return False
    space = "YCbCr" if frame[5] == 3 else "GRAYSCALE"
    wide = _bare(segments, twelve_bits=True) + END_MARKER
    try:
        samples = imagecodecs.jpeg8_decode(wide, colorspace=space, outcolorspace=space)
    except imagecodecs.Jpeg8Error:
        return True
    middle = 1 << 11
    return not middle - _MAX_OVERSHOOT <= samples.min() <= samples.max() <= middle + _MAX_OVERSHOOT
