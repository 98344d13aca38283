"""The size, times, mode, owner and inode number that a mounted view shows for a file."""

import os
import stat

from ...base.properties import HAS_OWNERS
from ...codec.pack.api import JPEG
from .mount_index import Node

_BLOCK_BYTES = 512
#: Programs choose their buffers by this. A larger one would reach from a raw's records into its sensor data.
_PREFERRED_READ_BYTES = 4096
#: A JPEG's inode number is that of its raw's pack with this bit inverted.
_JPEG_INODE_BIT = 1 << 62
#: On another disk than the archive's top folder, the device number is mixed into the inode number at these bits.
_DEVICE_SHIFT = 44
_DEVICE_RANGE = (1 << 17) - 1


def is_root() -> bool:
    """Return whether this process may give files to any user."""
    return HAS_OWNERS and os.geteuid() == 0


def _inode_number(node: Node, archive_device: int) -> int:
    """Return the inode number that a view shows for `node`, which only its hard links share.

    `archive_device` is the device number of the archive's top folder.
    """
    number = node.status.st_ino
    if node.status.st_dev != archive_device:
        number ^= (node.status.st_dev % _DEVICE_RANGE + 1) << _DEVICE_SHIFT
    return number ^ _JPEG_INODE_BIT if node.packed and node.packed.member == JPEG else number


def _closed_as(mode: int, pack_mode: int) -> int:
    """Return `mode` without any permission for the group, or for others, if `pack_mode` does not let them read.

    `mode` holds the permission bits of an original, and `pack_mode` those of its pack.
    """
    for read_bit, all_bits in ((stat.S_IRGRP, stat.S_IRWXG), (stat.S_IROTH, stat.S_IRWXO)):
        if not pack_mode & read_bit:
            mode &= ~all_bits
    return mode


def shown_status(node: Node, archive_device: int, is_shared: bool) -> dict[str, int]:
    """Return the fields of the status of `node` by their names, with times in nanoseconds.

    A packed file has what unpacking would give it. But if the view `is_shared` with other users, it is no more open
    than its pack. `archive_device` is the device number of the archive's top folder.
    """
    status = node.status
    fields = {
        "st_ino": _inode_number(node, archive_device),
        "st_mode": status.st_mode,
        "st_nlink": status.st_nlink,
        "st_uid": status.st_uid,
        "st_gid": status.st_gid,
        "st_size": status.st_size,
        "st_blocks": getattr(status, "st_blocks", 0),
        "st_blksize": _PREFERRED_READ_BYTES,
        "st_atime": status.st_atime_ns,
        "st_mtime": status.st_mtime_ns,
        "st_ctime": status.st_ctime_ns,
    }
    entry = node.packed.entry if node.packed else None
    if entry is None:
        return fields
    # With fewer blocks than its size needs, programs would take the file for one with holes.
    fields |= {"st_size": entry.size, "st_blocks": -(-entry.size // _BLOCK_BYTES)}
    if entry.modified is not None:
        fields["st_mtime"] = entry.modified
    if entry.mode is not None:
        fields["st_mode"] = stat.S_IFREG | (_closed_as(entry.mode, status.st_mode) if is_shared else entry.mode)
    if entry.owner is not None and is_root():
        fields["st_uid"], fields["st_gid"] = entry.owner
    return fields
