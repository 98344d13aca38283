"""Value maps, which say which sample values occur in a mosaic, and outliers, the rare samples that a map leaves out.

Many sensors skip values, because of a gain or a tone curve. Skipped values need no share of the probability.
"""

import zlib
from dataclasses import dataclass

import numpy as np

from ....base.errors import damaged
from ....formats.fields import FieldReader, byte_planes, from_byte_planes, inflate, length_prefixed, varint
from .mosaic import Sensor

#: At most one sample in this many is an outlier.
MIN_OUTLIER_SPACING = 32
#: A stored outlier: its distance from the previous one in the mosaic, and what to add to the decoded sample.
_OUTLIER_RECORD = np.dtype([("gap", "<u4"), ("change", "<i2")])
_MAX_VALUE_MAP_BYTES = 1 << 17


def pack_value_map(used: np.ndarray | None) -> bytes:
    """Serialise a value map as the compressed gaps between the sample values that occur.

    `used` has a boolean for each value from the sensor's lowest sample to its highest, and is true at both ends.
    None means that every value occurs.
    """
    if used is None:
        return length_prefixed(b"")
    gaps = np.diff(np.flatnonzero(used))
    return length_prefixed(zlib.compress(varint(*gaps), 9))


def read_value_map(reader: FieldReader, sensor: Sensor) -> np.ndarray | None:
    """Parse a value map: for each value from the lowest sample of `sensor` to its highest, whether it occurs.

    Returns None if the map is empty, which means that every value occurs.
    """
    compressed = reader.length_prefixed()
    if not compressed:
        return None
    gaps = FieldReader(inflate(compressed, _MAX_VALUE_MAP_BYTES, "the value map"))
    last = sensor.highest - sensor.lowest
    used = np.zeros(last + 1, bool)
    used[0] = True
    index = 0
    while index < last:
        index += gaps.varint(last - index, 1)
        used[index] = True
    if gaps.rest():
        raise damaged("the value map is too long")
    return used


@dataclass(frozen=True)
class Outliers:
    """Samples whose values are too rare for the value map. Each is coded as a common value, and corrected later."""

    #: Their indices in the flattened mosaic, in rising order.
    places: np.ndarray
    #: `int16`: what to add to each decoded sample, modulo 65536.
    changes: np.ndarray

    @classmethod
    def read(cls, reader: FieldReader, sample_count: int) -> "Outliers | None":
        """Parse the outliers of a mosaic that has `sample_count` samples. Returns None if there are none."""
        count = reader.varint(sample_count // MIN_OUTLIER_SPACING)
        if not count:
            return None
        size = count * _OUTLIER_RECORD.itemsize
        data = inflate(reader.length_prefixed(), size, "the outliers")
        if len(data) != size:
            raise damaged("the outliers are cut short")
        records = from_byte_planes(data, _OUTLIER_RECORD)
        places = records["gap"].cumsum(dtype=np.int64)
        if places[-1] >= sample_count:
            raise damaged("an outlier lies outside the picture")
        return cls(places, records["change"])

    def to_bytes(self) -> bytes:
        """Serialise the outliers as their count and their compressed records."""
        records = np.empty(len(self.places), _OUTLIER_RECORD)
        records["gap"] = np.diff(self.places, prepend=0)
        records["change"] = self.changes
        return varint(len(records)) + length_prefixed(zlib.compress(byte_planes(records), 9))

    def restore(self, mosaic: np.ndarray) -> None:
        """Give the outliers their true values, by adding the changes to a decoded `uint16` mosaic in place."""
        mosaic.flat[self.places] += self.changes.astype(np.uint16)
