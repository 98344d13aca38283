"""One branch's entropy model in floats, for training and for the encoder's searches.

Streams are coded with its fixed-point version, `codec/slic/bitstream/context.py`. Tensors here are
(batch, rows, columns, channels). The names of the layers are covered by checkpoints' hashes, and must not change.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor, nn
from torch.nn import functional

from ...formats.slic_constants import (
    ABOVE_OFFSET,
    CAUSAL_OFFSETS,
    CONTEXT_RADIUS,
    HYPER_GAIN,
    LEFT_OFFSET,
    NEAREST_OFFSETS,
)
from ..device import full_precision
from ..layers import sub_pixel
from ..rate import round_straight_through, scale_from_log, signed_log
from .settings import BranchSettings


@dataclass(frozen=True)
class Prediction:
    """The logistic distributions of a latent's symbols and of its hyper-latent."""

    mean: Tensor
    scale: Tensor
    #: Not yet rounded.
    hyper_latent: Tensor
    hyper_mean: Tensor
    hyper_scale: Tensor


def _neighbours(values: Tensor, offsets: tuple[tuple[int, int], ...]) -> list[Tensor]:
    """For each causal (row, column) offset, return every position's neighbour in `values`, with zeros outside.

    `values` and each result are (batch, rows, columns, channels).
    """
    rows, columns = values.shape[1:3]
    radius = CONTEXT_RADIUS
    padded = functional.pad(values, (0, 0, radius, radius, radius, 0))
    return [
        padded[:, radius + row : radius + row + rows, radius + column : radius + column + columns]
        for row, column in offsets
    ]


def zero_init(layer: nn.Linear) -> nn.Linear:
    """Set a layer's weights and bias to zero, so that it has no effect until it is trained, and return the layer."""
    for parameter in layer.parameters():
        nn.init.zeros_(parameter)
    return layer


class LinearPredictor(nn.Module):
    """Predicts the first channel group from the same channels of the causal neighbours."""

    def __init__(self, channels: int, plane_count: int) -> None:
        """Make a predictor for a group of `channels`, of which the first `plane_count` are DC."""
        super().__init__()
        self.plane_count = plane_count
        self.taps = zero_init(nn.Linear(len(CAUSAL_OFFSETS) * channels, channels, bias=False))
        # DC starts as the mean of the left and the upper neighbour's.
        above = CAUSAL_OFFSETS.index(ABOVE_OFFSET) * channels
        self.taps.weight.data[:plane_count, above : above + plane_count] = 0.5 * torch.eye(plane_count)

    def forward(self, symbols: Tensor) -> Tensor:
        """Predict each of the first group's `symbols` (batch, rows, columns, channels) from earlier positions.

        DC is taken relative to the left neighbour's, or in the first column to the upper neighbour's. So the prediction
        does not depend on brightness, and works at the picture's edge.
        """
        left, above = _neighbours(symbols[..., : self.plane_count], (LEFT_OFFSET, ABOVE_OFFSET))
        anchor = torch.cat([above[:, :, :1], left[:, :, 1:]], 2)
        anchor = functional.pad(anchor, (0, symbols.shape[3] - self.plane_count))
        inside = _neighbours(torch.ones_like(symbols[:1, ..., :1]), CAUSAL_OFFSETS)
        values = _neighbours(symbols, CAUSAL_OFFSETS)
        relative = [value - anchor * present for value, present in zip(values, inside, strict=True)]
        with full_precision(symbols):
            return anchor + self.taps(torch.cat(relative, 3))


class HyperSynthesis(nn.Module):
    """The network from a hyper-latent of `channels` to `width` features at the latent's resolution."""

    def __init__(self, channels: int, width: int) -> None:
        super().__init__()
        self.first = nn.Conv2d(channels, 4 * width, 3, padding=1)
        self.second = nn.Conv2d(width, 4 * width, 3, padding=1)

    def forward(self, symbols: Tensor) -> Tensor:
        """Turn a hyper-latent's `symbols` (batch, rows, columns, channels) into features at 4 times the resolution."""
        features = sub_pixel(functional.relu(self.first(symbols.permute(0, 3, 1, 2))))
        return sub_pixel(functional.relu(self.second(features))).permute(0, 2, 3, 1)


class SpatialContext(nn.Module):
    """The layers that read decoded symbols: a 5 x 5 masked context, and the position's own earlier channel groups."""

    def __init__(self, settings: BranchSettings, plane_count: int) -> None:
        """Make the context model's layers for a branch with these sizes and `plane_count` planes."""
        super().__init__()
        summary_width = settings.summary_width
        width = settings.entropy_width
        self.predictor = LinearPredictor(settings.groups[0], plane_count)
        self.summarise = nn.ModuleList(nn.Linear(2 * size, summary_width, bias=False) for size in settings.groups)
        self.masked = nn.Linear(len(CAUSAL_OFFSETS) * summary_width, width)
        self.from_masked = nn.Linear(width, width, bias=False)
        self.from_groups = nn.ModuleList(nn.Linear(summary_width, width) for _ in settings.groups[1:])
        #: How much each nearest neighbour's log magnitude adds to the same channel's log scale. A position's summary is
        #: too narrow to say which frequencies it uses, so this passes that on directly.
        self.echo = nn.Parameter(torch.full((len(NEAREST_OFFSETS), settings.channels), 0.2))


class EntropyModel(nn.Module):
    """Version 1's entropy model, which version 2 extends: a hyperprior, a context model and three parameter layers."""

    def __init__(self, settings: BranchSettings, plane_count: int) -> None:
        """Make an untrained entropy model with these sizes, for luma (`plane_count` 1) or chroma (2)."""
        super().__init__()
        self.settings = settings
        summary_width = settings.summary_width
        width = settings.entropy_width
        self.hyper_analysis = nn.Sequential(
            nn.Conv2d(2 * settings.channels, summary_width, 1),
            nn.ReLU(),
            nn.Conv2d(summary_width, summary_width, 3, stride=2, padding=1),
            nn.ReLU(),
            nn.Conv2d(summary_width, settings.hyper_channels, 3, stride=2, padding=1),
        )
        self.hyper_prior = zero_init(nn.Linear(1, 2 * settings.hyper_channels))
        self.hyper_synthesis = HyperSynthesis(settings.hyper_channels, summary_width)
        self.context = SpatialContext(settings, plane_count) if settings.context else None
        self.from_hyper = nn.Linear(summary_width, width)
        self.from_quality = zero_init(nn.Linear(1, width, bias=False))
        self.hidden = nn.ModuleList(nn.Linear(width, width) for _ in settings.groups)
        self.output = nn.ModuleList(zero_init(nn.Linear(width, 2 * size)) for size in settings.groups)
        # Spectra of photographs fall with frequency; starting there saves the first minutes of training.
        frequency = torch.arange(settings.channels) // plane_count
        log_scale = (1.0 - 2 * (plane_count - 1) - 0.6 * torch.log1p(frequency)) / math.log(2)
        for layer, group in zip(self.output, settings.group_slices, strict=True):
            layer.get_parameter("bias").data.chunk(2)[1].copy_(log_scale[group])

    def forward(self, symbols: Tensor, quality: Tensor) -> Prediction:
        """Predict the distributions of `symbols` (batch, rows, columns, channels) and of their hyper-latent.

        `quality` (batch, 1, 1, 1) runs from -1 to 1.
        """
        linear, features = self._linear_prediction_and_features(symbols)
        hyper_latent = self._run_hyper_analysis(features)
        offset, log_scale = self._offsets_and_log_scales(hyper_latent, self.from_quality(quality), features)
        scale = scale_from_log(log_scale)
        # The offset is in units of the scale, so that the network's range need not grow with the quality.
        mean = linear + offset * scale.detach()
        hyper_mean, hyper_log_scale = self.hyper_prior(quality).chunk(2, 3)
        return Prediction(mean, scale, hyper_latent, hyper_mean, scale_from_log(hyper_log_scale))

    def hyper_latent(self, symbols: Tensor) -> Tensor:
        """Return the hyper-latent of `symbols` (batch, rows, columns, channels), not yet rounded."""
        _, features = self._linear_prediction_and_features(symbols)
        return self._run_hyper_analysis(features)

    def _linear_prediction_and_features(self, symbols: Tensor) -> tuple[Tensor, list[Tensor]]:
        """Return the linear prediction of `symbols` (batch, rows, columns, channels), and the networks' inputs.

        The prediction is zero outside the first channel group. The inputs are, for each group, the signed logarithms of
        the symbols less their prediction, followed by the magnitudes of those logarithms.
        """
        groups = list(symbols.split(list(self.settings.groups), 3))
        linear = torch.zeros_like(groups[0])
        if self.context is not None:
            linear = self.context.predictor(groups[0])
            groups[0] = round_straight_through(groups[0] - linear)
        features = [torch.cat([logs, logs.abs()], 3) for logs in map(signed_log, groups)]
        return functional.pad(linear, (0, symbols.shape[3] - linear.shape[3])), features

    def _run_hyper_analysis(self, features: list[Tensor]) -> Tensor:
        """Turn each channel group's `features`, the logarithms of its symbols, into the unrounded hyper-latent."""
        hyper_latent = self.hyper_analysis(torch.cat(features, 3).permute(0, 3, 1, 2))
        return HYPER_GAIN * hyper_latent.permute(0, 2, 3, 1).float()

    def _offsets_and_log_scales(
        self, hyper_latent: Tensor, first_layer_bias: Tensor, features: list[Tensor]
    ) -> tuple[Tensor, Tensor]:
        """Return each symbol's offset from its linear prediction, in units of its scale, and its log scale.

        `hyper_latent` is not yet rounded. `first_layer_bias` is added to the first of the three parameter layers.
        `features` are the logarithms of each channel group's symbols, which the context model reads.
        """
        rows, columns = features[0].shape[1:3]
        hyper_features = self.hyper_synthesis(round_straight_through(hyper_latent))[:, :rows, :columns]
        first_layers, neighbour_term = self._add_context(self.from_hyper(hyper_features) + first_layer_bias, features)
        offsets = []
        log_scales = []
        for first_layer, hidden, output in zip(first_layers, self.hidden, self.output, strict=True):
            offset, log_scale = output(functional.relu(hidden(functional.relu(first_layer)))).chunk(2, 3)
            offsets.append(offset)
            log_scales.append(log_scale)
        return torch.cat(offsets, 3), torch.cat(log_scales, 3) + neighbour_term

    def _add_context(self, first_layer: Tensor, features: list[Tensor]) -> tuple[list[Tensor], Tensor | float]:
        """Add the context model's terms to `first_layer`, the first parameter layer's sums so far.

        `features` are the logarithms of each channel group's symbols. Return each group's sums, and the term that the
        nearest neighbours' magnitudes add directly to the log scales.
        """
        context = self.context
        if context is None:
            return [first_layer] * len(features), 0.0
        # Each summary covers a position's groups up to and including one.
        summaries: list[Tensor] = []
        for layer, group in zip(context.summarise, features, strict=True):
            summaries.append(layer(group) + summaries[-1] if summaries else layer(group))
        masked = context.masked(torch.cat(_neighbours(summaries[-1], CAUSAL_OFFSETS), 3))
        first_layer = first_layer + context.from_masked(functional.relu(masked))
        later = [first_layer + layer(summary) for layer, summary in zip(context.from_groups, summaries, strict=False)]
        magnitudes = torch.cat([group.chunk(2, 3)[1] for group in features], 3)
        nearest = _neighbours(magnitudes, NEAREST_OFFSETS)
        neighbour_term = sum(weight * neighbour for weight, neighbour in zip(context.echo, nearest, strict=True))
        return [first_layer, *later], neighbour_term
