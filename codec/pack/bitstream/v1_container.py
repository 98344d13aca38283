"""Version 1 of the pack's container: the chunks for its files, its non-sensor bytes and its preview."""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

from ....base.errors import damaged
from ....base.limits import check_file_bytes
from ....formats.container import PACK, Chunk, Container, Source, read_container
from ....formats.fields import FieldReader
from ....formats.jpeg_markers import SIGNATURE
from .files import FileEntry, StoredFile
from .lzma_runs import decompress_runs
from .picture import PICTURE
from .table import JPEG_FILE, MAX_NOTE_BYTES, MAX_RENDERED_GUIDE_BYTES, NOTE, PREVIEW, RAW_FILE

# The types of the chunks that version 2's table lacks; `docs/formats/pack-v1.md` gives their payloads.
#: The raw's bytes outside its coded pictures, and then the separate JPEG.
NON_SENSOR = "K"
#: A lossy pack's sidecar.
SIDECAR = "Y"
_KNOWN_CHUNKS = "FJKVYPGMHCASBRT"

_MAX_PICTURES = 8


@dataclass(frozen=True)
class V1Container:
    """A whole pack of version 1 in memory. Its chunks are decompressed only when they are asked for."""

    container: Container
    raw: FileEntry
    #: The camera's separate JPEG, if it was packed with the raw.
    jpeg: FileEntry | None

    @classmethod
    def read(cls, source: Source, max_pixels: int) -> "V1Container":
        """Open the pack at `source`, a path or bytes. Refuse one whose picture or files exceed `max_pixels`' limits."""
        return cls.from_container(read_container(source, PACK, max_pixels), max_pixels)

    @classmethod
    def from_container(cls, container: Container, max_pixels: int) -> "V1Container":
        """Parse the file entries of `container`, and check their sizes against `max_pixels`' limit.

        `container` holds a pack of version 1. An entry gives the size, SHA-256, time and name of one of its files.
        """
        container.check_understood(_KNOWN_CHUNKS)
        jpeg_payload = container.optional(JPEG_FILE)
        raw = FileEntry.parse(container.one(RAW_FILE), has_status=False)
        jpeg = None if jpeg_payload is None else FileEntry.parse(jpeg_payload, has_status=False)
        pack = cls(container, raw, jpeg)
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
        if len(starts) > _MAX_PICTURES:
            raise damaged("it has too many pictures")
        return [chunks[start:end] for start, end in pairwise([*starts, len(chunks)])]

    @cached_property
    def non_sensor_bytes(self) -> bytes:
        """The raw's bytes outside its coded pictures, or a lossy pack's preview; and then the separate JPEG."""
        limit = self.size if self.sidecar is None else self.size + MAX_RENDERED_GUIDE_BYTES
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
