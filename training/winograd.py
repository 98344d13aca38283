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

#: The matrix G of Lavin and Gray (2016), which takes a filter's three taps to six points of the Winograd domain.
_FILTER_TRANSFORM = np.array([[6, 0, 0], [-4, -4, -4], [-4, 4, -4], [1, 2, 4], [1, -2, 4], [0, 0, 24]], np.float32) / 24
#: The same in two dimensions: (36, 9).
_TAPS_TO_POINTS = np.kron(_FILTER_TRANSFORM, _FILTER_TRANSFORM)


def _to_numpy(tensor: Tensor) -> np.ndarray:
    """Return a CPU tensor's values as a contiguous numpy array, which a kernel can read."""
    return tensor.detach().contiguous().numpy()


def _empty_output(features: Tensor, weight: Tensor) -> Tensor:
    """Allocate the result of convolving `features` (batch, rows, columns, inputs) with `weight` (outputs, ...)."""
    return features.new_empty(*features.shape[:3], weight.shape[0])


@torch.library.custom_op("triptych::convolve", mutates_args=())
def _convolve_in_c(features: Tensor, weight: Tensor) -> Tensor:
    """Convolve `features` (batch, rows, columns, inputs) with `weight` (outputs, inputs, 3, 3), padded with zeros.

    The result is (batch, rows, columns, outputs).
    """
    kernels.require(features.dim() == 4, "the features are (batch, rows, columns, channels)")
    kernels.require(weight.shape[1:] == (features.shape[3], 3, 3), "the weights are 3x3, for the features' channels")
    library = kernels.compiled()
    output = _empty_output(features, weight)
    layer = Convolution(weight.detach().numpy()).struct(library)
    for source, target in zip(_to_numpy(features), output.numpy(), strict=True):
        library.convolve(layer, source, *source.shape[:2], LINEAR, None, False, target)
    return output


def _empty_weight_gradient(features: Tensor, output_gradient: Tensor) -> Tensor:
    """Allocate a weight gradient (3, 3, inputs, outputs), with the channel counts of the two channels-last tensors."""
    return features.new_empty(3, 3, features.shape[3], output_gradient.shape[3])


@torch.library.custom_op("triptych::weight_gradient", mutates_args=())
def _weight_gradient_in_c(features: Tensor, output_gradient: Tensor) -> Tensor:
    """Return the loss's gradient with respect to a 3x3 convolution's weights, as (3, 3, inputs, outputs).

    `features` is the convolution's input, (batch, rows, columns, inputs). `output_gradient` is the gradient with
    respect to its output, (batch, rows, columns, outputs).
    """
    kernels.require(features.dim() == output_gradient.dim() == 4, "both tensors are (batch, rows, columns, channels)")
    kernels.require(features.shape[:3] == output_gradient.shape[:3], "the gradient has the features' batch and size")
    library = kernels.compiled()
    inputs, outputs = features.shape[3], output_gradient.shape[3]
    # The kernel works on whole vectors of channels.
    padded_widths = [width + -width % library.lanes() for width in (inputs, outputs)]
    by_points = torch.zeros(len(_TAPS_TO_POINTS), *padded_widths)
    library.winograd_gradient(
        _to_numpy(features), _to_numpy(output_gradient), *features.shape, outputs, by_points.numpy()
    )
    by_taps = torch.from_numpy(_TAPS_TO_POINTS).T @ by_points.flatten(1)
    return by_taps.reshape(3, 3, *padded_widths)[..., :inputs, :outputs].contiguous()


def _save_inputs(ctx: Any, inputs: tuple[Tensor, Tensor], output: Tensor) -> None:
    """Keep the convolution's `inputs`, its features and weight, in autograd's context `ctx` for the backward pass.

    Torch also passes the convolution's `output`, which is not needed.
    """
    ctx.save_for_backward(*inputs)


def _backward(ctx: Any, output_gradient: Tensor) -> tuple[Tensor | None, Tensor]:
    """Return the gradients of the convolution's features and weight, from that of its output.

    `ctx` is autograd's context, which holds the inputs. The features' gradient is None where it is not needed.
    """
    features, weight = ctx.saved_tensors
    output_gradient = output_gradient.contiguous()
    feature_gradient = None
    if ctx.needs_input_grad[0]:
        feature_gradient = _convolve_in_c(output_gradient, weight.flip(2, 3).transpose(0, 1))
    return feature_gradient, _weight_gradient_in_c(features, output_gradient).permute(3, 2, 0, 1)


_convolve_in_c.register_fake(_empty_output)
_convolve_in_c.register_autograd(_backward, setup_context=_save_inputs)
_weight_gradient_in_c.register_fake(_empty_weight_gradient)


def convolve(features: Tensor, weight: Tensor, padding: int) -> Tensor:
    """Do what torch's `conv2d` does at a stride of 1, with the compiled kernels, which must be in use.

    `features` is (batch, inputs, H, W), `weight` is (outputs, inputs, 3, 3), and `padding` is 0 or 1. GPUs and mixed
    precision are left to `conv2d`.
    """
    if not features.is_cpu or torch.is_autocast_enabled("cpu"):
        return functional.conv2d(features, weight, padding=padding)
    output = _convolve_in_c(features.permute(0, 2, 3, 1).contiguous(), weight)
    if not padding:
        output = output[:, 1:-1, 1:-1]
    return output.permute(0, 3, 1, 2)


def use_kernels(model: nn.Module) -> None:
    """Make the 3x3 convolutions of `model` run in the compiled kernels. Without kernels, nothing changes."""
    if not kernels.active():
        return
    for module in model.modules():
        if isinstance(module, PlainConv | DetailConv):
            module.convolve = convolve
