"""SSIMULACRA 2 (Sneyers 2023), differentiable, for sRGB pictures from 0 to 1.

At six scales and in three XYB planes it takes three maps: SSIM's error, edges that were added, and edges that were
lost. A weighted sum of each map's mean and 4-norm becomes a score, on which 100 is perfect, 90 visually lossless,
70 high quality and 30 low.
"""

import torch
from torch import Tensor
from torch.nn import functional

from ..formats.ssimulacra2_constants import (
    CONTRAST_FLOOR,
    MIN_SIDE,
    OPSIN,
    OPSIN_BIAS,
    RADIUS,
    SCALES,
    TO_XYB,
    WEIGHTS,
    XYB_OFFSETS,
    score_of,
)
from .ciede2000 import srgb_to_linear
from .ssim import gaussian_blur

_Y_PLANE = slice(1, 2)
_ALL_PLANES = slice(None)
_TINY = 1e-32


def _linear_to_xyb(linear: Tensor, planes: slice) -> Tensor:
    """Convert linear RGB (batch, 3, H, W) to SSIMULACRA 2's XYB, and return those of its three `planes` asked for."""
    responses = (linear.new_tensor(OPSIN) @ linear.flatten(2) + OPSIN_BIAS).clamp_min(OPSIN_BIAS / 4)
    roots = torch.exp(torch.log(responses) / 3) - OPSIN_BIAS ** (1 / 3)  # Several times quicker than a power.
    xyb = linear.new_tensor(TO_XYB)[planes] @ roots + linear.new_tensor(XYB_OFFSETS)[planes, None]
    return xyb.unflatten(2, linear.shape[2:])


def _mirror_pad(maps: Tensor, axis: int) -> Tensor:
    """Extend `maps` at both ends of `axis` by the blur's radius, with their mirror image."""
    size = maps.shape[axis]
    index = torch.arange(-RADIUS, size + RADIUS, device=maps.device) % (2 * size)
    return maps.index_select(axis, torch.minimum(index, 2 * size - 1 - index))


def _padded_blur(maps: Tensor, crop: bool) -> Tensor:
    """Blur `maps` (batch, channels, H, W) with a Gaussian, and keep their size.

    If they are a `crop` of a larger picture, all edges are mirrored. Otherwise the left and right are padded with
    zeros, as in PyPI's `ssimulacra2`.
    """
    maps = _mirror_pad(maps, 2)
    maps = _mirror_pad(maps, 3) if crop else functional.pad(maps, (RADIUS, RADIUS))
    return gaussian_blur(maps)


def _error_norms(original: Tensor, decoded: Tensor, crop: bool) -> Tensor:
    """Compare two sets of XYB planes (batch, planes, H, W) at one scale, and return (batch, planes, 6).

    The six are the means of SSIM's error, of added edges and of lost edges, and then the 4-norms of the same maps.
    `crop` says that the planes are part of a larger picture, which changes how their edges are padded.
    """
    mean, mean_square = _padded_blur(torch.cat([original, original * original], 1), crop).chunk(2, 1)
    error = decoded - original
    # SSIM is written in terms of the error, so that float32 keeps the small variances.
    moments = _padded_blur(torch.cat([error, error * error, error * original], 1), crop)
    error_mean, error_mean_square, mean_product = moments.chunk(3, 1)
    squared_bias = error_mean * error_mean
    error_variance = error_mean_square - squared_bias
    variance_sum = 2 * (mean_square - mean * mean + mean_product - mean * error_mean) + error_variance
    ssim_error = squared_bias + (1 - squared_bias) * error_variance / (variance_sum + CONTRAST_FLOOR)
    edge_gain = (1 + (decoded - mean - error_mean).abs()) / (1 + (original - mean).abs()) - 1
    error_maps = [functional.relu(values) for values in (ssim_error, edge_gain, -edge_gain)]
    means = [error_map.mean((2, 3)) for error_map in error_maps]
    four_norms = [(error_map.square().square().mean((2, 3)) + _TINY) ** 0.25 for error_map in error_maps]
    return torch.stack(means + four_norms, 2)


def _score(norms: Tensor) -> Tensor:
    """Turn the error norms (batch, planes, scales, 6) into scores (batch,), by SSIMULACRA 2's weights and curve."""
    # With fewer than six scales, the original program takes its weights in order all the same.
    flat = norms.flatten(1)
    return score_of(flat @ flat.new_tensor(WEIGHTS).flatten()[: flat.shape[1]])


def ssimulacra2(original: Tensor, decoded: Tensor, crop: bool = False) -> Tensor:
    """Return the scores (batch,) of two sRGB pictures (batch, 3, H, W) from 0 to 1, with sides of `MIN_SIDE` or more.

    With `crop`, the pictures are taken as parts of larger ones, as a loss needs: all six scales count however small
    they get, and the finest is seen in Y alone, which has all but a ten-thousandth of its weight.
    """
    original, decoded = srgb_to_linear(original), srgb_to_linear(decoded)
    norms_by_scale = []
    for scale in range(SCALES):
        if not crop and min(original.shape[2:]) < MIN_SIDE:
            break
        only_y = crop and scale == 0
        planes = _Y_PLANE if only_y else _ALL_PLANES
        norms = _error_norms(_linear_to_xyb(original, planes), _linear_to_xyb(decoded, planes), crop)
        if only_y:
            norms = functional.pad(norms, (0, 0, 1, 1))  # Zeros stand for the X and B planes.
        norms_by_scale.append(norms)
        original = functional.avg_pool2d(original, 2, ceil_mode=True)
        decoded = functional.avg_pool2d(decoded, 2, ceil_mode=True)
    return _score(torch.stack(norms_by_scale, 2))
