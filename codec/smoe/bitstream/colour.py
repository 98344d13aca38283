"""Between a still picture's pixels and the planes that are coded: JPEG's Y, Cb and Cr, from 0 to 255."""

from collections.abc import Sequence

import numpy as np

from ...common.tiling import spans

_RED, _BLUE = 0.299, 0.114
_LUMA = np.array([_RED, 1 - _RED - _BLUE, _BLUE])
_TO_PLANES = np.array([_LUMA, ([0, 0, 1] - _LUMA) / (2 - 2 * _BLUE), ([1, 0, 0] - _LUMA) / (2 - 2 * _RED)])
_NEUTRAL = np.array([0, 128, 128], np.float32)
_STRIP_PIXELS = 1 << 16


def _strips(pixels: np.ndarray) -> list[slice]:
    return spans(len(pixels), max(_STRIP_PIXELS // pixels.shape[1], 1))


def to_planes(pixels: np.ndarray) -> list[np.ndarray]:
    unit = 255 / np.iinfo(pixels.dtype).max
    if pixels.ndim == 2:
        return [pixels * np.float32(unit)]
    planes, matrix = np.empty((3, *pixels.shape[:2]), np.float32), (unit * _TO_PLANES.T).astype(np.float32)
    for rows in _strips(pixels):
        planes[:, rows] = (pixels[rows].astype(np.float32) @ matrix + _NEUTRAL).transpose(2, 0, 1)
    return list(planes)


def to_samples(values: np.ndarray, kind: np.dtype) -> np.ndarray:
    """`values` is used up."""
    peak = np.iinfo(kind).max
    if peak != 255:
        values *= peak / 255
    return np.rint(values, out=values).clip(0, peak, out=values).astype(kind)


def to_pixels(planes: Sequence[np.ndarray], kind: np.dtype) -> np.ndarray:
    if len(planes) == 1:
        return to_samples(planes[0], kind)
    pixels, matrix = np.empty((*planes[0].shape, 3), kind), np.linalg.inv(_TO_PLANES).T.astype(np.float32)
    for rows in _strips(pixels):
        pixels[rows] = to_samples((np.stack([plane[rows] for plane in planes], 2) - _NEUTRAL) @ matrix, kind)
    return pixels
