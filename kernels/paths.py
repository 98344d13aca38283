"""Choosing the kernel path: the widest build that the processor can run, or the reference where there is none."""

import os
import runpy
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path

from ..base.errors import TriptychError, warn
from . import sources
from .library import Library

REFERENCE = "reference"
#: The environment variable that forces a kernel path.
PATH_VARIABLE = "TRIPTYCH_KERNELS"
#: The environment variable that names another folder of builds.
FOLDER_VARIABLE = "TRIPTYCH_KERNEL_FOLDER"
_REMEDY = "install Triptych again, with GCC or Clang at hand"

_lock = threading.RLock()
#: The last item is the build in use, or None for the reference. `using` pushes and pops.
_selection: list[Library | None] = []


@dataclass(frozen=True)
class _Builds:
    #: The builds that this processor can run, by the name of their path, from the narrowest to the widest.
    libraries: dict[str, Library] = field(default_factory=dict)
    #: If there are none, the reason, as a clause about the kernels.
    why_none: str = ""


@cache
def _load_builds() -> _Builds:
    """Load every build of the present C sources that this processor can run, or say why there is none."""
    folder = Path(os.environ.get(FOLDER_VARIABLE) or sources.BUILT).absolute()
    failure = folder / sources.FAILURE
    stamp = folder / sources.STAMP
    if failure.exists():
        return _Builds(why_none=f"{failure.read_text('utf-8').splitlines()[0]} when Triptych was installed")
    if not stamp.exists():
        return _Builds(why_none="they have not been built")
    if stamp.read_text() != sources.source_stamp():
        return _Builds(why_none="their sources have changed since they were built")
    try:
        ffi = runpy.run_path(str(folder / sources.BINDINGS))["ffi"]
        files = {path: sources.library_file(folder, path) for path in sources.BUILDS}
        widest = Library("baseline", ffi, files["baseline"]).widest_path()
        runnable = [path for path in sources.BUILDS[: widest + 1] if files[path].exists()]
        return _Builds({path: Library(path, ffi, files[path]) for path in runnable})
    except (ImportError, OSError) as error:
        return _Builds(why_none=f"they cannot be loaded: {error}")


def available() -> list[str]:
    """Return the names of the kernel paths that can run here: the reference, then the builds from narrow to wide."""
    with _lock:
        return [REFERENCE, *_load_builds().libraries]


def _library_of(path: str) -> Library | None:
    """Return the build for the kernel path of this name, or None for the reference. Refuse one that cannot run."""
    if path == REFERENCE:
        return None
    if path not in available():
        cause = f"{PATH_VARIABLE} asks for {path!r}, which this machine or this install does not have"
        raise TriptychError(cause, f"unset it, or choose from {', '.join(available())}")
    return _load_builds().libraries[path]


def _forced_path() -> str:
    """Return the name of the kernel path that the environment asks for, or an empty string."""
    return os.environ.get(PATH_VARIABLE, "").strip().lower()


def _default_library() -> Library | None:
    """Return the build that the environment asks for, or else the widest. None stands for the reference."""
    return _library_of(_forced_path() or available()[-1])


def active() -> Library | None:
    """Return the build in use, or None for the reference. The first call chooses it, and warns if there is no build."""
    if not _selection:
        with _lock:
            if not _selection:
                _selection.append(_default_library())
                if not _selection[0] and not _forced_path():
                    reason = _load_builds().why_none
                    warn(f"coding is several times slower without its kernels ({reason}); {_REMEDY}")
    return _selection[-1]


def describe() -> str:
    """Name the kernel path in use, for `--version`. If no build can be used, add the reason."""
    library = _selection[-1] if _selection else _default_library()
    if library:
        return library.path
    reason = _load_builds().why_none
    return f"{REFERENCE}, since {reason}" if reason else REFERENCE


@contextmanager
def using(path: str) -> Iterator[Library | None]:
    """Make every thread use the kernel path of this name within a `with` block. This is for tests and benchmarks."""
    library = _library_of(path)
    _selection.append(library)
    try:
        yield library
    finally:
        _selection.pop()
