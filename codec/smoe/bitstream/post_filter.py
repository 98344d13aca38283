"""The Wiener filter that a file may give for a plane: a symmetric diamond, seven pixels across."""

import numpy as np

from .... import kernels
from ....formats.fields import FieldReader, number, signed
from ...common.tiling import spans

REACH = 3
#: (y, x) of one of each pair of opposite neighbours.
OFFSETS = np.array(
    [(y, x) for y in range(REACH + 1) for x in range(y - REACH, REACH - y + 1) if (y, x) > (0, 0)], np.int64
)
TAP_UNIT, MAX_TAP = 1 / 64, 255
_STRIP_SAMPLES = 1 << 16


def read_taps(reader: FieldReader) -> np.ndarray | None:
    return reader.signed(MAX_TAP, len(OFFSETS)) if reader.number(1) else None


def taps_bytes(taps: np.ndarray | None) -> bytes:
    return number(0) if taps is None else number(1) + signed(taps)


def inside(bordered: np.ndarray) -> np.ndarray:
    """The filter reads samples with a border of `REACH` all round. This is what lies within it."""
    return bordered[REACH:-REACH, REACH:-REACH]


def differences(bordered: np.ndarray) -> np.ndarray:
    """For each tap, the sum of its two neighbours less twice the sample: (taps, height, width)."""
    height, width = inside(bordered).shape

    def moved(y: int, x: int) -> np.ndarray:
        return bordered[REACH + y : REACH + y + height, REACH + x : REACH + x + width]

    pairs = np.stack([moved(y, x) + moved(-y, -x) for y, x in OFFSETS.tolist()])
    return pairs - 2 * inside(bordered)


def correction(bordered: np.ndarray, taps: np.ndarray) -> np.ndarray:
    """What the filter adds to each sample inside the border."""
    result, weights = np.empty(inside(bordered).shape, np.float32), (taps * TAP_UNIT).astype(np.float32)
    if library := kernels.active():
        library.smoe_filter(bordered, *result.shape, OFFSETS, weights, result)
        return result
    for rows in spans(len(result), max(_STRIP_SAMPLES // bordered.shape[1], 1)):
        result[rows] = np.tensordot(weights, differences(bordered[rows.start : rows.stop + 2 * REACH]), 1)
    return result
