"""Writing WebP and AVIF files, through Pillow."""

import io
from typing import Any

from PIL import Image

from ...base.errors import TriptychError, warn
from ...base.threads import thread_count
from ..exif import JPEG_PREFIX
from ..picture import Picture, to_8_bits
from .colour_space import light_level_names, profile_of
from .common import DEFAULT_OUTPUT_QUALITY, LOSSLESS_OUTPUT_QUALITY, refuse_if_lost
from .reader_warnings import warn_left_out
from .texts import exif_with_texts

_MAX_SIDES = {"WebP": 16383, "AVIF": 32768}
#: The kind of samples that an ICC profile describes is named at this place in it.
_PROFILE_SPACE = slice(16, 20)


def _write(picture: Picture, kind: str, holds_grey: bool, **options: Any) -> bytes:
    """Return `picture` with its metadata as an 8-bit file of the format `kind`, saved with Pillow's `options`.

    Unless the format `holds_grey`, a grey picture becomes RGB, which a profile for grey does not fit.
    """
    metadata = picture.metadata
    icc = profile_of(metadata, picture.channels if holds_grey else 3)
    has_unfit_profile = not holds_grey and (icc or b"")[_PROFILE_SPACE] == b"GRAY"
    refuse_if_lost(kind, colour_space=icc is None, grey_profile=has_unfit_profile)
    if max(picture.width, picture.height) > _MAX_SIDES[kind]:
        raise TriptychError(f"it is too wide or too tall for {kind}", "write a PNG or a TIFF")
    if picture.bits > 8:
        warn(f"{kind} is written with only 8 of the picture's 16 bits")
    exif_block, left_out = exif_with_texts(metadata)
    warn_left_out(left_out + light_level_names(metadata), kind)
    image = Image.fromarray(to_8_bits(picture.interleaved()))
    stream = io.BytesIO()
    try:
        image.save(
            stream, kind, icc_profile=icc, exif=exif_block and JPEG_PREFIX + exif_block, xmp=metadata.xmp, **options
        )
    except (KeyError, OSError, RuntimeError, SyntaxError, ValueError) as error:
        raise TriptychError(f"Pillow cannot write it as {kind} ({error})", "write a .png") from error
    return stream.getvalue()


def write_webp(picture: Picture, quality: int = DEFAULT_OUTPUT_QUALITY) -> bytes:
    """Return `picture` as a WebP file with its metadata. `quality` is libwebp's, except that 100 is lossless."""
    if quality == LOSSLESS_OUTPUT_QUALITY:
        return _write(picture, "WebP", holds_grey=False, lossless=True, exact=True)
    return _write(picture, "WebP", holds_grey=False, quality=quality)


def write_avif(picture: Picture, quality: int = DEFAULT_OUTPUT_QUALITY) -> bytes:
    """Return `picture` as an AVIF file with its metadata, and with chroma at full size. `quality` is libavif's."""
    subsampling = "4:0:0" if picture.channels == 1 else "4:4:4"
    return _write(
        picture, "AVIF", holds_grey=True, quality=quality, subsampling=subsampling, max_threads=thread_count()
    )
