"""Version 2's higher efforts: repeated trellis searches, with the true rates and the tune's own distortion.

No symbol can move alone, since its parity sets the quantisers of all that follow in its row. So each round models the
distortion around every symbol as a parabola, from one gradient, and runs the Viterbi search on that and on the entropy
model's rates.
"""

from collections.abc import Callable
from itertools import product
from typing import cast

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from ....base.progress import counted
from ....formats.slic_constants import SCALAR_CHANNELS, STEP_CHANNEL
from ....models.rate import logistic_bits
from ....models.slic.entropy_v2 import EntropyModelV2
from ....models.slic.model_v2 import SlicModelV2, indices_of
from ...common.tiling import Window, split_evenly, with_margin
from ..bitstream.dequantiser import Symbols
from ..bitstream.setting import Setting
from ..bitstream.streams import column_spans
from ..bitstream.trellis import odd_states
from ..torch_model import TorchModel
from .distortion import REFINE_MARGIN, REFINE_TILE_SIDE, distortion_gradients, rgb_in_window
from .quantiser import round_to_symbols
from .refine import ZERO_OFFSET, context_input_change
from .trellis_search import SUBSET_FIRST_MAGNITUDES, SUBSET_SPACING, cheapest_path

_ROUNDS_BY_EFFORT = {4: 3, 5: 5, 6: 8, 7: 12, 8: 17, 9: 24}
#: The most latent positions that are searched at once. This bounds memory, so a wide picture's bands have fewer rows.
_BAND_POSITIONS = 4608
#: The curvature varies a hundredfold across a picture. It is first measured by moving every symbol this many steps,
#: up or down at random, and pooling the gradient's change over `_POOLED_CHANNELS`.
_PROBE_STEPS = 0.15
_POOLED_CHANNELS = 9
#: Multiplies that measure, to discount the part of the change that the other symbols' moves caused.
_PROBE_DISCOUNT = 0.8
#: In bits per squared step.
_MIN_CURVATURE = 2.0
#: The furthest that a parabola's minimum may lie from its symbol, in steps.
_TRUST_RADIUS = 1.5
#: The share of the way by which a round moves a curvature, and a parabola's minimum, towards its new estimate.
_CURVATURE_UPDATE_RATE = 0.5
_MINIMUM_UPDATE_RATE = 0.6
#: The weight of an extra squared error for moving a symbol at all.
_MOVE_PENALTY = 0.1
#: A path's cost assumes that no other changes, so only this share of paths is taken, falling from round to round.
_FIRST_SHARE = 0.55
_LAST_SHARE = 0.2

_EVEN = 0


class _Band:
    """One branch's symbols in whole rows of a stream's tile, with a parabola for the distortion around each symbol."""

    def __init__(self, entropy: EntropyModelV2, symbols: Tensor, gradient: Tensor, probed_gradient: Tensor) -> None:
        """Fit the first parabolas around `symbols` (1, rows, columns, channels), whose rates `entropy` predicts.

        `gradient` is the distortion's at the symbols, and `probed_gradient` after a small random move of each.
        """
        self.symbols = symbols
        self._entropy = entropy
        self._gradient = gradient
        self._last_moves = torch.zeros_like(symbols)
        mean_squared_change = functional.avg_pool1d(
            (probed_gradient - gradient).flatten(0, 1) ** 2,
            _POOLED_CHANNELS,
            stride=1,
            padding=_POOLED_CHANNELS // 2,
            count_include_pad=False,
        )
        self._curvature = (_PROBE_DISCOUNT * mean_squared_change.sqrt()[None] / _PROBE_STEPS).clamp_min(_MIN_CURVATURE)
        self._minima = self._newton_step()

    def _newton_step(self) -> Tensor:
        """Return where each symbol's parabola is lowest, after raising curvatures to keep that in the trust radius."""
        self._curvature = torch.maximum(self._curvature, self._gradient.abs() / _TRUST_RADIUS)
        return self.symbols - self._gradient / self._curvature

    def update_parabolas(self, gradient: Tensor) -> None:
        """Move each parabola's curvature and minimum towards what the distortion's new `gradient` shows."""
        moved = self._last_moves != 0
        secant = (gradient - self._gradient) / torch.where(moved, self._last_moves, 1)
        secant = secant.clamp(self._curvature / 2, self._curvature * 4)
        self._curvature = self._curvature.lerp(secant, moved * _CURVATURE_UPDATE_RATE)
        self._gradient = gradient
        self._minima = self._minima.lerp(self._newton_step(), _MINIMUM_UPDATE_RATE)

    def _cost_function(self, conditions: Tensor, luma_symbols: Tensor) -> Callable[[Tensor, int], Tensor]:
        """Run the entropy model, and return a function that gives the rate-distortion cost of replacing each symbol.

        `conditions` is the quality and tune as the model takes them, and `luma_symbols` are luma's in the same band.
        """
        symbols = self.symbols
        minima = self._minima
        odd = torch.from_numpy(odd_states(round_to_symbols(symbols[0].cpu().numpy()))).to(symbols)[None]
        # A batch of two, in which every trellis state is even and then odd, gives the distributions for both.
        parities = torch.arange(2).to(symbols).reshape(2, 1, 1, 1) * torch.ones_like(odd[:, :1, :1])
        parities[..., :SCALAR_CHANNELS] = 0
        # The context has a corner at zero, so its gradient is taken on the side where the distortion falls.
        off_zero = (symbols + ZERO_OFFSET * minima.sign() * (symbols == 0)).requires_grad_()
        with torch.enable_grad():
            predicted = self._entropy.predict(off_zero, parities, conditions, luma_symbols)
            mean = predicted.mean[:1].lerp(predicted.mean[1:], odd)
            scale = predicted.scale[:1].lerp(predicted.scale[1:], odd)
            total_bits = logistic_bits(indices_of(symbols, odd) - mean, scale).sum()
            (context_gradient,) = torch.autograd.grad(total_bits, off_zero)

        def cost(replacements: Tensor, parity: int) -> Tensor:
            """Return each replacement symbol's cost in bits, in an even (`parity` 0) or odd (1) trellis state.

            The cost is the sum of its distortion, its own rate, and its effect on the rates of later symbols.
            """
            indices = indices_of(replacements, parities[parity])
            bits = logistic_bits(indices - predicted.mean[parity], predicted.scale[parity])
            error = (replacements - minima) ** 2 + _MOVE_PENALTY * (replacements - symbols) ** 2
            context_bits = context_gradient * context_input_change(self._entropy, symbols, replacements)
            return self._curvature / 2 * error + bits + context_bits

        return cost

    def _best_trellis_symbols(self, cost: Callable[[Tensor, int], Tensor]) -> Tensor:
        """Return the symbols on the cheapest trellis paths. `cost` gives the bits of symbols at a state's parity."""
        costs = []
        candidates = []
        for subset, first_magnitude in enumerate(SUBSET_FIRST_MAGNITUDES):
            state_parity, index_parity = divmod(subset, 2)
            spacings = ((self._minima.abs() - first_magnitude).relu() / SUBSET_SPACING).round()
            nearest = (first_magnitude + SUBSET_SPACING * spacings).copysign(self._minima)
            subset_cost = cost(nearest, state_parity)
            if index_parity == _EVEN:  # These subsets also hold zero.
                zero_cost = cost(torch.zeros_like(nearest), state_parity)
                nearest = nearest * (subset_cost < zero_cost)
                subset_cost = torch.minimum(subset_cost, zero_cost)
            costs.append(subset_cost)
            candidates.append(nearest)
        subsets = torch.from_numpy(cheapest_path(torch.cat(costs).cpu().numpy())).to(self.symbols.device).long()
        return torch.cat(candidates).gather(0, subsets[None])

    def search(self, conditions: Tensor, luma_symbols: Tensor, share: float, generator: torch.Generator) -> None:
        """Find the cheapest symbols along each row of each channel, and adopt them in a random `share` of those.

        `conditions` is the quality and tune as the model takes them, and `luma_symbols` are luma's in the same band.
        """
        symbols = self.symbols
        cost = self._cost_function(conditions, luma_symbols)
        moves = self._best_trellis_symbols(cost) - symbols
        # DC symbols are not trellis-coded, and move a step at a time. The step map stays as it is.
        step = (self._minima - symbols).sign()
        step_gains = cost(symbols + step, _EVEN) < cost(symbols, _EVEN)
        moves[..., :SCALAR_CHANNELS] = (step * step_gains)[..., :SCALAR_CHANNELS]
        if self._entropy.settings.step_map:
            moves[..., STEP_CHANNEL] = 0
        adopted = torch.rand(1, symbols.shape[1], 1, symbols.shape[3], generator=generator) < share
        self._last_moves = moves * adopted.to(symbols.device)
        self.symbols = symbols + self._last_moves


def _gradients_in_window(
    model: TorchModel, pixels: np.ndarray, symbols: Symbols, window: Window, setting: Setting, probe_steps: float = 0.0
) -> list[Tensor]:
    """Return the distortion's gradient with respect to each branch's `symbols` in a `window` of latent positions.

    The distortion is against the original `pixels`, at the quality and tune of `setting`. Every symbol is first moved
    `probe_steps` up or down at random. The step map is not moved, and its gradient is given as zero.
    """
    rows, columns = window
    generator = torch.Generator().manual_seed(0)
    gradients_by_tile = []
    for span in split_evenly(columns.stop - columns.start, REFINE_TILE_SIDE):
        core = rows, slice(columns.start + span.start, columns.start + span.stop)
        tile = with_margin(core, REFINE_MARGIN, symbols[0].shape)
        tile_symbols = [model.tensor(branch_symbols[tile.outer]) for branch_symbols in symbols]
        moves = [
            probe_steps * (2 * torch.randint(2, values.shape, generator=generator) - 1).to(values)
            for values in tile_symbols
        ]
        moves[0][..., STEP_CHANNEL] = 0
        moved = [values + move for values, move in zip(tile_symbols, moves, strict=True)]
        gradients = distortion_gradients(model, rgb_in_window(model, pixels, tile.outer), moved, setting)
        gradients[0][..., STEP_CHANNEL] = 0
        gradients_by_tile.append([gradient[:, *tile.inner] for gradient in gradients])
    return [torch.cat(pieces, 2) for pieces in zip(*gradients_by_tile, strict=True)]


def refine_trellis(model: TorchModel, pixels: np.ndarray, initial: Symbols, setting: Setting, effort: int) -> Symbols:
    """Return symbols for `pixels` that usually cost less in rate and distortion than the trellis-coded `initial`.

    `setting` is the quality and tune. `effort`, from 4 to 9, sets the number of rounds. Call it within `model.run`.
    """
    modules = cast(SlicModelV2, model.model)
    entropy_models = [modules.luma.entropy, modules.chroma.entropy]
    refined = [branch_symbols.copy() for branch_symbols in initial]
    conditions = model.condition_tensor(setting)
    generator = torch.Generator().manual_seed(0)
    shares = np.linspace(_FIRST_SHARE, _LAST_SHARE, _ROUNDS_BY_EFFORT[effort]).tolist()
    rows, columns = initial[0].shape[:2]
    tile_columns = column_spans(columns)
    band_rows = min(REFINE_TILE_SIDE, _BAND_POSITIONS // tile_columns[0].stop)
    for window in product(split_evenly(rows, band_rows), tile_columns):
        gradients = _gradients_in_window(model, pixels, refined, window, setting)
        probed = _gradients_in_window(model, pixels, refined, window, setting, _PROBE_STEPS)
        bands = [
            _Band(entropy_models[branch], model.tensor(refined[branch][window]), gradients[branch], probed[branch])
            for branch in range(len(refined))
        ]
        for round_index, share in enumerate(counted("refining", shares)):
            if round_index > 0:
                gradients = _gradients_in_window(model, pixels, refined, window, setting)
                for band, gradient in zip(bands, gradients, strict=True):
                    band.update_parabolas(gradient)
            for band, branch_symbols in zip(bands, refined, strict=True):
                band.search(conditions, bands[0].symbols, share, generator)
                branch_symbols[window] = round_to_symbols(band.symbols[0].cpu().numpy())
    return refined
