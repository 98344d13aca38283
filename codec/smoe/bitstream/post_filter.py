"""The Wiener filter that a file may give for a plane: a symmetric diamond, seven pixels across."""

import numpy as np

from .... import kernels
from ....formats.fields import FieldReader, signed_varints, varint
from ...common.tiling import split_evenly

#: The filter reads this many pixels to each side, so its input needs a border of this width.
RADIUS = 3
#: (12, 2): the (y, x) of each tap. A tap applies to that neighbour and to the opposite one.
TAP_OFFSETS = np.array(
    [(y, x) for y in range(RADIUS + 1) for x in range(y - RADIUS, RADIUS - y + 1) if (y, x) > (0, 0)], np.int64
)
#: A file's taps are integers of at most `MAX_TAP` in magnitude, in units of `TAP_UNIT`.
TAP_UNIT = 1 / 64
MAX_TAP = 255
#: The reference filters about this many samples at a time.
_STRIP_SAMPLES = 1 << 16


def read_taps(reader: FieldReader) -> np.ndarray | None:
    """Read a plane's 12 integer filter taps from a frame's header, or return None if it says that there are none."""
    has_filter = reader.varint(1)
    return reader.signed_varints(MAX_TAP, len(TAP_OFFSETS)) if has_filter else None


def taps_bytes(taps: np.ndarray | None) -> bytes:
    """Serialise a plane's integer filter taps for a frame's header. None stands for no filter."""
    return varint(0) if taps is None else varint(1) + signed_varints(taps)


def without_border(bordered: np.ndarray) -> np.ndarray:
    """Return a view of the samples `bordered` without the `RADIUS` rows and columns all round that the filter needs."""
    return bordered[RADIUS:-RADIUS, RADIUS:-RADIUS]


def tap_differences(bordered: np.ndarray) -> np.ndarray:
    """Return what each tap multiplies: the sum of its two opposite neighbours, minus twice the sample itself.

    `bordered` is (height, width) samples with a border of `RADIUS` all round. The result is (taps, height, width).
    """
    height, width = without_border(bordered).shape

    def neighbours_at(y: int, x: int) -> np.ndarray:
        """Return, for every sample inside the border, the one that lies `y` rows below and `x` columns to the right."""
        return bordered[RADIUS + y : RADIUS + y + height, RADIUS + x : RADIUS + x + width]

    pair_sums = np.stack([neighbours_at(y, x) + neighbours_at(-y, -x) for y, x in TAP_OFFSETS.tolist()])
    return pair_sums - 2 * without_border(bordered)


def _filter_correction_in_c(bordered: np.ndarray, taps: np.ndarray) -> np.ndarray:
    """Do the work of `filter_correction` in C: return what the integer `taps` add to the samples inside `bordered`.

    `bordered` is a plane's samples with the border of `RADIUS` that the post-filter reads all round.
    """
    kernels.require(len(taps) == len(TAP_OFFSETS), "the filter has 12 taps")
    correction = np.empty(without_border(bordered).shape, np.float32)
    weights = (taps * TAP_UNIT).astype(np.float32)
    kernels.compiled().smoe_filter_correction(bordered, *correction.shape, TAP_OFFSETS, weights, correction)
    return correction


@kernels.reference_for(_filter_correction_in_c)
def filter_correction(bordered: np.ndarray, taps: np.ndarray) -> np.ndarray:
    """Return what the post-filter adds to each sample, as (height, width) of `float32`.

    `bordered` is the samples with a border of `RADIUS` all round. `taps` (12,) are a file's integers.
    """
    correction = np.empty(without_border(bordered).shape, np.float32)
    weights = (taps * TAP_UNIT).astype(np.float32)
    for rows in split_evenly(len(correction), max(_STRIP_SAMPLES // bordered.shape[1], 1)):
        correction[rows] = np.tensordot(weights, tap_differences(bordered[rows.start : rows.stop + 2 * RADIUS]), 1)
    return correction
