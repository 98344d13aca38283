"""`rawmeta pack`, `unpack` and `preview`."""

from functools import partial
from pathlib import Path
from typing import Any

import click

from ..batch.jobs import Job
from ..batch.outputs import PIPE, Output, single_output
from ..batch.pictures import Call
from . import options
from .options import PATH, QUALITY
from .program import Command
from .running import Runner

compress = click.option("--compress", is_flag=True, help="Store the DNG's samples as lossless JPEG.")


@click.command(cls=Command)
@click.argument("raw", type=PATH)
@click.argument("destination", metavar="[DEST]", type=PATH, required=False)
@click.option(
    "--with", "jpeg", metavar="JPEG", type=PATH, help="Also pack the camera's JPEG, and take it as the guide."
)
@click.option("--with-jpegs", is_flag=True, help="In a folder, do so for every raw that has one beside it.")
@click.option("-q", "--quality", type=QUALITY, help="0 to 100, as for `encode`.  [default: exact]")
@options.combined(options.bpp, options.psnr, options.effort, options.force, options.model, options.running)
def pack(raw: Path, destination: Path | None, jpeg: Path | None, with_jpegs: bool, force: bool, **given: Any) -> None:
    """Write one smaller file that gives back a raw byte for byte, or one for every raw in a folder.

    photo.NEF becomes photo.NEF.rwm, which is unpacked once as a check. The raw is never deleted.

    With -q, --bpp or --psnr it is lossy, is named photo.NEF.lossy.rwm, and gives back only a DNG.
    """
    from ..batch.archive import packing

    options.check_exclusive(**{name: given[name] for name in ("quality", "bpp", "psnr")})
    runner, call, folder = Runner.take(given), Call("rawmeta", given), raw != PIPE and raw.is_dir()
    if (jpeg if folder else with_jpegs) or jpeg == PIPE:
        raise click.UsageError("--with names the JPEG file of one raw, and --with-jpegs is for a folder")
    if folder:
        runner.batch(
            packing.plan_packing(call, runner.located(raw), runner.located(destination or raw), force, with_jpegs), call
        )
        return
    if raw != PIPE and (destination is None or (destination != PIPE and destination.is_dir())):
        destination = (destination or raw.parent) / packing.pack_name(raw, call)
    output = Output(destination or PIPE, force)
    runner.one(Job(raw, output.path, partial(packing.pack_file, call, raw, jpeg, output)))


@click.command(cls=Command)
@click.argument("source", metavar="PACK", type=PATH)
@click.argument("destination", metavar="[DEST]", type=PATH, required=False)
@options.combined(compress, options.force, options.model, options.running)
def unpack(source: Path, destination: Path | None, compress: bool, force: bool, **given: Any) -> None:
    """Give back the raw in a pack, or those of every pack in a folder.

    photo.NEF.rwm becomes photo.NEF, checked against its SHA-256. photo.NEF.lossy.rwm becomes photo.dng. A JPEG that was
    packed with it is written beside it.
    """
    from ..batch.archive import unpacking

    runner, call = Runner.take(given), Call("rawmeta", given)
    if source != PIPE and source.is_dir():
        folders = runner.located(source), runner.located(destination or source)
        runner.batch(unpacking.plan_unpacking(call, *folders, force, compress), call)
    else:
        own = unpacking.Destination.single(source, destination, force)
        runner.one(Job(source, own.likely(source), partial(unpacking.unpack_file, call, source, own, compress)))


@click.command(cls=Command)
@click.argument("source", metavar="PACK", type=PATH)
@click.argument("destination", metavar="[JPEG]", type=PATH, required=False)
@options.combined(options.force, options.max_pixels, options.quiet, options.as_json)
def preview(source: Path, destination: Path | None, force: bool, max_pixels: int, quiet: bool, as_json: bool) -> None:
    """Write out the JPEG that a pack holds, without decoding the raw. It defaults to photo.NEF.preview.jpg."""
    from ..batch.archive.unpacking import write_preview

    output = single_output(source, destination, ".preview.jpg", force)
    Runner(None, None, False, quiet, as_json).one(
        Job(source, output.path, partial(write_preview, source, output, max_pixels))
    )
