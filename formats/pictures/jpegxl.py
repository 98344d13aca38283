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
from ..picture import Metadata, Picture, to_full_range
from .common import animation_error, float_error, unpremultiply
from .jpegxl_header import Header, read_header
from .reader_warnings import warn_left_out

#: libjxl's `JXL_DEC_BASIC_INFO` and `JXL_DEC_COLOR_ENCODING` events.
_BASIC_INFO, _COLOUR_ENCODING = 0x40, 0x100
#: libjxl's `JXL_COLOR_PROFILE_TARGET_DATA`: the profile of the decoded pixels.
_PIXEL_PROFILE = 1
#: The header is read from this many bytes of each of the first few boxes of the codestream.
_BOX_START_BYTES = 1 << 13
_MAX_HEADER_BOXES = 16
#: The boxes of which nothing is lost.
_UNDERSTOOD_BOXES = (b"JXL ", b"ftyp", b"jxll", b"jxli", b"jxlc", b"jxlp", b"jbrd", b"Exif", b"xml ", b"free")
#: What a warning calls the known boxes that are not stored.
_LEFT_OUT_NAMES = {b"jhgm": "a gain map", b"jumb": "JUMBF boxes (content credentials, perhaps)"}


@cache
def libjxl() -> ctypes.CDLL | None:
    """Return the libjxl inside imagecodecs, or None where its wheel, as on Windows, does not export the symbols."""
    library = ctypes.CDLL(importlib.import_module("imagecodecs._jpegxl").__file__)
    if not hasattr(library, "JxlDecoderCreate"):
        return None
    library.JxlDecoderCreate.restype = ctypes.c_void_p
    return library


def _profile_by_libjxl(library: ctypes.CDLL, data: bytes) -> bytes:
    """Ask libjxl, loaded as `library`, for the ICC profile of the pixels that the JPEG XL file `data` decodes to."""
    decoder = ctypes.c_void_p(library.JxlDecoderCreate(None))
    size = ctypes.c_size_t()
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


def _icc_profile(data: bytes, header: Header, is_jpeg: bool) -> bytes:
    """Return the ICC profile of the JPEG XL file `data`, or nothing where its `header`'s colour chunks serve.

    `is_jpeg` says that the file is a transcoded JPEG, whose profile can be had without calling libjxl.
    """
    if header.colour == ():
        return b""
    if library := libjxl():
        return _profile_by_libjxl(library, data)
    if header.colour is not None:
        return b""
    if is_jpeg:
        from .jpeg import describe

        metadata, _ = describe(bytes(imagecodecs.jpegxl_decode_jpeg(data)))
        return metadata.icc
    cause = "its embedded colour profile cannot be read with this build of imagecodecs"
    raise TriptychError(cause, "convert it to PNG with djxl")


def _boxes(data: bytes) -> Iterator[tuple[bytes, bytes]]:
    """Yield the (type, payload) of each box in the JPEG XL file `data`. A bare codestream has no boxes.

    Brotli-compressed boxes are unpacked. Of other boxes that hold no metadata, only the start is given.
    """
    if not data.startswith(b"\0"):
        return
    for box in bmff.boxes(data):
        start = box.payload_start
        if box.type == b"brob":
            yield data[start : start + 4], imagecodecs.brotli_decode(data[start + 4 : box.end], out=MAX_METADATA_BYTES)
        elif box.type in (b"Exif", b"xml "):
            yield box.type, box.payload(data)
        else:
            yield box.type, data[start : min(box.end, start + _BOX_START_BYTES)]


def _codestream_start(boxes: list[tuple[bytes, bytes]]) -> bytes:
    """Join the start of the codestream from a JPEG XL file's `boxes`, each a (type, payload)."""
    parts = []
    for name, payload in boxes:
        if name == b"jxlc":
            parts.append(payload)
        elif name == b"jxlp":
            parts.append(payload[4:])  # A partial codestream begins with its index.
    return b"".join(parts[:_MAX_HEADER_BOXES])


def _exif_block(payload: bytes, orientation: int) -> bytes:
    """Return the EXIF block in an `Exif` box's `payload`, made to state the codestream's `orientation`, which rules."""
    offset = 4 + int.from_bytes(payload[:4])
    block = exif.without_prefix(payload[offset:])
    return block and exif.with_orientation(block, orientation)


def read(data: bytes, max_pixels: int) -> Picture:
    """Decode the JPEG XL file `data` with its metadata, refusing a picture of over `max_pixels`."""
    boxes = list(_boxes(data))
    header = read_header(_codestream_start(boxes) if boxes else data)
    check_pixels(header.width, header.height, max_pixels)
    if header.animated:
        raise animation_error()
    if header.floating or header.bits > 16:
        raise float_error()
    if header.other_channels:
        raise TriptychError("it has channels that are neither colour nor alpha", "convert it to PNG with djxl")
    payloads = dict(boxes)
    icc = _icc_profile(data, header, is_jpeg=b"jbrd" in payloads)
    left_out = [name for name in payloads if name not in _UNDERSTOOD_BOXES]
    warn_left_out(_LEFT_OUT_NAMES.get(name, f"the box {name.decode('latin-1')}") for name in left_out)
    colour_chunks = () if icc else header.colour or ()
    exif_block = _exif_block(payloads.get(b"Exif", b""), header.orientation)
    metadata = Metadata(header.orientation, icc, colour_chunks, exif_block, payloads.get(b"xml ", b""))
    samples = imagecodecs.jpegxl_decode(data, keeporientation=True)
    pixels = np.atleast_3d(to_full_range(samples, (1 << header.bits) - 1))
    if header.premultiplied:
        pixels[..., :-1] = unpremultiply(pixels[..., :-1], pixels[..., -1:])
    return Picture.of(pixels, metadata)
