"""HEIC, which phones save, through libheif. That turns and crops the pixels as the file says, so they come upright."""

import io
import re

import numpy as np

from ...base.errors import TriptychError, missing_extra
from ...base.limits import check_pixels
from .. import exif
from ..picture import Metadata, Picture, PngChunks
from .colour_space import colour_code_chunks
from .common import unpremultiply
from .reader_warnings import warn_left_out

#: An XMP orientation other than upright, as an attribute or an element. The group is all but the digit.
_XMP_ORIENTATION = re.compile(rb"""(tiff:Orientation\s*(?:=\s*["']|>)\s*)[2-8]""")
#: What a warning calls the keys of pillow-heif's `info` that are not stored.
_LEFT_OUT_NAMES = {"depth_images": "a depth map", "thumbnails": "a thumbnail", "metadata": "further metadata"}


def _left_out_names(info: dict[str, object]) -> list[str]:
    """Name, for a warning, the extra images and metadata that pillow-heif lists in an image's `info`."""
    auxiliary = info.get("aux")
    kinds = [str(kind).rpartition(":")[2] for kind in auxiliary] if isinstance(auxiliary, dict) else []
    names = ["a gain map" if "gainmap" in kind else f"the auxiliary image {kind!r}" for kind in kinds]
    return names + [name for key, name in _LEFT_OUT_NAMES.items() if info.get(key)]


def read(data: bytes, max_pixels: int) -> Picture:
    """Decode the primary image of the HEIC file `data`, upright, refusing a picture of over `max_pixels`."""
    try:
        import pillow_heif
    except ImportError:
        raise missing_extra("reading HEIC", "heic") from None

    file = pillow_heif.open_heif(io.BytesIO(data), convert_hdr_to_8bit=False)
    if "sequence" in file.mimetype:
        raise TriptychError("it is a HEIC sequence", "save the frame that you want as a picture")
    image = file[file.primary_index]
    width, height = image.size
    check_pixels(width, height, max_pixels)
    pixels = np.atleast_3d(np.array(image)[:, :width])
    if image.premultiplied_alpha:
        pixels[..., :-1] = unpremultiply(pixels[..., :-1], pixels[..., -1:])

    info = image.info
    left_out = _left_out_names(info)
    if len(file) > 1:
        left_out.append("further images")
    if b"tmap" in data[: data.find(b"mdat")]:
        left_out.append("a gain map")
    warn_left_out(left_out)

    icc = info.get("icc_profile") or b""
    codes = info.get("nclx_profile")
    colour_chunks: PngChunks = ()
    if codes and not icc:
        colour_chunks = colour_code_chunks(codes["color_primaries"], codes["transfer_characteristics"])
    exif_block = exif.with_orientation(exif.without_prefix(info.get("exif") or b""), 1)
    xmp = _XMP_ORIENTATION.sub(rb"\g<1>1", info.get("xmp") or b"")
    return Picture.of(pixels, Metadata(1, icc, colour_chunks, exif_block, xmp))
