"""What a file has beside its bytes and its name: its time, mode, owner and extended attributes."""

import errno
import os
import stat
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from .attributes import ACCESS_LIST, read_attributes, write_attributes

#: Windows has neither numeric owners nor permissions for a group and for others.
HAS_OWNERS = hasattr(os, "chown")
_READ_WRITE = 0o666
_SET_ID_BITS = stat.S_ISUID | stat.S_ISGID
#: How far the group's permissions lie to the left of the others', in bits.
_GROUP_SHIFT = 3
_UNCHANGED_ID = -1


@dataclass(frozen=True)
class FileProperties:
    """The properties that a restored or copied file gets back exactly. None stands for one that is not known."""

    #: In nanoseconds since 1970.
    modified: int | None = None
    #: The permission bits.
    mode: int | None = None
    #: The numbers of the user and the group.
    owner: tuple[int, int] | None = None
    attributes: dict[str, bytes] | None = None


@dataclass(frozen=True)
class Inherited:
    """What a new output takes from the files that it was made from, so that it is no more open than they are."""

    #: In nanoseconds since 1970, or None for the time of writing.
    modified: int | None = None
    #: The most permissions that it may have. The umask takes away more.
    mode: int = _READ_WRITE
    #: The user and group for which `mode` is meant.
    owner: tuple[int, int] | None = None
    #: Whether it is given to that user, which only root can do. A pack is, since it may stand in for its source.
    keeps_user: bool = False


def read_properties(file: Path | int) -> FileProperties:
    """Return the present properties of `file`, a path or a descriptor."""
    status = os.stat(file)  # noqa: PTH116 (it may be a descriptor)
    if not HAS_OWNERS:
        return FileProperties(status.st_mtime_ns)
    owner = (status.st_uid, status.st_gid)
    return FileProperties(status.st_mtime_ns, stat.S_IMODE(status.st_mode), owner, read_attributes(file))


def _without_group_privileges(mode: int) -> int:
    """Return the permission bits `mode`, with only those for the group that everybody else has too."""
    return mode & (~stat.S_IRWXG | (mode & stat.S_IRWXO) << _GROUP_SHIFT)


def inherit_from(*sources: Path) -> Inherited:
    """Return what an output takes from its `sources`: the first one's time, and the permissions that they all share.

    A source that is no regular file, such as a pipe, sets no limit.
    """
    files = [read_properties(source) for source in sources if source.is_file()]
    if not files:
        return Inherited()
    mode = _READ_WRITE
    for file in files:
        if file.mode is not None:
            mode &= file.mode
        # With an access list, the group's bits are only a ceiling for the users that it names.
        if file.owner != files[0].owner or ACCESS_LIST in (file.attributes or {}):
            mode = _without_group_privileges(mode)
    return Inherited(files[0].modified, mode, files[0].owner)


def _attempt(change: Callable[..., None], *arguments: object, **options: object) -> bool:
    """Call `change` on a file's properties, and return whether it was allowed. Only a failing disk raises an error.

    Memory cards and network shares refuse modes, owners or dates, each with an error number of its own. `change` is a
    function such as `os.chmod`, and is given `arguments` and the keyword `options`.
    """
    try:
        change(*arguments, **options)
    except (OverflowError, NotImplementedError):
        return False
    except OSError as error:
        if error.errno == errno.EIO:
            raise
        return False
    return True


def set_time(file: Path | int, modified: int | None) -> bool:
    """Give `file` the time `modified`, in nanoseconds since 1970, unless that is None. Return False if it refuses.

    `file` is a path or a descriptor. Both its access time and its modification time are set.
    """
    return modified is None or _attempt(os.utime, file, ns=(modified, modified))


def _set_owner(file: Path | int, owner: tuple[int, int]) -> tuple[int, int]:
    """Give `file` the user and group in `owner`, or the group alone, as far as is allowed. Return what it has then.

    `file` is a path or a descriptor. `owner` and the result are each (user id, group id).
    """
    if not _attempt(os.chown, file, *owner):
        _attempt(os.chown, file, _UNCHANGED_ID, owner[1])
    status = os.stat(file)  # noqa: PTH116
    return status.st_uid, status.st_gid


def restrict_to_sources(descriptor: int, inherited: Inherited) -> None:
    """Make sure that a new file, which was created with the mode of `inherited`, is not open to another group.

    `descriptor` is the open file. `inherited` holds the permissions and the owner of the files that it is made from.
    The file gets their group where that matters, and their user if `inherited.keeps_user`. If the group is refused, its
    own group keeps only the permissions that everybody has.
    """
    if inherited.owner is None or not HAS_OWNERS:
        return
    user, group = inherited.owner
    status = os.fstat(descriptor)
    mode = stat.S_IMODE(status.st_mode)
    group_matters = mode != _without_group_privileges(mode) and status.st_gid != group
    if group_matters or inherited.keeps_user:
        _, new_group = _set_owner(descriptor, (user if inherited.keeps_user else _UNCHANGED_ID, group))
        if new_group != group:
            _attempt(os.chmod, descriptor, _without_group_privileges(mode))


def restore_properties(file: Path | int, properties: FileProperties) -> list[str]:
    """Give `file`, a path or a descriptor, the known ones of `properties`. Return what it cannot hold, in words.

    Only root can restore another user's ownership, so that is not reported. The permissions that were meant for
    another group or user are then left out.
    """
    mode = properties.mode if HAS_OWNERS else None
    if properties.owner is not None and HAS_OWNERS:
        owner = _set_owner(file, properties.owner)
        if mode is not None and owner[1] != properties.owner[1]:
            mode = _without_group_privileges(mode)
        if mode is not None and owner != properties.owner:
            mode &= ~_SET_ID_BITS
    elif mode is not None:
        mode &= ~_SET_ID_BITS
    lost = []
    if properties.attributes is not None:
        lost += [f"the attribute {name}" for name in write_attributes(file, properties.attributes)]
    if mode is not None and not _attempt(os.chmod, file, mode):
        lost.append(f"the mode {mode:o}")
    if not set_time(file, properties.modified):
        lost.append("the modification time")
    return lost


def copy_link_properties(link: Path, source: os.stat_result) -> None:
    """Give the symbolic link `link` the owner and time in `source`, another link's status, as far as is allowed."""
    if HAS_OWNERS:
        _attempt(os.chown, link, source.st_uid, source.st_gid, follow_symlinks=False)
    _attempt(os.utime, link, ns=(source.st_atime_ns, source.st_mtime_ns), follow_symlinks=False)


@dataclass(frozen=True)
class FileState:
    """A file's identity, size and times. If they are as before, nothing has written to it, or replaced it."""

    #: The numbers of its device and inode, which all of its hard links share.
    identity: tuple[int, int]
    size: int
    #: When its bytes were last changed, and when anything about it was, in nanoseconds since 1970.
    modified: int
    changed: int

    @classmethod
    def of(cls, status: os.stat_result) -> "FileState":
        """Return the state (identity, size and times) that is in a file's `status`, the result of `os.stat`."""
        return cls((status.st_dev, status.st_ino), status.st_size, status.st_mtime_ns, status.st_ctime_ns)

    def equals_but_for_links(self, other: "FileState") -> bool:
        """Return whether `other` is this state, apart from the time that adding or removing a hard link also sets."""
        return (self.identity, self.size, self.modified) == (other.identity, other.size, other.modified)

    @classmethod
    def at(cls, path: Path) -> "FileState | None":
        """Return the state of the file at `path`, or of the one that a link there leads to. None if there is none."""
        try:
            return cls.of(path.stat())
        except (FileNotFoundError, NotADirectoryError):
            return None
