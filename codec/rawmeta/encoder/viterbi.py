"""The search through the residual layer's trellis (`bitstream/trellis.py`)."""

import numpy as np

from ....formats.distribution import FRACTION_BITS, ONE
from ..bitstream.trellis import LANE_LENGTH, OFFSET, dealt

_UNREACHABLE = 1 << 30


def quantise(wanted: np.ndarray) -> np.ndarray:
    """Distances from the mean, as activations -> the symbols with the least squared error. None is over one step."""
    distances = dealt(wanted)
    lanes = distances.shape[1]
    on_grid = np.stack([distances, -distances], 1) - OFFSET
    to_even = np.abs(((on_grid + ONE) & (2 * ONE - 1)) - ONE)
    errors = np.stack([to_even, ONE - to_even], 2) ** 2  # By place, mirroring, parity and lane.

    # A state is whether this sample is mirrored, and whether the one before was.
    costs, before = np.full((2, 2, lanes), _UNREACHABLE, np.int32), np.empty((LANE_LENGTH, 2, 2, lanes), bool)
    costs[0, 0] = 0
    for error, choice in zip(errors, before, strict=True):
        from_plain, from_mirrored = costs[:, :1] + error, costs[:, 1:] + error[:, ::-1]
        np.less(from_mirrored, from_plain, out=choice)
        costs = np.minimum(from_plain, from_mirrored).swapaxes(0, 1)

    # From the place before the first to the one after the last.
    mirrored, lane = np.empty((LANE_LENGTH + 2, lanes), np.int32), np.arange(lanes)
    mirrored[LANE_LENGTH + 1], mirrored[LANE_LENGTH] = np.divmod(costs.reshape(4, lanes).argmin(0), 2)
    for place in reversed(range(LANE_LENGTH)):
        mirrored[place] = before[place, mirrored[place + 1], mirrored[place + 2], lane]

    parity = mirrored[2:] ^ mirrored[:-2]
    exact = np.where(mirrored[1:-1], on_grid[:, 1], on_grid[:, 0])
    pairs = (exact + (1 - parity) * ONE) >> (FRACTION_BITS + 1)
    return (2 * pairs + parity).ravel()[: len(wanted)]
