"""Version 1 of the pack's container: the chunks for its files, its non-sensor bytes and its preview."""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

from ....base.errors import damaged
from ....base.limits import check_file_bytes
from ....formats.container import PACK, Chunk, Container, Source, read_container
from ....formats.fields import FieldReader, length_prefixed, varint
from ....formats.jpeg_markers import SIGNATURE
from .files import FileEntry, StoredFile, is_jpeg_name
from .lzma_runs import decompress_runs

# The types of chunks; `docs/formats/pack.md` gives their payloads.
#: The entries of the raw, and of a separate JPEG.
RAW_FILE = "F"
JPEG_FILE = "J"
#: The raw's bytes outside its coded pictures, and then the separate JPEG.
NON_SENSOR = "K"
#: Where the preview lies among those bytes.
PREVIEW = "V"
#: A lossy pack's sidecar.
SIDECAR = "Y"
#: Why no picture is coded.
NOTE = "n"
#: A coded picture's size and layout. Its other chunks follow this one; `picture.py` has their types.
PICTURE = "P"
_KNOWN_CHUNKS = "FJKVYPGMHCASBRT"

MAX_PICTURES = 8
MAX_NOTE_BYTES = 200
_SHA256_BYTES = 32
_TIME_BYTES = 10
_MAX_NAME_BYTES = 1024
_MAX_FILE_BYTES = 1 << 40
#: A lossy pack may have a preview that was rendered for it, and so hold this many bytes more than its files.
_MAX_RENDERED_PREVIEW_BYTES = 1 << 22
#: With this handler, a name that is not valid UTF-8 comes back as it was.
_NAME_ERRORS = "surrogateescape"


def file_chunk(kind: str, file: StoredFile) -> Chunk:
    """Return the chunk of type `kind`, `RAW_FILE` or `JPEG_FILE`, with the size, SHA-256, time and name of `file`."""
    entry = FileEntry.for_file(file)
    time = b"" if entry.modified is None else entry.modified.to_bytes(_TIME_BYTES, "little", signed=True)
    name = entry.name.encode(errors=_NAME_ERRORS)
    return Chunk(kind, varint(entry.size) + entry.sha256 + length_prefixed(time) + length_prefixed(name))


def _parse_file_entry(payload: bytes) -> FileEntry:
    """Read a file's size, SHA-256, time and name from the `payload` of its chunk. Refuse a name that is not safe."""
    reader = FieldReader(payload)
    size = reader.varint(_MAX_FILE_BYTES)
    sha256 = reader.take(_SHA256_BYTES)
    time = reader.length_prefixed(_TIME_BYTES)
    name = reader.length_prefixed(_MAX_NAME_BYTES).decode(errors=_NAME_ERRORS)
    if name and not is_jpeg_name(name):
        raise damaged("the name that it gives is not that of one JPEG file")
    return FileEntry(size, sha256, int.from_bytes(time, "little", signed=True) if time else None, name)


def preview_chunk(start: int, length: int) -> Chunk:
    """Return the chunk that names the `length` bytes at offset `start` of the non-sensor bytes as the preview."""
    return Chunk(PREVIEW, varint(start, length))


@dataclass(frozen=True)
class Pack:
    """An opened pack of version 1. Its parts are decompressed only when they are asked for."""

    container: Container
    raw: FileEntry
    #: The camera's separate JPEG, if it was packed with the raw.
    jpeg: FileEntry | None

    @classmethod
    def read(cls, source: Source, max_pixels: int) -> "Pack":
        """Open the pack at `source`, a path or bytes. Refuse one whose picture or files exceed `max_pixels`' limits."""
        container = read_container(source, PACK, max_pixels)
        container.check_understood(_KNOWN_CHUNKS)
        jpeg_payload = container.optional(JPEG_FILE)
        raw = _parse_file_entry(container.one(RAW_FILE))
        pack = cls(container, raw, None if jpeg_payload is None else _parse_file_entry(jpeg_payload))
        check_file_bytes(pack.size, max_pixels)
        if pack.sidecar is not None and pack.pictures:
            raise damaged("it is both exact and lossy")
        return pack

    @property
    def size(self) -> int:
        """The total size in bytes of the files that the pack was made from."""
        return self.raw.size + self.jpeg_size

    @property
    def jpeg_size(self) -> int:
        """The size in bytes of the separate JPEG, or 0 if there is none."""
        return self.jpeg.size if self.jpeg else 0

    @property
    def sidecar(self) -> bytes | None:
        """The sidecar of a lossy pack, whose guide is the preview. None for an exact pack."""
        return self.container.optional(SIDECAR)

    @property
    def has_samples(self) -> bool:
        """Whether the pack codes any picture, so that its header gives a real width and height."""
        return self.sidecar is not None or bool(self.pictures)

    @property
    def note(self) -> str:
        """The reason why the raw's samples were not coded, or an empty string if they were."""
        return (self.container.optional(NOTE) or b"")[:MAX_NOTE_BYTES].decode(errors="replace")

    @cached_property
    def pictures(self) -> list[list[Chunk]]:
        """The chunks of each coded picture, starting with its `PICTURE` chunk."""
        chunks = list(self.container.chunks)
        starts = [index for index, chunk in enumerate(chunks) if chunk.kind == PICTURE]
        if len(starts) > MAX_PICTURES:
            raise damaged("it has too many pictures")
        return [chunks[start:end] for start, end in pairwise([*starts, len(chunks)])]

    @cached_property
    def non_sensor_bytes(self) -> bytes:
        """The raw's bytes outside its coded pictures, or a lossy pack's preview; and then the separate JPEG."""
        limit = self.size if self.sidecar is None else self.size + _MAX_RENDERED_PREVIEW_BYTES
        data = decompress_runs(self.container.one(NON_SENSOR), limit)
        if len(data) < self.jpeg_size:
            raise damaged("its JPEG is cut short")
        return data

    @property
    def preview(self) -> bytes | None:
        """The JPEG among the non-sensor bytes that the pack names as its preview, or None if it names none."""
        payload = self.container.optional(PREVIEW)
        if payload is None:
            return None
        reader = FieldReader(payload)
        data = self.non_sensor_bytes
        start = reader.varint(len(data))
        if not data.startswith(SIGNATURE, start):
            raise damaged("its preview is no JPEG")
        length = reader.varint(len(data) - start, len(SIGNATURE))
        return data[start : start + length]

    def stored_jpeg(self) -> StoredFile | None:
        """Return the separate JPEG, checked against its SHA-256, or None if the pack has none."""
        if self.jpeg is None:
            return None
        data = self.non_sensor_bytes
        return self.jpeg.verify(data[len(data) - self.jpeg.size :])
