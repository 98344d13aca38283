"""A small picture of a raw, made without LibRaw."""

import math

import numpy as np

from ...base.threads import in_threads
from .image import RawImage
from .tags import DngTag

XYZ_TO_SRGB = np.array([[3.2406, -1.5372, -0.4986], [-0.9689, 1.8758, 0.0415], [0.0557, -0.2040, 1.0570]])
_GAMMA = 2.2
_STRIP_ROWS = 64


def _camera_colours(raw: RawImage, side: int) -> np.ndarray:
    """`float32` (rows, columns, colours): the means over square blocks of whole cells."""
    samples, period = np.atleast_3d(raw.samples), math.lcm(*raw.pattern.shape)
    step = -(-max(samples.shape[:2]) // (side * period)) * period
    if min(samples.shape[:2]) < step:
        samples = np.pad(samples, [(0, max(step - length, 0)) for length in samples.shape[:2]] + [(0, 0)], "wrap")
    rows, columns = (length // step for length in samples.shape[:2])
    blocks = samples[: rows * step, : columns * step].reshape(rows, step, columns, step, -1)
    colours = raw.pattern if raw.channels == 1 else np.zeros_like(raw.pattern)
    sums = np.zeros((colours.max() + 1, rows, columns, raw.channels), np.float32)
    counts = np.bincount(colours.ravel()) * step**2 // colours.size

    def add_up(top: int) -> None:
        strip = slice(top, top + _STRIP_ROWS)
        for y, own in enumerate(colours):
            down = blocks[strip, y :: len(colours)].sum(1, np.uint32)
            for x in range(step):
                sums[own[x % len(own)], strip] += down[:, :, x]

    in_threads(add_up, range(0, rows, _STRIP_ROWS))
    return np.dstack([each / np.float32(count) for each, count in zip(sums, counts, strict=True) if count])


def thumbnail(raw: RawImage, side: int) -> np.ndarray:
    """`uint8` sRGB as the sensor lies, at most `side` pixels long. It is grey unless the raw has three colours."""
    light = (_camera_colours(raw, side) - raw.black_level) / (raw.white_level - raw.black_level)
    neutral, matrix = raw.tags.numbers(DngTag.AS_SHOT_NEUTRAL, 1, 1, 1), raw.tags.numbers(DngTag.COLOUR_MATRIX)
    if light.shape[2] == len(neutral) == 3 and (neutral > 0).all():
        light = (light * (neutral[1] / neutral).astype(np.float32)).clip(0, 1)
        if matrix.size == 9 and np.isfinite(matrix).all():
            to_camera = matrix.reshape(3, 3) @ np.linalg.inv(XYZ_TO_SRGB)
            light = light @ np.linalg.pinv(to_camera / to_camera.sum(1, keepdims=True).clip(1e-3)).T.astype(np.float32)
    else:
        light = light.mean(2, keepdims=True).repeat(3, 2)
    return np.rint(255 * light.clip(0, 1) ** (1 / _GAMMA)).astype(np.uint8)
