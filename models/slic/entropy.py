"""One branch's probability model, in floats: for training, and for the encoder's choices.

`entropy_integer` is its twin, and the only one that the coder listens to. Tensors here are
(batch, rows, columns, channels), as they are there.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor, nn
from torch.nn import functional

from ...formats.slic_constants import HYPER_GAIN
from ..device import full_precision
from ..layers import sub_pixel
from ..rate import round_through, scale_of, signed_log
from .settings import CAUSAL_OFFSETS, NEAREST_OFFSETS, BranchSettings


@dataclass(frozen=True)
class Prediction:
    """The distributions of a latent and of its hyper-latent (not yet rounded)."""

    mean: Tensor
    scale: Tensor
    hyper_latent: Tensor
    hyper_mean: Tensor
    hyper_scale: Tensor


def _neighbours(values: Tensor, offsets: tuple[tuple[int, int], ...]) -> list[Tensor]:
    """`values` as seen from each offset, with zeros outside."""
    rows, columns = values.shape[1:3]
    padded = functional.pad(values, (0, 0, 2, 2, 2, 0))
    return [padded[:, 2 + row : 2 + row + rows, 2 + column : 2 + column + columns] for row, column in offsets]


def zeroed(layer: nn.Linear) -> nn.Linear:
    for parameter in layer.parameters():
        nn.init.zeros_(parameter)
    return layer


class LinearPredictor(nn.Module):
    """Predicts the first channel group from the same channels of the causal neighbours.

    Block levels are taken relative to the left neighbour (in the first column, the upper one), so
    the prediction does not depend on brightness and survives the picture's edge.
    """

    def __init__(self, channels: int, planes: int) -> None:
        super().__init__()
        self.planes = planes
        self.taps = zeroed(nn.Linear(len(CAUSAL_OFFSETS) * channels, channels, bias=False))
        above = CAUSAL_OFFSETS.index((-1, 0)) * channels
        self.taps.weight.data[:planes, above : above + planes] = 0.5 * torch.eye(planes)

    def forward(self, symbols: Tensor) -> Tensor:
        left, above = _neighbours(symbols[..., : self.planes], ((0, -1), (-1, 0)))
        reference = torch.cat([above[:, :, :1], left[:, :, 1:]], 2)
        reference = functional.pad(reference, (0, symbols.shape[3] - self.planes))
        inside = _neighbours(torch.ones_like(symbols[:1, ..., :1]), CAUSAL_OFFSETS)
        values = _neighbours(symbols, CAUSAL_OFFSETS)
        relative = [value - reference * present for value, present in zip(values, inside, strict=True)]
        with full_precision(symbols):
            return reference + self.taps(torch.cat(relative, 3))


class HyperSynthesis(nn.Module):
    def __init__(self, channels: int, width: int) -> None:
        super().__init__()
        self.first = nn.Conv2d(channels, 4 * width, 3, padding=1)
        self.second = nn.Conv2d(width, 4 * width, 3, padding=1)

    def forward(self, symbols: Tensor) -> Tensor:
        features = sub_pixel(functional.relu(self.first(symbols.permute(0, 3, 1, 2))))
        return sub_pixel(functional.relu(self.second(features))).permute(0, 2, 3, 1)


class Context(nn.Module):
    """The layers that read decoded latents: the 5x5 masked context, and a position's own earlier groups."""

    def __init__(self, settings: BranchSettings, planes: int) -> None:
        super().__init__()
        summary, width = settings.summary_width, settings.entropy_width
        self.predictor = LinearPredictor(settings.groups[0], planes)
        self.summarise = nn.ModuleList(nn.Linear(2 * size, summary, bias=False) for size in settings.groups)
        self.masked = nn.Linear(len(CAUSAL_OFFSETS) * summary, width)
        self.from_masked = nn.Linear(width, width, bias=False)
        self.from_groups = nn.ModuleList(nn.Linear(summary, width) for _ in settings.groups[1:])
        # The summary is too narrow to say which frequencies the neighbours use; this passes that on directly.
        self.echo = nn.Parameter(torch.full((len(NEAREST_OFFSETS), settings.channels), 0.2))


class EntropyModel(nn.Module):
    """Hyperprior, context and the three entropy-parameter layers."""

    def __init__(self, settings: BranchSettings, planes: int) -> None:
        super().__init__()
        self.settings = settings
        summary, width = settings.summary_width, settings.entropy_width
        self.hyper_analysis = nn.Sequential(
            nn.Conv2d(2 * settings.channels, summary, 1),
            nn.ReLU(),
            nn.Conv2d(summary, summary, 3, 2, 1),
            nn.ReLU(),
            nn.Conv2d(summary, settings.hyper_channels, 3, 2, 1),
        )
        self.hyper_prior = zeroed(nn.Linear(1, 2 * settings.hyper_channels))
        self.hyper_synthesis = HyperSynthesis(settings.hyper_channels, summary)
        self.context = Context(settings, planes) if settings.context else None
        self.from_hyper = nn.Linear(summary, width)
        self.from_quality = zeroed(nn.Linear(1, width, bias=False))
        self.hidden = nn.ModuleList(nn.Linear(width, width) for _ in settings.groups)
        self.output = nn.ModuleList(zeroed(nn.Linear(width, 2 * size)) for size in settings.groups)
        # Spectra of photographs fall with frequency; starting there saves the first minutes of training.
        frequency = torch.arange(settings.channels) // planes
        log_scale = (1.0 - 2 * (planes - 1) - 0.6 * torch.log1p(frequency)) / math.log(2)
        for layer, group in zip(self.output, settings.group_slices, strict=True):
            layer.get_parameter("bias").data.chunk(2)[1].copy_(log_scale[group])

    def forward(self, symbols: Tensor, quality: Tensor) -> Prediction:
        expected, features = self._describe(symbols)
        hyper_latent = self._analyse(features)
        offset, log_scale = self._parameters_from(hyper_latent, self.from_quality(quality), features)
        scale = scale_of(log_scale)
        # The offset is in units of the scale, so that the network's range need not grow with the quality.
        mean = expected + offset * scale.detach()
        hyper_mean, hyper_log_scale = self.hyper_prior(quality).chunk(2, 3)
        return Prediction(mean, scale, hyper_latent, hyper_mean, scale_of(hyper_log_scale))

    def _parameters_from(self, hyper_latent: Tensor, side: Tensor, features: list[Tensor]) -> tuple[Tensor, Tensor]:
        """Every symbol's offset and log scale. `side` is added to the first layer."""
        rows, columns = features[0].shape[1:3]
        hyper = self.hyper_synthesis(round_through(hyper_latent))[:, :rows, :columns]
        inputs, echo = self._read_context(self.from_hyper(hyper) + side, features)
        offsets, log_scales = [], []
        for first, hidden, output in zip(inputs, self.hidden, self.output, strict=True):
            offset, log_scale = output(functional.relu(hidden(functional.relu(first)))).chunk(2, 3)
            offsets.append(offset)
            log_scales.append(log_scale)
        return torch.cat(offsets, 3), torch.cat(log_scales, 3) + echo

    def hyper_latent(self, symbols: Tensor) -> Tensor:
        return self._analyse(self._describe(symbols)[1])

    def _describe(self, symbols: Tensor) -> tuple[Tensor, list[Tensor]]:
        """The linear prediction, and for each group the signed and absolute logs of what that leaves."""
        groups = list(symbols.split(list(self.settings.groups), 3))
        expected = torch.zeros_like(groups[0])
        if self.context is not None:
            expected = self.context.predictor(groups[0])
            groups[0] = round_through(groups[0] - expected)
        features = [torch.cat([logs, logs.abs()], 3) for logs in map(signed_log, groups)]
        return functional.pad(expected, (0, symbols.shape[3] - expected.shape[3])), features

    def _analyse(self, features: list[Tensor]) -> Tensor:
        hyper_latent = self.hyper_analysis(torch.cat(features, 3).permute(0, 3, 1, 2))
        return HYPER_GAIN * hyper_latent.permute(0, 2, 3, 1).float()

    def _read_context(self, shared: Tensor, features: list[Tensor]) -> tuple[list[Tensor], Tensor | float]:
        """Each group's first-layer sums, and the neighbours' direct share in the log scales."""
        context = self.context
        if context is None:
            return [shared] * len(features), 0.0
        summaries: list[Tensor] = []
        for layer, group in zip(context.summarise, features, strict=True):
            summaries.append(layer(group) + summaries[-1] if summaries else layer(group))
        masked = context.masked(torch.cat(_neighbours(summaries[-1], CAUSAL_OFFSETS), 3))
        shared = shared + context.from_masked(functional.relu(masked))
        later = [shared + layer(summary) for layer, summary in zip(context.from_groups, summaries, strict=False)]
        nearest = _neighbours(torch.cat([group.chunk(2, 3)[1] for group in features], 3), NEAREST_OFFSETS)
        return [shared, *later], sum(weight * seen for weight, seen in zip(context.echo, nearest, strict=True))
