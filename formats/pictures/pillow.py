"""WebP, GIF, BMP and AVIF, which Pillow reads well."""

import io
import re
import struct

import imagecodecs
import numpy as np
from PIL import AvifImagePlugin, BmpImagePlugin, GifImagePlugin, Image, ImageFile, WebPImagePlugin

from .. import exif
from ..errors import warn
from ..limits import check_pixels
from ..picture import Metadata, Picture, PngChunks, stretch
from .common import animation_error, colour_code_chunks

_BMP_V5_BYTES, _BMP_HEADER = 124, 14
_AVIF_HIGH_DEPTH, _AVIF_TWELVE_BITS, _AVIF_MONOCHROME = 0x40, 0x20, 0x10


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


def read_webp(data: bytes, max_pixels: int) -> Picture:
    # libwebp takes the canvas's memory as it opens a file.
    if data[12:16] == b"VP8X":
        width, height = (1 + int.from_bytes(data[place : place + 3], "little") for place in (24, 27))
        check_pixels(width, height, max_pixels)
    image = _open(WebPImagePlugin.WebPImageFile, data, max_pixels)
    return Picture.of(_pixels(image), _metadata(image))


def read_gif(data: bytes, max_pixels: int) -> Picture:
    width, height = struct.unpack_from("<HH", data, 6)
    check_pixels(width, height, max_pixels)
    return Picture.of(_pixels(_open(GifImagePlugin.GifImageFile, data, max_pixels)))


def read_bmp(data: bytes, max_pixels: int) -> Picture:
    pixels, icc = _pixels(_open(BmpImagePlugin.BmpImageFile, data, max_pixels)), b""
    header = data[_BMP_HEADER:]
    if int.from_bytes(header[:4], "little") == _BMP_V5_BYTES and header[56:60] == b"DEBM":
        offset, length = struct.unpack_from("<II", header, 112)
        icc = header[offset : offset + length]
    return Picture.of(pixels, Metadata(icc=icc))


def read_avif(data: bytes, max_pixels: int) -> Picture:
    """Pillow turns AVIF's own rotation into the EXIF orientation, but gives only 8 bits."""
    image = _open(AvifImagePlugin.AvifImageFile, data, max_pixels)
    boxes = data[: data.find(b"mdat")]
    codes = re.search(rb"colrnclx\0(.)\0(.)", boxes, re.DOTALL)
    metadata = _metadata(image, colour_code_chunks(codes[1][0], codes[2][0]) if codes else ())
    if b"tmap" in boxes:
        warn("left out: a gain map")
    configurations = [found[0] for found in re.findall(rb"av1C..(.)", boxes, re.DOTALL)]
    if any(flags & _AVIF_HIGH_DEPTH for flags in configurations):
        pixels = imagecodecs.avif_decode(data)
        if pixels.dtype == np.uint16:
            bits = 12 if any(flags & _AVIF_TWELVE_BITS for flags in configurations) else 10
            return Picture.of(stretch(pixels, (1 << bits) - 1), metadata)
    if configurations and all(flags & _AVIF_MONOCHROME for flags in configurations):
        image = image.convert("LA" if image.has_transparency_data else "L")
    return Picture.of(_pixels(image), metadata)
