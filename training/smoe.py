"""Training the smoe encoder network through the fixed decoder, or the autoencoder baseline through its own."""

from pathlib import Path

import numpy as np
import torch
from torch import Tensor, nn

from ..formats.checkpoint import read_checkpoint
from ..models.device import full_precision
from ..models.smoe import mixture
from ..models.smoe.network import SmoeNetwork
from ..models.smoe.settings import BLOCK, PRESETS, SmoeSettings
from ..models.weights import load_weights
from .loop import Batch, Task
from .pictures import PictureSet
from .run import Run

_LEARNING_RATE = 2e-3
_BATCH_SIZE = 512
_CROP = 4 * BLOCK
_POOL_CROPS = 60_000
#: Training blurs the parameters by about a quantiser step, so that they survive being coded.
_CENTRE_NOISE = 1 / 14
_BOTTLENECK_NOISE = 1 / 48
#: The paper finds that predicting the experts too leads to better centres.
_EXPERT_WEIGHT = 0.05


class Objective(nn.Module):
    def __init__(self, network: SmoeNetwork) -> None:
        super().__init__()
        self.network = network

    def _shake(self, values: Tensor, width: float) -> Tensor:
        return values + width * (torch.rand_like(values) - 0.5) if self.training else values

    def forward(self, blocks: Tensor) -> dict[str, Tensor]:
        pixels = blocks.flatten(1)
        if self.network.settings.autoencoder:
            decoded = self.network.expand(self._shake(self.network.bottleneck(blocks), _BOTTLENECK_NOISE))
            loss = error = ((decoded - blocks) ** 2).mean((1, 2))
        else:
            centres, experts = self.network(blocks)
            with full_precision(blocks):
                gates = mixture.gates(self._shake(centres.float(), _CENTRE_NOISE), BLOCK)
                best = mixture.best_experts(gates, blocks)
                error = ((mixture.mix(gates, best) - pixels) ** 2).mean(1)
                loss = error + _EXPERT_WEIGHT * ((experts - best) ** 2 * gates.detach().mean(2)).sum(1)
        # Blocks are drawn in proportion to their contrast, so each counts for that much less.
        weight = 1 / _contrast(pixels) if self.training else 1
        return {"loss": 100 * (weight * loss).mean(), "psnr": -10 * torch.log10(error.detach().mean() + 1e-10)}


def _contrast(pixels: Tensor) -> Tensor:
    return (pixels.std(1) + 0.005) / 0.1


def _blocks(rgb: np.ndarray) -> np.ndarray:
    """(height, width, 3) -> grey blocks (n, 16, 16)."""
    grey = np.rint(rgb @ np.array([0.299, 0.587, 0.114], np.float32)).astype(np.uint8)
    return grey.reshape(len(grey) // BLOCK, BLOCK, -1, BLOCK).swapaxes(1, 2).reshape(-1, BLOCK, BLOCK)


def make_task(folder: Path, preset: str, run: Run) -> Task:
    start = read_checkpoint(run.resume, "smoe") if run.resume else None
    network = SmoeNetwork(start.parse_settings(SmoeSettings) if start else PRESETS[preset])
    if start:
        load_weights(network, start.tensors)
    pictures = PictureSet(folder, _CROP, run.seed)
    size = run.batch_size or _BATCH_SIZE
    waiting: list[Tensor] = []

    def draw(rng: np.random.Generator) -> Batch:
        # Cutting blocks one batch at a time would cost more than the step itself.
        if not waiting:
            crops = min(_POOL_CROPS, size * 8)
            pool = torch.from_numpy(np.concatenate([_blocks(pictures.crop(rng)) for _ in range(crops)])) / 255
            chance = _contrast(pool.flatten(1)).double().numpy()
            waiting.extend(pool[rng.choice(len(pool), (48, size), p=chance / chance.sum())])
        return (waiting.pop(),)

    validation = [(torch.from_numpy(_blocks(pixels)) / 255,) for pixels in pictures.validation]
    return Task(Objective(network), draw, lambda: validation, network.checkpoint, _LEARNING_RATE, start)
