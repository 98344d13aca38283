"""Time and memory of whole commands and of the bare API, beside peers in the same run."""

import io
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import imagecodecs
import numpy as np
from PIL import Image

from ..codec import rawmeta, slic, smoe
from ..formats.errors import TriptychError
from ..formats.threads import thread_count
from .curves import Table
from .raw_peers import jpegxl_lossless

Result = TypeVar("Result")

_COLUMNS = ["command s", "ratio", "peak MB", "API s", "API ratio"]
_PILLOW_PEERS: dict[str, dict[str, Any]] = {
    "AVIF": {"format": "AVIF", "speed": 6, "subsampling": "4:4:4", "quality": 56},
    "WebP": {"format": "WEBP", "quality": 75},
    "JPEG": {"format": "JPEG", "quality": 75},
}
_JPEG_XL = {"distance": 1.5, "effort": 7, "lossless": False}
_LAUNCHER = str(Path(__file__).with_name("launcher.py"))


def _timed(work: Callable[[], Result]) -> tuple[Result, float]:
    began = time.perf_counter()
    return work(), time.perf_counter() - began


def _python(folder: Path, *arguments: str) -> list[float]:
    """Seconds, and the peak memory in MB."""
    line = [sys.executable, "-P", _LAUNCHER, sys.executable, *arguments]
    result = subprocess.run(line, cwd=folder, capture_output=True, text=True)
    if result.returncode:
        raise TriptychError(f"`{' '.join(arguments)}` failed ({result.stderr.splitlines()[0]})")
    return [float(figure) for figure in result.stdout.split()]


def _command(folder: Path, line: str) -> list[float]:
    program, *arguments = line.split()
    return _python(folder, "-m", f"triptych.cli.{program}", *arguments)


def _table(title: str, rows: dict[str, Sequence[float]]) -> Table:
    """Each row is a command's seconds and memory and the API's seconds. The first is the peer that ratios are to."""
    (command, _, api), cells = next(iter(rows.values())), {}
    for name, (seconds, peak, bare) in rows.items():
        cells[name] = [seconds, seconds / command, peak, bare, bare / api]
    return Table(title, _COLUMNS, cells)


def measure_pictures(pixels: np.ndarray, folder: Path) -> Table:
    """A peer's command is a Python process that reads the same PNG and writes its file."""
    image, rows = Image.fromarray(pixels), dict[str, Sequence[float]]()
    image.save(folder / "photo.png", compress_level=1)
    for name, options in _PILLOW_PEERS.items():
        script = f"from PIL import Image; Image.open('photo.png').save('peer', **{options})"
        rows[f"{name} encode"] = [
            *_python(folder, "-c", script),
            _timed(partial(image.save, io.BytesIO(), **options))[1],
        ]
    options = _JPEG_XL | {"numthreads": thread_count()}
    script = f"import imagecodecs as i; i.imwrite('peer.jxl', i.imread('photo.png'), **{options})"
    rows["JPEG XL encode"] = [
        *_python(folder, "-c", script),
        _timed(lambda: imagecodecs.jpegxl_encode(pixels, **options))[1],
    ]
    for name, module, verbs in (("slic", slic, ("compress", "decompress")), ("smoe", smoe, ("encode", "decode"))):
        encode, decode = (getattr(module, verb) for verb in verbs)
        decode(encode(pixels[:256, :256]))
        data, seconds = _timed(partial(encode, pixels))
        rows[f"{name} {verbs[0]}"] = [*_command(folder, f"{name} {verbs[0]} photo.png -f"), seconds]
        command = _command(folder, f"{name} {verbs[1]} photo.{name} back.png -f")
        rows[f"{name} {verbs[1]}"] = [*command, _timed(partial(decode, data))[1]]
    return _table(f"A picture of {pixels[..., 0].size / 1e6:.1f} MP", rows)


def measure_raw(raw: rawmeta.RawImage, folder: Path) -> Table:
    (folder / "photo.dng").write_bytes(dng := rawmeta.dng_bytes(raw))
    (folder / "photo.jpg").write_bytes(jpeg := rawmeta.render_jpeg(dng))
    bits, threads = raw.white_level.bit_length(), thread_count()
    script = (
        "import imagecodecs, rawpy; raw = rawpy.imread('photo.dng'); mosaic = raw.raw_image_visible;"
        "[imagecodecs.imwrite(f'{y}{x}.jxl', mosaic[y::2, x::2].copy(), lossless=True, effort=7,"
        f" bitspersample={bits}, numthreads={threads}) for y in (0, 1) for x in (0, 1)]"
    )
    bare = _timed(lambda: jpegxl_lossless(raw.samples, bits, threads))[1]
    rows: dict[str, Sequence[float]] = {"JPEG XL lossless encode": [*_python(folder, "-c", script), bare]}
    for mode, flag in (("lossless", "--lossless"), ("default", "")):
        data, seconds = _timed(partial(rawmeta.encode, raw, jpeg, lossless=bool(flag)))
        rows[f"rawmeta {mode} encode"] = [*_command(folder, f"rawmeta encode photo.dng photo.jpg {flag}"), seconds]
        command = _command(folder, "rawmeta decode photo.jpg meta.bin out.dng -f")
        rows[f"rawmeta {mode} decode"] = [*command, _timed(partial(rawmeta.decode, jpeg, data))[1]]
        (folder / "meta.bin").unlink()
    return _table(f"A simulated raw of {raw.samples.size / 1e6:.1f} MP", rows)


def measure_start(pixels: np.ndarray, folder: Path) -> Table:
    (folder / "small.smoe").write_bytes(smoe.encode(pixels[:512, :512]))
    lines = ("slic --help", "smoe info small.smoe", "smoe decode small.smoe small.png -f")
    runs = {"import torch": partial(_python, folder, "-c", "import torch")}
    runs |= {line: partial(_command, folder, line) for line in lines}
    seconds = {name: min(run()[0] for _ in range(3)) for name, run in runs.items()}
    return Table(
        "Start-up", ["s", "ratio"], {name: [own, own / seconds["import torch"]] for name, own in seconds.items()}
    )
