"""Fitting the base to one photograph, and measuring how near it comes."""

import numpy as np

from ....base.errors import warn
from ..bitstream.base import BaseLayer
from ..bitstream.guide_summary import STEP_UNIT
from ..bitstream.mosaic import Sensor
from ..bitstream.warp import Warp
from .guided_mosaic import SPARSE_STRIDE
from .isp_fit import fit_isp
from .registration import SAME_SCENE_CORRELATION, register

#: The floor of the typical residual, as a share of white.
_MIN_RESIDUAL_SHARE = 2e-4


def fit_base(
    mosaic: np.ndarray, sensor: Sensor, guide: np.ndarray, warp: Warp | None = None
) -> tuple[BaseLayer, np.ndarray, np.ndarray]:
    """Fit the warp and inverse ISP that predict `mosaic` from the 8-bit RGB `guide`.

    Return the fitted layer, the warped guide and the base. If `warp` is given, the guide is not registered again.
    """
    if warp is None:
        registration = register(mosaic, sensor, guide)
        warp = registration.warp
        if registration.correlation < SAME_SCENE_CORRELATION:
            warn("the JPEG does not seem to show the same scene; the sidecar still works with it, but is larger")
    warped = warp.apply(guide, sensor.shape)
    isp = fit_isp(mosaic, warped, sensor)
    return BaseLayer(warp, isp), warped, isp.apply(warped, sensor)


def typical_residual(mosaic: np.ndarray, base: np.ndarray, sensor: Sensor) -> int:
    """Return the 75th percentile of the absolute difference between `mosaic` and its `base`, with a small floor.

    `base` is in the sensor's fine units (`Sensor.fine`), and the result in `1 / STEP_UNIT` of those.
    """
    sparse = np.s_[::SPARSE_STRIDE, ::SPARSE_STRIDE]
    residual = np.quantile(np.abs(sensor.to_fine(mosaic[sparse]) - base[sparse]), 0.75)
    return round(STEP_UNIT * max(residual, _MIN_RESIDUAL_SHARE * sensor.fine_white))
