"""From the analysis's latents to symbols."""

from collections.abc import Sequence

import numpy as np

from .... import kernels
from ....formats.slic_constants import DEAD_ZONE_BIAS, STEP_CHANNEL
from ....models.slic.settings import BranchSettings
from ...common.layers import Weights, as_float32
from ..bitstream.blocks import Gain
from ..bitstream.dequantiser import BRANCH_INDEX
from ..bitstream.setting import Setting
from ..bitstream.steps import Steps, step_table_rows
from ..bitstream.streams import column_spans
from ..bitstream.wavefront import SYMBOL_RANGE
from .trellis_search import RATE_WEIGHT, trellis_search


def round_to_symbols(values: np.ndarray) -> np.ndarray:
    """Round `values` to `int16`, clipping those out of range and turning NaN into zero."""
    return np.rint(np.nan_to_num(values)).clip(SYMBOL_RANGE.min, SYMBOL_RANGE.max).astype(np.int16)


def _quantise_in_c(latent: np.ndarray, gain: np.ndarray, bias: np.ndarray) -> np.ndarray:
    """Multiply `latent` (rows, columns, channels) by each channel's `gain`, move it `bias` towards zero, and round."""
    kernels.require(latent.shape[2:] == gain.shape == bias.shape, "each channel has a gain and a bias")
    rows, columns, channels = latent.shape
    symbols = np.empty(latent.shape, np.int16)
    kernels.compiled().slic_quantise(as_float32(latent), rows * columns, channels, gain, bias, symbols)
    return symbols


@kernels.reference_for(_quantise_in_c)
def _quantise(latent: np.ndarray, gain: np.ndarray, bias: np.ndarray) -> np.ndarray:
    """Quantise `latent` (rows, columns, channels) to `int16` symbols, with a dead zone.

    `gain` is each channel's inverse step, and `bias` how many steps its values move towards zero before rounding.
    """
    in_steps = latent * gain
    return round_to_symbols(in_steps - bias * np.sign(in_steps))


class ScalarQuantiser:
    """Version 1's quantiser. Every channel group but the first, which is predicted, has a slight dead zone."""

    def __init__(self, weights: Weights, settings: BranchSettings, plane_count: int) -> None:
        """Load the steps from the `weights` of the branch that has `plane_count` planes: 1 for luma, 2 for chroma."""
        self._branch = BRANCH_INDEX[plane_count]
        self._gain = Gain(weights / "gain", settings.channels)
        self._bias = np.full(settings.channels, DEAD_ZONE_BIAS, np.float32)
        self._bias[: settings.groups[0]] = 0

    def __call__(self, latents: Sequence[np.ndarray], setting: Setting, rate_weight: float = RATE_WEIGHT) -> np.ndarray:
        """Pick this branch out of luma's and chroma's `latents`, and return its symbols at the quality of `setting`.

        `rate_weight` matters only to the trellis's quantiser.
        """
        return _quantise(latents[self._branch], self._gain(setting.quality), self._bias)


class TrellisQuantiser:
    """Version 2's quantiser, which is trellis-coded and has steps that follow the step map."""

    def __init__(self, weights: Weights, settings: BranchSettings, plane_count: int) -> None:
        """Load the steps from the `weights` of the branch that has `plane_count` planes: 1 for luma, 2 for chroma."""
        self._plane_count = plane_count
        self._branch = BRANCH_INDEX[plane_count]
        self._has_step_map = settings.step_map
        self._steps = Steps(weights / "steps", settings.coefficients, plane_count)

    def divide_by_steps(self, latents: Sequence[np.ndarray], setting: Setting) -> np.ndarray:
        """Pick this branch out of luma's and chroma's `latents`, and return it in units of its quantiser steps.

        The steps follow the quality and tune of `setting`, and the step map in luma's latent, which is left unscaled.
        """
        gains = self._steps.gains(setting)
        if self._has_step_map:
            gains = np.insert(gains, STEP_CHANNEL, 1, axis=1)
        in_steps = gains.take(step_table_rows(latents[0]), 0)
        in_steps *= latents[self._branch]
        return in_steps

    def __call__(self, latents: Sequence[np.ndarray], setting: Setting, rate_weight: float = RATE_WEIGHT) -> np.ndarray:
        """Pick this branch out of luma's and chroma's `latents`, and return its symbols at a quality and tune.

        The latents must span the picture's whole width, because the trellis restarts at each stream's tile.
        `rate_weight` is the squared error, in steps, that the search gives for one unit of rate.
        """
        symbols = np.empty_like(latents[self._branch], np.int16)
        for columns in column_spans(latents[0].shape[1]):
            in_steps = self.divide_by_steps([latent[:, columns] for latent in latents], setting)
            symbols[:, columns] = trellis_search(in_steps, self._plane_count, rate_weight)
        return symbols
