"""The chunks that slic and smoe share: alpha and metadata."""

import importlib
import zlib
from typing import Any

import numpy as np

from ...base.errors import TriptychError, damaged
from ...base.limits import MAX_METADATA_BYTES, check_metadata
from ...formats.container import Chunk, Container, Header
from ...formats.fields import FieldReader, inflate, length_prefixed, varint
from ...formats.picture import COLOUR_CHUNKS, TEXT_CHUNKS, Metadata, Picture, PngChunks
from .chunks import SMOE_VIDEO

ALPHA = "A"
ORIENTATION = "O"
ICC = "I"
#: PNG's colour chunks.
COLOUR = "C"
EXIF = "e"
XMP = "x"
#: PNG's text, time and pixel-size chunks.
TEXT = "t"
#: The chunk types here that a reader must understand.
REQUIRED_KINDS = ALPHA + ORIENTATION + ICC + COLOUR
METADATA_KINDS = ORIENTATION + ICC + COLOUR + EXIF + XMP + TEXT
#: What messages call each chunk type.
NAMES = {ALPHA: "alpha", ICC: "ICC", COLOUR: "colour chunks", EXIF: "EXIF", XMP: "XMP", TEXT: "text"}
#: The picture codecs, and the names of their encoders and decoders.
FUNCTIONS = {"slic": ("compress", "decompress"), "smoe": ("encode", "decode")}

_SAMPLE_TYPES: dict[int, np.dtype] = {8: np.dtype(np.uint8), 16: np.dtype("<u2")}
#: Alpha is stored as differences along this many axes at most.
_MAX_DIFFERENCE_AXES = 2
_MAX_PNG_CHUNKS = 1 << 16
#: What the names and lengths of PNG chunks may add to the limit on metadata.
_FRAMING_ALLOWANCE = 1 << 20


def codec_function(codec: str, decoding: bool) -> Any:
    """Import the picture codec `codec`, and return its decoding function, or else its encoding function."""
    encoder_name, decoder_name = FUNCTIONS[codec]
    return getattr(importlib.import_module(f"..{codec}", __package__), decoder_name if decoding else encoder_name)


def check_still(container: Container) -> None:
    """Raise `TriptychError` if `container` is the start of a video stream, and not a still picture."""
    if container.header.codec == "smoe" and container.all(SMOE_VIDEO):
        raise TriptychError("it is a stream of frames", "decode it to Y4M, or with `StreamDecoder`")


def picture_header(codec: str, picture: Picture, weights_hash: bytes = b"") -> Header:
    """Return the container's header for `picture`, coded by `codec` with the checkpoint of this hash, if any."""
    return Header(codec, picture.width, picture.height, picture.channels, picture.bits, weights_hash)


def sample_type(header: Header) -> np.dtype:
    """Return the numpy type of a coded picture's samples, having checked the channels and bits in its `header`."""
    if header.channels not in (1, 3) or header.bits not in _SAMPLE_TYPES:
        raise damaged("its channels or bits make no sense")
    return _SAMPLE_TYPES[header.bits]


def deflate_alpha(alpha: np.ndarray) -> bytes:
    """Compress an alpha plane (height, width) without loss, as the payload of its chunk.

    It deflates the differences along none, one or both axes, whichever is smallest: masks and gradients want different
    ones. The number of axes comes first.
    """
    candidates = []
    for axes in range(_MAX_DIFFERENCE_AXES + 1):
        if axes:
            alpha = np.diff(alpha, axis=axes - 1, prepend=alpha.dtype.type(0))
        candidates.append(varint(axes) + zlib.compress(alpha.astype(alpha.dtype.newbyteorder("<")).tobytes()))
    return min(candidates, key=len)


def inflate_alpha(payload: bytes, header: Header) -> np.ndarray:
    """Decode the `payload` of an alpha chunk to a plane (height, width), of the size and type that `header` gives."""
    reader = FieldReader(payload)
    dtype = sample_type(header)
    axes = reader.varint(_MAX_DIFFERENCE_AXES)
    size = header.height * header.width * dtype.itemsize
    data = inflate(reader.rest(), size, "the alpha plane")
    if len(data) != size:
        raise damaged("the alpha plane is too small")
    alpha = np.frombuffer(data, dtype).reshape(header.height, header.width).copy()
    for axis in range(axes):
        alpha = alpha.cumsum(axis, dtype)
    return alpha


def _serialise_png_chunks(chunks: PngChunks) -> bytes:
    """Serialise PNG chunks as their count, and then each one's name, length and payload. No chunks give no bytes."""
    if not chunks:
        return b""
    return varint(len(chunks)) + b"".join(name + length_prefixed(payload) for name, payload in chunks)


def _parse_png_chunks(data: bytes, allowed: tuple[bytes, ...]) -> PngChunks:
    """Parse what `_serialise_png_chunks` wrote, refusing any PNG chunk whose name is not among `allowed`."""
    if not data:
        return ()
    reader = FieldReader(data)
    count = reader.varint(_MAX_PNG_CHUNKS)
    chunks = tuple((reader.take(4), reader.length_prefixed()) for _ in range(count))
    if any(name not in allowed for name, _ in chunks):
        raise damaged("it holds a PNG chunk that has no place there")
    return chunks


def metadata_chunks(metadata: Metadata) -> list[Chunk]:
    """Return the container chunks that store a picture's `metadata`."""
    check_metadata(metadata.size)
    blocks = {
        ICC: metadata.icc,
        COLOUR: _serialise_png_chunks(metadata.colour_chunks),
        EXIF: metadata.exif,
        XMP: metadata.xmp,
        TEXT: _serialise_png_chunks(metadata.text_chunks),
    }
    chunks = [Chunk(kind, zlib.compress(block, 9)) for kind, block in blocks.items() if block]
    if metadata.orientation != 1:
        chunks.append(Chunk(ORIENTATION, varint(metadata.orientation)))
    return chunks


def alpha_to_store(picture: Picture) -> np.ndarray | None:
    """Return the alpha plane of `picture`, or None if it has none or is opaque everywhere."""
    return picture.alpha if picture.alpha is not None and (picture.alpha != picture.peak).any() else None


def alpha_and_metadata_chunks(picture: Picture) -> list[Chunk]:
    """Return the container chunks for everything of `picture` but its colour samples."""
    chunks = metadata_chunks(picture.metadata)
    alpha = alpha_to_store(picture)
    if alpha is not None:
        chunks.append(Chunk(ALPHA, deflate_alpha(alpha)))
    return chunks


def read_orientation(container: Container) -> int:
    """Return a coded picture's EXIF orientation, from 1 to 8. Without that chunk it is 1, upright."""
    payload = container.optional(ORIENTATION)
    return FieldReader(payload).varint(8, low=1) if payload else 1


def read_metadata(container: Container) -> Metadata:
    """Decompress the metadata of a coded picture, within one limit on its total size."""
    blocks = {}
    bytes_left = MAX_METADATA_BYTES + _FRAMING_ALLOWANCE
    for kind in (ICC, COLOUR, EXIF, XMP, TEXT):
        payload = container.optional(kind)
        blocks[kind] = b"" if payload is None else inflate(payload, bytes_left, f"the {NAMES[kind]}")
        bytes_left -= len(blocks[kind])
    colour_chunks = _parse_png_chunks(blocks[COLOUR], COLOUR_CHUNKS)
    text_chunks = _parse_png_chunks(blocks[TEXT], TEXT_CHUNKS)
    return Metadata(read_orientation(container), blocks[ICC], colour_chunks, blocks[EXIF], blocks[XMP], text_chunks)


def read_alpha_and_metadata(container: Container) -> tuple[np.ndarray | None, Metadata]:
    """Return a coded picture's alpha plane, or None if it is opaque, and its metadata."""
    metadata = read_metadata(container)
    payload = container.optional(ALPHA)
    alpha = None if payload is None else inflate_alpha(payload, container.header)
    return alpha, metadata
