"""Choosing where quantiser steps are coarse, without torch, as `StepMap` in `models/slic/steps.py` does."""

import numpy as np

from ....formats.slic_constants import (
    BAND_EDGES,
    BAND_GAIN,
    CONDITION_COUNT,
    DC_GAIN,
    MAX_STEP_INDEX,
    STEP_MAP_WIDTH,
    TYPICAL_AMPLITUDE,
)
from ...common.layers import GELU, Weights
from ..bitstream.setting import Setting

#: The number of coefficients in each frequency band.
_BAND_SIZES = np.diff(BAND_EDGES).astype(np.float32)


class StepMap:
    """The network that chooses the step map. A larger value makes a position's AC quantiser steps coarser."""

    def __init__(self, weights: Weights, feature_channels: int) -> None:
        """Load the step map's network, which reads `feature_channels` channels of luma's analysis features."""
        self._from_features = weights.convolution("from_features", feature_channels, STEP_MAP_WIDTH, 1)
        self._from_bands = weights.dense("from_bands", len(_BAND_SIZES) + 1 + CONDITION_COUNT, STEP_MAP_WIDTH)
        self._mix = weights.convolution("mix", STEP_MAP_WIDTH, STEP_MAP_WIDTH)
        self._head = weights.dense("head", STEP_MAP_WIDTH, 1)
        self._masking = weights.dense("masking", CONDITION_COUNT, len(_BAND_SIZES))

    def __call__(self, coefficients: np.ndarray, features: np.ndarray, setting: Setting) -> np.ndarray:
        """Return the step map (rows, columns), not yet rounded, for the quality and tune of `setting`.

        `coefficients` are luma's and `features` the last of its analysis, both (rows, columns, channels).
        """
        band_energy = np.add.reduceat(coefficients**2, BAND_EDGES[:-1], 2) * (255**2 / _BAND_SIZES)
        octaves = np.log2((band_energy + 1) / TYPICAL_AMPLITUDE**2) / 2
        conditions = np.broadcast_to(setting.conditions, (*octaves.shape[:2], CONDITION_COUNT))
        inputs = np.dstack([BAND_GAIN * octaves, DC_GAIN * coefficients[..., :1], conditions])
        hidden = self._from_features(features, GELU, add=self._from_bands(inputs))
        step_map = self._head(hidden + self._mix(hidden, GELU))[..., 0]
        step_map += octaves @ self._masking.rows(setting.conditions)
        return np.nan_to_num(step_map).clip(-MAX_STEP_INDEX, MAX_STEP_INDEX)
