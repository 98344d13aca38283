"""The model of format version 1: a luma branch and a chroma branch (Prativadibhayankaram et al., Figure 1).

Latents and symbols are (batch, rows, columns, channels). `quality` is (batch, 1, 1, 1), and runs from -1 to 1.
"""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from ...formats.checkpoint import Checkpoint
from ...formats.slic_constants import DEAD_ZONE_BIAS
from ..rate import add_noise, logistic_bits, round_straight_through
from ..weights import to_checkpoint
from .entropy import EntropyModel
from .settings import BranchSettings, SlicSettings
from .transforms import Analysis, Gain, Synthesis, rgb_to_yuv, yuv_to_rgb


def slic_checkpoint(settings: SlicSettings, model: nn.Module) -> Checkpoint:
    """Return a checkpoint of a slic `model` of any version, with fixed-point copies of its two entropy models."""
    entropy_models = ("luma.entropy", "chroma.entropy")
    encoder_only = ("analysis.",)
    return to_checkpoint("slic", settings, model, entropy_models, encoder_only)


class BranchV1(nn.Module):
    """The autoencoder and entropy model of luma (`plane_count` 1) or chroma (2)."""

    def __init__(self, settings: BranchSettings, plane_count: int) -> None:
        super().__init__()
        self.analysis = Analysis(settings, plane_count)
        self.gain = Gain(settings.channels)
        self.entropy = EntropyModel(settings, plane_count)
        self.synthesis = Synthesis(settings, plane_count)

    def analyse(self, planes: Tensor, quality: Tensor, luma: Tensor | None = None) -> Tensor:
        """Turn `planes` (batch, planes, height, width) into a latent in quantiser steps, not yet rounded.

        `quality` runs from -1 to 1. The chroma branch also needs the `luma` plane.
        """
        return (self.analysis(planes, quality, luma) * self.gain(quality)).permute(0, 2, 3, 1)

    def quantise(self, latent: Tensor) -> Tensor:
        """Round a `latent` in steps, with a straight-through gradient. All groups but the first have a dead zone."""
        bias = DEAD_ZONE_BIAS * latent.detach().sign()
        bias[..., : self.entropy.settings.groups[0]] = 0
        return round_straight_through(latent - bias)

    def synthesise(self, symbols: Tensor, quality: Tensor, luma: Tensor | None = None) -> Tensor:
        """Turn `symbols` into planes, at a `quality` from -1 to 1. Chroma also needs the decoded `luma` plane."""
        return self.synthesis(symbols.permute(0, 3, 1, 2) / self.gain(quality), quality, luma)

    def quantise_and_count_bits(self, latent: Tensor, quality: Tensor) -> tuple[Tensor, Tensor]:
        """Return the symbols of a `latent` in steps, and each picture's estimated bits at a `quality` from -1 to 1.

        In training, the bits are those of the latent with uniform noise added, which have a useful gradient.
        """
        symbols = self.quantise(latent)
        predicted = self.entropy(symbols, quality)
        if self.training:
            hyper_values = add_noise(predicted.hyper_latent)
            values = add_noise(latent)
        else:
            hyper_values = round_straight_through(predicted.hyper_latent)
            values = symbols
        latent_bits = logistic_bits(values - predicted.mean, predicted.scale)
        hyper_bits = logistic_bits(hyper_values - predicted.hyper_mean, predicted.hyper_scale)
        return symbols, latent_bits.sum((1, 2, 3)) + hyper_bits.sum((1, 2, 3))


class SlicModelV1(nn.Module):
    """The whole model of format version 1."""

    #: It is conditioned on the quality alone.
    condition_count = 1

    def __init__(self, settings: SlicSettings) -> None:
        super().__init__()
        self.settings = settings
        self.luma = BranchV1(settings.luma, plane_count=1)
        self.chroma = BranchV1(settings.chroma, plane_count=2)

    def forward(self, rgb: Tensor, quality: Tensor) -> tuple[Tensor, Tensor]:
        """Code pictures at a `quality` from -1 to 1, and return them decoded, with their estimated bits per pixel.

        `rgb` is (batch, 3, height, width), from 0 to 1, with sides that are multiples of 16.
        """
        luma, chroma = rgb_to_yuv(rgb).split([1, 2], 1)
        luma_latent = self.luma.analyse(luma, quality)
        luma_symbols, luma_bits = self.luma.quantise_and_count_bits(luma_latent, quality)
        chroma_latent = self.chroma.analyse(chroma, quality, luma)
        chroma_symbols, chroma_bits = self.chroma.quantise_and_count_bits(chroma_latent, quality)
        return self.synthesise(luma_symbols, chroma_symbols, quality), (luma_bits + chroma_bits) / luma[0].numel()

    def analyse_branch(self, branch: int, planes: Tensor, quality: Tensor, luma: Tensor | None) -> Tensor:
        """Turn the `planes` of luma (`branch` 0) or chroma (1) into a latent that is not yet divided by the steps.

        `quality` runs from -1 to 1. The chroma branch also needs the `luma` plane.
        """
        return (self.luma, self.chroma)[branch].analysis(planes, quality, luma).permute(0, 2, 3, 1)

    def synthesise_branch(self, branch: int, symbols: Sequence[Tensor], quality: Tensor, luma: Tensor | None) -> Tensor:
        """Return the planes of luma (`branch` 0) or chroma (1), from each branch's `symbols`.

        `quality` runs from -1 to 1. The chroma branch also needs the decoded `luma` plane.
        """
        return (self.luma, self.chroma)[branch].synthesise(symbols[branch], quality, luma)

    def synthesise(self, luma_symbols: Tensor, chroma_symbols: Tensor | None, quality: Tensor) -> Tensor:
        """Turn symbols into RGB (batch, 3, height, width) at a `quality` from -1 to 1. Without chroma it is grey."""
        luma = self.luma.synthesise(luma_symbols, quality)
        if chroma_symbols is None:
            return (luma + 0.5).expand(-1, 3, -1, -1)
        # In training, chroma's errors must not reach luma's weights.
        chroma = self.chroma.synthesise(chroma_symbols, quality, luma.detach() if self.training else luma)
        return yuv_to_rgb(torch.cat([luma, chroma], 1))

    def checkpoint(self) -> Checkpoint:
        """Return the model's settings and present weights as a checkpoint."""
        return slic_checkpoint(self.settings, self)
