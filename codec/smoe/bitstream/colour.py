"""From planes to pixels. A still picture's planes are grey, or JPEG's Y, Cb and Cr, from 0 to 255 at any depth."""

from collections.abc import Sequence

import numpy as np

from .... import kernels

#: The weights of red and blue in luma, from ITU-R BT.601.
_RED = 0.299
_BLUE = 0.114
_LUMA = np.array([_RED, 1 - _RED - _BLUE, _BLUE])
#: Y, Cb and Cr are `RGB_TO_YCBCR @ rgb + YCBCR_OF_BLACK`.
RGB_TO_YCBCR = np.array([_LUMA, ([0, 0, 1] - _LUMA) / (2 - 2 * _BLUE), ([1, 0, 0] - _LUMA) / (2 - 2 * _RED)])
YCBCR_OF_BLACK = np.array([0, 128, 128], np.float32)
_YCBCR_TO_RGB = np.linalg.inv(RGB_TO_YCBCR)
#: The value of white in a plane.
PLANE_PEAK = 255


def _pixel_matrix(plane_count: int, pixels: np.ndarray) -> np.ndarray:
    """Return the matrix from 1 or 3 planes to grey or RGB, scaled to the range of the integer type of `pixels`."""
    peak = (1 << 8 * pixels.itemsize) - 1
    matrix = _YCBCR_TO_RGB if plane_count > 1 else np.eye(1)
    return (matrix * (peak / PLANE_PEAK)).astype(np.float32)


def _write_pixels_in_c(planes: Sequence[np.ndarray], pixels: np.ndarray) -> None:
    """Convert one grey plane, or Y, Cb and Cr, to rounded and clipped grey or RGB values in `pixels`.

    Each plane is (height, width) of `float32`, from 0 to 255. `pixels` is contiguous, of `uint8` or `uint16`.
    This is the compiled version of `write_pixels`.
    """
    count = planes[0].size
    kernels.require(all(plane.size == count for plane in planes), "the planes are equally large")
    kernels.require(pixels.size == count * len(planes), "the pixels have a channel for each plane")
    kernels.require(pixels.itemsize in (1, 2), "the pixels have 8 or 16 bits")
    luma, cb, cr = planes if len(planes) > 1 else (planes[0], None, None)
    matrix = _pixel_matrix(len(planes), pixels)
    kernels.compiled().smoe_write_pixels(luma, cb, cr, count, matrix, YCBCR_OF_BLACK, pixels.itemsize, pixels)


@kernels.reference_for(_write_pixels_in_c)
def write_pixels(planes: Sequence[np.ndarray], pixels: np.ndarray) -> None:
    """Convert one grey plane, or Y, Cb and Cr, to rounded and clipped grey or RGB values in `pixels`.

    Each plane is (height, width) of `float32`, from 0 to 255. `pixels` is contiguous, of `uint8` or `uint16`.
    """
    matrix = _pixel_matrix(len(planes), pixels)
    values = (np.stack(planes, 2) - YCBCR_OF_BLACK) @ matrix.T if len(planes) > 1 else planes[0] * matrix.item()
    pixels[...] = np.rint(values, out=values).clip(0, np.iinfo(pixels.dtype).max, out=values)
