"""Conversion between pixels and the planes that the networks work on: Y, U and V, as floats centred on zero."""

import numpy as np

from .... import kernels
from ....base.errors import TriptychError
from ....formats.slic_constants import RGB_TO_YUV, TUNES
from ...common.layers import Weights, as_float32

#: The matrix from RGB to YUV of version 1, from which version 2's are learned.
FIXED_MATRIX = np.array(RGB_TO_YUV, np.float32)
_MIN_DETERMINANT = 1e-4


def fixed_colour_matrices(weights: Weights) -> np.ndarray:
    """Return version 1's only matrix from RGB to YUV, as (1, 3, 3). The checkpoint's `weights` play no part."""
    return FIXED_MATRIX[None]


def learned_colour_matrices(weights: Weights) -> np.ndarray:
    """Read version 2's matrices from RGB to YUV, (tunes, 3, 3), from a checkpoint's `weights`.

    A tune adds multiples of U and V to each plane of the fixed matrix, so grey stays in luma alone.
    """
    matrices = as_float32(FIXED_MATRIX + weights.array("colour", len(TUNES), 3, 2) @ FIXED_MATRIX[1:])
    if np.abs(np.linalg.det(matrices)).min() < _MIN_DETERMINANT:
        raise TriptychError("the checkpoint's colour transform has no inverse", "pass a file written by `train`")
    return matrices


def _pixel_layout(pixels: np.ndarray) -> tuple[int, ...]:
    """Check `pixels` (rows, columns, channels) for a kernel, and return the arguments that describe them to it.

    Those are the bytes in a sample, the rows, the columns, the channels, and the bytes from one row to the next.
    """
    kernels.require(pixels[0].flags.c_contiguous, "each row of pixels is contiguous")
    kernels.require(pixels.shape[2] in (1, 3), "pixels are grey or RGB")
    kernels.require(pixels.dtype in (np.uint8, np.uint16), "samples have 8 or 16 bits")
    return pixels.itemsize, *pixels.shape, pixels.strides[0]


def _to_yuv_in_c(pixels: np.ndarray, height: int, width: int, matrix: np.ndarray = FIXED_MATRIX) -> np.ndarray:
    """Convert grey or RGB `pixels` by `matrix` to YUV planes, cropped or padded to (3, height, width)."""
    pixels = np.require(np.atleast_3d(pixels)[:height, :width], requirements=["C", "A"])
    kernels.require(pixels.size, "there is a pixel to repeat")
    kernels.require(matrix.shape == (3, 3), "the colour matrix is 3 x 3")
    yuv = np.empty((3, height, width), np.float32)
    kernels.compiled().slic_to_yuv(pixels, *_pixel_layout(pixels), matrix, yuv, height, width)
    return yuv


@kernels.reference_for(_to_yuv_in_c)
def to_yuv(pixels: np.ndarray, height: int, width: int, matrix: np.ndarray = FIXED_MATRIX) -> np.ndarray:
    """Convert grey or RGB `pixels` of 8 or 16 bits to YUV planes (3, height, width), by the 3 x 3 `matrix`.

    A larger picture is cropped, and a smaller one is padded by repeating its last row and column.
    """
    pixels = np.atleast_3d(pixels)[:height, :width]
    padded = np.pad(pixels, ((0, height - len(pixels)), (0, width - pixels.shape[1]), (0, 0)), "edge")
    rgb = np.broadcast_to(padded, (height, width, 3)).reshape(-1, 3) / np.float32(np.iinfo(pixels.dtype).max)
    return (matrix @ (rgb - 0.5).T).reshape(3, height, width)


def _fill_pixels_in_c(
    pixels: np.ndarray, luma: np.ndarray, chroma: np.ndarray | None, matrix: np.ndarray = FIXED_MATRIX
) -> None:
    """Fill `pixels` from `luma` (1, height, width) and any `chroma` (2, height, width), by the inverse of `matrix`."""
    pixels = np.atleast_3d(pixels)
    height, width = luma.shape[1:]
    kernels.require(pixels.shape[0] <= height and pixels.shape[1] <= width, "the planes cover the pixels")
    kernels.require(chroma is None or chroma.shape == (2, height, width), "chroma is two planes of luma's size")
    kernels.require(matrix.shape == (3, 3), "the colour matrix is 3 x 3")
    inverse = as_float32(np.linalg.inv(matrix))
    chroma = None if chroma is None else as_float32(chroma)
    library = kernels.compiled()
    library.slic_to_pixels(
        as_float32(luma), chroma, height, width, inverse, library.pointer(pixels), *_pixel_layout(pixels)
    )


@kernels.reference_for(_fill_pixels_in_c)
def fill_pixels(
    pixels: np.ndarray, luma: np.ndarray, chroma: np.ndarray | None, matrix: np.ndarray = FIXED_MATRIX
) -> None:
    """Convert YUV planes to grey or RGB, and write the result into `pixels`, an array of 8 or 16 bits.

    `luma` (1, height, width) and `chroma` (2, height, width) may be larger than `pixels`. Without chroma the result is
    grey. `matrix` is the one from RGB to YUV with which the planes were made.
    """
    pixels = np.atleast_3d(pixels)
    rows, columns, channels = pixels.shape
    inverse = as_float32(np.linalg.inv(matrix))
    rgb = luma if chroma is None else np.tensordot(inverse, np.concatenate([luma, chroma]), 1)
    intensities = np.nan_to_num(rgb[:channels, :rows, :columns] + 0.5).clip(0, 1)
    pixels[...] = np.rint(intensities * np.iinfo(pixels.dtype).max).transpose(1, 2, 0)
