"""What the tests code: a photograph from scikit-image, raws simulated from it, and the real data if it is there."""

import io
import os
import subprocess
import sys
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from skimage import data

from triptych import checkpoints, kernels
from triptych.codec import rawmeta, smoe
from triptych.formats.container import Chunk, Container, read_container
from triptych.training.simulator import BAYER, simulate_raw

ROOT = Path(__file__).parents[1]
DATA = Path(os.environ.get("TRIPTYCH_DATA", ROOT.parent / "shared" / "data"))
OLD_CPU = {
    "TRIPTYCH_KERNELS": kernels.available()[:2][-1],
    "ATEN_CPU_CAPABILITY": "default",
    "ONEDNN_MAX_CPU_ISA": "SSE41",
    "MKL_CBWR": "COMPATIBLE",
    "OPENBLAS_CORETYPE": "Nehalem",
    "OMP_NUM_THREADS": "1",
}
needs_data = pytest.mark.skipif(
    not DATA.is_dir(), reason="the real test data is absent; TRIPTYCH_DATA names its folder"
)


def first_checkpoint(codec):
    """The path of release 1.0.0's."""
    return checkpoints.FOLDER / f"{codec}.safetensors"


def real_files(pattern):
    return sorted(path for path in DATA.glob(pattern) if path.is_file())


@cache
def photo(height=96, width=128):
    """A crop, mirrored out if it must be larger than the photograph."""
    pixels = data.astronaut()[40:, 140:] if max(height, width) <= 256 else data.astronaut()
    padded = np.pad(
        pixels, ((0, max(height - len(pixels), 0)), (0, max(width - pixels.shape[1], 0)), (0, 0)), "symmetric"
    )
    return np.ascontiguousarray(padded[:height, :width])


def apart(first, second):
    assert (first.shape, first.dtype) == (second.shape, second.dtype)
    return np.abs(first.astype(int) - second).max()


def saved(pixels, kind="PNG", **options):
    stream = io.BytesIO()
    Image.fromarray(pixels).save(stream, kind, **options)
    return stream.getvalue()


@cache
def shot(height=96, width=128, seed=1):
    """A simulated raw, and its JPEG."""
    raw = simulate_raw(photo(height, width), np.random.default_rng(seed), BAYER)
    return raw, rawmeta.render_jpeg(rawmeta.dng_bytes(raw))


def pan(video, count, speed=3, picture=photo):
    """Frames of a picture, moving sideways."""
    source = picture(video.height + 1, video.width + speed * count + 1)
    for index in range(count):
        planes = np.asarray(Image.fromarray(source[:, speed * index :]).convert("YCbCr")).transpose(2, 0, 1)
        steps = [1, video.subsampling, video.subsampling]
        cut = zip(planes, steps, video.shapes, strict=False)
        yield smoe.Frame(tuple(plane[::step, ::step][:rows, :columns].copy() for plane, step, (rows, columns) in cut))


def y4m_bytes(video, frames):
    return video.to_bytes() + b"".join(frame.to_bytes() for frame in frames)


def stream_bytes(video, frames, **options):
    encoder = smoe.StreamEncoder(video, **options)
    return encoder.header + b"".join(map(encoder.encode, frames)) + encoder.finish()


def with_chunk(coded, codec, kind, change):
    """The file with the first chunk of a kind changed, and its CRC right again."""
    container = read_container(coded, codec)
    index = [chunk.kind for chunk in container.chunks].index(kind)
    chunks = list(container.chunks)
    chunks[index] = Chunk(kind, change(chunks[index].payload))
    return Container(container.header, chunks).to_bytes()


def fill(folder, files):
    for name, content in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(content)


def contents(folder):
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def command(program, *arguments):
    return [sys.executable, "-m", f"triptych.cli.{program}", *map(str, arguments)]


def run_process(program, *arguments, env=None, **options):
    return subprocess.run(command(program, *arguments), capture_output=True, env=os.environ | (env or {}), **options)
