"""The realtime profile on a pan in which every block changes: beside WebP and Motion JPEG, and through pipes."""

import io
import subprocess
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from itertools import repeat
from typing import Any, BinaryIO, cast

import numpy as np
from PIL import Image

from ..codec import smoe
from ..formats import y4m
from ..formats.container import read_segment, read_start
from ..formats.fields import FieldReader
from .curves import Table
from .metrics import psnr

#: (width, height)
SIZES = {"720p": (1280, 720), "1080p": (1920, 1080)}
FRAMES = 20
#: Pixels a frame, across and down.
SPEED = (11, 5)
#: The (height, width) that a picture needs to hold every pan.
CANVAS = 1200, 2200
_PEERS: dict[str, dict[str, Any]] = {
    "WebP, method 4, quality 10": {"format": "WEBP", "method": 4, "quality": 10},
    "Motion JPEG, quality 3": {"format": "JPEG", "quality": 3, "optimize": True},
    "Motion JPEG, quality 10": {"format": "JPEG", "quality": 10, "optimize": True},
}
_ROUNDS = 3


def _pan(pixels: np.ndarray, width: int, height: int) -> list[Image.Image]:
    corners = np.arange(FRAMES)[:, None] * SPEED
    return [Image.fromarray(pixels[top : top + height, left : left + width]) for left, top in corners]


def _video(frames: list[smoe.Frame]) -> smoe.VideoFormat:
    height, width = frames[0].planes[0].shape
    return smoe.VideoFormat.of(width, height)


def _frame(image: Image.Image) -> smoe.Frame:
    luma, *chroma = image.convert("YCbCr").split()
    return smoe.Frame((np.asarray(luma), *(np.asarray(plane.reduce(2)) for plane in chroma)))


def _timed(work: Callable[[Any], Any], items: Sequence[Any]) -> tuple[list[Any], list[float]]:
    results, moments = [], [time.perf_counter()]
    for item in items:
        results.append(work(item))
        moments.append(time.perf_counter())
    return results, np.diff(moments).tolist()


#: A clip's bytes, its decoded luma, and the seconds that each frame took to encode and to decode.
_Run = tuple[int, list[np.ndarray], list[float], list[float]]


def _by_smoe(frames: list[smoe.Frame], **options: Any) -> _Run:
    encoder = smoe.StreamEncoder(_video(frames), **options)
    parts, encoding = _timed(encoder.encode, frames)
    data = b"".join([encoder.header, *parts, encoder.finish()])
    decoded, decoding = _timed(next, [iter(smoe.StreamDecoder(data))] * len(frames))
    return len(data), [frame.planes[0] for frame in decoded], encoding, decoding


def _by_peer(images: list[Image.Image], **options: Any) -> _Run:
    def encode(image: Image.Image) -> bytes:
        image.save(stream := io.BytesIO(), **options)
        return stream.getvalue()

    parts, encoding = _timed(encode, images)
    decoded, decoding = _timed(lambda data: Image.open(io.BytesIO(data)).convert("RGB"), parts)
    return sum(map(len, parts)), [_frame(image).planes[0] for image in decoded], encoding, decoding


def measure_pan(pixels: np.ndarray) -> Table:
    """At 720p. The codecs take turns, so that a busy machine slows all alike."""
    images = _pan(pixels, *SIZES["720p"])
    frames, count = [*map(_frame, images)], FRAMES * images[0].width * images[0].height
    rate = 8 * _by_smoe(frames)[0] / count
    timed: dict[str, Callable[[], _Run]] = {"realtime": partial(_by_smoe, frames)}
    timed |= {name: partial(_by_peer, images, **options) for name, options in _PEERS.items()}
    rounds = [{name: run() for name, run in timed.items()} for _ in range(_ROUNDS)]
    runs = {name: [each[name] for each in rounds] for name in timed}
    runs["paper, held to realtime's size"] = [_by_smoe(frames, profile="paper", bpp=rate)]

    def median(own: list[_Run], part: int) -> float:
        return float(np.median([run[part] for run in own]))

    webp, rows = median(runs[next(iter(_PEERS))], 2), {}
    for name, own in runs.items():
        quality = float(np.mean([psnr(frame.planes[0], luma) for frame, luma in zip(frames, own[0][1], strict=True)]))
        rows[name] = [
            8 * own[0][0] / count,
            quality,
            1000 * median(own, 2),
            1000 * median(own, 3),
            webp / median(own, 2),
        ]
    return Table("A 720p pan, per frame", ["bpp", "luma dB", "encode ms", "decode ms", "speed over WebP"], rows)


@contextmanager
def _piped(verbs: Sequence[str]) -> Iterator[tuple[BinaryIO, BinaryIO]]:
    """The two ends of a chain of `smoe` commands."""
    with ExitStack() as stack:
        chain: list[subprocess.Popen[bytes]] = []
        for verb in verbs:
            line = [sys.executable, "-P", "-m", "triptych.cli.smoe", verb, "-", "-", "--quiet"]
            source = chain[-1].stdout if chain else subprocess.PIPE
            chain.append(stack.enter_context(subprocess.Popen(line, stdin=source, stdout=subprocess.PIPE)))
        inlet, outlet = cast(BinaryIO, chain[0].stdin), cast(BinaryIO, chain[-1].stdout)
        stack.callback(outlet.read)
        stack.callback(inlet.close)
        yield inlet, outlet


def _latency(frames: list[smoe.Frame], decoded: bool) -> float:
    """The median seconds from a frame's first byte going in to its last coming out, coded or `decoded` again."""
    video = _video(frames)
    with _piped(["encode", "decode"] if decoded else ["encode"]) as (inlet, outlet):
        inlet.write(video.to_bytes())
        inlet.flush()
        if decoded:
            results: Iterator[object] = y4m.read_frames(outlet, y4m.read_format(outlet))
        else:
            read_start(reader := FieldReader(outlet), "smoe")
            results = map(read_segment, repeat(reader))

        def send(data: bytes) -> None:
            inlet.write(data)
            inlet.flush()
            next(results)

        return float(np.median(_timed(send, [frame.to_bytes() for frame in frames] * _ROUNDS)[1]))


def measure_live(pixels: np.ndarray) -> Table:
    """The rates are the API's. A latency is that of one frame at a time, through real pipes to the commands."""
    rows = {}
    for name, size in SIZES.items():
        frames = [*map(_frame, _pan(pixels, *size))]
        runs = [_by_smoe(frames) for _ in range(_ROUNDS)]
        rates = [1 / float(np.median([run[part] for run in runs])) for part in (2, 3)]
        rows[name] = [*rates, *(1000 * _latency(frames, decoded) for decoded in (False, True))]
    return Table("The realtime profile", ["encode fps", "decode fps", "encode latency ms", "both latency ms"], rows)
