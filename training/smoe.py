"""Training the smoe encoder network through the fixed decoder, or the autoencoder baseline through its own."""

from pathlib import Path

import numpy as np
import torch
from torch import Tensor, nn

from ..formats.checkpoint import read_checkpoint
from ..models.device import full_precision
from ..models.smoe import mixture
from ..models.smoe.network import SmoeNetwork
from ..models.smoe.settings import BLOCK_SIZE, PRESETS, SmoeSettings
from ..models.weights import load_weights
from .loop import Batch, Task
from .pictures import PictureSet
from .residuals import simulate_residual
from .run import Run

_LEARNING_RATE = 2e-3
_BATCH_SIZE = 512
_CROP_SIDE = 4 * BLOCK_SIZE
#: Batches are cut this many at a time, from a pool of this many crops for each block of a batch, up to a maximum.
_BATCHES_PER_POOL = 48
_POOL_CROPS_PER_BLOCK = 8
_MAX_POOL_CROPS = 60_000
#: Training adds uniform noise of about a quantiser step to the parameters, so that they survive being coded.
_CENTRE_NOISE = 1 / 14
_STREAM_CENTRE_NOISE = 1 / 8
_BOTTLENECK_NOISE = 1 / 48
#: The weight of the error in the predicted experts. The paper finds that predicting them too gives better centres.
_EXPERT_WEIGHT = 0.05
_LOSS_SCALE = 100
#: A block's sampling weight is its standard deviation plus the floor, over that of an ordinary block.
_CONTRAST_FLOOR = 0.005
_ORDINARY_CONTRAST = 0.1
_LUMA_WEIGHTS = np.array([0.299, 0.587, 0.114], np.float32)


class Objective(nn.Module):
    """The loss of smoe's encoder network: the squared error of blocks that are rendered from its parameters."""

    def __init__(self, network: SmoeNetwork, centre_step: float = _CENTRE_NOISE) -> None:
        """Wrap `network`, whose centres will be coded with a step of `centre_step` block sides."""
        super().__init__()
        self.network = network
        self._centre_step = centre_step

    def _add_quantisation_noise(self, values: Tensor, step: float) -> Tensor:
        """In training, add the uniform noise that a quantiser of that `step` would add. In validation, add none."""
        return values + step * (torch.rand_like(values) - 0.5) if self.training else values

    def forward(self, blocks: Tensor) -> dict[str, Tensor]:
        """Encode and render grey `blocks` (batch, 16, 16) from 0 to 1, and return the loss and the PSNR."""
        pixels = blocks.flatten(1)
        if self.network.settings.autoencoder:
            bottleneck = self._add_quantisation_noise(self.network.bottleneck(blocks), _BOTTLENECK_NOISE)
            loss = error = ((self.network.expand(bottleneck) - blocks) ** 2).mean((1, 2))
        else:
            centres, predicted_experts = self.network(blocks)
            with full_precision(blocks):
                gates = mixture.gates(self._add_quantisation_noise(centres.float(), self._centre_step), BLOCK_SIZE)
                optimal_experts = mixture.best_experts(gates, blocks)
                error = ((mixture.mix(gates, optimal_experts) - pixels) ** 2).mean(1)
                expert_error = ((predicted_experts - optimal_experts) ** 2 * gates.detach().mean(2)).sum(1)
                loss = error + _EXPERT_WEIGHT * expert_error
        # Blocks are drawn in proportion to their contrast, so each counts for that much less.
        weight = 1 / _sampling_weight(pixels) if self.training else 1
        psnr = -10 * torch.log10(error.detach().mean() + 1e-10)
        return {"loss": _LOSS_SCALE * (weight * loss).mean(), "psnr": psnr}


def _sampling_weight(pixels: Tensor) -> Tensor:
    """Return how likely each block of `pixels` (blocks, pixels) is to be drawn, in relative terms, by its contrast."""
    return (pixels.std(1) + _CONTRAST_FLOOR) / _ORDINARY_CONTRAST


def _cut_into_blocks(plane: np.ndarray) -> np.ndarray:
    """Cut a `plane` (height, width), with sides that are multiples of 16, into blocks (n, 16, 16)."""
    rows = plane.reshape(len(plane) // BLOCK_SIZE, BLOCK_SIZE, -1, BLOCK_SIZE)
    return rows.swapaxes(1, 2).reshape(-1, BLOCK_SIZE, BLOCK_SIZE)


def _training_blocks(rgb: np.ndarray, as_residuals: bool, rng: np.random.Generator) -> np.ndarray:
    """Cut `uint8` RGB (height, width, 3) into `int16` blocks (n, 16, 16) of luma, or of a simulated residual of it."""
    luma = rgb @ _LUMA_WEIGHTS
    return _cut_into_blocks(np.rint(simulate_residual(luma, rng) if as_residuals else luma).astype(np.int16))


def _draw_batches(pictures: PictureSet, batch_size: int, as_residuals: bool, rng: np.random.Generator) -> Tensor:
    """Draw many batches of grey blocks or of residuals from `pictures`, as (batches, batch_size, 16, 16). White is 1.

    Blocks with more contrast are more likely. Cutting blocks for one batch at a time would cost more than its step.
    """
    crop_count = min(_MAX_POOL_CROPS, batch_size * _POOL_CROPS_PER_BLOCK)
    blocks = [_training_blocks(pictures.crop(rng), as_residuals, rng) for _ in range(crop_count)]
    pool = torch.from_numpy(np.concatenate(blocks)) / 255
    weights = _sampling_weight(pool.flatten(1)).double().numpy()
    return pool[rng.choice(len(pool), (_BATCHES_PER_POOL, batch_size), p=weights / weights.sum())]


def make_task(folder: Path, preset: str, run: Run) -> Task:
    """Set up the training of smoe's network on the pictures in `folder`.

    `preset` names the network's settings, unless `run` resumes from a checkpoint, which has its own. The preset
    "streams" trains on the residuals that prediction leaves in video, simulated from the pictures.
    """
    for_streams = preset == "streams"
    start = read_checkpoint(run.resume, "smoe") if run.resume else None
    network = SmoeNetwork(start.parse_settings(SmoeSettings) if start else PRESETS[preset])
    if start:
        load_weights(network, start.tensors)
    pictures = PictureSet(folder, _CROP_SIDE, run.seed)
    pending_batches: list[Tensor] = []

    def draw_batch(rng: np.random.Generator) -> Batch:
        """Return the next training batch of grey blocks, and draw many more when none are left."""
        if not pending_batches:
            pending_batches.extend(_draw_batches(pictures, run.batch_size or _BATCH_SIZE, for_streams, rng))
        return (pending_batches.pop(),)

    fixed_rng = np.random.default_rng(0)
    validation_blocks = [_training_blocks(pixels, for_streams, fixed_rng) for pixels in pictures.validation]
    validation = [(torch.from_numpy(blocks) / 255,) for blocks in validation_blocks]
    objective = Objective(network, _STREAM_CENTRE_NOISE if for_streams else _CENTRE_NOISE)
    return Task(objective, draw_batch, lambda: validation, network.checkpoint, _LEARNING_RATE, start)
