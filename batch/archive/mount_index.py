"""Finding what a name in a mounted view stands for. The archive may change at any time, so all is checked anew."""

import errno
import itertools
import os
import stat
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from functools import lru_cache
from pathlib import Path

from ...base.errors import TriptychError
from ...base.output import is_temporary_name
from ...base.properties import FileState
from ...codec.pack.api import JPEG, RAW
from ...codec.pack.bitstream.files import is_jpeg_name
from ..folders import PACK_SUFFIX
from .contents import Contents, PackedFile, exact_files_by_path, files_in, read_contents
from .names import has_pack_name

#: A table takes about 1.5 kB here.
_REMEMBERED_TABLES = 100_000
_REMEMBERED_FOLDERS = 256
#: FAT counts time in steps of two seconds. For so long, a folder can change again without getting another time.
_COARSEST_CLOCK_SECONDS = 2.0
#: The suffix in every mixture of letter cases, in the order in which they win. Lower case is the first.
_SPELLINGS = itertools.product(*zip(PACK_SUFFIX, PACK_SUFFIX.upper(), strict=True))
_PACK_SUFFIXES = sorted(set(map("".join, _SPELLINGS)), key=str.swapcase)


@dataclass(frozen=True)
class Node:
    """What stands behind one name in a view."""

    #: The file, folder or link in the archive, or the pack that holds the file.
    path: Path
    #: That of `path` itself, even if it is a link.
    status: os.stat_result
    #: None for whatever is shown as it is.
    packed: PackedFile | None = None


@dataclass(frozen=True)
class _Scan:
    """Which JPEGs were packed with the raws of one folder, when it was last read."""

    #: The name of each JPEG's pack, by the JPEG's name.
    packs: dict[str, str] = field(default_factory=dict)
    #: The folder's state then, and when it was first seen in that state, by the monotonic clock.
    state: FileState | None = None
    first_seen: float = 0.0
    #: Whether the folder had been still for so long that any later change gives it another state.
    is_settled: bool = False


def status_at(path: Path) -> os.stat_result | None:
    """Return the status of `path` itself, even if it is a link, or None if nothing has or can have that name."""
    try:
        return path.lstat()
    except OSError as error:
        if error.errno in (errno.ENOENT, errno.ENOTDIR, errno.ENAMETOOLONG):
            return None
        raise


class ArchiveIndex:
    """Looks names up in an archive, and remembers the tables of its packs until they change. Any thread may use it."""

    def __init__(self, max_pixels: int, log: Callable[[TriptychError], None]) -> None:
        """Make an empty index, which finds what the names in a view stand for and remembers the tables of packs.

        The function `log` is given an error for each pack that cannot be read, which includes those of more than
        `max_pixels` pixels.
        """
        self._max_pixels = max_pixels
        self._log = log
        self._tables = lru_cache(_REMEMBERED_TABLES)(self._read_table)
        #: Gives a list for each folder, whose only item is its last scan.
        self._last_scan = lru_cache(_REMEMBERED_FOLDERS)(lambda folder: [_Scan()])

    def _read_table(self, path: str, state: FileState) -> Contents | None:
        """Read the contents of the file at `path`. Its `state` serves only as the key under which they are kept."""
        contents = read_contents(Path(path), self._max_pixels)
        if contents and contents.error:
            self._log(contents.error)
        return contents

    def contents(self, path: Path, status: os.stat_result | None) -> Contents | None:
        """Return the contents of the pack at `path`, which has `status`. Return None if no pack is there.

        `status` is the result of `lstat` on `path`, or None if nothing has that name.
        """
        if status is None or not stat.S_ISREG(status.st_mode) or not has_pack_name(path):
            return None
        contents = self._tables(str(path), FileState.of(status))
        if contents and contents.error:  # The cause may have passed, as when a network share comes back.
            return read_contents(path, self._max_pixels)
        return contents

    def is_hidden(self, path: Path, status: os.stat_result | None) -> bool:
        """Return whether the file at `path`, which has `status`, is a pack that the view shows as its original.

        `status` is the result of `lstat` on `path`, or None if nothing has that name.
        """
        contents = self.contents(path, status)
        return contents is not None and not contents.is_lossy

    def _member_at(self, path: Path, pack: Path, member: int) -> Node | None:
        """Return the node for `member` of the pack at `pack`, if that exists, is exact and has the path `path`.

        `member` is `RAW` or `JPEG`, and `path` is where it would be unpacked beside the pack. Otherwise return None.
        """
        status = status_at(pack)
        contents = self.contents(pack, status)
        for file in files_in(pack, contents) if contents else ():
            if status and file.member == member and file.is_exact and (member == RAW or file.path == path):
                return Node(pack, status, file)
        return None

    def _paired_jpeg_at(self, path: Path) -> Node | None:
        """Return the node for the JPEG of this `path` that was packed with a raw. Any pack beside it may hold that."""
        scan = self._last_scan(path.parent)[0]
        if path.name in scan.packs and (node := self._member_at(path, path.with_name(scan.packs[path.name]), JPEG)):
            return node
        if scan.is_settled and scan.state == FileState.at(path.parent):
            return None
        return self._scan(path.parent)[1].get(path.name)

    def packed_at(self, path: Path) -> Node | None:
        """Return the node for the packed original that has `path`, even if a real file wins over it, or None."""
        for suffix in _PACK_SUFFIXES:
            if node := self._member_at(path, path.with_name(path.name + suffix), RAW):
                return node
        return self._paired_jpeg_at(path) if is_jpeg_name(path.name) else None

    def find(self, path: Path) -> Node | None:
        """Return the node that the view shows in the place of `path`, which is in the archive, or None."""
        status = status_at(path)
        if status is not None and not self.is_hidden(path, status):
            return Node(path, status)
        return self.packed_at(path)

    def _scan(self, folder: Path) -> tuple[dict[str, Node], dict[str, Node]]:
        """Return the nodes of the real files in `folder` by name, and those of the packed ones.

        It also remembers which pack holds each JPEG that was packed with a raw, to speed up later searches.
        """
        last = self._last_scan(folder)[0]
        state = FileState.at(folder)
        now = time.monotonic()
        first_seen = last.first_seen if state == last.state else now
        real = {}
        statuses = {}
        files = []
        for path in folder.iterdir():
            with suppress(FileNotFoundError):
                status = statuses[path.name] = path.lstat()
                contents = self.contents(path, status)
                files += files_in(path, contents) if contents else []
                # An unfinished output is not listed. It can still be reached, by the command that is writing it.
                if (contents is None or contents.is_lossy) and not is_temporary_name(path.name):
                    real[path.name] = Node(path, status)
        packed = {path.name: file for path, file in exact_files_by_path(files).items()}
        jpeg_packs = {name: file.pack.name for name, file in packed.items() if file.member == JPEG}
        self._last_scan(folder)[0] = _Scan(jpeg_packs, state, first_seen, now - first_seen > _COARSEST_CLOCK_SECONDS)
        return real, {name: Node(file.pack, statuses[file.pack.name], file) for name, file in packed.items()}

    def list_folder(self, folder: Path) -> dict[str, Node]:
        """Return the nodes that the view shows in the place of `folder`, which is in the archive, by their names."""
        real, packed = self._scan(folder)
        return packed | real
