"""Which path does the work: the widest build that the processor can run, or the reference where there is none."""

import os
import runpy
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path

from ..base.errors import TriptychError, warn
from . import sources
from .library import Library

REFERENCE = "reference"
PATH_VARIABLE, FOLDER_VARIABLE = "TRIPTYCH_KERNELS", "TRIPTYCH_KERNEL_FOLDER"
_REMEDY = "install Triptych again, with GCC or Clang at hand"

_choosing = threading.RLock()
#: The path in use is the last of these.
_chosen: list[Library | None] = []


@cache
def _load() -> tuple[dict[str, Library], str]:
    """The builds that can run here, from narrow to wide; and if there are none, why."""
    folder = Path(os.environ.get(FOLDER_VARIABLE) or sources.BUILT).absolute()
    if (failure := folder / sources.FAILURE).exists():
        return {}, f"{failure.read_text('utf-8').splitlines()[0]} when Triptych was installed"
    if not (stamp := folder / sources.STAMP).exists():
        return {}, "they have not been built"
    if stamp.read_text() != sources.source_stamp():
        return {}, "their sources have changed since they were built"
    try:
        ffi = runpy.run_path(str(folder / sources.BINDINGS))["ffi"]
        files = {path: sources.library_file(folder, path) for path in sources.BUILDS}
        runnable = sources.BUILDS[: Library("baseline", ffi, files["baseline"]).widest_path() + 1]
        return {path: Library(path, ffi, files[path]) for path in runnable if files[path].exists()}, ""
    except (ImportError, OSError) as error:
        return {}, f"they cannot be loaded: {error}"


def available() -> list[str]:
    with _choosing:
        return [REFERENCE, *_load()[0]]


def _named(path: str) -> Library | None:
    if path != REFERENCE and path not in available():
        cause = f"{PATH_VARIABLE} asks for {path!r}, which this machine or this install does not have"
        raise TriptychError(cause, f"unset it, or choose from {', '.join(available())}")
    return None if path == REFERENCE else _load()[0][path]


def _wanted() -> str:
    return os.environ.get(PATH_VARIABLE, "").strip().lower()


def active() -> Library | None:
    """The build in use; None stands for the reference."""
    if not _chosen:
        with _choosing:
            if not _chosen:
                _chosen.append(_named(_wanted() or available()[-1]))
                if not _chosen[0] and not _wanted():
                    warn(f"coding is several times slower without its kernels ({_load()[1]}); {_REMEDY}")
    return _chosen[-1]


def describe() -> str:
    """The path in use, as `--version` gives it."""
    library = _chosen[-1] if _chosen else _named(_wanted() or available()[-1])
    return library.path if library else REFERENCE + (f", since {_load()[1]}" if _load()[1] else "")


@contextmanager
def using(path: str) -> Iterator[Library | None]:
    """For tests and benchmarks: make every thread take this path."""
    _chosen.append(library := _named(path))
    try:
        yield library
    finally:
        _chosen.pop()
