"""The time and memory of `rawmeta mount` beside unpacking, and how listing grows with the number of packs."""

import os
import shutil
import signal
import subprocess
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path

from ..base.errors import TriptychError
from ..batch.archive.mount import load_fuse
from ..batch.archive.names import pack_name
from ..codec import rawmeta
from .tables import Table

_RAWMETA = [sys.executable, "-m", "triptych.cli.rawmeta"]
#: The raws are repeated until the archive has at least this many packs.
_ARCHIVE_PACKS = 9
_CACHE_MEGABYTES = 50
_LISTED_COUNTS = (1000, 10_000)
_REPEATS = 3


@contextmanager
def mounted(archive: Path, view: Path, *flags: str) -> Iterator[subprocess.Popen[str]]:
    """Run `rawmeta mount` on `archive` and `view` with `flags` during the `with` block, and yield its process.

    The block may read the log from the process's stderr.
    """
    command = [*_RAWMETA, "mount", os.fspath(archive), os.fspath(view), *flags]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        try:
            first_line = process.stderr.readline() if process.stderr else ""
            if "is mounted at" not in first_line:
                raise TriptychError(f"`rawmeta mount` failed ({first_line.strip()})")
            yield process
        finally:
            process.send_signal(signal.SIGINT)
            process.communicate()


def _seconds(work: Callable[[], object]) -> float:
    """Return how long it takes to call `work`."""
    start_time = time.perf_counter()
    work()
    return time.perf_counter() - start_time


def _command_seconds(*command: str | Path) -> float:
    """Return how long `command` takes. Its output is discarded."""
    return _seconds(partial(subprocess.run, command, check=True, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL))


def _seconds_on_new_mount(archive: Path, view: Path, measure: Callable[[], float]) -> float:
    """Return the least of a few results of `measure`, each taken with `archive` newly mounted at `view`.

    There is no cache, in which the copies of a raw would find one another's parts.
    """
    times = []
    for _ in range(_REPEATS):
        with mounted(archive, view, "--cache", "0"):
            times.append(measure())
    return min(times)


def _fill_archive(raws: Sequence[Path], archive: Path) -> list[str]:
    """Fill the new folder `archive` with packs of `raws`, and return the names of their originals, in that order."""
    archive.mkdir()
    packs = [rawmeta.pack(raw) for raw in raws]
    names = []
    for index in range(max(_ARCHIVE_PACKS, len(raws))):
        place = index % len(raws)
        names.append(f"{index}-{raws[place].name}")
        (archive / pack_name(Path(names[-1]))).write_bytes(packs[place])
    return names


def _peak_megabytes(process: subprocess.Popen[str]) -> float:
    """Return the most memory that the running `process` has had, as Linux reports it."""
    lines = Path(f"/proc/{process.pid}/status").read_text().splitlines()
    return next(int(line.split()[1]) * 1024 / 1e6 for line in lines if line.startswith("VmHWM"))


def measure_mount(raws: Sequence[Path], folder: Path) -> Table:
    """Time reads of packs of `raws` through a view, beside `rawmeta unpack`, in the scratch `folder`.

    Every read is the first after mounting. exiftool is left out if it is not installed.
    """
    load_fuse()
    archive, view = folder / "archive", folder / "view"
    names = _fill_archive(raws, archive)
    rows = {}

    def add_row(title: str, seconds: float, unpack_seconds: float) -> None:
        """Add the row `title`: the `seconds` through the view, the `unpack_seconds`, and their ratio."""
        rows[title] = [seconds, unpack_seconds, seconds / unpack_seconds]

    if shutil.which("exiftool"):
        seconds = _seconds_on_new_mount(archive, view, partial(_command_seconds, "exiftool", view))
        add_row(
            f"exiftool on {len(names)} files", seconds, _command_seconds(*_RAWMETA, "unpack", archive, folder / "out")
        )
    for raw, name in zip(raws, names, strict=False):
        seconds = _seconds_on_new_mount(archive, view, partial(_seconds, (view / name).read_bytes))
        unpacking = [*_RAWMETA, "unpack", str(archive / pack_name(Path(name))), "-"]
        add_row(f"first read of {raw.name}", seconds, min(_command_seconds(*unpacking) for _ in range(_REPEATS)))
    memory = ""
    if sys.platform == "linux":
        with mounted(archive, view, "--cache", f"{_CACHE_MEGABYTES}M") as process:
            readers = [subprocess.Popen(["cat", view / name], stdout=subprocess.DEVNULL) for name in names]
            if any([reader.wait() for reader in readers]):  # noqa: C419 (every reader must be waited for)
                raise TriptychError("a file of the view could not be read")
            peak = _peak_megabytes(process)
        memory = f"; {peak:.0f} MB at most while all are read at once, with --cache {_CACHE_MEGABYTES}M"
    return Table(f"A mounted archive of {len(names)} packs{memory}", ["s", "unpack s", "ratio"], rows)


def measure_listing(packed: bytes, folder: Path) -> Table:
    """Time `rawmeta list`, and `ls -l` of a view, on folders of many copies of the pack `packed`, under `folder`."""
    load_fuse()
    view = folder / "view"
    times: dict[str, list[float]] = {"rawmeta list": [], "ls -l of a view": []}
    for count in _LISTED_COUNTS:
        archive = folder / str(count)
        archive.mkdir()
        for index in range(count):
            (archive / pack_name(Path(f"{index}.dng"))).write_bytes(packed)
        times["rawmeta list"].append(min(_command_seconds(*_RAWMETA, "list", archive) for _ in range(_REPEATS)))
        times["ls -l of a view"].append(
            _seconds_on_new_mount(archive, view, partial(_command_seconds, "ls", "-l", view))
        )
    rows = {name: [few, many, many / few] for name, (few, many) in times.items()}
    return Table("Listing one folder", [*(f"{count:,} packs, s" for count in _LISTED_COUNTS), "ratio"], rows)
