"""The time and memory of whole commands and of the bare API, beside other codecs in the same run."""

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
from .raw_peers import jpegxl_lossless
from .tables import Table

_COLUMNS = ["command s", "ratio", "peak MB", "API s", "API ratio", "x on one thread", "x when busy"]
_PILLOW_PEERS: dict[str, dict[str, Any]] = {
    "AVIF": {"format": "AVIF", "speed": 6, "subsampling": "4:4:4", "quality": 56},
    "WebP": {"format": "WEBP", "quality": 75},
    "JPEG": {"format": "JPEG", "quality": 75},
}
_JPEG_XL_OPTIONS = {"distance": 1.5, "effort": 7, "lossless": False}
#: rawmeta's modes: each one's flags on the command line, and its keywords in the API.
_RAW_MODES: dict[str, dict[str, Any]] = {"--lossless": {"lossless": True}, "": {}}
#: The modes that search for a size are slow, so they are timed only on raws of at most `_SMALL_RAW_SAMPLES`.
_SMALL_RAW_MODES = {f"--bpp {bpp}": {"bpp": bpp} for bpp in (0.01, 0.1)}
_SMALL_RAW_SAMPLES = 6_000_000
_PACK_MODES: dict[str, dict[str, Any]] = {"": {}, "-e 1": {"effort": 1}}
#: The files in which JPEG XL's command leaves the four planes of a mosaic.
_PLANE_FILES = ["00.jxl", "01.jxl", "10.jxl", "11.jxl"]
_LAUNCHER = str(Path(__file__).with_name("launcher.py"))
#: A short command is repeated until it has run this many times, or for this many seconds in all.
_MAX_REPEATS = 5
_MAX_REPEAT_SECONDS = 4.0


@dataclass(frozen=True)
class _Benchmark:
    """One piece of work, both as a command and as a call."""

    #: What follows `python` on the command line.
    arguments: list[str]
    #: Does the same work through the API, in this process.
    api_call: Callable[[], object]
    #: Whether its ratios are to the first benchmark that decodes, and not to the first that encodes.
    decodes: bool = False

    @property
    def is_triptych(self) -> bool:
        """Whether the command is one of Triptych's modules, rather than a script for another codec."""
        return self.arguments[0] == "-m"


@dataclass(frozen=True)
class _Usage:
    """What one run of a command took."""

    seconds: float
    peak_megabytes: float


def _time_python(folder: Path, arguments: list[str], threads: int | None = None) -> _Usage:
    """Run `python` with `arguments` in `folder`, several times if it is quick, and return the fastest run's usage.

    `threads` limits Triptych's threads. By default, it gets as many as this process.
    """
    command = [sys.executable, "-P", _LAUNCHER, sys.executable, *arguments]
    environment = os.environ | {THREADS_VARIABLE: str(threads or thread_count())}
    runs: list[_Usage] = []
    while len(runs) < _MAX_REPEATS and sum(run.seconds for run in runs) < _MAX_REPEAT_SECONDS:
        result = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
        if result.returncode:
            raise TriptychError(f"`{' '.join(arguments)}` failed ({result.stderr.splitlines()[0]})")
        runs.append(_Usage(*map(float, result.stdout.split())))
    return min(runs, key=lambda run: run.seconds)


def _python_arguments(command_line: str) -> list[str]:
    """Turn a `command_line` such as `slic compress a.png` into the arguments with which `python` runs it."""
    program, *arguments = command_line.split()
    return ["-m", f"triptych.cli.{program}", *arguments]


@contextmanager
def _busy_core() -> Iterator[None]:
    """Keep one CPU core busy with another process while the block runs."""
    with subprocess.Popen([sys.executable, "-c", "while True: pass"]) as process:
        try:
            yield
        finally:
            process.kill()


def _run_benchmarks(title: str, benchmarks: dict[str, _Benchmark], folder: Path, thorough: bool) -> Table:
    """Time `benchmarks` in order, in `folder`, and return a table with a row for each.

    An encoder's ratios are to the first encoder, and a decoder's to the first decoder.
    With `thorough`, Triptych's commands are also timed on one thread, and beside a busy program.
    A benchmark is one piece of work, both as a command line and as a call of the API.
    """
    rows = {}
    baselines: dict[bool, tuple[float, float]] = {}
    for name, benchmark in benchmarks.items():
        usage = _time_python(folder, benchmark.arguments)
        start_time = time.perf_counter()
        benchmark.api_call()
        api_seconds = time.perf_counter() - start_time
        one_thread_seconds = busy_seconds = math.nan
        if thorough and benchmark.is_triptych:
            one_thread_seconds = _time_python(folder, benchmark.arguments, threads=1).seconds
            with _busy_core():
                busy_seconds = _time_python(folder, benchmark.arguments).seconds
        first_seconds, first_api_seconds = baselines.setdefault(benchmark.decodes, (usage.seconds, api_seconds))
        rows[name] = [
            usage.seconds,
            usage.seconds / first_seconds,
            usage.peak_megabytes,
            api_seconds,
            api_seconds / first_api_seconds,
            one_thread_seconds / usage.seconds,
            busy_seconds / usage.seconds,
        ]
    return Table(title, _COLUMNS, rows)


def measure_pictures(pixels: np.ndarray, folder: Path, thorough: bool, name: str = "A picture") -> Table:
    """Time slic and smoe on RGB `pixels` beside the standard codecs, in the scratch `folder`. `name` titles it.

    Another codec's command is a Python process that reads the same PNG and writes its file, or decodes that file
    to a PNG. With `thorough`, Triptych's commands are also timed on one thread, and beside a busy program.
    """
    image = Image.fromarray(pixels)
    image.save(folder / "photo.png", compress_level=1)
    benchmarks = {}
    for peer, options in _PILLOW_PEERS.items():
        script = f"from PIL import Image; Image.open('photo.png').save('{peer}', **{options})"
        benchmarks[f"{peer} encode"] = _Benchmark(["-c", script], partial(image.save, io.BytesIO(), **options))
    options = _JPEG_XL_OPTIONS | {"numthreads": thread_count()}
    script = f"import imagecodecs as i; i.imwrite('peer.jxl', i.imread('photo.png'), **{options})"
    benchmarks["JPEG XL encode"] = _Benchmark(["-c", script], partial(imagecodecs.jpegxl_encode, pixels, **options))
    script = "from PIL import Image; Image.open('AVIF').save('back.png', compress_level=1)"
    benchmarks["AVIF decode"] = _Benchmark(["-c", script], lambda: Image.open(folder / "AVIF").load(), decodes=True)

    for codec, module, encode_name, decode_name in (
        ("slic", slic, "compress", "decompress"),
        ("smoe", smoe, "encode", "decode"),
    ):
        encode = getattr(module, encode_name)
        decode = getattr(module, decode_name)
        decode(encode(pixels[:256, :256]))  # This loads the weights, which the API's time should not include.
        benchmarks[f"{codec} {encode_name}"] = _Benchmark(
            _python_arguments(f"{codec} {encode_name} photo.png -f"), partial(encode, pixels)
        )
        benchmarks[f"{codec} {decode_name}"] = _Benchmark(
            _python_arguments(f"{codec} {decode_name} photo.{codec} back.png -f"),
            partial(decode, folder / f"photo.{codec}"),
            decodes=True,
        )
    return _run_benchmarks(f"{name} of {pixels[..., 0].size / 1e6:.1f} MP", benchmarks, folder, thorough)


def measure_raw(source: Path, folder: Path, thorough: bool, name: str) -> Table:
    """Time sidecars and packs of the raw at `source` beside lossless JPEG XL, in the scratch `folder`.

    The guide is rendered beforehand. `name` is for the title. With `thorough`, rawmeta's commands are also timed on one
    thread, and beside a busy program.
    """
    raw_path = Path(shutil.copyfile(source, folder / "photo.raw"))
    raw = rawmeta.read_raw(raw_path)
    jpeg = rawmeta.render_jpeg(raw_path)
    (folder / "photo.jpg").write_bytes(jpeg)
    bits = max(int(raw.samples.max()).bit_length(), 9)
    threads = thread_count()
    script = (
        "import imagecodecs, rawpy; raw = rawpy.imread('photo.raw'); mosaic = raw.raw_image_visible;"
        "[imagecodecs.imwrite(f'{y}{x}.jxl', mosaic[y::2, x::2].copy(), lossless=True, effort=7,"
        f" bitspersample={bits}, numthreads={threads}) for y in (0, 1) for x in (0, 1)]"
    )
    decoding_script = (
        "import imagecodecs, numpy;"
        f"numpy.savez('planes', *[imagecodecs.imread(name, numthreads={threads}) for name in {_PLANE_FILES}])"
    )
    benchmarks = {
        "JPEG XL lossless encode": _Benchmark(["-c", script], partial(jpegxl_lossless, raw.samples, bits, threads)),
        "JPEG XL lossless decode": _Benchmark(
            ["-c", decoding_script],
            lambda: [imagecodecs.imread(folder / name, numthreads=threads) for name in _PLANE_FILES],
            decodes=True,
        ),
    }
    for flags, options in _PACK_MODES.items():
        # Each run writes to standard output, since `-f` would skip or refuse some of the work of a second run.
        packed = rawmeta.pack(raw_path, **options)
        pack_name = f"{len(benchmarks)}.rwm"
        (folder / pack_name).write_bytes(packed)
        benchmarks[f"rawmeta pack {flags}"] = _Benchmark(
            _python_arguments(f"rawmeta pack photo.raw - {flags}"), partial(rawmeta.pack, raw_path, **options)
        )
        benchmarks[f"rawmeta unpack ({flags or 'default'})"] = _Benchmark(
            _python_arguments(f"rawmeta unpack {pack_name} -"), partial(rawmeta.unpack, packed), decodes=True
        )
    modes = _RAW_MODES | _SMALL_RAW_MODES if raw.samples.size <= _SMALL_RAW_SAMPLES else _RAW_MODES
    for flags, options in modes.items():
        benchmarks[f"rawmeta encode {flags}"] = _Benchmark(
            _python_arguments(f"rawmeta encode photo.raw photo.jpg {flags} -f"),
            partial(rawmeta.encode, raw, jpeg, **options),
        )
        benchmarks[f"rawmeta decode ({flags or 'default'})"] = _Benchmark(
            _python_arguments("rawmeta decode photo.jpg meta.bin out.dng -f"),
            partial(rawmeta.decode, jpeg, folder / "meta.bin"),
            decodes=True,
        )
    return _run_benchmarks(f"{name} of {raw.samples.size / 1e6:.1f} MP", benchmarks, folder, thorough)


def measure_start(pixels: np.ndarray, folder: Path) -> Table:
    """Time three short commands against importing numpy. They use a corner of `pixels`, coded into `folder`."""
    (folder / "small.smoe").write_bytes(smoe.encode(pixels[:512, :512]))
    seconds = {"import numpy": _time_python(folder, ["-c", "import numpy"]).seconds}
    for line in ("slic --help", "smoe info small.smoe", "smoe decode small.smoe small.png -f"):
        seconds[line] = _time_python(folder, _python_arguments(line)).seconds
    rows = {name: [duration, duration / seconds["import numpy"]] for name, duration in seconds.items()}
    return Table("Start-up", ["s", "ratio"], rows)
