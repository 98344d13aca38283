"""The distortions that slic is trained on, weighted by the quality so that they count in bits per pixel."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ...formats.slic_constants import STEP_CENTRE, STEP_SPAN
from ..ciede2000 import ciede2000, srgb_to_lab
from ..ssim import ms_ssim, ms_ssim_min_side
from ..ssimulacra2 import ssimulacra2

#: The side of MS-SSIM's window, in pixels.
_SSIM_WINDOW = 7
#: Smooths CIEDE2000 near a difference of zero, for the sake of its gradient.
_CIEDE2000_SOFTNESS = 0.01
#: A sparse CIEDE2000 takes one pixel in this many. It is coprime to the block size, so no position is favoured.
_SPARSE_PIXEL_STRIDE = 5

#: Each term's weight grows as the inverse quantiser step to these powers. CIEDE2000's power is 1.
_MSE_POWER = 2
_MS_SSIM_POWER = 1.7
_LUMINANCE_POWER = 2.2
_SSIMULACRA2_POWER = 1.6


@dataclass(frozen=True)
class LossWeights:
    """The bits per pixel that one unit of each distortion is worth, where `log_inverse_step` is zero."""

    mse: float = 0.0065
    ms_ssim: float = 7.0
    ciede2000: float = 0.14


#: The weights of version 2's `psnr` tune. The defaults above are version 1's.
PSNR_TUNE_WEIGHTS = LossWeights(mse=0.0125, ms_ssim=6.0, ciede2000=0.09)
#: The weights of the `perceptual` tune, which has two more terms.
_PERCEPTUAL_WEIGHTS = LossWeights(mse=0.0025, ms_ssim=0.0, ciede2000=0.09)
_SSIMULACRA2_WEIGHT = 0.013
_LUMINANCE_WEIGHT = 0.0075
_RGB_TO_LUMINANCE = (0.27, 0.64, 0.09)


def log_inverse_step(quality: Tensor) -> Tensor:
    """Return the logarithm of the inverse quantiser step, up to a constant, for each `quality` from -1 to 1."""
    return STEP_CENTRE + STEP_SPAN * quality.flatten()


def distortion(original: Tensor, decoded: Tensor, quality: Tensor, weights: LossWeights, sparse: bool) -> Tensor:
    """Return each picture's weighted sum of MSE, MS-SSIM and CIEDE2000 (the paper's equation 2), in bits per pixel.

    The pictures are RGB (batch, 3, height, width) from 0 to 1. Each has a `quality` from -1 to 1, which scales the
    `weights`. With `sparse`, MS-SSIM looks at a quarter of the positions and CIEDE2000 at a fifth, for speed.
    """
    log_gain = log_inverse_step(quality)
    total = weights.mse * torch.exp(_MSE_POWER * log_gain) * ((255 * (original - decoded)) ** 2).mean((1, 2, 3))
    if weights.ms_ssim and min(original.shape[2:]) >= ms_ssim_min_side(_SSIM_WINDOW):
        similarity = ms_ssim(original, decoded, _SSIM_WINDOW, stride=2 if sparse else 1)
        total = total + weights.ms_ssim * torch.exp(_MS_SSIM_POWER * log_gain) * (1 - similarity)
    if weights.ciede2000:
        stride = _SPARSE_PIXEL_STRIDE if sparse else 1
        original_lab = srgb_to_lab(original.flatten(2)[..., ::stride])
        decoded_lab = srgb_to_lab(decoded.flatten(2)[..., ::stride])
        weight = weights.ciede2000 * torch.exp(log_gain)
        total = total + weight * ciede2000(original_lab, decoded_lab, _CIEDE2000_SOFTNESS).mean(1)
    return total


def perceptual_distortion(original: Tensor, decoded: Tensor, quality: Tensor, sparse: bool) -> Tensor:
    """Return each picture's distortion for the perceptual tune, in bits per pixel.

    The pictures are RGB (batch, 3, height, width) from 0 to 1, each with a `quality` from -1 to 1. With `sparse`,
    CIEDE2000 looks at a fifth of the pixels.

    SSIMULACRA 2 is the main term. It forgives much beside strong edges and at the finest scale, so a squared error,
    mostly of luminance, preserves thin lines and limits ringing. CIEDE2000 preserves the colours.
    """
    log_gain = log_inverse_step(quality)
    total = distortion(original, decoded, quality, _PERCEPTUAL_WEIGHTS, sparse)
    luminance_error = 255 * original.new_tensor([_RGB_TO_LUMINANCE]) @ (original - decoded).flatten(2)
    total = total + _LUMINANCE_WEIGHT * torch.exp(_LUMINANCE_POWER * log_gain) * (luminance_error**2).mean((1, 2))
    weight = _SSIMULACRA2_WEIGHT * torch.exp(_SSIMULACRA2_POWER * log_gain)
    return total + weight * (100 - ssimulacra2(original, decoded, crop=True))
