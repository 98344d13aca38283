"""Higher efforts without tunes: annealed descent on one picture's symbols, a step up or down at a time.

Each round prices both moves of every symbol from one gradient, and makes some of those that pay. Descent on
continuous latents does worse here: most symbols are zero, and any blur around them costs more than it can win.
`refine` must be called within `TorchModel.run`.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ....base.progress import counted
from ....models.rate import logistic_bits, signed_log
from ....models.slic.entropy import EntropyModel
from ...common.tiling import Window, halo_tiles
from ..bitstream.setting import Setting
from ..bitstream.synthesis import Symbols
from ..torch_model import TorchModel
from .distortion import MARGIN, TILE, distortion_slopes, rgb_under
from .quantiser import whole_symbols

#: Rounds at each effort above the default.
ROUNDS = {4: 12, 5: 18, 6: 26, 7: 38, 8: 55, 9: 80}
#: The distortion's second derivative, in bits per squared step: a first guess, and the range that is believed.
_CURVATURE, _CURVATURE_RANGE = 17.0, (4.0, 80.0)
#: Moves are priced as if each were alone, so only this share of them is made: in the first round, and in the last.
_FIRST_SHARE, _LAST_SHARE = 0.4, 0.12
#: In bits: what a move must gain, and by how much an early round may miss that, for each round that is left.
_LEAST_GAIN, _HEAT = 0.4, 0.025
_COLD_SHARE = 0.15
NUDGE = 1e-3


def context_change(entropy: EntropyModel, symbols: Tensor, others: Tensor) -> Tensor:
    """A move, as the context's gradient should count it.

    The context reads logarithms, except of the first group, which it reads less a linear prediction.
    """
    seen, first = (1 + symbols.abs()) * (signed_log(others) - signed_log(symbols)), entropy.settings.groups[0]
    seen[..., :first] = (others - symbols)[..., :first]
    return seen


def _rate_changes(entropy: EntropyModel, symbols: Tensor, slope: Tensor, quality: Tensor) -> list[Tensor]:
    """The bits that a step down and a step up would add: to the symbol itself, and to those that it helps predict."""
    # The context has a corner at zero, so its gradient is taken on the side where the distortion falls.
    zero = symbols == 0
    nudged = (symbols - NUDGE * slope.sign() * zero).requires_grad_()
    with torch.enable_grad():
        predicted = entropy(nudged, quality)
        own = logistic_bits(symbols - predicted.mean, predicted.scale)
        (context,) = torch.autograd.grad(own.sum(), nudged)
    changes = []
    for step in (-1, 1):
        seen = context_change(entropy, symbols, symbols + step)
        change = logistic_bits(symbols + step - predicted.mean, predicted.scale) - own + context * seen
        changes.append(change.masked_fill(zero & (step * slope > 0), torch.inf))
    return changes


@dataclass
class _Descent:
    """One branch's symbols in one tile, and what earlier rounds have shown of the distortion around them."""

    entropy: EntropyModel
    symbols: Tensor
    #: Only these symbols move; the rest belong to other tiles.
    window: Window

    def __post_init__(self) -> None:
        self.curvature = torch.full_like(self.symbols, _CURVATURE)
        self.moves, self.slope = torch.zeros_like(self.symbols), torch.zeros_like(self.symbols)

    def advance(self, slope: Tensor, quality: Tensor, heat: float, share: float, generator: torch.Generator) -> None:
        secant = ((slope - self.slope) * self.moves).clamp(*_CURVATURE_RANGE)
        self.curvature.lerp_(secant, self.moves.abs() / 2)
        self.slope = slope
        down, up = _rate_changes(self.entropy, self.symbols, slope, quality)
        down, up = down - slope, up + slope
        cost = torch.minimum(down, up) + self.curvature / 2 + _LEAST_GAIN
        luck, turn = torch.rand(2, *cost.shape, generator=generator).to(cost.device)
        chosen = (cost < -heat * torch.log1p(-luck)) & (turn < share)
        self.moves[0][self.window] = (torch.where(down < up, -1.0, 1.0) * chosen)[0][self.window]
        self.symbols += self.moves


def refine(network: TorchModel, pixels: np.ndarray, plain: Symbols, setting: Setting, effort: int) -> Symbols:
    """Other symbols for the same picture, which usually cost less."""
    refined, rounds, quality = [whole.copy() for whole in plain], ROUNDS[effort], network.given(setting)
    generator = torch.Generator().manual_seed(0)
    for part in halo_tiles(plain[0].shape, TILE, MARGIN):
        rgb = rgb_under(network, pixels, part.outer)
        descents = [
            _Descent(branch.entropy, network.tensor(whole[part.outer]), part.inner)
            for branch, whole in zip((network.model.luma, network.model.chroma), refined, strict=False)
        ]
        for left in counted("refining", range(rounds, 0, -1)):
            slopes = distortion_slopes(network, rgb, [descent.symbols for descent in descents], setting)
            heat = _HEAT * max(left - _COLD_SHARE * rounds, 0)
            share = _LAST_SHARE + (_FIRST_SHARE - _LAST_SHARE) * left / rounds
            for descent, slope in zip(descents, slopes, strict=True):
                descent.advance(slope, quality, heat, share, generator)
        for whole, descent in zip(refined, descents, strict=True):
            whole[part.core] = whole_symbols(descent.symbols[0].cpu().numpy())[part.inner]
    return refined
