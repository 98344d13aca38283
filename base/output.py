"""Writing a file so that it is whole or absent, and so that nothing is replaced by accident."""

import errno
import os
import re
import secrets
import shutil
import stat
import zlib
from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from .durable import sync_descriptor, sync_folder
from .errors import TriptychError, warn
from .properties import (
    FileProperties,
    Inherited,
    inherit_from,
    read_properties,
    restore_properties,
    restrict_to_sources,
    set_time,
)

#: How the name of an unfinished output begins.
TEMPORARY_PREFIX = ".triptych-"
#: Where Linux lists this process's open files, as links.
_OPEN_FILES = Path("/proc/self/fd")
_TEMPORARY_NAME = re.compile(rf"{re.escape(TEMPORARY_PREFIX)}[0-9a-f]{{8,}}\.\w+")
#: With these errors, a file system says that it has no hard links, or none between these two places.
_CANNOT_LINK = (errno.EPERM, errno.ENOTSUP, errno.ENOSYS, errno.EXDEV, errno.EMLINK, errno.EINVAL)
#: What gives an output its time and permissions: the file that it was made from, what it inherits from several, the
#: exact properties of a file that it restores, or nothing.
PropertySource = Path | Inherited | FileProperties | None


def exists_error(path: Path) -> TriptychError:
    """Return the error for an output `path` that is already taken."""
    return TriptychError("it exists already", "name another output, or pass -f to replace it", path)


def check_writable(path: Path) -> None:
    """Raise `TriptychError` if no file could be written at `path`, so that a command fails before its work."""
    if path.exists() and not path.is_file():
        raise TriptychError("it is a folder, a pipe or a device", "name a file", path)
    if not path.parent.is_dir():
        raise TriptychError("its folder does not exist", "create the folder first", path)
    if not os.access(path.parent, os.W_OK):
        raise TriptychError("its folder is read-only", "name an output somewhere else", path)


def check_output_path(path: Path, replace: bool) -> None:
    """Raise `TriptychError` if `path` cannot be written, or if it exists and `replace` is false."""
    check_writable(path)
    if not replace and os.path.lexists(path):
        raise exists_error(path)


def _temporary_stem(path: Path) -> str:
    """Return how the names of temporary files for the output `path` begin: a prefix and a hash of its name."""
    return f"{TEMPORARY_PREFIX}{zlib.crc32(os.fsencode(path.name)):08x}"


def temporary_path(path: Path) -> Path:
    """Return a new name beside the output `path` for its unfinished file, which `remove_leftovers` will recognise."""
    return path.with_name(f"{_temporary_stem(path)}.{secrets.token_hex(4)}")


def is_temporary_name(name: str) -> bool:
    """Return whether `name` is one that Triptych gives to an unfinished file."""
    return _TEMPORARY_NAME.fullmatch(name) is not None


def _open_unnamed(folder: Path, mode: int) -> BinaryIO | None:
    """Open a new file of `mode` without a name in `folder`, or return None where the system cannot.

    Such a file vanishes with its process unless it is linked, so that not even a kill leaves a part of it.
    """
    if hasattr(os, "O_TMPFILE") and _OPEN_FILES.is_dir():
        with suppress(OSError):
            return os.fdopen(os.open(folder, os.O_TMPFILE | os.O_WRONLY, mode), "wb")
    return None


def _open_new(path: Path, mode: int) -> BinaryIO:
    """Create a file with the permission bits `mode` at `path`, which must be free, and open it for writing."""
    return open(path, "xb", opener=lambda name, flags: os.open(name, flags, mode))


def _link_unnamed(stream: BinaryIO, path: Path) -> None:
    """Give the free name `path` to `stream`, an open file that was created without a name (Linux's `O_TMPFILE`)."""
    # Only with a folder's descriptor does Python call `linkat`, which can follow the link to an open file.
    folder = os.open(_OPEN_FILES, os.O_RDONLY)
    try:
        os.link(str(stream.fileno()), path, src_dir_fd=folder)
    except FileExistsError:
        raise exists_error(path) from None
    finally:
        os.close(folder)


def publish(temporary: Path, path: Path, replace: bool) -> None:
    """Give the finished file `temporary` its final name `path`. Unless `replace` is true, that must be free."""
    if not replace:
        try:
            os.link(temporary, path)  # Unlike a rename, this fails if the name was taken meanwhile.
            return
        except OSError:
            # Memory cards and some network shares have no hard links.
            if os.path.lexists(path):
                raise exists_error(path) from None
    temporary.replace(path)


@contextmanager
def _write_errors_naming(path: Path) -> Iterator[None]:
    """Turn an `OSError` from the `with` block into the error for an output `path` that cannot be written."""
    try:
        yield
    except OSError as error:
        raise TriptychError(f"cannot write it ({error.strerror})", "check the disk and its space", path) from error


def warn_of_lost_properties(path: Path, lost: list[str]) -> None:
    """Warn that the output `path` could not be given the properties in `lost`, if there are any.

    `lost` names each in words, such as "the modification time".
    """
    if lost:
        warn(f"{path} cannot hold {', '.join(lost)} on its file system")


@contextmanager
def open_output(path: Path, replace: bool = False, like: PropertySource = None) -> Iterator[BinaryIO]:
    """Yield a binary stream whose bytes appear at `path` only once the `with` block has ended without an error.

    By then the file and its name are synced to the disk. `replace` allows an existing file to be replaced. The new file
    takes its modification time and its permissions from `like`. `like` is the file that it was made from, the limits
    that it inherits from several such files, the exact properties of a file that it restores, or None for the defaults.
    """
    check_output_path(path, replace)
    properties = inherit_from(like) if isinstance(like, Path) else like or Inherited()
    mode = Inherited.mode if properties.mode is None else properties.mode
    if isinstance(properties, FileProperties) and properties.mode is not None:
        mode = stat.S_IRUSR | stat.S_IWUSR  # It stays private until it has its owner and its attributes.
    temporary = temporary_path(path)
    with _write_errors_naming(path):
        unnamed = _open_unnamed(path.parent, mode)
        needs_temporary = replace or not unnamed
        try:
            with unnamed or _open_new(temporary, mode) as stream:
                if isinstance(properties, Inherited):
                    restrict_to_sources(stream.fileno(), properties)
                yield stream
                stream.flush()
                file = stream.fileno() if os.utime in os.supports_fd else temporary
                if isinstance(properties, Inherited):
                    set_time(file, properties.modified)
                else:
                    warn_of_lost_properties(path, restore_properties(file, properties))
                sync_descriptor(stream.fileno())
                if unnamed:
                    _link_unnamed(stream, temporary if needs_temporary else path)
            if not unnamed:
                set_time(temporary, properties.modified)  # Some network shares date a file as it is closed.
            if needs_temporary:
                publish(temporary, path, replace)
        finally:
            if needs_temporary:
                temporary.unlink(missing_ok=True)
        sync_folder(path.parent)


def write_output(path: Path, data: bytes, replace: bool = False, like: PropertySource = None) -> None:
    """Write `data` to `path`, whole or not at all.

    `replace` allows an existing file to be replaced. The new file takes its time and its permissions from `like`.
    `like` is the file that it was made from, the limits that it inherits from several such files, the exact properties
    of a file that it restores, or None for the defaults.
    """
    with open_output(path, replace, like) as stream:
        stream.write(data)


def link_output(existing: Path, path: Path, replace: bool = False) -> None:
    """Make `path` a hard link to the file `existing`, or with a warning a copy where that is not possible.

    `replace` allows a file at `path` to be replaced.
    """
    check_output_path(path, replace)
    first_name = temporary_path(path) if replace else path
    with _write_errors_naming(path):
        try:
            os.link(existing, first_name, follow_symlinks=os.link not in os.supports_follow_symlinks)
        except OSError as error:
            if error.errno not in _CANNOT_LINK:
                raise
            warn(f"{path} is a copy of {existing}, since its file system cannot make it a hard link")
            with existing.open("rb") as source, open_output(path, replace, read_properties(existing)) as stream:
                shutil.copyfileobj(source, stream)
            return
        if replace:
            try:
                first_name.replace(path)
            finally:
                first_name.unlink(missing_ok=True)
        sync_folder(path.parent)


def remove_leftovers(outputs: Iterable[Path]) -> None:
    """Remove the temporary files that killed processes left while writing any of the paths `outputs`."""
    stems = defaultdict(set)
    for path in outputs:
        stems[path.parent].add(_temporary_stem(path))
    for folder, folder_stems in stems.items():
        with suppress(OSError):  # A folder that cannot be changed is reported by the job that writes into it.
            for path in folder.glob(f"{TEMPORARY_PREFIX}*"):
                if path.stem in folder_stems:
                    path.unlink(missing_ok=True)
