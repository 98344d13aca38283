"""Trellis-coded quantisation with four states (Marcellin and Fischer 1990): a fifth less error for the same bits.

A symbol `k` stands for `k + 1/4` steps from the mean, or for minus that if its sample is mirrored. Samples
are dealt into lanes. In a lane the first is not mirrored, and each later one is as the one two before it,
unless the symbol between them is odd. So the encoder can steer which grid comes next, and since both grids
have one distribution, the entropy coder need not know.
"""

import numpy as np

from ....models.distribution import FRACTION_BITS, ONE

OFFSET = ONE // 4
_LANE = 32
_UNREACHABLE = 1 << 30


def _lanes(values: np.ndarray) -> np.ndarray:
    """(n,) -> (_LANE, lanes), filled row by row."""
    dealt = np.zeros((_LANE, -(-len(values) // _LANE)), np.int32)
    dealt.ravel()[: len(values)] = values
    return dealt


def reconstruct(symbols: np.ndarray) -> np.ndarray:
    """Distances from the mean, as activations."""
    odd = _lanes(symbols & 1)
    after = np.bitwise_xor.accumulate(odd.reshape(_LANE // 2, -1)).ravel()
    mirrored = np.concatenate([np.zeros_like(odd[0]), after])[: len(symbols)]
    return ((symbols << FRACTION_BITS) + OFFSET) * (1 - 2 * mirrored)


def quantise(wanted: np.ndarray) -> np.ndarray:
    """The symbols with the least squared error, by Viterbi's search. No error is over one step."""
    dealt = _lanes(wanted)
    lanes = dealt.shape[1]
    to_even = np.abs((np.stack([dealt, -dealt], 1) + (ONE - OFFSET) & 2 * ONE - 1) - ONE)
    errors = np.stack([to_even, ONE - to_even], 2) ** 2  # By place, mirroring, parity and lane.

    # A state is whether this sample is mirrored, and whether the one before was.
    costs, before = np.full((2, 2, lanes), _UNREACHABLE, np.int32), np.empty((_LANE, 2, 2, lanes), bool)
    costs[0, 0] = 0
    for error, choice in zip(errors, before, strict=True):
        from_plain, from_mirrored = costs[:, :1] + error, costs[:, 1:] + error[:, ::-1]
        np.less(from_mirrored, from_plain, out=choice)
        costs = np.minimum(from_plain, from_mirrored).swapaxes(0, 1)

    mirrored, lane = np.empty((_LANE + 2, lanes), np.int32), np.arange(lanes)  # From the place before the first.
    mirrored[-1], mirrored[-2] = np.divmod(costs.reshape(4, lanes).argmin(0), 2)
    for place in reversed(range(_LANE)):
        mirrored[place] = before[place].take((2 * mirrored[place + 1] + mirrored[place + 2]) * lanes + lane)
    parity = mirrored[2:] ^ mirrored[:-2]
    exact = dealt * (1 - 2 * mirrored[1:-1]) - OFFSET
    return (2 * (exact + (1 - parity) * ONE >> FRACTION_BITS + 1) + parity).ravel()[: len(wanted)]
