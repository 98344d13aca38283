"""The `smoe` program. The docstrings of its commands are their help texts."""

from functools import partial
from pathlib import Path
from typing import Any

import click
from click.core import ParameterSource

from ..base.errors import TriptychError
from ..batch.calls import CodecCall
from ..batch.folders import find_pictures
from ..batch.jobs import Job
from ..batch.outputs import is_folder, single_output
from ..batch.video import decode_picture_or_video, encode_picture_or_video
from ..codec.common.chunks import SMOE_PROFILES
from ..codec.common.rate_control import DEFAULT_KEY_INTERVAL
from ..formats.smoe_constants import MAX_BITRATE, MIN_BITRATE
from ..models.smoe.settings import PRESETS
from . import checking, options, pictures, reports, training
from .options import PATH, Number
from .program import Program, print_message

_PROFILE = click.Choice(SMOE_PROFILES)
_BITRATE = Number(MIN_BITRATE, MAX_BITRATE)
_X264 = "x264"
#: The options of `eval` that only pictures take, and those that only clips take.
_PICTURE_EVAL_FLAGS = ("grey", "baselines", "descent_steps", "autoencoder")
_CLIP_EVAL_FLAGS = ("frames", "bitrates", "timed")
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


def _encoding_job(
    call: CodecCall, source: Path, destination: Path | None, force: bool, key_interval: int, bitrate: float | None
) -> Job:
    """Make the job that encodes `source` with the options in `call`, to `destination` or to a default name.

    If the source is a video, `key_interval` is the number of frames from one key frame to the next, and `bitrate` is
    in kilobits a second.
    `force` is the `-f` flag, which lets an existing output be replaced.
    """
    output = single_output(source, destination, ".smoe", force)
    return Job(source, output.path, partial(encode_picture_or_video, call, source, output, key_interval, bitrate))


def _decoding_job(call: CodecCall, source: Path, destination: Path | None, force: bool) -> Job:
    """Make the job that decodes `source` with the options in `call`, to `destination` or to a default name.

    The job's `output` assumes a picture. For a video, the job's result gives the true name.
    `force` is the `-f` flag, which lets an existing output be replaced.
    """
    output = single_output(source, destination, ".png", force)

    def report(message: str) -> None:
        """Print `message`, which tells of damage in the stream, as a warning that names the source."""
        print_message(f"{source}: {message}", "warning")

    return Job(source, output.path, partial(decode_picture_or_video, call, source, destination, force, report))


@main.command()
@options.combined(pictures.path_arguments, options.quality("smoe"), options.bpp, options.effort)
@click.option(
    "--bitrate",
    type=_BITRATE,
    metavar="KBITS",
    help="In video, aim at a rate instead of a quality: this many kilobits a second, within a buffer of one second.",
)
@options.combined(_profile_option, options.strip)
@click.option(
    "--key-interval",
    type=Number(1, 2**30, whole=True),
    default=DEFAULT_KEY_INTERVAL,
    show_default=True,
    help="In video, the number of frames from one key frame to the next, at least 1. A key frame is coded on its "
    "own, so decoding can start there. A cut adds one.",
)
@options.combined(options.force, options.codec_options, options.runner_options)
def encode(key_interval: int, bitrate: float | None, **flags: Any) -> None:
    """Compress a picture, a folder of pictures or a video to .smoe.

    SRC may be PNG, JPEG, TIFF, WebP, AVIF, JPEG XL, BMP, GIF, PNM, HEIC with the heic extra, or video in Y4M. Where
    ffmpeg is installed, it may also be MP4, MOV, MKV, WebM and the like, whose sound is left out. DEST is the file or
    folder to write; by default, photo.png becomes photo.smoe beside it. `-` means stdin or stdout.

    A second run on a folder skips the files that are finished.
    """
    options.check_exclusive({**flags, "bitrate": bitrate}, "quality", "bpp", "bitrate")
    if bitrate is not None and is_folder(flags["source"]):
        raise click.UsageError("--bitrate is for one video, and a folder is searched only for pictures")
    make_job = partial(_encoding_job, key_interval=key_interval, bitrate=bitrate)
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
@pictures.output_quality_option
@options.combined(options.force, options.max_pixels, options.runner_options, _ignored_options)
def decode(**flags: Any) -> None:
    """Decompress a .smoe file, or a folder of them.

    For a picture, the suffix of DEST chooses PNG, TIFF, PNM, JPEG, WebP, AVIF or JPEG XL; for a video, it chooses Y4M,
    or through ffmpeg MP4, MOV, MKV or WebM. By default, photo.smoe becomes photo.png beside it, and a folder always
    gives PNGs. `-` means stdin or stdout.

    A video may start at any byte, and is decoded from its next key frame. After damage, the last good frame is repeated
    until the next key frame, and the exit code is 1.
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
@click.option(
    "--frame",
    type=Number(0, whole=True),
    help="In video, the frame to draw, counting from 0.  [default: 1, the first that can have vectors]",
)
def inspect(picture: Path, **flags: Any) -> None:
    """Draw the blocks and shapes that make up a picture.

    PICTURE is a .smoe file, or a picture to compress first. The figure shows its blocks, their Gaussian kernels and the
    edges that these form. FIGURE is the PNG to write; by default, photo.smoe gives photo.inspect.png.

    For a stream, or a video to compress first, it shows one frame's blocks, with their modes, vectors and mixtures.
    """
    from ..evaluation.smoe_figure import draw

    options.check_exclusive(flags, "quality", "bpp")
    reports.write_figure(picture, _without_unset_profile(flags), partial(draw, picture))


def _has_pictures(folder: Path) -> bool:
    """Return whether `folder` is a folder with at least one picture in it, at any depth."""
    try:
        return folder.is_dir() and bool(find_pictures(folder))
    except TriptychError:
        return False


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
    help="An encoder to measure. Repeat for several; the first is compared with the other codecs.  "
    "[default: adaptive and paper for pictures, realtime for clips]",
)
@reports.peer_option("jpeg2000", "avif", "jpeg", others=("webp", "jpegxl", _X264))
@click.option("--frames", type=options.COUNT, default=100, show_default=True, help="Use this many frames of each clip.")
@click.option(
    "--bitrate",
    "bitrates",
    type=_BITRATE,
    multiple=True,
    metavar="KBITS",
    help="Also hold each clip to this many kilobits a second, and report how well. Repeat for several.",
)
@click.option("--timed", is_flag=True, help="Also time smoe's efforts and x264's presets on each clip.")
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

    FOLDER may also be a video, or a folder of videos and no pictures. Clips are measured in 4:2:0 at a range of
    qualities, and their peer is x264, through ffmpeg.
    """
    from ..evaluation.clips import evaluate_clips, find_clips
    from ..evaluation.smoe import evaluate

    has_default_peers = click.get_current_context().get_parameter_source("peers") is ParameterSource.DEFAULT
    asks_for_clips = _X264 in flags["peers"] or flags["bitrates"] or flags["timed"]
    if asks_for_clips or (find_clips(flags["folder"]) and not _has_pictures(flags["folder"])):
        wrong_peers = set() if has_default_peers else set(flags["peers"]) - {_X264, "none"}
        if wrong_peers or flags["grey"] or flags["baselines"]:
            raise click.UsageError("--grey, --baselines and every peer but x264 are for pictures, and not for clips")
        peers = [_X264] if has_default_peers else flags["peers"]
        clip_flags = {name: value for name, value in flags.items() if name not in _PICTURE_EVAL_FLAGS}
        reports.write_report(
            "smoe", clip_flags | {"peers": peers, "profiles": flags["profiles"] or ("realtime",)}, evaluate_clips
        )
    else:
        picture_flags = {name: value for name, value in flags.items() if name not in _CLIP_EVAL_FLAGS}
        reports.write_report("smoe", picture_flags | {"profiles": flags["profiles"] or ("adaptive", "paper")}, evaluate)


@main.command()
@click.argument("folder", type=PATH)
@training.run_options
@click.option(
    "--preset",
    type=click.Choice(list(PRESETS)),
    default="standard",
    show_default=True,
    help="The design of a new network: realtime is smaller, streams is as small and learns from the residuals of "
    "video, paper is much larger, and autoencoder is a baseline for `eval`.",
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
