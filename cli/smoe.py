"""The `smoe` command."""

from functools import partial
from pathlib import Path
from typing import Any

import click

from ..batch.jobs import Job
from ..batch.outputs import single_output
from ..batch.pictures import Call
from ..batch.video import decode_any, encode_any
from ..codec.common.chunks import SMOE_PROFILES
from ..codec.common.rate_control import DEFAULT_KEY_INTERVAL
from ..models.smoe.settings import PRESETS
from . import checking, options, pictures, reports, training
from .options import PATH, Number
from .program import Program

_PROFILE = click.Choice(SMOE_PROFILES)
_profile = click.option("--profile", type=_PROFILE, help="[default: adaptive for pictures, realtime for streams]")


@click.group(cls=Program)
def main() -> None:
    """Pictures and video as steered mixtures of experts, at very low rates."""


def _without_defaults(given: dict[str, Any]) -> dict[str, Any]:
    """The default profile depends on the content, so it is left to the encoder."""
    return {name: value for name, value in given.items() if name != "profile" or value is not None}


@main.command()
@options.combined(pictures.paths, options.quality("smoe"), options.bpp, options.effort, _profile, options.strip)
@click.option(
    "--key-interval",
    type=Number(1, 2**30, whole=True),
    default=DEFAULT_KEY_INTERVAL,
    show_default=True,
    help="Frames from one key frame to the next.",
)
@options.combined(options.force, options.model, options.running)
def encode(key_interval: int, **given: Any) -> None:
    """Code a picture, a folder of them, or a Y4M stream, as .smoe."""

    def job(call: Call, source: Path, destination: Path | None, force: bool) -> Job:
        output = single_output(source, destination, ".smoe", force)
        return Job(source, output.path, partial(encode_any, call, source, output, key_interval))

    pictures.code("smoe", _without_defaults(given), job, decoding=False)


#: Decoding runs no network. These are taken, and ignored, so that one set of flags serves both directions.
_unused = options.combined(
    click.option("--device", hidden=True, expose_value=False),
    click.option("--checkpoint", hidden=True, expose_value=False),
)


@main.command()
@pictures.paths
@click.option("--scale", type=Number(0.001, 64), default=1.0, help="Sample the model at this many times its size.")
@options.combined(options.force, options.max_pixels, options.running, _unused)
def decode(**given: Any) -> None:
    """Decode a .smoe file, or a folder of them, to PNG, TIFF, PNM, JPEG or Y4M."""

    def job(call: Call, source: Path, destination: Path | None, force: bool) -> Job:
        output = single_output(source, destination, ".png", force)
        return Job(source, output.path, partial(decode_any, call, source, destination, force))

    pictures.code("smoe", given, job, decoding=True)


checking.add_info(main, "smoe")


@main.command()
@options.combined(checking.verify_options, options.max_pixels, _unused)
def verify(**given: Any) -> None:
    """Decode files in full, and write nothing."""
    checking.verify_paths("smoe", **given)


@main.command()
@click.argument("picture", type=PATH)
@options.combined(reports.inspect_options, options.quality("smoe"), options.bpp, _profile, options.model)
def inspect(picture: Path, **given: Any) -> None:
    """Draw the blocks, kernels and edges of a .smoe file, or of a picture once coded."""
    from ..evaluation.smoe_figure import draw

    options.check_exclusive(quality=given["quality"], bpp=given["bpp"])
    reports.write_figure(picture, _without_defaults(given), partial(draw, picture))


@main.command("eval")
@reports.eval_options
@click.option("--bpp", "rates", type=options.BPP, multiple=True, help="Repeat for a curve.")
@click.option(
    "--profile", "profiles", type=_PROFILE, multiple=True, default=("adaptive", "paper"), help="Repeat for several."
)
@reports.peers("jpeg2000", "avif", "jpeg", others=("webp", "jpegxl"))
@click.option("--grey", is_flag=True, help="Code the luma alone.")
@click.option("--baselines", is_flag=True, help="Add the paper's gradient descent and autoencoder, in grey. Slow.")
@click.option("--descent-steps", type=options.COUNT, default=5000, show_default=True)
@click.option("--autoencoder", type=PATH, help="That baseline's weights, in place of the shipped ones.")
def evaluate(**given: Any) -> None:
    """Measure rate and quality on a folder, beside other codecs."""
    from ..evaluation.smoe import evaluate

    reports.write_report("smoe", given, evaluate)


@main.command()
@click.argument("folder", type=PATH)
@training.run_options
@click.option("--preset", type=click.Choice(list(PRESETS)), default="standard", show_default=True)
def train(folder: Path, preset: str, **given: Any) -> None:
    """Train the encoder network on a folder of pictures."""
    from ..training.smoe import make_task

    run = training.take_run("smoe", given)
    training.train_and_report(partial(make_task, folder, preset, run), run)


if __name__ == "__main__":
    main()
