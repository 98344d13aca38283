"""Turning the samples of any kind of sensor into one mosaic with even sides, which is all that the layers work on.

A raw with several colours per pixel becomes a mosaic of twice the size each way. If a Bayer pattern has its greens off
the main diagonal of its first 2x2 cell, a column is put in front. The residual layer codes the main diagonal first,
and gains most when that is green.

Predictions of samples are in *fine units*: they count from the black level, and have `Sensor.fine_bits` fraction bits.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ....formats.raws.image import RawImage
from ...common.blas_threads import in_threads
from ...common.tiling import split_evenly

MAX_COLOURS = 4
#: Every sample in fine units is below `2 ** FINE_RANGE_BITS`.
FINE_RANGE_BITS = 17
#: By the number of channels: the channel at each site of the 2x2 cell that a pixel becomes. With three channels, the
#: second green repeats the first and is never coded.
_PIXEL_CELLS = {3: np.array([[1, 0], [2, 1]], np.uint8), 4: np.array([[1, 0], [2, 3]], np.uint8)}
_STRIP_ROWS = 256


def _copy_in_threads(source: np.ndarray, target: np.ndarray) -> np.ndarray:
    """Copy `source` into `target`, which has the same shape, and return `target`.

    Threads share the rows, because a large picture's new memory takes longer to page in than to fill.
    """
    in_threads(lambda rows: np.copyto(target[rows], source[rows]), split_evenly(len(source), _STRIP_ROWS))
    return target


@dataclass(frozen=True)
class Sensor:
    """The size, colour pattern and range of a raw's samples, and the mosaic that they become."""

    #: The size of the raw in pixels. The mosaic's size is `shape`.
    height: int
    width: int
    #: Samples per pixel: 1 behind a colour filter array, or else 3 or 4.
    channels: int
    #: The colour of each site in the raw's repeating cell, as in `RawImage.pattern`. The mosaic's is `pattern`.
    sensor_pattern: np.ndarray
    black_level: int
    white_level: int
    #: The lowest and the highest sample in this raw.
    lowest: int
    highest: int

    @classmethod
    def from_raw(cls, raw: RawImage) -> "Sensor":
        """Describe the samples of `raw`. This scans them for the lowest and the highest."""
        height, width = raw.samples.shape[:2]
        lowest = int(raw.samples.min())
        highest = int(raw.samples.max())
        return cls(height, width, raw.channels, raw.pattern, raw.black_level, raw.white_level, lowest, highest)

    @property
    def leading_columns(self) -> int:
        """The number of columns, 0 or 1, that the mosaic has in front of the raw's to put green on its diagonal."""
        pattern = self.sensor_pattern
        if pattern.shape != (2, 2):
            return 0
        greens_are_off_diagonal = pattern[0, 1] == pattern[1, 0] and pattern[0, 0] != pattern[1, 1]
        return 1 if greens_are_off_diagonal else 0

    @cached_property
    def pattern(self) -> np.ndarray:
        """The colour of each site in the mosaic's repeating cell."""
        if self.channels > 1:
            return _PIXEL_CELLS[self.channels]
        return np.roll(self.sensor_pattern, self.leading_columns, 1)

    @property
    def colours(self) -> int:
        """The number of colours in the mosaic's pattern."""
        return int(self.pattern.max()) + 1

    @property
    def repeats_green(self) -> bool:
        """Whether both greens of each 2x2 cell are the same sample, as they are for a raw with RGB pixels."""
        return self.channels == 3

    @property
    def shape(self) -> tuple[int, int]:
        """The rows and columns of the mosaic. Both are even."""
        if self.channels > 1:
            return 2 * self.height, 2 * self.width
        return (self.height + 1) // 2 * 2, (self.width + self.leading_columns + 1) // 2 * 2

    @property
    def samples_shape(self) -> tuple[int, ...]:
        """The shape of the raw's samples: (height, width), or (height, width, channels) if it has several."""
        return (self.height, self.width, self.channels) if self.channels > 1 else (self.height, self.width)

    @property
    def sample_bits(self) -> int:
        """The number of bits that hold the white level and every sample."""
        return max(self.white_level, self.highest).bit_length()

    @property
    def fine_bits(self) -> int:
        """The fraction bits of the fine units in which samples are predicted: a unit is `2 ** -fine_bits` samples."""
        return FINE_RANGE_BITS - self.sample_bits

    @property
    def fine_white(self) -> int:
        """The white level in fine units, which count from the black level and have `fine_bits` fraction bits."""
        return (self.white_level - self.black_level) << self.fine_bits

    def to_fine(self, samples: np.ndarray | int) -> np.ndarray:
        """Convert samples to `int32` fine units, which count from black and have `fine_bits` fraction bits."""
        return (np.asarray(samples, np.int32) - self.black_level) << self.fine_bits

    def to_mosaic(self, samples: np.ndarray) -> np.ndarray:
        """Arrange a raw's samples, (height, width) or (height, width, channels), as a contiguous mosaic of `shape`.

        Any added row or column mirrors the samples about their edge. The result may be `samples` itself.
        """
        if self.channels > 1:
            return np.ascontiguousarray(samples[:, :, self.pattern].swapaxes(1, 2).reshape(self.shape))
        if samples.shape == self.shape:
            return np.ascontiguousarray(samples)
        mosaic = np.empty(self.shape, samples.dtype)
        left = self.leading_columns
        right = left + self.width
        _copy_in_threads(samples, mosaic[: self.height, left:right])
        mosaic[: self.height, :left] = samples[:, min(1, self.width - 1), None]
        mosaic[: self.height, right:] = samples[:, max(self.width - 2, 0), None]
        mosaic[self.height :] = mosaic[max(self.height - 2, 0)]
        return mosaic

    def from_mosaic(self, mosaic: np.ndarray) -> np.ndarray:
        """Undo `to_mosaic`: return the raw's samples, (height, width) or (height, width, channels)."""
        if self.channels > 1:
            sites = [np.argwhere(self.pattern == colour)[0] for colour in range(self.channels)]
            return np.stack([mosaic[row::2, column::2] for row, column in sites], 2)
        left = self.leading_columns
        visible = mosaic[: self.height, left : left + self.width]
        if visible.flags.c_contiguous:
            return visible
        return _copy_in_threads(visible, np.empty(visible.shape, mosaic.dtype))
