"""Training rawmeta's learned latent: its batches and its loss."""

import numpy as np
import torch
from torch import Tensor, nn

from ..codec.rawmeta.bitstream.guide_summary import STEP_UNIT, GuideStatistics
from ..formats.distribution import ONE
from ..formats.rawmeta_constants import MASK_STEPS
from ..models.rawmeta.latent import LatentNetwork
from ..models.rawmeta.settings import STEP_RATIOS
from .loop import Batch
from .raws import Example, RawSet

LEARNING_RATE = 1.5e-3
BATCH_SIZE = 4
_CROP_SIDE = 192
_VALIDATION_CROP_SIDE = 288
#: A training crop is the hardest of up to this many.
_MAX_CANDIDATE_CROPS = 3
#: The share of the batches in which the context model stops early, so that a sidecar may leave out its last passes.
_TRUNCATED_SHARE = 0.03
#: The weight of the penalty for giving the context model's passes unequal shares of the latent.
_IMBALANCE_WEIGHT = 0.5
#: Bits per sample for an error of one step. Absolute errors alone, as in the paper, cost PSNR in the highlights.
_SQUARED_ERROR_WEIGHT = 6.0
_ABSOLUTE_ERROR_WEIGHT = 2.0
#: Added to the cost under its square root, to bound the gradient for crops that cost next to nothing.
_COST_FLOOR = 0.02


class LatentObjective(nn.Module):
    """The rate-distortion loss of rawmeta's latent network."""

    def __init__(self, network: LatentNetwork, absolute_share: float) -> None:
        """Score `network` by a distortion of which `absolute_share` is absolute error, and the rest squared error."""
        super().__init__()
        self.network = network
        self.absolute_share = absolute_share

    def forward(
        self,
        mosaic: Tensor,
        base: Tensor,
        guide: Tensor,
        guide_summary: Tensor,
        step: Tensor,
        typical_residual: Tensor,
        pass_count: Tensor,
    ) -> dict[str, Tensor]:
        """Code and decode a batch of mosaics, and return the loss, the bits per sample and the PSNR.

        `mosaic` and its `base` are (batch, 1, H, W), with black at 0 and white at 1. `guide` is the aligned RGB, and
        `guide_summary` has the statistics of it that the context model sees. The quantiser's `step` and the base's
        `typical_residual` are (batch, 1, 1, 1), in the mosaic's units. `pass_count` is how many of the context model's
        passes are coded.
        """
        guide_features = self.network.guide(base, guide, step, typical_residual)
        latent = self.network.analysis(mosaic, guide_features)
        coded = self.network.entropy(latent, guide_summary, int(pass_count))
        error_in_steps = (self.network.synthesis(coded.values, guide_features) - mosaic) / step
        rate = coded.bits / mosaic[0].numel()
        squared_error = (error_in_steps**2).mean((1, 2, 3))
        cost = rate + (1 - self.absolute_share) * _SQUARED_ERROR_WEIGHT * squared_error
        cost = cost + self.absolute_share * _ABSOLUTE_ERROR_WEIGHT * error_in_steps.abs().mean((1, 2, 3))
        # Costs span three decades; the root keeps the dearest crops from drowning the rest.
        loss = 2 * (cost + _COST_FLOOR).sqrt().mean() + _IMBALANCE_WEIGHT * coded.imbalance
        psnr = -10 * torch.log10(squared_error.detach() * step.flatten() ** 2 + 1e-12)
        return {"loss": loss, "bpp": rate.detach().mean(), "psnr": psnr.mean()}


def _objective_inputs(example: Example, coarseness: float) -> list[np.ndarray]:
    """Return the arguments of `LatentObjective.forward` for one `example`, without a batch axis or the pass count.

    `coarseness` chooses the quantiser's step on a log scale, from the finest that is trained at 0 to the coarsest at 1.
    """
    sensor = example.sensor
    scene = example.scene
    finest_ratio, coarsest_ratio = STEP_RATIOS
    step = round(example.typical_residual * finest_ratio * (coarsest_ratio / finest_ratio) ** coarseness)
    guide_summary = GuideStatistics.of(scene.base, scene.guide).summary(step, example.typical_residual) / ONE
    return [
        sensor.to_fine(scene.mosaic)[None] / sensor.fine_white,
        scene.base[None] / sensor.fine_white,
        scene.guide.transpose(2, 0, 1) / 255,
        guide_summary.transpose(2, 0, 1),
        np.full((1, 1, 1), step / STEP_UNIT / sensor.fine_white),
        np.full((1, 1, 1), example.typical_residual / STEP_UNIT / sensor.fine_white),
    ]


def _stack_batch(examples: list[Example], coarseness: np.ndarray, pass_count: int = MASK_STEPS) -> Batch:
    """Stack `examples` of one size into the arguments of `LatentObjective.forward`.

    `coarseness` has a number from 0 to 1 for each example, which chooses its quantiser step. `pass_count` is how many
    of the context model's passes are coded.
    """
    by_argument = zip(*map(_objective_inputs, examples, coarseness), strict=True)
    tensors = [torch.from_numpy(np.stack(arrays, dtype=np.float32)) for arrays in by_argument]
    return *tensors, torch.tensor(pass_count)


def _base_error(example: Example) -> float:
    """Return the mean squared error with which the base of `example` predicts its mosaic."""
    return np.square(example.sensor.to_fine(example.scene.mosaic) - example.scene.base, dtype=np.float32).mean()


def _hard_crop(raws: RawSet, rng: np.random.Generator) -> Example:
    """Draw a few crops of one random example from `raws`, and return the one that its base predicts worst.

    At low rates nearly all bits go to a few places, so those matter most.
    """
    example = raws.choose(rng)
    crops = [example.crop(_CROP_SIDE, rng) for _ in range(rng.integers(1, _MAX_CANDIDATE_CROPS + 1))]
    return max(crops, key=_base_error)


def draw_batch(raws: RawSet, batch_size: int, rng: np.random.Generator) -> Batch:
    """Draw a training batch of `batch_size` crops from `raws`, with quantiser steps spread over the whole range.

    Now and then a batch codes only some of the context model's passes, at the coarsest step.
    """
    if rng.random() < _TRUNCATED_SHARE:
        pass_count = int(rng.integers(1, MASK_STEPS))
        coarseness = np.ones(batch_size)
    else:
        pass_count = MASK_STEPS
        coarseness = (np.arange(batch_size) + rng.random(batch_size)) / batch_size
    return _stack_batch([_hard_crop(raws, rng) for _ in range(batch_size)], coarseness, pass_count)


def validation_batches(raws: RawSet) -> list[Batch]:
    """Make a batch of one crop from each validation example of `raws`. Every run gets the same crops and steps."""
    rng = np.random.default_rng(0)
    return [_stack_batch([example.crop(_VALIDATION_CROP_SIDE, rng)], rng.random(1)) for example in raws.validation]
