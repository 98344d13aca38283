"""JPEG: the first image of the file, by libjpeg-turbo's accurate integer IDCT and triangle-filter upsampling."""

import dataclasses
import io

import numpy as np
from PIL import Image, JpegImagePlugin

from ...base.errors import TriptychError, warn
from ...base.limits import check_pixels
from ..picture import Metadata, Picture, stretch, to_8_bits
from . import jpeg_metadata
from .colour_space import light_level_names, profile_of
from .common import check_held, cmyk_to_srgb
from .jpeg_damage import damage
from .jpeg_segments import (
    END_MARKER,
    SIGNATURE,
    Segments,
    ended_after_picture,
    frame_of,
    is_ended,
    last_needed_scan,
    segments_of,
    size_of,
)
from .remarks import name_left_out, remarks_wanted

_MAX_SIDE = 65500
#: More than the widest JPEG has in a row.
_STRIP_PIXELS = 1 << 17
#: Coded data that a whole picture never reads.
_FILLER = b"\x55\xaa" * 512
QUALITY = 95


def describe(data: bytes) -> tuple[Metadata, tuple[int, int]]:
    """Its metadata, and its width and height, without decoding it."""
    segments = segments_of(data)
    return jpeg_metadata.read(segments)[0], size_of(frame_of(segments)[1])


def decode(data: bytes, max_pixels: int, segments: Segments | None = None) -> np.ndarray:
    """Grey, RGB or CMYK."""
    segments = segments or segments_of(data)
    frame = frame_of(segments)[1]
    check_pixels(*size_of(frame), max_pixels)
    whole = data if is_ended(data, segments) else data + END_MARKER
    if (bits := frame[0]) != 8:
        import imagecodecs

        return stretch(imagecodecs.jpeg8_decode(whole), (1 << bits) - 1)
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

    check_pixels(*size_of(frame_of(segments_of(data))[1]), max_pixels)
    try:
        return simplejpeg.decode_jpeg(data, "RGB")
    except ValueError:
        return None


def _is_cut_short(data: bytes, pixels: np.ndarray, max_pixels: int) -> bool:
    """For a damaged JPEG without an end: whether its pixels depend on what follows."""
    if last_needed_scan(segments_of(data)) is None:
        return True
    return not np.array_equal(decode(data + _FILLER, max_pixels), pixels)


def read(data: bytes, max_pixels: int) -> Picture:
    segments = segments_of(data)
    ended = ended_after_picture(data, segments)
    ended_segments = segments if ended is data else segments_of(ended)
    try:
        pixels = decode(data, max_pixels, segments)
    except (OSError, RuntimeError):
        pixels = decode(ended, max_pixels, ended_segments)
    if remarks_wanted() and (fault := damage(ended, ended_segments)):
        if not is_ended(data, segments) and not data.endswith(bytes(8)) and _is_cut_short(data, pixels, max_pixels):
            raise TriptychError("this JPEG file cannot be decoded (it is cut short)", "check that it is whole")
        warn(f"it is damaged: {fault}; it is coded as it decodes here")
    metadata, left_out = jpeg_metadata.read(ended_segments)
    name_left_out(left_out)
    if pixels.shape[2:] == (4,):
        return Picture(cmyk_to_srgb(pixels, metadata.icc), metadata=dataclasses.replace(metadata, icc=b""))
    return Picture.of(pixels, metadata)


def write(picture: Picture, quality: int = QUALITY, subsampling: str = "4:4:4") -> bytes:
    metadata = picture.metadata
    # A colour space that only EXIF states stays as the camera wrote it.
    icc = profile_of(metadata, picture.channels) if metadata.colour_chunks else metadata.icc
    check_held("JPEG", alpha=picture.alpha is not None, colour_space=icc is None)
    if max(picture.width, picture.height) > _MAX_SIDE:
        raise TriptychError("it is too wide or too tall for a JPEG", "write a PNG or a TIFF")
    if picture.bits > 8:
        warn("JPEG holds only 8 of the picture's 16 bits")
    start, left_out = jpeg_metadata.written(metadata, icc or b"")
    name_left_out(left_out + light_level_names(metadata), "JPEG")
    stream = io.BytesIO()
    Image.fromarray(to_8_bits(picture.pixels)).save(stream, "JPEG", quality=quality, subsampling=subsampling)
    data = stream.getvalue()
    return SIGNATURE[:2] + start + data[4 + int.from_bytes(data[4:6]) :]  # Ours takes the place of libjpeg's JFIF.
