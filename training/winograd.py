"""3x3 convolutions for training on a CPU: with their gradients, the kernels take about half of torch's time.

Inside the operators, features are (batch, rows, columns, channels), with zeros around them.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from .. import kernels
from ..codec.common.layers import LINEAR, Convolution
from ..models.layers import DetailConv, PlainConv

# G of Lavin and Gray (2016), which takes three taps to six points.
_POINTS = np.array([[6, 0, 0], [-4, -4, -4], [-4, 4, -4], [1, 2, 4], [1, -2, 4], [0, 0, 24]], np.float32) / 24
_TAPS_TO_POINTS = np.kron(_POINTS, _POINTS)


def _array(tensor: Tensor) -> np.ndarray:
    return tensor.detach().contiguous().numpy()


def _empty_output(features: Tensor, weight: Tensor) -> Tensor:
    return features.new_empty(*features.shape[:3], weight.shape[0])


@torch.library.custom_op("triptych::convolve", mutates_args=())
def _convolve(features: Tensor, weight: Tensor) -> Tensor:
    library, output = kernels.active(), _empty_output(features, weight)
    assert library and weight.shape[1:] == (features.shape[3], 3, 3)
    layer = Convolution(weight.detach().numpy()).struct(library)
    for source, target in zip(_array(features), output.numpy(), strict=True):
        library.convolve(layer, source, *source.shape[:2], LINEAR, None, False, target)
    return output


def _empty_taps(features: Tensor, slopes: Tensor) -> Tensor:
    return features.new_empty(3, 3, features.shape[3], slopes.shape[3])


@torch.library.custom_op("triptych::gradient_by_taps", mutates_args=())
def _gradient_by_taps(features: Tensor, slopes: Tensor) -> Tensor:
    """(3, 3, inputs, outputs)"""
    library, inputs, outputs = kernels.active(), features.shape[3], slopes.shape[3]
    assert library and features.shape[:3] == slopes.shape[:3]
    padded = [width + -width % library.lanes() for width in (inputs, outputs)]
    by_points = torch.zeros(len(_TAPS_TO_POINTS), *padded)
    library.winograd_gradient(_array(features), _array(slopes), *features.shape, outputs, by_points.numpy())
    by_taps = torch.from_numpy(_TAPS_TO_POINTS).T @ by_points.flatten(1)
    return by_taps.reshape(3, 3, *padded)[..., :inputs, :outputs].contiguous()


def _remember(ctx: Any, inputs: tuple[Tensor, Tensor], output: Tensor) -> None:
    ctx.save_for_backward(*inputs)


def _backward(ctx: Any, slopes: Tensor) -> tuple[Tensor | None, Tensor]:
    (features, weight), slopes = ctx.saved_tensors, slopes.contiguous()
    by_features = _convolve(slopes, weight.flip(2, 3).transpose(0, 1)) if ctx.needs_input_grad[0] else None
    return by_features, _gradient_by_taps(features, slopes).permute(3, 2, 0, 1)


_convolve.register_fake(_empty_output)
_convolve.register_autograd(_backward, setup_context=_remember)
_gradient_by_taps.register_fake(_empty_taps)


def convolve(features: Tensor, weight: Tensor, padding: int) -> Tensor:
    """As `conv2d` with a stride of 1, and a padding of 0 or 1. It leaves GPUs and 16-bit types to that."""
    if not features.is_cpu or torch.is_autocast_enabled("cpu"):
        return functional.conv2d(features, weight, padding=padding)
    output = _convolve(features.permute(0, 2, 3, 1).contiguous(), weight)
    return (output if padding else output[:, 1:-1, 1:-1]).permute(0, 3, 1, 2)


def use_kernels(model: nn.Module) -> None:
    """For every 3x3 convolution of `model`, if there are kernels."""
    for module in model.modules() if kernels.active() else ():
        if isinstance(module, PlainConv | DetailConv):
            module.convolve = convolve
