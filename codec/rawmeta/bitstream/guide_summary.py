"""What the latent's probability model knows of the guide: a few integer statistics for each block."""

from dataclasses import dataclass
from functools import reduce

import numpy as np

from ....formats.distribution import FRACTION_BITS, ONE
from ....models.rawmeta.settings import BLOCK
from .fixed_point import clipping, log2, peak_of

#: A block has 4 x 4 cells of this side.
_CELL = 4
_CELLS_A_SIDE = BLOCK // _CELL
#: `step` and `typical` count sixteenths of a fine unit.
STEP_UNIT = 16
#: About the log2 of a middling step.
_MIDDLE_STEP = 5 + FRACTION_BITS


def _cell_sums(values: np.ndarray) -> np.ndarray:
    """(height, width) -> (height / 16, width / 16, 16)."""
    rows = reduce(np.add, (values[offset::_CELL] for offset in range(_CELL)))
    cells = reduce(np.add, (rows[:, offset::_CELL] for offset in range(_CELL)))
    by_block = cells.reshape(len(values) // BLOCK, _CELLS_A_SIDE, -1, _CELLS_A_SIDE).swapaxes(1, 2)
    return by_block.reshape(len(by_block), -1, _CELLS_A_SIDE**2)


def _site_sums(values: np.ndarray) -> np.ndarray:
    """(height, width) -> (height / 16, width / 16, 4): one sum for each site of the 2x2 cell."""
    rows = values.reshape(len(values) // BLOCK, BLOCK // 2, 2, -1).sum(1, dtype=values.dtype)
    return rows.reshape(len(rows), 2, -1, BLOCK // 2, 2).sum(3).swapaxes(1, 2).reshape(len(rows), -1, 4)


@dataclass(frozen=True)
class GuideStatistics:
    """The part of the summary that does not depend on the step: sums (rows, columns, n) over each block."""

    #: Of the base's second difference between like sites, in each cell: down, and then across.
    curvature: np.ndarray
    clipping: np.ndarray
    #: Of the base, at each site.
    light: np.ndarray

    @classmethod
    def of(cls, base: np.ndarray, guide: np.ndarray) -> "GuideStatistics":
        """From the base and the warped guide, both with sides that are multiples of 16."""
        padded, twice = np.pad(base, 2, mode="reflect"), 2 * base
        down = padded[:-4, 2:-2] + padded[4:, 2:-2] - twice
        across = padded[2:-2, :-4] + padded[2:-2, 4:] - twice
        curvature = np.concatenate([_cell_sums(np.abs(down)), _cell_sums(np.abs(across))], 2, dtype=np.int64)
        return cls(curvature, _cell_sums(clipping(peak_of(guide))), _site_sums(base.clip(0)))

    def summary(self, step: int, typical: int) -> np.ndarray:
        """(rows, columns, features) activations. `typical` is the size of the base's usual residual."""
        log_step, log_typical = log2(np.array([step, typical], np.int64))
        roughness = log2((8 * self.curvature + step).clip(8)) - log_step - 3 * ONE
        brightness = log2(self.light + 4 * step) - log_step - 4 * ONE
        overall = log_step - _MIDDLE_STEP * ONE, 2 * (log_step - log_typical - 3 * ONE)
        features = [roughness, self.clipping >> 3, brightness, np.full((*self.light.shape[:2], 2), overall)]
        return np.concatenate(features, 2, dtype=np.int32) >> 1
