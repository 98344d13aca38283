"""Layer 1 as a whole: the warp and the inverse ISP, which turn the guide into the base."""

from dataclasses import dataclass

import numpy as np

from ....formats.fields import FieldReader
from .isp import InverseIsp
from .mosaic import Sensor
from .warp import Warp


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
