"""Differentiable SSIM and MS-SSIM (Wang et al. 2003, 2004) for pictures from 0 to 1."""

import torch
from torch import Tensor
from torch.nn import functional

from .layers import channels_last

_SCALE_WEIGHTS = (0.0448, 0.2856, 0.3001, 0.2363, 0.1333)
_SIGMA = 1.5
_LUMINANCE_FLOOR = 0.01**2
_CONTRAST_FLOOR = 0.03**2
WINDOW = 11
#: Up to this side, dense matrix products are several times quicker than torch's depthwise convolution and its gradient.
_LARGEST_BAND = 320


def ms_ssim_min_side(window: int = WINDOW) -> int:
    return window << (len(_SCALE_WEIGHTS) - 1)


def _band(taps: Tensor, size: int, stride: int) -> Tensor:
    """A convolution along `size` samples, as a matrix (outputs, size)."""
    count = size - len(taps) + 1
    return functional.pad(taps, (0, count)).repeat(count)[: count * size].reshape(count, size)[::stride].contiguous()


def blur(maps: Tensor, window: int = WINDOW, stride: int = 1) -> Tensor:
    """The Gaussian means of (batch, channels, H, W), wherever the whole window fits."""
    offsets = torch.arange(window, device=maps.device, dtype=maps.dtype) - window // 2
    taps = torch.softmax(-(offsets**2) / (2 * _SIGMA**2), 0)
    if max(maps.shape[2:]) <= _LARGEST_BAND:
        across = maps @ _band(taps, maps.shape[3], stride).T
        return _band(taps, maps.shape[2], stride).expand(*maps.shape[:2], -1, -1) @ across
    taps = taps.expand(maps.shape[1], 1, window)
    maps = functional.conv2d(channels_last(maps), taps[..., None], stride=(stride, 1), groups=maps.shape[1])
    return functional.conv2d(maps, taps[:, :, None], stride=(1, stride), groups=maps.shape[1])


def _similarity(first: Tensor, second: Tensor, window: int, stride: int = 1) -> tuple[Tensor, Tensor]:
    """Maps of the luminance term and of the contrast-structure term."""
    total, difference = first + second - 1, first - second
    moments = blur(torch.cat([total, difference, total * total, difference * difference], 1), window, stride)
    total_mean, difference_mean, total_square, difference_square = moments.chunk(4, 1)
    total_variance = total_square - total_mean**2
    difference_variance = difference_square - difference_mean**2
    luminance = 1 - 2 * difference_mean**2 / ((total_mean + 1) ** 2 + difference_mean**2 + 2 * _LUMINANCE_FLOOR)
    structure = 1 - 2 * difference_variance / (total_variance + difference_variance + 2 * _CONTRAST_FLOOR)
    return luminance, structure


def ssim(first: Tensor, second: Tensor) -> Tensor:
    """(batch, channels, H, W) twice -> (batch,), the mean over channels."""
    luminance, structure = _similarity(first, second, WINDOW)
    return (luminance * structure).mean((1, 2, 3))


def ms_ssim(first: Tensor, second: Tensor, window: int = WINDOW, stride: int = 1) -> Tensor:
    """(batch, channels, H, W) twice -> (batch,), the mean over channels.

    A `stride` of 2 samples the two finest scales more sparsely, which is close enough for a loss.
    """
    product = first.new_ones(first.shape[:2])
    for index, weight in enumerate(_SCALE_WEIGHTS):
        if index:
            first, second = functional.avg_pool2d(first, 2), functional.avg_pool2d(second, 2)
        luminance, structure = _similarity(first, second, window, stride if index < 2 else 1)
        term = luminance * structure if index == len(_SCALE_WEIGHTS) - 1 else structure
        product = product * term.mean((2, 3)).clamp_min(1e-4) ** weight
    return product.mean(1)
