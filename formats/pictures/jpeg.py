"""JPEG: the first image of the file, by libjpeg-turbo's accurate integer IDCT and triangle-filter upsampling."""

import dataclasses
import io

import numpy as np
from PIL import Image, JpegImagePlugin

from ...base.errors import TriptychError, warn
from ...base.limits import check_pixels
from ..jpeg_markers import END_OF_IMAGE, START_OF_IMAGE, header_segments
from ..picture import Metadata, Picture, to_8_bits, to_full_range
from . import jpeg_metadata
from .colour_space import light_level_names, profile_of
from .common import DEFAULT_OUTPUT_QUALITY, cmyk_to_srgb, refuse_if_lost
from .jpeg_damage import find_damage, with_end_after_coded_data
from .jpeg_segments import Segments, frame_of, has_end_marker, last_needed_scan, segments_of, with_end_marker
from .reader_warnings import reader_warnings_enabled, warn_left_out

_MAX_SIDE = 65500
#: Pixels are copied from Pillow in strips of about this many, which is more than the widest JPEG has in a row.
_STRIP_PIXELS = 1 << 17
#: Coded data that a whole picture never reads.
_FILLER = b"\x55\xaa" * 512


def describe(data: bytes) -> tuple[Metadata, tuple[int, int]]:
    """Return the metadata and the (width, height) of the JPEG file `data`, without decoding its pixels."""
    segments = segments_of(data)
    metadata, _ = jpeg_metadata.read(segments)
    frame = frame_of(segments)
    return metadata, (frame.width, frame.height)


def decode(data: bytes, max_pixels: int, segments: Segments | None = None) -> np.ndarray:
    """Decode the JPEG file `data` to grey (height, width), or to RGB or CMYK (height, width, 3 or 4).

    A picture of over `max_pixels` is refused. `segments` may be the result of `segments_of(data)`, to save time.
    """
    segments = segments or segments_of(data)
    frame = frame_of(segments)
    check_pixels(frame.width, frame.height, max_pixels)
    ended = data if has_end_marker(data, segments) else data + END_OF_IMAGE
    if frame.bits != 8:
        import imagecodecs

        return to_full_range(imagecodecs.jpeg8_decode(ended), (1 << frame.bits) - 1)
    image = JpegImagePlugin.JpegImageFile(io.BytesIO(ended))
    image.decodermaxblock = len(ended)  # The arithmetic decoder cannot wait for more data.
    width, height = image.size
    channels = len(image.getbands())
    pixels = np.empty((height, width, channels) if channels > 1 else (height, width), np.uint8)
    # Pillow hands a whole picture over in two more copies, which take as long as decoding it.
    rows = _STRIP_PIXELS // width
    for top in range(0, height, rows):
        pixels[top : top + rows] = np.asarray(image.crop((0, top, width, min(top + rows, height))))
    return pixels


def decode_quickly(data: bytes, max_pixels: int) -> np.ndarray | None:
    """Decode the JPEG file `data` to RGB in half the time of `decode`, or return None if that fails.

    It uses another copy of libjpeg, whose pixels might differ, so it is only for callers that can check them.
    """
    import simplejpeg

    frame = frame_of(segments_of(data))
    check_pixels(frame.width, frame.height, max_pixels)
    try:
        return simplejpeg.decode_jpeg(data, "RGB")
    except ValueError:
        return None


def _is_cut_short(data: bytes, pixels: np.ndarray, max_pixels: int) -> bool:
    """Return whether part of the picture is missing from `data`, a damaged JPEG file without an end marker.

    It is if scans are missing, or if the `pixels` that it decoded to change when more coded data is appended.
    """
    if last_needed_scan(segments_of(data)) is None:
        return True
    try:
        return not np.array_equal(decode(data + _FILLER, max_pixels), pixels)
    except (OSError, RuntimeError):  # What follows the coded data is no part of a JPEG.
        return True


def read(data: bytes, max_pixels: int) -> Picture:
    """Decode the JPEG file `data` with its metadata, refusing a picture of over `max_pixels`. CMYK becomes sRGB.

    A file that is cut short is an error, and other damage gives a warning.
    """
    segments = segments_of(data)
    ended = with_end_marker(data, segments)
    ended_segments = segments if ended is data else segments_of(ended)
    try:
        pixels = decode(data, max_pixels, segments)
    except (OSError, RuntimeError):
        pixels = decode(ended, max_pixels, ended_segments)
    damage = find_damage(ended, ended_segments) if reader_warnings_enabled() else None
    if damage and ended is not data and (mended := with_end_after_coded_data(ended, ended_segments)):
        ended_segments = segments_of(mended)
    elif damage:
        ends_in_padding = data.endswith(bytes(8))
        if not has_end_marker(data, segments) and not ends_in_padding and _is_cut_short(data, pixels, max_pixels):
            raise TriptychError("this JPEG file cannot be decoded (it is cut short)", "check that it is whole")
        warn(f"it is damaged: {damage}; it is coded as it decodes here")
    metadata, left_out = jpeg_metadata.read(ended_segments)
    warn_left_out(left_out)
    if pixels.shape[2:] == (4,):
        return Picture(cmyk_to_srgb(pixels, metadata.icc), metadata=dataclasses.replace(metadata, icc=b""))
    return Picture.of(pixels, metadata)


def write(picture: Picture, quality: int = DEFAULT_OUTPUT_QUALITY, subsampling: str = "4:4:4") -> bytes:
    """Return `picture` as an 8-bit JPEG file with its metadata. `quality` and chroma `subsampling` are Pillow's."""
    metadata = picture.metadata
    # A colour space that only EXIF states stays as the camera wrote it.
    icc = profile_of(metadata, picture.channels) if metadata.colour_chunks else metadata.icc
    refuse_if_lost("JPEG", alpha=picture.alpha is not None, colour_space=icc is None)
    if max(picture.width, picture.height) > _MAX_SIDE:
        raise TriptychError("it is too wide or too tall for a JPEG", "write a PNG or a TIFF")
    if picture.bits > 8:
        warn("JPEG holds only 8 of the picture's 16 bits")
    metadata_segments, left_out = jpeg_metadata.write(metadata, icc or b"")
    warn_left_out(left_out + light_level_names(metadata), "JPEG")
    stream = io.BytesIO()
    Image.fromarray(to_8_bits(picture.pixels)).save(stream, "JPEG", quality=quality, subsampling=subsampling)
    data = stream.getvalue()
    jfif = next(header_segments(data))  # Our own JFIF segment takes the place of libjpeg's.
    return START_OF_IMAGE + metadata_segments + data[jfif.end :]
