"""HEIC, which phones save, through libheif. That turns and crops the pixels as the file says, so they come upright."""

import io
import re

import numpy as np

from ...base.errors import TriptychError, missing_extra
from ...base.limits import check_pixels
from .. import exif
from ..picture import Metadata, Picture
from .colour_space import colour_code_chunks
from .common import unpremultiplied
from .remarks import name_left_out

_XMP_ORIENTATION = re.compile(rb"""(tiff:Orientation\s*(?:=\s*["']|>)\s*)[2-8]""")


def _left_out(info: dict[str, object]) -> list[str]:
    auxiliary = info.get("aux")
    kinds = [str(kind).rpartition(":")[2] for kind in auxiliary] if isinstance(auxiliary, dict) else []
    names = ["a gain map" if "gainmap" in kind else f"the auxiliary image {kind!r}" for kind in kinds]
    others = {"depth_images": "a depth map", "thumbnails": "a thumbnail", "metadata": "further metadata"}
    return names + [name for key, name in others.items() if info.get(key)]


def read(data: bytes, max_pixels: int) -> Picture:
    try:
        import pillow_heif
    except ImportError:
        raise missing_extra("reading HEIC", "heic") from None

    file = pillow_heif.open_heif(io.BytesIO(data), convert_hdr_to_8bit=False)
    if "sequence" in file.mimetype:
        raise TriptychError("it is a HEIC sequence", "save the frame that you want as a picture")
    image = file[file.primary_index]
    check_pixels(image.size[0], image.size[1], max_pixels)
    pixels, info = np.atleast_3d(np.array(image)[:, : image.size[0]]), image.info
    if image.premultiplied_alpha:
        pixels[..., :-1] = unpremultiplied(pixels[..., :-1], pixels[..., -1:])

    has_gain_map = b"tmap" in data[: data.find(b"mdat")]
    name_left_out(_left_out(info) + ["further images"] * (len(file) > 1) + ["a gain map"] * has_gain_map)
    icc, codes = info.get("icc_profile") or b"", info.get("nclx_profile")
    colour = (
        colour_code_chunks(codes["color_primaries"], codes["transfer_characteristics"]) if codes and not icc else ()
    )
    block, xmp = exif.with_orientation(exif.bare(info.get("exif") or b""), 1), info.get("xmp") or b""
    return Picture.of(pixels, Metadata(1, icc, colour, block, _XMP_ORIENTATION.sub(rb"\g<1>1", xmp)))
