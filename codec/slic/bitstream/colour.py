"""Between pixels and the planes that the networks work on: Y, U and V, centred on zero."""

import numpy as np

from .... import kernels
from ....base.errors import TriptychError
from ....formats.slic_constants import RGB_TO_YUV, TUNES
from ...common.layers import Weights, floats

PLAIN_MATRIX = np.array(RGB_TO_YUV, np.float32)
_LEAST_DETERMINANT = 1e-4


def colour_matrices(weights: Weights, tuned: bool) -> np.ndarray:
    """(tunes, 3, 3). A tune adds shares of U and V to each plane, so grey stays in luma alone."""
    if not tuned:
        return PLAIN_MATRIX[None]
    matrices = floats(PLAIN_MATRIX + weights.array("colour", len(TUNES), 3, 2) @ PLAIN_MATRIX[1:])
    if np.abs(np.linalg.det(matrices)).min() < _LEAST_DETERMINANT:
        raise TriptychError("the checkpoint's colour transform has no inverse", "pass a file written by `train`")
    return matrices


def _layout(pixels: np.ndarray) -> tuple[int, ...]:
    """As the kernels take it. Each row must be contiguous."""
    assert pixels[0].flags.c_contiguous and pixels.shape[2] in (1, 3) and pixels.dtype in (np.uint8, np.uint16)
    return pixels.itemsize, *pixels.shape, pixels.strides[0]


def to_yuv(pixels: np.ndarray, height: int, width: int, matrix: np.ndarray = PLAIN_MATRIX) -> np.ndarray:
    """Grey or RGB pixels -> (3, height, width), with the edge repeated where they are smaller."""
    pixels = np.atleast_3d(pixels)[:height, :width]
    if library := kernels.active():
        pixels, yuv = np.require(pixels, requirements=["C", "A"]), np.empty((3, height, width), np.float32)
        library.slic_to_yuv(pixels, *_layout(pixels), matrix, yuv, height, width)
        return yuv
    padded = np.pad(pixels, ((0, height - len(pixels)), (0, width - pixels.shape[1]), (0, 0)), "edge")
    rgb = np.broadcast_to(padded, (height, width, 3)).reshape(-1, 3) / np.float32(np.iinfo(pixels.dtype).max)
    return (matrix @ (rgb - 0.5).T).reshape(3, height, width)


def fill_pixels(
    pixels: np.ndarray, luma: np.ndarray, chroma: np.ndarray | None, matrix: np.ndarray = PLAIN_MATRIX
) -> None:
    """From planes (1, height, width) and (2, height, width) that are at least as large, made with `matrix`."""
    pixels, (height, width) = np.atleast_3d(pixels), luma.shape[1:]
    rows, columns, channels = pixels.shape
    assert rows <= height and columns <= width and (chroma is None or chroma.shape == (2, height, width))
    inverse = floats(np.linalg.inv(matrix))
    if library := kernels.active():
        planes = floats(luma), None if chroma is None else floats(chroma)
        library.slic_to_pixels(*planes, height, width, inverse, library.pointer(pixels), *_layout(pixels))
        return
    rgb = luma if chroma is None else np.tensordot(inverse, np.concatenate([luma, chroma]), 1)
    shares = np.nan_to_num(rgb[:channels, :rows, :columns] + 0.5).clip(0, 1)
    pixels[...] = np.rint(shares * np.iinfo(pixels.dtype).max).transpose(1, 2, 0)
