"""The chunks that slic and smoe share: alpha and metadata."""

import importlib
import zlib
from typing import Any

import numpy as np

from ...base.errors import TriptychError, damaged
from ...base.limits import MAX_METADATA_BYTES, check_metadata
from ...formats.container import Chunk, Container, Header
from ...formats.fields import FieldReader, inflate, number, sized
from ...formats.picture import COLOUR_CHUNKS, TEXT_CHUNKS, Metadata, Picture, PngChunks
from .chunks import SMOE_VIDEO

ALPHA, ORIENTATION, ICC, COLOUR, EXIF, XMP, TEXT = "A", "O", "I", "C", "e", "x", "t"
KINDS = ALPHA + ORIENTATION + ICC + COLOUR
METADATA_KINDS = ORIENTATION + ICC + COLOUR + EXIF + XMP + TEXT
#: The picture codecs, and the names of their encoders and decoders.
FUNCTIONS = {"slic": ("compress", "decompress"), "smoe": ("encode", "decode")}
NAMES = {ALPHA: "alpha", ICC: "ICC", COLOUR: "colour chunks", EXIF: "EXIF", XMP: "XMP", TEXT: "text"}
_SAMPLE_TYPES: dict[int, np.dtype] = {8: np.dtype(np.uint8), 16: np.dtype("<u2")}


def function_of(codec: str, decoding: bool) -> Any:
    """A picture codec's encoder or decoder. It is imported only now."""
    return getattr(importlib.import_module(f"..{codec}", __package__), FUNCTIONS[codec][decoding])


def check_still(container: Container) -> None:
    if container.header.codec == "smoe" and container.all(SMOE_VIDEO):
        raise TriptychError("it is a stream of frames", "decode it to Y4M, or with `StreamDecoder`")


def picture_header(codec: str, picture: Picture, weights_hash: bytes = b"") -> Header:
    return Header(codec, picture.width, picture.height, picture.channels, picture.bits, weights_hash)


def sample_type(header: Header) -> np.dtype:
    if header.channels not in (1, 3) or header.bits not in _SAMPLE_TYPES:
        raise damaged("its channels or bits make no sense")
    return _SAMPLE_TYPES[header.bits]


def _pack_alpha(alpha: np.ndarray) -> bytes:
    """Differences along none, one or both axes, whichever deflates best: masks and gradients want different ones."""
    candidates = []
    for axes in range(3):
        candidates.append(number(axes) + zlib.compress(alpha.astype(alpha.dtype.newbyteorder("<")).tobytes()))
        alpha = np.diff(alpha, axis=axes % 2, prepend=alpha.dtype.type(0))
    return min(candidates, key=len)


def _unpack_alpha(payload: bytes, header: Header) -> np.ndarray:
    reader, kind = FieldReader(payload), sample_type(header)
    axes, size = reader.number(2), header.height * header.width * kind.itemsize
    if len(data := inflate(reader.rest(), size, "the alpha plane")) != size:
        raise damaged("the alpha plane is too small")
    alpha = np.frombuffer(data, kind).reshape(header.height, header.width).copy()
    for axis in range(axes):
        alpha = alpha.cumsum(axis, kind)
    return alpha


def _join(chunks: PngChunks) -> bytes:
    return number(len(chunks)) + b"".join(name + sized(payload) for name, payload in chunks) if chunks else b""


def _split(data: bytes, allowed: tuple[bytes, ...]) -> PngChunks:
    reader = FieldReader(data or number(0))
    chunks = tuple((reader.take(4), reader.sized()) for _ in range(reader.number(1 << 16)))
    if any(name not in allowed for name, _ in chunks):
        raise damaged("it holds a PNG chunk that has no place there")
    return chunks


def side_chunks(picture: Picture) -> list[Chunk]:
    """Everything of a picture but its pixels."""
    metadata = picture.metadata
    check_metadata(metadata.size)
    blocks = {ICC: metadata.icc, COLOUR: _join(metadata.colour_chunks)}
    blocks |= {EXIF: metadata.exif, XMP: metadata.xmp, TEXT: _join(metadata.text_chunks)}
    chunks = [Chunk(kind, zlib.compress(block, 9)) for kind, block in blocks.items() if block]
    if metadata.orientation != 1:
        chunks.append(Chunk(ORIENTATION, number(metadata.orientation)))
    if picture.alpha is not None and (picture.alpha != picture.peak).any():
        chunks.append(Chunk(ALPHA, _pack_alpha(picture.alpha)))
    return chunks


def read_orientation(container: Container) -> int:
    return FieldReader(container.optional(ORIENTATION) or number(1)).number(8, 1)


def read_metadata(container: Container) -> Metadata:
    blocks, left = {}, MAX_METADATA_BYTES + (1 << 20)
    for kind in (ICC, COLOUR, EXIF, XMP, TEXT):
        payload = container.optional(kind)
        blocks[kind] = b"" if payload is None else inflate(payload, left, f"the {NAMES[kind]}")
        left -= len(blocks[kind])
    colour, text = _split(blocks[COLOUR], COLOUR_CHUNKS), _split(blocks[TEXT], TEXT_CHUNKS)
    return Metadata(read_orientation(container), blocks[ICC], colour, blocks[EXIF], blocks[XMP], text)


def read_side(container: Container) -> tuple[np.ndarray | None, Metadata]:
    """The alpha plane and the metadata."""
    metadata, alpha = read_metadata(container), container.optional(ALPHA)
    return None if alpha is None else _unpack_alpha(alpha, container.header), metadata
