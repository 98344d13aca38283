"""Quantiser steps that vary by frequency, by place and by tune.

Tensors are (batch, rows, columns, channels). `given` is what `conditions` makes of the quality and the tune.
"""

import math
from itertools import pairwise

import torch
from torch import Tensor, nn
from torch.nn import functional

from ...formats.slic_constants import (
    BAND_EDGES,
    BAND_GAIN,
    CONDITIONS,
    LEVEL_GAIN,
    MAX_STEP_INDEX,
    PACE,
    STEP_MAP_WIDTH,
    TRELLIS_GAIN,
    USUAL_SIZE,
)
from ..layers import conv
from .entropy import zeroed
from .settings import BLOCK, BranchSettings
from .transforms import Gain


def _radii(settings: BranchSettings, planes: int) -> Tensor:
    """The frequency that each coefficient starts with, in half cycles per block."""
    index = torch.arange(BLOCK)
    radii = (index[:, None] ** 2 + index**2).flatten().sort().values.sqrt()
    return radii.repeat_interleave(planes)[: settings.coefficients]


class Steps(nn.Module):
    """Between a branch's coefficients and its symbols. Block levels have the same step everywhere."""

    def __init__(self, settings: BranchSettings, planes: int) -> None:
        super().__init__()
        count = settings.coefficients
        self.planes = planes
        self.gain = Gain(count)
        self.by_tune = zeroed(nn.Linear(CONDITIONS, count, bias=False))
        self.by_place, self.boost, self.shift = (zeroed(nn.Linear(CONDITIONS, count - planes)) for _ in range(3))
        # The eye forgives errors at high frequencies, above all in colour.
        octaves = torch.log2(1 + _radii(settings, planes).clamp_min(1))
        tilt = -0.35 * (octaves - 2.4) if planes == 1 else -0.5 * (octaves - 1.6)
        self.by_tune.weight.data[:, 1] = tilt * math.log(2) / PACE
        self.by_place.get_parameter("bias").data.fill_(math.log(2) / 3)

    def _detail(self, values: Tensor) -> Tensor:
        """Zeros for the block levels, in front."""
        return functional.pad(values, (self.planes, 0))

    def forward(self, given: Tensor, step_map: Tensor) -> Tensor:
        """Each coefficient's inverse step."""
        trellis = self._detail(torch.full_like(self.shift.get_parameter("bias"), math.log(TRELLIS_GAIN)))
        by_channel = self.gain(given[..., :1]).permute(0, 2, 3, 1).log() + PACE * self.by_tune(given) + trellis
        return torch.exp(by_channel - self._detail(self.by_place(given)) * step_map)

    def restore(self, symbols: Tensor, given: Tensor, gain: Tensor) -> Tensor:
        """Coefficients from symbols. What a symbol stands for is not quite its point of the grid."""
        centred = symbols + self._detail(self.shift(given)) * symbols.detach().clamp(-1, 1)
        return centred * torch.exp(self._detail(self.boost(given))) / gain


class StepMap(nn.Module):
    """The encoder's choice of where steps are coarse. One unit starts as a third of an octave."""

    def __init__(self, settings: BranchSettings) -> None:
        super().__init__()
        bands = len(BAND_EDGES) - 1
        self.from_features = conv(2 * settings.widths[2], STEP_MAP_WIDTH, 1, gain=0.3)
        self.from_bands = nn.Linear(bands + 1 + CONDITIONS, STEP_MAP_WIDTH)
        self.mix = conv(STEP_MAP_WIDTH, STEP_MAP_WIDTH)
        self.head = zeroed(nn.Linear(STEP_MAP_WIDTH, 1))
        # Busy places hide errors. This is that rule, as each tune weighs the bands; the rest learns the exceptions.
        self.masking = zeroed(nn.Linear(CONDITIONS, bands))
        self.masking.get_parameter("bias").data.fill_(0.25 / bands)
        self.masking.weight.data[:, 1] = 0.35 / bands

    def forward(self, coefficients: Tensor, features: Tensor, given: Tensor) -> Tensor:
        """(batch, rows, columns, 1), not yet rounded. `features` are the analysis's, channels first."""
        coefficients = coefficients.detach()
        energy = (255 * coefficients) ** 2
        bands = [energy[..., start:stop].mean(3) for start, stop in pairwise(BAND_EDGES)]
        octaves = torch.log2((torch.stack(bands, 3) + 1) / USUAL_SIZE**2) / 2
        level = LEVEL_GAIN * coefficients[..., :1]
        inputs = torch.cat([BAND_GAIN * octaves, level, given.expand(*level.shape[:3], -1)], 3)
        hidden = functional.gelu(self.from_features(features) + self.from_bands(inputs).permute(0, 3, 1, 2))
        hidden = (hidden + functional.gelu(self.mix(hidden))).permute(0, 2, 3, 1)
        step_map = self.head(hidden) + (self.masking(given) * octaves).sum(3, keepdim=True)
        return step_map.clamp(-MAX_STEP_INDEX, MAX_STEP_INDEX)
