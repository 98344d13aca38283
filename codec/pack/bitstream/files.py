"""The files that go into a pack, and what a pack records of each to check and restore it."""

import hashlib
import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import PurePath

from ....base.errors import TriptychError, check_range, damaged
from ....formats.fields import FieldReader, length_prefixed, varint

#: The numbers of a pack's members: the file that was packed, the camera's separate JPEG, and a JPEG that a lossy pack
#: holds only as its guide.
RAW, JPEG, GUIDE = range(3)
MAX_FILE_BYTES = 1 << 40

_SHA256_BYTES = 32
_TIME_BYTES = 10
_MAX_NAME_BYTES = 1024
_MAX_MODE = 0o7777
_MAX_ID = (1 << 32) - 1
_MAX_ATTRIBUTES = 1 << 16
#: With this handler, a name that is not valid UTF-8 comes back as it was.
_NAME_ERRORS = "surrogateescape"
_JPEG_SUFFIXES = (".jpg", ".jpeg", ".jpe")


@dataclass(frozen=True)
class StoredFile:
    """A file's bytes, with what a pack stores of it beside them. None stands for whatever is not recorded."""

    data: bytes
    #: When it was last changed, in nanoseconds since 1970.
    modified: int | None = None
    #: Only a JPEG's is stored: a raw takes its name from its pack.
    name: str = ""
    #: Its permission bits, as `stat.S_IMODE` gives them.
    mode: int | None = None
    #: The ids of its user and its group.
    owner: tuple[int, int] | None = None
    #: Its extended attributes, by name.
    attributes: Mapping[str, bytes] | None = field(default=None, hash=False)


@dataclass(frozen=True)
class FileEntry:
    """What a pack records of one of its files."""

    #: In bytes.
    size: int
    sha256: bytes
    #: These are as in `StoredFile`.
    modified: int | None
    name: str
    mode: int | None = None
    owner: tuple[int, int] | None = None
    attributes: Mapping[str, bytes] | None = field(default=None, hash=False)

    @classmethod
    def for_file(cls, file: StoredFile) -> "FileEntry":
        """Return the entry that describes `file`.

        A pack's entry for a file holds its size, SHA-256, time, name, mode, owner and attributes.
        """
        return cls(len(file.data), hashlib.sha256(file.data).digest(), None, "").with_status_of(file)

    def with_status_of(self, other: "StoredFile | FileEntry") -> "FileEntry":
        """Return this entry with the time, name, mode, owner and attributes of `other`.

        An entry is what a pack records of one of its files. Its size and SHA-256 stay as they are.
        """
        return FileEntry(self.size, self.sha256, other.modified, other.name, other.mode, other.owner, other.attributes)

    def with_data(self, data: bytes) -> StoredFile:
        """Return a file of `data` with this entry's time, name, mode, owner and attributes. Nothing is checked."""
        return StoredFile(data, self.modified, self.name, self.mode, self.owner, self.attributes)

    def matches(self, data: bytes) -> bool:
        """Return whether `data` has the size and SHA-256 that this entry records."""
        return len(data) == self.size and hashlib.sha256(data).digest() == self.sha256

    def verify(self, data: bytes) -> StoredFile:
        """Return the unpacked `data` as this entry's file. Raise `TriptychError` if it is another file."""
        if not self.matches(data):
            cause = "it does not unpack to the file whose SHA-256 it holds"
            raise TriptychError(cause, "restore it from a backup; if that is the same, report this")
        return self.with_data(data)

    def to_bytes(self) -> bytes:
        """Serialise the entry as version 2 has it. Raise `TriptychError` if the format cannot hold a field.

        An entry is what a pack records of one file: its size, SHA-256, time, name, mode, owner and attributes.
        """
        if self.mode is not None:
            check_range("the file's mode", self.mode, 0, _MAX_MODE)
        for number in self.owner or ():
            check_range("the id of the file's owner", number, 0, _MAX_ID)
        time = b"" if self.modified is None else self.modified.to_bytes(_TIME_BYTES, "little", signed=True)
        fields = [varint(self.size), self.sha256, length_prefixed(time), _name_bytes(self.name)]
        fields.append(varint(0) if self.mode is None else varint(1, self.mode))
        fields.append(varint(0) if self.owner is None else varint(1, *self.owner))
        fields.append(varint(0) if self.attributes is None else varint(1) + _attributes_to_bytes(self.attributes))
        return b"".join(fields)

    @classmethod
    def parse(cls, payload: bytes, has_status: bool = True) -> "FileEntry":
        """Read an entry from the `payload` of its chunk, refusing a name that is not safe.

        Without `has_status` it ends after the name, as in version 1. An entry is what a pack records of one file. Its
        status is the mode, the owner and the extended attributes.
        """
        reader = FieldReader(payload)
        size = reader.varint(MAX_FILE_BYTES)
        sha256 = reader.take(_SHA256_BYTES)
        time = reader.length_prefixed(_TIME_BYTES)
        modified = int.from_bytes(time, "little", signed=True) if time else None
        name = _read_name(reader)
        if name and not is_jpeg_name(name):
            raise damaged("the name that it gives is not that of one JPEG file")
        if not has_status:
            return cls(size, sha256, modified, name)
        mode = reader.varint(_MAX_MODE) if reader.varint(1) else None
        owner = (reader.varint(_MAX_ID), reader.varint(_MAX_ID)) if reader.varint(1) else None
        attributes = _read_attributes(reader) if reader.varint(1) else None
        return cls(size, sha256, modified, name, mode, owner, attributes)


def _name_bytes(name: str) -> bytes:
    """Serialise the `name` of a file or an attribute, as length-prefixed UTF-8."""
    encoded = name.encode(errors=_NAME_ERRORS)
    check_range("the length of a name", len(encoded), 0, _MAX_NAME_BYTES)
    return length_prefixed(encoded)


def _read_name(reader: FieldReader) -> str:
    """Read what `_name_bytes` wrote.

    That is the name of a file or an attribute, as length-prefixed UTF-8 at the position of `reader`.
    """
    return reader.length_prefixed(_MAX_NAME_BYTES).decode(errors=_NAME_ERRORS)


def _attributes_to_bytes(attributes: Mapping[str, bytes]) -> bytes:
    """Serialise extended `attributes`: their count, and then each name and value, in the order of the names."""
    check_range("the number of extended attributes", len(attributes), 0, _MAX_ATTRIBUTES)
    pairs = (_name_bytes(name) + length_prefixed(value) for name, value in sorted(attributes.items()))
    return varint(len(attributes)) + b"".join(pairs)


def _read_attributes(reader: FieldReader) -> dict[str, bytes]:
    """Read what `_attributes_to_bytes` wrote.

    That is a file's extended attributes, at the position of `reader`: a count, and then each name and value.
    """
    attributes = {}
    for _ in range(reader.varint(_MAX_ATTRIBUTES)):
        name = _read_name(reader)
        if not name or "\0" in name:
            raise damaged("an extended attribute has an impossible name")
        attributes[name] = reader.length_prefixed()
    return attributes


def is_jpeg_name(name: str) -> bool:
    """Return whether `name` is safe to unpack a JPEG under: it has a JPEG's suffix, and no folder or control character.

    So a pack cannot write outside its folder, nor write a file that some program would run or take for its settings.
    """
    separators = "/\\:" if os.name == "nt" else "/\\"
    is_plain = not any(character in separators or character < " " for character in name)
    return is_plain and PurePath(name).suffix.lower() in _JPEG_SUFFIXES
