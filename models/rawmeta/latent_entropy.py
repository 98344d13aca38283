"""The paper's guided context model (section 3.5), in floats. `codec/rawmeta/bitstream/latent_context.py` is its twin.

A level is coded in four steps. At each, an order mask picks positions, and the mean, scale and bin
width of their elements are predicted from the guide and from the positions picked before.
Tensors are (batch, channels, rows, columns).
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor, nn
from torch.nn import functional

from ..device import full_precision
from ..layers import sub_pixel
from ..rate import add_noise, logistic_bits, round_through, scale_of, signed_log
from .settings import (
    BIN_OCTAVES,
    CHANNELS,
    DEAD_ZONE,
    HYPER_BLOCK,
    MASK_STEPS,
    NOISE_TABLE_SIDE,
    ORDER_WIDTH,
    SMOOTH_CHANNELS,
    SUMMARY_FEATURES,
    LatentSettings,
)

_TEMPERATURE = 0.5
#: How much wider the noisy latent is than its symbols.
_NOISY_SCALE, _NOISY_FLOOR = 1.15, 0.02


def _noise_table() -> Tensor:
    """(3, 8, 8): differences of two Gumbel variables, offset so that each step takes a quarter of the positions.

    The table holds that distribution's quantiles in an ordered dither, so an undecided mask comes
    out evenly spread, where random draws would leave clumps and holes.
    """
    rank = torch.zeros(1, 1)
    while len(rank) < NOISE_TABLE_SIDE:
        rank = torch.cat([torch.cat([4 * rank, 4 * rank + 2], 1), torch.cat([4 * rank + 3, 4 * rank + 1], 1)])
    shares = torch.arange(1, MASK_STEPS) / MASK_STEPS
    return torch.logit(shares)[:, None, None] - torch.logit((rank + 0.5) / rank.numel())


def _zeroed(layer: nn.Conv2d) -> nn.Conv2d:
    for parameter in layer.parameters():
        nn.init.zeros_(parameter)
    return layer


def _window_count(mask: Tensor, size: int) -> Tensor:
    return functional.avg_pool2d(mask, size, 1, size // 2, divisor_override=1).clamp_min(1)


@dataclass(frozen=True)
class Coded:
    values: Tensor
    #: (batch,)
    bits: Tensor
    #: How far the steps are from taking equal shares; unchecked, every position would wait for the last.
    imbalance: Tensor


class ContextModel(nn.Module):
    def __init__(self, settings: LatentSettings, channels: int, width: int, noisy: bool) -> None:
        super().__init__()
        self.settings = settings
        self.noisy = noisy
        summary, self.smooth = settings.summary_width, min(channels, SMOOTH_CHANNELS)
        self.noise = nn.Parameter(_noise_table(), requires_grad=False)
        self.order_from_side = nn.Conv2d(width, ORDER_WIDTH, 1)
        self.order_from_mask = nn.Conv2d(1, ORDER_WIDTH, 3, padding=1)
        self.order_output = _zeroed(nn.Conv2d(ORDER_WIDTH, MASK_STEPS - 1, 1))
        self.summarise = nn.Conv2d(2 * channels, summary, 1)
        # The masked deconvolutions (equation 10). At a stride of one, that is a convolution.
        self.spread = nn.Conv2d(summary, width, 3, padding=1, bias=False)
        self.linear = _zeroed(nn.Conv2d(self.smooth, self.smooth, 3, padding=1, bias=False))
        self.by_step = nn.Parameter(torch.zeros(MASK_STEPS, width))
        self.hidden = nn.Conv2d(width, width, 1)
        self.output = _zeroed(nn.Conv2d(width, 3 * channels, 1))
        rank = torch.arange(channels)
        self.output.get_parameter("bias").data[channels : 2 * channels] = -2 - 0.4 * torch.log1p(rank) / math.log(2)

    def _masks(self, side: Tensor) -> list[Tensor]:
        """Equations 8 and 9: hard masks with the gradient of a Gumbel-softmax."""
        rows, columns = side.shape[2:]
        done = torch.zeros_like(side[:, :1])
        if self.settings.order == "none":
            return [1 - done]
        noise = self.noise.repeat(1, -(-rows // NOISE_TABLE_SIDE), -(-columns // NOISE_TABLE_SIDE))[:, :rows, :columns]
        from_side, masks = self.order_from_side(side), []
        for step in range(MASK_STEPS - 1):
            logit = self.order_output(functional.relu(from_side + self.order_from_mask(done)))[:, step : step + 1]
            soft = torch.sigmoid((logit * (self.settings.order != "fixed") + noise[step]) / _TEMPERATURE)
            masks.append((1 - done) * (soft + ((soft > 0.5).float() - soft).detach()))
            done = done + masks[-1]
        masks.append(1 - done)
        return masks[::-1] if self.settings.order == "reversed" else masks

    def _quantise(self, exact: Tensor, scale: Tensor) -> tuple[Tensor, Tensor]:
        """The symbols and their bits."""
        symbols = round_through(exact)
        if not self.noisy:
            return symbols, logistic_bits(symbols, scale)
        symbols = symbols - (symbols * (exact.abs() <= DEAD_ZONE)).detach()
        # Scales that learned from the noise would be too wide for the symbols, of which nearly all are zero.
        bits = logistic_bits(symbols.detach(), scale)
        if self.training:
            noisy = logistic_bits(add_noise(exact), _NOISY_SCALE * scale.detach() + _NOISY_FLOOR)
            bits = bits + noisy - noisy.detach()
        return symbols, bits

    def forward(self, latent: Tensor, side: Tensor, steps: int = MASK_STEPS) -> Coded:
        """Positions of the steps from `steps` on are not coded, and take their means."""
        latent, side = latent.float(), side.float()
        masks = self._masks(side)
        values, done, bits = torch.zeros_like(latent), torch.zeros_like(masks[0]), latent.new_zeros(len(latent))
        summary = torch.zeros_like(side[:, :1]).expand(-1, self.settings.summary_width, -1, -1)
        for step, mask in enumerate(masks):
            count = _window_count(done, 3)
            hidden = functional.relu(side + self.spread(summary) / count + self.by_step[step, :, None, None])
            mean, log_scale, log_bin = self.output(functional.relu(self.hidden(hidden))).float().chunk(3, 1)
            with full_precision(values):
                linear = self.linear(values[:, : self.smooth]) / count
            mean = mean / 4 + functional.pad(linear, (0, 0, 0, 0, 0, latent.shape[1] - self.smooth))
            width = torch.exp2((log_bin / 4 * self.settings.adaptive_bins).clamp(-BIN_OCTAVES, BIN_OCTAVES))
            exact = (latent - mean) / width
            symbols = torch.zeros_like(exact)
            if step < steps:
                symbols, costs = self._quantise(exact, scale_of(log_scale))
                bits = bits + (costs.sum(1, keepdim=True) * mask).sum((1, 2, 3))
            values = values + mask * (mean + symbols * width)
            if step < len(masks) - 1:
                logs = signed_log(symbols)
                summary = summary + mask * self.summarise(torch.cat([logs, logs.abs()], 1))
                done = done + mask
        shares = torch.stack([mask.mean() for mask in masks])
        return Coded(values, bits, ((shares - 1 / len(masks)) ** 2).sum())


class LatentEntropy(nn.Module):
    """Both levels. The first is trained with noise, the second with straight-through rounding (section 3.5)."""

    def __init__(self, settings: LatentSettings) -> None:
        super().__init__()
        summary, width, channels = settings.summary_width, settings.entropy_width, settings.hyper_channels
        self.guide_first = nn.Conv2d(SUMMARY_FEATURES, summary, 1)
        self.guide_second = nn.Conv2d(summary, width, 3, padding=1)
        self.guide_coarse = nn.Conv2d(summary, summary, 3, padding=1)
        self.hyper_analysis = nn.Sequential(
            nn.Conv2d(CHANNELS + summary, width // 2, 1),
            nn.ReLU(),
            nn.Conv2d(width // 2, width // 2, 3, 2, 1),
            nn.ReLU(),
            nn.Conv2d(width // 2, channels, 3, 2, 1),
        )
        self.hyper_first = nn.Conv2d(channels, 4 * summary, 3, padding=1)
        self.hyper_second = nn.Conv2d(summary, 4 * width, 1)
        self.hyper_level = ContextModel(settings, channels, summary, noisy=False)
        self.level = ContextModel(settings, CHANNELS, width, noisy=True)

    def hyper_latent(self, latent: Tensor, summary: Tensor) -> Tensor:
        guide = functional.relu(self.guide_first(summary))
        return 3 * self.hyper_analysis(torch.cat([torch.log1p(2 * latent.abs()), guide], 1))

    def forward(self, latent: Tensor, summary: Tensor, steps: int = MASK_STEPS) -> Coded:
        """`summary` is `GuideStatistics.summary`, in floats."""
        rows, columns = latent.shape[2:]
        guide = functional.relu(self.guide_first(summary))
        whole = functional.pad(guide, (0, -columns % HYPER_BLOCK, 0, -rows % HYPER_BLOCK), mode="replicate")
        coarse = self.guide_coarse(functional.avg_pool2d(whole, HYPER_BLOCK))
        hyper = self.hyper_level(self.hyper_latent(latent, summary), coarse)
        prior = sub_pixel(self.hyper_second(sub_pixel(functional.relu(self.hyper_first(hyper.values)))))
        coded = self.level(latent, prior[:, :, :rows, :columns] + self.guide_second(guide), steps)
        return Coded(coded.values, coded.bits + hyper.bits, coded.imbalance + hyper.imbalance)
