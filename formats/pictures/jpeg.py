"""JPEG: the first image of the file, by libjpeg-turbo's accurate integer IDCT and triangle-filter upsampling."""

import dataclasses
import io
import re
from collections.abc import Iterator

import imagecodecs
import numpy as np
from PIL import Image, JpegImagePlugin

from .. import exif
from ..errors import TriptychError, damaged, warn
from ..limits import check_pixels
from ..picture import Metadata, Picture, stretch, to_8_bits
from .common import cmyk_to_srgb

SIGNATURE = b"\xff\xd8\xff"
_APP0, _APP1, _APP2, _APP13, _ADOBE, _COMMENT = 0xE0, 0xE1, 0xE2, 0xED, 0xEE, 0xFE
_SCAN, _END = 0xDA, 0xD9
_FRAMES = set(range(0xC0, 0xD0)) - {0xC4, 0xC8, 0xCC}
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
    if left_out:
        warn(f"left out: {', '.join(left_out)}")
    block = next(iter(starting(_APP1, exif.JPEG_PREFIX)), b"")
    icc = b"".join(part[2:] for part in sorted(starting(_APP2, _ICC_PREFIX)))
    return Metadata(exif.orientation_of(block), icc, exif=block, xmp=next(iter(starting(_APP1, _XMP_PREFIX)), b""))


def read(data: bytes, max_pixels: int) -> Picture:
    segments = list(_segments(data))
    frame = next((payload for marker, payload in segments if marker in _FRAMES), None)
    if frame is None or sum(marker == _SCAN for marker, _ in segments) > _MAX_SCANS:
        raise damaged("the JPEG has no frame, or too many scans")
    check_pixels(int.from_bytes(frame[3:5]), int.from_bytes(frame[1:3]), max_pixels)
    metadata = _metadata(segments)
    if (bits := frame[0]) != 8:
        return Picture.of(stretch(imagecodecs.jpeg8_decode(data), (1 << bits) - 1), metadata)
    image = JpegImagePlugin.JpegImageFile(io.BytesIO(data))
    if image.mode == "CMYK":
        converted = cmyk_to_srgb(np.asarray(image), metadata.icc)
        return Picture(converted, metadata=dataclasses.replace(metadata, icc=b""))
    return Picture.of(np.asarray(image), metadata)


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
