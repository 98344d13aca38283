"""Version 2's entropy model in floats. It predicts the trellis's indices, and not the symbols that they stand for."""

from dataclasses import dataclass

import torch
from torch import Tensor, nn
from torch.nn import functional

from ...formats.slic_constants import CONDITION_COUNT, LUMA_CHANNELS, SCALAR_CHANNELS
from ..rate import scale_from_log, signed_log
from .entropy import EntropyModel, Prediction, zero_init
from .settings import BranchSettings
from .steps import without_step_map


@dataclass(frozen=True)
class IndexPrediction(Prediction):
    """A prediction whose `mean` and `scale` are those of the trellis's indices."""

    #: The mean of the symbols themselves, whichever of the two quantisers each is from.
    symbol_mean: Tensor


class EntropyModelV2(EntropyModel):
    """An entropy model that also knows the tune, the trellis's states and, for chroma, luma's symbols."""

    def __init__(self, settings: BranchSettings, plane_count: int) -> None:
        """Make an untrained entropy model with these sizes, for luma (`plane_count` 1) or chroma (2)."""
        super().__init__(settings, plane_count)
        self.from_tune = zero_init(nn.Linear(CONDITION_COUNT, settings.entropy_width, bias=False))
        self.hyper_by_tune = zero_init(nn.Linear(CONDITION_COUNT, 2 * settings.hyper_channels, bias=False))
        self.scale_by_tune = zero_init(nn.Linear(CONDITION_COUNT, settings.channels, bias=False))
        # The odd quantiser has an extra point next to zero. That widens narrow distributions of indices the most.
        self.odd_offset = nn.Parameter(torch.full((settings.channels,), 0.3))
        self.odd_slope = nn.Parameter(torch.full((settings.channels,), -0.17))
        if settings.sees_luma:
            self.from_luma = zero_init(nn.Linear(SCALAR_CHANNELS + LUMA_CHANNELS, settings.entropy_width, bias=False))
            #: How much luma's log magnitude at the same frequency adds to each channel's log scale.
            self.luma_echo = nn.Parameter(torch.zeros(settings.channels))

    def predict(self, symbols: Tensor, odd: Tensor, conditions: Tensor, luma: Tensor | None) -> IndexPrediction:
        """Predict the distributions of the trellis indices of `symbols` (batch, rows, columns, channels).

        `odd` is 1 where the trellis's state is odd. `conditions` (batch, 1, 1, 3) is the quality, the tune and their
        product. `luma` is luma's symbols, which only chroma's model reads.
        """
        channels = symbols.shape[3]
        linear, features = self._linear_prediction_and_features(symbols)
        hyper_latent = self._run_hyper_analysis(features)
        quality = conditions[..., :1]
        first_layer_bias = self.from_quality(quality) + self.from_tune(conditions)
        log_scale_bias = self.scale_by_tune(conditions)
        if self.settings.sees_luma and luma is not None:
            logs = signed_log(luma.detach())
            luma_inputs = torch.cat([logs[..., :SCALAR_CHANNELS], logs.abs()], 3)
            first_layer_bias = first_layer_bias + self.from_luma(luma_inputs)
            same_frequency = without_step_map(logs.abs()).repeat_interleave(2, 3)[..., :channels]
            log_scale_bias = log_scale_bias + self.luma_echo * same_frequency
        offset, log_scale = self._offsets_and_log_scales(hyper_latent, first_layer_bias, features)
        log_scale = log_scale + log_scale_bias
        scale = scale_from_log(log_scale + odd * functional.relu(self.odd_offset + self.odd_slope * log_scale))
        offset = offset * scale.detach()
        symbols_per_index = torch.where(torch.arange(channels, device=symbols.device) < SCALAR_CHANNELS, 1.0, 2.0)
        mean = (linear + odd * linear.clamp(-1, 1)) / symbols_per_index + offset
        hyper_mean, hyper_log_scale = (self.hyper_prior(quality) + self.hyper_by_tune(conditions)).chunk(2, 3)
        symbol_mean = linear.detach() + symbols_per_index * offset.detach()
        return IndexPrediction(mean, scale, hyper_latent, hyper_mean, scale_from_log(hyper_log_scale), symbol_mean)
