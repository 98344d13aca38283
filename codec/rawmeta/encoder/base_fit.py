"""Fitting layer 1 to one photograph, and measuring how near it comes."""

import numpy as np

from ....base.errors import warn
from ..bitstream.base import BaseLayer
from ..bitstream.guide_summary import STEP_UNIT
from ..bitstream.mosaic import Sensor
from ..bitstream.warp import Warp
from .isp_fit import fit_isp
from .registration import SAME_SCENE, register

#: As a share of white.
_LEAST_RESIDUAL = 2e-4


def fit_base(
    mosaic: np.ndarray, sensor: Sensor, guide: np.ndarray, warp: Warp | None = None
) -> tuple[BaseLayer, np.ndarray, np.ndarray]:
    """The layer, and what its `apply` gives. The guide is registered unless its `warp` is known."""
    if warp is None:
        registration = register(mosaic, sensor, guide)
        warp = registration.warp
        if registration.correlation < SAME_SCENE:
            warn("the JPEG does not seem to show the same scene; the sidecar still works with it, but is larger")
    warped = warp.apply(guide, sensor.shape)
    isp = fit_isp(mosaic, warped, sensor)
    return BaseLayer(warp, isp), warped, isp.apply(warped, sensor)


def typical_residual(mosaic: np.ndarray, base: np.ndarray, sensor: Sensor) -> int:
    """The 75th percentile of the absolute residual, in units of `1 / STEP_UNIT` of a fine one."""
    residual = np.quantile(np.abs(sensor.fine(mosaic[::3, ::3]) - base[::3, ::3]), 0.75)
    return round(STEP_UNIT * max(residual, _LEAST_RESIDUAL * sensor.fine_white))
