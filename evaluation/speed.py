"""Time and memory of whole commands and of the bare API, beside peers in the same run."""

import io
import math
import os
import shutil
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import imagecodecs
import numpy as np
from PIL import Image

from ..base.errors import TriptychError
from ..base.threads import THREADS_VARIABLE, thread_count
from ..codec import rawmeta, slic, smoe
from .curves import Table
from .raw_peers import jpegxl_lossless

_COLUMNS = ["command s", "ratio", "peak MB", "API s", "API ratio", "x on one thread", "x when busy"]
_PILLOW_PEERS: dict[str, dict[str, Any]] = {
    "AVIF": {"format": "AVIF", "speed": 6, "subsampling": "4:4:4", "quality": 56},
    "WebP": {"format": "WEBP", "quality": 75},
    "JPEG": {"format": "JPEG", "quality": 75},
}
_JPEG_XL = {"distance": 1.5, "effort": 7, "lossless": False}
_RAW_MODES: dict[str, dict[str, Any]] = {"--lossless": {"lossless": True}, "": {}}
_SMALL_RAW_MODES = {f"--bpp {bpp}": {"bpp": bpp} for bpp in (0.01, 0.1)}
#: The modes that search for a size are timed on raws of at most this many samples.
_SMALL_RAW = 6_000_000
_LAUNCHER = str(Path(__file__).with_name("launcher.py"))
#: A short command is run again, up to this many times and seconds in all, and its best time counts.
_REPEATS, _REPEAT_SECONDS = 5, 4.0


@dataclass(frozen=True)
class _Case:
    #: What follows `python` on the command line, and the same work through the API.
    arguments: list[str]
    call: Callable[[], object]

    @property
    def ours(self) -> bool:
        return self.arguments[0] == "-m"


def _python(folder: Path, *arguments: str, threads: int | None = None) -> tuple[float, float]:
    """Seconds, and the peak memory in MB."""
    line, runs = [sys.executable, "-P", _LAUNCHER, sys.executable, *arguments], list[tuple[float, float]]()
    environment = os.environ | {THREADS_VARIABLE: str(threads or thread_count())}
    while len(runs) < _REPEATS and sum(seconds for seconds, _ in runs) < _REPEAT_SECONDS:
        result = subprocess.run(line, cwd=folder, env=environment, capture_output=True, text=True)
        if result.returncode:
            raise TriptychError(f"`{' '.join(arguments)}` failed ({result.stderr.splitlines()[0]})")
        seconds, peak = map(float, result.stdout.split())
        runs.append((seconds, peak))
    return min(runs)


def _command(line: str) -> list[str]:
    program, *arguments = line.split()
    return ["-m", f"triptych.cli.{program}", *arguments]


@contextmanager
def _busy_program() -> Iterator[None]:
    with subprocess.Popen([sys.executable, "-c", "while True: pass"]) as process:
        try:
            yield
        finally:
            process.kill()


def _table(title: str, cases: dict[str, _Case], folder: Path, thorough: bool) -> Table:
    """Ratios are to the first case. If `thorough`, our commands also run on one thread, and beside a busy program."""
    rows: dict[str, list[float]] = {}
    for name, case in cases.items():
        (seconds, peak), began = _python(folder, *case.arguments), time.perf_counter()
        case.call()
        bare, single, crowded = time.perf_counter() - began, math.nan, math.nan
        if thorough and case.ours:
            single = _python(folder, *case.arguments, threads=1)[0]
            with _busy_program():
                crowded = _python(folder, *case.arguments)[0]
        rows[name] = [seconds, 1, peak, bare, 1, single / seconds, crowded / seconds]
        first = next(iter(rows.values()))
        rows[name][1], rows[name][4] = seconds / first[0], bare / first[3]
    return Table(title, _COLUMNS, rows)


def measure_pictures(pixels: np.ndarray, folder: Path, thorough: bool, name: str = "A picture") -> Table:
    """A peer's command is a Python process that reads the same PNG and writes its file."""
    image, cases = Image.fromarray(pixels), dict[str, _Case]()
    image.save(folder / "photo.png", compress_level=1)
    for peer, options in _PILLOW_PEERS.items():
        script = f"from PIL import Image; Image.open('photo.png').save('peer', **{options})"
        cases[f"{peer} encode"] = _Case(["-c", script], partial(image.save, io.BytesIO(), **options))
    options = _JPEG_XL | {"numthreads": thread_count()}
    script = f"import imagecodecs as i; i.imwrite('peer.jxl', i.imread('photo.png'), **{options})"
    cases["JPEG XL encode"] = _Case(["-c", script], partial(imagecodecs.jpegxl_encode, pixels, **options))
    for codec, module, verbs in (("slic", slic, ("compress", "decompress")), ("smoe", smoe, ("encode", "decode"))):
        (encode, decode), (there, back) = (
            (getattr(module, verb) for verb in verbs),
            (f"{codec} {verb}" for verb in verbs),
        )
        decode(encode(pixels[:256, :256]))
        cases[there] = _Case(_command(f"{there} photo.png -f"), partial(encode, pixels))
        cases[back] = _Case(_command(f"{back} photo.{codec} back.png -f"), partial(decode, folder / f"photo.{codec}"))
    return _table(f"{name} of {pixels[..., 0].size / 1e6:.1f} MP", cases, folder, thorough)


def measure_raw(source: Path, folder: Path, thorough: bool, name: str) -> Table:
    """The guide is rendered beforehand."""
    copy = Path(shutil.copyfile(source, folder / "photo.raw"))
    raw, jpeg = rawmeta.read_raw(copy), rawmeta.render_jpeg(copy)
    (folder / "photo.jpg").write_bytes(jpeg)
    bits, threads = max(int(raw.samples.max()).bit_length(), 9), thread_count()
    script = (
        "import imagecodecs, rawpy; raw = rawpy.imread('photo.raw'); mosaic = raw.raw_image_visible;"
        "[imagecodecs.imwrite(f'{y}{x}.jxl', mosaic[y::2, x::2].copy(), lossless=True, effort=7,"
        f" bitspersample={bits}, numthreads={threads}) for y in (0, 1) for x in (0, 1)]"
    )
    cases = {"JPEG XL lossless encode": _Case(["-c", script], partial(jpegxl_lossless, raw.samples, bits, threads))}
    for flags, options in (_RAW_MODES | (_SMALL_RAW_MODES if raw.samples.size <= _SMALL_RAW else {})).items():
        there, back = f"rawmeta encode photo.raw photo.jpg {flags} -f", "rawmeta decode photo.jpg meta.bin out.dng -f"
        cases[f"rawmeta encode {flags}"] = _Case(_command(there), partial(rawmeta.encode, raw, jpeg, **options))
        cases[f"rawmeta decode ({flags or 'default'})"] = _Case(
            _command(back), partial(rawmeta.decode, jpeg, folder / "meta.bin")
        )
    return _table(f"{name} of {raw.samples.size / 1e6:.1f} MP", cases, folder, thorough)


def measure_start(pixels: np.ndarray, folder: Path) -> Table:
    (folder / "small.smoe").write_bytes(smoe.encode(pixels[:512, :512]))
    lines = ("slic --help", "smoe info small.smoe", "smoe decode small.smoe small.png -f")
    runs = {"import numpy": ["-c", "import numpy"]} | {line: _command(line) for line in lines}
    seconds = {name: _python(folder, *arguments)[0] for name, arguments in runs.items()}
    return Table(
        "Start-up", ["s", "ratio"], {name: [own, own / seconds["import numpy"]] for name, own in seconds.items()}
    )
