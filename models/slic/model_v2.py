"""The model of format version 2.

It has version 1's transforms and entropy model, and adds the tune as an input, steps that vary by position, a
trellis-coded quantiser, and chroma probabilities that depend on luma. Latents and symbols are (batch, rows, columns,
channels), and luma's hold the step map as one more channel. `conditions` is what `make_conditions` returns.
"""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor, nn
from torch.nn import functional

from ...formats.checkpoint import Checkpoint
from ...formats.slic_constants import (
    CONDITION_COUNT,
    DISTORTION_CURVATURE,
    OCCUPANCY_GAIN,
    RGB_TO_YUV,
    SCALAR_CHANNELS,
    STEP_MAP_GAIN,
    TUNES,
)
from ..device import full_precision
from ..layers import conv
from ..rate import add_noise, logistic_bits, round_straight_through
from .entropy import zero_init
from .entropy_v2 import EntropyModelV2, IndexPrediction
from .model_v1 import slic_checkpoint
from .settings import BranchSettings, SlicSettings
from .steps import StepMap, Steps, step_map_of, with_step_map, without_step_map
from .transforms import Analysis, Synthesis

#: Takes a branch's latent and its number of planes, and returns the symbols, and 1 where a symbol's state is odd.
#: `codec/slic/torch_trellis.py` has the function; models may not import the codec.
TrellisSearch = Callable[[Tensor, int], tuple[Tensor, Tensor]]

#: The multiples of U and V that turn the mean of R, G and B into about 0.27 R + 0.64 G + 0.09 B.
_LUMA_FROM_CHROMA = (0.22, 0.65)


def make_conditions(quality: Tensor, tune: Tensor) -> Tensor:
    """Join each picture's `quality`, its `tune` and their product, from (batch, 1, 1, 1) each to (batch, 1, 1, 3)."""
    return torch.cat([quality, tune, quality * tune], 3)


def indices_of(symbols: Tensor, odd: Tensor) -> Tensor:
    """Return the trellis indices that a stream holds for `symbols` (batch, rows, columns, channels).

    `odd` is 1 where the trellis's state is odd. The leading channels are not trellis-coded, and stay as they are.
    """
    indices = (symbols + odd * symbols.sign()) / 2
    return torch.cat([symbols[..., :SCALAR_CHANNELS], indices[..., SCALAR_CHANNELS:]], 3)


def _rate_gradient(latent: Tensor, predicted: IndexPrediction) -> Tensor:
    """Return a smooth estimate of the rate's gradient with respect to a trellis-coded `latent`, in bits per step.

    The rate rises as the `predicted` density falls. But where that is steep the search takes zero instead, and moving
    the latent then costs only what the search charges for the error. Channels that are not trellis-coded get zero.
    """
    error = latent.detach() - predicted.symbol_mean
    scale = 2 * predicted.scale.detach()
    gradient = torch.tanh(error.abs() / (2 * scale)) / (scale * math.log(2))
    gradient = torch.minimum(gradient, DISTORTION_CURVATURE * error.abs()) * error.sign()
    return functional.pad(gradient[..., SCALAR_CHANNELS:], (SCALAR_CHANNELS, 0))


class BranchV2(nn.Module):
    """The autoencoder, steps and entropy model of one branch."""

    def __init__(self, settings: BranchSettings, plane_count: int) -> None:
        """Make the untrained branch of luma (`plane_count` 1) or chroma (2)."""
        super().__init__()
        coarse_width = settings.widths[2]
        self.plane_count = plane_count
        self.analysis = Analysis(settings, plane_count)
        self.steps = Steps(settings, plane_count)
        self.entropy = EntropyModelV2(settings, plane_count)
        self.synthesis = Synthesis(settings, plane_count)
        # Which symbols are zero, and how coarse their steps are, tells the synthesis where to expect ringing.
        self.from_occupancy = conv(settings.coefficients - plane_count, coarse_width, 1, gain=0)
        self.coarse_gain = zero_init(nn.Linear(CONDITION_COUNT + 1, coarse_width, bias=False))

    def analyse(self, planes: Tensor, conditions: Tensor, luma: Tensor | None) -> tuple[Tensor, Tensor]:
        """Return the coefficients of `planes`, not yet divided by the steps, and the analysis's last features.

        `conditions` is the quality, the tune and their product. The chroma branch also needs the `luma` plane.
        """
        quality, tune = conditions[..., :1], conditions[..., 1:2]
        features = self.analysis.features(planes, quality, luma, tune)
        return self.analysis.coefficients(planes, features, quality).permute(0, 2, 3, 1), features

    def synthesise(self, symbols: Tensor, step_map: Tensor, conditions: Tensor, luma: Tensor | None) -> Tensor:
        """Turn the `symbols` of this branch's coefficients, and the `step_map` apart from them, into planes.

        `conditions` is the quality, the tune and their product. The chroma branch also needs the decoded `luma` plane.
        """
        quality, tune = conditions[..., :1], conditions[..., 1:2]
        latent = self.steps.dequantise(symbols, conditions, self.steps(conditions, step_map)).permute(0, 3, 1, 2)
        non_zero = symbols[..., self.plane_count :].detach().round().abs().clamp(max=1).permute(0, 3, 1, 2)
        coarse = self.synthesis.coarse_features(latent, quality) + self.from_occupancy(OCCUPANCY_GAIN * non_zero)
        gain_inputs = torch.cat([conditions.expand(*step_map.shape[:3], -1), STEP_MAP_GAIN * step_map], 3)
        coarse = coarse * torch.exp(self.coarse_gain(gain_inputs)).permute(0, 3, 1, 2)
        return self.synthesis.planes_from(latent, coarse, quality, luma, tune)

    def quantise_and_count_bits(
        self, latent: Tensor, conditions: Tensor, search: TrellisSearch, luma_symbols: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """Quantise a `latent` in steps by the trellis `search`, and return the symbols and each picture's bits.

        The symbols have a straight-through gradient. The bits are those of the real indices, so the entropy model
        learns what it will be asked. `conditions` is the quality, tune and their product. Chroma needs `luma_symbols`.
        """
        quantised, odd = search(latent.detach(), self.plane_count)
        straight_through = latent - latent.detach()  # Zero, with the latent's gradient.
        symbols = quantised + straight_through
        indices = indices_of(quantised, odd)
        if self.training:
            indices = torch.cat([add_noise(latent[..., :SCALAR_CHANNELS]), indices[..., SCALAR_CHANNELS:]], 3)
        predicted = self.entropy.predict(symbols, odd, conditions, luma_symbols)
        bits = logistic_bits(indices - predicted.mean, predicted.scale)
        bits = bits + _rate_gradient(latent, predicted) * straight_through
        hyper_values = (
            add_noise(predicted.hyper_latent) if self.training else round_straight_through(predicted.hyper_latent)
        )
        hyper_bits = logistic_bits(hyper_values - predicted.hyper_mean, predicted.hyper_scale)
        return symbols, bits.sum((1, 2, 3)) + hyper_bits.sum((1, 2, 3))


class SlicModelV2(nn.Module):
    """The whole model of format version 2."""

    #: It is conditioned on the quality, the tune and their product.
    condition_count = CONDITION_COUNT

    def __init__(self, settings: SlicSettings) -> None:
        super().__init__()
        self.settings = settings
        self.luma = BranchV2(settings.luma, plane_count=1)
        self.chroma = BranchV2(settings.chroma, plane_count=2)
        self.step_analysis = StepMap(settings.luma)
        #: For each tune, the multiples of U and V that are added to each plane. Grey always stays in luma alone.
        self.colour = nn.Parameter(torch.zeros(len(TUNES), 3, 2))
        self.colour.data[TUNES.index("perceptual"), 0] = torch.tensor(_LUMA_FROM_CHROMA)

    def forward(self, rgb: Tensor, quality: Tensor, tune: Tensor, search: TrellisSearch) -> tuple[Tensor, Tensor]:
        """Code pictures with the trellis `search`, and return them decoded, with their estimated bits per pixel.

        `rgb` is (batch, 3, height, width), from 0 to 1, with sides that are multiples of 16. `quality`, from -1 to 1,
        and `tune`, 0 or 1, are (batch, 1, 1, 1).
        """
        conditions = make_conditions(quality, tune)
        luma_latent, chroma_latent = self.analyse(rgb, conditions)
        luma, luma_bits = self.luma.quantise_and_count_bits(luma_latent, conditions, search)
        chroma, chroma_bits = self.chroma.quantise_and_count_bits(chroma_latent, conditions, search, luma)
        return self.synthesise(luma, chroma, conditions), (luma_bits + chroma_bits) / rgb[0, 0].numel()

    def _colour_matrices(self, conditions: Tensor) -> Tensor:
        """Return each picture's matrix (batch, 3, 3) from centred RGB to YUV, for the tune in its `conditions`."""
        tunes = conditions[:, 0, 0, 1].long()
        mixing = torch.eye(3, device=conditions.device) + functional.pad(self.colour, (1, 0))[tunes]
        return mixing @ conditions.new_tensor(RGB_TO_YUV)

    def analyse(self, rgb: Tensor, conditions: Tensor) -> tuple[Tensor, Tensor]:
        """Turn `rgb` (batch, 3, height, width) into luma's and chroma's latents, in steps and not yet quantised.

        `conditions` is the quality, the tune and their product.
        """
        with full_precision(rgb):
            yuv = (self._colour_matrices(conditions) @ (rgb - 0.5).flatten(2)).reshape(rgb.shape)
        luma, chroma = yuv.split([1, 2], 1)
        luma_coefficients, features = self.luma.analyse(luma, conditions, None)
        step_map = self.step_analysis(luma_coefficients, features, conditions).float()
        rounded_map = round_straight_through(step_map)
        luma_latent = with_step_map(luma_coefficients * self.luma.steps(conditions, rounded_map), step_map)
        chroma_coefficients, _ = self.chroma.analyse(chroma, conditions, luma.detach())
        return luma_latent, chroma_coefficients * self.chroma.steps(conditions, rounded_map)

    def analyse_branch(self, branch: int, planes: Tensor, conditions: Tensor, luma: Tensor | None) -> Tensor:
        """Turn the `planes` of luma (`branch` 0) or chroma (1) into a latent that is not yet divided by the steps.

        Luma's includes the step map. Chroma needs the `luma` plane. `conditions` is the quality, tune and product.
        """
        coefficients, features = (self.luma, self.chroma)[branch].analyse(planes, conditions, luma)
        if branch == 0:
            return with_step_map(coefficients, self.step_analysis(coefficients, features, conditions))
        return coefficients

    def synthesise_branch(
        self, branch: int, symbols: Sequence[Tensor], conditions: Tensor, luma: Tensor | None
    ) -> Tensor:
        """Return the planes of luma (`branch` 0) or chroma (1), from each branch's `symbols`.

        `conditions` is the quality, the tune and their product. The chroma branch also needs the decoded `luma` plane.
        """
        branch_symbols = without_step_map(symbols[0]) if branch == 0 else symbols[1]
        return (self.luma, self.chroma)[branch].synthesise(branch_symbols, step_map_of(symbols[0]), conditions, luma)

    def synthesise(self, luma_symbols: Tensor, chroma_symbols: Tensor | None, conditions: Tensor) -> Tensor:
        """Turn symbols into RGB (batch, 3, height, width), which is grey if there is no chroma.

        `conditions` is the quality, the tune and their product.
        """
        step_map = step_map_of(luma_symbols)
        luma = self.luma.synthesise(without_step_map(luma_symbols), step_map, conditions, None)
        if chroma_symbols is None:
            return (luma + 0.5).expand(-1, 3, -1, -1)
        # In training, chroma's errors must not reach luma's weights.
        chroma = self.chroma.synthesise(chroma_symbols, step_map, conditions, luma.detach() if self.training else luma)
        yuv = torch.cat([luma, chroma], 1)
        with full_precision(yuv):
            return (self._colour_matrices(conditions).inverse() @ yuv.flatten(2)).reshape(yuv.shape) + 0.5

    def checkpoint(self) -> Checkpoint:
        """Return the model's settings and present weights as a checkpoint."""
        return slic_checkpoint(self.settings, self)
