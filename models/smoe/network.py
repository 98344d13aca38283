"""The encoder network, which gives a block's kernels in one pass, and the paper's autoencoder baseline."""

from functools import cache
from itertools import pairwise

import torch
from torch import Tensor, nn
from torch.nn import functional

from ...formats.checkpoint import Checkpoint
from ..weights import to_checkpoint
from .settings import KERNELS, LEAST_VARIANCE, SmoeSettings


def _dense(widths: list[int]) -> list[nn.Module]:
    layers: list[nn.Module] = []
    for inputs, outputs in pairwise(widths):
        layers += [nn.Linear(inputs, outputs), nn.ReLU(inplace=True)]
    return layers[:-1]


def _convolutions(widths: list[int]) -> list[nn.Module]:
    return [layer for pair in pairwise(widths) for layer in (nn.Conv2d(*pair, 3, padding=1), nn.ReLU(inplace=True))]


@cache
def _poses(side: int, device: torch.device) -> tuple[Tensor, Tensor, Tensor]:
    """Bit 0 of a pose mirrors the rows, bit 1 the columns, and then bit 2 transposes.

    For each: where its pixels come from; and for the way back, where a centre's logits come from and their signs.
    Last, the two ramps whose slopes choose the pose.
    """
    sources, places, signs = [], [], []
    for pose in range(8):
        mirrored = [axis for axis in (0, 1) if pose >> axis & 1]
        grid = torch.arange(side * side).reshape(side, side).flip(mirrored)
        sources.append((grid.T if pose & 4 else grid).flatten())
        places.append(torch.arange(2 * KERNELS) ^ (pose >> 2))
        signs.append(torch.tensor([-1 if axis in mirrored else 1 for axis in (0, 1)] * KERNELS))
    ramps = torch.cartesian_prod(*[torch.arange(side) - (side - 1) / 2] * 2)
    return (
        torch.stack(sources).to(device),
        torch.stack([torch.stack(places), torch.stack(signs)]).to(device),
        ramps.to(device),
    )


class SmoeNetwork(nn.Module):
    def __init__(self, settings: SmoeSettings) -> None:
        super().__init__()
        self.settings = settings
        self.side, filters, widths = settings.side, settings.channels, settings.widths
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
        poses, moves, ramps = _poses(self.side, blocks.device)
        pixels = blocks.flatten(1)
        mean = pixels.mean(1, keepdim=True)
        detail = pixels - mean
        squares = detail * detail
        contrast = torch.copysign(
            (squares.mean(1, keepdim=True) + LEAST_VARIANCE).sqrt(), (squares * detail).sum(1, keepdim=True)
        )
        down, across = (detail @ ramps / contrast).unbind(1)
        pose = (down < 0) + 2 * (across < 0) + 4 * (down.abs() > across.abs())
        detail = detail.gather(1, poses.index_select(0, pose)) / contrast

        outputs = self.encoder(detail.unflatten(1, (1, self.side, self.side)))
        places, signs = moves.index_select(1, pose)
        centres = torch.sigmoid(outputs.gather(1, places) * signs)
        return centres.unflatten(1, (KERNELS, 2)), outputs[:, 2 * KERNELS :] * contrast + mean

    def bottleneck(self, blocks: Tensor) -> Tensor:
        """(n, 16, 16) -> (n, 12), from 0 to 1."""
        return torch.sigmoid(self.encoder(4 * (blocks[:, None] - 0.5)))

    def expand(self, bottleneck: Tensor) -> Tensor:
        """The autoencoder's way back."""
        return self.decoder(4 * (bottleneck - 0.5))[:, 0] / 4 + 0.5

    def checkpoint(self) -> Checkpoint:
        return to_checkpoint("smoe", self.settings, self)
