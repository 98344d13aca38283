"""Version 2's quantiser steps, which vary by frequency, position and tune, and the step map that chooses among them.

Tensors are (batch, rows, columns, channels). `conditions` (batch, 1, 1, 3) is the quality, the tune and their product.
"""

import math
from itertools import pairwise

import torch
from torch import Tensor, nn
from torch.nn import functional

from ...formats.slic_constants import (
    BAND_EDGES,
    BAND_GAIN,
    BLOCK,
    CONDITION_COUNT,
    DC_GAIN,
    MAX_STEP_INDEX,
    STEP_CHANNEL,
    STEP_MAP_WIDTH,
    TRELLIS_GAIN,
    TUNE_WEIGHT_GAIN,
    TYPICAL_AMPLITUDE,
)
from ..layers import conv
from .entropy import zero_init
from .settings import BranchSettings
from .transforms import Gain

#: The tune's index among the conditions.
_TUNE_CONDITION = 1


def with_step_map(coefficients: Tensor, step_map: Tensor) -> Tensor:
    """Return luma's latent: its `coefficients` (batch, rows, columns, 256), with the `step_map` channel inserted."""
    return torch.cat([coefficients[..., :STEP_CHANNEL], step_map, coefficients[..., STEP_CHANNEL:]], 3)


def without_step_map(luma: Tensor) -> Tensor:
    """Return luma's latent or symbols (batch, rows, columns, channels) without the channel that holds the step map."""
    return torch.cat([luma[..., :STEP_CHANNEL], luma[..., STEP_CHANNEL + 1 :]], 3)


def step_map_of(luma_symbols: Tensor) -> Tensor:
    """Return the step map (batch, rows, columns, 1) that luma's symbols hold, clipped to its range."""
    return luma_symbols[..., STEP_CHANNEL, None].clamp(-MAX_STEP_INDEX, MAX_STEP_INDEX)


def _initial_frequencies(settings: BranchSettings, plane_count: int) -> Tensor:
    """Return the spatial frequency of each of a branch's coefficients before training, in half cycles per block.

    `plane_count` is 1 for luma, and 2 for chroma, whose planes take turns in the list of coefficients.
    """
    index = torch.arange(BLOCK)
    frequencies = (index[:, None] ** 2 + index**2).flatten().sort().values.sqrt()
    return frequencies.repeat_interleave(plane_count)[: settings.coefficients]


class Steps(nn.Module):
    """The quantiser steps of one branch's coefficients. The step map changes those of AC, and not those of DC."""

    def __init__(self, settings: BranchSettings, plane_count: int) -> None:
        """Make the untrained steps of luma (`plane_count` 1) or chroma (2)."""
        super().__init__()
        ac_count = settings.coefficients - plane_count
        self.plane_count = plane_count
        self.gain = Gain(settings.coefficients)
        self.by_tune = zero_init(nn.Linear(CONDITION_COUNT, settings.coefficients, bias=False))
        #: How much one unit of the step map adds to the logarithm of each AC step.
        self.by_place = zero_init(nn.Linear(CONDITION_COUNT, ac_count))
        #: The logarithm of a factor on each dequantised AC coefficient.
        self.boost = zero_init(nn.Linear(CONDITION_COUNT, ac_count))
        #: What is added to the magnitude of an AC symbol other than zero, before it is dequantised.
        self.shift = zero_init(nn.Linear(CONDITION_COUNT, ac_count))
        # The eye forgives errors at high frequencies, above all in colour, so the perceptual tune starts coarser there.
        octaves = torch.log2(1 + _initial_frequencies(settings, plane_count).clamp_min(1))
        tilt = -0.35 * (octaves - 2.4) if plane_count == 1 else -0.5 * (octaves - 1.6)
        self.by_tune.weight.data[:, _TUNE_CONDITION] = tilt * math.log(2) / TUNE_WEIGHT_GAIN
        self.by_place.get_parameter("bias").data.fill_(math.log(2) / 3)

    def _pad_for_dc(self, ac_values: Tensor) -> Tensor:
        """Extend a value for each AC coefficient to one for every coefficient, by putting zeros for DC in front."""
        return functional.pad(ac_values, (self.plane_count, 0))

    def forward(self, conditions: Tensor, step_map: Tensor) -> Tensor:
        """Return each coefficient's inverse step at each position of `step_map` (batch, rows, columns, 1).

        `conditions` (batch, 1, 1, 3) is the quality, the tune and their product.
        """
        trellis_term = self._pad_for_dc(torch.full_like(self.shift.get_parameter("bias"), math.log(TRELLIS_GAIN)))
        quality_term = self.gain(conditions[..., :1]).permute(0, 2, 3, 1).log()
        log_gain = quality_term + TUNE_WEIGHT_GAIN * self.by_tune(conditions) + trellis_term
        return torch.exp(log_gain - self._pad_for_dc(self.by_place(conditions)) * step_map)

    def dequantise(self, symbols: Tensor, conditions: Tensor, gain: Tensor) -> Tensor:
        """Return the coefficients that `symbols` stand for, where `gain` is their inverse steps.

        A symbol's magnitude is shifted and scaled by amounts that follow `conditions`, the quality and the tune.
        """
        shifted = symbols + self._pad_for_dc(self.shift(conditions)) * symbols.detach().clamp(-1, 1)
        return shifted * torch.exp(self._pad_for_dc(self.boost(conditions))) / gain


class StepMap(nn.Module):
    """The network that chooses where steps are coarse. Before training, one unit of its map is a third of an octave."""

    def __init__(self, settings: BranchSettings) -> None:
        """Make the untrained step map network for a luma branch with these sizes."""
        super().__init__()
        band_count = len(BAND_EDGES) - 1
        self.from_features = conv(2 * settings.widths[2], STEP_MAP_WIDTH, 1, gain=0.3)
        self.from_bands = nn.Linear(band_count + 1 + CONDITION_COUNT, STEP_MAP_WIDTH)
        self.mix = conv(STEP_MAP_WIDTH, STEP_MAP_WIDTH)
        self.head = zero_init(nn.Linear(STEP_MAP_WIDTH, 1))
        # Busy areas mask errors. This layer weighs the bands by that rule; the others learn the exceptions.
        self.masking = zero_init(nn.Linear(CONDITION_COUNT, band_count))
        self.masking.get_parameter("bias").data.fill_(0.25 / band_count)
        self.masking.weight.data[:, _TUNE_CONDITION] = 0.35 / band_count

    def forward(self, coefficients: Tensor, features: Tensor, conditions: Tensor) -> Tensor:
        """Return the step map (batch, rows, columns, 1), not yet rounded.

        `coefficients` are luma's, with channels last, and `features` the last of its analysis, with channels first.
        `conditions` (batch, 1, 1, 3) is the quality, the tune and their product.
        """
        coefficients = coefficients.detach()
        energy = (255 * coefficients) ** 2
        bands = [energy[..., start:stop].mean(3) for start, stop in pairwise(BAND_EDGES)]
        octaves = torch.log2((torch.stack(bands, 3) + 1) / TYPICAL_AMPLITUDE**2) / 2
        dc = DC_GAIN * coefficients[..., :1]
        inputs = torch.cat([BAND_GAIN * octaves, dc, conditions.expand(*dc.shape[:3], -1)], 3)
        hidden = functional.gelu(self.from_features(features) + self.from_bands(inputs).permute(0, 3, 1, 2))
        hidden = (hidden + functional.gelu(self.mix(hidden))).permute(0, 2, 3, 1)
        step_map = self.head(hidden) + (self.masking(conditions) * octaves).sum(3, keepdim=True)
        return step_map.clamp(-MAX_STEP_INDEX, MAX_STEP_INDEX)
