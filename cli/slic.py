"""The `slic` command."""

import json
from functools import partial
from pathlib import Path
from typing import Any

import click

from ..base.errors import TriptychError, printable
from ..batch.folders import find_pictures
from ..batch.jobs import Job
from ..batch.outputs import single_output
from ..batch.pictures import Call, decode_file, encode_file
from ..formats.picture_files import read_picture
from ..formats.slic_constants import TUNES
from . import checking, options, pictures, reports, training
from .options import PATH, Number
from .program import FAILURE, Program, say

_tune = click.option(
    "--tune",
    type=click.Choice(TUNES[::-1]),
    help="For the eye, or for PSNR, MS-SSIM and CIEDE2000.  [default: perceptual; with --psnr, psnr]",
)


@click.group(cls=Program)
def main() -> None:
    """A learned codec for photographs, with separate luma and chroma branches."""


def _job(call: Call, source: Path, destination: Path | None, force: bool, decoding: bool) -> Job:
    output = single_output(source, destination, ".png" if decoding else ".slic", force)
    return Job(source, output.path, partial(decode_file if decoding else encode_file, call, source, output))


@main.command()
@options.combined(pictures.paths, options.quality("slic"), options.bpp, options.psnr, _tune, options.effort)
@options.combined(options.strip, options.force, options.model, options.running)
def compress(**given: Any) -> None:
    """Code a picture, or a folder of them, as .slic."""
    pictures.code("slic", given, partial(_job, decoding=False), decoding=False)


@main.command()
@options.combined(pictures.paths, options.force, options.model, options.running)
def decompress(**given: Any) -> None:
    """Decode a .slic file, or a folder of them, to PNG, TIFF, PNM or JPEG."""
    pictures.code("slic", given, partial(_job, decoding=True), decoding=True)


checking.add_info(main, "slic")


@main.command()
@options.combined(checking.verify_options, options.model)
def verify(**given: Any) -> None:
    """Decode files in full, and write nothing."""
    checking.verify_paths("slic", **given)


@main.command()
@click.argument("picture", type=PATH)
@options.combined(reports.inspect_options, options.quality("slic"), _tune, options.model)
def inspect(picture: Path, **given: Any) -> None:
    """Draw what the model makes of a picture or a .slic file."""
    from ..evaluation.slic_figure import draw

    reports.write_figure(picture, given, partial(draw, picture))


@main.command("eval")
@reports.eval_options
@click.option("-q", "--quality", "qualities", type=options.QUALITY, multiple=True, help="Repeat for a curve.")
@_tune
@reports.peers("avif-iq", "avif", "avif-default", "jpegxl", "webp", "jpeg", others=("jpeg2000",))
@click.option("--published", type=PATH, help="A JSON file of published curves for the same pictures.")
def evaluate(**given: Any) -> None:
    """Measure rate and quality on a folder, beside other codecs."""
    from ..evaluation.slic import evaluate

    reports.write_report("slic", given, evaluate)


@main.command()
@click.argument("folder", type=PATH)
@training.run_options
@click.option("--preset", type=click.Choice(["standard", "tuned", "paper"]), default="standard", show_default=True)
@click.option("--grow", is_flag=True, help="Grow the resumed model into the preset, which must have tunes.")
@click.option("--context", type=click.Choice(["both", "luma", "none"]), default="both", show_default=True)
@click.option(
    "--augmentation",
    type=click.Choice(["cutsharp", "jitter", "blur", "sharpen", "none"]),
    default="cutsharp",
    show_default=True,
)
@click.option("--difficulty", type=Number(1, 5, whole=True), help="Use a fifth of the data: 1 easiest, 5 hardest.")
@click.option(
    "--crop-size", type=Number(32, 1024, whole=True), default=192, show_default=True, help="A multiple of 16."
)
@click.option("--ms-ssim-weight", "ms_ssim", type=Number(0), help="In the loss; 0 leaves the term out.")
@click.option("--ciede2000-weight", "ciede2000", type=Number(0), help="In the loss; 0 leaves the term out.")
def train(folder: Path, **given: Any) -> None:
    """Train on a folder of pictures."""
    if given["crop_size"] % 16:
        raise click.BadParameter("it must be a multiple of 16", param_hint="--crop-size")
    from ..training.slic import Recipe, make_task

    run = training.take_run("slic", given)
    weights = {name: value for name in ("ms_ssim", "ciede2000") if (value := given.pop(name)) is not None}
    training.train_and_report(partial(make_task, folder, Recipe(**given, weights=weights), run), run)


@main.command()
@click.argument("folder", type=PATH)
@options.combined(options.exclude, options.as_json, options.max_pixels)
def difficulty(folder: Path, as_json: bool, max_pixels: int) -> None:
    """Give each picture's B-RGB-SD, a guide to how hard it is to code."""
    from ..training.difficulty import b_rgb_sd

    paths, scores = find_pictures(folder) if folder.is_dir() else [folder], {}
    for path in paths:
        try:
            scores[path] = b_rgb_sd(read_picture(path, max_pixels).pixels)
        except TriptychError as error:
            say(error, "error")
    if as_json:
        click.echo(json.dumps([{"path": str(path), "b_rgb_sd": score} for path, score in scores.items()]))
    else:
        for path, score in scores.items():
            click.echo(printable(f"{score:.4f}  {path}"))
    if len(scores) < len(paths):
        raise click.exceptions.Exit(FAILURE)


if __name__ == "__main__":
    main()
