"""Differentiable stand-ins for quantisation and for the size of the coded symbols."""

import math

import torch
from torch import Tensor
from torch.nn import functional

from ..formats.distribution import (
    MAX_LOG_SCALE,
    MIN_LOG_SCALE,
    NEAR_GAUSSIAN_CUBIC,
    NEAR_GAUSSIAN_LINEAR,
    NEAR_GAUSSIAN_LOGISTIC_SHARE,
    PROBABILITY_BITS,
    SCALE_FLOOR_LOG2,
)

#: Training may go this many octaves under the table set's smallest scale, so that a channel there can still recover.
_LOG_SCALE_SLACK = 4


def scale_from_log(log_scale: Tensor) -> Tensor:
    """Turn a network's base-2 `log_scale` into a distribution's scale, with the limits and floor of the table sets."""
    clamped = log_scale.float().clamp(MIN_LOG_SCALE - _LOG_SCALE_SLACK, MAX_LOG_SCALE)
    return 2.0**SCALE_FLOOR_LOG2 + torch.exp2(clamped)


def logistic_bits(error: Tensor, scale: Tensor) -> Tensor:
    """Return the bits that each symbol costs under a logistic distribution of that `scale`, with bins of width 1.

    `error` is the symbol less the distribution's mean. Past the coder's precision the cost grows only logarithmically,
    as that of an escape code does.
    """
    inverse_scale = 1 / scale
    nats = (
        functional.softplus((error - 0.5) * inverse_scale)
        + functional.softplus((-error - 0.5) * inverse_scale)
        - torch.log(1 - torch.exp(-inverse_scale))
    )
    bits = nats / math.log(2)
    return bits.clamp(max=PROBABILITY_BITS) + torch.log1p(functional.relu(bits - PROBABILITY_BITS))


def near_gaussian_bits(error: Tensor, scale: Tensor) -> Tensor:
    """Return the bits that each symbol costs under a near-Gaussian of that `scale`, with bins of width 1.

    `error` is the symbol less the distribution's mean. The distribution, which `formats/distribution.py` defines, is
    an approximate Gaussian mixed with a small share of the logistic for its tails.
    """
    # The bin is mirrored to the lower side of the mean, where float32 keeps small probabilities.
    edges = ((edge - error.abs()) / scale for edge in (0.5, -0.5))
    upper, lower = (
        torch.sigmoid(edge * (float(NEAR_GAUSSIAN_LINEAR) + float(NEAR_GAUSSIAN_CUBIC) * edge * edge)) for edge in edges
    )
    gaussian_probability = upper - lower
    logistic_probability = torch.exp2(-logistic_bits(error, scale))
    return -torch.log2(torch.lerp(gaussian_probability, logistic_probability, float(NEAR_GAUSSIAN_LOGISTIC_SHARE)))


def round_straight_through(values: Tensor) -> Tensor:
    """Round `values`, but pass gradients through as if nothing had been done (the straight-through estimator)."""
    return values + (values.round() - values).detach()


def add_noise(values: Tensor) -> Tensor:
    """Add uniform noise from -0.5 to 0.5, which stands in for rounding during training."""
    return values + torch.rand_like(values) - 0.5


def signed_log(values: Tensor) -> Tensor:
    """Return `sign(x) * log(1 + |x|)`, which compresses a large range for a network's input and keeps small values."""
    return torch.sign(values) * torch.log1p(values.abs())
