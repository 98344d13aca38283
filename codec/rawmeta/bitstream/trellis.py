"""Trellis-coded quantisation with four states (Marcellin and Fischer 1990): a fifth less error for the same bits.

A symbol `k` stands for `k + 1/4` steps from the predicted mean, or for minus that if its sample is mirrored. The
samples are split into interleaved lanes, each with a state of its own. The first sample of a lane is not mirrored.
Each later one is mirrored like the one two before it, unless the symbol between them is odd. So the encoder can choose
which set of levels comes next. Both sets have one distribution, so the entropy coder need not know the state.
"""

import numpy as np

from ....formats.distribution import FRACTION_BITS, ONE

#: The quarter step by which the levels are moved from the mean, in fixed point.
OFFSET = ONE // 4
#: The number of samples in a lane.
LANE_LENGTH = 32


def split_into_lanes(values: np.ndarray) -> np.ndarray:
    """Arrange a vector as `int32` (LANE_LENGTH, lanes), row by row and with zeros at the end. A column is a lane."""
    return np.pad(values.astype(np.int32), (0, -len(values) % LANE_LENGTH)).reshape(LANE_LENGTH, -1)


def reconstruct(symbols: np.ndarray) -> np.ndarray:
    """Dequantise a vector of trellis-coded symbols: return each sample's distance from its mean, in 1/1024 steps."""
    is_odd = split_into_lanes(symbols & 1)
    is_mirrored = np.zeros_like(is_odd)
    is_mirrored[1] = is_odd[0]
    for position in range(2, LANE_LENGTH):
        is_mirrored[position] = is_mirrored[position - 2] ^ is_odd[position - 1]
    distances = (symbols << FRACTION_BITS) + OFFSET
    return np.where(is_mirrored.ravel()[: len(symbols)], -distances, distances)
