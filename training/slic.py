"""Training slic: what the loop draws, and what it minimises."""

import dataclasses
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import torch
from torch import Tensor, nn

from ..formats.checkpoint import read_checkpoint
from ..models.device import full_precision
from ..models.slic.loss import LossWeights, distortion, fineness
from ..models.slic.model import SlicModel
from ..models.slic.settings import PRESETS, SlicSettings
from ..models.weights import load_weights
from . import synthetic
from .augment import AUGMENTATIONS
from .difficulty import select_fifth
from .loop import Batch, Task
from .pictures import PictureSet
from .run import Run

_LEARNING_RATE = 1.5e-3
_BATCH_SIZE = 6
_UNUSUAL_SHARE = 0.12
_ORDINARY_LOSS = 2.0
_VALIDATION_QUALITIES = (-0.8, -0.3, 0.2, 0.7)


@dataclass(frozen=True)
class Recipe:
    #: Used unless the run resumes.
    preset: str = "standard"
    #: The branches that keep their context model: both, luma or none.
    context: str = "both"
    augmentation: str = "cutsharp"
    #: The fifth of the pictures to use, from 1 (easiest) to 5, or all of them.
    difficulty: int | None = None
    crop_size: int = 192
    weights: LossWeights = dataclasses.field(default_factory=LossWeights)


class Objective(nn.Module):
    def __init__(self, model: SlicModel, weights: LossWeights) -> None:
        super().__init__()
        self.model = model
        self.weights = weights

    def forward(self, rgb: Tensor, quality: Tensor) -> dict[str, Tensor]:
        decoded, rate = self.model(rgb, quality)
        with full_precision(rgb):
            cost = rate + distortion(rgb, decoded, quality, self.weights, sparse=True)
        # Costs grow with the quality; without this the highest would get all the attention.
        loss = cost * torch.exp(-0.9 * fineness(quality))
        if self.training:
            # Text and noise cost many times what photographs do, and would steer every step that they are in.
            loss = loss * (_ORDINARY_LOSS / loss.detach()).clamp(max=1)
        psnr = -10 * torch.log10(((decoded.detach() - rgb) ** 2).mean((1, 2, 3)) + 1e-7)
        return {"loss": loss.mean(), "bpp": rate.detach().mean(), "psnr": psnr.mean()}


def _batch(crops: list[np.ndarray], qualities: np.ndarray) -> Batch:
    rgb = torch.from_numpy(np.stack(crops)).permute(0, 3, 1, 2).contiguous() / 255
    return rgb, torch.tensor(qualities, dtype=torch.float32).reshape(-1, 1, 1, 1)


def _with_context(settings: SlicSettings, context: str) -> SlicSettings:
    return SlicSettings(
        dataclasses.replace(settings.luma, context=settings.luma.context and context != "none"),
        dataclasses.replace(settings.chroma, context=settings.chroma.context and context == "both"),
    )


def make_task(folder: Path, recipe: Recipe, run: Run) -> Task:
    start = read_checkpoint(run.resume, "slic") if run.resume else None
    settings = start.parse_settings(SlicSettings) if start else PRESETS[recipe.preset]
    model = SlicModel(_with_context(settings, recipe.context))
    if start:
        load_weights(model, start.tensors)
    select = partial(select_fifth, fifth=recipe.difficulty) if recipe.difficulty else None
    pictures = PictureSet(folder, recipe.crop_size, run.seed, select)
    size = run.batch_size or _BATCH_SIZE

    def crop(rng: np.random.Generator) -> np.ndarray:
        pixels = pictures.busy_crop(rng)
        if rng.random() < _UNUSUAL_SHARE:
            return synthetic.unusual(pixels, rng)
        # Its own generator, so that runs that differ only in augmentation see the same crops.
        return AUGMENTATIONS[recipe.augmentation](pixels, np.random.default_rng(rng.integers(1 << 62)))

    def draw(rng: np.random.Generator) -> Batch:
        # One quality from each part of the range keeps the batches alike.
        qualities = (np.arange(size) + rng.random(size)) / size * 2 - 1
        return _batch([crop(rng) for _ in range(size)], qualities)

    qualities = np.resize(_VALIDATION_QUALITIES, len(pictures.validation))
    validation = [_batch([pixels], quality) for pixels, quality in zip(pictures.validation, qualities, strict=True)]
    return Task(Objective(model, recipe.weights), draw, lambda: validation, model.checkpoint, _LEARNING_RATE, start)
