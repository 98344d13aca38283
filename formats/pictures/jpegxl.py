"""JPEG XL. imagecodecs gives the pixels but nothing of the header, so that comes from the libjxl inside it."""

import ctypes
import importlib
import struct
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache

import imagecodecs
import numpy as np

from .. import exif
from ..errors import TriptychError, damaged, warn
from ..limits import MAX_METADATA_BYTES, check_metadata, check_pixels
from ..picture import Metadata, Picture, stretch
from .common import animation_error, float_error, unpremultiplied

_BASIC_INFO, _COLOUR_ENCODING = 0x40, 0x100
_PIXEL_PROFILE = 1
_STRUCT_BYTES = 512
#: What we need of `JxlBasicInfo`, and of `JxlColorEncoding` the space, white point, primaries and transfer.
_INFO, _ENCODING = struct.Struct("=4x4I24x2I4xII4xI"), struct.Struct("=II16xI52xI")
_GREY, _D65, _SRGB_PRIMARIES, _SRGB_TRANSFER = 1, 1, 1, 13


@dataclass(frozen=True)
class _Header:
    width: int
    height: int
    bits: int
    exponent_bits: int
    animated: int
    orientation: int
    extra_channels: int
    alpha_bits: int
    premultiplied: int


@cache
def _libjxl() -> ctypes.CDLL:
    library = ctypes.CDLL(importlib.import_module("imagecodecs._jpegxl").__file__)
    if not hasattr(library, "JxlDecoderCreate"):
        cause = "the colour space of a JPEG XL file cannot be read with this build of imagecodecs"
        raise TriptychError(cause, "convert it to PNG with djxl")
    library.JxlDecoderCreate.restype = ctypes.c_void_p
    return library


def _profile(library: ctypes.CDLL, decoder: ctypes.c_void_p) -> bytes:
    """That of the decoded pixels; none for sRGB."""
    buffer, size = ctypes.create_string_buffer(_STRUCT_BYTES), ctypes.c_size_t()
    if not library.JxlDecoderGetColorAsEncodedProfile(decoder, _PIXEL_PROFILE, buffer):
        space, white, primaries, transfer = _ENCODING.unpack_from(buffer)
        if (white, transfer) == (_D65, _SRGB_TRANSFER) and (space == _GREY or primaries == _SRGB_PRIMARIES):
            return b""
    library.JxlDecoderGetICCProfileSize(decoder, _PIXEL_PROFILE, ctypes.byref(size))
    check_metadata(size.value)
    buffer = ctypes.create_string_buffer(size.value)
    library.JxlDecoderGetColorAsICCProfile(decoder, _PIXEL_PROFILE, buffer, size)
    return buffer.raw


def _header(data: bytes) -> tuple[_Header, bytes]:
    library, buffer = _libjxl(), ctypes.create_string_buffer(_STRUCT_BYTES)
    decoder = ctypes.c_void_p(library.JxlDecoderCreate(None))
    try:
        library.JxlDecoderSetKeepOrientation(decoder, 1)
        library.JxlDecoderSubscribeEvents(decoder, _BASIC_INFO | _COLOUR_ENCODING)
        library.JxlDecoderSetInput(decoder, data, ctypes.c_size_t(len(data)))
        if any(library.JxlDecoderProcessInput(decoder) != event for event in (_BASIC_INFO, _COLOUR_ENCODING)):
            raise damaged("the JPEG XL header is not complete")
        library.JxlDecoderGetBasicInfo(decoder, buffer)
        return _Header(*_INFO.unpack_from(buffer)), _profile(library, decoder)
    finally:
        library.JxlDecoderDestroy(decoder)


def _boxes(data: bytes) -> Iterator[tuple[bytes, bytes]]:
    """Those with metadata; a bare codestream has none."""
    place = 0
    while data.startswith(b"\0") and place + 8 <= len(data):
        (size, name), start = struct.unpack_from(">I4s", data, place), place + 8
        if size == 1:
            size, start = int.from_bytes(data[start : start + 8]), start + 8
        place = max(place + size, start) if size else len(data)
        if name == b"brob":
            yield data[start : start + 4], imagecodecs.brotli_decode(data[start + 4 : place], out=MAX_METADATA_BYTES)
        elif name in (b"Exif", b"xml ", b"jhgm"):
            yield name, data[start:place]


def read(data: bytes, max_pixels: int) -> Picture:
    header, icc = _header(data)
    check_pixels(header.width, header.height, max_pixels)
    if header.animated:
        raise animation_error()
    if header.exponent_bits or header.bits > 16:
        raise float_error()
    if header.extra_channels > bool(header.alpha_bits):
        raise TriptychError("it has channels that are neither colour nor alpha", "convert it to PNG with djxl")
    boxes = dict(_boxes(data))
    if b"jhgm" in boxes:
        warn("left out: a gain map")
    block = boxes.get(b"Exif", bytes(4))
    block = exif.bare(block[4 + int.from_bytes(block[:4]) :])
    # The codestream's orientation is the one that counts.
    metadata = Metadata(
        header.orientation, icc, (), block and exif.with_orientation(block, header.orientation), boxes.get(b"xml ", b"")
    )
    pixels = np.atleast_3d(stretch(imagecodecs.jpegxl_decode(data, keeporientation=True), (1 << header.bits) - 1))
    if header.premultiplied:
        pixels[..., :-1] = unpremultiplied(pixels[..., :-1], pixels[..., -1:])
    return Picture.of(pixels, metadata)
