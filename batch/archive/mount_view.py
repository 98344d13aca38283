"""The operations of the file system that `rawmeta mount` shows. Nothing here needs FUSE.

Each public method is the system call of its name, and raises `OSError` as that does. A `path` starts with a slash, at
the top of the view; it is None for an open file that has been deleted. A `handle` is what `open` or `create` returned.
"""

import errno
import importlib
import itertools
import os
import shutil
import stat
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from ...base.durable import sync_descriptor, sync_folder
from ...base.errors import TriptychError
from ...base.locks import locked_folders_of
from ...base.properties import HAS_OWNERS, FileState
from ...codec.pack.api import JPEG, RAW
from ...codec.pack.bitstream.files import is_jpeg_name
from ...formats.container import PACK, codec_at
from .contents import PackedFile
from .mount_cache import PartCache
from .mount_files import Log, OpenOriginal, RealFile, ViewOptions, os_error
from .mount_index import ArchiveIndex, Node, status_at
from .mount_pairs import rename_jpeg, split_pair
from .mount_status import is_root, shown_status
from .names import has_pack_name, pack_name
from .originals import check_unchanged, is_copy_of

#: The one cause in the log that is no failure.
DELETED = "a program has deleted this pack through the view"
_CHANGING_FLAGS = os.O_WRONLY | os.O_RDWR | os.O_TRUNC
_NO_ATTRIBUTE = getattr(errno, "ENOATTR", None) or errno.ENODATA
#: In place of a time, these ask `utimens` for the present, and for no change.
UTIME_NOW, UTIME_OMIT = (1 << 30) - 1, (1 << 30) - 2
_STATFS_FIELDS = ("bsize", "frsize", "blocks", "bfree", "bavail", "files", "ffree", "favail", "namemax")
_USUAL_BLOCK_BYTES = 4096


class ArchiveView:
    """Shows each exact pack of an archive as its original, and all else as it is. Any thread may call any method."""

    def __init__(self, archive: Path, options: ViewOptions, log: Log) -> None:
        """Show the folder `archive`. `log` is told of damage, of each deleted pack, and of why a call is refused.

        `options` gives the cache's size, the checkpoint, the pixel limit, and whether packs may be deleted and other
        users let in. `log` is a function that takes each message as an error.
        """
        self.archive = archive.resolve()
        self.cache = PartCache(options.cache_bytes)
        #: Returns the ids of the user and the group that made the present call, where that is known.
        self.caller: Callable[[], tuple[int, int]] | None = None
        self._options = options
        self._log = log
        self._device = self.archive.stat().st_dev
        self._index = ArchiveIndex(options.max_pixels, log)
        self._open_files: dict[int, RealFile | OpenOriginal] = {}
        self._handles = itertools.count(1)
        #: Is held to rename or delete.
        self._renaming = threading.Lock()

    def _locate(self, path: str | None) -> Path:
        """Return the place in the archive for the view's `path`. None stands for a deleted file, and fails."""
        if path is None or os.pardir in path.split("/"):
            raise os_error(errno.ENOENT)
        return self.archive / path.lstrip("/")

    def _node(self, path: str | None) -> Node:
        """Return the node that the view shows at `path`, which starts with a slash at the view's top.

        Raise `ENOENT` if there is none, or if `path` is None, which stands for a deleted file.
        """
        place = self._locate(path)
        node = Node(place, place.stat()) if place == self.archive else self._index.find(place)
        if node is None:
            raise os_error(errno.ENOENT)
        return node

    # The rules that protect packs.

    def _refusal(self, place: Path, cause: str, remedy: str, number: int = errno.EPERM) -> OSError:
        """Log the `cause` and `remedy` of a refusal at `place`, and return the error with this `number` to raise.

        A refusal is an operation that the view denies, to protect a pack. `place` is the path in the archive, and
        `number` is an `errno` code.
        """
        self._log(TriptychError(cause, remedy, place))
        return os_error(number)

    def _is_protected(self, node: Node) -> bool:
        """Return whether `node` is a packed file, or a pack that is shown as it is, such as a lossy one."""
        if node.packed or self._index.contents(node.path, node.status):
            return True
        # FAT and Windows ignore dots and spaces at the end of a name.
        is_alias = has_pack_name(node.path.parent / node.path.name.rstrip(". "))
        return is_alias and stat.S_ISREG(node.status.st_mode) and codec_at(node.path) == PACK

    def _changeable(self, path: str | None) -> Path:
        """Return the real file, folder or link at `path`. Refuse if changing it would change a pack.

        `path` is a name in the view, or None for a deleted file, which fails. The result is its path in the archive.
        """
        node = self._node(path)
        has_hard_links = stat.S_ISREG(node.status.st_mode) and node.status.st_nlink > 1
        if self._is_protected(node) or (has_hard_links and codec_at(node.path) == PACK):
            raise self._refusal(self._locate(path), "a packed file cannot be changed", "save under another name")
        return node.path

    def _check_not_hidden(self, place: Path) -> None:
        """Log a refusal and raise `EPERM` if the archive's path `place` is that of a hidden pack.

        A pack is hidden if it is exact, since the view shows its original instead.
        """
        if self._index.is_hidden(place, status_at(place)):
            raise self._refusal(place, "a hidden pack has this name", "choose another name")

    def _check_not_named_as_pack(self, place: Path) -> None:
        """Refuse if a file at `place` would be taken for a pack, and so vanish from the view.

        `place` is a path in the archive. To refuse is to log the reason and raise `EPERM`.
        """
        if has_pack_name(place):
            raise self._refusal(place, "this is a pack's name", "choose another, or put packs into the archive itself")

    def _free_place(self, path: str) -> Path:
        """Return the place in the archive for something new at `path`. Refuse if the name is taken."""
        place = self._locate(path)
        if self._index.find(place):
            raise os_error(errno.EEXIST)
        self._check_not_hidden(place)
        return place

    def _give_to_caller(self, place: Path) -> None:
        """If root has mounted the view for all users, make the new file at `place` that of the user who made it."""
        if self.caller and self._options.allow_other and is_root():
            user, group = self.caller()
            inherits_group = place.parent.stat().st_mode & stat.S_ISGID
            with suppress(OSError):  # Some file systems have no owners.
                os.chown(place, user, -1 if inherits_group else group, follow_symlinks=False)

    @contextmanager
    def _renaming_or_deleting(self) -> Iterator[None]:
        """Let no other rename or deletion run beside the `with` block. Log a `TriptychError` from it as a refusal."""
        try:
            with self._renaming:
                yield
        except TriptychError as error:
            self._log(error)
            raise os_error(getattr(error.__cause__, "errno", None) or errno.EPERM) from None

    # Looking.

    def getattr(self, path: str | None, handle: int | None = None) -> dict[str, int]:
        """Return the status of the open file with `handle`, or else of `path`, which is None once it is deleted.

        The keys are the names of the fields, such as `st_size`. Times are in nanoseconds.
        """
        file = self._open_files.get(handle or 0)
        if isinstance(file, RealFile):
            node = Node(self.archive, os.fstat(file.descriptor))
        else:
            node = Node(file.file.pack, file.pack_status, file.file) if file else self._node(path)
        return shown_status(node, self._device, self._options.allow_other)

    def readdir(self, path: str | None) -> dict[str, dict[str, int]]:
        """Return the status of all that is in the folder at `path`, by name. A deleted one, None, fails."""
        nodes = self._index.list_folder(self._locate(path))
        return {name: shown_status(nodes[name], self._device, self._options.allow_other) for name in sorted(nodes)}

    def readlink(self, path: str) -> str:
        """Return the target of the link at `path` as it is. So a relative link to a packed original works again."""
        return os.readlink(self._node(path).path)  # noqa: PTH115 (`Path` would tidy the target)

    def statfs(self, path: str) -> dict[str, int]:
        """Return the size and the free space of the disk behind `path`, by the names of the fields of `statvfs`."""
        if not hasattr(os, "statvfs"):
            total, _, free = (size // _USUAL_BLOCK_BYTES for size in shutil.disk_usage(self.archive))
            sizes = {"f_bsize": _USUAL_BLOCK_BYTES, "f_frsize": _USUAL_BLOCK_BYTES}
            return sizes | {"f_blocks": total, "f_bfree": free, "f_bavail": free}
        node = self._node(path)
        usage = os.statvfs(node.path if stat.S_ISDIR(node.status.st_mode) else node.path.parent)
        return {f"f_{name}": getattr(usage, f"f_{name}") for name in _STATFS_FIELDS}

    # Open files.

    def _register(self, file: RealFile | OpenOriginal) -> int:
        """Return a new handle for the open `file`.

        `file` is a real file, or an original that is read from its pack. The view keeps it until it is released.
        """
        handle = next(self._handles)
        self._open_files[handle] = file
        return handle

    def _real_file(self, handle: int) -> RealFile:
        """Return the open file with `handle`, which must not be a packed one."""
        file = self._open_files[handle]
        if not isinstance(file, RealFile):
            raise os_error(errno.EBADF)
        return file

    def open(self, path: str, flags: int) -> int:
        """Open the file at `path` with the `flags` of `os.open`, and return its handle. A packed one is read-only."""
        if flags & _CHANGING_FLAGS:
            return self._register(RealFile(self._changeable(path), flags & ~os.O_CREAT))
        node = self._node(path)
        if node.packed:
            return self._register(OpenOriginal(node.packed, self.cache, self._options, self._log))
        return self._register(RealFile(node.path, flags & ~os.O_CREAT))

    def create(self, path: str, mode: int, flags: int) -> int:
        """Open the file at `path` with `flags` as `open` does, but create it with `mode` if it is missing."""
        if not flags & os.O_EXCL and self._index.find(self._locate(path)):
            return self.open(path, flags)
        place = self._free_place(path)
        self._check_not_named_as_pack(place)
        handle = self._register(RealFile(place, flags | os.O_CREAT | os.O_EXCL, stat.S_IMODE(mode)))
        self._give_to_caller(place)
        return handle

    def _has_been_replaced(self, path: str | None, file: OpenOriginal) -> bool:
        """Return whether the view now shows other bytes at `path` than those of `file`, which was opened there.

        `file` is an open original that is read from its pack. `path` is None once it is deleted, which gives False.
        """
        node = None if path is None else self._index.find(self._locate(path))
        if node is None:
            return False
        if node.packed:
            return node.packed.entry is None or node.packed.entry.sha256 != file.entry.sha256
        # A real file with the original's size and time is what unpacking in place leaves.
        return (node.status.st_size, node.status.st_mtime_ns) != (file.entry.size, file.entry.modified)

    def is_open_as_another_file(self, handle: int) -> bool:
        """Return whether the packed file with `handle` has taken the name of another one that is still open."""
        file = self._open_files[handle]
        if not isinstance(file, OpenOriginal):
            return False
        others = [other for other in list(self._open_files.values()) if isinstance(other, OpenOriginal)]
        return any(other.entry.sha256 != file.entry.sha256 and other.file.path == file.file.path for other in others)

    def read(self, path: str | None, size: int, offset: int, handle: int, may_be_read_ahead: bool = False) -> bytes:
        """Return `size` bytes from `offset` of the open file with `handle`.

        `path` is its present name, or None once it is deleted. `may_be_read_ahead` says that the kernel may only be
        reading ahead, so a read that would decode a pack's sensor data may fail with `EAGAIN` instead.
        """
        file = self._open_files[handle]
        if isinstance(file, RealFile):
            return file.read(size, offset)
        data = file.read(size, offset, may_be_read_ahead)
        # The kernel keeps one set of pages for a name, in which the old file's must not mix with the new one's.
        if self._has_been_replaced(path, file):
            raise file.failure(TriptychError("another file took its name while it was open", "open it again"))
        return data

    def write(self, data: bytes, offset: int, handle: int) -> int:
        """Write `data` at `offset` of the open file with `handle`, and return how many bytes were written."""
        return self._real_file(handle).write(data, offset)

    def truncate(self, path: str | None, length: int, handle: int | None = None) -> None:
        """Cut or extend a file to `length` bytes: the open one with `handle`, or else the one at `path`.

        `path` is None once the file is deleted.
        """
        os.truncate(self._real_file(handle).descriptor if handle else self._changeable(path), length)

    def fsync(self, handle: int) -> None:
        """Wait until the open file with `handle` is on the disk."""
        file = self._open_files[handle]
        if isinstance(file, RealFile):
            sync_descriptor(file.descriptor)

    def fsyncdir(self, path: str | None) -> None:
        """Wait until the names in the folder at `path` are on the disk. A deleted one, None, fails."""
        sync_folder(self._locate(path))

    def release(self, handle: int) -> None:
        """Close the open file with `handle`."""
        self._open_files.pop(handle).close()

    # New names.

    def mkdir(self, path: str, mode: int) -> None:
        """Create a folder at `path`, with the permission bits `mode`."""
        place = self._free_place(path)
        place.mkdir(stat.S_IMODE(mode))
        self._give_to_caller(place)

    def symlink(self, path: str, target: str) -> None:
        """Create a symbolic link at `path`, which leads to `target`."""
        place = self._free_place(path)
        os.symlink(target, place)  # noqa: PTH211 (`Path` would tidy the target)
        self._give_to_caller(place)

    def link(self, path: str, existing: str) -> None:
        """Make `path` a hard link to the real file `existing`. For a packed file, programs fall back on renaming."""
        node = self._node(existing)
        if self._is_protected(node):
            raise os_error(errno.EPERM)
        place = self._free_place(path)
        self._check_not_named_as_pack(place)
        os.link(node.path, place, follow_symlinks=os.link not in os.supports_follow_symlinks)

    # Renaming and deleting.

    def _jpeg_to_part_from(self, node: Node) -> PackedFile | None:
        """Return the JPEG that was packed with a raw in the pack behind `node`, unless a copy of it is in its place.

        Such a JPEG depends on the pack, so it needs one of its own before that is moved or deleted. The result is None
        if there is no such JPEG.
        """
        contents = self._index.contents(node.path, node.status)
        if contents is None or contents.jpeg is None:
            return None
        jpeg = PackedFile(node.path, contents, JPEG)
        shown = self._index.find(jpeg.path)
        if shown is None or shown.packed == jpeg:
            return jpeg
        if shown.packed:
            is_copy = shown.packed.entry is not None and shown.packed.entry.sha256 == contents.jpeg.sha256
        else:
            is_copy = stat.S_ISREG(shown.status.st_mode) and is_copy_of(shown.path, contents.jpeg)
        return None if is_copy else jpeg

    def _alone_in_pack(self, path: str) -> Node:
        """Return the node at `path`, after giving it a pack of its own if another file depends on its pack."""
        jpeg = self._jpeg_to_part_from(self._node(path))
        if jpeg:
            split_pair(jpeg, self._options)
        return self._node(path)

    def _rename_packed(self, old: str, file: PackedFile, target: Path) -> None:
        """Rename `file`, which the view shows at `old`, so that it is shown in the place of `target`.

        `file` is one original in a pack, and `target` is a path in the archive. The pack is renamed, after a raw and
        its JPEG have been parted if need be. A JPEG that stays beside its raw is renamed within the pack.
        """
        new_pack = target.with_name(pack_name(target))
        if not has_pack_name(new_pack):
            raise os_error(errno.EINVAL)
        if self._index.packed_at(target) or status_at(new_pack):
            raise self._refusal(target, "a pack has this name already", "choose another name", errno.EEXIST)
        stays_in_folder = target.parent == file.pack.parent
        if file.member == JPEG and stays_in_folder and is_jpeg_name(target.name):
            rename_jpeg(file, target.name, self._options)
            return
        jpeg_would_stay = (
            PackedFile(new_pack, file.contents, JPEG).path == PackedFile(file.pack, file.contents, JPEG).path
        )
        node = self._node(old) if file.member == RAW and jpeg_would_stay else self._alone_in_pack(old)
        with locked_folders_of([node.path, new_pack]):
            check_unchanged(node.path, FileState.of(node.status))
            if os.path.lexists(new_pack):
                raise os_error(errno.EEXIST)
            node.path.rename(new_pack)

    def _rename_real(self, source: Node, target: Path) -> None:
        """Rename the real file, folder or link `source` to `target`.

        `target` is a path in the archive. A rename is refused if it would replace an exact pack, give or take away a
        pack's suffix, or move a packed JPEG along with a lossy pack.
        """
        is_pack = self._index.contents(source.path, source.status) is not None
        if is_pack and not has_pack_name(target):
            raise self._refusal(source.path, "a pack must keep its suffix", "end the name with .rwm")
        if target.parent != source.path.parent and self._jpeg_to_part_from(source):
            raise self._refusal(source.path, "its JPEG would move with it", "move the pack itself, in the archive")
        if stat.S_ISREG(source.status.st_mode) and not is_pack:
            self._check_not_named_as_pack(target)
        with locked_folders_of([source.path, target]):
            # Another program may have packed something meanwhile.
            self._check_not_hidden(target)
            source.path.replace(target)

    def rename(self, old: str, new: str) -> None:
        """Rename `old` to `new`. That may replace a real file, but never a packed one or a pack."""
        with self._renaming_or_deleting():
            source = self._node(old)
            if old == new:
                return
            target = self._locate(new)
            replaced = self._index.find(target)
            if replaced and self._is_protected(replaced):
                raise self._refusal(target, "a packed file cannot be replaced", "save under another name")
            self._check_not_hidden(target)
            if source.packed is None:
                self._rename_real(source, target)
                return
            if replaced and stat.S_ISDIR(replaced.status.st_mode):
                raise os_error(errno.EISDIR)
            self._rename_packed(old, source.packed, target)
            if replaced:
                target.unlink(missing_ok=True)

    def unlink(self, path: str) -> None:
        """Delete the file or link at `path`. A packed file is deleted only if the options allow it."""
        with self._renaming_or_deleting():
            is_packed = self._is_protected(self._node(path))
            if is_packed and not self._options.allow_delete:
                raise self._refusal(self._locate(path), "a packed file is not deleted", "mount with --allow-delete")
            node = self._alone_in_pack(path)
            with locked_folders_of([node.path]):
                if node.packed:
                    check_unchanged(node.path, FileState.of(node.status))
                node.path.unlink()
            if is_packed:
                self._log(TriptychError(DELETED, path=node.path))

    def rmdir(self, path: str) -> None:
        """Delete the empty folder at `path`."""
        self._node(path).path.rmdir()

    # Properties.

    def chmod(self, path: str | None, mode: int) -> None:
        """Set the permission bits of the real file at `path` to `mode`. A deleted one, None, fails."""
        place = self._changeable(path)
        if place.is_symlink():
            raise os_error(errno.ENOTSUP)
        place.chmod(stat.S_IMODE(mode))

    def chown(self, path: str | None, user: int, group: int) -> None:
        """Set the ids of the `user` and the `group` of the real file at `path`. An id of -1 stays as it is.

        A `path` of None stands for a deleted file, and fails.
        """
        place = self._changeable(path)
        if HAS_OWNERS:
            os.chown(place, user, group, follow_symlinks=False)

    def utimens(self, path: str | None, times: tuple[int, int] | None = None) -> None:
        """Set the `times` of the last access and change of the real file at `path`, in nanoseconds.

        Without `times`, both become the present. A `path` of None stands for a deleted file, and fails.
        """
        place = self._changeable(path)
        follow = os.utime not in os.supports_follow_symlinks
        if times in (None, (UTIME_NOW, UTIME_NOW)):
            os.utime(place, follow_symlinks=follow)  # Unlike any other time, this needs only the permission to write.
            return
        status = place.lstat()
        pairs = zip(times or (), (status.st_atime_ns, status.st_mtime_ns), strict=True)
        accessed, modified = ({UTIME_NOW: time.time_ns(), UTIME_OMIT: old}.get(new, new) for new, old in pairs)
        os.utime(place, ns=(accessed, modified), follow_symlinks=follow)

    def _call_attributes(self, function: str, place: Path, *arguments: Any) -> Any:
        """Call the system's `function` for extended attributes on `place` with `arguments`. A link has none."""
        library = importlib.import_module("xattr") if sys.platform == "darwin" else os
        if not hasattr(library, function) or place.is_symlink():
            raise os_error(errno.ENOTSUP)
        return getattr(library, function)(place, *arguments)

    def listxattr(self, path: str) -> list[str]:
        """Return the names of the extended attributes at `path`. A packed file has those that its pack records."""
        node = self._node(path)
        if node.packed:
            return list(node.packed.attributes)
        return [] if stat.S_ISLNK(node.status.st_mode) else list(self._call_attributes("listxattr", node.path))

    def getxattr(self, path: str, name: str) -> bytes:
        """Return the value of the extended attribute `name` of the file at `path`."""
        node = self._node(path)
        if node.packed is None and not stat.S_ISLNK(node.status.st_mode):
            return self._call_attributes("getxattr", node.path, name)
        if node.packed is None or name not in node.packed.attributes:
            raise os_error(_NO_ATTRIBUTE)
        return node.packed.attributes[name]

    def setxattr(self, path: str, name: str, value: bytes, flags: int = 0) -> None:
        """Set the extended attribute `name` of the real file at `path` to `value`, with `os.setxattr`'s `flags`."""
        self._call_attributes("setxattr", self._changeable(path), name, value, flags)

    def removexattr(self, path: str, name: str) -> None:
        """Remove the extended attribute `name` from the real file at `path`."""
        self._call_attributes("removexattr", self._changeable(path), name)
