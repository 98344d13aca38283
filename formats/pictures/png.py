"""PNG: libpng reads the pixels, since Pillow would cut 16 bits to 8; the chunks around them are ours."""

import struct
import zlib
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from ...base.errors import TriptychError, damaged
from ...base.limits import MAX_METADATA_BYTES, check_pixels
from .. import exif
from ..fields import inflate
from ..picture import COLOUR_CHUNKS, TEXT_CHUNKS, Metadata, Picture
from .colour_space import profile_of
from .common import animation_error, trailer_name
from .png_rows import deflate_rows
from .reader_warnings import warn_left_out
from .texts import PLAIN_ITXT_FIELDS, chunk_text, decode_raw_profile, with_resolution

SIGNATURE = b"\x89PNG\r\n\x1a\n"
#: A chunk's bytes beside its payload: the length and the name before it, and the CRC after it.
CHUNK_OVERHEAD = 12
_CHUNK_HEADER = struct.Struct(">I4s")
#: The chunks that libpng needs to decode the pixels.
_PIXEL_CHUNKS = (b"IHDR", b"PLTE", b"tRNS", b"IDAT", b"IEND")
#: The chunks that hold a keyword and a text.
_KEYWORD_CHUNKS = (b"tEXt", b"zTXt", b"iTXt")
_XMP_KEYWORD = b"XML:com.adobe.xmp\0"
#: ImageMagick and exiv2 have stored these as hexadecimal text, and viewers still obey it.
_RAW_EXIF_KEYWORDS = (b"Raw profile type exif\0", b"Raw profile type APP1\0")
_RAW_XMP_KEYWORD = b"Raw profile type xmp\0"
_RAW_ICC_KEYWORDS = (b"Raw profile type icc\0", b"Raw profile type icm\0")
#: These tell only how the pixels were stored; the last is the seal of `formats.provenance`.
_STORAGE_CHUNKS = (b"sBIT", b"hIST", b"iDOT", b"acTL", b"fcTL", b"trIP")
#: What a warning calls the known chunks that are not stored.
_LEFT_OUT_NAMES = {b"bKGD": "the background colour", b"caBX": "content credentials", b"fdAT": "a second picture"}
#: PNG's colour type for each number of channels, alpha included.
_COLOUR_TYPES = {1: 0, 2: 4, 3: 2, 4: 6}


def _chunks(data: bytes) -> Iterator[tuple[bytes, memoryview, memoryview]]:
    """Yield the name, the payload and all the bytes of each chunk in the PNG file `data`, through `IEND`."""
    view = memoryview(data)
    offset = len(SIGNATURE)
    name = b""
    while name != b"IEND":
        length, name = _CHUNK_HEADER.unpack_from(data, offset)
        payload_start = offset + _CHUNK_HEADER.size
        end = offset + length + CHUNK_OVERHEAD
        if end > len(data):
            raise damaged("a PNG chunk is cut short")
        yield name, view[payload_start : payload_start + length], view[offset:end]
        offset = end


def chunk(name: bytes, payload: bytes) -> bytes:
    """Return a whole PNG chunk: its length, its four-letter `name`, its `payload` and its CRC."""
    return struct.pack(">I", len(payload)) + name + payload + struct.pack(">I", zlib.crc32(name + payload))


@dataclass
class _MetadataCollector:
    """Gathers a PNG's metadata, a chunk at a time."""

    icc: bytes = b""
    exif_block: bytes = b""
    xmp: bytes = b""
    colour_chunks: list[tuple[bytes, bytes]] = field(default_factory=list)
    text_chunks: list[tuple[bytes, bytes]] = field(default_factory=list)
    #: The names, for a warning, of what `Metadata` cannot hold.
    left_out: list[str] = field(default_factory=list)

    def add(self, name: bytes, payload: bytes) -> None:
        """Take in the PNG chunk with this name and payload, which is not one of those that hold the pixels."""
        if name == b"iCCP":
            after_profile_name = payload.split(b"\0", 1)[1]
            self.icc = inflate(after_profile_name[1:], MAX_METADATA_BYTES, "the ICC profile")
        elif name == b"eXIf":
            self.exif_block = exif.without_prefix(payload)
        elif name in _KEYWORD_CHUNKS:
            self._add_text(name, payload)
        elif name in COLOUR_CHUNKS:
            self.colour_chunks.append((name, payload))
        elif name in TEXT_CHUNKS:
            self.text_chunks.append((name, payload))
        elif name not in _STORAGE_CHUNKS:
            self.left_out.append(_LEFT_OUT_NAMES.get(name, f"the PNG chunk {name.decode('latin-1')}"))

    def _add_text(self, name: bytes, payload: bytes) -> None:
        """Take in a `tEXt`, `zTXt` or `iTXt` chunk, whose keyword may say that it holds XMP, EXIF or a profile.

        `name` is the chunk's type, one of those three, and `payload` is its data, which starts with the keyword.
        """
        if payload.startswith(_XMP_KEYWORD):
            self.xmp = chunk_text(name, payload)
        elif payload.startswith(_RAW_EXIF_KEYWORDS):
            self.exif_block = self.exif_block or exif.without_prefix(decode_raw_profile(chunk_text(name, payload)))
        elif payload.startswith(_RAW_XMP_KEYWORD):
            self.xmp = self.xmp or decode_raw_profile(chunk_text(name, payload))
        elif payload.startswith(_RAW_ICC_KEYWORDS):
            self.icc = self.icc or decode_raw_profile(chunk_text(name, payload))
        else:
            self.text_chunks.append((name, payload))

    def metadata(self) -> Metadata:
        """Return the metadata of all the chunks that have been added."""
        orientation = exif.orientation_of(self.exif_block)
        return Metadata(
            orientation, self.icc, tuple(self.colour_chunks), self.exif_block, self.xmp, tuple(self.text_chunks)
        )


def read(data: bytes, max_pixels: int) -> Picture:
    """Decode the PNG file `data` with its metadata, refusing a picture of over `max_pixels`."""
    import imagecodecs  # Writing does without it.

    width, height = struct.unpack_from(">II", data, len(SIGNATURE) + _CHUNK_HEADER.size)
    check_pixels(width, height, max_pixels)
    pixel_chunks: list[bytes | memoryview] = [SIGNATURE]
    collector = _MetadataCollector()
    end = len(SIGNATURE)
    for name, payload, whole_chunk in _chunks(data):
        end += len(whole_chunk)
        if name in _PIXEL_CHUNKS:
            pixel_chunks.append(whole_chunk)
        elif name == b"acTL" and int.from_bytes(payload[:4]) > 1:  # It begins with the number of frames.
            raise animation_error()
        elif name == b"CgBI":
            raise TriptychError("it is Apple's own variant of PNG, from an app's bundle", "export it as a PNG")
        else:
            collector.add(name, bytes(payload))
    if data[end:].strip(b"\0\r\n"):
        collector.left_out.append(trailer_name(len(data) - end))
    warn_left_out(collector.left_out)
    metadata = collector.metadata()
    return Picture.of(imagecodecs.png_decode(b"".join(pixel_chunks)), metadata)


def write(picture: Picture) -> bytes:
    """Return `picture` as a PNG file, with all its metadata."""
    metadata = with_resolution(picture.metadata)
    chunks = list(metadata.colour_chunks + metadata.text_chunks)
    # Viewers of PNG take no colour space from EXIF.
    icc = metadata.icc if metadata.colour_chunks else profile_of(metadata, picture.channels)
    if icc:
        chunks.append((b"iCCP", b"ICC profile\0\0" + zlib.compress(icc)))
    if exif_block := exif.with_orientation(metadata.exif, metadata.orientation):
        chunks.append((b"eXIf", exif_block))
    if metadata.xmp:
        chunks.append((b"iTXt", _XMP_KEYWORD + PLAIN_ITXT_FIELDS + metadata.xmp))
    pixels = np.atleast_3d(picture.interleaved())
    header = struct.pack(">IIBB3x", picture.width, picture.height, picture.bits, _COLOUR_TYPES[pixels.shape[2]])
    chunks = [(b"IHDR", header), *chunks, *((b"IDAT", part) for part in deflate_rows(pixels)), (b"IEND", b"")]
    return b"".join([SIGNATURE, *(chunk(name, payload) for name, payload in chunks)])
