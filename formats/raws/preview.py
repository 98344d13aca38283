"""A small picture of a raw, made without LibRaw."""

import numpy as np

from .image import RawImage
from .tags import DngTag

XYZ_TO_SRGB = np.array([[3.2406, -1.5372, -0.4986], [-0.9689, 1.8758, 0.0415], [0.0557, -0.2040, 1.0570]])
_GAMMA = 2.2


def _camera_colours(raw: RawImage, side: int) -> np.ndarray:
    """(rows, columns, colours), from one cell of the mosaic for each pixel."""
    cell, size = np.array(raw.pattern.shape), np.array(raw.samples.shape[:2])
    step = -(-size.max() // side)
    tops, lefts = (np.arange(0, length, step) // period * period for length, period in zip(size, cell, strict=True))
    if raw.channels > 1:
        return raw.samples[np.ix_(tops, lefts)].astype(float)
    sites = [raw.samples.take(tops + y, 0, mode="clip").take(lefts + x, 1, mode="clip") for y, x in np.ndindex(*cell)]
    colours = raw.pattern.ravel()
    return np.dstack([np.array(sites)[colours == colour].mean(0) for colour in np.unique(colours)])


def thumbnail(raw: RawImage, side: int) -> np.ndarray:
    """`uint8` sRGB as the sensor lies, at most `side` pixels long. It is grey unless the raw has three colours."""
    light = (_camera_colours(raw, side) - raw.black_level) / (raw.white_level - raw.black_level)
    neutral, matrix = raw.tags.numbers(DngTag.AS_SHOT_NEUTRAL, 1, 1, 1), raw.tags.numbers(DngTag.COLOUR_MATRIX)
    if light.shape[2] == len(neutral) == 3 and (neutral > 0).all():
        light = (light * neutral[1] / neutral).clip(0, 1)
        if matrix.size == 9 and np.isfinite(matrix).all():
            to_camera = matrix.reshape(3, 3) @ np.linalg.inv(XYZ_TO_SRGB)
            light = light @ np.linalg.pinv(to_camera / to_camera.sum(1, keepdims=True).clip(1e-3)).T
    else:
        light = light.mean(2, keepdims=True).repeat(3, 2)
    return np.rint(255 * light.clip(0, 1) ** (1 / _GAMMA)).astype(np.uint8)
