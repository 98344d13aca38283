"""Training rawmeta. Its two networks share a checkpoint but nothing else, and a run trains one of them."""

import dataclasses
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from ..codec.common.weights import find_checkpoint
from ..formats.checkpoint import Checkpoint, read_checkpoint
from ..models.rawmeta.model import RawmetaModel
from ..models.rawmeta.settings import PRESETS, RawmetaSettings
from ..models.weights import load_weights
from . import rawmeta_latent as latent
from . import rawmeta_residual as residual
from .loop import Task
from .raws import RawSet
from .run import Run


@dataclass(frozen=True)
class Recipe:
    #: `latent` or `residual`.
    layer: str = "latent"
    #: Used unless the run resumes.
    preset: str = "standard"
    #: The share of the latent's distortion that is absolute error; the rest is squared error.
    absolute_share: float = 0.15
    #: For the paper's ablation; None leaves the model's own setting.
    order: str | None = None
    adaptive_bins: bool | None = None
    backbone: str | None = None


def _build(recipe: Recipe, start: Checkpoint | None) -> RawmetaModel:
    """From scratch, the network that is not being trained is the shipped one, so the result is whole."""
    other = start or find_checkpoint("rawmeta")
    settings = other.parse_settings(RawmetaSettings)
    if start is None:
        settings = dataclasses.replace(settings, **{recipe.layer: getattr(PRESETS[recipe.preset], recipe.layer)})
    changes = {
        name: value for name in ("order", "adaptive_bins", "backbone") if (value := getattr(recipe, name)) is not None
    }
    model = RawmetaModel(dataclasses.replace(settings, latent=dataclasses.replace(settings.latent, **changes)))
    for name, network in model.named_children():
        if start is not None or name != recipe.layer:
            load_weights(network, other.tensors, f"{name}.")
    return model


def make_task(folders: list[Path], recipe: Recipe, run: Run) -> Task:
    start = read_checkpoint(run.resume, "rawmeta") if run.resume else None
    model = _build(recipe, start)
    raws = RawSet(folders, run.seed, run.quiet, hardships=recipe.layer == "residual")
    if recipe.layer == "residual":
        pool = residual.RowPool(model, raws, run.batch_size or residual.BATCH_SIZE)
        objective = residual.ResidualObjective(model.residual)
        return Task(objective, pool.draw, pool.validation, model.checkpoint, residual.LEARNING_RATE, start)
    draw, held_back = partial(latent.draw, raws, run.batch_size or latent.BATCH_SIZE), latent.validation(raws)
    return Task(
        latent.LatentObjective(model.latent, recipe.absolute_share),
        draw,
        lambda: held_back,
        model.checkpoint,
        latent.LEARNING_RATE,
        start,
    )
