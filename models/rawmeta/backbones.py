"""The backbones that the paper's Table 5 sets against the asymmetric one. They serve only for that comparison."""

from torch import Tensor, nn

from ..lapped import LappedSynthesis
from ..layers import Residual, channels_last, conv, pack, unpack
from ..rate import signed_log
from .guide_network import Guided, Mixing
from .settings import BLOCK, CHANNELS, PLANES


class CoarseSynthesis(nn.Module):
    """As in codecs for pictures: all non-linear work is at the latent's resolution, and so is the guide's way in."""

    def __init__(self, widths: tuple[int, ...]) -> None:
        super().__init__()
        self.lapped = nn.ModuleDict({"mixing": Mixing(), "blocks": LappedSynthesis(BLOCK // 2, CHANNELS // PLANES)})
        self.first = conv(CHANNELS, widths[3], 1)
        self.head = nn.Sequential(*(Residual(widths[3]) for _ in range(3)), conv(widths[3], CHANNELS, 1, gain=0))

    def forward(self, latent: Tensor, guided: Guided) -> Tensor:
        latent = latent + self.head(self.first(signed_log(latent)) + guided.scales[3]).float()
        return unpack(guided.planes + guided.step * self.lapped["blocks"](self.lapped["mixing"](latent, back=True)), 2)


class _AtFullResolution(nn.Module):
    def __init__(self, widths: tuple[int, ...]) -> None:
        super().__init__()
        self.first = conv(PLANES, widths[0])
        self.head = nn.Sequential(Residual(widths[0]), nn.GELU(), conv(widths[0], PLANES, gain=0))

    def transform(self, planes: Tensor, guided: Guided) -> Tensor:
        return planes + self.head(self.first(channels_last(signed_log(2 * planes))) + guided.scales[0]).float()


class FullAnalysis(_AtFullResolution):
    """One latent element for each sample, in its place. They are only packed to suit the entropy model."""

    def forward(self, mosaic: Tensor, guided: Guided) -> Tensor:
        return pack(self.transform((pack(mosaic, 2) - guided.planes) / guided.step, guided), BLOCK // 2)


class FullSynthesis(_AtFullResolution):
    def forward(self, latent: Tensor, guided: Guided) -> Tensor:
        return unpack(guided.planes + guided.step * self.transform(unpack(latent, BLOCK // 2), guided), 2)
