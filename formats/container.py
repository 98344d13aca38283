"""The one container of all three codecs; `docs/format.md` gives it byte by byte.

    magic | version | width | height | channels and bits | weights hash | segment
    segment:  (chunk type | length | payload) ...  | 0 | CRC-32

A still picture is one segment. An smoe stream goes on with one more for each frame. A chunk's
type is a letter: a reader must understand a capital, and may skip a small one.
"""

import io
import os
import zlib
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

from ..base.errors import TriptychError, damaged
from ..base.limits import MAX_CHUNKS, MAX_PIXELS, check_pixels
from .checkpoint import HASH_BYTES
from .fields import FieldReader, number, sized

VERSION = 1
#: rawmeta's packs have a magic of their own, so that no release takes one for a sidecar, and replaces it.
PACK = "rawmeta pack"
MAGIC = {"rawmeta": b"\x89RWM", PACK: b"\x89RWP", "slic": b"\x89SLC", "smoe": b"\x89SMO"}
#: Each codec reads every version up to this one.
NEWEST_VERSIONS = {"rawmeta": 2, PACK: 1, "slic": 2, "smoe": 1}
MAGIC_BYTES = 4
_HASH_BYTES = {"rawmeta": HASH_BYTES, PACK: HASH_BYTES, "slic": HASH_BYTES, "smoe": 0}
#: The chunk by which a batch knows what an output was made from.
ORIGIN = "o"
_END = b"\0"
_CRC_BYTES = 4
_MAX_SIDE, _MAX_SKIP = (1 << 32) - 1, 1 << 40
_UPGRADE = "upgrade Triptych"

#: A file's bytes, or its path.
Source = bytes | str | os.PathLike[str]


@dataclass(frozen=True)
class Header:
    codec: str
    width: int
    height: int
    channels: int
    bits: int
    weights_hash: bytes = b""
    version: int = VERSION

    def to_bytes(self) -> bytes:
        layout = (self.channels - 1) << 4 | (self.bits - 1)
        geometry = number(self.width, self.height) + bytes([layout])
        return MAGIC[self.codec] + bytes([self.version]) + geometry + self.weights_hash


@dataclass(frozen=True)
class Chunk:
    kind: str
    payload: bytes


def origin_chunks(origin: bytes) -> list[Chunk]:
    return [Chunk(ORIGIN, origin)] if origin else []


def segment_bytes(chunks: Iterable[Chunk], prefix: bytes = b"") -> bytes:
    body = b"".join([prefix, *(chunk.kind.encode("ascii") + sized(chunk.payload) for chunk in chunks), _END])
    return body + zlib.crc32(body).to_bytes(_CRC_BYTES, "little")


@dataclass(frozen=True)
class Container:
    header: Header
    chunks: Sequence[Chunk]

    def to_bytes(self) -> bytes:
        return segment_bytes(self.chunks, self.header.to_bytes())

    def all(self, kind: str) -> list[bytes]:
        return [chunk.payload for chunk in self.chunks if chunk.kind == kind]

    def optional(self, kind: str) -> bytes | None:
        if len(payloads := self.all(kind)) > 1:
            raise damaged(f"chunk {kind} is there twice")
        return payloads[0] if payloads else None

    def one(self, kind: str) -> bytes:
        if (payload := self.optional(kind)) is None:
            raise damaged(f"chunk {kind} is missing")
        return payload

    def check_understood(self, kinds: str) -> None:
        for chunk in self.chunks:
            if chunk.kind.isupper() and chunk.kind not in kinds:
                raise TriptychError(f"it needs chunk {chunk.kind}, which this version does not know", _UPGRADE)


def codec_of(start: bytes) -> str | None:
    return next((codec for codec, magic in MAGIC.items() if start.startswith(magic)), None)


def opener_of(codec: str) -> str:
    return "rawmeta unpack" if codec == PACK else codec


def open_source(source: Source) -> BinaryIO:
    if isinstance(source, bytes):
        return io.BytesIO(source)
    try:
        return Path(source).open("rb")
    except OSError as error:
        raise TriptychError(f"cannot read it ({error.strerror})", "check the path", source) from error


def read_source(source: Source) -> bytes:
    with open_source(source) as stream:
        return stream.read()


def codec_at(path: Path) -> str | None:
    """The codec that wrote a file, if one did and it can be read."""
    try:
        with open_source(path) as stream:
            return codec_of(stream.read(MAGIC_BYTES))
    except TriptychError:
        return None


def _read_chunks(reader: FieldReader, payload: Callable[[str], bytes]) -> list[Chunk]:
    chunks: list[Chunk] = []
    while (kind := reader.take(1)) != _END:
        if not kind.isalpha() or len(chunks) == MAX_CHUNKS:
            raise damaged("its chunks make no sense")
        chunks.append(Chunk(name := kind.decode("ascii"), payload(name)))
    return chunks


def read_segment(reader: FieldReader) -> list[Chunk]:
    chunks = _read_chunks(reader, lambda kind: reader.sized())
    computed = reader.crc
    if int.from_bytes(reader.take(_CRC_BYTES), "little") != computed:
        raise damaged("its checksum is wrong")
    reader.crc = 0
    return chunks


def _read_header(reader: FieldReader, codec: str) -> Header:
    found = codec_of(reader.take(MAGIC_BYTES))
    if found != codec:
        remedy = f"open it with `{opener_of(found)}`" if found else f"pass a file that `{codec}` wrote"
        raise TriptychError(f"it was written by {found}, not {codec}" if found else f"it is no {codec} file", remedy)
    (version,) = reader.take(1)
    if version not in range(1, (newest := NEWEST_VERSIONS[codec]) + 1):
        raise TriptychError(f"its format version is {version}, and this version reads only up to {newest}", _UPGRADE)
    width, height = reader.number(_MAX_SIDE, 1), reader.number(_MAX_SIDE, 1)
    (layout,) = reader.take(1)
    weights_hash = reader.take(_HASH_BYTES[codec])
    return Header(codec, width, height, (layout >> 4) + 1, (layout & 15) + 1, weights_hash, version)


def read_start(reader: FieldReader, codec: str, max_pixels: int = MAX_PIXELS) -> Container:
    """The header and the first segment."""
    container = Container(header := _read_header(reader, codec), read_segment(reader))
    check_pixels(header.width, header.height, max_pixels)
    return container


def peek(stream: BinaryIO, codec: str, kinds: str, max_pixels: int = MAX_PIXELS) -> Container:
    """As `read_start`, but it seeks past the payloads of all other `kinds` and leaves them empty. No CRC is checked."""
    reader = FieldReader(stream)

    def payload(kind: str) -> bytes:
        if kind in kinds:
            return reader.sized()
        stream.seek(reader.number(_MAX_SKIP), os.SEEK_CUR)
        return b""

    container = Container(header := _read_header(reader, codec), _read_chunks(reader, payload))
    check_pixels(header.width, header.height, max_pixels)
    return container


def read_container(source: Source, codec: str, max_pixels: int = MAX_PIXELS) -> Container:
    """A whole file of one segment."""
    with open_source(source) as stream:
        reader = FieldReader(stream)
        container = read_start(reader, codec, max_pixels)
        reader.finish()
    return container
