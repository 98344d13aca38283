"""Writing a file so that it is whole or absent, and so that nothing is replaced by accident."""

import os
import secrets
import zlib
from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from .errors import TriptychError

#: How the name of an unfinished output begins.
TEMPORARY_PREFIX = ".triptych-"
#: Where Linux lists this process's open files, as links.
_OPEN_FILES = Path("/proc/self/fd")
#: What gives an output its modification time: a file, nanoseconds since 1970, or nothing.
TimeSource = Path | int | None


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


def _open_unnamed(folder: Path) -> BinaryIO | None:
    """Open a new file without a name in `folder`, or return None where the system cannot.

    Such a file vanishes with its process unless it is linked, so that not even a kill leaves a part of it.
    """
    if hasattr(os, "O_TMPFILE") and _OPEN_FILES.is_dir():
        with suppress(OSError):
            return os.fdopen(os.open(folder, os.O_TMPFILE | os.O_WRONLY, 0o666), "wb")
    return None


def _link_unnamed(stream: BinaryIO, path: Path) -> None:
    """Give the name `path` to the open file `stream`, which came from `_open_unnamed`."""
    # Only with a folder's descriptor does Python call `linkat`, which can follow the link to an open file.
    folder = os.open(_OPEN_FILES, os.O_RDONLY)
    try:
        os.link(str(stream.fileno()), path, src_dir_fd=folder)
    finally:
        os.close(folder)


def _publish(temporary: Path, path: Path, replace: bool) -> None:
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


def _set_file_times(path: Path, like: TimeSource) -> None:
    """Give `path` the access and modification times of `like`, a file or nanoseconds since 1970, if possible."""
    with suppress(OSError, OverflowError):  # Some network shares refuse to set dates.
        if isinstance(like, int):
            os.utime(path, ns=(like, like))
        elif like is not None and like.is_file():
            os.utime(path, ns=(like.stat().st_atime_ns, like.stat().st_mtime_ns))


@contextmanager
def open_output(path: Path, replace: bool = False, like: TimeSource = None) -> Iterator[BinaryIO]:
    """Yield a binary stream whose bytes appear at `path` only once the `with` block has ended without an error.

    `replace` allows an existing file to be replaced. The new file takes its modification time from `like`.
    """
    check_output_path(path, replace)
    temporary = path.with_name(f"{_temporary_stem(path)}.{secrets.token_hex(4)}")
    try:
        unnamed = _open_unnamed(path.parent)
        with unnamed or temporary.open("xb") as stream:
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
            if unnamed:
                _link_unnamed(stream, temporary)
        _set_file_times(temporary, like)
        _publish(temporary, path, replace)
    except OSError as error:
        raise TriptychError(f"cannot write it ({error.strerror})", "check the disk and its space", path) from error
    finally:
        temporary.unlink(missing_ok=True)


def write_output(path: Path, data: bytes, replace: bool = False, like: Path | None = None) -> None:
    """Write `data` to `path`, whole or not at all.

    `replace` allows an existing file to be replaced. The new file takes its modification time from the file `like`.
    """
    with open_output(path, replace, like) as stream:
        stream.write(data)


def remove_leftovers(outputs: Iterable[Path]) -> None:
    """Remove the temporary files that killed processes left while writing any of the paths `outputs`."""
    stems = defaultdict(set)
    for path in outputs:
        stems[path.parent].add(_temporary_stem(path))
    for folder, folder_stems in stems.items():
        for path in folder.glob(f"{TEMPORARY_PREFIX}*"):
            if path.stem in folder_stems:
                path.unlink(missing_ok=True)
