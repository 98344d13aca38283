"""Writing JPEG XL files. imagecodecs cannot store a profile or an orientation, so this calls its libjxl."""

import ctypes

import imagecodecs
import numpy as np

from ...base.errors import TriptychError
from ..picture import Picture
from . import jpegxl_samples
from .colour_space import light_level_names, profile_of
from .common import DEFAULT_OUTPUT_QUALITY, LOSSLESS_OUTPUT_QUALITY, refuse_if_lost
from .jpegxl import libjxl
from .reader_warnings import warn_left_out
from .texts import exif_with_texts

#: libjxl's `JxlBasicInfo` is a row of 32-bit fields. This has room for all, and these are the places of those we set.
_INFO_FIELDS = 128
_WIDTH, _HEIGHT, _BITS, _USES_ORIGINAL_PROFILE = 1, 2, 3, 9
_ORIENTATION, _COLOUR_CHANNELS, _EXTRA_CHANNELS, _ALPHA_BITS = 12, 13, 14, 15
#: More than its `JxlColorEncoding` takes.
_COLOUR_ENCODING_BYTES = 256
#: Its `JxlDataType` for each number of bits.
_DATA_TYPES = {8: 2, 16: 3}
#: Its `JxlEncoderStatus`.
_SUCCESS, _NEEDS_MORE_OUTPUT = 0, 2
_OUTPUT_BYTES = 1 << 20
#: The level of the format that covers every size and depth.
_HIGHEST_LEVEL = 10
#: The boxes with which every file begins, and the offset with which the payload of an `Exif` box does.
_FIRST_BOXES = ((b"JXL ", b"\r\n\x87\n"), (b"ftyp", b"jxl \0\0\0\0jxl "))
_EXIF_OFFSET = bytes(4)
_BOX_HEADER_BYTES = 8


class _PixelFormat(ctypes.Structure):
    """libjxl's `JxlPixelFormat`. Zeros stand for the machine's byte order, and for rows without padding."""

    _fields_ = (
        ("channels", ctypes.c_uint32),
        ("data_type", ctypes.c_int),
        ("byte_order", ctypes.c_int),
        ("alignment", ctypes.c_size_t),
    )


def _check(status: int) -> None:
    """Raise `TriptychError` unless `status`, the result of a call of libjxl's encoder, means success."""
    if status != _SUCCESS:
        raise TriptychError("the JPEG XL library refuses the picture or its colour profile", "write a .png")


def _describe_picture(
    library: ctypes.CDLL, encoder: ctypes.c_void_p, picture: Picture, icc: bytes, exact: bool
) -> None:
    """Tell libjxl's `encoder` the size, type and orientation of `picture`, and its profile `icc`, or else sRGB.

    `library` is libjxl, and `exact` says that the samples will be stored without loss.
    """
    info = (ctypes.c_uint32 * _INFO_FIELDS)()
    library.JxlEncoderInitBasicInfo(info)
    info[_WIDTH], info[_HEIGHT] = picture.width, picture.height
    info[_BITS] = picture.bits
    info[_USES_ORIGINAL_PROFILE] = exact
    info[_ORIENTATION] = picture.metadata.orientation
    info[_COLOUR_CHANNELS] = picture.channels
    if picture.alpha is not None:
        info[_EXTRA_CHANNELS] = 1
        info[_ALPHA_BITS] = picture.bits
    _check(library.JxlEncoderSetBasicInfo(encoder, info))
    if icc:
        _check(library.JxlEncoderSetICCProfile(encoder, icc, ctypes.c_size_t(len(icc))))
    else:
        srgb = ctypes.create_string_buffer(_COLOUR_ENCODING_BYTES)
        library.JxlColorEncodingSetToSRGB(srgb, picture.channels == 1)
        _check(library.JxlEncoderSetColorEncoding(encoder, srgb))


def _take_output(library: ctypes.CDLL, encoder: ctypes.c_void_p) -> bytes:
    """Run libjxl's `encoder`, which has been given all its input, and return the file. `library` is libjxl."""
    buffer = ctypes.create_string_buffer(_OUTPUT_BYTES)
    parts = []
    status = _NEEDS_MORE_OUTPUT
    while status == _NEEDS_MORE_OUTPUT:
        position = ctypes.c_void_p(ctypes.addressof(buffer))
        room = ctypes.c_size_t(_OUTPUT_BYTES)
        status = library.JxlEncoderProcessOutput(encoder, ctypes.byref(position), ctypes.byref(room))
        parts.append(buffer.raw[: _OUTPUT_BYTES - room.value])
    _check(status)
    return b"".join(parts)


def _encode_by_libjxl(library: ctypes.CDLL, picture: Picture, icc: bytes, quality: int) -> bytes:
    """Have libjxl, loaded as `library`, encode `picture` with its orientation and the profile `icc`, at `quality`."""
    library.JxlEncoderCreate.restype = ctypes.c_void_p
    library.JxlEncoderFrameSettingsCreate.restype = ctypes.c_void_p
    library.JxlEncoderDistanceFromQuality.restype = ctypes.c_float
    exact = quality == LOSSLESS_OUTPUT_QUALITY
    samples = np.atleast_3d(picture.interleaved())
    pixel_format = _PixelFormat(samples.shape[2], _DATA_TYPES[picture.bits])
    encoder = ctypes.c_void_p(library.JxlEncoderCreate(None))
    try:
        _describe_picture(library, encoder, picture, icc, exact)
        frame = ctypes.c_void_p(library.JxlEncoderFrameSettingsCreate(encoder, None))
        if exact:
            _check(library.JxlEncoderSetFrameLossless(frame, True))
        else:
            distance = library.JxlEncoderDistanceFromQuality(ctypes.c_float(quality))
            _check(library.JxlEncoderSetFrameDistance(frame, ctypes.c_float(distance)))
        address = ctypes.c_void_p(samples.ctypes.data)
        _check(
            library.JxlEncoderAddImageFrame(frame, ctypes.byref(pixel_format), address, ctypes.c_size_t(samples.nbytes))
        )
        library.JxlEncoderCloseInput(encoder)
        return _take_output(library, encoder)
    finally:
        library.JxlEncoderDestroy(encoder)


def write(picture: Picture, quality: int = DEFAULT_OUTPUT_QUALITY) -> bytes:
    """Return `picture` as a JPEG XL file with its metadata. `quality` is libjxl's, on which 100 is lossless."""
    metadata = picture.metadata
    icc = profile_of(metadata, picture.channels)
    refuse_if_lost("JPEG XL", colour_space=icc is None)
    if library := libjxl():
        encoded = _encode_by_libjxl(library, picture, icc or b"", quality)
    elif icc or metadata.orientation != 1:
        cause = "this build of imagecodecs cannot write a colour profile or an orientation to JPEG XL"
        raise TriptychError(cause, "write a .png, and convert it with cjxl")
    else:
        exact = quality == LOSSLESS_OUTPUT_QUALITY
        encoded = bytes(imagecodecs.jpegxl_encode(picture.interleaved(), quality, lossless=exact, planar=False))
    exif_block, left_out = exif_with_texts(metadata)
    warn_left_out(left_out + light_level_names(metadata), "JPEG XL")
    boxes = [
        *_FIRST_BOXES,
        (b"jxll", b"" if encoded.startswith(jpegxl_samples.SIGNATURE) else bytes([_HIGHEST_LEVEL])),
        (b"Exif", exif_block and _EXIF_OFFSET + exif_block),
        (b"xml ", metadata.xmp),
        (b"jxlc", jpegxl_samples.bare_codestream(encoded)),
    ]
    return b"".join(
        (_BOX_HEADER_BYTES + len(payload)).to_bytes(4) + name + payload for name, payload in boxes if payload
    )
