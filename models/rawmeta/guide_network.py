"""What the latent's transforms know of the guide, at four scales; and the parts that they share with that network."""

from dataclasses import dataclass

import torch
from torch import Tensor, nn
from torch.nn import functional

from ..device import full_precision
from ..layers import Residual, channels_last, conv, pack, sub_pixel
from ..rate import signed_log
from .settings import CHANNELS, GUIDE_FEATURES, PLANES

_HADAMARD = ((1, 1, 1, 1), (1, -1, -1, 1), (1, 1, -1, -1), (1, -1, 1, -1))


@dataclass(frozen=True)
class Guided:
    """What the guide alone gives. `planes` is the base, improved; `scales` run from fine to coarse."""

    planes: Tensor
    detail: Tensor
    clipped: Tensor
    step: Tensor
    scales: list[Tensor]
    #: The last hidden layer, from which `planes` comes.
    hidden: Tensor


def biased(inputs: int, outputs: int, size: int = 3, stride: int = 1) -> nn.Conv2d:
    return nn.Conv2d(inputs, outputs, size, stride, size // 2)


def blur(planes: Tensor) -> Tensor:
    return functional.avg_pool2d(planes, 3, 1, 1, count_include_pad=False)


class Mixing(nn.Module):
    """Mixes the four planes at each frequency; it starts as their sum and three differences."""

    def __init__(self) -> None:
        super().__init__()
        self.weight = nn.Parameter(torch.tensor(_HADAMARD).repeat(CHANNELS // PLANES, 1, 1) / 2)

    def forward(self, latent: Tensor, back: bool = False) -> Tensor:
        by_frequency = latent.permute(0, 2, 3, 1).unflatten(3, (-1, PLANES))
        with full_precision(latent):
            mixed = torch.einsum("bhwfp,fpq->bhwfq" if back else "bhwfp,fqp->bhwfq", by_frequency, self.weight)
        return channels_last(mixed.flatten(3).permute(0, 3, 1, 2))


class GuideNetwork(nn.Module):
    def __init__(self, widths: tuple[int, ...]) -> None:
        super().__init__()
        self.first = nn.Sequential(biased(GUIDE_FEATURES, widths[0]), nn.GELU(), biased(widths[0], widths[0], 1))
        self.down = nn.ModuleList(
            nn.Sequential(biased(widths[index], widths[index + 1], stride=2), Residual(widths[index + 1]))
            for index in range(3)
        )
        self.up = conv(widths[1], 4 * widths[0], 1, gain=0.5)
        self.head = conv(widths[0], 3 * PLANES, 1, gain=0)

    def forward(self, base: Tensor, rgb: Tensor, step: Tensor, typical: Tensor) -> Guided:
        """`base` is (batch, 1, H, W), `rgb` (batch, 3, H, W), and the two sizes (batch, 1, 1, 1)."""
        planes, green = pack(base, 2), pack(rgb[:, 1:2], 2)
        detail = planes - blur(planes)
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
        hidden = functional.gelu(scales[0] + sub_pixel(self.up(scales[1])))
        shift, sharpen, lift = self.head(hidden).chunk(3, 1)
        improved = planes + 0.5 * (typical * shift + sharpen * detail) + 0.3 * lift * planes * clipped
        return Guided(improved, detail, clipped, step, scales, hidden)
