"""Trellis-coded quantisation (Marcellin and Fischer 1990), along each row of each channel of a tile.

A state machine switches between two quantisers. A stream holds their indices, and each index stands for a symbol:

    index                       -2   -1    0    1    2
    symbol in an even state     -4   -2    0    2    4
    symbol in an odd state      -3   -1    0    1    3

A row starts in state 0, and each index's parity gives the next state. By looking ahead, an encoder gets nearly the
error of the fine grid for the rate of a coarse one. The trellis runs along rows, and not through a position's channels,
so that every state of a wavefront is known before any of its symbols is, and they can all be coded as one batch.
"""

import numpy as np

from .... import kernels
from ....formats.slic_constants import SCALAR_CHANNELS

#: The next state, by the present state and the index's parity. These are VVC's eight states.
NEXT_STATE = np.array([[0, 2], [5, 7], [1, 3], [6, 4], [2, 0], [4, 6], [3, 1], [7, 5]], np.uint8)
#: Indices are clipped to this magnitude, so that symbols fit 16 bits.
MAX_INDEX = (1 << 14) - 1


def index_of(symbols: np.ndarray, odd: np.ndarray) -> np.ndarray:
    """Return the indices that a stream holds for trellis-coded `symbols`. `odd` is 1 where the state is odd."""
    return (symbols.astype(np.int32) + odd * np.sign(symbols)) >> 1


def symbol_of(indices: np.ndarray, odd: np.ndarray) -> np.ndarray:
    """Return the trellis-coded symbols that a stream's `indices` stand for. `odd` is 1 where the state is odd."""
    return 2 * indices - odd * np.sign(indices)


def _odd_states_in_c(symbols: np.ndarray) -> np.ndarray:
    """Return which of a tile's `symbols` (rows, columns, channels) are coded in an odd state of the trellis."""
    kernels.require(symbols.ndim == 3, "symbols have rows, columns and channels")
    odd = np.zeros(symbols.shape, bool)
    kernels.compiled().slic_odd_states(np.ascontiguousarray(symbols), *symbols.shape, odd)
    return odd


@kernels.reference_for(_odd_states_in_c)
def odd_states(symbols: np.ndarray) -> np.ndarray:
    """Run the trellis's state machine along each row, and return which symbols are coded in an odd state.

    `symbols` are `int16` (rows, columns, channels), and start at a tile's left edge. The leading channels that are not
    trellis-coded are never odd.
    """
    odd = np.zeros(symbols.shape, bool)
    states = np.zeros((len(symbols), symbols.shape[2] - SCALAR_CHANNELS), np.uint8)
    for column in range(symbols.shape[1]):
        odd[:, column, SCALAR_CHANNELS:] = states & 1
        indices = index_of(symbols[:, column, SCALAR_CHANNELS:], states & 1)
        states = NEXT_STATE[states, indices & 1]
    return odd
