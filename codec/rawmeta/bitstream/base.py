"""Layer 1 as a whole: the warp and the inverse ISP, which turn the guide into the base."""

from dataclasses import dataclass

import numpy as np

from ....formats.errors import warn
from ....formats.fields import FieldReader
from ..encoder.isp_fit import fit_isp
from ..encoder.registration import SAME_SCENE, register
from .guide_summary import STEP_UNIT
from .isp import InverseIsp
from .mosaic import Sensor
from .warp import Warp

_LEAST_MISS = 2e-4


@dataclass(frozen=True)
class BaseLayer:
    warp: Warp
    isp: InverseIsp

    @classmethod
    def read(cls, reader: FieldReader, sensor: Sensor) -> "BaseLayer":
        return cls(Warp.read(reader), InverseIsp.read(reader, sensor))

    def to_bytes(self) -> bytes:
        return self.warp.to_bytes() + self.isp.to_bytes()

    def apply(self, guide: np.ndarray, sensor: Sensor) -> tuple[np.ndarray, np.ndarray]:
        """The warped guide, and the base."""
        warped = self.warp.apply(guide, sensor.shape)
        return warped, self.isp.apply(warped, sensor)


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


def typical_miss(mosaic: np.ndarray, base: np.ndarray, sensor: Sensor) -> int:
    """What the base misses three samples in four by less than, in units of `1 / STEP_UNIT` of a fine one."""
    miss = np.quantile(np.abs(sensor.fine(mosaic[::3, ::3]) - base[::3, ::3]), 0.75)
    return round(STEP_UNIT * max(miss, _LEAST_MISS * sensor.fine_white))
