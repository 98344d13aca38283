"""Training slic: what the loop draws, and what it minimises."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import torch
from torch import Tensor, nn

from ..codec.slic.torch_trellis import trellis
from ..formats.checkpoint import Checkpoint, read_checkpoint
from ..formats.slic_constants import TUNES
from ..models.device import full_precision
from ..models.slic.loss import TUNED_WEIGHTS, LossWeights, distortion, fineness, perceptual_distortion
from ..models.slic.model import SlicModel
from ..models.slic.settings import PRESETS, SlicSettings
from ..models.slic.tuned import TunedModel, new_model
from ..models.weights import load_weights
from . import synthetic
from .augment import AUGMENTATIONS
from .difficulty import select_fifth
from .loop import Batch, Task
from .pictures import PictureSet
from .run import Run
from .slic_growth import grow
from .winograd import use_kernels

_LEARNING_RATE = 1.5e-3
_BATCH_SIZE = 6
_UNUSUAL_SHARE = 0.12
_ORDINARY_LOSS = 2.0
_VALIDATION_QUALITIES = (-0.8, -0.3, 0.2, 0.7)


@dataclass(frozen=True)
class Recipe:
    #: Used unless the run resumes.
    preset: str = "standard"
    #: Whether a resumed model is first grown into the preset.
    grow: bool = False
    #: The branches that keep their context model: both, luma or none.
    context: str = "both"
    augmentation: str = "cutsharp"
    #: The fifth of the pictures to use, from 1 (easiest) to 5, or all of them.
    difficulty: int | None = None
    crop_size: int = 192
    #: Fields of `LossWeights` that are not to have the model's usual values. With tunes, they are the `psnr` tune's.
    weights: Mapping[str, float] = dataclasses.field(default_factory=dict)


class Objective(nn.Module):
    def __init__(self, model: SlicModel | TunedModel, weights: LossWeights) -> None:
        super().__init__()
        self.model = model
        self.weights = weights

    def _distortion(self, rgb: Tensor, decoded: Tensor, quality: Tensor, tune: Tensor | None) -> Tensor:
        losses = partial(distortion, weights=self.weights), perceptual_distortion
        if tune is None:
            return losses[0](rgb, decoded, quality, sparse=True)
        if len(rgb) == 1:
            return losses[int(tune)](rgb, decoded, quality, sparse=True)
        halves = zip(losses, *(each.chunk(len(TUNES)) for each in (rgb, decoded, quality)), strict=True)
        return torch.cat([loss(*half, sparse=True) for loss, *half in halves])

    def forward(self, rgb: Tensor, quality: Tensor, tune: Tensor | None = None) -> dict[str, Tensor]:
        """In a batch of several, the first half has the first tune."""
        decoded, rate = self.model(rgb, quality) if tune is None else self.model(rgb, quality, tune, trellis)
        with full_precision(rgb):
            cost = rate + self._distortion(rgb, decoded, quality, tune)
        # Costs grow with the quality; without this the highest would get all the attention.
        loss = cost * torch.exp(-0.9 * fineness(quality))
        if self.training:
            # Text and noise cost many times what photographs do, and would steer every step that they are in.
            loss = loss * (_ORDINARY_LOSS / loss.detach()).clamp(max=1)
        psnr = -10 * torch.log10(((decoded.detach() - rgb) ** 2).mean((1, 2, 3)) + 1e-7)
        return {"loss": loss.mean(), "bpp": rate.detach().mean(), "psnr": psnr.mean()}


def _batch(crops: list[np.ndarray], *conditions: np.ndarray) -> Batch:
    rgb = torch.from_numpy(np.stack(crops)).permute(0, 3, 1, 2).contiguous() / 255
    return rgb, *(torch.tensor(each, dtype=torch.float32).reshape(-1, 1, 1, 1) for each in conditions)


def _with_context(settings: SlicSettings, context: str) -> SlicSettings:
    return SlicSettings(
        dataclasses.replace(settings.luma, context=settings.luma.context and context != "none"),
        dataclasses.replace(settings.chroma, context=settings.chroma.context and context == "both"),
    )


def _model(recipe: Recipe, start: Checkpoint | None) -> SlicModel | TunedModel:
    settings = _with_context(start.parse_settings(SlicSettings) if start else PRESETS[recipe.preset], recipe.context)
    model = new_model(settings)
    if start is None:
        return model
    load_weights(model, start.tensors)
    return grow(model, PRESETS[recipe.preset]) if recipe.grow else model


def make_task(folder: Path, recipe: Recipe, run: Run) -> Task:
    start = read_checkpoint(run.resume, "slic") if run.resume else None
    model = _model(recipe, start)
    use_kernels(model)
    tuned = model.settings.tuned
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
        crops = [crop(rng) for _ in range(size)]
        if not tuned:
            return _batch(crops, qualities)
        # The first half has one tune and the second the other, and each half spans the qualities.
        tunes = np.arange(size) >= size / 2 if size > 1 else rng.integers(len(TUNES), size=1)
        first = int(rng.integers(2))
        return _batch(crops, np.concatenate([qualities[first::2], qualities[1 - first :: 2]]), tunes)

    qualities = np.resize(_VALIDATION_QUALITIES, len(pictures.validation))
    tunes = np.arange(len(qualities)) // len(_VALIDATION_QUALITIES) % len(TUNES)
    columns = (qualities, tunes) if tuned else (qualities,)
    validation = [_batch([pixels], *given) for pixels, *given in zip(pictures.validation, *columns, strict=True)]
    weights = dataclasses.replace(TUNED_WEIGHTS if tuned else LossWeights(), **recipe.weights)
    return Task(Objective(model, weights), draw, lambda: validation, model.checkpoint, _LEARNING_RATE, start)
