"""Differentiable stand-ins for quantisation and for the size of the coded symbols."""

import math

import torch
from torch import Tensor
from torch.nn import functional

from ..formats.distribution import (
    BELL_CUBIC,
    BELL_LINEAR,
    BELL_LOGISTIC_SHARE,
    MAX_LOG_SCALE,
    MIN_LOG_SCALE,
    PROBABILITY_BITS,
    SCALE_FLOOR_LOG2,
)

# Training may go a little under the bank's smallest scale, so that a channel there can still recover.
_LOG_SCALE_SLACK = 4


def scale_of(log_scale: Tensor) -> Tensor:
    return 2.0**SCALE_FLOOR_LOG2 + torch.exp2(log_scale.float().clamp(MIN_LOG_SCALE - _LOG_SCALE_SLACK, MAX_LOG_SCALE))


def logistic_bits(error: Tensor, scale: Tensor) -> Tensor:
    """Bits for the unit bin that lies `error` from the mean, element by element.

    Past the coder's precision the cost grows only logarithmically, as that of an escape does.
    """
    sharpness = 1 / scale
    nats = (
        functional.softplus((error - 0.5) * sharpness)
        + functional.softplus((-error - 0.5) * sharpness)
        - torch.log(1 - torch.exp(-sharpness))
    )
    bits = nats / math.log(2)
    return bits.clamp(max=PROBABILITY_BITS) + torch.log1p(functional.relu(bits - PROBABILITY_BITS))


def bell_bits(error: Tensor, scale: Tensor) -> Tensor:
    """As `logistic_bits`, for the bell."""
    # On the lower side, where float32 keeps small probabilities.
    edges = ((edge - error.abs()) / scale for edge in (0.5, -0.5))
    upper, lower = (torch.sigmoid(edge * (float(BELL_LINEAR) + float(BELL_CUBIC) * edge * edge)) for edge in edges)
    return -torch.log2(torch.lerp(upper - lower, torch.exp2(-logistic_bits(error, scale)), float(BELL_LOGISTIC_SHARE)))


def round_through(values: Tensor) -> Tensor:
    """Round, with the gradient of the identity."""
    return values + (values.round() - values).detach()


def add_noise(values: Tensor) -> Tensor:
    return values + torch.rand_like(values) - 0.5


def signed_log(values: Tensor) -> Tensor:
    """Compress a wide range for a network's input; odd, and near the identity at zero."""
    return torch.sign(values) * torch.log1p(values.abs())
