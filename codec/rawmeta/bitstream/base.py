"""The base layer: the warp and the inverse ISP, which turn the guide into a first prediction of the mosaic."""

from dataclasses import dataclass

import numpy as np

from ....formats.fields import FieldReader
from .isp import InverseIsp
from .mosaic import Sensor
from .warp import Warp


@dataclass(frozen=True)
class BaseLayer:
    """The parameters that were fitted to one photograph to predict its mosaic from its guide."""

    warp: Warp
    isp: InverseIsp

    @classmethod
    def read(cls, reader: FieldReader, sensor: Sensor) -> "BaseLayer":
        """Parse the payload of the base's chunk. `sensor` says how many colours and filters the inverse ISP has."""
        warp = Warp.read(reader)
        return cls(warp, InverseIsp.read(reader, sensor))

    def to_bytes(self) -> bytes:
        """Return the payload of the base's chunk."""
        return self.warp.to_bytes() + self.isp.to_bytes()

    def apply(self, guide: np.ndarray, sensor: Sensor) -> tuple[np.ndarray, np.ndarray]:
        """Predict the mosaic of `sensor` from `guide`, which is `uint8` RGB of any size.

        Returns the warped guide, `uint8` (rows, columns, 3), and the base, `int32` (rows, columns) in fine units.
        """
        warped = self.warp.apply(guide, sensor.shape)
        return warped, self.isp.apply(warped, sensor)
