"""The Viterbi search for the symbols of `bitstream/trellis.py`, with a guess at their rate.

A symbol's size falls in one of four subsets, `2 * odd + parity`, by the state that it needs and its index's parity:

    0: 0, 4, 8 ...      1: 2, 6, 10 ...      2: 0, 3, 7 ...      3: 1, 5, 9 ...
"""

import numpy as np

from .... import kernels
from ....formats.slic_constants import SCALAR_CHANNELS
from ...common.layers import floats
from ..bitstream.trellis import NEXT_STATE

#: Each subset's least size other than zero. Further sizes follow at this spacing.
LEAST_SIZES, SPACING = (4, 2, 3, 1), 4
#: A symbol's rate is taken as Laplace's: its size over the mean size around it, which is raised by the floor.
#: The weight turns that into squared error.
_RATE_WEIGHT, _SIZE_FLOOR = 0.45, 0.25
_LARGEST_LATENT = 32000
#: The two ways into each state, as `2 * state + parity`.
_WAYS = np.argsort(NEXT_STATE.ravel(), kind="stable").reshape(-1, 2)


def cheapest_path(costs: np.ndarray) -> np.ndarray:
    """Each subset's cost (4, rows, columns, channels) -> those along the cheapest paths (rows, columns, channels)."""
    _, rows, columns, channels = costs.shape
    totals = np.full((len(NEXT_STATE), rows, channels), np.inf, np.float32)
    totals[0] = 0
    choices = np.empty((columns, *totals.shape), np.uint8)
    for column in range(columns):
        first, second = (totals[ways >> 1] + costs[ways & 3, :, column] for ways in _WAYS.T)
        choices[column], totals = second < first, np.minimum(first, second)
    states, subsets = totals.argmin(0), np.empty((rows, columns, channels), np.uint8)
    for column in reversed(range(columns)):
        way = _WAYS[states, np.take_along_axis(choices[column], states[None], 0)[0]]
        states, subsets[:, column] = way >> 1, way & 3
    return subsets


def _penalties(sizes: np.ndarray, planes: int) -> np.ndarray:
    """What a unit of each symbol's size costs. It looks at 3 x 3 positions, and at two frequencies either way."""
    padded = np.pad(sizes, ((1, 1), (1, 1), (0, 0)), "edge")
    down = padded[:-2] + padded[1:-1] + padded[2:]
    total = down[:, :-2] + down[:, 1:-1] + down[:, 2:] + 3 * sizes
    padded = np.pad(sizes, ((0, 0), (0, 0), (2 * planes, 2 * planes)))
    for start in (0, planes, 3 * planes, 4 * planes):
        total += padded[..., start : start + sizes.shape[2]]
    return _RATE_WEIGHT / (total / 16 + _SIZE_FLOOR)


def search(latent: np.ndarray, planes: int) -> np.ndarray:
    """Whole rows of a tile's latent (rows, columns, channels), in steps -> `int16` symbols."""
    assert latent.shape[2] > SCALAR_CHANNELS and planes in (1, 2)
    if library := kernels.active():
        symbols = np.empty(latent.shape, np.int16)
        library.slic_trellis_search(floats(latent), *latent.shape, planes, _RATE_WEIGHT, _SIZE_FLOOR, symbols)
        return symbols
    latent = np.nan_to_num(floats(latent)).clip(-_LARGEST_LATENT, _LARGEST_LATENT)
    sizes = np.abs(latent)
    penalties = _penalties(sizes, planes)
    least = np.array(LEAST_SIZES, np.float32).reshape(4, 1, 1, 1)
    best = least + SPACING * np.rint(np.maximum(sizes - penalties / 2 - least, 0) / SPACING)
    costs = (sizes - best) ** 2 + penalties * best
    best[::2] *= costs[::2] < sizes**2
    costs[::2] = np.minimum(costs[::2], sizes**2)
    symbols = np.copysign(np.take_along_axis(best, cheapest_path(costs)[None], 0)[0], latent)
    symbols[..., :SCALAR_CHANNELS] = np.rint(latent[..., :SCALAR_CHANNELS])
    return symbols.astype(np.int16)
