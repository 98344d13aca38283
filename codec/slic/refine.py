"""Higher efforts: descent on one picture's latents, by stochastic Gumbel annealing (Yang et al. 2020)."""

import numpy as np
import torch
from torch import Tensor

from ...models.rate import logistic_bits, round_through
from ...models.slic.loss import LossWeights, distortion
from ...models.slic.model import yuv_to_rgb
from ..halo import halo_tiles
from .network import Network
from .transforms import Symbols, latent_shape, latents, to_rgb, to_symbols

#: Steps of descent at each effort above the default.
STEPS = {4: 12, 5: 25, 6: 50, 7: 100, 8: 180, 9: 300}
_TILE, _MARGIN = 48, 3
#: How far, in quantiser steps, Adam may carry a latent over the whole run.
_TRAVEL = 5.0
_MAX_RATE = 0.08
_HOTTEST, _COLDEST = 0.35, 0.1


def _soft_round(values: Tensor, temperature: float, generator: torch.Generator) -> Tensor:
    """Draw between the two nearest whole numbers; the colder, the surer that it is the nearer."""
    below = values.detach().floor()
    part = (values - below).clamp(1e-4, 1 - 1e-4)
    preference = (torch.atanh(part) - torch.atanh(1 - part)) / temperature
    noise = torch.logit(torch.rand(values.shape, generator=generator), 1e-6).to(values.device)
    return below + torch.sigmoid((preference + noise) / temperature)


def _loss(network: Network, rgb: Tensor, symbols: list[Tensor], level: int) -> Tensor:
    """In bits."""
    model, quality = network.model, network.quality(level)
    if len(symbols) > 1:
        luma = model.luma.synthesise(symbols[0], quality)
        decoded = yuv_to_rgb(torch.cat([luma, model.chroma.synthesise(symbols[1], quality, luma)], 1))
    else:
        decoded = (model.luma.synthesise(symbols[0], quality) + 0.5).expand_as(rgb)
    total = distortion(rgb, decoded.clamp(0, 1), quality, LossWeights(), sparse=True).sum() * rgb[0, 0].numel()
    for branch, values in zip((model.luma, model.chroma), symbols, strict=False):
        predicted = branch.entropy(values, quality)
        total = total + logistic_bits(values - predicted.mean, predicted.scale).sum()
        hyper_error = round_through(predicted.hyper_latent) - predicted.hyper_mean
        total = total + logistic_bits(hyper_error, predicted.hyper_scale).sum()
    return total


def refine(network: Network, pixels: np.ndarray, plain: Symbols, level: int, effort: int) -> Symbols:
    """Other symbols for the same picture, which usually cost less."""
    refined, steps = [whole.copy() for whole in plain], STEPS[effort]
    generator = torch.Generator().manual_seed(0)
    for part in halo_tiles(plain[0].shape, _TILE, _MARGIN):
        rgb = to_rgb(network, pixels, part.outer)
        with torch.no_grad():
            values = [latent.contiguous().requires_grad_() for latent in latents(network, rgb, level, len(plain) > 1)]
        moments = [(torch.zeros_like(latent), torch.zeros_like(latent)) for latent in values]
        for step in range(1, steps + 1):
            temperature = _HOTTEST * (_COLDEST / _HOTTEST) ** (step / steps)
            with torch.enable_grad():
                drawn = [_soft_round(latent, temperature, generator) for latent in values]
                gradients = torch.autograd.grad(_loss(network, rgb, drawn, level), values)
            rate = min(_TRAVEL / steps, _MAX_RATE) * (1 - 0.99**step) ** 0.5 / (1 - 0.9**step)
            for latent, gradient, (momentum, variance) in zip(values, gradients, moments, strict=True):
                momentum.lerp_(gradient, 0.1)
                variance.lerp_(gradient * gradient, 0.01)
                latent.data.addcdiv_(momentum, variance.sqrt() + 1e-3, value=-rate)
        for whole, latent in zip(refined, values, strict=True):
            whole[part.core] = to_symbols(latent.detach())[part.inner]
    return refined


@torch.no_grad()
def distortion_bits(network: Network, pixels: np.ndarray, decoded: np.ndarray, level: int) -> float:
    """What the loss charges for the difference between two pictures."""
    total = 0.0
    for part in halo_tiles(latent_shape(*pixels.shape[:2]), _TILE, 0):
        first, second = (to_rgb(network, each, part.core) for each in (pixels, decoded))
        total += (
            distortion(first, second, network.quality(level), LossWeights(), sparse=False).item() * first[0, 0].numel()
        )
    return total
