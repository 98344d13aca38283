"""PNG: libpng reads the pixels, since Pillow would cut 16 bits to 8; the chunks around them are ours."""

import struct
import zlib
from collections.abc import Iterator

import numpy as np

from ...base.errors import TriptychError, damaged
from ...base.limits import MAX_METADATA_BYTES, check_pixels
from .. import exif
from ..fields import inflate
from ..picture import COLOUR_CHUNKS, TEXT_CHUNKS, Metadata, Picture
from .colour_space import profile_of
from .common import animation_error
from .png_rows import deflated_rows
from .remarks import name_left_out
from .texts import raw_profile, text_of, with_resolution

SIGNATURE = b"\x89PNG\r\n\x1a\n"
_PIXEL_CHUNKS = (b"IHDR", b"PLTE", b"tRNS", b"IDAT", b"IEND")
_XMP_KEYWORD = b"XML:com.adobe.xmp\0"
#: ImageMagick and exiv2 have kept these as hexadecimal text, and viewers still obey it.
_RAW_EXIF_KEYWORDS = (b"Raw profile type exif\0", b"Raw profile type APP1\0")
_RAW_XMP_KEYWORD, _RAW_ICC_KEYWORDS = b"Raw profile type xmp\0", (b"Raw profile type icc\0", b"Raw profile type icm\0")
_WORDS = (b"tEXt", b"zTXt", b"iTXt")
#: These tell only how the pixels were stored; the last is the seal of `formats.provenance`.
_STORAGE_CHUNKS = (b"sBIT", b"hIST", b"iDOT", b"acTL", b"fcTL", b"trIP")
_NAMES = {b"bKGD": "the background colour", b"caBX": "content credentials", b"fdAT": "a second picture"}
#: By the number of channels, alpha included.
_COLOUR_TYPES = {1: 0, 2: 4, 3: 2, 4: 6}


def _chunks(data: bytes) -> Iterator[tuple[bytes, memoryview, memoryview]]:
    """Each chunk's name, its payload, and the whole of it."""
    view, place, name = memoryview(data), len(SIGNATURE), b""
    while name != b"IEND":
        length, name = struct.unpack_from(">I4s", data, place)
        if place + length + 12 > len(data):
            raise damaged("a PNG chunk is cut short")
        yield name, view[place + 8 : place + 8 + length], view[place : place + length + 12]
        place += length + 12


def chunk(name: bytes, payload: bytes) -> bytes:
    return struct.pack(">I", len(payload)) + name + payload + struct.pack(">I", zlib.crc32(name + payload))


def read(data: bytes, max_pixels: int) -> Picture:
    import imagecodecs  # Writing does without it.

    width, height = struct.unpack_from(">II", data, 16)
    check_pixels(width, height, max_pixels)
    pixel_chunks: list[bytes | memoryview] = [SIGNATURE]
    colour, text, left_out, icc, block, xmp, end = [], [], [], b"", b"", b"", len(SIGNATURE)
    for name, view, whole in _chunks(data):
        end += len(whole)
        if name in _PIXEL_CHUNKS:
            pixel_chunks.append(whole)
            continue
        payload = bytes(view)
        if name == b"acTL" and int.from_bytes(payload[:4]) > 1:
            raise animation_error()
        if name == b"iCCP":
            icc = inflate(payload.split(b"\0", 1)[1][1:], MAX_METADATA_BYTES, "the ICC profile")
        elif name == b"eXIf":
            block = exif.bare(payload)
        elif name in _WORDS and payload.startswith(_XMP_KEYWORD):
            xmp = text_of(name, payload)
        elif name in _WORDS and payload.startswith(_RAW_EXIF_KEYWORDS):
            block = block or exif.bare(raw_profile(text_of(name, payload)))
        elif name in _WORDS and payload.startswith(_RAW_XMP_KEYWORD):
            xmp = xmp or raw_profile(text_of(name, payload))
        elif name in _WORDS and payload.startswith(_RAW_ICC_KEYWORDS):
            icc = icc or raw_profile(text_of(name, payload))
        elif name in COLOUR_CHUNKS:
            colour.append((name, payload))
        elif name in TEXT_CHUNKS:
            text.append((name, payload))
        elif name == b"CgBI":
            raise TriptychError("it is Apple's own variant of PNG, from an app's bundle", "export it as a PNG")
        elif name not in _STORAGE_CHUNKS:
            left_out.append(_NAMES.get(name, f"the PNG chunk {name.decode('latin-1')}"))
    name_left_out(left_out + [f"{len(data) - end:,} bytes after the picture"] * bool(data[end:].strip(b"\0\r\n")))
    metadata = Metadata(exif.orientation_of(block), icc, tuple(colour), block, xmp, tuple(text))
    return Picture.of(imagecodecs.png_decode(b"".join(pixel_chunks)), metadata)


def write(picture: Picture) -> bytes:
    metadata = with_resolution(picture.metadata)
    chunks = list(metadata.colour_chunks + metadata.text_chunks)
    # Viewers of PNG take no colour space from EXIF.
    if icc := metadata.icc if metadata.colour_chunks else profile_of(metadata, picture.channels):
        chunks.append((b"iCCP", b"ICC profile\0\0" + zlib.compress(icc)))
    if block := exif.with_orientation(metadata.exif, metadata.orientation):
        chunks.append((b"eXIf", block))
    if metadata.xmp:
        chunks.append((b"iTXt", _XMP_KEYWORD + bytes(4) + metadata.xmp))
    pixels = np.atleast_3d(picture.interleaved())
    header = struct.pack(">IIBB3x", picture.width, picture.height, picture.bits, _COLOUR_TYPES[pixels.shape[2]])
    chunks = [(b"IHDR", header), *chunks, *((b"IDAT", part) for part in deflated_rows(pixels)), (b"IEND", b"")]
    return b"".join([SIGNATURE, *(chunk(*each) for each in chunks)])
