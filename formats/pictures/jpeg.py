"""JPEG: the first image of the file, by libjpeg-turbo's accurate integer IDCT and triangle-filter upsampling."""

import dataclasses
import io
import re
from collections.abc import Iterator

import numpy as np
from PIL import Image, JpegImagePlugin

from .. import exif
from ..errors import TriptychError, damaged, warn
from ..limits import check_pixels
from ..picture import Metadata, Picture, stretch, to_8_bits
from .common import cmyk_to_srgb
from .remarks import remarks_wanted, without_remarks

SIGNATURE = b"\xff\xd8\xff"
_APP0, _APP1, _APP2, _APP13, _ADOBE, _COMMENT = 0xE0, 0xE1, 0xE2, 0xED, 0xEE, 0xFE
_SCAN, _END = 0xDA, 0xD9
_FRAMES = set(range(0xC0, 0xD0)) - {0xC4, 0xC8, 0xCC}
_PROGRESSIVE, _LOSSLESS = {0xC2, 0xCA}, {0xC3, 0xCB}
_BASELINE, _EXTENDED, _FIRST_ARITHMETIC = 0xC0, 0xC1, 0xC9
_COEFFICIENTS = 64
#: How far from mid-grey a sample may lie before it is clipped. Beyond 512, libjpeg's plain code wraps round where its
#: SIMD code saturates. Pictures stay under 128, or about 300 with the coarsest tables.
_MAX_OVERSHOOT = 448
_MARKER = re.compile(rb"\xff[^\x00\x01\xd0-\xd8\xff]")
_XMP_PREFIX = b"http://ns.adobe.com/xap/1.0/\0"
_ICC_PREFIX = b"ICC_PROFILE\0"
_LEFT_OUT = {
    (_APP2, b"MPF\0"): "further images (previews or a gain map)",
    (_APP1, b"http://ns.adobe.com/xmp/extension/"): "extended XMP",
    (_APP13, b"Photoshop"): "IPTC and Photoshop records",
    (_COMMENT, b""): "a JPEG comment",
}
_MAX_SEGMENT = 65533
_MAX_SIDE = 65500
#: More than the widest JPEG has in a row.
_STRIP_PIXELS = 1 << 17
_MAX_SCANS = 1000
_MIN_TRAILER = 1 << 16
QUALITY = 95


def _segments(data: bytes) -> Iterator[tuple[int, memoryview]]:
    """Each marker of the first image with its payload; a scan's takes in its coded data, and the end's what follows."""
    view, found = memoryview(data), _MARKER.search(data)
    while found and found[0][1] != _END:
        marker, start = found[0][1], found.end()
        end = start + max(int.from_bytes(data[start : start + 2]), 2)
        found = _MARKER.search(data, end)
        yield marker, view[start + 2 : (found.start() if found else len(data)) if marker == _SCAN else end]
    yield _END, view[found.end() if found else len(data) :]


def coded_parts(data: bytes) -> Iterator[memoryview]:
    """What decides the pixels, without the metadata around it."""
    return (payload for marker, payload in _segments(data) if marker == _ADOBE or (marker < _APP0 and marker != _END))


def _metadata(segments: list[tuple[int, memoryview]]) -> Metadata:
    def starting(marker: int, prefix: bytes) -> list[bytes]:
        return [
            bytes(each[len(prefix) :]) for found, each in segments if found == marker and each[: len(prefix)] == prefix
        ]

    left_out = [name for (marker, prefix), name in _LEFT_OUT.items() if starting(marker, prefix)]
    if len(segments[-1][1]) > _MIN_TRAILER and not starting(_APP2, b"MPF\0"):
        left_out.append("data after the picture (a motion photo's video, perhaps)")
    if left_out and remarks_wanted():
        warn(f"left out: {', '.join(left_out)}")
    block = next(iter(starting(_APP1, exif.JPEG_PREFIX)), b"")
    icc = b"".join(part[2:] for part in sorted(starting(_APP2, _ICC_PREFIX)))
    return Metadata(exif.orientation_of(block), icc, exif=block, xmp=next(iter(starting(_APP1, _XMP_PREFIX)), b""))


def _frame(segments: list[tuple[int, memoryview]]) -> tuple[int, memoryview]:
    """The frame's marker, and its payload: bits, height, width, and the count and settings of the components."""
    marker, frame = next(((marker, payload) for marker, payload in segments if marker in _FRAMES), (0, memoryview(b"")))
    if len(frame) < 6 or sum(marker == _SCAN for marker, _ in segments) > _MAX_SCANS:
        raise damaged("the JPEG has no frame, or too many scans")
    return marker, frame


def _size(frame: memoryview) -> tuple[int, int]:
    return int.from_bytes(frame[3:5]), int.from_bytes(frame[1:3])


def is_cmyk(data: bytes) -> bool:
    return _frame(list(_segments(data)))[1][5] == 4


def describe(data: bytes) -> tuple[Metadata, tuple[int, int]]:
    """Its metadata, and its width and height, without decoding it."""
    segments = list(_segments(data))
    with without_remarks():
        return _metadata(segments), _size(_frame(segments)[1])


def _is_ended(data: bytes, segments: list[tuple[int, memoryview]]) -> bool:
    return data.endswith(bytes([0xFF, _END]), 0, len(data) - len(segments[-1][1]))


def _scan_header(scan: memoryview) -> tuple[bytes, bytes]:
    """The count and the tables of its components; and its first and last coefficient, and its bit positions."""
    end = 1 + 2 * int.from_bytes(scan[:1])
    return bytes(scan[:end]), bytes(scan[end : end + 3]).ljust(3, b"\0")


def _bare(segments: list[tuple[int, memoryview]], twelve_bits: bool = False) -> bytes:
    """The coded parts as a file without an end, and without the harmless oddities that libjpeg would warn of."""
    kind, parts = _frame(segments)[0], [SIGNATURE[:2]]
    for marker, payload in segments:
        head, coded = bytes(payload if marker != _SCAN else b""), payload[:0]
        if marker == _SCAN:
            components, band = _scan_header(payload)
            head = components + (band if kind in _PROGRESSIVE else bytes([0, _COEFFICIENTS - 1, 0]))
            coded = payload[len(head) :]
        elif marker == kind and twelve_bits:
            marker, head = _EXTENDED if kind == _BASELINE else kind, bytes([12]) + head[1:]
        if marker < _APP0 and marker != _END:
            parts += [bytes([0xFF, marker]), (len(head) + 2).to_bytes(2), head, bytes(coded)]
    return b"".join(parts)


def _lacks_scans(segments: list[tuple[int, memoryview]]) -> bool:
    """libjpeg smooths over what is missing of a progressive JPEG, and each version does so differently."""
    kind, frame = _frame(segments)
    missing = {(component, index) for component in frame[6::3] for index in range(_COEFFICIENTS)}
    for components, (first, last, bits) in (_scan_header(payload) for marker, payload in segments if marker == _SCAN):
        band = range(_COEFFICIENTS) if kind not in _PROGRESSIVE else range(first, last + 1) if bits & 15 == 0 else ()
        missing -= {(component, index) for component in components[1::2] for index in band}
    return bool(missing)


def _decodes(bare: bytes, strict: bool) -> bool:
    import simplejpeg  # Pillow hides libjpeg's warnings of corrupt data.

    try:
        smallest = {"min_height": 1, "min_width": 1, "min_factor": 8}
        space = "CMYK" if is_cmyk(bare) else "GRAY"
        simplejpeg.decode_jpeg(bare + bytes([0xFF, _END]), space, strict=strict, **smallest)
    except ValueError:
        return False
    return True


def damage(data: bytes) -> str | None:
    """What is wrong with a JPEG's coded data, if anything can be seen to be."""
    segments = list(_segments(data))
    kind, frame = _frame(segments)
    if _lacks_scans(segments):
        return "some of the JPEG's scans are missing"
    if kind >= _FIRST_ARITHMETIC and not _is_ended(data, segments):
        return "the JPEG has no end"  # Arithmetic codes decode to something, however little is left of them.
    if frame[0] != 8 or kind in _LOSSLESS or _decodes(bare := _bare(segments), strict=True):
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

    segments = list(_segments(data))
    kind, frame = _frame(segments)
    if frame[0] != 8 or kind in _LOSSLESS:
        return False
    space = "YCbCr" if frame[5] == 3 else "GRAYSCALE"
    wide = _bare(segments, twelve_bits=True) + bytes([0xFF, _END])
    try:
        samples = imagecodecs.jpeg8_decode(wide, colorspace=space, outcolorspace=space)
    except imagecodecs.Jpeg8Error:
        return True
    middle = 1 << 11
    return not middle - _MAX_OVERSHOOT <= samples.min() <= samples.max() <= middle + _MAX_OVERSHOOT


def decode(data: bytes, max_pixels: int) -> np.ndarray:
    """Grey, RGB or CMYK."""
    segments = list(_segments(data))
    frame = _frame(segments)[1]
    check_pixels(*_size(frame), max_pixels)
    if (bits := frame[0]) != 8:
        import imagecodecs

        return stretch(imagecodecs.jpeg8_decode(data), (1 << bits) - 1)
    whole = data if _is_ended(data, segments) else data + bytes([0xFF, _END])
    image = JpegImagePlugin.JpegImageFile(io.BytesIO(whole))
    image.decodermaxblock = len(whole)  # The arithmetic decoder cannot wait for more data.
    (width, height), bands = image.size, len(image.getbands())
    pixels = np.empty((height, width, bands) if bands > 1 else (height, width), np.uint8)
    # Pillow hands a whole picture over in two more copies, which take as long as decoding it.
    for top in range(0, height, rows := _STRIP_PIXELS // width):
        pixels[top : top + rows] = np.asarray(image.crop((0, top, width, min(top + rows, height))))
    return pixels


def decode_quickly(data: bytes, max_pixels: int) -> np.ndarray | None:
    """RGB in half the time, from another copy of libjpeg; None if that fails. For those who can check the pixels."""
    import simplejpeg

    check_pixels(*_size(_frame(list(_segments(data)))[1]), max_pixels)
    try:
        return simplejpeg.decode_jpeg(data, "RGB")
    except ValueError:
        return None


def read(data: bytes, max_pixels: int) -> Picture:
    segments, pixels = list(_segments(data)), decode(data, max_pixels)
    if remarks_wanted() and (fault := damage(data)):
        if not _is_ended(data, segments) and not data.endswith(bytes(8)):
            raise TriptychError("this JPEG file cannot be decoded (it is cut short)", "check that it is whole")
        warn(f"it is damaged: {fault}; it is coded as it decodes here")
    metadata = _metadata(segments)
    if pixels.shape[2:] == (4,):
        return Picture(cmyk_to_srgb(pixels, metadata.icc), metadata=dataclasses.replace(metadata, icc=b""))
    return Picture.of(pixels, metadata)


def write(picture: Picture, quality: int = QUALITY, subsampling: str = "4:4:4") -> bytes:
    metadata = picture.metadata
    block = exif.with_orientation(metadata.exif, metadata.orientation)
    block = exif.JPEG_PREFIX + block if block else b""
    if max(len(block), len(_XMP_PREFIX) + len(metadata.xmp)) > _MAX_SEGMENT:
        raise TriptychError("its EXIF or XMP is too long for a JPEG", "write a PNG or a TIFF")
    if max(picture.width, picture.height) > _MAX_SIDE:
        raise TriptychError("it is too wide or too tall for a JPEG", "write a PNG or a TIFF")
    if picture.bits > 8:
        warn("JPEG holds only 8 of the picture's 16 bits")
    stream = io.BytesIO()
    extras = {"exif": block, "icc_profile": metadata.icc, "xmp": metadata.xmp}
    Image.fromarray(to_8_bits(picture.pixels)).save(stream, "JPEG", quality=quality, subsampling=subsampling, **extras)
    return stream.getvalue()
