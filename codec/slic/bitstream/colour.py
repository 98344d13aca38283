"""Between pixels and the planes that the networks work on: Y, U and V, centred on zero."""

import numpy as np

from .... import kernels
from ....models.slic.constants import RGB_TO_YUV
from ...common.layers import floats

_MATRIX = np.array(RGB_TO_YUV, np.float32)


def _layout(pixels: np.ndarray) -> tuple[int, ...]:
    """As the kernels take it. Each row must be contiguous."""
    assert pixels[0].flags.c_contiguous and pixels.shape[2] in (1, 3) and pixels.dtype in (np.uint8, np.uint16)
    return pixels.itemsize, *pixels.shape, pixels.strides[0]


def to_yuv(pixels: np.ndarray, height: int, width: int) -> np.ndarray:
    """Grey or RGB pixels -> (3, height, width), with the edge repeated where they are smaller."""
    pixels = np.atleast_3d(pixels)[:height, :width]
    if library := kernels.active():
        pixels, yuv = np.require(pixels, requirements=["C", "A"]), np.empty((3, height, width), np.float32)
        library.slic_to_yuv(pixels, *_layout(pixels), yuv, height, width)
        return yuv
    padded = np.pad(pixels, ((0, height - len(pixels)), (0, width - pixels.shape[1]), (0, 0)), "edge")
    rgb = np.broadcast_to(padded, (height, width, 3)).reshape(-1, 3) / np.float32(np.iinfo(pixels.dtype).max)
    return (_MATRIX @ (rgb - 0.5).T).reshape(3, height, width)


def fill_pixels(pixels: np.ndarray, luma: np.ndarray, chroma: np.ndarray | None) -> None:
    """From planes (1, height, width) and (2, height, width) that are at least as large."""
    pixels, (height, width) = np.atleast_3d(pixels), luma.shape[1:]
    rows, columns, channels = pixels.shape
    assert rows <= height and columns <= width and (chroma is None or chroma.shape == (2, height, width))
    if library := kernels.active():
        planes = floats(luma), None if chroma is None else floats(chroma)
        library.slic_to_pixels(*planes, height, width, library.pointer(pixels), *_layout(pixels))
        return
    rgb = luma if chroma is None else np.tensordot(3 * _MATRIX.T, np.concatenate([luma, chroma]), 1)
    shares = np.nan_to_num(rgb[:channels, :rows, :columns] + 0.5).clip(0, 1)
    pixels[...] = np.rint(shares * np.iinfo(pixels.dtype).max).transpose(1, 2, 0)
