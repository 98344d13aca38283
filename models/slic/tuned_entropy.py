"""The probability model of a branch with tunes, in floats. It predicts the trellis's indices, not the symbols."""

from dataclasses import dataclass

import torch
from torch import Tensor, nn
from torch.nn import functional

from ...formats.slic_constants import CONDITIONS, SCALAR_CHANNELS, STEP_CHANNEL
from ..rate import scale_of, signed_log
from .entropy import EntropyModel, Prediction, zeroed
from .settings import BLOCK, BranchSettings


def conditions(quality: Tensor, tune: Tensor) -> Tensor:
    """(batch, 1, 1, 1) twice -> (batch, 1, 1, CONDITIONS)."""
    return torch.cat([quality, tune, quality * tune], 3)


def without_step_map(luma: Tensor) -> Tensor:
    return torch.cat([luma[..., :STEP_CHANNEL], luma[..., STEP_CHANNEL + 1 :]], 3)


@dataclass(frozen=True)
class IndexPrediction(Prediction):
    """`mean` and `scale` are those of the indices."""

    #: The mean of the symbols themselves, whichever quantiser each has.
    centre: Tensor


class TunedEntropyModel(EntropyModel):
    def __init__(self, settings: BranchSettings, planes: int) -> None:
        super().__init__(settings, planes)
        self.from_tune = zeroed(nn.Linear(CONDITIONS, settings.entropy_width, bias=False))
        self.hyper_by_tune = zeroed(nn.Linear(CONDITIONS, 2 * settings.hyper_channels, bias=False))
        self.scale_by_tune = zeroed(nn.Linear(CONDITIONS, settings.channels, bias=False))
        # The odd quantiser has a point more, next to zero. That widens narrow distributions of indices the most.
        self.odd_offset = nn.Parameter(torch.full((settings.channels,), 0.3))
        self.odd_slope = nn.Parameter(torch.full((settings.channels,), -0.17))
        if settings.sees_luma:
            self.from_luma = zeroed(nn.Linear(BLOCK**2 + 1 + SCALAR_CHANNELS, settings.entropy_width, bias=False))
            self.luma_echo = nn.Parameter(torch.zeros(settings.channels))

    def predict(self, symbols: Tensor, odd: Tensor, given: Tensor, luma: Tensor | None) -> IndexPrediction:
        """`odd` is 1 where a symbol is from the odd quantiser, `given` the `conditions`, and `luma` luma's symbols."""
        expected, features = self._describe(symbols)
        hyper_latent = self._analyse(features)
        quality = given[..., :1]
        side, shift = self.from_quality(quality) + self.from_tune(given), self.scale_by_tune(given)
        if self.settings.sees_luma and luma is not None:
            logs = signed_log(luma.detach())
            side = side + self.from_luma(torch.cat([logs[..., :SCALAR_CHANNELS], logs.abs()], 3))
            same_frequency = without_step_map(logs.abs()).repeat_interleave(2, 3)[..., : symbols.shape[3]]
            shift = shift + self.luma_echo * same_frequency
        offset, log_scale = self._parameters_from(hyper_latent, side, features)
        log_scale = log_scale + shift
        scale = scale_of(log_scale + odd * functional.relu(self.odd_offset + self.odd_slope * log_scale))
        offset = offset * scale.detach()
        spacing = torch.where(torch.arange(symbols.shape[3], device=symbols.device) < SCALAR_CHANNELS, 1.0, 2.0)
        mean = (expected + odd * expected.clamp(-1, 1)) / spacing + offset
        hyper_mean, hyper_log_scale = (self.hyper_prior(quality) + self.hyper_by_tune(given)).chunk(2, 3)
        centre = expected.detach() + spacing * offset.detach()
        return IndexPrediction(mean, scale, hyper_latent, hyper_mean, scale_of(hyper_log_scale), centre)
