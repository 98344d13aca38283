"""Walking a folder as people keep them: with links, unreadable parts, and the leavings of systems and NAS boxes."""

import fnmatch
import os
import re
import unicodedata
from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from pathlib import Path

from ..base.errors import TriptychError, warn
from ..base.output import TEMPORARY_PREFIX
from ..base.scoped import holding
from ..formats.picture_files import looks_like_picture

SYSTEM, EXCLUDED, REPEATED = (
    "thumbnail, trash or snapshot folders",
    "excluded files or folders",
    "links to folders already taken",
)

_SYSTEM_FOLDERS = (
    # Synology, QNAP, Western Digital, Unraid, Samba, NetApp and ZFS
    r"@eaDir|#recycle|#snapshot|@sharesnap|@SynoResource|\.SynologyWorkingDirectory",
    r"@Recycle|@Recently-Snapshot|\.?@__thumb|\.@__qini|\.@upload_cache|\.wdmc",
    r"\.Recycle(\.Bin)?|[.~]snapshots?|\.zfs",
    # macOS, and its file servers
    r"\.Trash(es)?|\.Spotlight-V100|\.fseventsd|\.TemporaryItems|\.DocumentRevisions-V100|\.MobileBackups",
    r"Backups\.backupdb|__MACOSX|\.Apple(Double|DB|Desktop)|Network Trash Folder|Temporary Items",
    # Windows. An album may well be called Recycled.
    r"\$RECYCLE\.BIN|(?-i:RECYCLE[RD])|System Volume Information",
    # Linux, Android, and programs that sync or catalogue photographs
    r"\.Trash-\d+|\.local/share/Trash|\.cache/thumbnails|\.(sh_)?thumbnails|lost\+found",
    r"\.stversions|\.dropbox\.cache|\.dtrash|[^/]*\.lrdata",
)
_SYSTEM_FOLDER = re.compile(rf"(?i)(^|/)({'|'.join(_SYSTEM_FOLDERS)})$")


def folded(name: str) -> str:
    return unicodedata.normalize("NFC", name).casefold()


def _matches(pattern: str, inner: Path, is_folder: bool) -> bool:
    pattern = folded(pattern).replace(os.sep, "/")
    if pattern.endswith("/") and not is_folder:
        return False
    pattern = pattern.rstrip("/")
    name = folded(inner.as_posix() if "/" in pattern else inner.name)
    pattern = pattern.removeprefix("./").lstrip("/")
    # `**/a` also stands for an `a` at the top, and brackets may simply be part of a name.
    return name == pattern or any(fnmatch.fnmatchcase(name, each) for each in (pattern, pattern.removeprefix("**/")))


@dataclass
class Survey:
    """What one command's walks are to leave out, and what they have left out."""

    #: Shell patterns, in any letter case. One with a slash is for the path within the folder, and others for names.
    exclude: Sequence[str] = ()
    #: Why, by path.
    skipped: dict[Path, str] = field(default_factory=dict)
    faults: dict[Path, TriptychError] = field(default_factory=dict)
    #: The patterns that have matched so far.
    matched: set[str] = field(default_factory=set)

    def excludes(self, inner: Path, is_folder: bool) -> bool:
        matching = {pattern for pattern in self.exclude if _matches(pattern, inner, is_folder)}
        self.matched |= matching
        return bool(matching)


_SURVEY = ContextVar[Survey | None]("survey", default=None)


@contextmanager
def surveying(survey: Survey) -> Iterator[Survey]:
    """Within this, walks obey `survey` and report to it. Elsewhere they warn of their faults."""
    with holding(_SURVEY, survey):
        yield survey


@dataclass(frozen=True)
class Tree:
    #: Sorted. Those behind a link are named through it.
    files: list[Path]
    #: The folder and all that its links lead to, resolved, whether or not they were followed.
    reached: frozenset[Path]

    def holds(self, path: Path) -> bool:
        real = _real(path)
        return not self.reached.isdisjoint([real, *real.parents])


def _real(path: Path) -> Path:
    """Unlike `resolve`, it does not fail on a loop of links."""
    return Path(os.path.realpath(path))


def _unreadable(path: Path, error: OSError) -> TriptychError:
    return TriptychError(f"cannot list it ({error.strerror})", "check the path and its permissions", path)


class _Walk:
    def __init__(self, folder: Path, avoided: Path | None, survey: Survey) -> None:
        self._folder, self._avoided, self._survey = folder, avoided, survey
        self.files: list[Path] = []
        self.reached, self._taken = {_real(folder)}, set[Path]()
        self._waiting = deque([folder])

    def _note_link(self, path: Path) -> bool:
        """Whether it leads to anything."""
        self.reached.add(_real(path))
        try:
            path.stat()
        except OSError as error:
            cause = f"it is a link to {path.readlink()}, which cannot be reached ({error.strerror})"
            self._survey.faults[path] = TriptychError(cause, "mount that drive, or remove the link", path)
            return False
        return True

    def _look_at(self, entry: os.DirEntry[str]) -> None:
        path, is_link = Path(entry.path), entry.is_symlink()
        is_folder = os.path.isdir(path) if is_link else entry.is_dir()  # noqa: PTH112 (it never raises)
        # macOS's `._` companions carry a picture's name, but none of its content.
        if not is_folder and entry.name.startswith(("._", TEMPORARY_PREFIX)):
            return
        is_system = is_folder and any(_SYSTEM_FOLDER.search(each.as_posix()) for each in (path, _real(path)))
        # The patterns are asked first, so that one for a system folder counts as matched.
        if self._survey.excludes(path.relative_to(self._folder), is_folder) or is_system:
            self.reached.update([_real(path)] * is_link)
            self._survey.skipped[path] = SYSTEM if is_system else EXCLUDED
        elif is_link and not self._note_link(path):
            return
        elif is_folder:
            # Links wait, so that a folder which is there itself too is taken under its own name.
            (self._waiting.append if is_link else self._waiting.appendleft)(path)
        elif entry.is_file():
            self.files.append(path)

    def _enter(self, folder: Path) -> None:
        real = _real(folder)
        if self._avoided and real.is_relative_to(self._avoided):
            return
        if real in self._taken or (folder != self._folder and _real(folder.parent).is_relative_to(real)):
            self._survey.skipped[folder] = REPEATED
            return
        self._taken.add(real)
        with os.scandir(folder) as entries:
            for entry in sorted(entries, key=lambda each: each.name):
                self._look_at(entry)

    def run(self) -> None:
        while self._waiting:
            try:
                self._enter(folder := self._waiting.popleft())
            except OSError as error:
                if folder == self._folder:
                    raise _unreadable(folder, error) from error
                self._survey.faults[folder] = _unreadable(folder, error)


def walk(folder: Path, destination: Path | None = None) -> Tree:
    """Every regular file in the tree, once. It never enters `destination`, unless the folder itself lies in that."""
    survey = _SURVEY.get() or Survey()
    avoided = _real(destination) if destination and not _real(folder).is_relative_to(_real(destination)) else None
    own = _Walk(folder, avoided, survey)
    own.run()
    for fault in () if _SURVEY.get() else survey.faults.values():
        warn(f"skipped {fault}")
    return Tree(sorted(own.files), frozenset(own.reached))


def files_under(folder: Path) -> list[Path]:
    return walk(folder).files


def find_pictures(folder: Path) -> list[Path]:
    return [path for path in files_under(folder) if looks_like_picture(path)]
