"""Version 2's quantiser steps, which vary by frequency, position and tune. `models/slic/steps.py` has them in torch."""

import numpy as np

from .... import kernels
from ....formats.slic_constants import CONDITION_COUNT, MAX_STEP_INDEX, STEP_CHANNEL, TRELLIS_GAIN, TUNE_WEIGHT_GAIN
from ...common.layers import Weights, as_float32
from .blocks import Gain
from .setting import Setting

#: Every value of a step map, as a column. Whatever depends on the step map is a table with a row for each value.
STEP_INDICES = np.arange(-MAX_STEP_INDEX, MAX_STEP_INDEX + 1, dtype=np.float32)[:, None]


def step_table_rows(luma: np.ndarray) -> np.ndarray:
    """Return, for each latent position, the row of `STEP_INDICES` that the step map selects.

    `luma` (rows, columns, channels) is luma's symbols, or its latent before rounding.
    """
    return np.rint(luma[..., STEP_CHANNEL]).clip(-MAX_STEP_INDEX, MAX_STEP_INDEX).astype(np.intp) + MAX_STEP_INDEX


def without_step_map(luma: np.ndarray) -> np.ndarray:
    """Return luma's latent or symbols (..., channels) without the channel that holds the step map."""
    return np.concatenate([luma[..., :STEP_CHANNEL], luma[..., STEP_CHANNEL + 1 :]], -1)


def _dequantise_in_c(symbols: np.ndarray, table_rows: np.ndarray, shifts: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """Move `symbols` (rows, columns, channels) away from zero by `shifts` (channels,), and multiply them by steps.

    `table_rows` (rows, columns) selects each position's row of `steps` (step map values, channels).
    This is the compiled version of `_dequantise`.
    """
    rows, columns, channels = symbols.shape
    kernels.require(table_rows.shape == (rows, columns), "each position has a row of the steps")
    kernels.require(shifts.shape == steps.shape[1:] == (channels,), "each channel has a shift and steps")
    kernels.require(0 <= table_rows.min() <= table_rows.max() < len(steps), "the step map lies within the table")
    coefficients = np.empty(symbols.shape, np.float32)
    kernels.compiled().slic_dequantise(
        np.ascontiguousarray(symbols, np.int16),
        np.ascontiguousarray(table_rows, np.uint8),
        rows * columns,
        channels,
        shifts,
        steps,
        coefficients,
    )
    return coefficients


@kernels.reference_for(_dequantise_in_c)
def _dequantise(symbols: np.ndarray, table_rows: np.ndarray, shifts: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """Move `symbols` (rows, columns, channels) away from zero by `shifts` (channels,), and multiply them by steps.

    `table_rows` (rows, columns) selects each position's row of `steps` (step map values, channels).
    """
    coefficients = np.sign(symbols).astype(np.float32)
    coefficients *= shifts
    coefficients += symbols
    coefficients *= steps.take(table_rows, 0)
    return coefficients


class Steps:
    """The quantiser steps of one branch's coefficients. The first, one for each plane, are DC, and the rest AC."""

    def __init__(self, weights: Weights, coefficient_count: int, plane_count: int) -> None:
        """Load the steps of a branch that has `coefficient_count` coefficients at a position, over all its planes."""
        self._plane_count = plane_count
        self._gain = Gain(weights / "gain", coefficient_count)
        self._by_tune = weights.array("by_tune.weight", coefficient_count, CONDITION_COUNT)
        ac_count = coefficient_count - plane_count
        self._ac_layers = {
            name: (weights.array(f"{name}.weight", ac_count, CONDITION_COUNT), weights.array(f"{name}.bias", ac_count))
            for name in ("by_place", "boost", "shift")
        }

    def _ac_parameter(self, name: str, setting: Setting) -> np.ndarray:
        """Run the linear layer `name` on a file's quality and tune, for a value for each coefficient; DC gets zero."""
        weight, bias = self._ac_layers[name]
        return np.pad(weight @ setting.conditions + bias, (self._plane_count, 0))

    def gains(self, setting: Setting) -> np.ndarray:
        """Return the inverse quantiser steps at a file's quality and tune: (step map values, coefficients)."""
        by_channel = self._gain(setting.quality) * np.exp(TUNE_WEIGHT_GAIN * self._by_tune @ setting.conditions)
        by_channel[self._plane_count :] *= TRELLIS_GAIN
        return as_float32(by_channel * np.exp(-self._ac_parameter("by_place", setting) * STEP_INDICES))

    def dequantise(self, symbols: np.ndarray, table_rows: np.ndarray, setting: Setting) -> np.ndarray:
        """Return the coefficients that `symbols` (rows, columns, coefficients) stand for at a file's quality and tune.

        `table_rows` (rows, columns) is the step map, from `step_table_rows`. A symbol's magnitude is shifted and scaled
        by learned amounts, so the result is not quite on the quantiser's grid. `symbols` may lack the last channels.
        """
        count = symbols.shape[2]
        steps = np.exp(self._ac_parameter("boost", setting)) / self.gains(setting)
        shifts = self._ac_parameter("shift", setting)
        return _dequantise(symbols, table_rows, as_float32(shifts[:count]), as_float32(steps[:, :count]))
