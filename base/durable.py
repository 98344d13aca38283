"""Making sure that files and their names are on the disk, and reading them back from there."""

import errno
import os
import stat
import sys
from contextlib import suppress
from pathlib import Path

if sys.platform != "win32":
    import fcntl

#: With these errors, a file system says that it has no way to sync a folder.
_CANNOT_SYNC_FOLDERS = (errno.EINVAL, errno.ENOTSUP, errno.ENOSYS, errno.EBADF)
_ANY_MODE = 0o777


def sync_descriptor(descriptor: int) -> None:
    """Wait until the file or folder that is open as `descriptor` is on the disk."""
    if sys.platform == "darwin":
        # There, `fsync` leaves the data in the drive's own cache. Network shares lack the stronger call.
        with suppress(OSError):
            fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)
            return
    os.fsync(descriptor)


def sync_folder(folder: Path) -> None:
    """Wait until the names in `folder` are on the disk. Windows has no such call, and journals names by itself."""
    if sys.platform == "win32":
        return
    try:
        descriptor = os.open(folder, os.O_RDONLY)
    except PermissionError:  # One may be allowed to write into a folder, or pass through it, but not to open it.
        os.sync()
        return
    try:
        sync_descriptor(descriptor)
    except OSError as error:
        if error.errno not in _CANNOT_SYNC_FOLDERS:
            raise
    finally:
        os.close(descriptor)


def sync_path(path: Path) -> None:
    """Sync the file at `path`, its folder, and the folders above on that disk, which may have been made for it."""
    with path.open("r+b" if sys.platform == "win32" else "rb") as stream:
        sync_descriptor(stream.fileno())
    for folder in path.resolve().parents:
        sync_folder(folder)
        if os.path.ismount(folder):
            break


def make_folders(folder: Path, like: Path | None = None) -> None:
    """Create `folder` and its missing parents, and sync the name of each.

    `like` is the folder of sources that it mirrors. A new folder is no more open to other users than its counterpart.
    """
    if folder.is_dir():
        return
    mirrors_parent = like is not None and like.name == folder.name
    if folder.parent != folder:
        make_folders(folder.parent, like.parent if like and mirrors_parent else None)
    mode = stat.S_IMODE(like.stat().st_mode) | stat.S_IRWXU if like and like.is_dir() else _ANY_MODE
    folder.mkdir(mode & _ANY_MODE, exist_ok=True)
    sync_folder(folder.parent)


def bypass_cache(descriptor: int) -> None:
    """Make the next reads of an open, synced file come from the disk and not from memory, where the system allows.

    `descriptor` is the file's descriptor. To be synced is to have been written out to the disk.
    """
    with suppress(OSError):
        if sys.platform == "darwin":
            fcntl.fcntl(descriptor, fcntl.F_NOCACHE, 1)
        elif sys.platform != "win32":
            os.posix_fadvise(descriptor, 0, 0, os.POSIX_FADV_DONTNEED)


def read_from_disk(path: Path) -> bytes:
    """Return the bytes of the synced file at `path`, past the page cache where the system allows."""
    with path.open("rb") as stream:
        bypass_cache(stream.fileno())
        return stream.read()
