"""What the latent's context model knows of the guide: a few integer statistics for each 16 x 16 block."""

from dataclasses import dataclass
from functools import reduce

import numpy as np

from ....formats.distribution import FRACTION_BITS, ONE
from ....formats.rawmeta_constants import BLOCK, PLANES
from .fixed_point import clipping_feature, fixed_log2, max_channel

#: The quantiser step and the typical residual are integers in `1 / STEP_UNIT` of the sensor's fine units.
STEP_UNIT = 16
#: A block is divided into 4 x 4 sub-blocks of this side.
_SUB_BLOCK = 4
_SUB_BLOCKS_A_SIDE = BLOCK // _SUB_BLOCK
#: About the log2 of a middling step.
_MIDDLE_LOG_STEP = 5 + FRACTION_BITS


def _sub_block_sums(values: np.ndarray) -> np.ndarray:
    """Sum `values` (height, width) over the 4 x 4 parts of each 16 x 16 block: (height / 16, width / 16, 16)."""
    row_sums = reduce(np.add, (values[offset::_SUB_BLOCK] for offset in range(_SUB_BLOCK)))
    sums = reduce(np.add, (row_sums[:, offset::_SUB_BLOCK] for offset in range(_SUB_BLOCK)))
    by_block = sums.reshape(len(values) // BLOCK, _SUB_BLOCKS_A_SIDE, -1, _SUB_BLOCKS_A_SIDE).swapaxes(1, 2)
    return by_block.reshape(len(by_block), -1, _SUB_BLOCKS_A_SIDE**2)


def _site_sums(values: np.ndarray) -> np.ndarray:
    """Sum `values` (height, width) over each 16 x 16 block, by site of the 2 x 2 cell: (height / 16, width / 16, 4)."""
    block_rows = len(values) // BLOCK
    row_sums = values.reshape(block_rows, BLOCK // 2, 2, -1).sum(1, dtype=values.dtype)
    return row_sums.reshape(block_rows, 2, -1, BLOCK // 2, 2).sum(3).swapaxes(1, 2).reshape(block_rows, -1, PLANES)


@dataclass(frozen=True)
class GuideStatistics:
    """The part of the guide's summary that does not depend on the step: sums (rows, columns, n) within each block."""

    #: Of the base's absolute second difference between like sites, in each sub-block: down, and then across.
    curvature: np.ndarray
    #: Of how far the guide is clipped, in each sub-block.
    clipping: np.ndarray
    #: Of the base, at each site of the 2 x 2 cell.
    light: np.ndarray

    @classmethod
    def of(cls, base: np.ndarray, guide: np.ndarray) -> "GuideStatistics":
        """Measure each block of the `base` and the warped RGB `guide`, whose sides must be multiples of 16."""
        padded = np.pad(base, 2, mode="reflect")
        twice = 2 * base
        down = padded[:-4, 2:-2] + padded[4:, 2:-2] - twice
        across = padded[2:-2, :-4] + padded[2:-2, 4:] - twice
        curvature = np.concatenate([_sub_block_sums(np.abs(down)), _sub_block_sums(np.abs(across))], 2, dtype=np.int64)
        return cls(curvature, _sub_block_sums(clipping_feature(max_channel(guide))), _site_sums(base.clip(0)))

    def summary(self, step: int, typical_residual: int) -> np.ndarray:
        """Return the context model's fixed-point inputs (rows, columns, 54): mostly logs of these sums over the step.

        `step` is the quantiser's, and `typical_residual` the base's usual error, both in `1 / STEP_UNIT` of the base's
        units. The constants bring each feature near the range from -1 to 1.
        """
        log_step, log_residual = fixed_log2(np.array([step, typical_residual], np.int64))
        roughness = fixed_log2((8 * self.curvature + step).clip(8)) - log_step - 3 * ONE
        brightness = fixed_log2(self.light + 4 * step) - log_step - 4 * ONE
        step_features = log_step - _MIDDLE_LOG_STEP * ONE, 2 * (log_step - log_residual - 3 * ONE)
        features = [roughness, self.clipping >> 3, brightness, np.full((*self.light.shape[:2], 2), step_features)]
        return np.concatenate(features, 2, dtype=np.int32) >> 1
