"""The fixed decoder for radial kernels (the paper's equation 5), differentiable, and descent through it.

Blocks are (n, side, side). Centres are (n, kernels, 2) as (y, x), from 0 to 1 across the block.
"""

import torch
from torch import Tensor

from .settings import BANDWIDTH

# Keeps the solve defined when two kernels coincide.
_RIDGE = 1e-5


def gates(centres: Tensor, side: int, bandwidth: float = BANDWIDTH) -> Tensor:
    """-> (n, kernels, side * side), summing to one over the kernels."""
    samples = (torch.arange(side, device=centres.device) + 0.5) / side
    down, across = (-bandwidth * (samples - centres[..., None]) ** 2).unbind(2)
    return torch.softmax((down[..., :, None] + across[..., None, :]).flatten(2), 1)


def mix(weights: Tensor, experts: Tensor) -> Tensor:
    """Gates and experts (n, kernels) -> flattened blocks."""
    return (weights * experts[..., None]).sum(1)


@torch.no_grad()
def best_experts(weights: Tensor, blocks: Tensor) -> Tensor:
    """Least squares. At that optimum the error's gradient through the experts is zero, so none is kept."""
    pixels = blocks.flatten(1)
    mean = pixels.mean(1, keepdim=True)
    gram = weights @ weights.transpose(1, 2)
    gram.diagonal(dim1=1, dim2=2).add_(_RIDGE * pixels.shape[1])
    return mean + torch.linalg.solve(gram, (weights * (pixels - mean)[:, None]).sum(2))


def fit(centres: Tensor, blocks: Tensor, bandwidth: float = BANDWIDTH) -> Tensor:
    """The blocks as these centres and their best experts draw them."""
    weights = gates(centres, blocks.shape[1], bandwidth)
    return mix(weights, best_experts(weights, blocks)).reshape(blocks.shape)


def descend(centres: Tensor, blocks: Tensor, steps: int, rate: float, bandwidth: float = BANDWIDTH) -> Tensor:
    """Move the centres by Adam, with a rate that falls to zero, to lower each block's squared error."""
    if not steps:
        return centres
    momentum, variance = torch.zeros_like(centres), torch.zeros_like(centres[:, :1, :1])
    for step in range(1, steps + 1):
        with torch.enable_grad():
            centres = centres.detach().requires_grad_()
            (gradient,) = torch.autograd.grad(((fit(centres, blocks, bandwidth) - blocks) ** 2).sum(), centres)
        momentum.lerp_(gradient, 0.3)
        variance.lerp_((gradient**2).mean((1, 2), keepdim=True), 0.1)
        direction = momentum / (1 - 0.7**step) / (variance / (1 - 0.9**step) + 1e-20).sqrt()
        centres = (centres.detach() - rate * (1 - (step - 1) / steps) * direction).clamp(0, 1)
    return centres
