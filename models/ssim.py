"""Differentiable SSIM and MS-SSIM (Wang et al. 2003, 2004) for pictures from 0 to 1."""

import torch
from torch import Tensor
from torch.nn import functional

from .layers import channels_last

#: The side of the Gaussian window, in pixels, and its standard deviation.
WINDOW = 11
_SIGMA = 1.5
#: The exponent of each of MS-SSIM's scales, finest first.
_SCALE_WEIGHTS = (0.0448, 0.2856, 0.3001, 0.2363, 0.1333)
#: SSIM's stabilising constants C1 and C2.
_LUMINANCE_FLOOR = 0.01**2
_CONTRAST_FLOOR = 0.03**2
#: A scale's similarity is raised to at least this, since a negative one has no fractional power.
_MIN_SIMILARITY = 1e-4
#: The number of finest scales to which the `stride` of `ms_ssim` applies.
_STRIDED_SCALES = 2
#: Up to this side, dense matrix products are several times quicker than torch's depthwise convolution and its gradient.
_MAX_MATRIX_SIDE = 320


def ms_ssim_min_side(window: int = WINDOW) -> int:
    """Return the least side of a picture for which a Gaussian `window` of that side fits every scale of MS-SSIM."""
    return window << (len(_SCALE_WEIGHTS) - 1)


def _convolution_matrix(taps: Tensor, size: int, stride: int) -> Tensor:
    """Return the banded matrix (outputs, size) that filters `size` samples with `taps`, at `stride` and unpadded."""
    count = size - len(taps) + 1
    # Repeating a pattern that is one longer than a row shifts the taps by one place from row to row.
    banded = functional.pad(taps, (0, count)).repeat(count)[: count * size].reshape(count, size)
    return banded[::stride].contiguous()


def gaussian_blur(maps: Tensor, window: int = WINDOW, stride: int = 1) -> Tensor:
    """Blur `maps` (batch, channels, H, W) with SSIM's Gaussian, cut to `window` pixels each way.

    There is no padding: the result has every `stride`-th position at which the whole window fits.
    """
    offsets = torch.arange(window, device=maps.device, dtype=maps.dtype) - window // 2
    taps = torch.softmax(-(offsets**2) / (2 * _SIGMA**2), 0)
    batch, channels, height, width = maps.shape
    if max(height, width) <= _MAX_MATRIX_SIDE:
        along_rows = maps @ _convolution_matrix(taps, width, stride).T
        return _convolution_matrix(taps, height, stride).expand(batch, channels, -1, -1) @ along_rows
    taps = taps.expand(channels, 1, window)
    maps = functional.conv2d(channels_last(maps), taps[..., None], stride=(stride, 1), groups=channels)
    return functional.conv2d(maps, taps[:, :, None], stride=(1, stride), groups=channels)


def _ssim_terms(first: Tensor, second: Tensor, window: int, stride: int = 1) -> tuple[Tensor, Tensor]:
    """Return the maps of SSIM's luminance term and contrast-structure term for two pictures (batch, channels, H, W).

    The statistics are taken in a Gaussian `window` at every `stride`-th position. They are those of the pictures' sum
    and difference, which needs four blurs in place of five.
    """
    centred_sum = first + second - 1
    difference = first - second
    powers = torch.cat([centred_sum, difference, centred_sum * centred_sum, difference * difference], 1)
    sum_mean, difference_mean, sum_square, difference_square = gaussian_blur(powers, window, stride).chunk(4, 1)
    sum_variance = sum_square - sum_mean**2
    difference_variance = difference_square - difference_mean**2
    luminance = 1 - 2 * difference_mean**2 / ((sum_mean + 1) ** 2 + difference_mean**2 + 2 * _LUMINANCE_FLOOR)
    structure = 1 - 2 * difference_variance / (sum_variance + difference_variance + 2 * _CONTRAST_FLOOR)
    return luminance, structure


def ssim(first: Tensor, second: Tensor) -> Tensor:
    """Return the SSIM (batch,) of two pictures (batch, channels, H, W) from 0 to 1, as the mean over the channels."""
    luminance, structure = _ssim_terms(first, second, WINDOW)
    return (luminance * structure).mean((1, 2, 3))


def ms_ssim(first: Tensor, second: Tensor, window: int = WINDOW, stride: int = 1) -> Tensor:
    """Return the MS-SSIM (batch,) of two pictures (batch, channels, H, W) from 0 to 1, as the mean over the channels.

    `window` is the side of the Gaussian window. A `stride` of 2 samples the two finest scales more sparsely, which is
    close enough for a loss.
    """
    product = first.new_ones(first.shape[:2])
    for scale, weight in enumerate(_SCALE_WEIGHTS):
        if scale > 0:
            first, second = functional.avg_pool2d(first, 2), functional.avg_pool2d(second, 2)
        luminance, structure = _ssim_terms(first, second, window, stride if scale < _STRIDED_SCALES else 1)
        is_coarsest = scale == len(_SCALE_WEIGHTS) - 1
        similarity = luminance * structure if is_coarsest else structure
        product = product * similarity.mean((2, 3)).clamp_min(_MIN_SIMILARITY) ** weight
    return product.mean(1)
