"""The Viterbi search of the residual layer's trellis-coded quantisation, which `bitstream/trellis.py` defines."""

import numpy as np

from ....formats.distribution import FRACTION_BITS, ONE
from ..bitstream.trellis import LANE_LENGTH, OFFSET, split_into_lanes

#: The cost of a state in which no lane can start.
_UNREACHABLE = 1 << 30


def quantise(distances: np.ndarray) -> np.ndarray:
    """Choose the trellis-coded symbols (n,) that reconstruct `distances` (n,) with the least squared error.

    A distance is a sample less its predicted mean, in fixed point with `ONE` as a quantiser step. No error is over
    one step. The samples are dealt into short lanes, which are searched side by side.
    """
    by_lane = split_into_lanes(distances)
    lane_count = by_lane.shape[1]
    # What each symbol would be without rounding, by place, mirroring and lane.
    unrounded = np.stack([by_lane, -by_lane], 1) - OFFSET
    to_nearest_even = np.abs(((unrounded + ONE) & (2 * ONE - 1)) - ONE)
    # By place, mirroring, the symbol's parity and lane.
    errors = np.stack([to_nearest_even, ONE - to_nearest_even], 2) ** 2

    # A state is whether this sample is mirrored, and whether the one before was.
    costs = np.full((2, 2, lane_count), _UNREACHABLE, np.int32)
    costs[0, 0] = 0
    came_from_mirrored = np.empty((LANE_LENGTH, 2, 2, lane_count), bool)
    for error, decisions in zip(errors, came_from_mirrored, strict=True):
        from_plain = costs[:, :1] + error
        from_mirrored = costs[:, 1:] + error[:, ::-1]
        np.less(from_mirrored, from_plain, out=decisions)
        costs = np.minimum(from_plain, from_mirrored).swapaxes(0, 1)

    # Trace the best path back. `mirrored` runs from the place before the first to the one after the last.
    mirrored = np.empty((LANE_LENGTH + 2, lane_count), np.int32)
    lanes = np.arange(lane_count)
    mirrored[LANE_LENGTH + 1], mirrored[LANE_LENGTH] = np.divmod(costs.reshape(4, lane_count).argmin(0), 2)
    for place in reversed(range(LANE_LENGTH)):
        mirrored[place] = came_from_mirrored[place, mirrored[place + 1], mirrored[place + 2], lanes]

    # The path fixes each symbol's parity, and the symbol is the nearest integer of that parity.
    parity = mirrored[2:] ^ mirrored[:-2]
    on_path = np.where(mirrored[1:-1], unrounded[:, 1], unrounded[:, 0])
    halves = (on_path + (1 - parity) * ONE) >> (FRACTION_BITS + 1)
    return (2 * halves + parity).ravel()[: len(distances)]
