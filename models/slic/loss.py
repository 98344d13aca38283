"""The paper's three-part distortion (equation 2), with weights that follow the quality."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ...formats.slic_constants import STEP_CENTRE, STEP_SPAN
from ..ciede2000 import ciede2000, srgb_to_lab
from ..ssim import ms_ssim, ms_ssim_min_side
from ..ssimulacra2 import ssimulacra2

_WINDOW = 7
_SOFTNESS = 0.01


@dataclass(frozen=True)
class LossWeights:
    """Bits per pixel that one unit of each distortion is worth, at a fineness of zero."""

    mse: float = 0.0065
    ms_ssim: float = 7.0
    ciede2000: float = 0.14


#: For the `psnr` tune of a model that has tunes.
TUNED_WEIGHTS = LossWeights(mse=0.0125, ms_ssim=6.0, ciede2000=0.09)
_PERCEPTUAL_WEIGHTS = LossWeights(mse=0.0025, ms_ssim=0.0, ciede2000=0.09)
_SSIMULACRA2_WEIGHT, _LUMINANCE_WEIGHT = 0.013, 0.0075
_LUMINANCE = (0.27, 0.64, 0.09)


def fineness(quality: Tensor) -> Tensor:
    """The log of the inverse quantiser step, up to a constant: (batch,)."""
    return STEP_CENTRE + STEP_SPAN * quality.flatten()


def distortion(original: Tensor, decoded: Tensor, quality: Tensor, weights: LossWeights, sparse: bool) -> Tensor:
    """RGB pictures from 0 to 1 -> each one's distortion in bits per pixel: (batch,).

    With `sparse`, the two perceptual terms look at a quarter of the positions.
    """
    fine = fineness(quality)
    total = weights.mse * torch.exp(2 * fine) * ((255 * (original - decoded)) ** 2).mean((1, 2, 3))
    if weights.ms_ssim and min(original.shape[2:]) >= ms_ssim_min_side(_WINDOW):
        similarity = ms_ssim(original, decoded, _WINDOW, stride=2 if sparse else 1)
        total = total + weights.ms_ssim * torch.exp(1.7 * fine) * (1 - similarity)
    if weights.ciede2000:
        # Five is coprime to the block size, so no position within a block is favoured.
        every = 5 if sparse else 1
        first, second = (srgb_to_lab(rgb.flatten(2)[..., ::every]) for rgb in (original, decoded))
        total = total + weights.ciede2000 * torch.exp(fine) * ciede2000(first, second, _SOFTNESS).mean(1)
    return total


def perceptual_distortion(original: Tensor, decoded: Tensor, quality: Tensor, sparse: bool) -> Tensor:
    """As `distortion`, for the perceptual tune.

    SSIMULACRA 2 leads. It forgives much beside strong edges and at the finest scale, so a squared error, mostly of
    luminance, holds thin lines and keeps ringing down; and CIEDE2000 holds the colours.
    """
    fine = fineness(quality)
    total = distortion(original, decoded, quality, _PERCEPTUAL_WEIGHTS, sparse)
    luminance_error = 255 * original.new_tensor([_LUMINANCE]) @ (original - decoded).flatten(2)
    total = total + _LUMINANCE_WEIGHT * torch.exp(2.2 * fine) * (luminance_error**2).mean((1, 2))
    return total + _SSIMULACRA2_WEIGHT * torch.exp(1.6 * fine) * (100 - ssimulacra2(original, decoded, crop=True))
