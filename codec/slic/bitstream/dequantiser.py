"""The first step of a branch's synthesis, from symbols to coefficients, in each version of the format."""

from typing import Protocol

import numpy as np

from ....formats.slic_constants import CONDITION_COUNT, OCCUPANCY_GAIN, STEP_MAP_GAIN
from ....models.slic.settings import BranchSettings
from ...common.layers import Convolution, Weights
from .blocks import Gain
from .setting import Setting
from .steps import STEP_INDICES, Steps, step_table_rows, without_step_map

#: A picture's quantised latents, each `int16` (rows, columns, channels): luma's, then chroma's if it has colour.
Symbols = list[np.ndarray]

#: A branch's index in `Symbols`, by its number of planes.
BRANCH_INDEX = {1: 0, 2: 1}


class Dequantiser(Protocol):
    """What one branch's synthesis needs to know about the quantiser."""

    def coefficients(self, symbols: Symbols, setting: Setting) -> np.ndarray:
        """Return this branch's dequantised latent, from all branches' `symbols` and the file's quality and tune.

        If the symbols lack their last channels, so does the latent.
        """

    def condition_features(self, features: np.ndarray, symbols: Symbols, setting: Setting) -> np.ndarray:
        """Return the synthesis's first `features`, adjusted for how `symbols` were quantised at this `setting`."""


class DequantiserV1:
    """Version 1's dequantiser: each channel has one step, which follows the quality."""

    def __init__(self, weights: Weights, settings: BranchSettings, plane_count: int) -> None:
        """Load the steps from the `weights` of the branch that has `plane_count` planes: 1 for luma, 2 for chroma."""
        self._branch = BRANCH_INDEX[plane_count]
        self._gain = Gain(weights / "gain", settings.channels)

    def coefficients(self, symbols: Symbols, setting: Setting) -> np.ndarray:
        """Pick this branch out of `symbols`, and multiply each channel by its step at the file's quality."""
        branch_symbols = symbols[self._branch]
        return branch_symbols / self._gain(setting.quality)[: branch_symbols.shape[2]]

    def condition_features(self, features: np.ndarray, symbols: Symbols, setting: Setting) -> np.ndarray:
        """Return the synthesis's first `features` unchanged: version 1 tells it nothing about the quantiser."""
        return features


class DequantiserV2:
    """Version 2's dequantiser: steps also follow the tune and the step map, and the synthesis is told about them."""

    def __init__(self, weights: Weights, settings: BranchSettings, plane_count: int) -> None:
        """Load the layers from the `weights` of the branch that has `plane_count` planes: 1 for luma, 2 for chroma."""
        coarse_width = settings.widths[2]
        self._branch = BRANCH_INDEX[plane_count]
        self._ac_count = settings.coefficients - plane_count
        self._steps = Steps(weights / "steps", settings.coefficients, plane_count)
        self._from_occupancy = Convolution(
            OCCUPANCY_GAIN * weights.array("from_occupancy.weight", coarse_width, self._ac_count, 1, 1)
        )
        gain_weights = weights.array("coarse_gain.weight", coarse_width, CONDITION_COUNT + 1)
        self._gain_by_conditions = gain_weights[:, :CONDITION_COUNT]
        self._gain_by_step = gain_weights[:, CONDITION_COUNT]

    def coefficients(self, symbols: Symbols, setting: Setting) -> np.ndarray:
        """Pick this branch out of `symbols`, and dequantise it by luma's step map and the file's quality and tune."""
        branch_symbols = without_step_map(symbols[0]) if self._branch == 0 else symbols[1]
        return self._steps.dequantise(branch_symbols, step_table_rows(symbols[0]), setting)

    def condition_features(self, features: np.ndarray, symbols: Symbols, setting: Setting) -> np.ndarray:
        """Adjust the synthesis's first `features` (rows, columns, width), so that it knows where to expect ringing.

        This adds a term for which of this branch's AC `symbols` are not zero, and applies a gain that follows the step
        map and the file's quality and tune. `features` are overwritten.
        """
        non_zero = symbols[self._branch][..., -self._ac_count :] != 0
        features = self._from_occupancy(non_zero, add=features, in_place=True)
        log_gains = self._gain_by_conditions @ setting.conditions + self._gain_by_step * STEP_MAP_GAIN * STEP_INDICES
        return features * np.exp(log_gains).take(step_table_rows(symbols[0]), 0)
