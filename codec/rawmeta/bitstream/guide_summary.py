"""What the latent's probability model knows of the guide: a few integer statistics for each block."""

from functools import reduce

import numpy as np

from ....models.distribution import ONE
from ....models.rawmeta.settings import BLOCK
from .context import clipping, log2

_CELL = 4
_CELLS = (BLOCK // _CELL) ** 2
#: `step` and `typical` count sixteenths of a fine unit.
STEP_UNIT = 16
#: About the log2 of a middling step, less the fraction bits that `log2` assumes.
_MIDDLE_STEP = 5


def _cell_sums(values: np.ndarray) -> np.ndarray:
    """(height, width) -> (height / 16, width / 16, 16)."""
    rows = reduce(np.add, (values[offset::_CELL] for offset in range(_CELL)))
    cells = reduce(np.add, (rows[:, offset::_CELL] for offset in range(_CELL)))
    side = BLOCK // _CELL
    return cells.reshape(len(values) // BLOCK, side, -1, side).swapaxes(1, 2).reshape(len(values) // BLOCK, -1, _CELLS)


def summarise_guide(base: np.ndarray, peak: np.ndarray, step: int, typical: int) -> np.ndarray:
    """The base and the guide's highest channel, both with sides that are multiples of 16 -> (rows, columns, features).

    `typical` is the size of the base's usual miss.
    """
    log_step, log_typical = log2(np.array([step, typical], np.float64))
    features = []
    for axis in (0, 1):
        padding = [(0, 0), (0, 0)]
        padding[axis] = (2, 2)
        padded = np.pad(base, padding, mode="reflect").swapaxes(0, axis)
        curvature = np.abs(padded[:-4] + padded[4:] - 2 * padded[2:-2]).swapaxes(0, axis)
        features.append(log2(_cell_sums(curvature) + step / 8) - log_step)
    features.append(_cell_sums(clipping(peak)) / 8)
    blocks = base.clip(0).reshape(len(base) // BLOCK, BLOCK // 2, 2, -1, BLOCK // 2, 2).sum((1, 4))
    features.append(log2(blocks.swapaxes(1, 2).reshape(len(blocks), -1, 4) / 4 + step) - log_step - 2 * ONE)
    features.append(
        np.full((*features[0].shape[:2], 2), [log_step - _MIDDLE_STEP * ONE, 2 * (log_step - log_typical - 3 * ONE)])
    )
    return np.floor(np.concatenate(features, 2) / 2)
