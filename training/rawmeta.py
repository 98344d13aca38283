"""Training rawmeta. Its two networks share a checkpoint but nothing else, and a run trains one of them."""

import dataclasses
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from ..codec.common.weights import find_checkpoint
from ..codec.rawmeta.bitstream.light import is_light
from ..formats.checkpoint import Checkpoint, read_checkpoint
from ..models.rawmeta.model import RawmetaModel
from ..models.rawmeta.settings import LIGHT_PRESET, PRESETS, RawmetaSettings
from ..models.weights import load_weights
from . import rawmeta_latent as latent
from . import rawmeta_light as light
from . import rawmeta_residual as residual
from .loop import Task
from .raws import RawSet
from .run import Run

#: The fields of `Recipe` that override the latent's settings of the same names.
_ABLATION_FIELDS = ("order", "adaptive_bins", "backbone")


@dataclass(frozen=True)
class Recipe:
    """The choices of a training run that are particular to rawmeta."""

    #: The network to train: `latent` or `residual`.
    layer: str = "latent"
    #: The name of the network's settings in `PRESETS`, or `LIGHT_PRESET`. It is used unless the run resumes.
    preset: str = "standard"
    #: The share of the latent's distortion that is absolute error; the rest is squared error.
    absolute_share: float = 0.15
    #: These three change the latent's settings, for the paper's ablation. None leaves a setting as it is.
    order: str | None = None
    adaptive_bins: bool | None = None
    backbone: str | None = None


def _build_model(recipe: Recipe, start: Checkpoint | None) -> RawmetaModel:
    """Build the model that `recipe` asks for, with the weights of the checkpoint `start` if the run resumes.

    Otherwise the network to be trained has random weights, and the other is the shipped one, so the result is complete.
    """
    source = start or find_checkpoint("rawmeta")
    settings = source.parse_settings(RawmetaSettings)
    if start is None:
        settings = dataclasses.replace(settings, **{recipe.layer: getattr(PRESETS[recipe.preset], recipe.layer)})
    overrides = {name: getattr(recipe, name) for name in _ABLATION_FIELDS if getattr(recipe, name) is not None}
    model = RawmetaModel(dataclasses.replace(settings, latent=dataclasses.replace(settings.latent, **overrides)))
    for name, network in model.named_children():
        starts_from_scratch = start is None and name == recipe.layer
        if not starts_from_scratch:
            load_weights(network, source.tensors, f"{name}.")
    return model


def make_task(folders: list[Path], recipe: Recipe, run: Run) -> Task:
    """Set up the training of the rawmeta network that `recipe` names, on the raws and pictures in `folders`.

    `run` gives the seed, the batch size and any checkpoint to resume from.
    """
    start = read_checkpoint(run.resume, "rawmeta") if run.resume else None
    trains_light = recipe.preset == LIGHT_PRESET if start is None else is_light(start)
    if trains_light:
        return light.make_task(folders, run, start)
    model = _build_model(recipe, start)
    raws = RawSet(folders, run.seed, run.quiet, degrade=recipe.layer == "residual")
    if recipe.layer == "residual":
        buffer = residual.ReplayBuffer(model, raws, run.batch_size or residual.BATCH_SIZE)
        return Task(
            objective=residual.ResidualObjective(model.residual),
            draw=buffer.draw_batch,
            validation=buffer.validation_batches,
            export=model.checkpoint,
            learning_rate=residual.LEARNING_RATE,
            start=start,
        )
    validation_batches = latent.validation_batches(raws)
    return Task(
        objective=latent.LatentObjective(model.latent, recipe.absolute_share),
        draw=partial(latent.draw_batch, raws, run.batch_size or latent.BATCH_SIZE),
        validation=lambda: validation_batches,
        export=model.checkpoint,
        learning_rate=latent.LEARNING_RATE,
        start=start,
    )
