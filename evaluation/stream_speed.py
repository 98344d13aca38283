"""The speed of smoe's realtime profile on a camera pan, in which every block changes from frame to frame.

It is measured beside WebP, Motion JPEG and x264, and through pipes.
"""

import io
import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from itertools import repeat
from pathlib import Path
from typing import Any, BinaryIO, cast

import numpy as np
from PIL import Image

from ..base.threads import thread_count
from ..codec import smoe
from ..codec.smoe.bitstream.stream.framing import SegmentReader
from ..formats import ffmpeg, y4m
from .clips import X264_PRESETS, Clip, x264_arguments
from .metrics import psnr
from .tables import Table

#: The frame sizes, as (width, height).
FRAME_SIZES = {"720p": (1280, 720), "1080p": (1920, 1080)}
FRAME_COUNT = 20
#: How far the pan moves in each frame, in pixels across and down.
PAN_STEP = (11, 5)
#: The (height, width) that a picture needs to hold every pan.
CANVAS_SHAPE = (1200, 2200)
_WEBP = "WebP, method 4, quality 10"
_PILLOW_PEERS: dict[str, dict[str, Any]] = {
    _WEBP: {"format": "WEBP", "method": 4, "quality": 10},
    "Motion JPEG, quality 3": {"format": "JPEG", "quality": 3, "optimize": True},
    "Motion JPEG, quality 10": {"format": "JPEG", "quality": 10, "optimize": True},
}
#: Each clip is timed this many times.
_ROUNDS = 3
#: This gives x264 about the size of smoe's default quality, or somewhat more.
_X264_CRF = 32


@dataclass(frozen=True)
class _ClipRun:
    """The results of encoding and decoding a clip once."""

    coded_bytes: int
    #: The following have one entry for each frame.
    decoded_luma: list[np.ndarray]
    encode_seconds: list[float]
    decode_seconds: list[float]


def _pan(canvas: np.ndarray, width: int, height: int) -> list[Image.Image]:
    """Make a clip by moving a window of `width` x `height` pixels across the RGB picture `canvas`."""
    corners = np.arange(FRAME_COUNT)[:, None] * PAN_STEP
    return [Image.fromarray(canvas[top : top + height, left : left + width]) for left, top in corners]


def _video_format(frames: list[smoe.Frame]) -> smoe.VideoFormat:
    """Return the 4:2:0 video format that has the size of `frames`."""
    height, width = frames[0].planes[0].shape
    return smoe.VideoFormat.of(width, height)


def _to_frame(image: Image.Image) -> smoe.Frame:
    """Convert a Pillow image to a video frame in YCbCr 4:2:0."""
    luma, *chroma = image.convert("YCbCr").split()
    return smoe.Frame((np.asarray(luma), *(np.asarray(plane.reduce(2)) for plane in chroma)))


def _map_and_time(function: Callable[[Any], Any], items: Sequence[Any]) -> tuple[list[Any], list[float]]:
    """Call `function` on each of `items`, and return the results and the seconds that each call took."""
    results = []
    timestamps = [time.perf_counter()]
    for item in items:
        results.append(function(item))
        timestamps.append(time.perf_counter())
    return results, np.diff(timestamps).tolist()


def _run_smoe(frames: list[smoe.Frame], **options: Any) -> _ClipRun:
    """Encode `frames` as a smoe stream with the encoder's `options`, and decode it again, timing each frame."""
    encoder = smoe.StreamEncoder(_video_format(frames), **options)
    coded_frames, encode_seconds = _map_and_time(encoder.encode, frames)
    data = b"".join([encoder.header, *coded_frames, encoder.finish()])
    decoder = iter(smoe.StreamDecoder(data))
    decoded, decode_seconds = _map_and_time(lambda _: next(decoder), frames)
    return _ClipRun(len(data), [frame.planes[0] for frame in decoded], encode_seconds, decode_seconds)


def _run_pillow(images: list[Image.Image], **options: Any) -> _ClipRun:
    """Save each of `images` as a still picture with Pillow's `options`, and decode it again, timing each frame."""

    def encode(image: Image.Image) -> bytes:
        """Return the file that Pillow saves for `image`."""
        stream = io.BytesIO()
        image.save(stream, **options)
        return stream.getvalue()

    files, encode_seconds = _map_and_time(encode, images)
    decoded, decode_seconds = _map_and_time(lambda data: Image.open(io.BytesIO(data)).convert("RGB"), files)
    decoded_luma = [_to_frame(image).planes[0] for image in decoded]
    return _ClipRun(sum(map(len, files)), decoded_luma, encode_seconds, decode_seconds)


def _median_seconds(runs: list[_ClipRun]) -> tuple[float, float]:
    """Return the median seconds to encode a frame and to decode one, over all the frames of `runs`."""
    encode_seconds = float(np.median([run.encode_seconds for run in runs]))
    decode_seconds = float(np.median([run.decode_seconds for run in runs]))
    return encode_seconds, decode_seconds


def measure_pan(canvas: np.ndarray) -> Table:
    """Compare smoe's rate, PSNR and time per frame with WebP's and JPEG's, on a 720p pan over the picture `canvas`.

    The codecs take turns, so that a busy machine slows all alike.
    """
    width, height = FRAME_SIZES["720p"]
    images = _pan(canvas, width, height)
    frames = [_to_frame(image) for image in images]
    pixel_count = FRAME_COUNT * width * height
    realtime_bpp = 8 * _run_smoe(frames).coded_bytes / pixel_count

    codecs: dict[str, Callable[[], _ClipRun]] = {"realtime": partial(_run_smoe, frames)}
    codecs |= {name: partial(_run_pillow, images, **options) for name, options in _PILLOW_PEERS.items()}
    runs_by_codec: dict[str, list[_ClipRun]] = {name: [] for name in codecs}
    for _ in range(_ROUNDS):
        for name, run_codec in codecs.items():
            runs_by_codec[name].append(run_codec())
    runs_by_codec["paper, held to realtime's size"] = [_run_smoe(frames, profile="paper", bpp=realtime_bpp)]

    webp_seconds, _ = _median_seconds(runs_by_codec[_WEBP])
    rows = {}
    for name, runs in runs_by_codec.items():
        psnrs = [psnr(frame.planes[0], luma) for frame, luma in zip(frames, runs[0].decoded_luma, strict=True)]
        encode_seconds, decode_seconds = _median_seconds(runs)
        rows[name] = [
            8 * runs[0].coded_bytes / pixel_count,
            float(np.mean(psnrs)),
            1000 * encode_seconds,
            1000 * decode_seconds,
            webp_seconds / encode_seconds,
        ]
    return Table("A 720p pan, per frame", ["bpp", "luma dB", "encode ms", "decode ms", "speed over WebP"], rows)


def _timed(work: Callable[[], object]) -> np.ndarray:
    """Call `work`, and return the seconds that it took: on the clock, and of processor time, with that of children."""

    def now() -> np.ndarray:
        """Return the clock's seconds, and the processor's seconds of this process and its finished children."""
        times = os.times()
        return np.array([time.perf_counter(), time.process_time() + times.children_user + times.children_system])

    start = now()
    work()
    return now() - start


def _time_smoe(clip: Clip, decodes: bool = False, **options: Any) -> np.ndarray:
    """Return the two times of `_timed` for encoding `clip` with smoe's `options`, or with `decodes` for decoding it.

    Those are the seconds on the clock, and the seconds of processor time.
    """
    encoder = smoe.StreamEncoder(clip.video, **options)
    parts = [encoder.header]
    seconds = _timed(lambda: parts.extend(map(encoder.encode, clip.frames)))
    if not decodes:
        return seconds
    decoder = smoe.StreamDecoder(b"".join([*parts, encoder.finish()]))
    return _timed(lambda: sum(1 for _ in decoder))


def _time_x264(source: Path, preset: str) -> np.ndarray:
    """Return the two times of `_timed` for x264's `preset` on the Y4M file `source`, less those of only reading it.

    Those are the seconds on the clock, and the seconds of processor time.
    """

    def run(codec: list[str]) -> np.ndarray:
        """Return the clock's and the processor's seconds for ffmpeg on the source, with the arguments `codec`."""
        return _timed(lambda: ffmpeg.run_ffmpeg(["-i", f"file:{source}", *codec, "-f", "null", "-"]))

    return run(x264_arguments(preset, _X264_CRF, thread_count())) - run([])


def time_beside_x264(clip: Clip) -> Table:
    """Time smoe's efforts on `clip` at the default quality, and x264's presets if ffmpeg is installed, per frame.

    The codecs take turns, and each one's quickest round counts. Key frames are included.
    """
    runs: dict[str, Callable[[], np.ndarray]] = {
        "smoe -e 1": partial(_time_smoe, clip, effort=1),
        "smoe": partial(_time_smoe, clip),
        "smoe, decoding": partial(_time_smoe, clip, decodes=True),
        "smoe --profile adaptive": partial(_time_smoe, clip, profile="adaptive"),
    }
    with tempfile.TemporaryDirectory() as folder:
        source = Path(folder) / "clip.y4m"
        if shutil.which("ffmpeg"):
            source.write_bytes(clip.to_bytes())
            runs |= {f"x264 {preset}": partial(_time_x264, source, preset) for preset in X264_PRESETS}
        seconds = np.min([[run() for run in runs.values()] for _ in range(_ROUNDS)], 0)
    rows = dict(zip(runs, (1000 * seconds / len(clip.frames)).tolist(), strict=True))
    return Table(f"Milliseconds a frame, on {thread_count()} threads", ["on the clock", "of processor time"], rows)


def measure_beside_x264(canvas: np.ndarray) -> Table:
    """Do the work of `time_beside_x264` on a 720p pan over the RGB picture `canvas`.

    That is to tabulate the milliseconds that a frame takes at smoe's efforts and at x264's presets.
    """
    frames = [_to_frame(image) for image in _pan(canvas, *FRAME_SIZES["720p"])]
    return time_beside_x264(Clip(_video_format(frames), frames))


@contextmanager
def _smoe_pipeline(commands: Sequence[str]) -> Iterator[tuple[BinaryIO, BinaryIO]]:
    """Start smoe's `commands`, such as `encode`, joined by pipes. Yield the first's stdin and the last's stdout."""
    with ExitStack() as stack:
        processes: list[subprocess.Popen[bytes]] = []
        for command in commands:
            line = [sys.executable, "-P", "-m", "triptych.cli.smoe", command, "-", "-", "--quiet"]
            source = processes[-1].stdout if processes else subprocess.PIPE
            processes.append(stack.enter_context(subprocess.Popen(line, stdin=source, stdout=subprocess.PIPE)))
        pipe_in = cast(BinaryIO, processes[0].stdin)
        pipe_out = cast(BinaryIO, processes[-1].stdout)
        # These run in reverse: the input is closed, and then the output is drained so that the commands can end.
        stack.callback(pipe_out.read)
        stack.callback(pipe_in.close)
        yield pipe_in, pipe_out


def _median_latency(frames: list[smoe.Frame], with_decoder: bool) -> float:
    """Return the median seconds that one of `frames` takes to pass through `smoe encode` by pipes.

    With `with_decoder`, it passes through `smoe decode` too. The time runs from its first byte in to its last byte out.
    """
    with _smoe_pipeline(["encode", "decode"] if with_decoder else ["encode"]) as (pipe_in, pipe_out):
        pipe_in.write(_video_format(frames).to_bytes())
        pipe_in.flush()
        if with_decoder:
            results: Iterator[object] = y4m.read_frames(pipe_out, y4m.read_format(pipe_out))
        else:
            reader = SegmentReader(pipe_out)
            reader.read_segment()
            results = map(SegmentReader.read_segment, repeat(reader))

        def send_and_wait(frame_bytes: bytes) -> None:
            """Write one Y4M frame into the pipeline, and wait until its result has come out."""
            pipe_in.write(frame_bytes)
            pipe_in.flush()
            next(results)

        _, seconds = _map_and_time(send_and_wait, [frame.to_bytes() for frame in frames] * _ROUNDS)
        return float(np.median(seconds))


def measure_live(canvas: np.ndarray) -> Table:
    """Measure the realtime profile at 720p and 1080p, on a pan over the RGB picture `canvas`.

    The frame rates are the API's. The latencies are those of one frame at a time, through real pipes to the commands.
    """
    rows = {}
    for name, (width, height) in FRAME_SIZES.items():
        frames = [_to_frame(image) for image in _pan(canvas, width, height)]
        encode_seconds, decode_seconds = _median_seconds([_run_smoe(frames) for _ in range(_ROUNDS)])
        rows[name] = [
            1 / encode_seconds,
            1 / decode_seconds,
            1000 * _median_latency(frames, with_decoder=False),
            1000 * _median_latency(frames, with_decoder=True),
        ]
    return Table("The realtime profile", ["encode fps", "decode fps", "encode latency ms", "both latency ms"], rows)
