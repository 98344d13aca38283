"""A picture's pixels as the planes that are coded, converted a window at a time so that they take no memory."""

from dataclasses import dataclass

import numpy as np

from .... import kernels
from ...common.tiling import Window
from ..bitstream.colour import BLACK, FROM_RGB, PLANE_PEAK
from ..bitstream.symbols import Shape


@dataclass(frozen=True)
class PicturePlane:
    """The grey of pixels (height, width), or the Y, Cb or Cr of pixels (height, width, 3)."""

    pixels: np.ndarray
    index: int

    @property
    def shape(self) -> Shape:
        return self.pixels.shape[0], self.pixels.shape[1]

    def __getitem__(self, window: Window) -> np.ndarray:
        """As `float32`, from 0 to 255."""
        pixels = self.pixels[window]
        unit = PLANE_PEAK / np.iinfo(pixels.dtype).max
        if pixels.ndim == 2:
            return np.multiply(pixels, np.float32(unit), order="C")
        weights, black = (unit * FROM_RGB[self.index]).astype(np.float32), BLACK[self.index]
        if library := kernels.active():
            plane = np.empty(pixels.shape[:2], np.float32)
            library.smoe_to_plane(np.ascontiguousarray(pixels), pixels.itemsize, plane.size, weights, black, plane)
            return plane
        return pixels.astype(np.float32, order="C") @ weights + black


#: What an encoder takes: a picture's plane, or one of a video's frame, which is `uint8`.
Samples = PicturePlane | np.ndarray


def planes_of(pixels: np.ndarray) -> list[PicturePlane]:
    return [PicturePlane(pixels, index) for index in range(1 if pixels.ndim == 2 else len(FROM_RGB))]


def first_level(samples: Samples, size: int) -> int:
    """The mean of the first block of `size`, as a file holds it."""
    block = samples[:size, :size]
    return min(max(round(float(block.sum()) / block.size), 0), PLANE_PEAK)
