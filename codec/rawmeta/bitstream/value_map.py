"""Which samples a sensor gives. Those that it skips, or nearly skips, need no share of the probability."""

import zlib
from dataclasses import dataclass

import numpy as np

from ....base.errors import damaged
from ....formats.fields import FieldReader, byte_planes, from_byte_planes, inflate, number, sized
from .mosaic import Sensor

#: At most one sample in this many is an outlier.
MIN_OUTLIER_SPACING = 32
_OUTLIER = np.dtype([("gap", "<u4"), ("change", "<i2")])


def pack_value_map(used: np.ndarray | None) -> bytes:
    """`used` says which samples from the lowest to the highest occur; both of those do. None stands for all."""
    return sized(b"" if used is None else zlib.compress(number(*np.diff(np.flatnonzero(used))), 9))


def read_value_map(reader: FieldReader, sensor: Sensor) -> np.ndarray | None:
    if not (packed := reader.sized()):
        return None
    gaps, place = FieldReader(inflate(packed, 1 << 17, "the value map")), 0
    used = np.arange(sensor.lowest, sensor.highest + 1) == sensor.lowest
    while place < len(used) - 1:
        place += gaps.number(len(used) - 1 - place, 1)
        used[place] = True
    if gaps.rest():
        raise damaged("the value map is too long")
    return used


@dataclass(frozen=True)
class Outliers:
    """Samples whose values are too rare for the value map. Each is coded as a common one, and changed afterwards."""

    #: They count through the mosaic row by row, and rise.
    places: np.ndarray
    #: `int16`, to be added modulo 65536.
    changes: np.ndarray

    @classmethod
    def read(cls, reader: FieldReader, samples: int) -> "Outliers | None":
        if not (count := reader.number(samples // MIN_OUTLIER_SPACING)):
            return None
        data = inflate(reader.sized(), count * _OUTLIER.itemsize, "the outliers")
        if len(data) != count * _OUTLIER.itemsize:
            raise damaged("the outliers are cut short")
        fields = from_byte_planes(data, _OUTLIER)
        if (places := fields["gap"].cumsum(dtype=np.int64))[-1] >= samples:
            raise damaged("an outlier lies outside the picture")
        return cls(places, fields["change"])

    def to_bytes(self) -> bytes:
        fields = np.empty(len(self.places), _OUTLIER)
        fields["gap"], fields["change"] = np.diff(self.places, prepend=0), self.changes
        return number(len(fields)) + sized(zlib.compress(byte_planes(fields), 9))

    def restore(self, mosaic: np.ndarray) -> None:
        mosaic.flat[self.places] += self.changes.astype(np.uint16)
