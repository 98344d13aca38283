"""The distortion that higher efforts minimise, weighted so that it counts in bits. Use it within `TorchModel.run`."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ....formats.slic_constants import TUNES
from ....models.slic.loss import PSNR_TUNE_WEIGHTS, LossWeights, distortion, perceptual_distortion
from ....models.slic.transforms import yuv_to_rgb
from ...common.tiling import Window, halo_tiles
from ..bitstream.network import latent_shape
from ..bitstream.setting import Setting
from ..torch_model import TorchModel
from .analysis import yuv_in_window

#: The side of the tiles in which the distortion is measured, and the margin around them, in latent positions.
REFINE_TILE_SIDE = 48
REFINE_MARGIN = 3
#: Version 1 weighs MSE more here than in its training, whose weights would give nearly all of the gain to MS-SSIM.
_V1_WEIGHTS = LossWeights(mse=0.0095, ms_ssim=3.5, ciede2000=0.11)


def rgb_in_window(model: TorchModel, pixels: np.ndarray, window: Window) -> Tensor:
    """Return the `pixels` under a `window` of latent positions as RGB (1, 3, height, width) on the model's device."""
    return yuv_to_rgb(model.tensor(yuv_in_window(pixels, window)))


def _weighted_distortion(model: TorchModel, original: Tensor, decoded: Tensor, setting: Setting) -> Tensor:
    """Return the total distortion in bits between RGB pictures (1, 3, height, width), at a quality and tune.

    The model's version decides the weights. Every pixel counts: a search would hide errors in any that were skipped.
    """
    decoded = decoded.clamp(0, 1)
    quality = original.new_full((1,), setting.quality)
    if TUNES[setting.tune] == "perceptual":
        per_pixel = perceptual_distortion(original, decoded, quality, sparse=False)
    else:
        weights = PSNR_TUNE_WEIGHTS if model.network.version.has_tunes else _V1_WEIGHTS
        per_pixel = distortion(original, decoded, quality, weights, sparse=False)
    return per_pixel.sum() * original[0, 0].numel()


def distortion_gradients(
    model: TorchModel, original: Tensor, symbols: Sequence[Tensor], setting: Setting
) -> tuple[Tensor, ...]:
    """Return the distortion's gradient with respect to each branch's `symbols`, in bits per quantiser step.

    The distortion is between the RGB `original` and what `model` synthesises at the quality and tune of `setting`.
    """
    symbols = [branch_symbols.clone().requires_grad_() for branch_symbols in symbols]
    with torch.enable_grad():
        bits = _weighted_distortion(model, original, model.synthesise_rgb(symbols, setting), setting)
        return torch.autograd.grad(bits, symbols)


def distortion_bits(model: TorchModel, original: np.ndarray, decoded: np.ndarray, setting: Setting) -> float:
    """Return the distortion between two whole arrays of pixels, as the bits that it is worth at a quality and tune."""
    total = 0.0
    for tile in halo_tiles(latent_shape(*original.shape[:2]), REFINE_TILE_SIDE, 0):
        original_rgb = rgb_in_window(model, original, tile.core)
        decoded_rgb = rgb_in_window(model, decoded, tile.core)
        total += _weighted_distortion(model, original_rgb, decoded_rgb, setting).item()
    return total
