"""From the analysis's latents to symbols."""

from collections.abc import Sequence

import numpy as np

from .... import kernels
from ....formats.slic_constants import LEAN, STEP_CHANNEL
from ....models.slic.settings import BranchSettings
from ...common.layers import Weights, floats
from ..bitstream.blocks import Gain
from ..bitstream.setting import Setting
from ..bitstream.steps import Steps, step_rows
from ..bitstream.streams import column_spans
from ..bitstream.walk import SYMBOL_RANGE
from .trellis_search import search


def whole_symbols(values: np.ndarray) -> np.ndarray:
    return np.rint(np.nan_to_num(values)).clip(SYMBOL_RANGE.min, SYMBOL_RANGE.max).astype(np.int16)


class ScalarQuantiser:
    """For a model without tunes. All but the first group, which is predicted, lean towards zero."""

    def __init__(self, branch: Weights, settings: BranchSettings, planes: int) -> None:
        self._branch, self._gain = planes - 1, Gain(branch / "gain", settings.channels)
        self._lean = floats(LEAN * (np.arange(settings.channels) >= settings.groups[0]))

    def __call__(self, latents: Sequence[np.ndarray], setting: Setting) -> np.ndarray:
        """Every branch's latents -> this one's symbols."""
        latent, gain = latents[self._branch], self._gain(setting.quality)
        assert latent.shape[2:] == gain.shape
        if library := kernels.active():
            symbols = np.empty(latent.shape, np.int16)
            library.slic_quantise(floats(latent), latent.size // len(gain), len(gain), gain, self._lean, symbols)
            return symbols
        steps = latent * gain
        return whole_symbols(steps - self._lean * np.sign(steps))


class TrellisQuantiser:
    """For a model with tunes. It needs rows of the picture's whole width."""

    def __init__(self, branch: Weights, settings: BranchSettings, planes: int) -> None:
        self._planes, self._has_map = planes, settings.step_map
        self._steps = Steps(branch / "steps", settings.coefficients, planes)

    def in_steps(self, latents: Sequence[np.ndarray], setting: Setting) -> np.ndarray:
        gains = self._steps.gains(setting)
        scaled = (np.insert(gains, STEP_CHANNEL, 1, 1) if self._has_map else gains).take(step_rows(latents[0]), 0)
        scaled *= latents[self._planes - 1]
        return scaled

    def __call__(self, latents: Sequence[np.ndarray], setting: Setting) -> np.ndarray:
        """Every branch's latents -> this one's symbols."""
        symbols = np.empty_like(latents[self._planes - 1], np.int16)
        for span in column_spans(latents[0].shape[1]):
            symbols[:, span] = search(self.in_steps([each[:, span] for each in latents], setting), self._planes)
        return symbols
