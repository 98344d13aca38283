"""The files that are open in a mounted view: real ones, and originals that are read from their packs."""

import errno
import mmap
import os
import threading
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from ...base.errors import TriptychError, as_triptych_error
from ...base.limits import MAX_PIXELS
from ...codec.common.blas_threads import one_blas_thread
from ...codec.common.weights import CheckpointPath
from ...codec.pack.api import Part, open_pack
from .contents import Contents, PackedFile
from .mount_cache import PartCache

DEFAULT_CACHE_BYTES = 1_000_000_000
#: The flags of `open` that are passed on. The kernel has dealt with the others, or they would not suit our buffers.
_PASSED_FLAGS = os.O_WRONLY | os.O_RDWR | os.O_APPEND | os.O_CREAT | os.O_EXCL | os.O_TRUNC | getattr(os, "O_SYNC", 0)
_ADDED_FLAGS = getattr(os, "O_NOFOLLOW", 0) | getattr(os, "O_BINARY", 0)

#: Is given each line for the log, as an error that names its file.
Log = Callable[[TriptychError], None]


@dataclass(frozen=True)
class ViewOptions:
    """The options of `rawmeta mount`."""

    cache_bytes: int = DEFAULT_CACHE_BYTES
    allow_delete: bool = False
    allow_other: bool = False
    checkpoint: CheckpointPath = None
    max_pixels: int = MAX_PIXELS


def os_error(number: int) -> OSError:
    """Return the error with the system's error `number`, which is all that a file system can tell its caller."""
    return OSError(number, os.strerror(number))


class RealFile:
    """An open file that the view shows as it is."""

    def __init__(self, path: Path, flags: int, mode: int = 0) -> None:
        """Open the file at `path` with the `flags` of `os.open`. If that creates it, it gets `mode`."""
        self.descriptor = os.open(path, flags & _PASSED_FLAGS | _ADDED_FLAGS, mode)
        #: Guards the file's position.
        self._lock = threading.Lock()

    def read(self, size: int, offset: int) -> bytes:
        """Return `size` bytes from `offset`, or fewer if the file ends first."""
        with self._lock:
            os.lseek(self.descriptor, offset, os.SEEK_SET)
            data = os.read(self.descriptor, size)
            # The kernel would take a short read for the end of the file.
            while len(data) < size and (more := os.read(self.descriptor, size - len(data))):
                data += more
            return data

    def write(self, data: bytes, offset: int) -> int:
        """Write `data` at `offset`, and return how many bytes were written."""
        with self._lock:
            os.lseek(self.descriptor, offset, os.SEEK_SET)
            return os.write(self.descriptor, data)

    def close(self) -> None:
        """Close the file."""
        os.close(self.descriptor)


class OpenOriginal:
    """An open file that is read from its pack. The pack stays open too, so it may be renamed or replaced meanwhile."""

    def __init__(self, file: PackedFile, cache: PartCache, options: ViewOptions, log: Log) -> None:
        """Open `file`, to be read through `cache`. If its pack is damaged, tell `log` and raise an I/O error.

        `file` is one original in a pack, and `cache` keeps decoded parts in memory. `options` are the mount's, which
        give the pixel limit and the checkpoint. `log` is a function that prints an error.
        """
        self._cache = cache
        self._options = options
        self._log = log
        self._path = file.pack
        self._member = file.member
        self._logged: set[str] = set()
        #: The parts that could not be decoded, and are not tried again.
        self._lost_parts: dict[Part, TriptychError] = {}
        #: The ranges whose read-ahead has been declined, as (start, end).
        self._declined: list[tuple[int, int]] = []
        self._stream = file.pack.open("rb", buffering=mmap.PAGESIZE)
        try:
            self._pack = open_pack(self._stream, max_pixels=options.max_pixels)
            if file.entry is None or Contents.of(self._pack) != file.contents:
                raise TriptychError("it changed while it was being opened", "try again")
        except Exception as error:
            self._stream.close()
            raise self.failure(error) from None
        self.file = file
        self.entry = file.entry
        self.pack_status = os.fstat(self._stream.fileno())
        cache.note_opened(self.entry.sha256)

    def _log_once(self, cause: str, remedy: str) -> None:
        """Log a line with this `cause` and `remedy`, unless that has been done since the file was opened."""
        if cause not in self._logged:
            self._logged.add(cause)
            self._log(TriptychError(cause, remedy, self._path))

    def failure(self, error: Exception) -> OSError:
        """Log `error`, which keeps the file from being read, and return the I/O error to raise in its place."""
        found = as_triptych_error(error)
        self._log_once(found.cause, found.remedy)
        return os_error(errno.EIO)

    @one_blas_thread()
    def _decode(self, part: Part) -> bytes:
        """Return the checked bytes of `part`, from the pack.

        `part` is decoded and compared with its checksum. One that has failed before raises the same error at once.
        """
        if part in self._lost_parts:
            raise self._lost_parts[part]
        try:
            return self._pack.decode_part(part, self._options.checkpoint)
        except TriptychError as error:
            self._lost_parts[part] = TriptychError(error.cause, error.remedy)
            raise

    def _declines(self, size: int, offset: int) -> bool:
        """Return whether a read of `size` bytes from `offset`, which may be the kernel's read-ahead, should fail.

        Read-ahead would decode the sensor for a program that wants only the records before it. When read-ahead fails,
        Linux asks again for each page that a program does need. A single page is therefore never declined, and neither
        is anything that has been asked for before.
        """
        if size <= mmap.PAGESIZE or any(start <= offset < end for start, end in self._declined):
            return False
        parts = self._pack.parts_for(self._member, offset, size)
        if all(self._cache.has(self.entry.sha256, part) for part in parts if part.is_sensor):
            return False
        self._declined.append((offset, offset + size))
        return True

    def read(self, size: int, offset: int, may_be_read_ahead: bool = False) -> bytes:
        """Return `size` bytes from `offset`, or fewer if the file ends first. Damage is logged, and is an I/O error.

        With `may_be_read_ahead`, a read that would decode the sensor may fail with `EAGAIN` instead. The file is an
        original that is decoded from its pack. The flag says that the kernel may only be reading ahead, and will ask
        again for what a program really needs.
        """
        try:
            data = None
            if not (may_be_read_ahead and self._declines(size, offset)):
                data = self._pack.read(
                    self._member, offset, size, lambda part: self._cache.get(self.entry.sha256, part, self._decode)
                )
        except Exception as error:
            raise self.failure(error) from None
        if data is None:
            raise os_error(errno.EAGAIN)
        if self._pack.was_repaired:
            self._log_once("the pack is damaged, and its parity has made up for that", "mend it with `rawmeta repair`")
        return data

    def close(self) -> None:
        """Close the pack, and let the cache drop the file's parts."""
        self._stream.close()
        self._cache.note_closed(self.entry.sha256)
