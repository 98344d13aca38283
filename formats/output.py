"""Writing a file so that it is whole or absent, and so that nothing is replaced by accident."""

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from .errors import TriptychError


def exists_error(path: Path) -> TriptychError:
    return TriptychError("it exists already", "name another output, or pass -f to replace it", path)


def check_writable(path: Path) -> None:
    """Fail now, not after the work, if `path` could never be written."""
    if path.is_dir():
        raise TriptychError("it is a folder", "name a file", path)
    if not path.parent.is_dir():
        raise TriptychError("its folder does not exist", "create the folder first", path)
    if not os.access(path.parent, os.W_OK):
        raise TriptychError("its folder is read-only", "name an output somewhere else", path)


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


@contextmanager
def open_output(path: Path, replace: bool = False) -> Iterator[BinaryIO]:
    """A file that appears at `path` only once the block has ended without an error."""
    check_writable(path)
    if not replace and os.path.lexists(path):
        raise exists_error(path)
    temporary = path.with_name(f".triptych-{secrets.token_hex(6)}.part")
    try:
        with temporary.open("xb") as stream:
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        _publish(temporary, path, replace)
    except OSError as error:
        raise TriptychError(f"cannot write it ({error.strerror})", "check the disk and its space", path) from error
    finally:
        temporary.unlink(missing_ok=True)


def write_output(path: Path, data: bytes, replace: bool = False) -> None:
    with open_output(path, replace) as stream:
        stream.write(data)
