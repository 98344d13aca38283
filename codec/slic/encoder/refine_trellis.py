"""Higher efforts with a trellis: search again and again, with the true rates and the tune's own distortion.

No symbol can move alone, since its parity sets the quantisers of all that follow in its row. So each round models the
distortion around every symbol as a parabola, from one gradient, and runs the Viterbi search on that and on the entropy
model's rates. `refine` must be called within `TorchModel.run`.
"""

from collections.abc import Callable
from itertools import product

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from ....base.progress import counted
from ....formats.slic_constants import SCALAR_CHANNELS, STEP_CHANNEL
from ....models.rate import logistic_bits
from ....models.slic.tuned import TunedModel, indices_of
from ....models.slic.tuned_entropy import TunedEntropyModel
from ...common.tiling import Window, spans, with_margin
from ..bitstream.setting import Setting
from ..bitstream.streams import column_spans
from ..bitstream.synthesis import Symbols
from ..bitstream.trellis import odd_states
from ..torch_model import TorchModel
from .distortion import MARGIN, TILE, distortion_slopes, rgb_under
from .quantiser import whole_symbols
from .refine import NUDGE, context_change
from .trellis_search import LEAST_SIZES, SPACING, cheapest_path

#: Rounds at each effort above the default.
ROUNDS = {4: 3, 5: 5, 6: 8, 7: 12, 8: 17, 9: 24}
#: Memory follows the area that is searched at once, so the bands of wide pictures have fewer rows.
_BAND_POSITIONS = 4608
#: The curvature varies a hundredfold from place to place. It is first measured by moving every symbol this far at
#: random, and pooling the rise in slope over this many channels. The discount is for the other symbols' part in that.
_PROBE, _POOLED_CHANNELS, _DISCOUNT = 0.15, 9, 0.8
#: The least curvature that is believed, in bits per squared step, and the furthest that a parabola is, in steps.
_LEAST_CURVATURE, _TRUST = 2.0, 1.5
#: How far a round's evidence moves a curvature, and a parabola's lowest point; and the extra charge for moving at all.
_CURVATURE_PACE, _AIM_PACE, _INERTIA = 0.5, 0.6, 0.1
#: Paths are priced as if each were alone, so only this share of them is taken: in the first round, and in the last.
_FIRST_SHARE, _LAST_SHARE = 0.55, 0.2


class _Band:
    """One branch's symbols in whole rows of a stream's tile, with the parabolas that model their distortion."""

    def __init__(self, entropy: TunedEntropyModel, symbols: Tensor, slope: Tensor, probed_slope: Tensor) -> None:
        """`probed_slope` is the distortion's after a random move of `_PROBE` in every symbol."""
        self.entropy, self.symbols, self.slope = entropy, symbols, slope
        self.moves = torch.zeros_like(symbols)
        rises = functional.avg_pool1d(
            (probed_slope - slope).flatten(0, 1) ** 2,
            _POOLED_CHANNELS,
            1,
            _POOLED_CHANNELS // 2,
            count_include_pad=False,
        )
        self.curvature = (_DISCOUNT * rises.sqrt()[None] / _PROBE).clamp_min(_LEAST_CURVATURE)
        self.aim = self._lowest_points()

    def _lowest_points(self) -> Tensor:
        self.curvature = torch.maximum(self.curvature, self.slope.abs() / _TRUST)
        return self.symbols - self.slope / self.curvature

    def follow(self, slope: Tensor) -> None:
        """Fit the parabolas to the distortion's slope at the present symbols."""
        moved = self.moves != 0
        secant = ((slope - self.slope) / torch.where(moved, self.moves, 1)).clamp(
            self.curvature / 2, self.curvature * 4
        )
        self.curvature, self.slope = self.curvature.lerp(secant, moved * _CURVATURE_PACE), slope
        self.aim = self.aim.lerp(self._lowest_points(), _AIM_PACE)

    def _costs(self, given: Tensor, luma: Tensor) -> Callable[[Tensor, int], Tensor]:
        """A function that gives the bits, for rate and distortion, of other symbols in even (0) or odd (1) states."""
        symbols, aim = self.symbols, self.aim
        odd = torch.from_numpy(odd_states(whole_symbols(symbols[0].cpu().numpy()))).to(symbols)[None]
        either = torch.arange(2).to(symbols).reshape(2, 1, 1, 1) * torch.ones_like(odd[:, :1, :1])
        either[..., :SCALAR_CHANNELS] = 0
        # The context has a corner at zero, so its gradient is taken on the side where the distortion falls.
        nudged = (symbols + NUDGE * aim.sign() * (symbols == 0)).requires_grad_()
        with torch.enable_grad():
            both = self.entropy.predict(nudged, either, given, luma)
            mean, scale = (each[:1].lerp(each[1:], odd) for each in (both.mean, both.scale))
            (context,) = torch.autograd.grad(logistic_bits(indices_of(symbols, odd) - mean, scale).sum(), nudged)

        def cost(others: Tensor, state: int) -> Tensor:
            own = logistic_bits(indices_of(others, either[state]) - both.mean[state], both.scale[state])
            error = (others - aim) ** 2 + _INERTIA * (others - symbols) ** 2
            return self.curvature / 2 * error + own + context * context_change(self.entropy, symbols, others)

        return cost

    def search(self, given: Tensor, luma: Tensor, share: float, generator: torch.Generator) -> None:
        """Find the cheapest paths, and take about this share of them."""
        cost, symbols, costs, candidates = self._costs(given, luma), self.symbols, [], []
        for subset, least in enumerate(LEAST_SIZES):
            nearest = (least + SPACING * ((self.aim.abs() - least).relu() / SPACING).round()).copysign(self.aim)
            own = cost(nearest, subset >> 1)
            if subset % 2 == 0:
                of_zero = cost(torch.zeros_like(nearest), subset >> 1)
                nearest, own = nearest * (own < of_zero), torch.minimum(own, of_zero)
            costs.append(own)
            candidates.append(nearest)
        path = torch.from_numpy(cheapest_path(torch.cat(costs).cpu().numpy())).to(symbols.device).long()
        moves = torch.cat(candidates).gather(0, path[None]) - symbols
        # Block levels move a step at a time, and the step map stays.
        step = (self.aim - symbols).sign()
        moves[..., :SCALAR_CHANNELS] = (step * (cost(symbols + step, 0) < cost(symbols, 0)))[..., :SCALAR_CHANNELS]
        if self.entropy.settings.step_map:
            moves[..., STEP_CHANNEL] = 0
        taken = torch.rand(1, symbols.shape[1], 1, symbols.shape[3], generator=generator) < share
        self.moves = moves * taken.to(symbols.device)
        self.symbols = symbols + self.moves


def _slopes(
    network: TorchModel, pixels: np.ndarray, symbols: Symbols, window: Window, setting: Setting, probe: float = 0.0
) -> list[Tensor]:
    """The distortion's in a window, tile by tile; after a random move of `probe` in all but the step map."""
    (rows, columns), found, generator = window, [], torch.Generator().manual_seed(0)
    for span in spans(columns.stop - columns.start, TILE):
        core = rows, slice(columns.start + span.start, columns.start + span.stop)
        part = with_margin(core, MARGIN, symbols[0].shape)
        near = [network.tensor(whole[part.outer]) for whole in symbols]
        moves = [probe * (2 * torch.randint(2, each.shape, generator=generator) - 1).to(each) for each in near]
        moves[0][..., STEP_CHANNEL] = 0
        moved = [each + move for each, move in zip(near, moves, strict=True)]
        slopes = distortion_slopes(network, rgb_under(network, pixels, part.outer), moved, setting)
        slopes[0][..., STEP_CHANNEL] = 0
        found.append([slope[:, *part.inner] for slope in slopes])
    return [torch.cat(own, 2) for own in zip(*found, strict=True)]


def refine(network: TorchModel, pixels: np.ndarray, plain: Symbols, setting: Setting, effort: int) -> Symbols:
    """Other symbols for the same picture, which usually cost less."""
    model, refined, rounds = network.model, [whole.copy() for whole in plain], ROUNDS[effort]
    assert isinstance(model, TunedModel)
    generator, (rows, columns), given = torch.Generator().manual_seed(0), plain[0].shape[:2], network.given(setting)
    column_parts = column_spans(columns)
    for window in product(spans(rows, min(TILE, _BAND_POSITIONS // column_parts[0].stop)), column_parts):
        slopes, probed = (_slopes(network, pixels, refined, window, setting, probe) for probe in (0, _PROBE))
        bands = [
            _Band(branch.entropy, network.tensor(whole[window]), *own)
            for branch, whole, *own in zip((model.luma, model.chroma), refined, slopes, probed, strict=False)
        ]
        for done, share in enumerate(counted("refining", np.linspace(_FIRST_SHARE, _LAST_SHARE, rounds).tolist())):
            for band, slope in zip(
                bands, _slopes(network, pixels, refined, window, setting) if done else (), strict=False
            ):
                band.follow(slope)
            for band, whole in zip(bands, refined, strict=True):
                band.search(given, bands[0].symbols, share, generator)
                whole[window] = whole_symbols(band.symbols[0].cpu().numpy())
    return refined
