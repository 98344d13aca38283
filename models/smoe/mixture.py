"""The fixed, differentiable decoder for radial kernels (the paper's equation 5), and gradient descent through it.

Blocks are (n, side, side). Centres are (n, kernels, 2) as (y, x), from 0 to 1 across the block.
"""

import torch
from torch import Tensor

from ...formats.smoe_constants import BANDWIDTH

#: Regularises the least-squares experts, for each pixel. It keeps them defined when two kernels coincide.
_RIDGE = 1e-5
#: Adam's two running means: the share of each that is new at every step, and the share that stays.
_MOMENTUM_UPDATE, _MOMENTUM_DECAY = 0.3, 0.7
_VARIANCE_UPDATE, _VARIANCE_DECAY = 0.1, 0.9
_ADAM_EPSILON = 1e-20


def gates(centres: Tensor, side: int, bandwidth: float = BANDWIDTH) -> Tensor:
    """Return the gates (n, kernels, side * side) of radial kernels at the pixels of `side` by `side` blocks.

    A kernel is `exp(-bandwidth * distance**2)` around one of `centres` (n, kernels, 2). A pixel's gates sum to one.
    """
    positions = (torch.arange(side, device=centres.device) + 0.5) / side
    logits_y, logits_x = (-bandwidth * (positions - centres[..., None]) ** 2).unbind(2)
    return torch.softmax((logits_y[..., :, None] + logits_x[..., None, :]).flatten(2), 1)


def mix(gate_values: Tensor, experts: Tensor) -> Tensor:
    """Return flattened blocks (n, pixels): the sum of `experts` (n, kernels) by `gate_values` (n, kernels, pixels)."""
    return (gate_values * experts[..., None]).sum(1)


@torch.no_grad()
def best_experts(gate_values: Tensor, blocks: Tensor) -> Tensor:
    """Return the least-squares experts (n, kernels) for `blocks` (n, side, side), given gates (n, kernels, pixels).

    At that optimum the error's gradient through the experts is zero, so none is recorded.
    """
    pixels = blocks.flatten(1)
    mean = pixels.mean(1, keepdim=True)
    gram = gate_values @ gate_values.transpose(1, 2)
    gram.diagonal(dim1=1, dim2=2).add_(_RIDGE * pixels.shape[1])
    return mean + torch.linalg.solve(gram, (gate_values * (pixels - mean)[:, None]).sum(2))


def approximate_blocks(centres: Tensor, blocks: Tensor, bandwidth: float = BANDWIDTH) -> Tensor:
    """Approximate `blocks` (n, side, side) by radial kernels at `centres` (n, kernels, 2), with the best experts."""
    gate_values = gates(centres, blocks.shape[1], bandwidth)
    return mix(gate_values, best_experts(gate_values, blocks)).reshape(blocks.shape)


def descend(centres: Tensor, blocks: Tensor, steps: int, learning_rate: float, bandwidth: float = BANDWIDTH) -> Tensor:
    """Move kernel `centres` (n, kernels, 2) by `steps` of Adam, to lower the squared error on `blocks` (n, side, side).

    The rate falls linearly from `learning_rate` to zero. A block's coordinates share one estimate of the variance.
    """
    if not steps:
        return centres
    momentum = torch.zeros_like(centres)
    variance = torch.zeros_like(centres[:, :1, :1])
    for step in range(1, steps + 1):
        with torch.enable_grad():
            centres = centres.detach().requires_grad_()
            squared_error = ((approximate_blocks(centres, blocks, bandwidth) - blocks) ** 2).sum()
            (gradient,) = torch.autograd.grad(squared_error, centres)
        momentum.lerp_(gradient, _MOMENTUM_UPDATE)
        variance.lerp_((gradient**2).mean((1, 2), keepdim=True), _VARIANCE_UPDATE)
        unbiased_momentum = momentum / (1 - _MOMENTUM_DECAY**step)
        unbiased_variance = variance / (1 - _VARIANCE_DECAY**step)
        direction = unbiased_momentum / (unbiased_variance + _ADAM_EPSILON).sqrt()
        centres = (centres.detach() - learning_rate * (1 - (step - 1) / steps) * direction).clamp(0, 1)
    return centres
