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
from ..picture import Metadata, Picture, PngChunks, to_full_range
from .colour_space import calibration_chunks, colour_code_chunks
from .common import animation_error, trailer_name
from .reader_warnings import warn_left_out
from .texts import METRE, Resolution, comment_chunks, resolution_chunks

#: The WebP chunks of which nothing is lost.
_WEBP_CHUNKS = (b"VP8 ", b"VP8L", b"VP8X", b"ALPH", b"ANIM", b"ANMF", b"ICCP", b"EXIF", b"XMP ")
_RIFF_HEADER_BYTES = 12
#: A chunk's name and the length of its payload.
_RIFF_CHUNK_HEADER = struct.Struct("<4sI")

#: The application extensions in which a GIF holds a colour profile, and XMP.
_GIF_PROFILE = b"!\xff\x0bICCRGBG1012"
_GIF_XMP = re.compile(rb"!\xff\x0bXMP DataXMP([^\x00\x01]*+)\x01\xff")
_GIF_SIZE_OFFSET = 6
_GIF_ASPECT_OFFSET = 12

_BMP_FILE_HEADER_BYTES = 14
#: The sizes of the versions of the info header, which follows the file header.
_BMP_V3_BYTES, _BMP_V4_BYTES, _BMP_V5_BYTES = 40, 108, 124
# Offsets in the info header.
_BMP_RESOLUTION_OFFSET = 24
_BMP_COLOUR_SPACE = slice(56, 60)
_BMP_PRIMARIES_OFFSET = 60
_BMP_GREEN_GAMMA_OFFSET = 100
_BMP_PROFILE_OFFSET = 112
#: The colour spaces that are described in the header, by a profile in the file, and by the name of a profile.
_BMP_CALIBRATED, _BMP_EMBEDDED, _BMP_LINKED = bytes(4), b"DEBM", b"KNIL"
_D65_XYZ = (0.3127, 0.329, 0.3583)

#: Flags in the third byte of an AV1 configuration box.
_AVIF_HIGH_DEPTH, _AVIF_TWELVE_BITS, _AVIF_MONOCHROME = 0x40, 0x20, 0x10
#: What a warning calls the parts of an AVIF that are not stored, by the bytes that show them.
_AVIF_EXTRAS = {b"tmap": "a gain map", b"auxiliary:depth": "a depth map", b"thmb": "a thumbnail", b"clap": "the crop"}


def _open(plugin: type[ImageFile.ImageFile], data: bytes, max_pixels: int) -> Image.Image:
    """Open the file `data` with the Pillow class `plugin`, refusing an animation or a picture of over `max_pixels`.

    Unlike `Image.open`, the class does not apply Pillow's own limit on pixels.
    """
    image = plugin(io.BytesIO(data))
    check_pixels(*image.size, max_pixels)
    if getattr(image, "is_animated", False):
        raise animation_error()
    return image


def _pixels(image: Image.Image) -> np.ndarray:
    """Decode a Pillow image to an 8-bit array of grey or RGB, with an alpha channel if it has transparency."""
    mode = "L" if image.mode in ("1", "L", "LA") else "RGB"
    if image.has_transparency_data:
        mode += "A"
    return np.asarray(image.convert(mode))


def _metadata(image: Image.Image, colour_chunks: PngChunks = ()) -> Metadata:
    """Return the EXIF, ICC profile and XMP of a Pillow image. `colour_chunks` are used only if it has no profile."""
    exif_block = exif.without_prefix(image.info.get("exif") or b"")
    icc = image.info.get("icc_profile") or b""
    xmp = image.info.get("xmp") or b""
    return Metadata(exif.orientation_of(exif_block), icc, () if icc else colour_chunks, exif_block, xmp)


def _webp_left_out_names(data: bytes) -> Iterator[str]:
    """Name, for a warning, the unknown chunks of the WebP file `data`, and any bytes after its end."""
    offset = _RIFF_HEADER_BYTES
    end = _RIFF_CHUNK_HEADER.size + int.from_bytes(data[4:8], "little")
    while offset + _RIFF_CHUNK_HEADER.size <= min(end, len(data)):
        name, size = _RIFF_CHUNK_HEADER.unpack_from(data, offset)
        offset += _RIFF_CHUNK_HEADER.size + size + size % 2
        if name not in _WEBP_CHUNKS:
            yield f"the WebP chunk {name.decode('latin-1')}"
    if data[end:].strip(b"\0"):
        yield trailer_name(len(data) - end)


def _gif_profile(data: bytes) -> bytes:
    """Return the ICC profile in the GIF file `data`, if any. It is stored in blocks that start with their length."""
    extension = data.find(_GIF_PROFILE)
    if extension < 0:
        return b""
    offset = extension + len(_GIF_PROFILE)
    parts = []
    while offset < len(data) and data[offset]:
        end = offset + 1 + data[offset]
        parts.append(data[offset + 1 : end])
        offset = end
    return b"".join(parts)


def _bmp_colour_chunks(header: bytes) -> PngChunks:
    """Convert the primaries and the gamma in a BMP's info `header` to PNG's chunks. Most writers leave them zero."""
    primaries_xyz = np.frombuffer(header, "<i4", 9, _BMP_PRIMARIES_OFFSET).reshape(3, 3)
    (gamma,) = struct.unpack_from("<I", header, _BMP_GREEN_GAMMA_OFFSET)
    # White, red, green and blue.
    points = np.vstack([primaries_xyz.sum(0), primaries_xyz]).astype(float)
    sums = points.sum(1, keepdims=True)
    if sums.min() <= 0:
        return ()
    if np.allclose(sums[1:], sums[1], rtol=0.01):  # It gives x, y and z, which say nothing of white.
        points[0] = np.array(_D65_XYZ) * sums[0]
    return calibration_chunks((points / sums)[:, :2].ravel().tolist(), gamma / (1 << 16))


def read_webp(data: bytes, max_pixels: int) -> Picture:
    """Decode the WebP file `data` with its metadata, refusing a picture of over `max_pixels`."""
    # libwebp takes the canvas's memory as it opens a file.
    if data[12:16] == b"VP8X":
        width = 1 + int.from_bytes(data[24:27], "little")
        height = 1 + int.from_bytes(data[27:30], "little")
        check_pixels(width, height, max_pixels)
    image = _open(WebPImagePlugin.WebPImageFile, data, max_pixels)
    warn_left_out(_webp_left_out_names(data))
    return Picture.of(_pixels(image), _metadata(image))


def read_gif(data: bytes, max_pixels: int) -> Picture:
    """Decode the GIF file `data` with its metadata, refusing a picture of over `max_pixels`."""
    width, height = struct.unpack_from("<HH", data, _GIF_SIZE_OFFSET)
    check_pixels(width, height, max_pixels)
    image = _open(GifImagePlugin.GifImageFile, data, max_pixels)
    comments, left_out = comment_chunks([image.info.get("comment", b"")])
    warn_left_out(left_out)
    # A pixel's width over its height is (code + 15) / 64.
    aspect_code = data[_GIF_ASPECT_OFFSET]
    aspect = resolution_chunks(Resolution.of(64, aspect_code + 15, None) if aspect_code else None)
    xmp = _GIF_XMP.search(data)
    metadata = Metadata(icc=_gif_profile(data), xmp=xmp[1] if xmp else b"", text_chunks=aspect + comments)
    return Picture.of(_pixels(image), metadata)


def read_bmp(data: bytes, max_pixels: int) -> Picture:
    """Decode the BMP file `data` with its resolution and colour space, refusing a picture of over `max_pixels`."""
    pixels = _pixels(_open(BmpImagePlugin.BmpImageFile, data, max_pixels))
    header = memoryview(data)[_BMP_FILE_HEADER_BYTES:]
    header_bytes = int.from_bytes(header[:4], "little")
    resolution = None
    if header_bytes >= _BMP_V3_BYTES:
        across, down = struct.unpack_from("<ii", header, _BMP_RESOLUTION_OFFSET)
        resolution = Resolution.of(across, down, METRE)
    icc = b""
    colour_chunks: PngChunks = ()
    space = header[_BMP_COLOUR_SPACE] if header_bytes >= _BMP_V4_BYTES else None
    if space == _BMP_EMBEDDED and header_bytes == _BMP_V5_BYTES:
        offset, length = struct.unpack_from("<II", header, _BMP_PROFILE_OFFSET)
        icc = bytes(header[offset : offset + length])
    elif space == _BMP_CALIBRATED:
        colour_chunks = _bmp_colour_chunks(bytes(header[:header_bytes]))
    elif space == _BMP_LINKED:
        warn_left_out(["the colour profile that it links to"])
    return Picture.of(pixels, Metadata(icc=icc, colour_chunks=colour_chunks, text_chunks=resolution_chunks(resolution)))


def read_avif(data: bytes, max_pixels: int) -> Picture:
    """Decode the AVIF file `data` with its metadata, refusing a picture of over `max_pixels`.

    Pillow turns AVIF's own rotation into the EXIF orientation. It gives only 8 bits, so imagecodecs decodes more.
    """
    image = _open(AvifImagePlugin.AvifImageFile, data, max_pixels)
    boxes = data[: data.find(b"mdat")]
    codes = re.search(rb"colrnclx\0(.)\0(.)", boxes, re.DOTALL)
    metadata = _metadata(image, colour_code_chunks(codes[1][0], codes[2][0]) if codes else ())
    warn_left_out(name for mark, name in _AVIF_EXTRAS.items() if mark in boxes)
    configurations = [found[0] for found in re.findall(rb"av1C..(.)", boxes, re.DOTALL)]
    if any(flags & _AVIF_HIGH_DEPTH for flags in configurations):
        pixels = imagecodecs.avif_decode(data)
        if pixels.dtype == np.uint16:
            bits = 12 if any(flags & _AVIF_TWELVE_BITS for flags in configurations) else 10
            return Picture.of(to_full_range(pixels, (1 << bits) - 1), metadata)
    if configurations and all(flags & _AVIF_MONOCHROME for flags in configurations):
        image = image.convert("LA" if image.has_transparency_data else "L")
    return Picture.of(_pixels(image), metadata)
