"""Training rawmeta's learned latent: what the loop draws, and what it minimises."""

import numpy as np
import torch
from torch import Tensor, nn

from ..codec.rawmeta.bitstream.guide_summary import STEP_UNIT, GuideStatistics
from ..formats.distribution import ONE
from ..models.rawmeta.latent import LatentNetwork
from ..models.rawmeta.settings import MASK_STEPS, STEP_RATIOS
from .loop import Batch
from .raws import Example, RawSet

LEARNING_RATE = 1.5e-3
BATCH_SIZE = 4
_CROP = 192
_VALIDATION_CROP = 288
_DROPPING_SHARE = 0.03
_BALANCE_WEIGHT = 0.5
#: Bits per sample for an error of one step. Absolute errors alone, as in the paper, cost PSNR in the highlights.
_SQUARED_WEIGHT, _ABSOLUTE_WEIGHT = 6.0, 2.0


class LatentObjective(nn.Module):
    def __init__(self, network: LatentNetwork, absolute_share: float) -> None:
        super().__init__()
        self.network = network
        self.absolute_share = absolute_share

    def forward(
        self, mosaic: Tensor, base: Tensor, rgb: Tensor, summary: Tensor, step: Tensor, typical: Tensor, steps: Tensor
    ) -> dict[str, Tensor]:
        guided = self.network.guide(base, rgb, step, typical)
        latent = self.network.analysis(mosaic, guided)
        coded = self.network.entropy(latent, summary, int(steps))
        error = (self.network.synthesis(coded.values, guided) - mosaic) / step
        rate, squared = coded.bits / mosaic[0].numel(), (error**2).mean((1, 2, 3))
        cost = rate + (1 - self.absolute_share) * _SQUARED_WEIGHT * squared
        cost = cost + self.absolute_share * _ABSOLUTE_WEIGHT * error.abs().mean((1, 2, 3))
        # Costs span three decades; the root keeps the dearest crops from drowning the rest.
        loss = 2 * (cost + 0.02).sqrt().mean() + _BALANCE_WEIGHT * coded.imbalance
        psnr = -10 * torch.log10(squared.detach() * step.flatten() ** 2 + 1e-12)
        return {"loss": loss, "bpp": rate.detach().mean(), "psnr": psnr.mean()}


def _arrays(example: Example, place: float) -> list[np.ndarray]:
    """`place` runs from 0 to 1 over the range of steps."""
    sensor, typical, scene = example.sensor, example.typical, example.scene
    step = round(typical * STEP_RATIOS[0] * (STEP_RATIOS[1] / STEP_RATIOS[0]) ** place)
    summary = GuideStatistics.of(scene.base, scene.guide).summary(step, typical) / ONE
    return [
        sensor.fine(scene.mosaic)[None] / sensor.fine_white,
        scene.base[None] / sensor.fine_white,
        scene.guide.transpose(2, 0, 1) / 255,
        summary.transpose(2, 0, 1),
        *(np.full((1, 1, 1), size / STEP_UNIT / sensor.fine_white) for size in (step, typical)),
    ]


def _batch(examples: list[Example], places: np.ndarray, steps: int = MASK_STEPS) -> Batch:
    columns = zip(*map(_arrays, examples, places), strict=True)
    return *(torch.from_numpy(np.stack(column, dtype=np.float32)) for column in columns), torch.tensor(steps)


def _hard_crop(raws: RawSet, rng: np.random.Generator) -> Example:
    """The worst of a few crops of one picture: at low rates, nearly all bits go to a few places."""
    example = raws.choose(rng)
    crops = [example.crop(_CROP, rng) for _ in range(rng.integers(1, 4))]
    return max(
        crops,
        key=lambda crop: np.square(crop.sensor.fine(crop.scene.mosaic) - crop.scene.base, dtype=np.float32).mean(),
    )


def draw(raws: RawSet, size: int, rng: np.random.Generator) -> Batch:
    steps = int(rng.integers(1, MASK_STEPS)) if rng.random() < _DROPPING_SHARE else MASK_STEPS
    places = (np.arange(size) + rng.random(size)) / size if steps == MASK_STEPS else np.ones(size)
    return _batch([_hard_crop(raws, rng) for _ in range(size)], places, steps)


def validation(raws: RawSet) -> list[Batch]:
    rng = np.random.default_rng(0)
    return [_batch([example.crop(_VALIDATION_CROP, rng)], rng.random(1)) for example in raws.validation]
