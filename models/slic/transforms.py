"""One branch's transforms from planes to a latent and back, in torch.

A linear lapped transform runs beside each non-linear one, so training starts from a working codec. Planes run from
about -0.5 to 0.5. `quality` is (batch, 1, 1, 1) and runs from -1 to 1. `tune`, in version 2, has the same shape and is
0 or 1. The chroma branch also reads the luma plane. The names of the layers are covered by checkpoints' hashes.
"""

import math

import torch
from torch import Tensor, nn

from ...formats.slic_constants import (
    ANALYSIS_GAIN,
    BASE_GAIN,
    BLOCK,
    CELL,
    DETAIL_GAIN,
    RGB_TO_YUV,
    STEP_CENTRE,
    STEP_SPAN,
    SYNTHESIS_GAIN,
)
from ..device import full_precision
from ..lapped import LappedAnalysis, LappedSynthesis
from ..layers import (
    DetailConv,
    Residual,
    ResidualDown,
    ResidualUp,
    ShuffleAttention,
    conv,
    depth_to_space,
    space_to_depth,
)
from .settings import BranchSettings


def rgb_to_yuv(rgb: Tensor) -> Tensor:
    """Convert `rgb` (batch, 3, height, width), from 0 to 1, to YUV planes centred on zero, by the fixed matrix."""
    with full_precision(rgb):
        return (rgb.new_tensor(RGB_TO_YUV) @ (rgb - 0.5).flatten(2)).reshape(rgb.shape)


def yuv_to_rgb(yuv: Tensor) -> Tensor:
    """Convert `yuv` (batch, 3, height, width), centred on zero, to RGB from 0 to 1, by the fixed matrix's inverse."""
    with full_precision(yuv):
        return (3 * yuv.new_tensor(RGB_TO_YUV).T @ yuv.flatten(2)).reshape(yuv.shape).add_(0.5)


class Gain(nn.Module):
    """The inverse quantiser step of each latent channel, which lets one model serve every quality."""

    def __init__(self, channels: int) -> None:
        super().__init__()
        self.offset = nn.Parameter(torch.zeros(channels, 1, 1))
        self.slope = nn.Parameter(torch.zeros(channels, 1, 1))

    def forward(self, quality: Tensor) -> Tensor:
        """Return the inverse quantiser steps (batch, channels, 1, 1) for each picture's `quality`, from -1 to 1."""
        return BASE_GAIN * torch.exp(STEP_CENTRE + self.offset + (STEP_SPAN + self.slope) * quality)


class Stem(nn.Module):
    """The layer that turns cells of pixels into features. Brightness, quality and tune act on it only as gains."""

    def __init__(self, plane_count: int, width: int, has_tunes: bool = False) -> None:
        """Make a stem that reads `plane_count` planes and gives `width` feature channels."""
        super().__init__()
        self.plane_count = plane_count
        self.detail = DetailConv(plane_count, CELL * CELL, width)
        #: The weights from each plane's mean in a cell to the logarithm of the gain.
        self.by_level = nn.Parameter(torch.zeros(width, plane_count))
        self.by_quality = nn.Parameter(torch.zeros(width, 1, 1))
        self.by_tune = nn.Parameter(torch.zeros(width)) if has_tunes else None

    def forward(self, cells: Tensor, quality: Tensor, tune: Tensor | None = None) -> Tensor:
        """Turn `cells` (batch, 16 * planes, rows, columns) into features, at each picture's `quality` and `tune`."""
        means = cells.permute(0, 2, 3, 1).unflatten(3, (self.plane_count, -1)).mean(4).detach()
        offset = ((self.by_quality + STEP_SPAN / 2) * quality + math.log(DETAIL_GAIN)).permute(0, 2, 3, 1)
        if self.by_tune is not None and tune is not None:
            offset = offset + self.by_tune * tune
        gain = (means @ (2 * self.by_level.T)).add_(offset).exp_().permute(0, 3, 1, 2)
        features = self.detail(cells)
        return features * gain.to(features.dtype)


def _branch_stem(settings: BranchSettings, plane_count: int) -> Stem:
    """Make the stem of luma (`plane_count` 1), or of chroma (2), which reads luma as a third plane."""
    reads_luma = plane_count > 1
    return Stem(plane_count + 1 if reads_luma else plane_count, settings.widths[0], settings.tuned)


def _residual_blocks(width: int, depth: int) -> list[nn.Module]:
    """Make `depth` residual blocks of `width` channels."""
    return [Residual(width) for _ in range(depth)]


def _inverse_stem_gain(quality: Tensor) -> Tensor:
    """Return the factor that undoes the gain which `Stem` gives its features at this `quality`, from -1 to 1."""
    return torch.exp(-STEP_SPAN / 2 * quality)


def _pack_cells(planes: Tensor, luma: Tensor | None) -> Tensor:
    """Move each 4 x 4 cell of `planes` (batch, count, height, width) into channels, with any `luma` as a last plane."""
    return space_to_depth(planes if luma is None else torch.cat([planes, luma], 1), CELL)


class Analysis(nn.Module):
    """The transform from one branch's planes to its coefficients."""

    def __init__(self, settings: BranchSettings, plane_count: int) -> None:
        """Make the untrained analysis of luma (`plane_count` 1) or chroma (2)."""
        super().__init__()
        fine_width, middle_width, coarse_width = settings.widths
        fine_depth, middle_depth, coarse_depth = settings.analysis_depths
        self.lapped = LappedAnalysis(BLOCK, settings.coefficients // plane_count)
        self.stem = _branch_stem(settings, plane_count)
        self.fine = nn.Sequential(*_residual_blocks(fine_width, fine_depth))
        self.middle = nn.Sequential(
            ResidualDown(fine_width, middle_width),
            *_residual_blocks(middle_width, middle_depth),
            ShuffleAttention(middle_width),
        )
        self.down = ResidualDown(middle_width, coarse_width)
        self.coarse = nn.Sequential(*_residual_blocks(coarse_width, coarse_depth), ShuffleAttention(coarse_width))
        # The paper's multi-scale taps: every resolution reaches the latent directly.
        self.fine_tap = conv(fine_width, coarse_width, 4, stride=4)
        self.middle_tap = conv(middle_width, coarse_width, 2, stride=2)
        self.head = conv(2 * coarse_width, settings.coefficients, 1, gain=0)

    def forward(self, planes: Tensor, quality: Tensor, luma: Tensor | None = None) -> Tensor:
        """Turn `planes` (batch, planes, height, width) into coefficients (batch, channels, height / 16, width / 16).

        `quality` runs from -1 to 1. The chroma branch also needs the `luma` plane.
        """
        return self.coefficients(planes, self.features(planes, quality, luma), quality)

    def features(self, planes: Tensor, quality: Tensor, luma: Tensor | None, tune: Tensor | None = None) -> Tensor:
        """Run the non-linear path on `planes` (batch, planes, height, width), at each picture's `quality` and `tune`.

        Chroma also needs the `luma` plane. The result is (batch, twice the coarse width, height / 16, width / 16).
        """
        fine = self.fine(self.stem(_pack_cells(planes, luma), quality, tune))
        middle = self.middle(fine)
        coarse = self.coarse(self.down(middle))
        return torch.cat([coarse, self.fine_tap(fine) + self.middle_tap(middle)], 1)

    def coefficients(self, planes: Tensor, features: Tensor, quality: Tensor) -> Tensor:
        """Return the lapped transform of `planes`, corrected by the non-linear path's `features` at this `quality`."""
        return self.lapped(planes) + self.head(features) * (ANALYSIS_GAIN * _inverse_stem_gain(quality))


class Synthesis(nn.Module):
    """The transform from one branch's dequantised coefficients to its planes."""

    def __init__(self, settings: BranchSettings, plane_count: int) -> None:
        """Make the untrained synthesis of luma (`plane_count` 1) or chroma (2)."""
        super().__init__()
        fine_width, middle_width, coarse_width = settings.widths
        fine_depth, middle_depth, coarse_depth = settings.synthesis_depths
        self.plane_count = plane_count
        self.lapped = LappedSynthesis(BLOCK, settings.coefficients // plane_count)
        #: These read the DC and the AC coefficients.
        self.from_levels = DetailConv(plane_count, 1, coarse_width, gain=0.2)
        self.from_detail = conv(settings.coefficients - plane_count, coarse_width, 1, gain=2)
        self.coarse = nn.Sequential(
            *_residual_blocks(coarse_width, coarse_depth),
            ShuffleAttention(coarse_width),
            ResidualUp(coarse_width, middle_width),
            *_residual_blocks(middle_width, middle_depth),
            ShuffleAttention(middle_width),
            ResidualUp(middle_width, fine_width),
        )
        self.stem = _branch_stem(settings, plane_count)
        self.fine = nn.Sequential(*_residual_blocks(fine_width, fine_depth))
        self.head = conv(fine_width, plane_count * CELL * CELL, gain=0)
        #: Chooses how much of luma's detail each cell of chroma takes.
        self.guide_share = conv(fine_width, plane_count, 1, gain=0) if plane_count > 1 else None

    def forward(self, latent: Tensor, quality: Tensor, luma: Tensor | None = None) -> Tensor:
        """Turn a dequantised `latent` (batch, channels, rows, columns) into planes with 16 times the resolution.

        `quality` runs from -1 to 1. The chroma branch also needs the decoded `luma` plane.
        """
        return self.planes_from(latent, self.coarse_features(latent, quality), quality, luma)

    def coarse_features(self, latent: Tensor, quality: Tensor) -> Tensor:
        """Return the non-linear path's first features, from a dequantised `latent` (batch, channels, rows, columns).

        `quality` is each picture's, from -1 to 1, and sets the features' gain.
        """
        coarse = self.from_levels(latent[:, : self.plane_count]) + self.from_detail(latent[:, self.plane_count :])
        return coarse / _inverse_stem_gain(quality)

    def planes_from(
        self, latent: Tensor, coarse: Tensor, quality: Tensor, luma: Tensor | None, tune: Tensor | None = None
    ) -> Tensor:
        """Return the inverse lapped transform of a dequantised `latent`, corrected by the non-linear path.

        That path starts from the features `coarse`, at each picture's `quality` and `tune`. The chroma branch also
        needs the decoded `luma` plane. The result is (batch, planes, height, width).
        """
        linear = self.lapped(latent)
        features = self.fine(self.coarse(coarse) + self.stem(_pack_cells(linear, luma), quality, tune))
        correction = self.head(features) * (SYNTHESIS_GAIN * _inverse_stem_gain(quality))
        if self.guide_share is not None and luma is not None:
            # A colour edge is mostly a local multiple of the luma edge, and copying that costs no chroma bits.
            luma_cells = space_to_depth(luma, CELL)
            luma_detail = luma_cells - luma_cells.mean(1, keepdim=True)
            share = torch.tanh(self.guide_share(features))
            correction = correction + (share[:, :, None] * luma_detail[:, None]).flatten(1, 2)
        return linear + depth_to_space(correction, CELL)
