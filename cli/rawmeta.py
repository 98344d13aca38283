"""The `rawmeta` program. The docstrings of its commands are their help texts."""

from functools import partial
from pathlib import Path
from typing import Any

import click

from ..batch.calls import CodecCall
from ..batch.jobs import Job
from ..batch.outputs import PIPE, Output, is_folder, single_output
from ..models.rawmeta.settings import BACKBONES, ORDERS
from . import browsing, checking, options, packing, reports, training
from .options import PATH, Number
from .program import Program, print_message
from .running import Runner


@click.group(cls=Program)
def main() -> None:
    """Make camera raw files smaller, in one of two ways.

    `pack` compresses a raw into one file, from which `unpack` restores it byte for byte. Use this for an archive.

    `encode` writes a small sidecar file, from which `decode` rebuilds the raw as a DNG with the help of the photo's
    JPEG. Use this if you keep the JPEGs anyway.
    """


main.add_command(packing.pack)
main.add_command(packing.unpack)
main.add_command(packing.repack)
main.add_command(packing.repair)
main.add_command(browsing.mount)
main.add_command(browsing.list_originals)
main.add_command(browsing.preview)


@main.command()
@click.argument("raw", type=PATH)
@click.argument("jpeg", type=PATH, required=False)
@click.argument("sidecar", type=PATH, required=False)
@options.combined(options.quality("rawmeta"), options.bpp, options.psnr)
@click.option("--lossless", is_flag=True, help="Keep every sample of the sensor's visible area exactly.")
@options.combined(options.effort, options.force, options.codec_options, options.runner_options)
def encode(raw: Path, jpeg: Path | None, sidecar: Path | None, force: bool, **flags: Any) -> None:
    """Write a sidecar that rebuilds a raw from its JPEG.

    JPEG is the camera's picture of the same shot. If there is no such file, it is rendered from the raw, and must then
    be kept. SIDECAR is a file or a folder, and defaults to meta.bin beside the JPEG. The raw is never deleted.

    `encode FOLDER` writes NAME.meta.bin beside every raw in a folder. `encode FOLDER DEST` leaves FOLDER untouched, and
    puts the sidecars and copies of their JPEGs into DEST.

    If the JPEG is rotated, cropped or saved again, even losslessly, the raw cannot be rebuilt. Rating and tagging it do
    no harm.
    """
    options.check_exclusive(flags, "quality", "bpp", "psnr", "lossless")
    runner = Runner.from_flags(flags)
    call = CodecCall("rawmeta", flags)
    if is_folder(raw):
        destination = jpeg
        names_a_jpeg = jpeg is not None and jpeg.suffix.lower() in (".jpg", ".jpeg") and not jpeg.is_dir()
        if sidecar is not None or names_a_jpeg or destination == PIPE:
            raise click.UsageError("after a folder of raws, give only a destination folder, or nothing")
        from ..batch.sidecar_folders import plan_encoding

        plan = plan_encoding(call, runner.job_path(raw), destination and runner.job_path(destination), force)
        runner.run_batch(plan, call)
    else:
        if jpeg is None or jpeg == PIPE:
            raise click.UsageError("give a raw and the path of its JPEG, or a folder and perhaps a destination")
        from ..batch.pairs import DEFAULT_SIDECAR
        from ..batch.sidecars import encode_file

        if sidecar is None or is_folder(sidecar):
            sidecar = (sidecar or jpeg.parent) / DEFAULT_SIDECAR
        output = Output(sidecar, force)
        runner.run_single(Job(raw, output.path, partial(encode_file, call, raw, jpeg, output)))
    if not runner.quiet:
        print_message("turning, cropping or re-saving a JPEG, even losslessly, loses its raw", "note")


@main.command()
@click.argument("paths", metavar="JPEG SIDECAR OUT.dng | FOLDER OUT_FOLDER", type=PATH, nargs=-1)
@options.combined(packing.compress_option, options.force, options.codec_options, options.runner_options)
def decode(paths: tuple[Path, ...], compress: bool, force: bool, **flags: Any) -> None:
    """Rebuild a raw, as a DNG, from a JPEG and its sidecar.

    With two folders, every sidecar in FOLDER is decoded to the same place in OUT_FOLDER. A JPEG that has been packed
    since is read from its pack.
    """
    is_one_sidecar = len(paths) == 3
    is_two_folders = len(paths) == 2 and not paths[0].is_file()
    if not (is_one_sidecar or is_two_folders):
        raise click.UsageError("give JPEG SIDECAR OUT.dng, or FOLDER OUT_FOLDER")
    from ..batch.sidecars import decode_file, plan_decoding

    runner = Runner.from_flags(flags)
    call = CodecCall("rawmeta", flags)
    if is_two_folders:
        folder, destination = map(runner.job_path, paths)
        runner.run_batch(plan_decoding(call, folder, destination, force, compress), call)
    else:
        jpeg, sidecar, destination = paths
        from ..batch.packed_guides import unpacked_path

        output = single_output(unpacked_path(jpeg), destination, ".dng", force)
        runner.run_single(Job(sidecar, output.path, partial(decode_file, call, jpeg, sidecar, output, compress)))


checking.add_info_command(main, "rawmeta")


@main.command()
@checking.verify_options
@click.option("--jpeg", type=PATH, help="The JPEG of the sidecar or pack.  [default: the one beside it]")
@click.option(
    "--raw",
    type=PATH,
    help="The original raw to compare with or, for a folder, the folder of originals.  [default: beside each file]",
)
@click.option(
    "--strict",
    is_flag=True,
    help="Fail on any damage, even if it can be repaired. With --raw, also fail unless every file there, of any kind, "
    "is in the archive exactly.",
)
@click.option(
    "--list",
    "checksums",
    metavar="FILE",
    type=PATH,
    help="Also check that the archive has every file in this list, from `rawmeta list --sha256`. It implies --strict.",
)
@options.codec_options
def verify(**flags: Any) -> None:
    """Check that packs and sidecars give their raws back.

    Each file is decoded, and compared with its original if that is found. Raws that have neither a pack nor a sidecar
    are listed. Nothing is written, and the exit code is 1 if any file fails. Before you delete originals yourself,
    use --strict with --raw.
    """
    checking.run_verify("rawmeta", **flags)


@main.command()
@click.argument("jpeg", type=PATH)
@click.argument("sidecar", type=PATH)
@reports.inspect_options
@click.option("--raw", type=PATH, help="The original raw, to draw the error.  [default: the one beside the JPEG]")
@options.codec_options
def inspect(jpeg: Path, sidecar: Path, **flags: Any) -> None:
    """Draw where a sidecar spends its bits.

    The figure also shows the quantiser's steps, the coding order and the remaining error. FIGURE is the PNG to write;
    by default, meta.bin gives meta.inspect.png.
    """
    from ..evaluation.rawmeta_figure import draw

    reports.write_figure(sidecar, flags, partial(draw, jpeg, sidecar))


@main.command("eval")
@reports.eval_options
@click.option(
    "--bpp",
    "rates",
    type=options.BPP,
    multiple=True,
    help="A size to measure at, in bits per sample. Repeat for a curve.  [default: 0.01, 0.1, 0.4, 1]",
)
@click.option(
    "--jpeg-quality",
    type=Number(1, 100, whole=True),
    help="Render every JPEG from its raw at this quality, from 1 to 100.  [default: use the JPEGs in the folder]",
)
@reports.peer_option("jpegxl", "plain", "no-latent")
def evaluate(**flags: Any) -> None:
    """Measure size and quality on a folder of raws.

    Sidecars are compared with JPEG XL (jpegxl), with a colour map from the JPEG plus JPEG 2000 (plain), and with
    rawmeta's residual layer alone (no-latent). This prints tables, and writes JSON and a plot.
    """
    from ..evaluation.rawmeta import evaluate

    reports.write_report("rawmeta", flags, evaluate)


@main.command()
@click.argument("folders", metavar="FOLDER...", type=PATH, nargs=-1, required=True)
@training.run_options
@click.option(
    "--layer",
    type=click.Choice(["latent", "residual"]),
    default="latent",
    show_default=True,
    help="The network to train: latent for very small sidecars, residual for high quality and lossless coding.",
)
@click.option(
    "--preset",
    type=click.Choice(["standard", "paper", "light"]),
    default="standard",
    show_default=True,
    help="The size of a new network; paper is larger. light is the separate network of `pack -e 1`, and ignores "
    "--layer. A resumed network keeps its size.",
)
@click.option(
    "--l1-share",
    "absolute_share",
    type=Number(0, 1),
    default=0.15,
    show_default=True,
    help="The share of absolute error in the latent's loss, from 0 to 1. The rest is squared error. The paper uses 1.",
)
@click.option(
    "--order",
    type=click.Choice(ORDERS),
    help="The order in which the latent is coded; none turns the context model off.  [default: the model's own]",
)
@click.option(
    "--adaptive-bins/--fixed-bins",
    default=None,
    help="Whether the network predicts the latent's quantiser steps.  [default: the model's own]",
)
@click.option(
    "--backbone",
    type=click.Choice(BACKBONES),
    help="The layout of the latent's networks, for the paper's ablation.  [default: the model's own]",
)
def train(folders: tuple[Path, ...], **flags: Any) -> None:
    """Train rawmeta's networks on your own files.

    The folders may hold raws, with or without their JPEGs, and other pictures, from which raws are simulated. A file
    that is encoded with the new checkpoint can be decoded only with that checkpoint.
    """
    from ..training.rawmeta import Recipe, make_task

    run = training.run_from_flags("rawmeta", flags)
    training.train_and_report(partial(make_task, list(folders), Recipe(**flags), run), run)


if __name__ == "__main__":
    main()
