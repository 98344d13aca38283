"""The learned latent: the paper's asymmetric backbone, with a linear lapped transform beside it.

The analysis is light and goes straight down to the latent. The synthesis comes back up to the full resolution of the
four planes, and takes in the guide at every scale. Samples run from 0 at black to 1 at white.
"""

from collections.abc import Callable
from functools import partial

from torch import Tensor, nn
from torch.nn import functional

from ...formats.rawmeta_constants import BLOCK, CHANNELS, NARROW_CHANNELS, PLANES, SYNTHESIS_HEAD_GAIN
from ..lapped import LappedAnalysis, LappedSynthesis
from ..layers import Residual, channels_last, conv, depth_to_space, space_to_depth, sub_pixel
from ..rate import signed_log
from .backbones import CoarseSynthesis, FullAnalysis, FullSynthesis
from .guide_network import GuideNetwork, GuideOutputs, PlaneMixing, box_blur, conv_with_bias
from .latent_entropy import LatentEntropy
from .settings import LatentSettings


class LatentAnalysis(nn.Module):
    """The analysis network: a lapped transform of the residual, plus a correction by strided convolutions."""

    def __init__(self, widths: tuple[int, ...], used_channels: int = CHANNELS) -> None:
        """Make the layers, with `widths` channels from fine to coarse. The latent is zero past `used_channels`."""
        super().__init__()
        self.used_channels = used_channels
        self.lapped = nn.Sequential(LappedAnalysis(BLOCK // 2, CHANNELS // PLANES), PlaneMixing())
        self.half_scale = conv_with_bias(4 * PLANES, widths[1])
        self.quarter_scale = nn.Sequential(nn.GELU(), conv_with_bias(widths[1], widths[2], stride=2))
        self.eighth_scale = nn.Sequential(Residual(widths[2]), conv_with_bias(widths[2], widths[3], stride=2))
        self.head = nn.Sequential(Residual(widths[3]), conv(widths[3], CHANNELS, 1, gain=0))

    def forward(self, mosaic: Tensor, guided: GuideOutputs) -> Tensor:
        """Return the latent (batch, 256, H / 16, W / 16), in quantiser steps, of `mosaic` (batch, 1, H, W).

        It stands for the mosaic's difference from the improved base in `guided`, the guide network's outputs.
        """
        residual = (space_to_depth(mosaic, 2) - guided.planes) / guided.step
        features = self.half_scale(space_to_depth(signed_log(2 * residual), 2)) + guided.scales[1]
        features = self.eighth_scale(self.quarter_scale(features) + guided.scales[2]) + guided.scales[3]
        latent = self.lapped(residual) + self.head(features)
        if self.used_channels == CHANNELS:
            return latent
        return functional.pad(latent[:, : self.used_channels], (0, 0, 0, 0, 0, CHANNELS - self.used_channels))


class LatentSynthesis(nn.Module):
    """The asymmetric backbone's synthesis: an inverse lapped transform, and a network that steers its blend."""

    def __init__(self, widths: tuple[int, ...]) -> None:
        """Make the layers. `widths` are the feature channels at the four scales, finest first."""
        super().__init__()
        self.lapped = nn.ModuleDict(
            {"mixing": PlaneMixing(), "blocks": LappedSynthesis(BLOCK // 2, CHANNELS // PLANES)}
        )
        self.first = conv_with_bias(CHANNELS, widths[3], 1)
        self.up = nn.ModuleList(
            nn.Sequential(Residual(widths[index]), conv(widths[index], 4 * widths[index - 1], 1, gain=0.6))
            for index in (3, 2, 1)
        )
        self.half_scale = conv_with_bias(4 * PLANES, widths[1])
        self.full_scale = conv_with_bias(PLANES, widths[0])
        self.head = nn.Sequential(nn.GELU(), conv_with_bias(widths[0], widths[0]), nn.GELU())
        self.output = conv(widths[0], 5 * PLANES, 1, gain=0)

    def forward(self, latent: Tensor, guided: GuideOutputs) -> Tensor:
        """Synthesise the mosaic (batch, 1, H, W) from `latent`, in quantiser steps, and the guide network's outputs."""
        linear = channels_last(self.lapped["blocks"](self.lapped["mixing"](latent, transposed=True)))
        linear_logs = signed_log(2 * linear)
        scales = guided.scales
        features = sub_pixel(self.up[0](self.first(signed_log(latent)) + scales[3])) + scales[2]
        features = sub_pixel(self.up[1](features)) + scales[1] + self.half_scale(space_to_depth(linear_logs, 2))
        features = sub_pixel(self.up[2](features)) + scales[0] + self.full_scale(linear_logs)
        # Each output scales something that already has the right size, whatever the step.
        controls = SYNTHESIS_HEAD_GAIN * self.output(self.head(features)).float()
        shift, sharpen, lift, gain, smooth = controls.chunk(5, 1)
        in_steps = linear * (1 + gain) + shift + smooth * (box_blur(linear) - linear)
        planes = guided.planes * (1 + lift * guided.clipped) + guided.step * in_steps + sharpen * guided.detail
        return depth_to_space(planes, 2)


_MakeTransform = Callable[[tuple[int, ...]], nn.Module]
#: For each backbone, what makes its analysis and its synthesis from the widths.
_BACKBONES: dict[str, tuple[_MakeTransform, _MakeTransform]] = {
    "asymmetric": (LatentAnalysis, LatentSynthesis),
    "downsampling": (partial(LatentAnalysis, used_channels=NARROW_CHANNELS), CoarseSynthesis),
    "wide-downsampling": (LatentAnalysis, CoarseSynthesis),
    "full-resolution": (FullAnalysis, FullSynthesis),
}


class LatentNetwork(nn.Module):
    """The latent's four networks: guide, analysis, context model and synthesis. Callers run them one by one."""

    def __init__(self, settings: LatentSettings) -> None:
        super().__init__()
        make_analysis, make_synthesis = _BACKBONES[settings.backbone]
        self.guide = GuideNetwork(settings.widths)
        self.analysis = make_analysis(settings.widths)
        self.entropy = LatentEntropy(settings)
        self.synthesis = make_synthesis(settings.widths)
