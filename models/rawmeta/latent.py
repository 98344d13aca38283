"""The learned latent: the paper's asymmetric backbone, with a linear shortcut beside it.

The encoder is light and goes straight down to the latent; the decoder comes back up to the full
resolution of the four planes, and takes in the guide at every scale. Samples run from 0 at black
to 1 at white.
"""

from dataclasses import dataclass

import torch
from torch import Tensor, nn
from torch.nn import functional

from ..device import full_precision
from ..lapped import LappedAnalysis, LappedSynthesis
from ..layers import Residual, channels_last, conv, pack, sub_pixel, unpack
from ..rate import signed_log
from .latent_entropy import LatentEntropy
from .settings import BLOCK, CHANNELS, LatentSettings

#: How many latent positions away an input can still change an output, to well within a level.
REACH = 8
_PLANES = 4
_GUIDE_FEATURES = 22
_HADAMARD = ((1, 1, 1, 1), (1, -1, -1, 1), (1, 1, -1, -1), (1, -1, 1, -1))


@dataclass(frozen=True)
class Guided:
    """What the guide alone gives. `planes` is the base, improved; `scales` run from fine to coarse."""

    planes: Tensor
    detail: Tensor
    clipped: Tensor
    step: Tensor
    scales: list[Tensor]


def _biased(inputs: int, outputs: int, size: int = 3, stride: int = 1) -> nn.Conv2d:
    return nn.Conv2d(inputs, outputs, size, stride, size // 2)


def _blur(planes: Tensor) -> Tensor:
    return functional.avg_pool2d(planes, 3, 1, 1, count_include_pad=False)


class _Mixing(nn.Module):
    """Mixes the four planes at each frequency; it starts as their sum and three differences."""

    def __init__(self) -> None:
        super().__init__()
        self.weight = nn.Parameter(torch.tensor(_HADAMARD).repeat(CHANNELS // _PLANES, 1, 1) / 2)

    def forward(self, latent: Tensor, back: bool = False) -> Tensor:
        by_frequency = latent.permute(0, 2, 3, 1).unflatten(3, (-1, _PLANES))
        with full_precision(latent):
            mixed = torch.einsum("bhwfp,fpq->bhwfq" if back else "bhwfp,fqp->bhwfq", by_frequency, self.weight)
        return channels_last(mixed.flatten(3).permute(0, 3, 1, 2))


class GuideNetwork(nn.Module):
    def __init__(self, widths: tuple[int, ...]) -> None:
        super().__init__()
        self.first = nn.Sequential(_biased(_GUIDE_FEATURES, widths[0]), nn.GELU(), _biased(widths[0], widths[0], 1))
        self.down = nn.ModuleList(
            nn.Sequential(_biased(widths[index], widths[index + 1], stride=2), Residual(widths[index + 1]))
            for index in range(3)
        )
        self.up = conv(widths[1], 4 * widths[0], 1, gain=0.5)
        self.head = conv(widths[0], 3 * _PLANES, 1, gain=0)

    def forward(self, base: Tensor, rgb: Tensor, step: Tensor, typical: Tensor) -> Guided:
        """`base` is (batch, 1, H, W), `rgb` (batch, 3, H, W), and the two sizes (batch, 1, 1, 1)."""
        planes, green = pack(base, 2), pack(rgb[:, 1:2], 2)
        detail = planes - _blur(planes)
        clipped = functional.avg_pool2d(((rgb - 0.94) / 0.06).clamp(0, 1), 2)
        everywhere = torch.ones_like(planes[:, :1])
        features = [
            8 * (green - green.mean(1, keepdim=True)),
            2 * functional.avg_pool2d(rgb, 2) - 1,
            2 * planes.clamp_min(0).sqrt() - 1,
            signed_log(detail / step),
            clipped,
            signed_log(30 * detail.mean(1, keepdim=True)),
            signed_log(0.1 * planes.mean(1, keepdim=True) / step),
            everywhere * torch.log(step / 0.02) / 2,
            everywhere * (torch.log(typical / step) / 2 + 1),
        ]
        scales = [self.first(channels_last(torch.cat(features, 1)))]
        for layer in self.down:
            scales.append(layer(scales[-1]))
        clipped = clipped.amax(1, keepdim=True)
        shift, sharpen, lift = self.head(functional.gelu(scales[0] + sub_pixel(self.up(scales[1])))).chunk(3, 1)
        improved = planes + 0.5 * (typical * shift + sharpen * detail) + 0.3 * lift * planes * clipped
        return Guided(improved, detail, clipped, step, scales)


class LatentAnalysis(nn.Module):
    def __init__(self, widths: tuple[int, ...]) -> None:
        super().__init__()
        self.lapped = nn.Sequential(LappedAnalysis(BLOCK // 2, CHANNELS // _PLANES), _Mixing())
        self.half_scale = _biased(4 * _PLANES, widths[1])
        self.quarter_scale = nn.Sequential(nn.GELU(), _biased(widths[1], widths[2], stride=2))
        self.eighth_scale = nn.Sequential(Residual(widths[2]), _biased(widths[2], widths[3], stride=2))
        self.head = nn.Sequential(Residual(widths[3]), conv(widths[3], CHANNELS, 1, gain=0))

    def forward(self, mosaic: Tensor, guided: Guided) -> Tensor:
        """(batch, 1, H, W) -> (batch, 256, H / 16, W / 16), in steps."""
        miss = (pack(mosaic, 2) - guided.planes) / guided.step
        features = self.half_scale(pack(signed_log(2 * miss), 2)) + guided.scales[1]
        features = self.eighth_scale(self.quarter_scale(features) + guided.scales[2]) + guided.scales[3]
        return self.lapped(miss) + self.head(features)


class LatentSynthesis(nn.Module):
    def __init__(self, widths: tuple[int, ...]) -> None:
        super().__init__()
        self.lapped = nn.ModuleDict({"mixing": _Mixing(), "blocks": LappedSynthesis(BLOCK // 2, CHANNELS // _PLANES)})
        self.first = _biased(CHANNELS, widths[3], 1)
        self.up = nn.ModuleList(
            nn.Sequential(Residual(widths[index]), conv(widths[index], 4 * widths[index - 1], 1, gain=0.6))
            for index in (3, 2, 1)
        )
        self.half_scale = _biased(4 * _PLANES, widths[1])
        self.full_scale = _biased(_PLANES, widths[0])
        self.head = nn.Sequential(nn.GELU(), _biased(widths[0], widths[0]), nn.GELU())
        self.output = conv(widths[0], 5 * _PLANES, 1, gain=0)

    def forward(self, latent: Tensor, guided: Guided) -> Tensor:
        linear = channels_last(self.lapped["blocks"](self.lapped["mixing"](latent, back=True)))
        logs, scales = signed_log(2 * linear), guided.scales
        features = sub_pixel(self.up[0](self.first(signed_log(latent)) + scales[3])) + scales[2]
        features = sub_pixel(self.up[1](features)) + scales[1] + self.half_scale(pack(logs, 2))
        features = sub_pixel(self.up[2](features)) + scales[0] + self.full_scale(logs)
        # Each output scales something that already has the right size, whatever the step.
        shift, sharpen, lift, gain, smooth = (0.3 * self.output(self.head(features)).float()).chunk(5, 1)
        in_steps = linear * (1 + gain) + shift + smooth * (_blur(linear) - linear)
        planes = guided.planes * (1 + lift * guided.clipped) + guided.step * in_steps + sharpen * guided.detail
        return unpack(planes, 2)


class LatentNetwork(nn.Module):
    def __init__(self, settings: LatentSettings) -> None:
        super().__init__()
        self.guide = GuideNetwork(settings.widths)
        self.analysis = LatentAnalysis(settings.widths)
        self.entropy = LatentEntropy(settings)
        self.synthesis = LatentSynthesis(settings.widths)
