"""Listing the files under a folder, with care for links, unreadable parts, and the trash and thumbnails of systems."""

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
from ..base.output import TEMPORARY_PREFIX, is_temporary_name
from ..base.scoped import scoped_value
from ..formats.picture_files import looks_like_picture

# The reasons for skipping a path, worded for a batch's summary.
SYSTEM = "thumbnail, trash or snapshot folders"
EXCLUDED = "excluded files or folders"
REPEATED = "links to folders already taken"
PACKED = "links to files that are now packs"

#: A pack's name is its original's, with this added.
PACK_SUFFIX = ".rwm"
JPEG_SUFFIXES = (".jpg", ".jpeg")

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
#: macOS's AppleDouble files start with this. They carry a picture's name, but none of its content.
APPLE_DOUBLE_PREFIX = "._"


def fold_name(name: str) -> str:
    """Normalise a name, so that names which differ only in letter case or Unicode composition compare equal."""
    return unicodedata.normalize("NFC", name).casefold()


def _matches_pattern(pattern: str, relative_path: Path, is_folder: bool) -> bool:
    """Return whether an `--exclude` shell pattern matches a path, given relative to the folder that is being walked.

    Letter case is ignored. A pattern that ends with a slash matches only if `is_folder`. One with any other slash is
    compared with the whole relative path, and one without with the last name alone.
    """
    pattern = fold_name(pattern).replace(os.sep, "/")
    if pattern.endswith("/") and not is_folder:
        return False
    pattern = pattern.rstrip("/")
    name = fold_name(relative_path.as_posix() if "/" in pattern else relative_path.name)
    pattern = pattern.removeprefix("./").lstrip("/")
    if name == pattern:  # Brackets may simply be part of a name.
        return True
    # `**/a` also stands for an `a` at the top.
    return fnmatch.fnmatchcase(name, pattern) or fnmatch.fnmatchcase(name, pattern.removeprefix("**/"))


@dataclass
class WalkContext:
    """What the folder walks of one command share: the patterns to exclude, and a record of what was left out."""

    #: The shell patterns given with `--exclude`.
    exclude: Sequence[str] = ()
    #: The paths that were skipped on purpose, each with its reason: `SYSTEM`, `EXCLUDED`, `REPEATED` or `PACKED`.
    skipped: dict[Path, str] = field(default_factory=dict)
    #: The unreadable folders and broken links, each with its error.
    errors: dict[Path, TriptychError] = field(default_factory=dict)
    #: The patterns that have matched so far.
    matched_patterns: set[str] = field(default_factory=set)

    def excludes(self, relative_path: Path, is_folder: bool) -> bool:
        """Return whether any pattern matches a path within the walked folder, and record the patterns that do."""
        matching = {pattern for pattern in self.exclude if _matches_pattern(pattern, relative_path, is_folder)}
        self.matched_patterns |= matching
        return bool(matching)


_WALK_CONTEXT = ContextVar[WalkContext | None]("walk_context", default=None)


@contextmanager
def using_walk_context(context: WalkContext) -> Iterator[WalkContext]:
    """Make every folder walk within the block obey the patterns of `context`, and record its errors there.

    Outside such a block, a walk excludes nothing and gives its errors as warnings.
    """
    with scoped_value(_WALK_CONTEXT, context):
        yield context


def skipped_paths() -> dict[Path, str]:
    """Return the paths that the walks within `using_walk_context` have skipped so far, each with its reason."""
    context = _WALK_CONTEXT.get()
    return dict(context.skipped) if context else {}


@dataclass(frozen=True)
class Tree:
    """The result of walking a folder."""

    #: The regular files, sorted. Those behind a link are named through the link.
    files: list[Path]
    #: The real paths of the folder and of the targets of all its links, whether or not they were followed.
    roots: frozenset[Path]
    #: Only a whole walk fills these, each sorted: the subfolders, the symbolic links, and pipes, sockets and devices.
    folders: list[Path] = field(default_factory=list)
    links: list[Path] = field(default_factory=list)
    special_files: list[Path] = field(default_factory=list)

    def contains(self, path: Path) -> bool:
        """Return whether `path`, which need not exist, lies in the folder or in anything that its links lead to."""
        real_path = _real_path(path)
        return not self.roots.isdisjoint([real_path, *real_path.parents])


def _real_path(path: Path) -> Path:
    """Return the absolute path with all links resolved. Unlike `Path.resolve`, this survives a loop of links."""
    return Path(os.path.realpath(path))


def is_same_folder(first: Path, second: Path) -> bool:
    """Return whether two paths lead to one existing folder, even through a link or a second mount."""
    return first.is_dir() and second.is_dir() and first.samefile(second)


def _is_system_folder(folder: Path) -> bool:
    """Return whether `folder`, or the folder that it links to, is named like a trash, thumbnail or snapshot folder."""
    return any(_SYSTEM_FOLDER.search(path.as_posix()) for path in (folder, _real_path(folder)))


class _Walker:
    """The state of one walk through a folder."""

    def __init__(self, top: Path, avoided: Path | None, context: WalkContext) -> None:
        """Prepare to walk the folder `top`, without ever entering the real path `avoided`.

        `context` gives the patterns to exclude, and receives the skipped paths and the errors.
        """
        self._top = top
        self._avoided = avoided
        self._context = context
        self._visited: set[Path] = set()
        self._pending = deque([top])
        self.files: list[Path] = []
        self.roots = {_real_path(top)}

    def _check_link(self, link: Path) -> bool:
        """Return whether a symbolic link's target can be reached. If it cannot, record an error."""
        try:
            link.stat()
        except OSError as error:
            if os.path.lexists(os.path.realpath(link) + PACK_SUFFIX):
                self._context.skipped[link] = PACKED
                return False
            cause = f"it is a link to {link.readlink()}, which cannot be reached ({error.strerror})"
            self._context.errors[link] = TriptychError(cause, "mount that drive, or remove the link", link)
            return False
        return True

    def _visit_entry(self, entry: os.DirEntry[str]) -> None:
        """Handle one entry of a folder: collect a file, queue a subfolder, or record why it is left out."""
        path = Path(entry.path)
        is_link = entry.is_symlink()
        is_folder = os.path.isdir(path) if is_link else entry.is_dir()  # noqa: PTH112 (it never raises)
        if not is_folder and entry.name.startswith((APPLE_DOUBLE_PREFIX, TEMPORARY_PREFIX)):
            return
        if is_link:
            self.roots.add(_real_path(path))
        # The patterns are always tried, so that one for a system folder counts as matched.
        is_excluded = self._context.excludes(path.relative_to(self._top), is_folder)
        if is_folder and _is_system_folder(path):
            self._context.skipped[path] = SYSTEM
        elif is_excluded:
            self._context.skipped[path] = EXCLUDED
        elif is_link and not self._check_link(path):
            return
        elif is_folder and is_link:
            # Links go last, so that a folder which is also in the tree itself is listed under its real name.
            self._pending.append(path)
        elif is_folder:
            self._pending.appendleft(path)
        elif entry.is_file():
            self.files.append(path)

    def _visit_folder(self, folder: Path) -> None:
        """Visit each entry of `folder`, unless it is to be avoided, was visited before, or links to an ancestor.

        The folder to be avoided is the one that a batch writes into.
        """
        real_path = _real_path(folder)
        if self._avoided and real_path.is_relative_to(self._avoided):
            return
        links_to_ancestor = folder != self._top and _real_path(folder.parent).is_relative_to(real_path)
        if real_path in self._visited or links_to_ancestor:
            self._context.skipped[folder] = REPEATED
            return
        self._visited.add(real_path)
        with os.scandir(folder) as entries:
            for entry in sorted(entries, key=lambda entry: entry.name):
                self._visit_entry(entry)

    def run(self) -> None:
        """Walk the whole tree. An unreadable subfolder is recorded as an error; an unreadable top folder raises one."""
        while self._pending:
            folder = self._pending.popleft()
            try:
                self._visit_folder(folder)
            except OSError as error:
                cause = f"cannot list it ({error.strerror})"
                unreadable = TriptychError(cause, "check the path and its permissions", folder)
                if folder == self._top:
                    raise unreadable from error
                self._context.errors[folder] = unreadable

    def tree(self) -> Tree:
        """Return what `run` has found.

        That is the walked folder's sorted files, and the real paths of the folder and of its links' targets.
        """
        return Tree(sorted(self.files), frozenset(self.roots))


class _WholeWalker(_Walker):
    """A walk that lists entries of every kind, and follows no link."""

    def __init__(self, top: Path, avoided: Path | None, context: WalkContext) -> None:
        """Take the arguments of `_Walker`.

        The folder `top` is walked without ever entering the real path `avoided`. `context` gives the patterns to
        exclude, and receives the skipped paths and the errors.
        """
        super().__init__(top, avoided, context)
        self.folders: list[Path] = []
        self.links: list[Path] = []
        self.special_files: list[Path] = []

    def _visit_entry(self, entry: os.DirEntry[str]) -> None:
        """Collect one entry of a folder by its kind, or record why it is left out."""
        path = Path(entry.path)
        is_folder = entry.is_dir(follow_symlinks=False)
        is_our_own = _real_path(path) == self._avoided if is_folder else is_temporary_name(entry.name)
        if is_our_own:
            return
        is_excluded = self._context.excludes(path.relative_to(self._top), is_folder)
        if is_folder and _is_system_folder(path):
            self._context.skipped[path] = SYSTEM
        elif is_excluded:
            self._context.skipped[path] = EXCLUDED
        elif entry.is_symlink():
            self.links.append(path)
        elif is_folder:
            self.folders.append(path)
            self._pending.appendleft(path)
        else:
            (self.files if entry.is_file() else self.special_files).append(path)

    def tree(self) -> Tree:
        """Return what `run` has found.

        That is the walked folder's real path, and its files, subfolders, links and special files, each sorted.
        """
        others = map(sorted, (self.folders, self.links, self.special_files))
        return Tree(sorted(self.files), frozenset(self.roots), *others)


def walk(folder: Path, destination: Path | None = None, whole: bool = False) -> Tree:
    """List the regular files under `folder`, following links but entering each folder only once.

    System folders and excluded paths are left out. So is `destination`, the folder that a batch writes into, unless
    `folder` itself lies within it. A `whole` walk follows no link, and also lists links, folders and `._*` files.
    """
    shared_context = _WALK_CONTEXT.get()
    context = shared_context or WalkContext()
    avoided = None
    if destination and not _real_path(folder).is_relative_to(_real_path(destination)):
        avoided = _real_path(destination)
    walker = (_WholeWalker if whole else _Walker)(folder, avoided, context)
    walker.run()
    if shared_context is None:
        for error in context.errors.values():
            warn(f"skipped {error}")
    return walker.tree()


def files_under(folder: Path) -> list[Path]:
    """Return the sorted files in `folder` and its subfolders, without system folders and excluded paths."""
    return walk(folder).files


def find_pictures(folder: Path) -> list[Path]:
    """Return the sorted files in `folder` and its subfolders that look like pictures."""
    return [path for path in files_under(folder) if looks_like_picture(path)]
