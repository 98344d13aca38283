"""The `smoe` program. The docstrings of its commands are their help texts."""

from functools import partial
from pathlib import Path
from typing import Any

import click

from ..batch.calls import CodecCall
from ..batch.jobs import Job
from ..batch.outputs import single_output
from ..batch.video import decode_picture_or_video, encode_picture_or_video
from ..codec.common.chunks import SMOE_PROFILES
from ..codec.common.rate_control import DEFAULT_KEY_INTERVAL
from ..models.smoe.settings import PRESETS
from . import checking, options, pictures, reports, training
from .options import PATH, Number
from .program import Program

_PROFILE = click.Choice(SMOE_PROFILES)
_profile_option = click.option(
    "--profile",
    type=_PROFILE,
    help="The encoder: adaptive compresses best, realtime is fastest, and paper follows the published method.  "
    "[default: adaptive for pictures, realtime for video]",
)
#: Decoding runs no network. These are accepted and ignored, so that one set of flags serves both directions.
_ignored_options = options.combined(
    click.option("--device", hidden=True, expose_value=False),
    click.option("--checkpoint", hidden=True, expose_value=False),
)


@click.group(cls=Program)
def main() -> None:
    """Compress pictures and video to very small, lossy .smoe files.

    Each block of a picture is stored as a few smooth shapes, a steered mixture of experts, which can be drawn at any
    size.
    """


def _without_unset_profile(flags: dict[str, Any]) -> dict[str, Any]:
    """Copy a command's parsed options, without `profile` if none was given. Its default depends on the source."""
    return {name: value for name, value in flags.items() if name != "profile" or value is not None}


def _encoding_job(call: CodecCall, source: Path, destination: Path | None, force: bool, key_interval: int) -> Job:
    """Make the job that encodes `source` with the options in `call`, to `destination` or to a default name.

    If the source is a video, `key_interval` is the number of frames from one key frame to the next.
    """
    output = single_output(source, destination, ".smoe", force)
    return Job(source, output.path, partial(encode_picture_or_video, call, source, output, key_interval))


def _decoding_job(call: CodecCall, source: Path, destination: Path | None, force: bool) -> Job:
    """Make the job that decodes `source` with the options in `call`, to `destination` or to a default name.

    The job's `output` assumes a picture. For a video, the job's result gives the true name.
    """
    output = single_output(source, destination, ".png", force)
    return Job(source, output.path, partial(decode_picture_or_video, call, source, destination, force))


@main.command()
@options.combined(pictures.path_arguments, options.quality("smoe"), options.bpp, options.effort)
@options.combined(_profile_option, options.strip)
@click.option(
    "--key-interval",
    type=Number(1, 2**30, whole=True),
    default=DEFAULT_KEY_INTERVAL,
    show_default=True,
    help="In video, the number of frames from one key frame to the next, at least 1. A key frame is coded on its own.",
)
@options.combined(options.force, options.codec_options, options.runner_options)
def encode(key_interval: int, **flags: Any) -> None:
    """Compress a picture, a folder of pictures or a video to .smoe.

    SRC may be PNG, JPEG, TIFF, WebP, AVIF, JPEG XL, BMP, GIF, PNM, HEIC with the heic extra, or video in Y4M. DEST is
    the file or folder to write; by default, photo.png becomes photo.smoe beside it. `-` means stdin or stdout.

    A second run on a folder skips the files that are finished.
    """
    make_job = partial(_encoding_job, key_interval=key_interval)
    pictures.run_on_file_or_folder("smoe", _without_unset_profile(flags), make_job, decoding=False)


@main.command()
@pictures.path_arguments
@click.option(
    "--scale",
    type=Number(0.001, 64),
    default=1.0,
    show_default=True,
    help="Draw the picture at this many times its size, from 0.001 to 64.",
)
@options.combined(options.force, options.max_pixels, options.runner_options, _ignored_options)
def decode(**flags: Any) -> None:
    """Decompress a .smoe file, or a folder of them.

    For a picture, the suffix of DEST chooses PNG, TIFF, PNM or JPEG; a video is written as Y4M. By default, photo.smoe
    becomes photo.png beside it, and a folder always gives PNGs. `-` means stdin or stdout.
    """
    pictures.run_on_file_or_folder("smoe", flags, _decoding_job, decoding=True)


checking.add_info_command(main, "smoe")


@main.command()
@options.combined(checking.verify_options, options.max_pixels, _ignored_options)
def verify(**flags: Any) -> None:
    """Check that .smoe files decode.

    Nothing is written, and the exit code is 1 if any file fails.
    """
    checking.run_verify("smoe", **flags)


@main.command()
@click.argument("picture", type=PATH)
@options.combined(reports.inspect_options, options.quality("smoe"), options.bpp, _profile_option, options.codec_options)
def inspect(picture: Path, **flags: Any) -> None:
    """Draw the blocks and shapes that make up a picture.

    PICTURE is a .smoe file, or a picture to compress first. The figure shows its blocks, their Gaussian kernels and the
    edges that these form. FIGURE is the PNG to write; by default, photo.smoe gives photo.inspect.png.
    """
    from ..evaluation.smoe_figure import draw

    options.check_exclusive(flags, "quality", "bpp")
    reports.write_figure(picture, _without_unset_profile(flags), partial(draw, picture))


@main.command("eval")
@reports.eval_options
@click.option(
    "--bpp",
    "rates",
    type=options.BPP,
    multiple=True,
    help="A size to measure at, in bits per pixel. Repeat for a curve.  [default: 0.08, 0.09, 0.14, 0.17, 0.3]",
)
@click.option(
    "--profile",
    "profiles",
    type=_PROFILE,
    multiple=True,
    default=("adaptive", "paper"),
    show_default=True,
    help="An encoder to measure. Repeat for several; the first is compared with the other codecs.",
)
@reports.peer_option("jpeg2000", "avif", "jpeg", others=("webp", "jpegxl"))
@click.option("--grey", is_flag=True, help="Convert the pictures to grey first.")
@click.option(
    "--baselines",
    is_flag=True,
    help="Also measure the paper's two baselines, gradient descent and an autoencoder. It is slow, and implies --grey.",
)
@click.option(
    "--descent-steps",
    type=options.COUNT,
    default=5000,
    show_default=True,
    help="The number of steps for the gradient descent baseline.",
)
@click.option("--autoencoder", type=PATH, help="Weights for the autoencoder baseline, instead of the built-in ones.")
def evaluate(**flags: Any) -> None:
    """Measure size and quality against other codecs.

    Every picture in FOLDER is encoded and decoded by each codec. This prints tables, and writes JSON and a plot.
    """
    from ..evaluation.smoe import evaluate

    reports.write_report("smoe", flags, evaluate)


@main.command()
@click.argument("folder", type=PATH)
@training.run_options
@click.option(
    "--preset",
    type=click.Choice(list(PRESETS)),
    default="standard",
    show_default=True,
    help="The design of a new network: realtime is smaller, paper is much larger, and autoencoder is a baseline for "
    "`eval`.",
)
def train(folder: Path, preset: str, **flags: Any) -> None:
    """Train the encoder's network on a folder of pictures.

    Decoding uses no network, so files that are encoded with the new checkpoint open without it.
    """
    from ..training.smoe import make_task

    run = training.run_from_flags("smoe", flags)
    training.train_and_report(partial(make_task, folder, preset, run), run)


if __name__ == "__main__":
    main()
