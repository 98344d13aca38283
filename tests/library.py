"""A made-up library of photographs, and ways to look at a tree of files and at the system calls that change it."""

import errno
import fcntl
import io
import json
import os
import random
import shutil
import stat
from contextlib import contextmanager
from functools import cache
from pathlib import Path

import pytest
from samples import fill, photo, saved, shot

from triptych.codec import rawmeta

MODIFIED_NS = 1_234_567_890_123_456_789
TAG = "user.xdg.tags"


def needs(program):
    return pytest.mark.skipif(shutil.which(program) is None, reason=f"{program} is not installed")


def quick_raw(seed=0):
    """Return bytes that pass for a raw by their suffix, pack in milliseconds, and shrink enough to afford parity."""
    return random.Random(seed).randbytes(1500) * 40


@cache
def real_raw(seed=1):
    return rawmeta.dng_bytes(shot(seed=seed)[0])


def picture(height=96):
    return saved(photo(height, 128), "JPEG", quality=95)


def rated(jpeg):
    """Return `jpeg` with one more metadata segment, as a rating leaves it."""
    return jpeg[:2] + b"\xff\xfe\x00\x095 stars" + jpeg[2:]


def tag(path, value=b"keep"):
    """Set an extended attribute, or skip the test where there are none."""
    try:
        os.setxattr(path, TAG, value)
    except (AttributeError, OSError):
        pytest.skip("this file system has no extended attributes")


def make_library(folder):
    """Fill `folder` with raws, a pair, lone JPEGs, XMP, video, private modes, attributes, links and odd names."""
    files = {
        "2024/pair.dng": real_raw(),
        "2024/pair.JPG": picture(),
        "2024/pair.xmp": b"<x:xmpmeta/>",
        "2024/._pair.dng": b"\0\5\x16\7 Finder's",
        "2024/film.MOV": random.Random(5).randbytes(3000),
        "2024/noise.NEF": random.Random(6).randbytes(3000),
        "private/secret.NEF": quick_raw(1),
        "private/read only.jpg": picture(80),
        "linked/one.NEF": quick_raw(2),
        "-dash, é\nnew line.NEF": quick_raw(3),
        os.fsdecode(b"latin \xe9.CR2"): quick_raw(4),
        "long" * 62 + ".NEF": quick_raw(5),
        "empty": b"",
        "sidecars/moved/renamed.jpg": shot(seed=2)[1],
        "sidecars/gone.meta.bin": _sidecar(),
    }
    fill(folder, files)
    (folder / "empty folder/deeper").mkdir(parents=True)
    os.link(folder / "linked/one.NEF", folder / "2024/two.NEF")
    os.link(folder / "2024/film.MOV", folder / "linked/film.MOV")
    (folder / "linked/best.dng").symlink_to("../2024/pair.dng")
    os.symlink("./2024/", folder / "latest")  # noqa: PTH211 (`Path` would tidy the target)
    for name in ("private/secret.NEF", "2024/pair.JPG", "2024/pair.xmp", "2024"):
        tag(folder / name)
    for index, name in enumerate(files):
        os.utime(folder / name, ns=(MODIFIED_NS, MODIFIED_NS + index))
    if os.geteuid() == 0:
        for name in ("private/secret.NEF", "2024/pair.xmp", "private", "latest"):
            os.chown(folder / name, 1234, 5678, follow_symlinks=False)
    for name, mode in {"private/secret.NEF": 0o600, "private/read only.jpg": 0o444, "private": 0o700}.items():
        (folder / name).chmod(mode)
    (folder / "2024/pair.dng").chmod(0o775)
    return folder


@cache
def _sidecar():
    return rawmeta.encode(real_raw(2), shot(seed=2)[1], lossless=True, effort=1)


def snapshot(folder):
    """Describe everything under `folder`: kind, content, mode, owner, attributes, hard links and, for files, time."""
    entries, first_names = {}, {}
    for path in sorted(Path(folder).rglob("*")):
        name, status = path.relative_to(folder).as_posix(), path.lstat()
        facts = [status.st_mode, status.st_uid, status.st_gid, first_names.setdefault(status.st_ino, name)]
        if path.is_symlink():
            facts += [os.readlink(path), status.st_mtime_ns]  # noqa: PTH115
        else:
            facts.append({key: os.getxattr(path, key) for key in getattr(os, "listxattr", lambda _: [])(path)})
            facts += [path.read_bytes(), status.st_mtime_ns] if path.is_file() else []
        entries[name] = facts
    return entries


def mode_of(path):
    return stat.S_IMODE(Path(path).stat().st_mode)


def names_in(folder):
    return {path.relative_to(folder).as_posix() for path in Path(folder).rglob("*") if not path.is_dir()}


def by_name(report):
    """Return the files of a Python report, or the lines of a command's `--json`, by their sources' names."""
    files = report.files if hasattr(report, "files") else map(json.loads, report.stdout.splitlines())
    return {Path(file["source"]).name: file for file in files}


_OS_CALLS = "open fsync link symlink unlink rename replace mkdir chmod chown utime stat lstat fstat scandir"
_OS_CALLS += " listxattr getxattr setxattr removexattr posix_fadvise"
_STREAM_CALLS = ("read", "readinto", "write", "flush")


def _path_of(argument):
    """Return the path that a call's `argument` names or has open, or None."""
    try:
        if isinstance(argument, int):
            return os.readlink(f"/proc/self/fd/{argument}")  # noqa: PTH115
        return os.path.abspath(argument)  # noqa: PTH100
    except (OSError, TypeError):
        return None


class _WatchedStream:
    """An open file whose reads and writes go through `watch`."""

    def __init__(self, stream, watch):
        self._stream, self._watch = stream, watch

    def __getattr__(self, name):
        member = getattr(self._stream, name)
        return self._watch(name, member, self._stream.fileno()) if name in _STREAM_CALLS else member

    def __enter__(self):
        return self

    def __exit__(self, *details):
        self._stream.close()


@contextmanager
def intercepting(folder, before):
    """Call `before(index, name, path)` ahead of each file-system call on `folder`, and yield the list of those calls.

    The calls that `before` itself makes are not counted. `path` is relative to `folder`; for a link or a rename, it is
    the new name.
    """
    calls, inside, top = [], [], str(folder)

    def watch(name, function, descriptor=None):
        def call(*arguments, **options):
            target = arguments[name in ("link", "symlink", "rename", "replace")] if descriptor is None else descriptor
            path = None if inside else _path_of(target)
            is_watched = path is not None and (path + os.sep).startswith(top + os.sep)
            if is_watched:
                calls.append((name, os.path.relpath(path, top)))
                inside.append(name)
                try:
                    before(len(calls) - 1, *calls[-1])
                finally:
                    inside.clear()
            result = function(*arguments, **options)
            return _WatchedStream(result, watch) if is_watched and isinstance(result, io.IOBase) else result

        return call

    with pytest.MonkeyPatch.context() as patch:
        for name in _OS_CALLS.split():
            watched = watch(name, getattr(os, name))
            for abilities in ("supports_fd", "supports_follow_symlinks"):
                if getattr(os, name) in getattr(os, abilities):
                    patch.setattr(os, abilities, getattr(os, abilities) | {watched})
            patch.setattr(os, name, watched)
        patch.setattr(io, "open", watch("open", io.open))
        patch.setattr(fcntl, "flock", watch("flock", fcntl.flock))
        yield calls


def disk_error():
    return OSError(errno.EIO, os.strerror(errno.EIO))
