"""Every kind of sensor as one mosaic of even size, so that the layers need to know only that.

A raw with several colours per pixel becomes a mosaic of twice the size each way. Where the first
2x2 cell has its greens on the other diagonal, a column is put in front, since the residual layer
codes the main diagonal first and gains most when that is green.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ....formats.raws.image import RawImage
from ...common.blas_threads import in_threads
from ...common.tiling import spans

# With three colours, the second green repeats the first and is never coded.
_SPREAD = {3: np.array([[1, 0], [2, 1]], np.uint8), 4: np.array([[1, 0], [2, 3]], np.uint8)}
MAX_COLOURS = 4
_STRIP_ROWS = 256


def _copy(source: np.ndarray, target: np.ndarray) -> np.ndarray:
    """On every core: a large picture's new memory takes longer to get than to fill."""
    in_threads(lambda rows: np.copyto(target[rows], source[rows]), spans(len(source), _STRIP_ROWS))
    return target


@dataclass(frozen=True)
class Sensor:
    height: int
    width: int
    channels: int
    #: As in `RawImage`.
    sensor_pattern: np.ndarray
    black_level: int
    white_level: int
    #: The lowest and highest sample that there is.
    lowest: int
    highest: int

    @classmethod
    def of(cls, raw: RawImage) -> "Sensor":
        height, width = raw.samples.shape[:2]
        span = int(raw.samples.min()), int(raw.samples.max())
        return cls(height, width, raw.channels, raw.pattern, raw.black_level, raw.white_level, *span)

    @cached_property
    def lead(self) -> int:
        """Columns put in front."""
        pattern = self.sensor_pattern
        return int(pattern.shape == (2, 2) and pattern[0, 1] == pattern[1, 0] and pattern[0, 0] != pattern[1, 1])

    @cached_property
    def pattern(self) -> np.ndarray:
        """The colour of each site in the mosaic's repeating cell."""
        return _SPREAD[self.channels] if self.channels > 1 else np.roll(self.sensor_pattern, self.lead, 1)

    @property
    def colours(self) -> int:
        return int(self.pattern.max()) + 1

    @property
    def repeats_green(self) -> bool:
        return self.channels == 3

    @property
    def shape(self) -> tuple[int, int]:
        if self.channels > 1:
            return 2 * self.height, 2 * self.width
        return (self.height + 1) // 2 * 2, (self.width + self.lead + 1) // 2 * 2

    @property
    def fine_bits(self) -> int:
        """Predictions count from black in units of `2 ** -fine_bits` of a sample, which puts white under 2**17."""
        return 17 - max(self.white_level, self.highest).bit_length()

    @property
    def fine_white(self) -> int:
        return (self.white_level - self.black_level) << self.fine_bits

    def fine(self, samples: np.ndarray | int) -> np.ndarray:
        return (np.asarray(samples, np.int32) - self.black_level) << self.fine_bits

    def to_mosaic(self, samples: np.ndarray) -> np.ndarray:
        if self.channels > 1:
            return np.ascontiguousarray(samples[:, :, self.pattern].swapaxes(1, 2).reshape(self.shape))
        if samples.shape == self.shape:
            return np.ascontiguousarray(samples)
        mosaic, lead, end = np.empty(self.shape, samples.dtype), self.lead, self.lead + self.width
        _copy(samples, mosaic[: self.height, lead:end])
        # What is added mirrors the samples about their edge.
        mosaic[: self.height, :lead] = samples[:, min(1, self.width - 1), None]
        mosaic[: self.height, end:] = samples[:, max(self.width - 2, 0), None]
        mosaic[self.height :] = mosaic[max(self.height - 2, 0)]
        return mosaic

    def from_mosaic(self, mosaic: np.ndarray) -> np.ndarray:
        if self.channels > 1:
            sites = [np.argwhere(self.pattern == colour)[0] for colour in range(self.channels)]
            return np.stack([mosaic[row::2, column::2] for row, column in sites], 2)
        visible = mosaic[: self.height, self.lead : self.lead + self.width]
        return visible if visible.flags.c_contiguous else _copy(visible, np.empty(visible.shape, mosaic.dtype))
