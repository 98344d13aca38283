"""The `rawmeta` command."""

from functools import partial
from pathlib import Path
from typing import Any

import click

from ..batch.jobs import Job
from ..batch.outputs import PIPE, Output, single_output
from ..batch.pictures import Call
from ..models.rawmeta.settings import BACKBONES, ORDERS
from . import checking, options, packing, reports, training
from .options import PATH, Number
from .program import Program, say
from .running import Runner


@click.group(cls=Program)
def main() -> None:
    """Make raw files smaller: pack each into one file that gives it back, or keep its JPEG and a small sidecar."""


for _command in (packing.pack, packing.unpack, packing.preview):
    main.add_command(_command)


@main.command()
@click.argument("raw", type=PATH)
@click.argument("jpeg", type=PATH, required=False)
@click.argument("sidecar", type=PATH, required=False)
@options.combined(options.quality("rawmeta"), options.bpp, options.psnr)
@click.option("--lossless", is_flag=True, help="Keep every visible sample exactly.")
@options.combined(options.effort, options.force, options.model, options.running)
def encode(raw: Path, jpeg: Path | None, sidecar: Path | None, force: bool, **given: Any) -> None:
    """Write the sidecar for a raw and its JPEG, or for every raw in a folder.

    A missing JPEG is rendered from the raw, and must then be kept. SIDECAR defaults to meta.bin beside the JPEG; in a
    folder, each is STEM.meta.bin. The raw is never deleted.

    `encode FOLDER DEST` leaves FOLDER untouched, and puts the sidecars and copies of their JPEGs into DEST.

    Turning, cropping or re-saving the JPEG, even losslessly, loses the raw. Rating and tagging it do no harm.
    """
    options.check_exclusive(**{name: given[name] for name in ("quality", "bpp", "psnr", "lossless")})
    runner, call, folder = Runner.take(given), Call("rawmeta", given), raw != PIPE and raw.is_dir()
    names_jpeg = jpeg is not None and jpeg.suffix.lower() in (".jpg", ".jpeg") and not jpeg.is_dir()
    if (sidecar is not None or names_jpeg if folder else jpeg is None) or jpeg == PIPE:
        raise click.UsageError("give a raw and the path of its JPEG, or a folder and perhaps a destination")
    if folder or jpeg is None:
        from ..batch.raw_folders import plan_encoding

        runner.batch(plan_encoding(call, runner.located(raw), jpeg and runner.located(jpeg), force), call)
    else:
        from ..batch import raws
        from ..batch.pairs import DEFAULT_SIDECAR

        output = Output(sidecar or jpeg.parent / DEFAULT_SIDECAR, force)
        runner.one(Job(raw, output.path, partial(raws.encode_file, call, raw, jpeg, output)))
    if not runner.quiet:
        say("turning, cropping or re-saving a JPEG, even losslessly, loses its raw", "note")


@main.command()
@click.argument("paths", metavar="JPEG SIDECAR OUT.dng | FOLDER OUT_FOLDER", type=PATH, nargs=-1)
@options.combined(packing.compress, options.force, options.model, options.running)
def decode(paths: tuple[Path, ...], compress: bool, force: bool, **given: Any) -> None:
    """Rebuild a DNG from a JPEG and its sidecar, or one for every sidecar in a folder."""
    if len(paths) != 3 and (len(paths) != 2 or paths[0].is_file()):
        raise click.UsageError("give JPEG SIDECAR OUT.dng, or FOLDER OUT_FOLDER")
    from ..batch import raws

    runner, call = Runner.take(given), Call("rawmeta", given)
    if len(paths) == 2:
        runner.batch(
            raws.plan_decoding(call, runner.located(paths[0]), runner.located(paths[1]), force, compress), call
        )
    else:
        jpeg, sidecar, output = *paths[:2], single_output(paths[0], paths[2], ".dng", force)
        runner.one(Job(sidecar, output.path, partial(raws.decode_file, call, jpeg, sidecar, output, compress)))


checking.add_info(main, "rawmeta")


@main.command()
@checking.verify_options
@click.option("--jpeg", type=PATH, help="The sidecar's or pack's JPEG, if it is not beside it.")
@click.option("--raw", type=PATH, help="The raw to compare with, or the folder of raws, if it is elsewhere.")
@options.model
def verify(**given: Any) -> None:
    """Decode sidecars and packs, compare them with their raws, and list the raws that have none."""
    checking.verify_paths("rawmeta", **given)


@main.command()
@click.argument("jpeg", type=PATH)
@click.argument("sidecar", type=PATH)
@reports.inspect_options
@click.option("--raw", type=PATH, help="The original, to draw the error.  [default: the one beside the JPEG]")
@options.model
def inspect(jpeg: Path, sidecar: Path, **given: Any) -> None:
    """Draw a sidecar's bits, bin widths, order masks and error."""
    from ..evaluation.rawmeta_figure import draw

    reports.write_figure(sidecar, given, partial(draw, jpeg, sidecar))


@main.command("eval")
@reports.eval_options
@click.option("--bpp", "rates", type=options.BPP, multiple=True, help="Repeat for a curve.")
@click.option("--jpeg-quality", type=Number(1, 100, whole=True), help="Render every guide, at this quality.")
@reports.peers("jpegxl", "plain", "no-latent")
def evaluate(**given: Any) -> None:
    """Measure rate and quality on a folder of raws, beside other codecs."""
    from ..evaluation.rawmeta import evaluate

    reports.write_report("rawmeta", given, evaluate)


@main.command()
@click.argument("folders", metavar="FOLDER...", type=PATH, nargs=-1, required=True)
@training.run_options
@click.option("--layer", type=click.Choice(["latent", "residual"]), default="latent", show_default=True)
@click.option("--preset", type=click.Choice(["standard", "paper"]), default="standard", show_default=True)
@click.option(
    "--l1-share",
    "absolute_share",
    type=Number(0, 1),
    default=0.15,
    show_default=True,
    help="Of the latent's distortion; the rest is squared error. The paper has 1.",
)
@click.option("--order", type=click.Choice(ORDERS), help="The order masks; `none` is no context model.")
@click.option("--adaptive-bins/--fixed-bins", default=None, help="Whether bin widths are predicted.")
@click.option("--backbone", type=click.Choice(BACKBONES), help="For the paper's ablation.")
def train(folders: tuple[Path, ...], **given: Any) -> None:
    """Train on raws, raw and JPEG pairs, or pictures from which raws are simulated."""
    from ..training.rawmeta import Recipe, make_task

    run = training.take_run("rawmeta", given)
    training.train_and_report(partial(make_task, list(folders), Recipe(**given), run), run)


if __name__ == "__main__":
    main()
