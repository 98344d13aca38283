"""A pack's container: the files that it stands for, the bytes that it keeps of them, and its coded pictures."""

import hashlib
import os
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from pathlib import PurePath

from ....base.errors import TriptychError, damaged
from ....base.limits import check_file_bytes
from ....formats.container import PACK, Chunk, Container, Source, read_container
from ....formats.fields import FieldReader, number, sized
from ....formats.pictures.jpeg_segments import SIGNATURE
from . import lzma_runs

RAW_FILE, JPEG_FILE, KEPT, PREVIEW, SIDECAR, NOTE = "F", "J", "K", "V", "Y", "n"
#: Each picture's chunks follow its own `PICTURE`. Those that a sidecar has too keep their letters.
PICTURE, BY_JPEG, OWN_JPEG, BY_PICTURE, BY_LEVELS, BLOCK_HEADS = "P", "G", "M", "H", "C", "A"
_KINDS = "FJKVYPGMHCASBRT"
MAX_PICTURES = 8
_HASH_BYTES, _TIME_BYTES, _MAX_NAME_BYTES, _MAX_FILE_BYTES = 32, 10, 1024, 1 << 40
MAX_NOTE_BYTES = 200
#: A lossy pack may have a preview that was made for it, and so was never part of the raw.
_MADE_PREVIEW_BYTES = 1 << 22
_JPEG_SUFFIXES = (".jpg", ".jpeg", ".jpe")
_NAME_ERRORS = "surrogateescape"


@dataclass(frozen=True)
class StoredFile:
    data: bytes
    #: When it was last changed, in nanoseconds since 1970, if that is known.
    modified: int | None = None
    #: Only a JPEG's is stored: a raw takes its name from its pack.
    name: str = ""


def is_jpeg_name(name: str) -> bool:
    """One plain file name, on any system, and one that no program would run or take for its settings."""
    forbidden = "/\\" + ":" * (os.name == "nt")
    plain = not any(each in forbidden or each < " " for each in name)
    return plain and PurePath(name).suffix.lower() in _JPEG_SUFFIXES


@dataclass(frozen=True)
class Member:
    """What a pack says of a file."""

    size: int
    sha256: bytes
    modified: int | None
    name: str

    @classmethod
    def of(cls, file: StoredFile) -> "Member":
        return cls(len(file.data), hashlib.sha256(file.data).digest(), file.modified, file.name)

    @classmethod
    def parse(cls, payload: bytes) -> "Member":
        reader = FieldReader(payload)
        size, sha256, time = reader.number(_MAX_FILE_BYTES), reader.take(_HASH_BYTES), reader.sized(_TIME_BYTES)
        name = reader.sized(_MAX_NAME_BYTES).decode(errors=_NAME_ERRORS)
        if name and not is_jpeg_name(name):
            raise damaged("the name that it gives is not that of one JPEG file")
        return cls(size, sha256, int.from_bytes(time, "little", signed=True) if time else None, name)

    def to_bytes(self) -> bytes:
        time = b"" if self.modified is None else self.modified.to_bytes(_TIME_BYTES, "little", signed=True)
        return number(self.size) + self.sha256 + sized(time) + sized(self.name.encode(errors=_NAME_ERRORS))

    def is_of(self, data: bytes) -> bool:
        return len(data) == self.size and hashlib.sha256(data).digest() == self.sha256

    def checked(self, data: bytes) -> StoredFile:
        if not self.is_of(data):
            cause = "it does not unpack to the file whose SHA-256 it holds"
            raise TriptychError(cause, "restore it from a backup; if that is the same, report this")
        return StoredFile(data, self.modified, self.name)


@dataclass(frozen=True)
class Pack:
    container: Container
    raw: Member
    jpeg: Member | None

    @classmethod
    def read(cls, source: Source, max_pixels: int) -> "Pack":
        container = read_container(source, PACK, max_pixels)
        container.check_understood(_KINDS)
        jpeg = container.optional(JPEG_FILE)
        pack = cls(container, Member.parse(container.one(RAW_FILE)), None if jpeg is None else Member.parse(jpeg))
        check_file_bytes(pack.size, max_pixels)
        if pack.sidecar is not None and pack.pictures:
            raise damaged("it is both exact and lossy")
        return pack

    @property
    def size(self) -> int:
        """Of the files that it was made from."""
        return self.raw.size + self.jpeg_size

    @property
    def jpeg_size(self) -> int:
        return self.jpeg.size if self.jpeg else 0

    @property
    def sidecar(self) -> bytes | None:
        """A lossy pack holds one, whose guide is the preview."""
        return self.container.optional(SIDECAR)

    @property
    def has_samples(self) -> bool:
        """Whether the header gives the size of a picture."""
        return self.sidecar is not None or bool(self.pictures)

    @property
    def note(self) -> str:
        """Why its samples are not coded, if they are not."""
        return (self.container.optional(NOTE) or b"")[:MAX_NOTE_BYTES].decode(errors="replace")

    @cached_property
    def pictures(self) -> list[list[Chunk]]:
        chunks = list(self.container.chunks)
        starts = [index for index, chunk in enumerate(chunks) if chunk.kind == PICTURE]
        if len(starts) > MAX_PICTURES:
            raise damaged("it has too many pictures")
        return [chunks[start:end] for start, end in pairwise([*starts, len(chunks)])]

    @cached_property
    def kept(self) -> bytes:
        """The raw's bytes outside its pictures' segments, or a lossy pack's own preview; then the JPEG."""
        spare = 0 if self.sidecar is None else _MADE_PREVIEW_BYTES
        kept = lzma_runs.expand(self.container.one(KEPT), self.size + spare)
        if len(kept) < self.jpeg_size:
            raise damaged("its JPEG is cut short")
        return kept

    @property
    def preview(self) -> bytes | None:
        if (payload := self.container.optional(PREVIEW)) is None:
            return None
        reader = FieldReader(payload)
        start = reader.number(len(self.kept))
        if not self.kept.startswith(SIGNATURE, start):
            raise damaged("its preview is no JPEG")
        return self.kept[start : start + reader.number(len(self.kept) - start, len(SIGNATURE))]

    def stored_jpeg(self) -> StoredFile | None:
        return self.jpeg.checked(self.kept[len(self.kept) - self.jpeg.size :]) if self.jpeg else None
