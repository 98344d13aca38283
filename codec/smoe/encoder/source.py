"""A picture's pixels as the planes that are coded, converted a window at a time so that they take no memory."""

from dataclasses import dataclass

import numpy as np

from .... import kernels
from ...common.tiling import Window
from ..bitstream.colour import PLANE_PEAK, RGB_TO_YCBCR, YCBCR_OF_BLACK
from ..bitstream.symbols import Shape


def _weigh_channels_in_c(pixels: np.ndarray, weights: np.ndarray, offset: float) -> np.ndarray:
    """Do the work of `_weigh_channels` in C: return `pixels @ weights + offset` for integer RGB `pixels`."""
    kernels.require(pixels.shape[2:] == weights.shape == (3,), "there are three channels, each with a weight")
    kernels.require(pixels.itemsize in (1, 2), "the pixels have 8 or 16 bits")
    plane = np.empty(pixels.shape[:2], np.float32)
    contiguous = np.ascontiguousarray(pixels)
    kernels.compiled().smoe_weigh_channels(contiguous, pixels.itemsize, plane.size, weights, offset, plane)
    return plane


@kernels.reference_for(_weigh_channels_in_c)
def _weigh_channels(pixels: np.ndarray, weights: np.ndarray, offset: float) -> np.ndarray:
    """Return one `float32` plane from RGB `pixels` (height, width, 3): their sum by `weights` (3,), plus `offset`."""
    return pixels.astype(np.float32, order="C") @ weights + offset


@dataclass(frozen=True)
class PicturePlane:
    """One plane of a picture, which is sliced like an array and converted on demand."""

    #: Grey (height, width) or RGB (height, width, 3), of `uint8` or `uint16`.
    pixels: np.ndarray
    #: 0 for grey or Y, 1 for Cb, and 2 for Cr.
    index: int

    @property
    def shape(self) -> Shape:
        """The plane's height and width."""
        return self.pixels.shape[0], self.pixels.shape[1]

    def __getitem__(self, window: Window) -> np.ndarray:
        """Convert the rows and columns `window` of the picture to this plane's samples: `float32`, from 0 to 255."""
        pixels = self.pixels[window]
        scale = PLANE_PEAK / np.iinfo(pixels.dtype).max
        if pixels.ndim == 2:
            return np.multiply(pixels, np.float32(scale), order="C")
        weights = (scale * RGB_TO_YCBCR[self.index]).astype(np.float32)
        return _weigh_channels(pixels, weights, YCBCR_OF_BLACK[self.index])


#: The plane that an encoder takes: a picture's, or a `uint8` array from a video's frame.
Samples = PicturePlane | np.ndarray


def picture_planes(pixels: np.ndarray) -> list[PicturePlane]:
    """Return the planes to code: one for grey `pixels` (height, width), or Y, Cb and Cr for RGB (height, width, 3)."""
    count = 1 if pixels.ndim == 2 else len(RGB_TO_YCBCR)
    return [PicturePlane(pixels, index) for index in range(count)]


def first_block_mean(samples: Samples, size: int) -> int:
    """Return the mean of the top left `size` by `size` samples of a plane, rounded to the byte that a file stores."""
    block = samples[:size, :size]
    return min(max(round(float(block.sum()) / block.size), 0), PLANE_PEAK)
