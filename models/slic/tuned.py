"""The slic model with tunes, which writes version 2 of the format.

It has the first model's transforms and entropy model, and adds the tune as an input, steps that vary by place, a
trellis-coded quantiser, and chroma probabilities that see luma. Latents and symbols are (batch, rows, columns,
channels); luma's hold the step map as one more channel.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor, nn
from torch.nn import functional

from ...formats.checkpoint import Checkpoint
from ...formats.slic_constants import (
    CONDITIONS,
    CURVATURE,
    MAX_STEP_INDEX,
    OCCUPANCY_GAIN,
    RGB_TO_YUV,
    SCALAR_CHANNELS,
    STEP_CHANNEL,
    STEP_MAP_GAIN,
    TUNES,
)
from ..device import full_precision
from ..layers import conv
from ..rate import add_noise, logistic_bits, round_through
from .entropy import zeroed
from .model import SlicModel, slic_checkpoint
from .settings import BranchSettings, SlicSettings
from .steps import StepMap, Steps
from .transforms import Analysis, Synthesis
from .tuned_entropy import IndexPrediction, TunedEntropyModel, conditions, without_step_map

#: A branch's latents and its number of planes -> their symbols, and 1 where a symbol's state is odd.
#: `codec/slic/torch_trellis.py` has it.
Trellis = Callable[[Tensor, int], tuple[Tensor, Tensor]]

#: The shares of U and V that turn the mean of R, G and B into about 0.27 R + 0.64 G + 0.09 B.
_LUMA_FROM_CHROMA = (0.22, 0.65)


def indices_of(symbols: Tensor, odd: Tensor) -> Tensor:
    """What a stream holds for each symbol."""
    halves = (symbols + odd * symbols.sign()) / 2
    return torch.cat([symbols[..., :SCALAR_CHANNELS], halves[..., SCALAR_CHANNELS:]], 3)


def with_step_map(coefficients: Tensor, step_map: Tensor) -> Tensor:
    return torch.cat([coefficients[..., :STEP_CHANNEL], step_map, coefficients[..., STEP_CHANNEL:]], 3)


def step_map_of(luma_symbols: Tensor) -> Tensor:
    return luma_symbols[..., STEP_CHANNEL, None].clamp(-MAX_STEP_INDEX, MAX_STEP_INDEX)


def _rate_slope(latent: Tensor, predicted: IndexPrediction) -> Tensor:
    """A smooth stand-in for the rate's gradient by the trellis's latents, in bits per step.

    The rate rises as the density falls. But where that is steep the search takes zero instead, and moving the latent
    then costs only what the search charges for the error.
    """
    error, scale = latent.detach() - predicted.centre, 2 * predicted.scale.detach()
    slope = torch.tanh(error.abs() / (2 * scale)) / (scale * math.log(2))
    slope = torch.minimum(slope, CURVATURE * error.abs()) * error.sign()
    return functional.pad(slope[..., SCALAR_CHANNELS:], (SCALAR_CHANNELS, 0))


class TunedBranch(nn.Module):
    def __init__(self, settings: BranchSettings, planes: int) -> None:
        super().__init__()
        self.planes = planes
        self.analysis = Analysis(settings, planes, guided=planes > 1)
        self.steps = Steps(settings, planes)
        self.entropy = TunedEntropyModel(settings, planes)
        self.synthesis = Synthesis(settings, planes, guided=planes > 1)
        # Which symbols are zero, and how coarse their steps, tells the synthesis where to expect ringing.
        self.from_occupancy = conv(settings.coefficients - planes, settings.widths[2], 1, gain=0)
        self.coarse_gain = zeroed(nn.Linear(CONDITIONS + 1, settings.widths[2], bias=False))

    def coefficients(self, planes: Tensor, given: Tensor, guide: Tensor | None) -> tuple[Tensor, Tensor]:
        """Before the steps, and the features that they came from."""
        quality, tune = given[..., :1], given[..., 1:2]
        features = self.analysis.features(planes, quality, guide, tune)
        return self.analysis.latent(planes, features, quality).permute(0, 2, 3, 1), features

    def synthesise(self, symbols: Tensor, step_map: Tensor, given: Tensor, guide: Tensor | None) -> Tensor:
        """`symbols` are those of the coefficients alone."""
        quality, tune = given[..., :1], given[..., 1:2]
        latent = self.steps.restore(symbols, given, self.steps(given, step_map)).permute(0, 3, 1, 2)
        occupancy = OCCUPANCY_GAIN * symbols[..., self.planes :].detach().round().abs().clamp(max=1).permute(0, 3, 1, 2)
        coarse = self.synthesis.features(latent, quality) + self.from_occupancy(occupancy)
        inputs = torch.cat([given.expand(*step_map.shape[:3], -1), STEP_MAP_GAIN * step_map], 3)
        coarse = coarse * torch.exp(self.coarse_gain(inputs)).permute(0, 3, 1, 2)
        return self.synthesis.planes_from(latent, coarse, quality, guide, tune)

    def code(
        self, latent: Tensor, given: Tensor, trellis: Trellis, luma: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """The symbols, with the gradient of the identity, and each picture's bits.

        Those are the bits of the trellis's very indices, so the entropy model learns what it will be asked.
        """
        exact, odd = trellis(latent.detach(), self.planes)
        change = latent - latent.detach()
        symbols, indices = exact + change, indices_of(exact, odd)
        if self.training:
            indices = torch.cat([add_noise(latent[..., :SCALAR_CHANNELS]), indices[..., SCALAR_CHANNELS:]], 3)
        predicted = self.entropy.predict(symbols, odd, given, luma)
        bits = logistic_bits(indices - predicted.mean, predicted.scale) + _rate_slope(latent, predicted) * change
        hyper = (add_noise if self.training else round_through)(predicted.hyper_latent)
        hyper_bits = logistic_bits(hyper - predicted.hyper_mean, predicted.hyper_scale)
        return symbols, bits.sum((1, 2, 3)) + hyper_bits.sum((1, 2, 3))


class TunedModel(nn.Module):
    def __init__(self, settings: SlicSettings) -> None:
        super().__init__()
        self.settings = settings
        self.luma = TunedBranch(settings.luma, 1)
        self.chroma = TunedBranch(settings.chroma, 2)
        self.step_analysis = StepMap(settings.luma)
        #: For each tune, what U and V add to each plane. Grey stays in luma alone, whatever this holds.
        self.colour = nn.Parameter(torch.zeros(len(TUNES), 3, 2))
        self.colour.data[TUNES.index("perceptual"), 0] = torch.tensor(_LUMA_FROM_CHROMA)

    def _to_planes(self, given: Tensor) -> Tensor:
        """(batch, 3, 3), from RGB less a half."""
        mixing = torch.eye(3, device=given.device) + functional.pad(self.colour, (1, 0))[given[:, 0, 0, 1].long()]
        return mixing @ given.new_tensor(RGB_TO_YUV)

    def analyse(self, rgb: Tensor, given: Tensor) -> tuple[Tensor, Tensor]:
        """Luma's and chroma's latents, in steps."""
        with full_precision(rgb):
            luma, chroma = (self._to_planes(given) @ (rgb - 0.5).flatten(2)).reshape(rgb.shape).split([1, 2], 1)
        coefficients, features = self.luma.coefficients(luma, given, None)
        step_map = self.step_analysis(coefficients, features, given).float()
        rounded = round_through(step_map)
        luma_latent = with_step_map(coefficients * self.luma.steps(given, rounded), step_map)
        return luma_latent, self.chroma.coefficients(chroma, given, luma.detach())[0] * self.chroma.steps(
            given, rounded
        )

    def synthesise(self, luma_symbols: Tensor, chroma_symbols: Tensor | None, given: Tensor) -> Tensor:
        """RGB. In training, the chroma's errors do not reach the luma's weights."""
        step_map = step_map_of(luma_symbols)
        luma = self.luma.synthesise(without_step_map(luma_symbols), step_map, given, None)
        if chroma_symbols is None:
            return (luma + 0.5).expand(-1, 3, -1, -1)
        chroma = self.chroma.synthesise(chroma_symbols, step_map, given, luma.detach() if self.training else luma)
        planes = torch.cat([luma, chroma], 1)
        with full_precision(planes):
            return (self._to_planes(given).inverse() @ planes.flatten(2)).reshape(planes.shape) + 0.5

    def forward(self, rgb: Tensor, quality: Tensor, tune: Tensor, trellis: Trellis) -> tuple[Tensor, Tensor]:
        """The decoded pictures and their estimated bits per pixel. Sides must be multiples of 16."""
        given = conditions(quality, tune)
        luma_latent, chroma_latent = self.analyse(rgb, given)
        luma, luma_bits = self.luma.code(luma_latent, given, trellis)
        chroma, chroma_bits = self.chroma.code(chroma_latent, given, trellis, luma)
        return self.synthesise(luma, chroma, given), (luma_bits + chroma_bits) / rgb[0, 0].numel()

    def checkpoint(self) -> Checkpoint:
        return slic_checkpoint(self.settings, self)


def new_model(settings: SlicSettings) -> SlicModel | TunedModel:
    return TunedModel(settings) if settings.tuned else SlicModel(settings)
