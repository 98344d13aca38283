"""Pillow's images in memory as pictures, with the metadata in their `info`."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from PIL import Image
from PIL.ExifTags import IFD, Base

from ...base.errors import TriptychError
from ...base.limits import check_pixels
from .. import exif
from ..picture import Metadata, Picture
from .texts import INCH, Resolution, comment_chunks, resolution_chunks, with_resolution

#: The names under which Pillow's own plug-ins give and take metadata.
METADATA_KEYWORDS = ("icc_profile", "exif", "xmp", "dpi", "comment")
MODE_BY_BANDS = {1: "L", 2: "LA", 3: "RGB", 4: "RGBA"}
GREY_16_BIT = "I;16"
#: The modes that can be converted to one of those without a change of colour.
_CONVERSIONS = {"1": "L", "P": "RGB", "PA": "RGBA", "La": "LA", "RGBa": "RGBA", "RGBX": "RGB", "YCbCr": "RGB"}
#: The tags of a TIFF's main directory that describe the picture, and not how the file stores it.
_DESCRIPTIVE_TAGS = (
    Base.ImageDescription,
    Base.Make,
    Base.Model,
    Base.Orientation,
    Base.Software,
    Base.DateTime,
    Base.Artist,
    Base.Copyright,
)


def _as_bytes(value: Any) -> bytes:
    """Convert a metadata `value` to bytes. It may be text, bytes, an `Image.Exif`, or None for no bytes."""
    if isinstance(value, str):
        return value.encode()
    return value.tobytes() if hasattr(value, "tobytes") else bytes(value or b"")


def metadata_from_keywords(keywords: Mapping[Any, Any]) -> Metadata:
    """Build a picture's `Metadata` from those of Pillow's keywords for it that `keywords` has."""
    exif_block = exif.without_prefix(_as_bytes(keywords.get("exif")))
    icc_profile = _as_bytes(keywords.get("icc_profile"))
    xmp = _as_bytes(keywords.get("xmp"))
    comment = _as_bytes(keywords.get("comment"))
    across, down = keywords.get("dpi") or (0, 0)
    resolution = Resolution.of(float(across), float(down), INCH)
    texts = resolution_chunks(resolution) + comment_chunks([comment])[0]
    return with_resolution(Metadata(exif.orientation_of(exif_block), icc_profile, (), exif_block, xmp, texts))


def to_array(image: Image.Image) -> np.ndarray | None:
    """Return the pixels of `image` as grey or RGB, with alpha if it has any transparency.

    The result is None for a mode that would need a change of colour, such as CMYK.
    """
    mode = _CONVERSIONS.get(image.mode, image.mode)
    if mode.startswith(GREY_16_BIT):
        return np.asarray(image)
    if mode not in MODE_BY_BANDS.values():
        return None
    opaque_mode = mode.removesuffix("A")
    return np.asarray(image.convert(opaque_mode + "A" if image.has_transparency_data else opaque_mode))


def _loose_exif(image: Image.Image) -> Image.Exif | None:
    """Return the EXIF of an `image` whose `info` has no block of it, as with a TIFF, or None if it has none."""
    found = image.getexif()
    kept = Image.Exif()
    kept.update({tag: found[tag] for tag in _DESCRIPTIVE_TAGS if tag in found})
    kept.update({tag: found.get_ifd(tag) for tag in (IFD.Exif, IFD.GPSInfo) if tag in found})
    return kept or None


def to_picture(image: Image.Image, max_pixels: int) -> Picture:
    """Return `image` as a picture, with the profile, EXIF, XMP, resolution and comment in its `info`.

    An image of more than `max_pixels` is refused before it is loaded.
    """
    check_pixels(image.width, image.height, max_pixels)
    try:
        pixels = to_array(image)
    except OSError as error:
        raise TriptychError(f"Pillow cannot load the image ({error})", "check that its file is whole") from error
    if pixels is None:
        raise TriptychError(f"the image has mode {image.mode}", "convert it to RGB, or pass its file")
    # Some formats give their EXIF only once the pixels are loaded, as they now are.
    exif_block = image.info.get("exif") or _loose_exif(image)
    return Picture.of(pixels, metadata_from_keywords({**image.info, "exif": exif_block}))
