"""Mounting an archive's view with FUSE. The file system's own rules are in `mount_view.py`."""

import errno
import importlib
import logging
import os
import signal
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from shutil import which
from typing import Any

from ...base.errors import TriptychError, as_triptych_error, missing_extra
from .mount_files import Log, ViewOptions
from .mount_view import ArchiveView

#: With the archive's path as the source, this is how `detect_view.py` knows a view.
_SUBTYPE = "rawmeta"
_FUSE_DEVICE = Path("/dev/fuse")
#: Linux lists its read-ahead settings here. Sandboxes that only imitate Linux, and have no read-ahead, lack it.
_READ_AHEAD_SETTINGS = Path("/sys/class/bdi")
#: With this capability, the kernel would ask for a file's status before every read.
_FUSE_CAP_AUTO_INVAL_DATA = 1 << 12
_RENAME_NOREPLACE = 1
#: Readers that wait for a sensor each hold a thread. libfuse's default of ten would leave none for other calls.
_MAX_THREADS = 64
_FIRST_VERSION_WITH_MAX_THREADS = (3, 12)
_INSTALL_ADVICE = {
    "linux": "install the package fuse3, as with `sudo apt install fuse3` or `sudo dnf install fuse3`",
    "darwin": "install macFUSE, as with `brew install --cask macfuse`",
    "win32": "install WinFsp, as with `winget install WinFsp.WinFsp`",
}
_OTHER_INSTALL_ADVICE = "install libfuse, as with `pkg install fusefs-libs`, and load the fusefs module"
#: The operations that FUSE calls with the very arguments that the view takes.
_PLAIN_OPERATIONS = (
    *("readlink", "statfs", "mkdir", "symlink", "link", "rename", "unlink", "rmdir"),
    *("chmod", "chown", "utimens", "listxattr", "removexattr"),
)


def load_fuse() -> Any:
    """Return the module `mfusepy`. If this system cannot mount, raise an error that says what to install."""
    advice = _INSTALL_ADVICE.get(sys.platform, _OTHER_INSTALL_ADVICE)
    try:
        fuse = importlib.import_module("mfusepy")
    except ImportError:
        error = missing_extra("mounting", "mount")
        raise TriptychError(error.cause, f"{error.remedy}; if FUSE is missing too, {advice}") from None
    except (OSError, AttributeError) as error:
        raise TriptychError(f"mounting needs FUSE ({error})", advice) from None
    if sys.platform == "linux":
        if not os.access(_FUSE_DEVICE, os.R_OK | os.W_OK):
            remedy = f"{advice}, and run `sudo modprobe fuse`; a container needs `--device /dev/fuse`"
            raise TriptychError(f"mounting needs FUSE, and {_FUSE_DEVICE} is missing or closed to you", remedy)
        if os.geteuid() != 0 and not (which("fusermount3") or which("fusermount")):
            raise TriptychError("mounting needs FUSE's program fusermount3", advice)
    return fuse


def _can_decline_read_ahead() -> bool:
    """Return whether this system, when its read-ahead fails, asks again for the pages that a program needs."""
    return sys.platform == "linux" and _READ_AHEAD_SETTINGS.is_dir()


class _Operations:
    """Adapts an `ArchiveView` to the calls of mfusepy. Their argument `info` is libfuse's record of an open file."""

    #: Tells mfusepy that times are in nanoseconds.
    use_ns = True

    def __init__(self, view: ArchiveView, on_ready: Callable[[], None]) -> None:
        """Serve `view`, and call `on_ready` once it is mounted.

        This object receives FUSE's calls, and passes them to `view`, which has the file system's operations.
        """
        self._view = view
        self._on_ready = on_ready
        self._declines_read_ahead = _can_decline_read_ahead()
        #: The handles of the open files whose reads pass the page cache by.
        self._direct_handles: set[int] = set()
        self.has_started = False
        for name in _PLAIN_OPERATIONS:
            setattr(self, name, getattr(view, name))

    def init_with_config(self, connection: Any, config: Any) -> None:
        """Set the kernel's caching and read-ahead as FUSE starts, and report that the view is ready.

        `connection` is libfuse's record of the settings agreed with the kernel. `config`, its own settings, is unused.
        """
        if sys.platform == "linux":
            connection.want &= ~_FUSE_CAP_AUTO_INVAL_DATA
        if not self._declines_read_ahead:
            connection.max_readahead = 0
        self.has_started = True
        self._on_ready()

    def getattr(self, path: str | None, info: Any = None) -> dict[str, int]:
        """Return the status fields of the open file `info`, or else of `path` in the view.

        `info` is libfuse's record of the open file, which holds its handle.
        """
        return self._view.getattr(path, info.fh if info else None)

    def readdir(self, path: str | None, handle: int) -> list[tuple[str, dict[str, int], int]]:
        """List the view's folder at `path` for FUSE, as (name, status, 0), with `.` and `..`. `handle` is unused."""
        own = self._view.getattr(path)
        parent = self._view.getattr(path and path.rpartition("/")[0])
        return [(name, status, 0) for name, status in ({".": own, "..": parent} | self._view.readdir(path)).items()]

    def open(self, path: str, info: Any) -> None:
        """Open the view's file at `path`. `info` is libfuse's record, which has the flags and gets the handle."""
        info.fh = self._view.open(path, info.flags)
        # Through the page cache, a reader of the earlier file would get this one's bytes.
        if self._view.is_open_as_another_file(info.fh):
            info.direct_io = True
            self._direct_handles.add(info.fh)

    def create(self, path: str, mode: int, info: Any) -> None:
        """Open the view's file at `path`, and create it with the permission bits `mode` if it is missing.

        `info` is libfuse's record of the open file, which has the flags and gets the handle.
        """
        info.fh = self._view.create(path, mode, info.flags)

    def read(self, path: str | None, size: int, offset: int, info: Any) -> bytes:
        """Return `size` bytes from `offset` of an open file of the view, whose present name is `path`.

        `info` is libfuse's record of the open file, which holds its handle.
        """
        # A read that passes the page cache by is the program's own, and would not be tried again.
        is_direct = bool(info.flags & vars(os).get("O_DIRECT", 0) or info.lock_owner)
        is_direct |= info.fh in self._direct_handles
        return self._view.read(path, size, offset, info.fh, self._declines_read_ahead and not is_direct)

    def write(self, path: str | None, data: bytes, offset: int, info: Any) -> int:
        """Write `data` at `offset` of an open file, and return how many bytes were written. `path` is unused.

        `info` is libfuse's record of the open file, which holds its handle.
        """
        return self._view.write(data, offset, info.fh)

    def truncate(self, path: str | None, length: int, info: Any = None) -> None:
        """Cut or extend the open file `info`, or else the view's file at `path`, to `length` bytes.

        `info` is libfuse's record of the open file, which holds its handle.
        """
        self._view.truncate(path, length, info.fh if info else None)

    def fsync(self, path: str | None, data_only: int, info: Any) -> None:
        """Wait until an open file is on the disk. FUSE's `path` and `data_only` are unused.

        `info` is libfuse's record of the open file, which holds its handle.
        """
        self._view.fsync(info.fh)

    def fsyncdir(self, path: str | None, data_only: int, handle: int) -> None:
        """Wait until the names in the view's folder `path` are on the disk. `data_only` and `handle` are unused."""
        self._view.fsyncdir(path)

    def release(self, path: str | None, info: Any) -> None:
        """Close an open file of the view. `path` is unused.

        `info` is libfuse's record of the open file, which holds its handle.
        """
        self._direct_handles.discard(info.fh)
        self._view.release(info.fh)

    def getxattr(self, path: str, name: str, position: int = 0) -> bytes:
        """Return the value of the extended attribute `name` of the view's file at `path`, from byte `position` on."""
        return self._view.getxattr(path, name)[position:]

    def setxattr(self, path: str, name: str, value: bytes, flags: int, position: int = 0) -> None:
        """Set the extended attribute `name` of the view's file at `path` to `value`, with `os.setxattr`'s `flags`.

        The first `position` bytes of its present value are kept before `value`.
        """
        if position:  # macOS writes a large resource fork in pieces.
            value = self._view.getxattr(path, name)[:position] + value
        self._view.setxattr(path, name, value, flags)


def _session_class(fuse: Any) -> Any:
    """Return a subclass of the class `FUSE` in the module `fuse`, which heeds two arguments that this one drops.

    `fuse` is mfusepy. The two are the flags of a rename, and the open file of a truncation.
    """

    class Session(fuse.FUSE):
        def rename_fuse_3(self, old: bytes, new: bytes, flags: int) -> int:
            """Rename the path `old` to `new` for libfuse 3, and return 0 or a negative error number.

            `flags` are those of Linux's `renameat2`. Any but `RENAME_NOREPLACE` is refused.
            """
            # An exchange of two files must not pass for a rename, which would lose one of them.
            return -errno.EINVAL if flags & ~_RENAME_NOREPLACE else self.rename_fuse_2(old, new)

        def truncate_fuse_3(self, path: bytes | None, length: int, info: Any) -> int:
            """Cut or extend the file at `path` to `length` bytes, passing on `info`, libfuse's record if it is open."""
            return self.ftruncate(path, length, info)

    return Session


def _mount_options(fuse: Any, archive: Path, allow_other: bool) -> dict[str, Any]:
    """Return the options with which the module `fuse` mounts the view of `archive`, for all users if `allow_other`."""
    options: dict[str, Any] = {
        "fsname": str(archive).replace("\\", "\\\\").replace(",", "\\,"),
        "allow_other": allow_other,
        "default_permissions": True,
        "use_ino": True,
        # Otherwise libfuse deletes or replaces an open file by renaming it first, which a packed file would allow.
        "hard_remove": True,
        # Other programs change the archive, and a size that is out of date would cut a file short.
        "attr_timeout": 0,
        "entry_timeout": 0,
    }
    if sys.platform == "linux":
        options["subtype"] = _SUBTYPE
    elif sys.platform == "darwin":
        options["volname"] = archive.name.replace("\\", " ").replace(",", " ")
    elif sys.platform == "win32":
        options |= {"uid": -1, "gid": -1}  # WinFsp then shows the files as the present user's.
    if (fuse.fuse_version_major, fuse.fuse_version_minor) >= _FIRST_VERSION_WITH_MAX_THREADS:
        options |= {"max_threads": _MAX_THREADS, "max_idle_threads": _MAX_THREADS}
    return options


def check_places(archive: Path, view: Path) -> None:
    """Raise an error unless `archive` is a folder, and `view` is an empty or a new folder apart from it."""
    if not archive.is_dir():
        raise TriptychError("there is no such folder", "name the folder that holds the packs", archive)
    try:
        is_in_use = any(view.iterdir()) or os.path.ismount(view)
    except FileNotFoundError:
        is_in_use = False
    except NotADirectoryError:
        raise TriptychError("it is not a folder", "name an empty folder", view) from None
    except OSError as error:
        if error.errno != errno.ENOTCONN:
            raise
        raise TriptychError("an earlier mount was left there", "remove it with `fusermount3 -u`", view) from None
    real_archive, real_view = archive.resolve(), view.resolve()
    if real_view.is_relative_to(real_archive) or real_archive.is_relative_to(real_view):
        raise TriptychError("the view and the archive cannot lie within one another", "name a folder beside it", view)
    if is_in_use:
        raise TriptychError("it is not empty, or something is mounted there", "name an empty folder", view)


@contextmanager
def _mount_point(view: Path) -> Iterator[None]:
    """Make the folder `view` for the `with` block only, unless it exists. WinFsp does so itself."""
    is_new = not view.exists() and sys.platform != "win32"
    if is_new:
        view.mkdir()
    try:
        yield
    finally:
        if is_new:
            with suppress(OSError):
                view.rmdir()


class _UnexpectedErrors(logging.Handler):
    """Turns mfusepy's report of an unexpected exception, which has a traceback, into one line for the log."""

    def __init__(self, log: Log) -> None:
        """Make a logging handler that passes each error to `log`, the function that prints a view's messages."""
        super().__init__(logging.ERROR)
        self._log = log

    def emit(self, record: logging.LogRecord) -> None:
        """Pass the exception in the logging `record`, or else its message, to the view's log as a `TriptychError`."""
        error = record.exc_info[1] if record.exc_info else None
        self._log(as_triptych_error(error) if isinstance(error, Exception) else TriptychError(record.getMessage()))


@contextmanager
def _process_set_up_for_fuse(log: Log) -> Iterator[None]:
    """Within the `with` block, leave SIGTERM to libfuse, apply no umask, and send mfusepy's errors to `log`."""
    handler = _UnexpectedErrors(log)
    logging.getLogger("fuse").addHandler(handler)
    # libfuse unmounts on a signal only if that has no handler yet.
    previous_handler = signal.signal(signal.SIGTERM, signal.SIG_DFL)
    # The kernel has applied the umask of the program that creates a file.
    previous_umask = os.umask(0)
    try:
        yield
    finally:
        os.umask(previous_umask)
        signal.signal(signal.SIGTERM, previous_handler)
        logging.getLogger("fuse").removeHandler(handler)


def mount(archive: Path, view: Path, options: ViewOptions, log: Log, on_ready: Callable[[], None]) -> None:
    """Show the folder `archive` at the folder `view`, until it is unmounted or the process gets Ctrl-C or SIGTERM.

    Call this on the main thread. `on_ready` is called once the view can be used, and `log` for damage and refusals.
    `options` gives the cache's size, the checkpoint, the pixel limit, and whether packs may be deleted and other users
    let in. `log` is given each message as an error that names its file.
    """
    check_places(archive, view)
    fuse = load_fuse()
    file_system = ArchiveView(archive, options, log)
    file_system.caller = lambda: fuse.fuse_get_context()[:2]
    operations = _Operations(file_system, on_ready)
    settings = _mount_options(fuse, file_system.archive, options.allow_other)
    settings |= {"raw_fi": True, "foreground": True, "encoding": sys.getfilesystemencoding()}
    with _mount_point(view), _process_set_up_for_fuse(log):
        try:
            _session_class(fuse)(operations, str(view.resolve()), **settings)
        except RuntimeError:
            if operations.has_started:  # libfuse reports the signal that ended it as a failure.
                return
            remedy = "check that you own the folder, and that this system or container allows FUSE"
            if options.allow_other:
                remedy = "--allow-other needs the line user_allow_other in /etc/fuse.conf"
            raise TriptychError("FUSE could not mount there", remedy, view) from None
