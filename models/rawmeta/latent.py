"""The learned latent: the paper's asymmetric backbone, with a linear shortcut beside it.

The encoder is light and goes straight down to the latent; the decoder comes back up to the full
resolution of the four planes, and takes in the guide at every scale. Samples run from 0 at black
to 1 at white.
"""

from collections.abc import Callable
from functools import partial

from torch import Tensor, nn
from torch.nn import functional

from ..lapped import LappedAnalysis, LappedSynthesis
from ..layers import Residual, channels_last, conv, pack, sub_pixel, unpack
from ..rate import signed_log
from .backbones import CoarseSynthesis, FullAnalysis, FullSynthesis
from .guide_network import Guided, GuideNetwork, Mixing, biased, blur
from .latent_entropy import LatentEntropy
from .settings import BLOCK, CHANNELS, NARROW_CHANNELS, PLANES, LatentSettings


class LatentAnalysis(nn.Module):
    def __init__(self, widths: tuple[int, ...], kept: int = CHANNELS) -> None:
        super().__init__()
        self.kept = kept
        self.lapped = nn.Sequential(LappedAnalysis(BLOCK // 2, CHANNELS // PLANES), Mixing())
        self.half_scale = biased(4 * PLANES, widths[1])
        self.quarter_scale = nn.Sequential(nn.GELU(), biased(widths[1], widths[2], stride=2))
        self.eighth_scale = nn.Sequential(Residual(widths[2]), biased(widths[2], widths[3], stride=2))
        self.head = nn.Sequential(Residual(widths[3]), conv(widths[3], CHANNELS, 1, gain=0))

    def forward(self, mosaic: Tensor, guided: Guided) -> Tensor:
        """(batch, 1, H, W) -> (batch, 256, H / 16, W / 16), in steps."""
        residual = (pack(mosaic, 2) - guided.planes) / guided.step
        features = self.half_scale(pack(signed_log(2 * residual), 2)) + guided.scales[1]
        features = self.eighth_scale(self.quarter_scale(features) + guided.scales[2]) + guided.scales[3]
        latent = self.lapped(residual) + self.head(features)
        return (
            latent
            if self.kept == CHANNELS
            else functional.pad(latent[:, : self.kept], (0, 0, 0, 0, 0, CHANNELS - self.kept))
        )


class LatentSynthesis(nn.Module):
    def __init__(self, widths: tuple[int, ...]) -> None:
        super().__init__()
        self.lapped = nn.ModuleDict({"mixing": Mixing(), "blocks": LappedSynthesis(BLOCK // 2, CHANNELS // PLANES)})
        self.first = biased(CHANNELS, widths[3], 1)
        self.up = nn.ModuleList(
            nn.Sequential(Residual(widths[index]), conv(widths[index], 4 * widths[index - 1], 1, gain=0.6))
            for index in (3, 2, 1)
        )
        self.half_scale = biased(4 * PLANES, widths[1])
        self.full_scale = biased(PLANES, widths[0])
        self.head = nn.Sequential(nn.GELU(), biased(widths[0], widths[0]), nn.GELU())
        self.output = conv(widths[0], 5 * PLANES, 1, gain=0)

    def forward(self, latent: Tensor, guided: Guided) -> Tensor:
        linear = channels_last(self.lapped["blocks"](self.lapped["mixing"](latent, back=True)))
        logs, scales = signed_log(2 * linear), guided.scales
        features = sub_pixel(self.up[0](self.first(signed_log(latent)) + scales[3])) + scales[2]
        features = sub_pixel(self.up[1](features)) + scales[1] + self.half_scale(pack(logs, 2))
        features = sub_pixel(self.up[2](features)) + scales[0] + self.full_scale(logs)
        # Each output scales something that already has the right size, whatever the step.
        shift, sharpen, lift, gain, smooth = (0.3 * self.output(self.head(features)).float()).chunk(5, 1)
        in_steps = linear * (1 + gain) + shift + smooth * (blur(linear) - linear)
        planes = guided.planes * (1 + lift * guided.clipped) + guided.step * in_steps + sharpen * guided.detail
        return unpack(planes, 2)


_Transform = Callable[[tuple[int, ...]], nn.Module]
_BACKBONES: dict[str, tuple[_Transform, _Transform]] = {
    "asymmetric": (LatentAnalysis, LatentSynthesis),
    "downsampling": (partial(LatentAnalysis, kept=NARROW_CHANNELS), CoarseSynthesis),
    "wide-downsampling": (LatentAnalysis, CoarseSynthesis),
    "full-resolution": (FullAnalysis, FullSynthesis),
}


class LatentNetwork(nn.Module):
    def __init__(self, settings: LatentSettings) -> None:
        super().__init__()
        self.guide = GuideNetwork(settings.widths)
        analysis, synthesis = _BACKBONES[settings.backbone]
        self.analysis = analysis(settings.widths)
        self.entropy = LatentEntropy(settings)
        self.synthesis = synthesis(settings.widths)
