"""Finding the samples that a sensor never gives, such as those that a camera's own companding skips."""

import numpy as np

from ..bitstream.companding import pack_value_map
from ..bitstream.mosaic import Sensor

#: `bincount` widens what it is given, so it gets this many rows at a time.
_ROWS = 64


def find_value_map(mosaic: np.ndarray, sensor: Sensor) -> np.ndarray | None:
    """Which samples from the lowest to the highest occur, if leaving out the others saves more than it costs."""
    counts = np.zeros(sensor.highest + 1, np.int64)
    for start in range(0, len(mosaic), _ROWS):
        counts += np.bincount(mosaic[start : start + _ROWS].ravel(), minlength=len(counts))
    counts = counts[sensor.lowest :]
    used = counts > 0
    saved_bits = (counts[used][1:] - 1) @ np.log2(np.diff(np.flatnonzero(used)))
    return used if saved_bits > 16 * len(pack_value_map(used)) + 0.01 * mosaic.size else None
