"""Reading an original with all its properties, and comparing it with what a pack records."""

import dataclasses
import hashlib
import os
import stat
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from io import BufferedReader
from pathlib import Path
from typing import BinaryIO, cast

from ...base.durable import bypass_cache
from ...base.errors import TriptychError, errors_naming
from ...base.limits import check_file_bytes
from ...base.properties import FileProperties, FileState, inherit_from, read_properties
from ...codec.pack.bitstream.files import FileEntry, StoredFile
from ...formats.container import open_source
from ...formats.picture_files import RAW_SUFFIXES
from ...formats.raws.identify import is_raw
from ..folders import APPLE_DOUBLE_PREFIX, PACK_SUFFIX
from ..outputs import PIPE, read_input


class ChangedError(TriptychError):
    """A file was changed, replaced or removed by another program while a job was working on it."""


def changed_error(path: Path) -> ChangedError:
    """Return the error for the file at `path`, which is no longer what a job has read."""
    return ChangedError("it changed while it was being worked on, and is left as it is", "run the command again", path)


def check_unchanged(path: Path, state: FileState | None) -> FileState:
    """Return `state` if the file at `path` is still in it, and raise `ChangedError` if not."""
    if state is None or FileState.at(path) != state:
        raise changed_error(path)
    return state


@dataclass(frozen=True)
class Original:
    """A file that has been read to be packed."""

    path: Path
    file: StoredFile
    #: Its state from before it was read, or None if it came through a pipe.
    state: FileState | None

    @classmethod
    def read(cls, path: Path, max_pixels: int, named: bool = False) -> "Original":
        """Read the file at `path`, or stdin for `-`, unless it is larger than `max_pixels` allows.

        With `named`, the file's name is recorded too. The result holds the file's path, its bytes and properties, and
        its state from before it was read.
        """
        if path == PIPE:
            return cls(path, StoredFile(read_input(path)), None)
        name = path.name if named else ""
        with errors_naming(path), open_source(path) as stream:
            status = os.fstat(stream.fileno())
            if not stat.S_ISREG(status.st_mode):
                return cls(path, StoredFile(stream.read(), name=name), None)
            check_file_bytes(status.st_size, max_pixels)
            state = FileState.of(path.stat())
            found = read_properties(stream.fileno())
            file = StoredFile(stream.read(), found.modified, name, found.mode, found.owner, found.attributes)
        if state.identity != FileState.of(status).identity:
            raise changed_error(path)
        return cls(path, file, check_unchanged(path, state))

    def check_unchanged(self) -> None:
        """Raise `ChangedError` if the file has changed since it was read."""
        if self.state is not None:
            check_unchanged(self.path, self.state)


def is_raw_file(path: Path) -> bool:
    """Return whether the file at `path` is a camera's raw, by its suffix or else by its content."""
    if path.name.startswith(APPLE_DOUBLE_PREFIX) or path.suffix.lower() == PACK_SUFFIX:
        return False
    return path.suffix.lower() in RAW_SUFFIXES or is_raw(path)


def recorded_properties(member: FileEntry | StoredFile) -> FileProperties:
    """Return the properties that a pack records of `member`, one of its files."""
    attributes = None if member.attributes is None else dict(member.attributes)
    return FileProperties(member.modified, member.mode, member.owner, attributes)


def properties_not_held(held: FileProperties, present: FileProperties, pack: Path | None = None) -> list[str]:
    """Name those of a file's `present` properties that would not come back from an archive which has `held`.

    Where no mode is recorded, as in packs of version 1, a file takes that of its `pack`. `held` is the properties that
    the archive keeps for the file. The names are "time", "mode", "owner" and "attributes". `pack` is the path of the
    file's pack, or None for a plain copy.
    """
    if held.mode is None and pack is not None:
        held = dataclasses.replace(held, mode=inherit_from(pack).mode)
    differences = {
        "time": held.modified != present.modified,
        "mode": present.mode not in (None, held.mode),
        "owner": None not in (held.owner, present.owner) and held.owner != present.owner,
        "attributes": present.attributes not in (None, held.attributes or {}),
    }
    return [name for name, differs in differences.items() if differs]


def sha256_of_stream(stream: BinaryIO) -> bytes:
    """Return the SHA-256 of the whole of the open file `stream`."""
    stream.seek(0)
    return hashlib.file_digest(cast(BufferedReader, stream), "sha256").digest()


def sha256_of(path: Path) -> bytes:
    """Return the SHA-256 of the file at `path`, read past the page cache where the system allows."""
    with open_source(path) as stream:
        bypass_cache(stream.fileno())
        return sha256_of_stream(stream)


def is_copy_of(path: Path, member: FileEntry) -> bool:
    """Return whether the file at `path` has the size and hash that a pack records for `member`, one of its files."""
    return path != PIPE and path.is_file() and path.stat().st_size == member.size and sha256_of(path) == member.sha256


def hard_link_groups(paths: Iterable[Path]) -> list[tuple[Path, ...]]:
    """Group `paths` so that the hard links to one file are together. The order of first appearance is kept."""
    groups = defaultdict[object, list[Path]](list)
    for path in paths:
        try:
            status = path.lstat()
        except (FileNotFoundError, NotADirectoryError, PermissionError):  # Its job will report that.
            groups[path].append(path)
            continue
        has_links = status.st_nlink > 1 and status.st_ino != 0
        groups[(status.st_dev, status.st_ino) if has_links else path].append(path)
    return [tuple(group) for group in groups.values()]
