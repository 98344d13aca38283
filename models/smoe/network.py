"""The encoder network, which gives a block's kernels in one pass, and the paper's autoencoder baseline."""

from dataclasses import dataclass
from functools import cache
from itertools import pairwise

import torch
from torch import Tensor, nn
from torch.nn import functional

from ...formats.checkpoint import Checkpoint
from ...formats.smoe_constants import KERNELS
from ..weights import to_checkpoint
from .settings import INPUT_GAIN, MIN_VARIANCE, MIRROR_COLUMNS, MIRROR_ROWS, ORIENTATIONS, TRANSPOSE, SmoeSettings


def _dense_layers(widths: list[int]) -> list[nn.Module]:
    """Return linear layers from each of `widths` to the next, with a ReLU after all but the last."""
    layers: list[nn.Module] = []
    for inputs, outputs in pairwise(widths):
        layers += [nn.Linear(inputs, outputs), nn.ReLU(inplace=True)]
    return layers[:-1]


def _convolution_layers(channels: list[int]) -> list[nn.Module]:
    """Return 3x3 convolutions from each count of `channels` to the next, each followed by a ReLU."""
    layers: list[nn.Module] = []
    for inputs, outputs in pairwise(channels):
        layers += [nn.Conv2d(inputs, outputs, 3, padding=1), nn.ReLU(inplace=True)]
    return layers


@dataclass(frozen=True)
class _OrientationTables:
    """What it takes to mirror and transpose blocks in each of the 8 orientations, and to undo that on their centres."""

    #: (8, pixels): the source index of each pixel of a flattened block.
    pixel_sources: Tensor
    #: (8, 2 * kernels) each: the output from which each coordinate of a centre comes, and the sign of its logit.
    logit_sources: Tensor
    logit_signs: Tensor
    #: (pixels, 2): each pixel's y and x from the block's middle. A block times this is its slopes.
    ramps: Tensor


@cache
def _orientation_tables(side: int, device: torch.device) -> _OrientationTables:
    """Build, on `device`, the tables that mirror and transpose blocks of `side` by `side` pixels."""
    pixel_sources, logit_sources, logit_signs = [], [], []
    for orientation in range(ORIENTATIONS):
        mirrored_axes = [axis for axis, bit in enumerate((MIRROR_ROWS, MIRROR_COLUMNS)) if orientation & bit]
        grid = torch.arange(side * side).reshape(side, side).flip(mirrored_axes)
        coordinates = torch.arange(2 * KERNELS).reshape(KERNELS, 2)
        if orientation & TRANSPOSE:
            grid = grid.T
            coordinates = coordinates.flip(1)
        pixel_sources.append(grid.flatten())
        logit_sources.append(coordinates.flatten())
        logit_signs.append(torch.tensor([-1 if axis in mirrored_axes else 1 for axis in (0, 1)] * KERNELS))
    ramp = torch.arange(side) - (side - 1) / 2
    return _OrientationTables(
        torch.stack(pixel_sources).to(device),
        torch.stack(logit_sources).to(device),
        torch.stack(logit_signs).to(device),
        torch.cartesian_prod(ramp, ramp).to(device),
    )


class SmoeNetwork(nn.Module):
    """Predicts the centres and experts of a block's four radial kernels, or serves as the autoencoder baseline."""

    def __init__(self, settings: SmoeSettings) -> None:
        """Build an untrained network with the layout `settings`. An autoencoder also gets a mirrored decoder."""
        super().__init__()
        self.settings = settings
        self.side = settings.side
        channels = settings.channels
        widths = settings.widths
        self.encoder = nn.Sequential(*_convolution_layers(channels), nn.Flatten(), *_dense_layers(widths))
        if settings.autoencoder:
            self.decoder = nn.Sequential(
                *_dense_layers(widths[::-1]),
                nn.Unflatten(1, (channels[-1], self.side, self.side)),
                *_convolution_layers(channels[::-1])[:-1],
            )
        else:
            # Kernels that start in the same place would never part.
            quadrants = torch.tensor([[-1.0, -1, -1, 1, 1, -1, 1, 1]])
            self.encoder[-1].get_parameter("bias").data[: 2 * KERNELS] = quadrants

    def forward(self, blocks: Tensor) -> tuple[Tensor, Tensor]:
        """Predict centres (n, 4, 2) as (y, x), and experts (n, 4), for square `blocks` (n, side, side) from 0 to 1."""
        if blocks.shape[1] != self.side:
            blocks = functional.adaptive_avg_pool2d(blocks, self.side)
        if self.settings.normalise:
            return self._predict_normalised(blocks)
        centres, experts = self.bottleneck(blocks).split([2 * KERNELS, KERNELS], 1)
        return centres.unflatten(1, (KERNELS, 2)), experts

    def _predict_normalised(self, blocks: Tensor) -> tuple[Tensor, Tensor]:
        """Predict centres (n, 4, 2) and experts (n, 4) for `blocks` (n, side, side), by way of a standard form.

        Each block is brought to zero mean, unit contrast and one orientation, and that is undone on the outputs.
        Mirrors, transposition and polarity make 16 versions of a block, of which the network need learn only one.
        """
        tables = _orientation_tables(self.side, blocks.device)
        pixels = blocks.flatten(1)
        mean = pixels.mean(1, keepdim=True)
        zero_mean = pixels - mean
        squares = zero_mean * zero_mean
        deviation = (squares.mean(1, keepdim=True) + MIN_VARIANCE).sqrt()
        contrast = torch.copysign(deviation, (squares * zero_mean).sum(1, keepdim=True))
        slope_y, slope_x = (zero_mean @ tables.ramps / contrast).unbind(1)
        orientation = (
            torch.where(slope_y < 0, MIRROR_ROWS, 0)
            | torch.where(slope_x < 0, MIRROR_COLUMNS, 0)
            | torch.where(slope_y.abs() > slope_x.abs(), TRANSPOSE, 0)
        )
        inputs = zero_mean.gather(1, tables.pixel_sources.index_select(0, orientation)) / contrast

        outputs = self.encoder(inputs.unflatten(1, (1, self.side, self.side)))
        logits = outputs.gather(1, tables.logit_sources.index_select(0, orientation))
        centres = torch.sigmoid(logits * tables.logit_signs.index_select(0, orientation))
        return centres.unflatten(1, (KERNELS, 2)), outputs[:, 2 * KERNELS :] * contrast + mean

    def bottleneck(self, blocks: Tensor) -> Tensor:
        """Encode `blocks` (n, 16, 16) as 12 numbers each, without normalising them. Both run from 0 to 1."""
        return torch.sigmoid(self.encoder(INPUT_GAIN * (blocks[:, None] - 0.5)))

    def expand(self, bottleneck: Tensor) -> Tensor:
        """Decode the autoencoder's `bottleneck` (n, 12) to blocks (n, 16, 16). Both run from about 0 to 1."""
        return self.decoder(INPUT_GAIN * (bottleneck - 0.5))[:, 0] / INPUT_GAIN + 0.5

    def checkpoint(self) -> Checkpoint:
        """Return the network's present weights and its settings as a checkpoint."""
        return to_checkpoint("smoe", self.settings, self)
