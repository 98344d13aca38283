"""`slic train-texture`, which trains the network behind `--tune texture`."""

from functools import partial
from pathlib import Path
from typing import Any

import click

from . import training
from .options import PATH, Number


@click.command("train-texture")
@click.argument("folder", type=PATH)
@training.run_options
@click.option(
    "--features",
    default="timm/resnet18.a1_in1k",
    show_default=True,
    help="The pretrained ResNet whose features the loss compares: a name on Hugging Face, or a safetensors file.",
)
@click.option(
    "--fidelity-weight",
    type=Number(0),
    default=0.06,
    show_default=True,
    help="The weight of the perceptual tune's own loss. More keeps closer to the source, with less texture.",
)
def train_texture(folder: Path, **flags: Any) -> None:
    """Train the network that adds texture, on a folder of pictures.

    Pass the result to `compress` and `decompress` as --texture-checkpoint. Without it, such a file decodes only with
    --no-texture.
    """
    from ..formats.texture_constants import TEXTURE_CODEC
    from ..training.slic_texture import TextureRecipe, make_task

    run = training.run_from_flags(TEXTURE_CODEC, flags)
    training.train_and_report(partial(make_task, folder, TextureRecipe(**flags), run), run)
