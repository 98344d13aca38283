"""What higher efforts charge for a picture's errors. Call these within `TorchModel.run`."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ....formats.slic_constants import TUNES
from ....models.slic.loss import TUNED_WEIGHTS, LossWeights, distortion, perceptual_distortion
from ....models.slic.model import yuv_to_rgb
from ...common.tiling import Window, halo_tiles
from ..bitstream.network import latent_shape
from ..bitstream.setting import Setting
from ..torch_model import TorchModel
from .analysis import yuv_under

#: Latent positions along the side of what is looked at in one go, and the margin around it.
TILE, MARGIN = 48, 3
#: For a model without tunes: more MSE than in its training, whose weights would give nearly all of the gain to MS-SSIM.
_UNTUNED_WEIGHTS = LossWeights(mse=0.0095, ms_ssim=3.5, ciede2000=0.11)


def rgb_under(network: TorchModel, pixels: np.ndarray, window: Window) -> Tensor:
    return yuv_to_rgb(network.tensor(yuv_under(pixels, window)))


def _in_bits(rgb: Tensor, decoded: Tensor, setting: Setting, tuned: bool) -> Tensor:
    """It looks at every pixel: descent would hide its errors in those that a sparse loss skips."""
    pictures = rgb, decoded.clamp(0, 1), rgb.new_full((1,), setting.quality)
    if TUNES[setting.tune] == "perceptual":
        return perceptual_distortion(*pictures, sparse=False).sum() * rgb[0, 0].numel()
    weights = TUNED_WEIGHTS if tuned else _UNTUNED_WEIGHTS
    return distortion(*pictures, weights, sparse=False).sum() * rgb[0, 0].numel()


def distortion_slopes(
    network: TorchModel, rgb: Tensor, symbols: Sequence[Tensor], setting: Setting
) -> tuple[Tensor, ...]:
    """The gradient by each branch's symbols, in bits per step."""
    symbols = [each.clone().requires_grad_() for each in symbols]
    with torch.enable_grad():
        bits = _in_bits(rgb, network.rgb(symbols, setting), setting, network.network.settings.tuned)
        return torch.autograd.grad(bits, symbols)


def distortion_bits(network: TorchModel, pixels: np.ndarray, decoded: np.ndarray, setting: Setting) -> float:
    """The charge for the difference between two pictures."""
    total = 0.0
    for part in halo_tiles(latent_shape(*pixels.shape[:2]), TILE, 0):
        first, second = (rgb_under(network, each, part.core) for each in (pixels, decoded))
        total += _in_bits(first, second, setting, network.network.settings.tuned).item()
    return total
