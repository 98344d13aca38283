"""Steps that vary by frequency, place and tune: the twin of `Steps` in `models/slic/steps.py`."""

import numpy as np

from ....formats.slic_constants import CONDITIONS, MAX_STEP_INDEX, PACE, STEP_CHANNEL, TRELLIS_GAIN
from ...common.layers import Weights, floats
from .blocks import Gain
from .setting import Setting

#: Every value that counts in a step map. Whatever depends on it is a table with a row for each.
STEP_INDICES = np.arange(-MAX_STEP_INDEX, MAX_STEP_INDEX + 1, dtype=np.float32)[:, None]


def step_rows(luma: np.ndarray) -> np.ndarray:
    """Luma's symbols, or its latent before rounding -> each position's row in such a table."""
    return np.rint(luma[..., STEP_CHANNEL]).clip(-MAX_STEP_INDEX, MAX_STEP_INDEX).astype(np.intp) + MAX_STEP_INDEX


def without_step_map(luma: np.ndarray) -> np.ndarray:
    return np.concatenate([luma[..., :STEP_CHANNEL], luma[..., STEP_CHANNEL + 1 :]], -1)


class Steps:
    def __init__(self, weights: Weights, coefficients: int, planes: int) -> None:
        self._planes, self._gain = planes, Gain(weights / "gain", coefficients)
        self._by_tune = weights.array("by_tune.weight", coefficients, CONDITIONS)
        detail = coefficients - planes
        self._layers = {
            name: (weights.array(f"{name}.weight", detail, CONDITIONS), weights.array(f"{name}.bias", detail))
            for name in ("by_place", "boost", "shift")
        }

    def _for_detail(self, name: str, setting: Setting) -> np.ndarray:
        """One layer's outputs, behind zeros for the block levels."""
        weight, bias = self._layers[name]
        return np.pad(weight @ setting.conditions + bias, (self._planes, 0))

    def gains(self, setting: Setting) -> np.ndarray:
        """The inverse steps: (step indices, coefficients)."""
        by_channel = self._gain(setting.quality) * np.exp(PACE * self._by_tune @ setting.conditions)
        by_channel[self._planes :] *= TRELLIS_GAIN
        return floats(by_channel * np.exp(-self._for_detail("by_place", setting) * STEP_INDICES))

    def restore(self, symbols: np.ndarray, rows: np.ndarray, setting: Setting) -> np.ndarray:
        """The coefficients that `symbols` stand for. `rows` are the `step_rows`."""
        coefficients = np.sign(symbols).astype(np.float32)
        coefficients *= self._for_detail("shift", setting)
        coefficients += symbols
        coefficients *= (np.exp(self._for_detail("boost", setting)) / self.gains(setting)).take(rows, 0)
        return coefficients
