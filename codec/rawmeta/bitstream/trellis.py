"""Trellis-coded quantisation with four states (Marcellin and Fischer 1990): a fifth less error for the same bits.

A symbol `k` stands for `k + 1/4` steps from the mean, or for minus that if its sample is mirrored. Samples
are dealt into lanes. In a lane the first is not mirrored, and each later one is as the one two before it,
unless the symbol between them is odd. So the encoder can steer which grid comes next, and since both grids
have one distribution, the entropy coder need not know.
"""

import numpy as np

from ....formats.distribution import FRACTION_BITS, ONE

OFFSET = ONE // 4
LANE_LENGTH = 32


def dealt(values: np.ndarray) -> np.ndarray:
    """(n,) -> (LANE_LENGTH, lanes), filled row by row and then with zeros."""
    return np.pad(values.astype(np.int32), (0, -len(values) % LANE_LENGTH)).reshape(LANE_LENGTH, -1)


def reconstruct(symbols: np.ndarray) -> np.ndarray:
    """Distances from the mean, as activations."""
    odd = dealt(symbols & 1)
    mirrored = np.zeros_like(odd)
    mirrored[1] = odd[0]
    for place in range(2, LANE_LENGTH):
        mirrored[place] = mirrored[place - 2] ^ odd[place - 1]
    sign = 1 - 2 * mirrored.ravel()[: len(symbols)]
    return sign * ((symbols << FRACTION_BITS) + OFFSET)
