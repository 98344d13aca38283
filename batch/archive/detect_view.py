"""Recognising a view from `rawmeta mount`. Its files look like copies, but they vanish with the packs behind them."""

import os
import re
import sys
from contextlib import suppress
from pathlib import Path

_MOUNT_TABLE = Path("/proc/self/mountinfo")
_VIEW_TYPE = b"fuse.rawmeta"
#: Linux's table writes a space, a tab, a new line or a backslash in a path as three octal digits.
_OCTAL_ESCAPE = re.compile(rb"\\([0-7]{3})")
#: A line that `mount` prints on macOS and the BSDs for a FUSE file system whose source is a path.
_BSD_FUSE_LINE = re.compile(r"(?m)^(/.*) on (/.*) \(\w*fuse")


def _linux_views() -> dict[int, Path]:
    """Return the archive behind each mounted view, by the view's device number."""
    views = {}
    for line in _MOUNT_TABLE.read_bytes().splitlines():
        mount, _, file_system = line.partition(b" - ")
        kind, source, *_ = file_system.split(b" ")
        if kind == _VIEW_TYPE:
            major, minor = map(int, mount.split(b" ")[2].split(b":"))
            archive = _OCTAL_ESCAPE.sub(lambda match: bytes([int(match[1], 8)]), source)
            views[os.makedev(major, minor)] = Path(os.fsdecode(archive))
    return views


def _bsd_views() -> dict[int, Path]:
    """Return the archive behind each mounted view, by the view's device number, on macOS and the BSDs.

    Their `mount` does not show which program serves a FUSE mount, so any FUSE mount of a folder counts as a view.
    """
    import subprocess

    table = os.fsdecode(subprocess.run(["/sbin/mount"], capture_output=True, check=False).stdout)
    views = {}
    for source, view in _BSD_FUSE_LINE.findall(table):
        with suppress(OSError):
            if Path(source).is_dir():
                views[Path(view).stat().st_dev] = Path(source)
    return views


def mounted_views() -> dict[int, Path]:
    """Return the archive behind each view that is mounted now, by the device number that the view's files have."""
    if sys.platform == "win32":
        return {}
    if sys.platform == "linux":
        return _linux_views() if _MOUNT_TABLE.exists() else {}
    return _bsd_views()


def is_in_view(path: Path) -> bool:
    """Return whether `path`, or else the nearest folder above it that exists, lies in a mounted view."""
    views = mounted_views()
    if not views:
        return False
    existing = next(place for place in (path, *path.absolute().parents) if place.exists())
    return existing.stat().st_dev in views
