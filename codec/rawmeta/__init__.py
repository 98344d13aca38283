"""rawmeta: a JPEG and a small sidecar in place of a raw file."""

from ...formats.raws.dng import dng_bytes
from ...formats.raws.image import RawImage
from ...formats.raws.reading import read_raw
from .api import decode, encode
from .bitstream.guide import render_jpeg
from .encoder.modes import DEFAULT_QUALITY

__all__ = ["DEFAULT_QUALITY", "RawImage", "decode", "dng_bytes", "encode", "read_raw", "render_jpeg"]
