"""Training slic: the batches that the training loop draws, and the loss that it minimises."""

import dataclasses
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import torch
from torch import Tensor, nn

from ..codec.slic.torch_trellis import trellis_quantise
from ..formats.checkpoint import Checkpoint, read_checkpoint
from ..formats.slic_constants import TUNES
from ..models.device import full_precision
from ..models.slic.loss import PSNR_TUNE_WEIGHTS, LossWeights, distortion, log_inverse_step, perceptual_distortion
from ..models.slic.model import AnySlicModel, new_model
from ..models.slic.settings import PRESETS, SlicSettings
from ..models.weights import load_weights
from . import synthetic
from .augment import AUGMENTATIONS
from .difficulty import select_fifth
from .loop import Batch, Task
from .pictures import PictureSet
from .run import Run
from .slic_growth import grow_model
from .winograd import use_kernels

_LEARNING_RATE = 1.5e-3
_BATCH_SIZE = 6
#: The share of crops that are replaced by pictures unlike photographs, such as text and noise.
_SYNTHETIC_SHARE = 0.12
#: Costs grow with the quality, and the highest would dominate. So each is divided by the inverse step to this power.
_QUALITY_BALANCE_POWER = 0.9
#: A picture whose loss is above this is weighted down to it. Text and noise cost many times what photographs do, and
#: would steer every step that they are in.
_LOSS_CEILING = 2.0
#: Keeps the reported PSNR finite.
_MSE_FLOOR = 1e-7
_VALIDATION_QUALITIES = (-0.8, -0.3, 0.2, 0.7)


@dataclass(frozen=True)
class Recipe:
    """The options of `slic train` that are slic's own."""

    #: The name of the model's sizes in `PRESETS`. A resumed run keeps its checkpoint's sizes, unless it grows.
    preset: str = "standard"
    #: Whether a resumed model is first grown into the preset.
    grow: bool = False
    #: The branches that keep their context model: "both", "luma" or "none".
    context: str = "both"
    #: A name in `AUGMENTATIONS`.
    augmentation: str = "cutsharp"
    #: The fifth of the pictures to use, from 1 (easiest) to 5, or None for all of them.
    difficulty: int | None = None
    #: The side of the training crops, in pixels.
    crop_size: int = 192
    #: Fields of `LossWeights` that override the model's usual values. In version 2 they apply to the `psnr` tune.
    weights: Mapping[str, float] = dataclasses.field(default_factory=dict)


class Objective(nn.Module):
    """A slic model with its rate-distortion loss. `weights` are those of the distortion of the `psnr` tune."""

    def __init__(self, model: AnySlicModel, weights: LossWeights) -> None:
        super().__init__()
        self.model = model
        self.weights = weights

    def _distortion(self, rgb: Tensor, decoded: Tensor, quality: Tensor, tune: Tensor | None) -> Tensor:
        """Return the distortion between each picture in `rgb` and in `decoded`, in bits per pixel at its `quality`.

        `tune` is None for a model without tunes. It is read only in a batch of one: in a larger batch, the first half
        has the `psnr` tune and the second half the `perceptual` one.
        """
        psnr_distortion = partial(distortion, weights=self.weights)
        if tune is None:
            return psnr_distortion(rgb, decoded, quality, sparse=True)
        by_tune: list[Callable[..., Tensor]] = [psnr_distortion, perceptual_distortion]
        if len(rgb) == 1:
            return by_tune[int(tune)](rgb, decoded, quality, sparse=True)
        halves = zip(by_tune, rgb.chunk(len(TUNES)), decoded.chunk(len(TUNES)), quality.chunk(len(TUNES)), strict=True)
        return torch.cat([measure(*half, sparse=True) for measure, *half in halves])

    def forward(self, rgb: Tensor, quality: Tensor, tune: Tensor | None = None) -> dict[str, Tensor]:
        """Code a batch of pictures `rgb` (batch, 3, height, width), and return the mean loss, bpp and PSNR.

        `quality`, from -1 to 1, and `tune`, if the model has tunes, are (batch, 1, 1, 1). In a batch of several, the
        first half must have the first tune.
        """
        decoded, rate = self.model(rgb, quality) if tune is None else self.model(rgb, quality, tune, trellis_quantise)
        with full_precision(rgb):
            cost = rate + self._distortion(rgb, decoded, quality, tune)
        loss = cost * torch.exp(-_QUALITY_BALANCE_POWER * log_inverse_step(quality))
        if self.training:
            loss = loss * (_LOSS_CEILING / loss.detach()).clamp(max=1)
        psnr = -10 * torch.log10(((decoded.detach() - rgb) ** 2).mean((1, 2, 3)) + _MSE_FLOOR)
        return {"loss": loss.mean(), "bpp": rate.detach().mean(), "psnr": psnr.mean()}


def _make_batch(crops: list[np.ndarray], *conditions: np.ndarray) -> Batch:
    """Turn 8-bit RGB `crops` into a batch of tensors. `conditions` are the crops' qualities, and then any tunes."""
    rgb = torch.from_numpy(np.stack(crops)).permute(0, 3, 1, 2).contiguous() / 255
    return rgb, *(torch.tensor(values, dtype=torch.float32).reshape(-1, 1, 1, 1) for values in conditions)


def _limit_context(settings: SlicSettings, context: str) -> SlicSettings:
    """Return `settings` with the context model left only in the branches that `context` names: both, luma or none."""
    return SlicSettings(
        dataclasses.replace(settings.luma, context=settings.luma.context and context != "none"),
        dataclasses.replace(settings.chroma, context=settings.chroma.context and context == "both"),
    )


def _initial_model(recipe: Recipe, start: Checkpoint | None) -> AnySlicModel:
    """Return the model to train: a new one of the recipe's preset, or the checkpoint `start`'s, grown if asked for."""
    settings = start.parse_settings(SlicSettings) if start else PRESETS[recipe.preset]
    model = new_model(_limit_context(settings, recipe.context))
    if start is None:
        return model
    load_weights(model, start.tensors)
    return grow_model(model, PRESETS[recipe.preset]) if recipe.grow else model


def _draw_crop(pictures: PictureSet, augmentation: str, rng: np.random.Generator) -> np.ndarray:
    """Draw one training crop from `pictures`, with the named `augmentation`, or now and then a synthetic picture."""
    pixels = pictures.detailed_crop(rng)
    if rng.random() < _SYNTHETIC_SHARE:
        return synthetic.unusual_picture(pixels, rng)
    # The augmentation has its own generator, so that runs that differ only in augmentation see the same crops.
    return AUGMENTATIONS[augmentation](pixels, np.random.default_rng(rng.integers(1 << 62)))


def _draw_batch(pictures: PictureSet, augmentation: str, size: int, has_tunes: bool, rng: np.random.Generator) -> Batch:
    """Draw a training batch of `size` augmented crops, with a quality for each, and a tune if the model has tunes.

    The crops come from `pictures`, and `augmentation` is a name in `AUGMENTATIONS`.
    """
    # One quality from each part of the range keeps the batches alike.
    qualities = (np.arange(size) + rng.random(size)) / size * 2 - 1
    crops = [_draw_crop(pictures, augmentation, rng) for _ in range(size)]
    if not has_tunes:
        return _make_batch(crops, qualities)
    # The first half has one tune and the second the other, and each half spans the qualities.
    tunes = np.arange(size) >= size / 2 if size > 1 else rng.integers(len(TUNES), size=1)
    first = int(rng.integers(2))
    return _make_batch(crops, np.concatenate([qualities[first::2], qualities[1 - first :: 2]]), tunes)


def _validation_batches(pictures: PictureSet, has_tunes: bool) -> list[Batch]:
    """Return a batch of one for each validation crop. The batches cycle through fixed qualities, and any tunes."""
    qualities = np.resize(_VALIDATION_QUALITIES, len(pictures.validation))
    tunes = np.arange(len(qualities)) // len(_VALIDATION_QUALITIES) % len(TUNES)
    columns = (qualities, tunes) if has_tunes else (qualities,)
    return [
        _make_batch([pixels], *conditions) for pixels, *conditions in zip(pictures.validation, *columns, strict=True)
    ]


def make_task(folder: Path, recipe: Recipe, run: Run) -> Task:
    """Set up the training of slic on the pictures in `folder`.

    `recipe` holds slic's own options, and `run` those that all codecs share, such as the seed and what to resume.
    """
    start = read_checkpoint(run.resume, "slic") if run.resume else None
    model = _initial_model(recipe, start)
    use_kernels(model)
    has_tunes = model.settings.tuned
    select = partial(select_fifth, fifth=recipe.difficulty) if recipe.difficulty else None
    pictures = PictureSet(folder, recipe.crop_size, run.seed, select)
    draw = partial(_draw_batch, pictures, recipe.augmentation, run.batch_size or _BATCH_SIZE, has_tunes)
    validation = _validation_batches(pictures, has_tunes)
    weights = dataclasses.replace(PSNR_TUNE_WEIGHTS if has_tunes else LossWeights(), **recipe.weights)
    return Task(Objective(model, weights), draw, lambda: validation, model.checkpoint, _LEARNING_RATE, start)
