"""WebP, GIF, BMP and AVIF, which Pillow reads well."""

import io
import re
import struct
from collections.abc import Iterator

import imagecodecs
import numpy as np
from PIL import AvifImagePlugin, BmpImagePlugin, GifImagePlugin, Image, ImageFile, WebPImagePlugin

from ...base.limits import check_pixels
from .. import exif
from ..picture import Metadata, Picture, PngChunks, stretch
from .colour_space import calibration_chunks, colour_code_chunks
from .common import animation_error
from .remarks import name_left_out
from .texts import METRE, Resolution, comment_chunks, resolution_chunks

_BMP_V3_BYTES, _BMP_V4_BYTES, _BMP_V5_BYTES, _BMP_HEADER = 40, 108, 124, 14
_WEBP_CHUNKS = (b"VP8 ", b"VP8L", b"VP8X", b"ALPH", b"ANIM", b"ANMF", b"ICCP", b"EXIF", b"XMP ")
_GIF_PROFILE, _GIF_XMP = b"!\xff\x0bICCRGBG1012", re.compile(rb"!\xff\x0bXMP DataXMP([^\x00\x01]*+)\x01\xff")
_AVIF_HIGH_DEPTH, _AVIF_TWELVE_BITS, _AVIF_MONOCHROME = 0x40, 0x20, 0x10
_AVIF_EXTRAS = {b"tmap": "a gain map", b"auxiliary:depth": "a depth map", b"thmb": "a thumbnail", b"clap": "the crop"}


def _open(kind: type[ImageFile.ImageFile], data: bytes, max_pixels: int) -> Image.Image:
    """Through the plugin's class, so that the limit on pixels is ours and not Pillow's."""
    image = kind(io.BytesIO(data))
    check_pixels(*image.size, max_pixels)
    if getattr(image, "is_animated", False):
        raise animation_error()
    return image


def _pixels(image: Image.Image) -> np.ndarray:
    grey = image.mode in ("1", "L", "LA")
    return np.asarray(image.convert(("L" if grey else "RGB") + "A" * image.has_transparency_data))


def _metadata(image: Image.Image, colour_chunks: PngChunks = ()) -> Metadata:
    block = exif.bare(image.info.get("exif") or b"")
    icc, xmp = (image.info.get(key) or b"" for key in ("icc_profile", "xmp"))
    return Metadata(exif.orientation_of(block), icc, () if icc else colour_chunks, block, xmp)


def _other_webp_chunks(data: bytes) -> Iterator[str]:
    place, end = 12, 8 + int.from_bytes(data[4:8], "little")
    while place + 8 <= min(end, len(data)):
        name, size = struct.unpack_from("<4sI", data, place)
        place += 8 + size + size % 2
        if name not in _WEBP_CHUNKS:
            yield f"the WebP chunk {name.decode('latin-1')}"
    if data[end:].strip(b"\0"):
        yield f"{len(data) - end:,} bytes after the picture"


def _gif_profile(data: bytes) -> bytes:
    """It lies in an extension, in blocks that each start with their length."""
    place, parts = data.find(_GIF_PROFILE) + len(_GIF_PROFILE), []
    while len(_GIF_PROFILE) <= place < len(data) and data[place]:
        parts.append(data[place + 1 : place + 1 + data[place]])
        place += 1 + data[place]
    return b"".join(parts)


def _bmp_calibration(header: bytes) -> PngChunks:
    """From the XYZ of its three primaries, and its gamma. Most writers leave those zero."""
    primaries, (gamma,) = np.frombuffer(header, "<i4", 9, 60).reshape(3, 3), struct.unpack_from("<I", header, 100)
    points = np.vstack([primaries.sum(0), primaries]).astype(float)
    if (sums := points.sum(1, keepdims=True)).min() <= 0:
        return ()
    if np.allclose(sums[1:], sums[1], rtol=0.01):  # It gives x, y and z, which say nothing of white.
        points[0] = np.array([0.3127, 0.329, 0.3583]) * sums[0]
    return calibration_chunks((points / sums)[:, :2].ravel().tolist(), gamma / (1 << 16))


def read_webp(data: bytes, max_pixels: int) -> Picture:
    # libwebp takes the canvas's memory as it opens a file.
    if data[12:16] == b"VP8X":
        width, height = (1 + int.from_bytes(data[place : place + 3], "little") for place in (24, 27))
        check_pixels(width, height, max_pixels)
    image = _open(WebPImagePlugin.WebPImageFile, data, max_pixels)
    name_left_out(_other_webp_chunks(data))
    return Picture.of(_pixels(image), _metadata(image))


def read_gif(data: bytes, max_pixels: int) -> Picture:
    width, height = struct.unpack_from("<HH", data, 6)
    check_pixels(width, height, max_pixels)
    image, xmp = _open(GifImagePlugin.GifImageFile, data, max_pixels), _GIF_XMP.search(data)
    comments, binary = comment_chunks([image.info.get("comment", b"")])
    name_left_out(binary)
    aspect = resolution_chunks(Resolution.of(64, data[12] + 15, None) if data[12] else None)
    metadata = Metadata(icc=_gif_profile(data), xmp=xmp[1] if xmp else b"", text_chunks=aspect + comments)
    return Picture.of(_pixels(image), metadata)


def read_bmp(data: bytes, max_pixels: int) -> Picture:
    pixels, header = _pixels(_open(BmpImagePlugin.BmpImageFile, data, max_pixels)), memoryview(data)[_BMP_HEADER:]
    size, icc, colour, resolution = int.from_bytes(header[:4], "little"), b"", PngChunks(), None
    space = header[56:60] if size >= _BMP_V4_BYTES else None
    if size >= _BMP_V3_BYTES:
        across, down = struct.unpack_from("<ii", header, 24)
        resolution = Resolution.of(across, down, METRE)
    if size == _BMP_V5_BYTES and space == b"DEBM":
        offset, length = struct.unpack_from("<II", header, 112)
        icc = bytes(header[offset : offset + length])
    elif space == bytes(4):
        colour = _bmp_calibration(bytes(header[:size]))
    name_left_out(["the colour profile that it links to"] * (space == b"KNIL"))
    return Picture.of(pixels, Metadata(icc=icc, colour_chunks=colour, text_chunks=resolution_chunks(resolution)))


def read_avif(data: bytes, max_pixels: int) -> Picture:
    """Pillow turns AVIF's own rotation into the EXIF orientation, but gives only 8 bits."""
    image = _open(AvifImagePlugin.AvifImageFile, data, max_pixels)
    boxes = data[: data.find(b"mdat")]
    codes = re.search(rb"colrnclx\0(.)\0(.)", boxes, re.DOTALL)
    metadata = _metadata(image, colour_code_chunks(codes[1][0], codes[2][0]) if codes else ())
    name_left_out(name for mark, name in _AVIF_EXTRAS.items() if mark in boxes)
    configurations = [found[0] for found in re.findall(rb"av1C..(.)", boxes, re.DOTALL)]
    if any(flags & _AVIF_HIGH_DEPTH for flags in configurations):
        pixels = imagecodecs.avif_decode(data)
        if pixels.dtype == np.uint16:
            bits = 12 if any(flags & _AVIF_TWELVE_BITS for flags in configurations) else 10
            return Picture.of(stretch(pixels, (1 << bits) - 1), metadata)
    if configurations and all(flags & _AVIF_MONOCHROME for flags in configurations):
        image = image.convert("LA" if image.has_transparency_data else "L")
    return Picture.of(_pixels(image), metadata)
