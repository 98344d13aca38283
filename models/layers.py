"""Convolutional building blocks.

None has a bias, so zero in gives zero out. With `DetailConv` as the first layer, that makes a flat
picture stay exactly flat whatever the weights are.
"""

from collections.abc import Callable

import torch
from torch import Tensor, nn
from torch.nn import functional

#: The gains with which the last layer of a residual branch, and a learned skip connection, are initialised.
_RESIDUAL_INIT_GAIN = 0.3
_SKIP_INIT_GAIN = 0.7


class PlainConv(nn.Conv2d):
    """A convolution without a bias, which avoids torch's own gradients where they are slow on a CPU."""

    #: The function used for 3x3 weights and a stride of 1. `training.winograd` puts a quicker one here.
    convolve: Callable[..., Tensor] = staticmethod(functional.conv2d)

    def forward(self, input: Tensor) -> Tensor:
        """Convolve `input` (batch, channels, H, W). In training, patches that do not overlap are a matrix product."""
        size = self.kernel_size[0]
        stride = self.stride[0]
        if (size, stride) == (3, 1):
            return self.convolve(input, self.weight, padding=1)
        patches_tile_input = size == stride and input.shape[2] % size == 0 and input.shape[3] % size == 0
        if not (self.training and patches_tile_input):
            return super().forward(input)
        patches = input.permute(0, 2, 3, 1).unflatten(2, (-1, size)).unflatten(1, (-1, size)).transpose(2, 3)
        return functional.linear(patches.flatten(3), self.weight.permute(0, 2, 3, 1).flatten(1)).permute(0, 3, 1, 2)


def conv(inputs: int, outputs: int, size: int = 3, stride: int = 1, gain: float = 1.0) -> nn.Conv2d:
    """Make a `size` x `size` convolution without a bias, from `inputs` to `outputs` channels.

    It is padded with zeros so that it divides the resolution by `stride`. Its random weights start out multiplying the
    standard deviation of the features by `gain`.
    """
    layer = PlainConv(inputs, outputs, size, stride, padding=(size - stride + 1) // 2, bias=False)
    nn.init.normal_(layer.weight, std=gain / (inputs * size * size) ** 0.5)
    return layer


def channels_last(features: Tensor) -> Tensor:
    """Lay out (batch, channels, H, W) in memory with the channels innermost. The shape does not change."""
    return features.contiguous(memory_format=torch.channels_last)


def space_to_depth(planes: Tensor, size: int) -> Tensor:
    """Move each `size` x `size` cell of samples into channels, as `pixel_unshuffle` does.

    (batch, planes, H, W) becomes (batch, planes * size**2, H / size, W / size), with the channels innermost in memory.
    """
    batch, count, height, width = planes.shape
    cells = planes.reshape(batch, count, height // size, size, width // size, size).permute(0, 2, 4, 1, 3, 5)
    return cells.reshape(batch, height // size, width // size, -1).permute(0, 3, 1, 2)


def depth_to_space(cells: Tensor, size: int) -> Tensor:
    """Spread channels over `size` x `size` cells of samples, as `pixel_shuffle` does.

    (batch, planes * size**2, rows, columns) becomes (batch, planes, rows * size, columns * size).
    """
    batch, _, rows, columns = cells.shape
    planes = cells.permute(0, 2, 3, 1).reshape(batch, rows, columns, -1, size, size).permute(0, 3, 1, 4, 2, 5)
    return planes.reshape(batch, -1, rows * size, columns * size)


def sub_pixel(features: Tensor) -> Tensor:
    """Double the resolution by rearranging channels: (batch, 4 * C, H, W) becomes (batch, C, 2 * H, 2 * W).

    Unlike in `pixel_shuffle`, each of the four places in a 2 x 2 cell takes a run of C adjacent channels.
    """
    batch, _, height, width = features.shape
    phases = features.permute(0, 2, 3, 1).reshape(batch, height, width, 2, -1).transpose(2, 3)
    return phases.reshape(batch, 2 * height, 2 * width, -1).permute(0, 3, 1, 2)


class DetailConv(nn.Module):
    """A 3x3 convolution whose taps sum to zero over each plane, so that it responds to detail and not to the DC."""

    #: The function that does the convolution. `training.winograd` puts a quicker one here.
    convolve: Callable[..., Tensor] = staticmethod(functional.conv2d)

    def __init__(self, planes: int, channels_per_plane: int, outputs: int, gain: float = 1.0) -> None:
        """Set up for an input of `planes` colour planes, each folded into `channels_per_plane` channels.

        `outputs` is the number of output channels, and `gain` scales the random starting weights.
        """
        super().__init__()
        self.planes = planes
        self.weight = conv(planes * channels_per_plane, outputs, gain=gain).weight

    def forward(self, cells: Tensor) -> Tensor:
        """Convolve `cells` (batch, channels, H, W) with the zero-mean taps. Edges are repeated, so the size stays."""
        taps = self.weight.reshape(len(self.weight), self.planes, -1)
        weight = (taps - taps.mean(2, keepdim=True)).reshape(self.weight.shape)
        padded = cells.permute(0, 2, 3, 1)  # torch's own padding is slow with the channels last.
        for axis in (1, 2):
            padded = torch.cat([padded.narrow(axis, 0, 1), padded, padded.narrow(axis, -1, 1)], axis)
        return self.convolve(padded.permute(0, 3, 1, 2), channels_last(weight), padding=0)


class Residual(nn.Module):
    """A residual block: two 3x3 convolutions with a GELU between them, added to the input."""

    def __init__(self, width: int) -> None:
        """Make a residual block with `width` channels in and out."""
        super().__init__()
        self.first = conv(width, width)
        self.second = conv(width, width, gain=_RESIDUAL_INIT_GAIN)

    def forward(self, features: Tensor) -> Tensor:
        """Add the convolutions' result to `features` (batch, width, H, W)."""
        return features + self.second(functional.gelu(self.first(features)))


class ResidualDown(nn.Module):
    """A residual block that halves the resolution (Cheng et al. 2020)."""

    def __init__(self, inputs: int, outputs: int) -> None:
        """Make a downsampling block from `inputs` to `outputs` channels."""
        super().__init__()
        self.first = conv(inputs, outputs, stride=2)
        self.second = conv(outputs, outputs, gain=_RESIDUAL_INIT_GAIN)
        self.skip = conv(inputs, outputs, 2, stride=2, gain=_SKIP_INIT_GAIN)

    def forward(self, features: Tensor) -> Tensor:
        """Turn (batch, inputs, H, W) into (batch, outputs, H / 2, W / 2)."""
        return self.skip(features) + self.second(functional.gelu(self.first(features)))


class ResidualUp(nn.Module):
    """A residual block that doubles the resolution by sub-pixel convolution (Cheng et al. 2020)."""

    def __init__(self, inputs: int, outputs: int) -> None:
        """Make an upsampling block from `inputs` to `outputs` channels."""
        super().__init__()
        self.first = conv(inputs, 4 * outputs, 1)
        self.second = conv(outputs, outputs, gain=_RESIDUAL_INIT_GAIN)
        self.skip = conv(inputs, 4 * outputs, 1, gain=_SKIP_INIT_GAIN)

    def forward(self, features: Tensor) -> Tensor:
        """Turn (batch, inputs, H, W) into (batch, outputs, 2 * H, 2 * W)."""
        return sub_pixel(self.skip(features)) + self.second(sub_pixel(functional.gelu(self.first(features))))


class ShuffleAttention(nn.Module):
    """Shuffle attention (Zhang and Yang 2021) with statistics from a local window, so that tiling changes nothing.

    Half of the channels are gated by their local mean, the other half by their locally normalised
    value; then the halves are interleaved.
    """

    #: The side of the window over which the statistics are taken.
    WINDOW = 3
    _VARIANCE_FLOOR = 0.01

    def __init__(self, width: int) -> None:
        """Make the gates for `width` channels. They start at one, and so change nothing."""
        super().__init__()
        self.weight = nn.Parameter(torch.zeros(width))
        self.bias = nn.Parameter(torch.zeros(width))

    def _local_mean(self, features: Tensor) -> Tensor:
        """Average each channel of `features` (batch, channels, H, W) over the window around every position."""
        return functional.avg_pool2d(features, self.WINDOW, 1, self.WINDOW // 2, count_include_pad=False)

    def forward(self, features: Tensor) -> Tensor:
        """Gate `features` (batch, width, H, W) by their local statistics, and interleave the channels' two halves."""
        channel_mean, spatial_mean = self._local_mean(features).chunk(2, 1)
        spatial = features.chunk(2, 1)[1]
        variance = functional.relu(self._local_mean(spatial * spatial) - spatial_mean * spatial_mean)
        normalised = (spatial - spatial_mean) * torch.rsqrt(variance + self._VARIANCE_FLOOR)
        statistics = torch.cat([channel_mean, normalised], 1).permute(0, 2, 3, 1)
        gates = 2 * torch.sigmoid(statistics * self.weight.to(features) + self.bias.to(features))
        gated = features.permute(0, 2, 3, 1) * gates
        return gated.unflatten(3, (2, -1)).transpose(3, 4).flatten(3).permute(0, 3, 1, 2)
