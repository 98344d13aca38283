"""The slic model: a luma branch and a chroma branch (Prativadibhayankaram et al., Figure 1)."""

import torch
from torch import Tensor, nn

from ...formats.checkpoint import Checkpoint
from ...formats.slic_constants import LEAN, RGB_TO_YUV
from ..device import full_precision
from ..rate import add_noise, logistic_bits, round_through
from ..weights import to_checkpoint
from .entropy import EntropyModel
from .settings import BranchSettings, SlicSettings
from .transforms import Analysis, Gain, Synthesis


def slic_checkpoint(settings: SlicSettings, model: nn.Module) -> Checkpoint:
    return to_checkpoint("slic", settings, model, ("luma.entropy", "chroma.entropy"), ("analysis.",))


def rgb_to_yuv(rgb: Tensor) -> Tensor:
    """(batch, 3, H, W) from 0 to 1 -> planes centred on zero."""
    with full_precision(rgb):
        return (rgb.new_tensor(RGB_TO_YUV) @ (rgb - 0.5).flatten(2)).reshape(rgb.shape)


def yuv_to_rgb(yuv: Tensor) -> Tensor:
    with full_precision(yuv):
        return (3 * yuv.new_tensor(RGB_TO_YUV).T @ yuv.flatten(2)).reshape(yuv.shape).add_(0.5)


class Branch(nn.Module):
    def __init__(self, settings: BranchSettings, planes: int, guided: bool) -> None:
        super().__init__()
        self.analysis = Analysis(settings, planes, guided)
        self.gain = Gain(settings.channels)
        self.entropy = EntropyModel(settings, planes)
        self.synthesis = Synthesis(settings, planes, guided)

    def analyse(self, planes: Tensor, quality: Tensor, guide: Tensor | None = None) -> Tensor:
        """Latents in quantiser steps, not yet rounded: (batch, rows, columns, channels)."""
        return (self.analysis(planes, quality, guide) * self.gain(quality)).permute(0, 2, 3, 1)

    def quantise(self, latent: Tensor) -> Tensor:
        """Round, with the gradient of the identity. All but the first group, which is predicted, lean towards zero."""
        lean = LEAN * latent.detach().sign()
        lean[..., : self.entropy.settings.groups[0]] = 0
        return round_through(latent - lean)

    def synthesise(self, symbols: Tensor, quality: Tensor, guide: Tensor | None = None) -> Tensor:
        return self.synthesis(symbols.permute(0, 3, 1, 2) / self.gain(quality), quality, guide)

    def code(self, latent: Tensor, quality: Tensor) -> tuple[Tensor, Tensor]:
        """The symbols, and each picture's estimated bits: in training, those of noisy latents, for their gradient."""
        symbols, noisy = self.quantise(latent), self.training
        predicted = self.entropy(symbols, quality)
        hyper = (add_noise if noisy else round_through)(predicted.hyper_latent)
        latent_bits = logistic_bits((add_noise(latent) if noisy else symbols) - predicted.mean, predicted.scale)
        hyper_bits = logistic_bits(hyper - predicted.hyper_mean, predicted.hyper_scale)
        return symbols, latent_bits.sum((1, 2, 3)) + hyper_bits.sum((1, 2, 3))


class SlicModel(nn.Module):
    def __init__(self, settings: SlicSettings) -> None:
        super().__init__()
        self.settings = settings
        self.luma = Branch(settings.luma, planes=1, guided=False)
        self.chroma = Branch(settings.chroma, planes=2, guided=True)

    def forward(self, rgb: Tensor, quality: Tensor) -> tuple[Tensor, Tensor]:
        """The decoded pictures and their estimated bits per pixel. Sides must be multiples of 16."""
        luma, chroma = rgb_to_yuv(rgb).split([1, 2], 1)
        luma_symbols, luma_bits = self.luma.code(self.luma.analyse(luma, quality), quality)
        chroma_symbols, chroma_bits = self.chroma.code(self.chroma.analyse(chroma, quality, luma), quality)
        return self.synthesise(luma_symbols, chroma_symbols, quality), (luma_bits + chroma_bits) / luma[0].numel()

    def synthesise(self, luma_symbols: Tensor, chroma_symbols: Tensor | None, quality: Tensor) -> Tensor:
        """RGB. In training, the chroma's errors do not reach the luma's weights."""
        luma = self.luma.synthesise(luma_symbols, quality)
        if chroma_symbols is None:
            return (luma + 0.5).expand(-1, 3, -1, -1)
        chroma = self.chroma.synthesise(chroma_symbols, quality, luma.detach() if self.training else luma)
        return yuv_to_rgb(torch.cat([luma, chroma], 1))

    def checkpoint(self) -> Checkpoint:
        return slic_checkpoint(self.settings, self)
