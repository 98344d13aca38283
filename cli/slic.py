"""The `slic` program. The docstrings of its commands are their help texts."""

import json
from functools import partial
from pathlib import Path
from typing import Any

import click

from ..base.errors import TriptychError, printable
from ..batch.calls import CodecCall
from ..batch.folders import find_pictures
from ..batch.jobs import Job
from ..batch.outputs import single_output
from ..batch.pictures import decode_file, encode_file
from ..codec.common.rate_control import PERFECT_SCORE
from ..codec.common.resizing import MIN_SCALE
from ..formats.picture_files import read_picture
from ..formats.slic_constants import TUNE_NAMES
from . import checking, options, pictures, reports, training
from .options import PATH, Number
from .program import EXIT_FAILURE, Program, print_message
from .slic_texture import train_texture

_CROP_MULTIPLE = 16

_tune_option = click.option(
    "--tune",
    type=click.Choice(TUNE_NAMES),
    help="What to spend the bits on: perceptual for how the picture looks; psnr for the measures PSNR, MS-SSIM and "
    "CIEDE2000; or texture, with which the decoder adds plausible grain where a small file has lost it.  "
    "[default: perceptual, or psnr with --psnr]",
)
_texture_checkpoint_option = click.option(
    "--texture-checkpoint",
    type=PATH,
    help="Use these weights for --tune texture, as written by `train-texture`, instead of the built-in ones.",
)


@click.group(cls=Program)
def main() -> None:
    """Compress photographs with a neural network, into .slic files."""


def _encoding_job(call: CodecCall, source: Path, destination: Path | None, force: bool) -> Job:
    """Make the job that compresses `source` with the options in `call`, to `destination` or to a default name.

    `force` is the `-f` flag, which lets an existing output be replaced.
    """
    output = single_output(source, destination, ".slic", force)
    return Job(source, output.path, partial(encode_file, call, source, output))


def _decoding_job(call: CodecCall, source: Path, destination: Path | None, force: bool) -> Job:
    """Make the job that decompresses `source` with the options in `call`, to `destination` or to a default PNG.

    `force` is the `-f` flag, which lets an existing output be replaced.
    """
    output = single_output(source, destination, ".png", force)
    return Job(source, output.path, partial(decode_file, call, source, output))


@main.command()
@options.combined(pictures.path_arguments, options.quality("slic"), options.bpp, options.psnr)
@click.option(
    "--ssimulacra2",
    type=Number(0, PERFECT_SCORE),
    metavar="SCORE",
    help="Aim at a look instead of a quality: a SSIMULACRA 2 score of at least this, up to 100. 50 is medium, 70 high, "
    "and 90 cannot be told from the original.",
)
@click.option(
    "--lossless/--no-lossless",
    default=None,
    help="Always or never store the picture exactly, by JPEG XL.  [default: where that is no larger, or where nothing "
    "else reaches --psnr or --ssimulacra2]",
)
@options.combined(_tune_option, options.effort)
@click.option(
    "--drop-invisible",
    is_flag=True,
    help="Give up the colour under fully transparent pixels, which then costs next to nothing. Alpha stays exact.",
)
@options.combined(options.strip, options.force, options.codec_options, _texture_checkpoint_option)
@options.runner_options
def compress(**flags: Any) -> None:
    """Compress a picture, or a folder of them, to .slic.

    SRC may be PNG, JPEG, TIFF, WebP, AVIF, JPEG XL, BMP, GIF, PNM or, with the heic extra, HEIC. DEST is the file or
    folder to write; by default, photo.png becomes photo.slic beside it. `-` means stdin or stdout.

    A second run on a folder skips the files that are finished.
    """
    pictures.run_on_file_or_folder("slic", flags, _encoding_job, decoding=False)


@main.command()
@pictures.path_arguments
@click.option(
    "--scale",
    type=Number(MIN_SCALE, 1),
    help="Give the picture at this many times its size, from 0.001 to 1. At 0.5 and less, that is quicker.  "
    "[default: 1]",
)
@click.option(
    "--texture/--no-texture",
    default=True,
    help="Add the texture of a file made with --tune texture, or leave it out.  [default: add it, at full size]",
)
@options.combined(pictures.output_quality_option, options.force, options.codec_options, _texture_checkpoint_option)
@options.runner_options
def decompress(**flags: Any) -> None:
    """Decompress a .slic file, or a folder of them.

    The suffix of DEST chooses PNG, TIFF, PNM, JPEG, WebP, AVIF or JPEG XL. By default, photo.slic becomes photo.png
    beside it, and a folder always gives PNGs. `-` means stdin or stdout.
    """
    pictures.run_on_file_or_folder("slic", flags, _decoding_job, decoding=True)


checking.add_info_command(main, "slic")


@main.command()
@options.combined(checking.verify_options, options.codec_options, _texture_checkpoint_option)
def verify(**flags: Any) -> None:
    """Check that .slic files decode.

    Nothing is written, and the exit code is 1 if any file fails.
    """
    checking.run_verify("slic", **flags)


@main.command()
@click.argument("picture", type=PATH)
@options.combined(reports.inspect_options, options.quality("slic"), _tune_option, options.codec_options)
def inspect(picture: Path, **flags: Any) -> None:
    """Draw how the network represents a picture.

    PICTURE is a .slic file, or a picture to compress first. The figure shows the latent, its predicted distribution and
    where the bits go. FIGURE is the PNG to write; by default, photo.slic gives photo.inspect.png.
    """
    from ..evaluation.slic_figure import draw

    reports.write_figure(picture, flags, partial(draw, picture))


@main.command("eval")
@reports.eval_options
@click.option(
    "-q",
    "--quality",
    "qualities",
    type=options.QUALITY,
    multiple=True,
    help="A quality to measure at, from 0 to 100. Repeat for a curve.  [default: 5, 25, 45, 65, 90]",
)
@options.combined(_tune_option, _texture_checkpoint_option)
@reports.peer_option("avif-iq", "avif", "avif-default", "jpegxl", "webp", "jpeg", others=("jpeg2000",))
@click.option(
    "--published",
    type=PATH,
    help="Also compare with curves that others have published for the same pictures, from a JSON file such as "
    '{"name": {"bpp": [...], "psnr_rgb": [...]}}.',
)
def evaluate(**flags: Any) -> None:
    """Measure size and quality against other codecs.

    Every picture in FOLDER is encoded and decoded by each codec. This prints tables, and writes JSON and a plot.
    """
    from ..evaluation.slic import evaluate

    reports.write_report("slic", flags, evaluate)


@main.command()
@click.argument("folder", type=PATH)
@training.run_options
@click.option(
    "--preset",
    type=click.Choice(["standard", "tuned", "paper"]),
    default="standard",
    show_default=True,
    help="The design of a new network. tuned is the built-in one, and the only one that supports --tune. paper is much "
    "larger, and is meant for GPUs.",
)
@click.option("--grow", is_flag=True, help="Enlarge the network from --resume into --preset tuned before training.")
@click.option(
    "--context",
    type=click.Choice(["both", "luma", "none"]),
    default="both",
    show_default=True,
    help="Which of the luma and chroma branches have a context model.",
)
@click.option(
    "--augmentation",
    type=click.Choice(["cutsharp", "jitter", "blur", "sharpen", "none"]),
    default="cutsharp",
    show_default=True,
    help="How the training crops are varied at random.",
)
@click.option(
    "--difficulty",
    type=Number(1, 5, whole=True),
    help="Train on one fifth of the pictures, from 1 for the easiest to 5 for the hardest.  [default: all]",
)
@click.option(
    "--crop-size",
    type=Number(32, 1024, whole=True),
    default=192,
    show_default=True,
    help="The side of a training crop in pixels: a multiple of 16, from 32 to 1024.",
)
@click.option(
    "--ms-ssim-weight",
    "ms_ssim",
    type=Number(0),
    help="The weight of MS-SSIM in the loss; 0 leaves it out.  [default: the model's own]",
)
@click.option(
    "--ciede2000-weight",
    "ciede2000",
    type=Number(0),
    help="The weight of the colour difference CIEDE2000 in the loss; 0 leaves it out.  [default: the model's own]",
)
def train(folder: Path, **flags: Any) -> None:
    """Train slic's network on a folder of pictures.

    A file that is compressed with the new checkpoint can be decompressed only with that checkpoint.
    """
    if flags["crop_size"] % _CROP_MULTIPLE:
        raise click.BadParameter(f"it must be a multiple of {_CROP_MULTIPLE}", param_hint="--crop-size")
    from ..training.slic import Recipe, make_task

    run = training.run_from_flags("slic", flags)
    loss_weights = {name: flags.pop(name) for name in ("ms_ssim", "ciede2000")}
    given_weights = {name: weight for name, weight in loss_weights.items() if weight is not None}
    training.train_and_report(partial(make_task, folder, Recipe(**flags, weights=given_weights), run), run)


main.add_command(train_texture)


@main.command()
@click.argument("folder", type=PATH)
@options.combined(options.exclude, options.as_json, options.max_pixels)
def difficulty(folder: Path, as_json: bool, max_pixels: int) -> None:
    """Estimate how hard each picture is to compress.

    This prints the score B-RGB-SD of every picture in FOLDER. Higher is harder. `train --difficulty` selects by it.
    """
    from ..training.difficulty import b_rgb_sd

    paths = find_pictures(folder) if folder.is_dir() else [folder]
    scores = {}
    for path in paths:
        try:
            scores[path] = b_rgb_sd(read_picture(path, max_pixels).pixels)
        except TriptychError as error:
            print_message(error, "error")
    if as_json:
        click.echo(json.dumps([{"path": str(path), "b_rgb_sd": score} for path, score in scores.items()]))
    else:
        for path, score in scores.items():
            click.echo(printable(f"{score:.4f}  {path}"))
    if len(scores) < len(paths):
        raise click.exceptions.Exit(EXIT_FAILURE)


if __name__ == "__main__":
    main()
