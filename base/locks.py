"""The lock that is held to remove or replace a file, so that two runs cannot each remove the other's copy."""

import errno
import os
import sys
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

if sys.platform == "win32":
    import msvcrt
    import tempfile

    @contextmanager
    def _locked_folder(folder: Path) -> Iterator[None]:
        """Wait for the lock of `folder`, and hold it. Windows cannot lock a folder, so a temporary file stands in."""
        status = folder.stat()
        with Path(tempfile.gettempdir(), f"triptych-{status.st_dev:x}-{status.st_ino:x}.lock").open("ab") as stream:
            while True:
                try:
                    msvcrt.locking(stream.fileno(), msvcrt.LK_LOCK, 1)
                    break
                except OSError as error:
                    if error.errno != errno.EDEADLOCK:  # With this one, it has only given up after ten seconds.
                        raise
            try:
                yield
            finally:
                msvcrt.locking(stream.fileno(), msvcrt.LK_UNLCK, 1)

    def is_open_for_writing(descriptor: int) -> bool:
        """Return False: Windows itself refuses to remove a file that another program is writing."""
        return False

else:
    import fcntl
    import signal

    @contextmanager
    def _locked_folder(folder: Path) -> Iterator[None]:
        """Wait for the lock of `folder`, and hold it. It takes no space on the disk, and ends with its process."""
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX)
            yield
        finally:
            os.close(descriptor)

    def is_open_for_writing(descriptor: int) -> bool:
        """Return whether a program is known to have a file open for writing. `descriptor` has it open for reading.

        Linux refuses a read lease on such a file. Network shares refuse leases for other reasons too, so only file
        systems on a block device are asked.
        """
        if sys.platform != "linux" or os.major(os.fstat(descriptor).st_dev) == 0:
            return False
        try:
            # A writer that comes during the lease sends us a signal, and the default one would end the process.
            fcntl.fcntl(descriptor, fcntl.F_SETSIG, signal.SIGURG)
            fcntl.fcntl(descriptor, fcntl.F_SETLEASE, fcntl.F_RDLCK)
        except OSError as error:
            return error.errno == errno.EAGAIN
        fcntl.fcntl(descriptor, fcntl.F_SETLEASE, fcntl.F_UNLCK)
        return False


@contextmanager
def locked_folders_of(files: Iterable[Path]) -> Iterator[None]:
    """Hold the locks of the folders that `files` lie in. All runs take them in one order, so none waits for ever.

    A run is one invocation of a command. It holds these locks within the `with` block, to remove or replace a file.
    """
    folders = {}
    for file in files:
        status = file.parent.stat()
        folders[status.st_dev, status.st_ino] = file.parent
    with ExitStack() as held:
        for identity in sorted(folders):
            held.enter_context(_locked_folder(folders[identity]))
        yield
