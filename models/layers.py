"""Convolutional building blocks.

None has a bias, so zero in gives zero out. With `DetailConv` as the first layer, that makes a flat
picture stay exactly flat whatever the weights are.
"""

from collections.abc import Callable

import torch
from torch import Tensor, nn
from torch.nn import functional

_RESIDUAL_INIT_GAIN = 0.3


class PlainConv(nn.Conv2d):
    """Without a bias. In training it goes round torch's own gradients, which are slow on a CPU at these sizes."""

    #: For 3x3 weights and a stride of 1. Training puts a quicker function here.
    convolve: Callable[..., Tensor] = staticmethod(functional.conv2d)

    def forward(self, input: Tensor) -> Tensor:
        size, stride = self.kernel_size[0], self.stride[0]
        if (size, stride) == (3, 1):
            return self.convolve(input, self.weight, padding=1)
        if size != stride or not self.training or input.shape[2] % size or input.shape[3] % size:
            return super().forward(input)
        patches = input.permute(0, 2, 3, 1).unflatten(2, (-1, size)).unflatten(1, (-1, size)).transpose(2, 3)
        return functional.linear(patches.flatten(3), self.weight.permute(0, 2, 3, 1).flatten(1)).permute(0, 3, 1, 2)


def conv(inputs: int, outputs: int, size: int = 3, stride: int = 1, gain: float = 1.0) -> nn.Conv2d:
    layer = PlainConv(inputs, outputs, size, stride, (size - stride + 1) // 2, bias=False)
    nn.init.normal_(layer.weight, std=gain / (inputs * size * size) ** 0.5)
    return layer


def channels_last(features: Tensor) -> Tensor:
    return features.contiguous(memory_format=torch.channels_last)


def pack(planes: Tensor, size: int) -> Tensor:
    """(batch, planes, H, W) -> (batch, planes * size**2, H / size, W / size), plane by plane, channels last."""
    batch, count, height, width = planes.shape
    cells = planes.reshape(batch, count, height // size, size, width // size, size).permute(0, 2, 4, 1, 3, 5)
    return cells.reshape(batch, height // size, width // size, -1).permute(0, 3, 1, 2)


def unpack(cells: Tensor, size: int) -> Tensor:
    """The inverse of `pack`."""
    batch, _, rows, columns = cells.shape
    planes = cells.permute(0, 2, 3, 1).reshape(batch, rows, columns, -1, size, size).permute(0, 3, 1, 4, 2, 5)
    return planes.reshape(batch, -1, rows * size, columns * size)


def sub_pixel(features: Tensor) -> Tensor:
    """(batch, 4 * C, H, W) -> (batch, C, 2 * H, 2 * W); the four phases are the slowest part of the channel index."""
    batch, _, height, width = features.shape
    phases = features.permute(0, 2, 3, 1).reshape(batch, height, width, 2, -1).transpose(2, 3)
    return phases.reshape(batch, 2 * height, 2 * width, -1).permute(0, 3, 1, 2)


class DetailConv(nn.Module):
    """A 3x3 convolution whose taps sum to zero over each plane: it sees detail and is blind to the level."""

    convolve: Callable[..., Tensor] = staticmethod(functional.conv2d)

    def __init__(self, planes: int, channels_per_plane: int, outputs: int, gain: float = 1.0) -> None:
        super().__init__()
        self.planes = planes
        self.weight = conv(planes * channels_per_plane, outputs, gain=gain).weight

    def forward(self, cells: Tensor) -> Tensor:
        taps = self.weight.reshape(len(self.weight), self.planes, -1)
        weight = (taps - taps.mean(2, keepdim=True)).reshape(self.weight.shape)
        padded = cells.permute(0, 2, 3, 1)  # torch's own padding is slow with the channels last.
        for axis in (1, 2):
            padded = torch.cat([padded.narrow(axis, 0, 1), padded, padded.narrow(axis, -1, 1)], axis)
        return self.convolve(padded.permute(0, 3, 1, 2), channels_last(weight), padding=0)


class Residual(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.first = conv(width, width)
        self.second = conv(width, width, gain=_RESIDUAL_INIT_GAIN)

    def forward(self, features: Tensor) -> Tensor:
        return features + self.second(functional.gelu(self.first(features)))


class ResidualDown(nn.Module):
    """Halve the resolution (Cheng et al. 2020)."""

    def __init__(self, inputs: int, outputs: int) -> None:
        super().__init__()
        self.first = conv(inputs, outputs, stride=2)
        self.second = conv(outputs, outputs, gain=_RESIDUAL_INIT_GAIN)
        self.skip = conv(inputs, outputs, 2, stride=2, gain=0.7)

    def forward(self, features: Tensor) -> Tensor:
        return self.skip(features) + self.second(functional.gelu(self.first(features)))


class ResidualUp(nn.Module):
    """Double the resolution by sub-pixel convolution (Cheng et al. 2020)."""

    def __init__(self, inputs: int, outputs: int) -> None:
        super().__init__()
        self.first = conv(inputs, 4 * outputs, 1)
        self.second = conv(outputs, outputs, gain=_RESIDUAL_INIT_GAIN)
        self.skip = conv(inputs, 4 * outputs, 1, gain=0.7)

    def forward(self, features: Tensor) -> Tensor:
        return sub_pixel(self.skip(features)) + self.second(sub_pixel(functional.gelu(self.first(features))))


class ShuffleAttention(nn.Module):
    """Shuffle attention (Zhang and Yang 2021) with statistics from a local window, so that tiling changes nothing.

    Half of the channels are gated by their local mean, the other half by their locally normalised
    value; then the halves are interleaved.
    """

    WINDOW = 3
    _VARIANCE_FLOOR = 0.01

    def __init__(self, width: int) -> None:
        super().__init__()
        self.weight = nn.Parameter(torch.zeros(width))
        self.bias = nn.Parameter(torch.zeros(width))

    def _local_mean(self, features: Tensor) -> Tensor:
        return functional.avg_pool2d(features, self.WINDOW, 1, self.WINDOW // 2, count_include_pad=False)

    def forward(self, features: Tensor) -> Tensor:
        channel_mean, spatial_mean = self._local_mean(features).chunk(2, 1)
        spatial = features.chunk(2, 1)[1]
        variance = functional.relu(self._local_mean(spatial * spatial) - spatial_mean * spatial_mean)
        normalised = (spatial - spatial_mean) * torch.rsqrt(variance + self._VARIANCE_FLOOR)
        statistics = torch.cat([channel_mean, normalised], 1).permute(0, 2, 3, 1)
        gates = 2 * torch.sigmoid(statistics * self.weight.to(features) + self.bias.to(features))
        gated = features.permute(0, 2, 3, 1) * gates
        return gated.unflatten(3, (2, -1)).transpose(3, 4).flatten(3).permute(0, 3, 1, 2)
