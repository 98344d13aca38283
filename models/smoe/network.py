"""The encoder network, which gives a block's kernels in one pass, and the paper's autoencoder baseline."""

from itertools import pairwise

import torch
from torch import Tensor, nn
from torch.nn import functional

from ...formats.checkpoint import Checkpoint
from ..weights import to_checkpoint
from .settings import BLOCK, KERNELS, SmoeSettings

BOTTLENECK = 3 * KERNELS
#: The side of the blocks that a normalising network really looks at: four kernels draw nothing finer.
COARSE_BLOCK = BLOCK // 2


def _dense(widths: list[int]) -> list[nn.Module]:
    layers: list[nn.Module] = []
    for inputs, outputs in pairwise(widths):
        layers += [nn.Linear(inputs, outputs), nn.ReLU(inplace=True)]
    return layers[:-1]


def _convolutions(widths: list[int]) -> list[nn.Module]:
    return [layer for pair in pairwise(widths) for layer in (nn.Conv2d(*pair, 3, padding=1), nn.ReLU(inplace=True))]


class SmoeNetwork(nn.Module):
    def __init__(self, settings: SmoeSettings) -> None:
        super().__init__()
        self.settings = settings
        self.side = COARSE_BLOCK if settings.normalise else BLOCK
        filters = [1, *settings.filters]
        widths = [filters[-1] * self.side**2, *settings.dense, BOTTLENECK]
        self.encoder = nn.Sequential(*_convolutions(filters), nn.Flatten(), *_dense(widths))
        if settings.autoencoder:
            unflatten = nn.Unflatten(1, (filters[-1], self.side, self.side))
            self.decoder = nn.Sequential(*_dense(widths[::-1]), unflatten, *_convolutions(filters[::-1])[:-1])
        else:
            # Kernels that start in the same place would never part.
            quadrants = torch.tensor([[-1.0, -1, -1, 1, 1, -1, 1, 1]])
            self.encoder[-1].get_parameter("bias").data[: 2 * KERNELS] = quadrants

    def forward(self, blocks: Tensor) -> tuple[Tensor, Tensor]:
        """Square blocks (n, side, side) from 0 to 1 -> centres (n, 4, 2) as (y, x), and experts (n, 4)."""
        if blocks.shape[1] != self.side:
            blocks = functional.adaptive_avg_pool2d(blocks, self.side)
        if self.settings.normalise:
            return self._predict_in_one_pose(blocks)
        centres, experts = self.bottleneck(blocks).split([2 * KERNELS, KERNELS], 1)
        return centres.unflatten(1, (KERNELS, 2)), experts

    def _predict_in_one_pose(self, blocks: Tensor) -> tuple[Tensor, Tensor]:
        """Mirrors, transposition and polarity make 16 versions of a block; the network need learn only one."""
        mean = blocks.mean((1, 2), keepdim=True)
        detail = blocks - mean
        squares = detail * detail
        contrast = (squares.mean((1, 2), keepdim=True) + 1e-6).sqrt()
        contrast = torch.copysign(contrast, (squares * detail).sum((1, 2), keepdim=True))
        detail = detail / contrast
        ramp = torch.arange(self.side, device=blocks.device) - (self.side - 1) / 2
        slope = torch.stack([detail.sum(2) @ ramp, detail.sum(1) @ ramp], 1)[:, None]
        mirrored = slope < 0
        transposed = slope[..., :1].abs() > slope[..., 1:].abs()
        detail = torch.where(mirrored[..., :1], detail.flip(1), detail)
        detail = torch.where(mirrored[..., 1:], detail.flip(2), detail)
        detail = torch.where(transposed, detail.transpose(1, 2), detail)

        logits, experts = self.encoder(detail[:, None]).split([2 * KERNELS, KERNELS], 1)
        logits = logits.unflatten(1, (KERNELS, 2))
        logits = torch.where(transposed, logits.flip(2), logits)
        return torch.sigmoid(torch.where(mirrored, -logits, logits)), experts * contrast[:, 0] + mean[:, 0]

    def bottleneck(self, blocks: Tensor) -> Tensor:
        """(n, 16, 16) -> (n, 12), from 0 to 1."""
        return torch.sigmoid(self.encoder(4 * (blocks[:, None] - 0.5)))

    def expand(self, bottleneck: Tensor) -> Tensor:
        """The autoencoder's way back."""
        return self.decoder(4 * (bottleneck - 0.5))[:, 0] / 4 + 0.5

    def checkpoint(self) -> Checkpoint:
        return to_checkpoint("smoe", self.settings, self)
