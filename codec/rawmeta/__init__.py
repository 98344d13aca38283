"""rawmeta: a JPEG and a small sidecar in place of a raw file, or one pack that gives the file back."""

from ...formats.raws.dng import dng_bytes
from ...formats.raws.image import RawImage
from ...formats.raws.reading import read_raw
from .api import decode, encode
from .bitstream.guide import render_jpeg
from .encoder.modes import DEFAULT_QUALITY
from .packing.api import pack, preview, unpack, unpack_files
from .packing.bitstream.contents import StoredFile

__all__ = [
    "DEFAULT_QUALITY",
    "RawImage",
    "StoredFile",
    "decode",
    "dng_bytes",
    "encode",
    "pack",
    "preview",
    "read_raw",
    "render_jpeg",
    "unpack",
    "unpack_files",
]
