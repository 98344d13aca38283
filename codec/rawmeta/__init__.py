"""rawmeta: a JPEG and a small sidecar in place of a raw file."""

from ...formats.dng import dng_bytes
from ...formats.raw import RawImage
from ...formats.raw_files import read_raw
from .api import decode, encode
from .candidates import DEFAULT_QUALITY
from .guide import render_jpeg

__all__ = ["DEFAULT_QUALITY", "RawImage", "decode", "dng_bytes", "encode", "read_raw", "render_jpeg"]
