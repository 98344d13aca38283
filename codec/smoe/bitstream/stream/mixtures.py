"""Rendering the two families of mixtures of experts, in integers."""

import numpy as np

from .bases import BASIS_BITS, integer_bases
from .blocks import Mixture
from .frame import GRID, LOG_MIN_MIXTURE, STEP_BITS

#: A coefficient is limited to this times its mixture's side, and an expert to twice this. Sums then fit 32 bits.
_FULL_SCALE = 256 << STEP_BITS
_FIRST_PASS_SHIFT = 13
_SECOND_PASS_SHIFT = STEP_BITS + 2 * BASIS_BITS - _FIRST_PASS_SHIFT
#: A free mixture's side is this many units long.
_FREE_SIDE = 128
#: `2048 * exp(-index / 8)`: a kernel's weight at a squared distance of `index << _FALLOFF_SHIFT` beyond the nearest.
_FALLOFF = np.array([
    2048, 1807, 1595, 1408, 1242, 1096, 967, 854, 753, 665, 587, 518, 457, 403, 356, 314, 277, 245, 216, 190, 168, 148,
    131, 116, 102, 90, 79, 70, 62, 55, 48, 43, 38, 33, 29, 26, 23, 20, 18, 16, 14, 12, 11, 9,
    8, 7, 7, 6, 5, 4, 4, 3, 3, 3, 2, 2, 2, 2, 1, 1, 1, 1, 1, 0,
])  # fmt: skip
_FALLOFF_SHIFT = 6
#: By the number of a free mixture's kernels: about four times its square root, by which the experts' step grows.
_EXPERT_STEP_QUARTERS = {1: 4, 2: 6, 3: 7, 4: 8}


def _shift_rounding(values: np.ndarray, bits: int) -> np.ndarray:
    """Divide integer `values` by `2 ** bits`, rounding halves up."""
    return (values + (1 << (bits - 1))) >> bits


def _render_grid(mixture: Mixture, step: int) -> np.ndarray:
    """Render a grid mixture: its coefficients through the basis, along the rows and then down the columns.

    `mixture` holds its square and its quantised levels, and `step` is the quantiser step in sixteenths. The result
    (side, side) is what to add to the square's samples.
    """
    side = mixture.square.side
    basis = integer_bases()[mixture.square.log_size - LOG_MIN_MIXTURE, :, :side]
    coefficients = (mixture.levels * step).clip(-_FULL_SCALE * side, _FULL_SCALE * side)
    rows = _shift_rounding(coefficients @ basis, _FIRST_PASS_SHIFT)
    return _shift_rounding(basis.T @ rows, _SECOND_PASS_SHIFT)


def _render_free(mixture: Mixture, step: int) -> np.ndarray:
    """Render a free mixture: at each sample, the mean of its experts, weighted by their kernels.

    `mixture` holds its square and its quantised levels, and `step` is the quantiser step in sixteenths. The result
    (side, side) is what to add to the square's samples.
    """
    log_size = mixture.square.log_size
    expert_step = max(step * _EXPERT_STEP_QUARTERS[len(mixture.places)] >> (log_size + 2), 1)
    experts = (mixture.levels * expert_step).clip(-2 * _FULL_SCALE, 2 * _FULL_SCALE)
    positions = (2 * np.arange(mixture.square.side) + 1) * (_FREE_SIDE // 2) >> log_size
    centres = (2 * np.array(np.divmod(mixture.places, GRID)) + 1) * (_FREE_SIDE // 2 // GRID)
    distances = (positions[:, None, None] - centres[0]) ** 2 + (positions[:, None] - centres[1]) ** 2
    weights = _FALLOFF.take((distances - distances.min(2, keepdims=True)) >> _FALLOFF_SHIFT, mode="clip")
    return _shift_rounding(weights @ experts // weights.sum(2), STEP_BITS)


def render_mixture(mixture: Mixture, step: int) -> np.ndarray:
    """Return the levels (side, side) that a `mixture` adds to its square, for a quantiser `step` in sixteenths."""
    return _render_free(mixture, step) if mixture.places else _render_grid(mixture, step)
