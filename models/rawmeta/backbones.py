"""The backbones that the paper's Table 5 sets against the asymmetric one. They serve only for that comparison.

A mosaic is (batch, 1, H, W), from 0 at black to 1 at white. Its latent is (batch, 256, H / 16, W / 16).
"""

from torch import Tensor, nn

from ...formats.rawmeta_constants import BLOCK, CHANNELS, PLANES
from ..lapped import LappedSynthesis
from ..layers import Residual, channels_last, conv, depth_to_space, space_to_depth
from ..rate import signed_log
from .guide_network import GuideOutputs, PlaneMixing


class CoarseSynthesis(nn.Module):
    """A synthesis as in codecs for pictures: all non-linear work is at the latent's resolution, and so is the guide."""

    def __init__(self, widths: tuple[int, ...]) -> None:
        super().__init__()
        self.lapped = nn.ModuleDict(
            {"mixing": PlaneMixing(), "blocks": LappedSynthesis(BLOCK // 2, CHANNELS // PLANES)}
        )
        self.first = conv(CHANNELS, widths[3], 1)
        self.head = nn.Sequential(*(Residual(widths[3]) for _ in range(3)), conv(widths[3], CHANNELS, 1, gain=0))

    def forward(self, latent: Tensor, guided: GuideOutputs) -> Tensor:
        """Synthesise the mosaic from `latent`, in quantiser steps, and the guide network's outputs `guided`."""
        corrected = latent + self.head(self.first(signed_log(latent)) + guided.scales[3]).float()
        residual = self.lapped["blocks"](self.lapped["mixing"](corrected, transposed=True))
        return depth_to_space(guided.planes + guided.step * residual, 2)


class _FullResolutionLayers(nn.Module):
    """The layers that the full-resolution analysis and synthesis both have."""

    def __init__(self, widths: tuple[int, ...]) -> None:
        super().__init__()
        self.first = conv(PLANES, widths[0])
        self.head = nn.Sequential(Residual(widths[0]), nn.GELU(), conv(widths[0], PLANES, gain=0))

    def transform(self, planes: Tensor, guided: GuideOutputs) -> Tensor:
        """Add a learned correction to `planes` (batch, 4, rows, columns), given the guide network's finest features."""
        return planes + self.head(self.first(channels_last(signed_log(2 * planes))) + guided.scales[0]).float()


class FullAnalysis(_FullResolutionLayers):
    """Makes one latent element for each sample, in its place. They are only packed to suit the context model."""

    def forward(self, mosaic: Tensor, guided: GuideOutputs) -> Tensor:
        """Return the latent, in quantiser steps, of `mosaic`'s difference from the improved base in `guided`."""
        residual = (space_to_depth(mosaic, 2) - guided.planes) / guided.step
        return space_to_depth(self.transform(residual, guided), BLOCK // 2)


class FullSynthesis(_FullResolutionLayers):
    """The synthesis that goes with `FullAnalysis`."""

    def forward(self, latent: Tensor, guided: GuideOutputs) -> Tensor:
        """Synthesise the mosaic from `latent`, in quantiser steps, and the guide network's outputs `guided`."""
        residual = self.transform(depth_to_space(latent, BLOCK // 2), guided)
        return depth_to_space(guided.planes + guided.step * residual, 2)
