"""Reading a pack's bytes from a path, from memory or from an open file, on any thread and past bad sectors."""

import errno
import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import BinaryIO

from ....formats.container import Source, open_source

#: A pack's bytes, its path, or a seekable binary file that holds nothing else.
PackInput = Source | BinaryIO
#: The unit in which disks lose data.
SECTOR_BYTES = 4096


def _read_or_none(stream: BinaryIO, offset: int, length: int) -> bytes | None:
    """Return `length` bytes of `stream` from `offset`, or None if the disk cannot read them."""
    try:
        stream.seek(offset)
        return stream.read(length)
    except OSError as error:
        if error.errno != errno.EIO:
            raise
        return None


def _read_past_bad_sectors(stream: BinaryIO, start: int, end: int) -> bytes:
    """Return the bytes of `stream` from `start` to `end`, with zeros for each sector that cannot be read."""
    data = _read_or_none(stream, start, end - start)
    if data is not None:
        return data
    # A buffered read would reach into the next sector, and fail with it.
    unbuffered = getattr(stream, "raw", stream)
    pieces = []
    for sector_start in range(start - start % SECTOR_BYTES, end, SECTOR_BYTES):
        offset = max(sector_start, start)
        length = min(sector_start + SECTOR_BYTES, end) - offset
        pieces.append(_read_or_none(unbuffered, offset, length) or bytes(length))
    return b"".join(pieces)


class PackSource:
    """Where a pack's bytes are. A path is opened anew for each read, so that nothing has to be closed."""

    def __init__(self, source: PackInput) -> None:
        """Read a pack from `source`: its bytes, its path, or a seekable binary file that holds nothing else."""
        self.source = source
        #: Guards an open file's position.
        self._lock = threading.Lock()

    @contextmanager
    def stream(self) -> Iterator[BinaryIO]:
        """Yield a binary stream at the pack's start, which no other thread uses meanwhile."""
        if isinstance(self.source, bytes | str | os.PathLike):
            with open_source(self.source) as stream:
                yield stream
        else:
            with self._lock:
                self.source.seek(0)
                yield self.source

    def read(self, offset: int = 0, length: int | None = None) -> bytes:
        """Return `length` bytes from `offset`, or all that there are. A sector with an I/O error reads as zeros."""
        if isinstance(self.source, bytes):
            return self.source[offset : None if length is None else offset + length]
        with self.stream() as stream:
            size = stream.seek(0, os.SEEK_END)
            end = size if length is None else min(offset + length, size)
            return _read_past_bad_sectors(stream, offset, end) if offset < end else b""
