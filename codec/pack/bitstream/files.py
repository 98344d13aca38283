"""The files that go into a pack, and what a pack records of each to check and restore it."""

import hashlib
import os
from dataclasses import dataclass
from pathlib import PurePath

from ....base.errors import TriptychError

_JPEG_SUFFIXES = (".jpg", ".jpeg", ".jpe")


@dataclass(frozen=True)
class StoredFile:
    """A file's bytes, with the time and name that a pack stores for it."""

    data: bytes
    #: When it was last changed, in nanoseconds since 1970, if that is known.
    modified: int | None = None
    #: Only a JPEG's is stored: a raw takes its name from its pack.
    name: str = ""


@dataclass(frozen=True)
class FileEntry:
    """What a pack records of one of its files."""

    #: In bytes.
    size: int
    sha256: bytes
    #: As in `StoredFile`.
    modified: int | None
    name: str

    @classmethod
    def for_file(cls, file: StoredFile) -> "FileEntry":
        """Return the entry that describes `file`: its size, SHA-256, time and name."""
        return cls(len(file.data), hashlib.sha256(file.data).digest(), file.modified, file.name)

    def matches(self, data: bytes) -> bool:
        """Return whether `data` has the size and SHA-256 that this entry records."""
        return len(data) == self.size and hashlib.sha256(data).digest() == self.sha256

    def verify(self, data: bytes) -> StoredFile:
        """Return the unpacked `data` with this entry's time and name. Raise `TriptychError` if it is another file."""
        if not self.matches(data):
            cause = "it does not unpack to the file whose SHA-256 it holds"
            raise TriptychError(cause, "restore it from a backup; if that is the same, report this")
        return StoredFile(data, self.modified, self.name)


def is_jpeg_name(name: str) -> bool:
    """Return whether `name` is safe to unpack a JPEG under: it has a JPEG's suffix, and no folder or control character.

    So a pack cannot write outside its folder, nor write a file that some program would run or take for its settings.
    """
    separators = "/\\:" if os.name == "nt" else "/\\"
    is_plain = not any(character in separators or character < " " for character in name)
    return is_plain and PurePath(name).suffix.lower() in _JPEG_SUFFIXES
