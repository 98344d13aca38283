"""Trellis-coded quantisation (Marcellin and Fischer 1990), along each row of each channel of a tile.

Two quantisers take turns, as a state machine says. A stream holds their indices:

    index          -2   -1    0    1    2
    even state     -4   -2    0    2    4
    odd state      -3   -1    0    1    3       the symbol

A row starts in state 0, and each index's parity gives the next state. By looking ahead, an encoder gets nearly the
error of the fine grid for the rate of a coarse one. The trellis runs along rows, and not through a position's channels,
so that every state of a front is known before any of its symbols is, and they can all be coded as one batch.
"""

import numpy as np

from .... import kernels
from ....formats.slic_constants import SCALAR_CHANNELS

#: By state and parity. These are VVC's eight states.
NEXT_STATE = np.array([[0, 2], [5, 7], [1, 3], [6, 4], [2, 0], [4, 6], [3, 1], [7, 5]], np.uint8)
#: Indices are clipped to this, so that symbols fit 16 bits.
MAX_INDEX = (1 << 14) - 1


def index_of(symbols: np.ndarray, odd: np.ndarray) -> np.ndarray:
    return (symbols.astype(np.int32) + odd * np.sign(symbols)) >> 1


def symbol_of(indices: np.ndarray, odd: np.ndarray) -> np.ndarray:
    return 2 * indices - odd * np.sign(indices)


def odd_states(symbols: np.ndarray) -> np.ndarray:
    """Where whole rows of `int16` symbols (rows, columns, channels) are in an odd state. Scalar channels never are."""
    odd = np.zeros(symbols.shape, bool)
    if library := kernels.active():
        library.slic_odd_states(np.ascontiguousarray(symbols), *symbols.shape, odd)
        return odd
    states = np.zeros((len(symbols), symbols.shape[2] - SCALAR_CHANNELS), np.uint8)
    for column in range(symbols.shape[1]):
        odd[:, column, SCALAR_CHANNELS:] = states & 1
        states = NEXT_STATE[states, index_of(symbols[:, column, SCALAR_CHANNELS:], states & 1) & 1]
    return odd
