"""Version 1's higher efforts: annealed descent on one picture's symbols, a step up or down at a time.

Each round estimates the cost of both moves of every symbol from one gradient, and makes some of those that gain.
Descent on continuous latents does worse here: most symbols are zero, and any blur around them costs more than it wins.
"""

import numpy as np
import torch
from torch import Tensor

from ....base.progress import counted
from ....models.rate import logistic_bits, signed_log
from ....models.slic.entropy import EntropyModel
from ...common.tiling import Window, halo_tiles
from ..bitstream.dequantiser import Symbols
from ..bitstream.setting import Setting
from ..torch_model import TorchModel
from .distortion import REFINE_MARGIN, REFINE_TILE_SIDE, distortion_gradients, rgb_in_window
from .quantiser import round_to_symbols

_ROUNDS_BY_EFFORT = {4: 12, 5: 18, 6: 26, 7: 38, 8: 55, 9: 80}
#: The distortion's second derivative, in bits per squared step: a first guess, and the limits of later estimates.
_INITIAL_CURVATURE = 17.0
_CURVATURE_RANGE = (4.0, 80.0)
#: A move's cost assumes that no other is made, so only this share of moves is made, falling from round to round.
_FIRST_SHARE = 0.4
_LAST_SHARE = 0.12
#: The bits that a move must save.
_MIN_SAVING = 0.4
#: The annealing temperature, in bits, falls by this much each round. It is zero in this last share of the rounds.
_TEMPERATURE_PER_ROUND = 0.025
_COLD_SHARE = 0.15
#: The context model has a corner at a symbol of zero, so its gradient is taken this many steps to one side.
ZERO_OFFSET = 1e-3


def context_input_change(entropy: EntropyModel, symbols: Tensor, replacements: Tensor) -> Tensor:
    """Return the change from `symbols` to `replacements`, in a form that can multiply the context model's gradient.

    Both are (batch, rows, columns, channels). The context model of `entropy` reads logarithms, so this is the change in
    the logarithm over its slope at `symbols`. The first group is predicted linearly, and gets the plain difference.
    """
    change = (1 + symbols.abs()) * (signed_log(replacements) - signed_log(symbols))
    first_group_size = entropy.settings.groups[0]
    change[..., :first_group_size] = (replacements - symbols)[..., :first_group_size]
    return change


def _rate_changes(entropy: EntropyModel, symbols: Tensor, gradient: Tensor, quality: Tensor) -> list[Tensor]:
    """Estimate the bits that each of `symbols` would add by a step down, and by a step up, under `entropy`.

    That counts the symbol's own bits and those of the symbols that it helps to predict. `gradient` is the distortion's:
    a zero may move only the way that lowers it, and the other way costs infinity. `quality` runs from -1 to 1.
    """
    is_zero = symbols == 0
    off_zero = (symbols - ZERO_OFFSET * gradient.sign() * is_zero).requires_grad_()
    with torch.enable_grad():
        predicted = entropy(off_zero, quality)
        bits = logistic_bits(symbols - predicted.mean, predicted.scale)
        (context_gradient,) = torch.autograd.grad(bits.sum(), off_zero)
    changes = []
    for step in (-1, 1):
        context_change = context_input_change(entropy, symbols, symbols + step)
        direct_change = logistic_bits(symbols + step - predicted.mean, predicted.scale) - bits
        change = direct_change + context_gradient * context_change
        changes.append(change.masked_fill(is_zero & (step * gradient > 0), torch.inf))
    return changes


class _Descent:
    """One branch's symbols in one tile, and what earlier rounds have shown of the distortion around them."""

    def __init__(self, entropy: EntropyModel, symbols: Tensor, window: Window) -> None:
        """Start a descent from `symbols` (1, rows, columns, channels). Only those in `window` will move."""
        self.symbols = symbols
        self._entropy = entropy
        self._window = window
        self._curvature = torch.full_like(symbols, _INITIAL_CURVATURE)
        self._last_moves = torch.zeros_like(symbols)
        self._last_gradient = torch.zeros_like(symbols)

    def advance(
        self, gradient: Tensor, quality: Tensor, temperature: float, share: float, generator: torch.Generator
    ) -> None:
        """Run one round of descent: of the symbols that would gain by a step up or down, move a random `share`.

        `gradient` is the distortion's at the present symbols, and `quality` runs from -1 to 1. A move that loses bits
        may also pass, with a chance that grows with `temperature`, in bits. `generator` gives the random numbers.
        """
        secant = ((gradient - self._last_gradient) * self._last_moves).clamp(*_CURVATURE_RANGE)
        self._curvature.lerp_(secant, self._last_moves.abs() / 2)
        self._last_gradient = gradient

        rate_down, rate_up = _rate_changes(self._entropy, self.symbols, gradient, quality)
        cost_down = rate_down - gradient
        cost_up = rate_up + gradient
        cost = torch.minimum(cost_down, cost_up) + self._curvature / 2 + _MIN_SAVING
        annealing_draw, share_draw = torch.rand(2, *cost.shape, generator=generator).to(cost.device)
        chosen = (cost < -temperature * torch.log1p(-annealing_draw)) & (share_draw < share)
        moves = torch.where(cost_down < cost_up, -1.0, 1.0) * chosen
        self._last_moves[0][self._window] = moves[0][self._window]
        self.symbols += self._last_moves


def refine_scalar(model: TorchModel, pixels: np.ndarray, initial: Symbols, setting: Setting, effort: int) -> Symbols:
    """Return symbols for `pixels` that usually cost less in rate and distortion than the scalar-quantised `initial`.

    `setting` is the file's quality, and `effort`, from 4 to 9, sets the number of rounds. Call it within `model.run`.
    """
    refined = [branch_symbols.copy() for branch_symbols in initial]
    rounds = _ROUNDS_BY_EFFORT[effort]
    quality = model.condition_tensor(setting)
    generator = torch.Generator().manual_seed(0)
    for tile in halo_tiles(initial[0].shape, REFINE_TILE_SIDE, REFINE_MARGIN):
        original = rgb_in_window(model, pixels, tile.outer)
        descents = [
            _Descent(branch.entropy, model.tensor(branch_symbols[tile.outer]), tile.inner)
            for branch, branch_symbols in zip((model.model.luma, model.model.chroma), refined, strict=False)
        ]
        for rounds_left in counted("refining", range(rounds, 0, -1)):
            gradients = distortion_gradients(model, original, [descent.symbols for descent in descents], setting)
            temperature = _TEMPERATURE_PER_ROUND * max(rounds_left - _COLD_SHARE * rounds, 0)
            share = _LAST_SHARE + (_FIRST_SHARE - _LAST_SHARE) * rounds_left / rounds
            for descent, gradient in zip(descents, gradients, strict=True):
                descent.advance(gradient, quality, temperature, share, generator)
        for branch_symbols, descent in zip(refined, descents, strict=True):
            branch_symbols[tile.core] = round_to_symbols(descent.symbols[0].cpu().numpy())[tile.inner]
    return refined
