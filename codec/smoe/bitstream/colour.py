"""From planes to pixels. A still picture's planes are grey, or JPEG's Y, Cb and Cr, from 0 to 255 at any depth."""

from collections.abc import Sequence

import numpy as np

from .... import kernels

_RED, _BLUE = 0.299, 0.114
_LUMA = np.array([_RED, 1 - _RED - _BLUE, _BLUE])
#: A row for each plane, and what it has for black.
FROM_RGB = np.array([_LUMA, ([0, 0, 1] - _LUMA) / (2 - 2 * _BLUE), ([1, 0, 0] - _LUMA) / (2 - 2 * _RED)])
BLACK = np.array([0, 128, 128], np.float32)
_TO_RGB = np.linalg.inv(FROM_RGB)
PLANE_PEAK = 255


def write_pixels(planes: Sequence[np.ndarray], pixels: np.ndarray) -> None:
    """One plane (height, width) or three -> contiguous `pixels` of `uint8` or `uint16`, grey or RGB."""
    peak, colour = (1 << 8 * pixels.itemsize) - 1, len(planes) > 1
    matrix = ((_TO_RGB if colour else np.eye(1)) * (peak / PLANE_PEAK)).astype(np.float32)
    if library := kernels.active():
        luma, blue, red = planes if colour else (planes[0], None, None)
        library.smoe_to_pixels(luma, blue, red, luma.size, matrix, BLACK, pixels.itemsize, pixels)
        return
    values = (np.stack(planes, 2) - BLACK) @ matrix.T if colour else planes[0] * matrix.item()
    pixels[...] = np.rint(values, out=values).clip(0, peak, out=values)
