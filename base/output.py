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

TEMPORARY_PREFIX = ".triptych-"
_OPEN_FILES = Path("/proc/self/fd")
#: What gives an output its date: a file, nanoseconds since 1970, or nothing.
Dated = Path | int | None


def exists_error(path: Path) -> TriptychError:
    return TriptychError("it exists already", "name another output, or pass -f to replace it", path)


def check_writable(path: Path) -> None:
    """Fail now, not after the work, if `path` could never be written."""
    if path.exists() and not path.is_file():
        raise TriptychError("it is a folder, a pipe or a device", "name a file", path)
    if not path.parent.is_dir():
        raise TriptychError("its folder does not exist", "create the folder first", path)
    if not os.access(path.parent, os.W_OK):
        raise TriptychError("its folder is read-only", "name an output somewhere else", path)


def check_free(path: Path, replace: bool) -> None:
    check_writable(path)
    if not replace and os.path.lexists(path):
        raise exists_error(path)


def _temporary_stem(path: Path) -> str:
    return f"{TEMPORARY_PREFIX}{zlib.crc32(os.fsencode(path.name)):08x}"


def _open_nameless(folder: Path) -> BinaryIO | None:
    """On Linux, a file that vanishes with its process unless it is given a name: not even a kill leaves a part."""
    if hasattr(os, "O_TMPFILE") and _OPEN_FILES.is_dir():
        with suppress(OSError):
            return os.fdopen(os.open(folder, os.O_TMPFILE | os.O_WRONLY, 0o666), "wb")
    return None


def _give_name(stream: BinaryIO, path: Path) -> None:
    # Only with a folder's descriptor does Python call `linkat`, which can follow the link to an open file.
    folder = os.open(_OPEN_FILES, os.O_RDONLY)
    try:
        os.link(str(stream.fileno()), path, src_dir_fd=folder)
    finally:
        os.close(folder)


def _publish(temporary: Path, path: Path, replace: bool) -> None:
    if not replace:
        try:
            os.link(temporary, path)  # Unlike a rename, this fails if the name was taken meanwhile.
            return
        except OSError:
            # Memory cards and some network shares have no hard links.
            if os.path.lexists(path):
                raise exists_error(path) from None
    temporary.replace(path)


def _set_date(path: Path, like: Dated) -> None:
    with suppress(OSError, OverflowError):  # Some network shares refuse to set dates.
        if isinstance(like, int):
            os.utime(path, ns=(like, like))
        elif like is not None and like.is_file():
            os.utime(path, ns=(like.stat().st_atime_ns, like.stat().st_mtime_ns))


@contextmanager
def open_output(path: Path, replace: bool = False, like: Dated = None) -> Iterator[BinaryIO]:
    """A file that appears at `path` only once the block has ended without an error, with the date of `like`."""
    check_free(path, replace)
    temporary = path.with_name(f"{_temporary_stem(path)}.{secrets.token_hex(4)}")
    try:
        nameless = _open_nameless(path.parent)
        with nameless or temporary.open("xb") as stream:
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
            if nameless:
                _give_name(stream, temporary)
        _set_date(temporary, like)
        _publish(temporary, path, replace)
    except OSError as error:
        raise TriptychError(f"cannot write it ({error.strerror})", "check the disk and its space", path) from error
    finally:
        temporary.unlink(missing_ok=True)


def write_output(path: Path, data: bytes, replace: bool = False, like: Path | None = None) -> None:
    with open_output(path, replace, like) as stream:
        stream.write(data)


def remove_leftovers(outputs: Iterable[Path]) -> None:
    """Remove what killed processes left of their tries at these outputs."""
    stems = defaultdict(set)
    for path in outputs:
        stems[path.parent].add(_temporary_stem(path))
    for folder, own in stems.items():
        for path in folder.glob(f"{TEMPORARY_PREFIX}*"):
            if path.stem in own:
                path.unlink(missing_ok=True)
