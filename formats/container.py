"""The one container of all three codecs; `docs/formats/container.md` gives it byte by byte.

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
from .fields import FieldReader, length_prefixed, varint

#: The format version that a header has unless its codec gives another.
VERSION = 1
#: rawmeta's packs have a magic of their own, so that no release takes one for a sidecar, and replaces it.
PACK = "rawmeta pack"
MAGIC = {"rawmeta": b"\x89RWM", PACK: b"\x89RWP", "slic": b"\x89SLC", "smoe": b"\x89SMO"}
#: Each codec reads every version up to this one.
NEWEST_VERSIONS = {"rawmeta": 2, PACK: 2, "slic": 3, "smoe": 2}
MAGIC_BYTES = 4
#: The length of the checkpoint's hash in each codec's header. smoe decodes without one.
_HASH_BYTES = {"rawmeta": HASH_BYTES, PACK: HASH_BYTES, "slic": HASH_BYTES, "smoe": 0}
#: The chunk by which a batch knows what an output was made from.
ORIGIN = "o"
#: What stands in place of a chunk type after a segment's last chunk.
_END = b"\0"
_CRC_BYTES = 4
_MAX_SIDE = (1 << 32) - 1
_MAX_PAYLOAD_BYTES = 1 << 40
#: The remedy for a file that a later release wrote.
UPGRADE = "upgrade Triptych"

#: A file's bytes, or its path.
Source = bytes | str | os.PathLike[str]


@dataclass(frozen=True)
class Header:
    """The fields that start every coded file."""

    #: A key of `MAGIC`.
    codec: str
    width: int
    height: int
    channels: int
    #: Bits per sample.
    bits: int
    #: The hash of the checkpoint that decodes the file, if it needs one.
    weights_hash: bytes = b""
    version: int = VERSION

    def to_bytes(self) -> bytes:
        """Serialise the header, from the magic to the checkpoint's hash."""
        layout = (self.channels - 1) << 4 | (self.bits - 1)
        geometry = varint(self.width, self.height) + bytes([layout])
        return MAGIC[self.codec] + bytes([self.version]) + geometry + self.weights_hash


@dataclass(frozen=True)
class Chunk:
    """One typed run of bytes in a container."""

    #: The chunk's type, one letter.
    kind: str
    payload: bytes


def origin_chunks(origin: bytes) -> list[Chunk]:
    """Return the chunk that stores `origin`, a batch's hash of an output's sources, or none if that is empty."""
    return [Chunk(ORIGIN, origin)] if origin else []


def segment_bytes(chunks: Iterable[Chunk], prefix: bytes = b"") -> bytes:
    """Serialise `chunks` as one segment, with its end mark and CRC. `prefix` goes first, and the CRC covers it."""
    body = b"".join([prefix, *(chunk.kind.encode("ascii") + length_prefixed(chunk.payload) for chunk in chunks), _END])
    return body + zlib.crc32(body).to_bytes(_CRC_BYTES, "little")


@dataclass(frozen=True)
class Container:
    """A coded file's header, and the chunks of its first segment."""

    header: Header
    chunks: Sequence[Chunk]

    def to_bytes(self) -> bytes:
        """Serialise the header and the chunks as a file of one segment."""
        return segment_bytes(self.chunks, self.header.to_bytes())

    def all(self, kind: str) -> list[bytes]:
        """Return the payloads of every chunk whose type is the letter `kind`, in the file's order."""
        return [chunk.payload for chunk in self.chunks if chunk.kind == kind]

    def optional(self, kind: str) -> bytes | None:
        """Return the payload of the chunk of type `kind`, or None if there is none. Two are an error."""
        payloads = self.all(kind)
        if len(payloads) > 1:
            raise damaged(f"chunk {kind} is there twice")
        return payloads[0] if payloads else None

    def one(self, kind: str) -> bytes:
        """Return the payload of the chunk of type `kind`, which must be there exactly once."""
        payload = self.optional(kind)
        if payload is None:
            raise damaged(f"chunk {kind} is missing")
        return payload

    def check_understood(self, kinds: str) -> None:
        """Raise `TriptychError` if there is a required chunk, one with a capital letter, that is not among `kinds`."""
        for chunk in self.chunks:
            if chunk.kind.isupper() and chunk.kind not in kinds:
                raise TriptychError(f"it needs chunk {chunk.kind}, which this version does not know", UPGRADE)


def codec_of(start: bytes) -> str | None:
    """Return the codec whose magic begins the bytes `start`, or None if there is none."""
    return next((codec for codec, magic in MAGIC.items() if start.startswith(magic)), None)


def command_for(codec: str) -> str:
    """Return the command that opens the files of `codec`, for use in messages."""
    return "rawmeta unpack" if codec == PACK else codec


def open_source(source: Source) -> BinaryIO:
    """Open a path, or a file's bytes, as a binary stream. A path that cannot be read raises `TriptychError`."""
    if isinstance(source, bytes):
        return io.BytesIO(source)
    try:
        return Path(source).open("rb")
    except OSError as error:
        raise TriptychError(f"cannot read it ({error.strerror})", "check the path", source) from error


def read_source(source: Source) -> bytes:
    """Return all the bytes of `source`, which is a path or already bytes."""
    with open_source(source) as stream:
        return stream.read()


def codec_at(path: Path) -> str | None:
    """Return the codec that wrote the file at `path`, or None if none did or the file cannot be read."""
    try:
        with open_source(path) as stream:
            return codec_of(stream.read(MAGIC_BYTES))
    except TriptychError:
        return None


def _read_chunks(reader: FieldReader, read_payload: Callable[[str], bytes]) -> list[Chunk]:
    """Read a segment's chunks, up to and including its end mark.

    `read_payload` is called with each chunk's type, and must consume that chunk's length and payload.
    """
    chunks: list[Chunk] = []
    while (kind := reader.take(1)) != _END:
        if not kind.isalpha() or len(chunks) == MAX_CHUNKS:
            raise damaged("its chunks make no sense")
        letter = kind.decode("ascii")
        chunks.append(Chunk(letter, read_payload(letter)))
    return chunks


def read_segment(reader: FieldReader) -> list[Chunk]:
    """Read the next segment's chunks, check its CRC, and reset the reader's CRC for the segment after it."""
    chunks = _read_chunks(reader, lambda kind: reader.length_prefixed())
    computed = reader.crc
    if int.from_bytes(reader.take(_CRC_BYTES), "little") != computed:
        raise damaged("its checksum is wrong")
    reader.crc = 0
    return chunks


def _read_header(reader: FieldReader, codec: str) -> Header:
    """Read a file's header, and check that `codec` wrote it in a format version that we know."""
    found = codec_of(reader.take(MAGIC_BYTES))
    if found is None:
        raise TriptychError(f"it is no {codec} file", f"pass a file that `{codec}` wrote")
    if found != codec:
        raise TriptychError(f"it was written by {found}, not {codec}", f"open it with `{command_for(found)}`")
    (version,) = reader.take(1)
    newest = NEWEST_VERSIONS[codec]
    if not 1 <= version <= newest:
        raise TriptychError(f"its format version is {version}, and this version reads only up to {newest}", UPGRADE)
    width = reader.varint(_MAX_SIDE, low=1)
    height = reader.varint(_MAX_SIDE, low=1)
    (layout,) = reader.take(1)
    channels = (layout >> 4) + 1
    bits = (layout & 15) + 1
    weights_hash = reader.take(_HASH_BYTES[codec])
    return Header(codec, width, height, channels, bits, weights_hash, version)


def read_start(reader: FieldReader, codec: str, max_pixels: int = MAX_PIXELS) -> Container:
    """Read the header and the first segment of a file of `codec`, refusing a picture of over `max_pixels`."""
    header = _read_header(reader, codec)
    container = Container(header, read_segment(reader))
    check_pixels(header.width, header.height, max_pixels)
    return container


def peek(stream: BinaryIO, codec: str, kinds: str, max_pixels: int = MAX_PIXELS) -> Container:
    """Read the header and the first segment of a file of `codec` quickly, without checking the CRC.

    Only chunks whose letters are in `kinds` get their payloads. It seeks past the others, and leaves them empty.
    """
    reader = FieldReader(stream)

    def read_or_skip_payload(kind: str) -> bytes:
        if kind in kinds:
            return reader.length_prefixed()
        stream.seek(reader.varint(_MAX_PAYLOAD_BYTES), os.SEEK_CUR)
        return b""

    header = _read_header(reader, codec)
    container = Container(header, _read_chunks(reader, read_or_skip_payload))
    check_pixels(header.width, header.height, max_pixels)
    return container


def read_container(source: Source, codec: str, max_pixels: int = MAX_PIXELS) -> Container:
    """Read and check a whole file of one segment, from a path or bytes. `codec` must have written it."""
    with open_source(source) as stream:
        reader = FieldReader(stream)
        container = read_start(reader, codec, max_pixels)
        reader.finish()
    return container
