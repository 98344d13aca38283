"""The paper's guided context model (section 3.5), in floats.

A level, which is the hyper-latent or the latent, is coded in four passes. In each, an order mask picks positions, and
the mean, scale and bin width of their elements are predicted from the guide and from the positions picked before.
Tensors are (batch, channels, rows, columns). `codec/rawmeta/bitstream/latent_context.py` is the same in integers.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor, nn
from torch.nn import functional

from ...formats.rawmeta_constants import (
    BIN_OCTAVES,
    CHANNELS,
    HYPER_BLOCK,
    HYPER_LATENT_GAIN,
    MASK_STEPS,
    NOISE_TABLE_SIDE,
    ORDER_WIDTH,
    SMOOTH_CHANNELS,
    SUMMARY_FEATURES,
)
from ..device import full_precision
from ..layers import sub_pixel
from ..rate import add_noise, logistic_bits, round_straight_through, scale_from_log, signed_log
from .settings import DEAD_ZONE, LatentSettings

_GUMBEL_TEMPERATURE = 0.5
#: The scale of the latent with noise added is taken to be this factor times that of its symbols, plus this floor.
_NOISY_SCALE_FACTOR = 1.15
_NOISY_SCALE_FLOOR = 0.02
#: The network gives this multiple of the mean, and of the log2 of the bin width.
_OUTPUT_GAIN = 4


def _noise_table() -> Tensor:
    """Make the noise (3, 8, 8) that is added to the order masks' logits, for each pass but the last.

    It is the difference of two Gumbel variables, offset so that each pass takes a quarter of the positions. The table
    holds that distribution's quantiles in an ordered dither, so an undecided mask comes out evenly spread, where
    random draws would leave clumps and holes.
    """
    rank = torch.zeros(1, 1)
    while len(rank) < NOISE_TABLE_SIDE:
        rank = torch.cat([torch.cat([4 * rank, 4 * rank + 2], 1), torch.cat([4 * rank + 3, 4 * rank + 1], 1)])
    shares = torch.arange(1, MASK_STEPS) / MASK_STEPS
    return torch.logit(shares)[:, None, None] - torch.logit((rank + 0.5) / rank.numel())


def _zero_initialise(layer: nn.Conv2d) -> nn.Conv2d:
    """Set all parameters of `layer` to zero, and return it."""
    for parameter in layer.parameters():
        nn.init.zeros_(parameter)
    return layer


def _count_neighbours(mask: Tensor) -> Tensor:
    """Count the ones of `mask` in the 3 x 3 window around each position, but give at least one, for a divisor."""
    return functional.avg_pool2d(mask, 3, 1, 1, divisor_override=1).clamp_min(1)


@dataclass(frozen=True)
class QuantisedLatent:
    """A level as it would decode, and what training needs to know of its coding."""

    values: Tensor
    #: What each picture of the batch costs: (batch,).
    bits: Tensor
    #: How far the passes are from taking equal shares. Without a penalty, every position would wait for the last.
    imbalance: Tensor


class ContextModel(nn.Module):
    """The context model of one level: the hyper-latent or the latent."""

    def __init__(self, settings: LatentSettings, channels: int, width: int, noisy: bool) -> None:
        """Make the layers for a level of `channels`, whose side information has `width` channels.

        If `noisy`, the level has a dead zone, and the rate's gradient comes from added noise rather than from rounding.
        """
        super().__init__()
        self.settings = settings
        self.noisy = noisy
        self.smooth_channels = min(channels, SMOOTH_CHANNELS)
        self.noise = nn.Parameter(_noise_table(), requires_grad=False)
        self.order_from_side = nn.Conv2d(width, ORDER_WIDTH, 1)
        self.order_from_mask = nn.Conv2d(1, ORDER_WIDTH, 3, padding=1)
        self.order_output = _zero_initialise(nn.Conv2d(ORDER_WIDTH, MASK_STEPS - 1, 1))
        self.summarise = nn.Conv2d(2 * channels, settings.summary_width, 1)
        # The masked deconvolutions (equation 10). At a stride of one, that is a convolution.
        self.spread = nn.Conv2d(settings.summary_width, width, 3, padding=1, bias=False)
        self.linear = _zero_initialise(nn.Conv2d(self.smooth_channels, self.smooth_channels, 3, padding=1, bias=False))
        self.by_step = nn.Parameter(torch.zeros(MASK_STEPS, width))
        self.hidden = nn.Conv2d(width, width, 1)
        self.output = _zero_initialise(nn.Conv2d(width, 3 * channels, 1))
        # Later channels hold higher frequencies, so their scales start smaller.
        initial_log_scales = -2 - 0.4 * torch.log1p(torch.arange(channels)) / math.log(2)
        self.output.get_parameter("bias").data[channels : 2 * channels] = initial_log_scales

    def _order_masks(self, side: Tensor) -> list[Tensor]:
        """Decide from the side information `side` which positions each pass codes, as masks (batch, 1, rows, columns).

        They are hard masks with the gradient of a Gumbel-softmax (the paper's equations 8 and 9).
        """
        rows, columns = side.shape[2:]
        taken = torch.zeros_like(side[:, :1])
        if self.settings.order == "none":
            return [1 - taken]
        repeats = math.ceil(rows / NOISE_TABLE_SIDE), math.ceil(columns / NOISE_TABLE_SIDE)
        noise = self.noise.repeat(1, *repeats)[:, :rows, :columns]
        logit_gain = 0 if self.settings.order == "fixed" else 1
        from_side = self.order_from_side(side)
        masks = []
        for index in range(MASK_STEPS - 1):
            logit = self.order_output(functional.relu(from_side + self.order_from_mask(taken)))[:, index : index + 1]
            soft = torch.sigmoid((logit * logit_gain + noise[index]) / _GUMBEL_TEMPERATURE)
            masks.append((1 - taken) * (soft + ((soft > 0.5).float() - soft).detach()))
            taken = taken + masks[-1]
        masks.append(1 - taken)
        return masks[::-1] if self.settings.order == "reversed" else masks

    def _quantise(self, in_bins: Tensor, scale: Tensor) -> tuple[Tensor, Tensor]:
        """Round `in_bins`, each element's distance from its mean in bin widths, with a straight-through gradient.

        Return the symbols, and their bits under a logistic distribution of `scale`.
        """
        symbols = round_straight_through(in_bins)
        if not self.noisy:
            return symbols, logistic_bits(symbols, scale)
        symbols = symbols - (symbols * (in_bins.abs() <= DEAD_ZONE)).detach()
        # Scales that learned from the noise would be too wide for the symbols, of which nearly all are zero.
        bits = logistic_bits(symbols.detach(), scale)
        if self.training:
            noisy_bits = logistic_bits(add_noise(in_bins), _NOISY_SCALE_FACTOR * scale.detach() + _NOISY_SCALE_FLOOR)
            bits = bits + noisy_bits - noisy_bits.detach()
        return symbols, bits

    def forward(self, latent: Tensor, side: Tensor, coded_passes: int = MASK_STEPS) -> QuantisedLatent:
        """Quantise `latent` pass by pass, and estimate its bits, given the side information `side`.

        Only the first `coded_passes` passes are coded. The positions of later ones take their predicted means.
        """
        latent = latent.float()
        side = side.float()
        masks = self._order_masks(side)
        bin_gain = 1 if self.settings.adaptive_bins else 0
        values = torch.zeros_like(latent)
        coded = torch.zeros_like(masks[0])
        bits = latent.new_zeros(len(latent))
        summaries = torch.zeros_like(side[:, :1]).expand(-1, self.settings.summary_width, -1, -1)
        for index, mask in enumerate(masks):
            neighbours = _count_neighbours(coded)
            hidden = functional.relu(side + self.spread(summaries) / neighbours + self.by_step[index, :, None, None])
            mean, log_scale, log_bin = self.output(functional.relu(self.hidden(hidden))).float().chunk(3, 1)
            with full_precision(values):
                linear = self.linear(values[:, : self.smooth_channels]) / neighbours
            mean = mean / _OUTPUT_GAIN + functional.pad(linear, (0, 0, 0, 0, 0, latent.shape[1] - self.smooth_channels))
            bin_width = torch.exp2((log_bin / _OUTPUT_GAIN * bin_gain).clamp(-BIN_OCTAVES, BIN_OCTAVES))

            in_bins = (latent - mean) / bin_width
            symbols = torch.zeros_like(in_bins)
            if index < coded_passes:
                symbols, element_bits = self._quantise(in_bins, scale_from_log(log_scale))
                bits = bits + (element_bits.sum(1, keepdim=True) * mask).sum((1, 2, 3))
            values = values + mask * (mean + symbols * bin_width)

            if index < len(masks) - 1:
                logs = signed_log(symbols)
                summaries = summaries + mask * self.summarise(torch.cat([logs, logs.abs()], 1))
                coded = coded + mask
        shares = torch.stack([mask.mean() for mask in masks])
        return QuantisedLatent(values, bits, ((shares - 1 / len(masks)) ** 2).sum())


class LatentEntropy(nn.Module):
    """Both levels. The latent is trained with noise, the hyper-latent with straight-through rounding (section 3.5)."""

    def __init__(self, settings: LatentSettings) -> None:
        super().__init__()
        summary_width = settings.summary_width
        width = settings.entropy_width
        self.guide_first = nn.Conv2d(SUMMARY_FEATURES, summary_width, 1)
        self.guide_second = nn.Conv2d(summary_width, width, 3, padding=1)
        self.guide_coarse = nn.Conv2d(summary_width, summary_width, 3, padding=1)
        self.hyper_analysis = nn.Sequential(
            nn.Conv2d(CHANNELS + summary_width, width // 2, 1),
            nn.ReLU(),
            nn.Conv2d(width // 2, width // 2, 3, stride=2, padding=1),
            nn.ReLU(),
            nn.Conv2d(width // 2, settings.hyper_channels, 3, stride=2, padding=1),
        )
        self.hyper_first = nn.Conv2d(settings.hyper_channels, 4 * summary_width, 3, padding=1)
        self.hyper_second = nn.Conv2d(summary_width, 4 * width, 1)
        self.hyper_level = ContextModel(settings, settings.hyper_channels, summary_width, noisy=False)
        self.level = ContextModel(settings, CHANNELS, width, noisy=True)

    def hyper_latent(self, latent: Tensor, summary: Tensor) -> Tensor:
        """Make the unquantised hyper-latent from the magnitudes of `latent` and the guide's statistics `summary`."""
        guide = functional.relu(self.guide_first(summary))
        return HYPER_LATENT_GAIN * self.hyper_analysis(torch.cat([torch.log1p(2 * latent.abs()), guide], 1))

    def forward(self, latent: Tensor, summary: Tensor, coded_passes: int = MASK_STEPS) -> QuantisedLatent:
        """Quantise `latent`, and estimate the bits of it and of its hyper-latent together.

        `summary` is `GuideStatistics.summary` in floats. Only the first `coded_passes` of the latent are coded.
        """
        rows, columns = latent.shape[2:]
        guide = functional.relu(self.guide_first(summary))
        padded = functional.pad(guide, (0, -columns % HYPER_BLOCK, 0, -rows % HYPER_BLOCK), mode="replicate")
        hyper_side = self.guide_coarse(functional.avg_pool2d(padded, HYPER_BLOCK))
        hyper = self.hyper_level(self.hyper_latent(latent, summary), hyper_side)
        prior = sub_pixel(self.hyper_second(sub_pixel(functional.relu(self.hyper_first(hyper.values)))))
        level = self.level(latent, prior[:, :, :rows, :columns] + self.guide_second(guide), coded_passes)
        return QuantisedLatent(level.values, level.bits + hyper.bits, level.imbalance + hyper.imbalance)
