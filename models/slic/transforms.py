"""One branch's way from planes to latents and back.

Beside each non-linear transform runs a linear lapped one, so training starts from a working codec.
`planes` run from about -0.5 to 0.5. `quality` has shape (batch, 1, 1, 1) and runs from -1 to 1.
`tune`, for a model that has tunes, has the same shape and is 0 or 1.
The chroma branch also looks at luma, its `guide`; the luma branch has none.
"""

import math

import torch
from torch import Tensor, nn

from ...formats.slic_constants import (
    ANALYSIS_GAIN,
    BASE_GAIN,
    CELL,
    DETAIL_GAIN,
    STEP_CENTRE,
    STEP_SPAN,
    SYNTHESIS_GAIN,
)
from ..lapped import LappedAnalysis, LappedSynthesis
from ..layers import DetailConv, Residual, ResidualDown, ResidualUp, ShuffleAttention, conv, pack, unpack
from .settings import BLOCK, BranchSettings


class Gain(nn.Module):
    """The inverse quantiser step of each latent channel, which lets one model serve every quality."""

    def __init__(self, channels: int) -> None:
        super().__init__()
        self.offset = nn.Parameter(torch.zeros(channels, 1, 1))
        self.slope = nn.Parameter(torch.zeros(channels, 1, 1))

    def forward(self, quality: Tensor) -> Tensor:
        return BASE_GAIN * torch.exp(STEP_CENTRE + self.offset + (STEP_SPAN + self.slope) * quality)


class Stem(nn.Module):
    """Features of the detail in packed planes. Their level, the quality and the tune act only as gains."""

    def __init__(self, planes: int, width: int, tuned: bool = False) -> None:
        super().__init__()
        self.planes = planes
        self.detail = DetailConv(planes, CELL * CELL, width)
        self.by_level = nn.Parameter(torch.zeros(width, planes))
        self.by_quality = nn.Parameter(torch.zeros(width, 1, 1))
        self.by_tune = nn.Parameter(torch.zeros(width)) if tuned else None

    def forward(self, cells: Tensor, quality: Tensor, tune: Tensor | None = None) -> Tensor:
        level = cells.permute(0, 2, 3, 1).unflatten(3, (self.planes, -1)).mean(4).detach()
        offset = ((self.by_quality + STEP_SPAN / 2) * quality + math.log(DETAIL_GAIN)).permute(0, 2, 3, 1)
        if self.by_tune is not None and tune is not None:
            offset = offset + self.by_tune * tune
        gain = (level @ (2 * self.by_level.T)).add_(offset).exp_().permute(0, 3, 1, 2)
        features = self.detail(cells)
        return features * gain.to(features.dtype)


def _blocks(width: int, depth: int) -> list[nn.Module]:
    return [Residual(width) for _ in range(depth)]


def _shrink(quality: Tensor) -> Tensor:
    """Undo the gain that `Stem` gives to high qualities."""
    return torch.exp(-STEP_SPAN / 2 * quality)


def _cells(planes: Tensor, guide: Tensor | None) -> Tensor:
    return pack(planes if guide is None else torch.cat([planes, guide], 1), CELL)


class Analysis(nn.Module):
    """Planes (batch, planes, H, W) -> latents (batch, channels, H / 16, W / 16), before the gain."""

    def __init__(self, settings: BranchSettings, planes: int, guided: bool) -> None:
        super().__init__()
        fine, middle, coarse = settings.widths
        depths = settings.analysis_depths
        self.lapped = LappedAnalysis(BLOCK, settings.coefficients // planes)
        self.stem = Stem(planes + guided, fine, settings.tuned)
        self.fine = nn.Sequential(*_blocks(fine, depths[0]))
        self.middle = nn.Sequential(ResidualDown(fine, middle), *_blocks(middle, depths[1]), ShuffleAttention(middle))
        self.down = ResidualDown(middle, coarse)
        self.coarse = nn.Sequential(*_blocks(coarse, depths[2]), ShuffleAttention(coarse))
        # The paper's multi-scale taps: every stage reaches the latents directly.
        self.fine_tap = conv(fine, coarse, 4, stride=4)
        self.middle_tap = conv(middle, coarse, 2, stride=2)
        self.head = conv(2 * coarse, settings.coefficients, 1, gain=0)

    def forward(self, planes: Tensor, quality: Tensor, guide: Tensor | None = None) -> Tensor:
        return self.latent(planes, self.features(planes, quality, guide), quality)

    def features(self, planes: Tensor, quality: Tensor, guide: Tensor | None, tune: Tensor | None = None) -> Tensor:
        """What the non-linear path finds at every scale: (batch, twice the coarse width, H / 16, W / 16)."""
        fine = self.fine(self.stem(_cells(planes, guide), quality, tune))
        middle = self.middle(fine)
        coarse = self.coarse(self.down(middle))
        return torch.cat([coarse, self.fine_tap(fine) + self.middle_tap(middle)], 1)

    def latent(self, planes: Tensor, features: Tensor, quality: Tensor) -> Tensor:
        return self.lapped(planes) + self.head(features) * (ANALYSIS_GAIN * _shrink(quality))


class Synthesis(nn.Module):
    """Latents, with the gain undone -> planes."""

    def __init__(self, settings: BranchSettings, planes: int, guided: bool) -> None:
        super().__init__()
        fine, middle, coarse = settings.widths
        depths = settings.synthesis_depths
        self.planes = planes
        self.lapped = LappedSynthesis(BLOCK, settings.coefficients // planes)
        self.from_levels = DetailConv(planes, 1, coarse, gain=0.2)
        self.from_detail = conv(settings.coefficients - planes, coarse, 1, gain=2)
        self.coarse = nn.Sequential(
            *_blocks(coarse, depths[2]),
            ShuffleAttention(coarse),
            ResidualUp(coarse, middle),
            *_blocks(middle, depths[1]),
            ShuffleAttention(middle),
            ResidualUp(middle, fine),
        )
        self.stem = Stem(planes + guided, fine, settings.tuned)
        self.fine = nn.Sequential(*_blocks(fine, depths[0]))
        self.head = conv(fine, planes * CELL * CELL, gain=0)
        self.guide_share = conv(fine, planes, 1, gain=0) if guided else None

    def forward(self, latent: Tensor, quality: Tensor, guide: Tensor | None = None) -> Tensor:
        return self.planes_from(latent, self.features(latent, quality), quality, guide)

    def features(self, latent: Tensor, quality: Tensor) -> Tensor:
        """Where the non-linear path starts: (batch, the coarse width, rows, columns)."""
        coarse = self.from_levels(latent[:, : self.planes]) + self.from_detail(latent[:, self.planes :])
        return coarse / _shrink(quality)

    def planes_from(
        self, latent: Tensor, coarse: Tensor, quality: Tensor, guide: Tensor | None, tune: Tensor | None = None
    ) -> Tensor:
        linear = self.lapped(latent)
        features = self.fine(self.coarse(coarse) + self.stem(_cells(linear, guide), quality, tune))
        correction = self.head(features) * (SYNTHESIS_GAIN * _shrink(quality))
        if self.guide_share is not None and guide is not None:
            # Colour edges are mostly a local multiple of the luma edge, which costs no chroma bits to say.
            cells = pack(guide, CELL)
            detail = cells - cells.mean(1, keepdim=True)
            share = torch.tanh(self.guide_share(features))
            correction = correction + (share[:, :, None] * detail[:, None]).flatten(1, 2)
        return linear + unpack(correction, CELL)
