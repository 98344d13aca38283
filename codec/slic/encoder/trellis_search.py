"""The Viterbi search for the symbols of `bitstream/trellis.py`, with a cheap estimate of their rate.

A symbol's magnitude lies in one of four subsets, numbered `2 * (the state's parity) + (the index's parity)`:

    0: 0, 4, 8 ...      1: 2, 6, 10 ...      2: 0, 3, 7 ...      3: 1, 5, 9 ...
"""

import numpy as np

from .... import kernels
from ....formats.slic_constants import SCALAR_CHANNELS
from ...common.layers import as_float32
from ..bitstream.trellis import NEXT_STATE

#: Each subset's smallest magnitude other than zero. Its further magnitudes follow `SUBSET_SPACING` apart.
SUBSET_FIRST_MAGNITUDES = (4, 2, 3, 1)
SUBSET_SPACING = 4
#: A symbol's rate is estimated as a Laplacian's: its magnitude over the mean magnitude around it, plus this floor.
_MAGNITUDE_FLOOR = 0.25
#: The squared error, in steps, that one unit of that rate is worth. With the lower weight, fewer small symbols are
#: dropped, and they give the texture layer its direction.
RATE_WEIGHT = 0.45
TEXTURE_RATE_WEIGHT = 0.25
#: Latents are clipped to this magnitude, so that symbols fit 16 bits.
_MAX_LATENT = 32000
#: The two transitions into each state, as `2 * previous state + index parity`. The lowest two bits are the subset.
_TRANSITIONS = np.argsort(NEXT_STATE.ravel(), kind="stable").reshape(-1, 2)


def cheapest_path(costs: np.ndarray) -> np.ndarray:
    """Run the Viterbi algorithm along each row of each channel, and return the subset chosen at each position.

    `costs` (4, rows, columns, channels) is the cost of taking each of the quantiser's four subsets there. The result is
    (rows, columns, channels). Every path starts in state 0.
    """
    _, rows, columns, channels = costs.shape
    path_costs = np.full((len(NEXT_STATE), rows, channels), np.inf, np.float32)
    path_costs[0] = 0
    choices = np.empty((columns, *path_costs.shape), np.uint8)
    for column in range(columns):
        first, second = (
            path_costs[transitions >> 1] + costs[transitions & 3, :, column] for transitions in _TRANSITIONS.T
        )
        choices[column] = second < first
        path_costs = np.minimum(first, second)

    states = path_costs.argmin(0)
    subsets = np.empty((rows, columns, channels), np.uint8)
    for column in reversed(range(columns)):
        transition = _TRANSITIONS[states, np.take_along_axis(choices[column], states[None], 0)[0]]
        subsets[:, column] = transition & 3
        states = transition >> 1
    return subsets


def _rate_penalties(magnitudes: np.ndarray, plane_count: int, rate_weight: float) -> np.ndarray:
    """Estimate what each unit of a symbol's magnitude costs in rate, in squared steps: less where neighbours are large.

    `magnitudes` (rows, columns, channels) are the latent's, and its channels interleave `plane_count` planes. The mean
    has 16 parts: 3 x 3 positions, the centre three times more, and two frequencies either way in the same plane.
    `rate_weight` is what a unit of rate is worth.
    """
    padded = np.pad(magnitudes, ((1, 1), (1, 1), (0, 0)), "edge")
    column_sums = padded[:-2] + padded[1:-1] + padded[2:]
    total = column_sums[:, :-2] + column_sums[:, 1:-1] + column_sums[:, 2:] + 3 * magnitudes
    padded = np.pad(magnitudes, ((0, 0), (0, 0), (2 * plane_count, 2 * plane_count)))
    for frequency_offset in (-2, -1, 1, 2):
        start = (2 + frequency_offset) * plane_count
        total += padded[..., start : start + magnitudes.shape[2]]
    return rate_weight / (total / 16 + _MAGNITUDE_FLOOR)


def _trellis_search_in_c(latent: np.ndarray, plane_count: int, rate_weight: float = RATE_WEIGHT) -> np.ndarray:
    """Return the trellis-coded `int16` symbols that cost least in squared error and estimated rate.

    `latent` (rows, columns, channels) is in quantiser steps, and its rows span one stream's tile. `plane_count` is 1
    for luma and 2 for chroma. The leading channels, which are not trellis-coded, are rounded.
    `rate_weight` is the squared error that one unit of estimated rate is worth.
    This is the compiled version of `trellis_search`.
    """
    kernels.require(latent.ndim == 3 and latent.size, "the latent has rows, columns and channels")
    kernels.require(latent.shape[2] > SCALAR_CHANNELS, "some channel is trellis-coded")
    kernels.require(plane_count in (1, 2), "a branch has one plane or two")
    symbols = np.empty(latent.shape, np.int16)
    kernels.compiled().slic_trellis_search(
        as_float32(latent), *latent.shape, plane_count, rate_weight, _MAGNITUDE_FLOOR, symbols
    )
    return symbols


@kernels.reference_for(_trellis_search_in_c)
def trellis_search(latent: np.ndarray, plane_count: int, rate_weight: float = RATE_WEIGHT) -> np.ndarray:
    """Return the trellis-coded `int16` symbols that cost least in squared error and estimated rate.

    `latent` (rows, columns, channels) is in quantiser steps, and its rows span one stream's tile. `plane_count` is 1
    for luma and 2 for chroma. The leading channels, which are not trellis-coded, are rounded.
    `rate_weight` is the squared error that one unit of estimated rate is worth.
    """
    latent = np.nan_to_num(as_float32(latent)).clip(-_MAX_LATENT, _MAX_LATENT)
    magnitudes = np.abs(latent)
    penalties = _rate_penalties(magnitudes, plane_count, rate_weight)
    first = np.array(SUBSET_FIRST_MAGNITUDES, np.float32).reshape(4, 1, 1, 1)
    best = first + SUBSET_SPACING * np.rint(np.maximum(magnitudes - penalties / 2 - first, 0) / SUBSET_SPACING)
    costs = (magnitudes - best) ** 2 + penalties * best
    # The even subsets also hold zero.
    best[::2] *= costs[::2] < magnitudes**2
    costs[::2] = np.minimum(costs[::2], magnitudes**2)
    symbols = np.copysign(np.take_along_axis(best, cheapest_path(costs)[None], 0)[0], latent)
    symbols[..., :SCALAR_CHANNELS] = np.rint(latent[..., :SCALAR_CHANNELS])
    return symbols.astype(np.int16)
