"""Writes the golden streams of version 2 that are missing: `python tests/golden_streams.py`. None is ever changed.

Decoding is exact, so each stream stands beside the SHA-256 of its Y4M.
"""

import hashlib
from pathlib import Path
from unittest import mock

import numpy as np
from make_golden import scene
from PIL import Image
from samples import stream_bytes, y4m_bytes

from triptych.codec import smoe

FOLDER = Path(__file__).with_name("golden") / "streams"
#: By name: the width, height and colour, the pixels for each pair of slices, and the encoder's options.
CASES = {
    "realtime-420": ((100, 76, "420jpeg"), 10**6, {"quality": 60, "key_interval": 3}),
    "adaptive-444": ((45, 37, "444"), 10**6, {"quality": 70, "profile": "adaptive", "effort": 9}),
    "paper-mono": ((88, 56, "mono"), 10**6, {"quality": 60, "profile": "paper"}),
    "two-slices": ((72, 136, "420mpeg2"), 9000, {"quality": 40}),
    "quality-100": ((24, 16, "420jpeg"), 10**6, {"quality": 100}),
    "quality-0": ((136, 64, "420jpeg"), 10**6, {"quality": 0}),
}


def turning(video, count, picture=scene):
    """Frames of a picture that turns to and fro, so that every block has a vector of its own."""
    source = Image.fromarray(picture(video.height, video.width)).convert("YCbCr")
    for index in range(count):
        turned = source.rotate(12 * np.sin(index / 5), Image.Resampling.BICUBIC, fillcolor=(90, 128, 128))
        planes = zip(turned.split(), video.shapes, strict=False)
        yield smoe.Frame(tuple(np.asarray(plane.resize(shape[::-1])) for plane, shape in planes))


def with_slices(pixels_per_pair):
    return mock.patch("triptych.codec.smoe.encoder.stream.frames._PIXELS_PER_SLICE_PAIR", pixels_per_pair)


def digest(data):
    decoder = smoe.StreamDecoder(data)
    return hashlib.sha256(y4m_bytes(decoder.video, decoder)).hexdigest()


if __name__ == "__main__":
    FOLDER.mkdir(exist_ok=True)
    for name, (layout, pixels_per_pair, options) in CASES.items():
        if not (path := FOLDER / f"{name}.smoe").exists():
            video = smoe.VideoFormat.of(*layout)
            with with_slices(pixels_per_pair):
                path.write_bytes(stream_bytes(video, turning(video, 4), **options))
            path.with_suffix(".sha256").write_text(digest(path.read_bytes()) + "\n")
