"""Choosing where steps are coarse: the twin of `StepMap` in `models/slic/steps.py`."""

import numpy as np

from ....formats.slic_constants import (
    BAND_EDGES,
    BAND_GAIN,
    CONDITIONS,
    LEVEL_GAIN,
    MAX_STEP_INDEX,
    STEP_MAP_WIDTH,
    USUAL_SIZE,
)
from ...common.layers import GELU, Weights
from ..bitstream.setting import Setting

_BAND_SIZES = np.diff(BAND_EDGES).astype(np.float32)


class StepMap:
    def __init__(self, weights: Weights, features: int) -> None:
        self._from_features = weights.convolution("from_features", features, STEP_MAP_WIDTH, 1)
        self._from_bands = weights.dense("from_bands", len(_BAND_SIZES) + 1 + CONDITIONS, STEP_MAP_WIDTH)
        self._mix = weights.convolution("mix", STEP_MAP_WIDTH, STEP_MAP_WIDTH)
        self._head = weights.dense("head", STEP_MAP_WIDTH, 1)
        self._masking = weights.dense("masking", CONDITIONS, len(_BAND_SIZES))

    def __call__(self, coefficients: np.ndarray, features: np.ndarray, setting: Setting) -> np.ndarray:
        """(rows, columns), not yet rounded."""
        energy = np.add.reduceat(coefficients**2, BAND_EDGES[:-1], 2) * (255**2 / _BAND_SIZES)
        octaves = np.log2((energy + 1) / USUAL_SIZE**2) / 2
        conditions = np.broadcast_to(setting.conditions, (*octaves.shape[:2], CONDITIONS))
        inputs = np.dstack([BAND_GAIN * octaves, LEVEL_GAIN * coefficients[..., :1], conditions])
        hidden = self._from_features(features, GELU, add=self._from_bands(inputs))
        step_map = self._head(hidden + self._mix(hidden, GELU))[..., 0]
        step_map += octaves @ self._masking.rows(setting.conditions)
        return np.nan_to_num(step_map).clip(-MAX_STEP_INDEX, MAX_STEP_INDEX)
