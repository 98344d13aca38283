"""JPEG XL. imagecodecs gives the pixels; an embedded profile comes from its libjxl, where that can be called."""

import ctypes
import importlib
from collections.abc import Iterator
from functools import cache

import imagecodecs
import numpy as np

from ...base.errors import TriptychError, damaged
from ...base.limits import MAX_METADATA_BYTES, check_metadata, check_pixels
from .. import bmff, exif
from ..picture import Metadata, Picture, stretch
from .common import animation_error, float_error, unpremultiplied
from .jpegxl_header import Header, read_header
from .remarks import name_left_out

_BASIC_INFO, _COLOUR_ENCODING = 0x40, 0x100
_PIXEL_PROFILE = 1
#: What the header needs of the codestream's boxes.
_START_BYTES = 1 << 13
_STORAGE_BOXES = (b"JXL ", b"ftyp", b"jxll", b"jxli", b"jxlc", b"jxlp", b"jbrd", b"Exif", b"xml ", b"free")
_NAMES = {b"jhgm": "a gain map", b"jumb": "JUMBF boxes (content credentials, perhaps)"}


@cache
def _libjxl() -> ctypes.CDLL | None:
    """Some wheels, such as those for Windows, do not export its symbols."""
    library = ctypes.CDLL(importlib.import_module("imagecodecs._jpegxl").__file__)
    if not hasattr(library, "JxlDecoderCreate"):
        return None
    library.JxlDecoderCreate.restype = ctypes.c_void_p
    return library


def _profile_by_libjxl(library: ctypes.CDLL, data: bytes) -> bytes:
    """That of the decoded pixels."""
    decoder, size = ctypes.c_void_p(library.JxlDecoderCreate(None)), ctypes.c_size_t()
    try:
        library.JxlDecoderSubscribeEvents(decoder, _BASIC_INFO | _COLOUR_ENCODING)
        library.JxlDecoderSetInput(decoder, data, ctypes.c_size_t(len(data)))
        if any(library.JxlDecoderProcessInput(decoder) != event for event in (_BASIC_INFO, _COLOUR_ENCODING)):
            raise damaged("the JPEG XL header is not complete")
        library.JxlDecoderGetICCProfileSize(decoder, _PIXEL_PROFILE, ctypes.byref(size))
        check_metadata(size.value)
        buffer = ctypes.create_string_buffer(size.value)
        library.JxlDecoderGetColorAsICCProfile(decoder, _PIXEL_PROFILE, buffer, size)
        return buffer.raw
    finally:
        library.JxlDecoderDestroy(decoder)


def _profile(data: bytes, header: Header, is_jpeg: bool) -> bytes:
    """Empty if the header's own description serves."""
    if header.colour == ():
        return b""
    if library := _libjxl():
        return _profile_by_libjxl(library, data)
    if header.colour is not None:
        return b""
    if is_jpeg:
        from .jpeg import describe

        return describe(bytes(imagecodecs.jpegxl_decode_jpeg(data)))[0].icc
    cause = "its embedded colour profile cannot be read with this build of imagecodecs"
    raise TriptychError(cause, "convert it to PNG with djxl")


def _boxes(data: bytes) -> Iterator[tuple[bytes, bytes]]:
    """A bare codestream has none. Of those that hold no metadata, only the start is given."""
    if not data.startswith(b"\0"):
        return
    for box in bmff.boxes(data):
        start = box.payload_start
        if box.type == b"brob":
            yield data[start : start + 4], imagecodecs.brotli_decode(data[start + 4 : box.end], out=MAX_METADATA_BYTES)
        elif box.type in (b"Exif", b"xml "):
            yield box.type, box.payload(data)
        else:
            yield box.type, data[start : min(box.end, start + _START_BYTES)]


def read(data: bytes, max_pixels: int) -> Picture:
    listed = list(_boxes(data))
    parts = [payload[4 * (name == b"jxlp") :] for name, payload in listed if name in (b"jxlc", b"jxlp")]
    header, boxes = read_header(b"".join(parts[:16]) if listed else data), dict(listed)
    check_pixels(header.width, header.height, max_pixels)
    if header.animated:
        raise animation_error()
    if header.floating or header.bits > 16:
        raise float_error()
    if header.other_channels:
        raise TriptychError("it has channels that are neither colour nor alpha", "convert it to PNG with djxl")
    icc, others = _profile(data, header, b"jbrd" in boxes), [name for name in boxes if name not in _STORAGE_BOXES]
    name_left_out(_NAMES.get(name, f"the box {name.decode('latin-1')}") for name in others)
    block = boxes.get(b"Exif", bytes(4))
    block = exif.bare(block[4 + int.from_bytes(block[:4]) :])
    # The codestream's orientation is the one that counts.
    block = block and exif.with_orientation(block, header.orientation)
    metadata = Metadata(header.orientation, icc, () if icc else header.colour or (), block, boxes.get(b"xml ", b""))
    pixels = np.atleast_3d(stretch(imagecodecs.jpegxl_decode(data, keeporientation=True), (1 << header.bits) - 1))
    if header.premultiplied:
        pixels[..., :-1] = unpremultiplied(pixels[..., :-1], pixels[..., -1:])
    return Picture.of(pixels, metadata)
