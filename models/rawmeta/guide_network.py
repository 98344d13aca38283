"""The guide network, which gives the latent's transforms features of the guide at four scales; and shared layers.

Tensors are (batch, channels, rows, columns). Samples run from 0 at black to 1 at white.
"""

from dataclasses import dataclass

import torch
from torch import Tensor, nn
from torch.nn import functional

from ...formats.rawmeta_constants import (
    CHANNELS,
    CLIPPING_RANGE,
    CLIPPING_START,
    GUIDE_FEATURES,
    PLANES,
    REFERENCE_STEP,
)
from ..device import full_precision
from ..layers import Residual, channels_last, conv, space_to_depth, sub_pixel
from ..rate import signed_log

_HADAMARD = ((1, 1, 1, 1), (1, -1, -1, 1), (1, 1, -1, -1), (1, -1, 1, -1))


@dataclass(frozen=True)
class GuideOutputs:
    """What the guide network makes of the base and the guide."""

    #: The base's four planes, as the network improves them.
    planes: Tensor
    #: The high-pass of the planes before that.
    detail: Tensor
    #: How far the guide's most clipped channel is clipped, from 0 to 1.
    clipped: Tensor
    #: The quantiser step: (batch, 1, 1, 1).
    step: Tensor
    #: Features at the planes' resolution, and at 1/2, 1/4 and 1/8 of it.
    scales: list[Tensor]
    #: The last hidden layer, from which `planes` comes.
    hidden: Tensor


def conv_with_bias(inputs: int, outputs: int, size: int = 3, stride: int = 1) -> nn.Conv2d:
    """Make a zero-padded `size` x `size` convolution with a bias, from `inputs` channels to `outputs` channels."""
    return nn.Conv2d(inputs, outputs, size, stride, size // 2)


def box_blur(planes: Tensor) -> Tensor:
    """Replace each sample by the mean of its 3 x 3 window, which ends at the edges."""
    return functional.avg_pool2d(planes, 3, 1, 1, count_include_pad=False)


class PlaneMixing(nn.Module):
    """Mixes the four planes at each frequency of the latent. It starts as their sum and three differences."""

    def __init__(self) -> None:
        super().__init__()
        self.weight = nn.Parameter(torch.tensor(_HADAMARD).repeat(CHANNELS // PLANES, 1, 1) / 2)

    def forward(self, latent: Tensor, transposed: bool = False) -> Tensor:
        """Multiply each frequency's four channels of `latent` by its 4 x 4 matrix, `transposed` for the synthesis."""
        by_frequency = latent.permute(0, 2, 3, 1).unflatten(3, (-1, PLANES))
        with full_precision(latent):
            mixed = torch.einsum("bhwfp,fpq->bhwfq" if transposed else "bhwfp,fqp->bhwfq", by_frequency, self.weight)
        return channels_last(mixed.flatten(3).permute(0, 3, 1, 2))


class GuideNetwork(nn.Module):
    """Makes features of the base and the guide at four scales, and improves the base with them."""

    def __init__(self, widths: tuple[int, ...]) -> None:
        """Make the layers. `widths` are the feature channels at the four scales, finest first."""
        super().__init__()
        self.first = nn.Sequential(
            conv_with_bias(GUIDE_FEATURES, widths[0]), nn.GELU(), conv_with_bias(widths[0], widths[0], 1)
        )
        self.down = nn.ModuleList(
            nn.Sequential(conv_with_bias(widths[index], widths[index + 1], stride=2), Residual(widths[index + 1]))
            for index in range(3)
        )
        self.up = conv(widths[1], 4 * widths[0], 1, gain=0.5)
        self.head = conv(widths[0], 3 * PLANES, 1, gain=0)

    def forward(self, base: Tensor, rgb: Tensor, step: Tensor, typical_residual: Tensor) -> GuideOutputs:
        """Compute features and an improved base from `base` (batch, 1, H, W) and the guide `rgb` (batch, 3, H, W).

        `step` is the quantiser's, and `typical_residual` the base's usual error; both are (batch, 1, 1, 1). Everything
        is on a scale from 0 to 1.
        """
        planes = space_to_depth(base, 2)
        green = space_to_depth(rgb[:, 1:2], 2)
        detail = planes - box_blur(planes)
        clipping = functional.avg_pool2d(((rgb - CLIPPING_START) / CLIPPING_RANGE).clamp(0, 1), 2)
        everywhere = torch.ones_like(planes[:, :1])
        features = [
            8 * (green - green.mean(1, keepdim=True)),
            2 * functional.avg_pool2d(rgb, 2) - 1,
            2 * planes.clamp_min(0).sqrt() - 1,
            signed_log(detail / step),
            clipping,
            signed_log(30 * detail.mean(1, keepdim=True)),
            signed_log(0.1 * planes.mean(1, keepdim=True) / step),
            everywhere * torch.log(step / REFERENCE_STEP) / 2,
            everywhere * (torch.log(typical_residual / step) / 2 + 1),
        ]
        scales = [self.first(channels_last(torch.cat(features, 1)))]
        for layer in self.down:
            scales.append(layer(scales[-1]))

        clipped = clipping.amax(1, keepdim=True)
        hidden = functional.gelu(scales[0] + sub_pixel(self.up(scales[1])))
        shift, sharpen, lift = self.head(hidden).chunk(3, 1)
        improved = planes + 0.5 * (typical_residual * shift + sharpen * detail) + 0.3 * lift * planes * clipped
        return GuideOutputs(improved, detail, clipped, step, scales, hidden)
