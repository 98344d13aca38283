"""The realtime profile on a 720p pan in which every block changes, beside WebP and Motion JPEG."""

import io
import time
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from PIL import Image

from ..codec import smoe
from .curves import Table
from .metrics import psnr

WIDTH, HEIGHT, FRAMES = 1280, 720, 20
#: Pixels a frame, across and down.
SPEED = (11, 5)
_VIDEO = smoe.VideoFormat.of(WIDTH, HEIGHT)
_PEERS: dict[str, dict[str, Any]] = {
    "WebP, method 4, quality 10": {"format": "WEBP", "method": 4, "quality": 10},
    "Motion JPEG, quality 3": {"format": "JPEG", "quality": 3, "optimize": True},
    "Motion JPEG, quality 10": {"format": "JPEG", "quality": 10, "optimize": True},
}
_ROUNDS = 3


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
    encoder = smoe.StreamEncoder(_VIDEO, **options)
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
    """`pixels` must hold the whole pan. The codecs take turns, so that a busy machine slows all alike."""
    corners = np.arange(FRAMES)[:, None] * SPEED
    images = [Image.fromarray(pixels[top : top + HEIGHT, left : left + WIDTH]) for left, top in corners]
    frames, count = [*map(_frame, images)], FRAMES * WIDTH * HEIGHT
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
