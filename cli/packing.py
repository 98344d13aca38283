"""The commands `rawmeta pack`, `unpack` and `preview`."""

from functools import partial
from pathlib import Path
from typing import Any

import click

from ..batch.calls import CodecCall
from ..batch.jobs import Job
from ..batch.outputs import PIPE, Output, is_folder, single_output
from . import options
from .options import PATH, QUALITY
from .program import Command
from .running import Runner

compress_option = click.option(
    "--compress", is_flag=True, help="When writing a DNG, make it smaller by storing its samples as lossless JPEG."
)


@click.command(cls=Command)
@click.argument("raw", type=PATH)
@click.argument("destination", metavar="[DEST]", type=PATH, required=False)
@click.option(
    "--with",
    "jpeg",
    metavar="JPEG",
    type=PATH,
    help="Put the camera's JPEG of the same shot into the pack too. It also helps to compress the raw.",
)
@click.option("--with-jpegs", is_flag=True, help="In a folder, pack each raw together with the JPEG beside it.")
@click.option(
    "-q",
    "--quality",
    type=QUALITY,
    help="Make a lossy pack of this quality, from 0 to 100. Higher is better; try 75.  [default: an exact pack]",
)
@options.combined(options.bpp, options.psnr, options.effort, options.force)
@options.combined(options.codec_options, options.runner_options)
def pack(raw: Path, destination: Path | None, jpeg: Path | None, with_jpegs: bool, force: bool, **flags: Any) -> None:
    """Compress camera raw files without loss.

    RAW is a raw file or a folder of them, and DEST is the file or folder to write. By default, photo.NEF becomes
    photo.NEF.rwm beside it. This pack gives the raw back byte for byte, and is unpacked once as a check. The raw is
    never deleted.

    With -q, --bpp or --psnr, the pack is lossy. It is named photo.NEF.lossy.rwm, and gives back only a DNG.
    """
    from ..batch.archive.packing import pack_file, pack_name, plan_packing

    options.check_exclusive(flags, "quality", "bpp", "psnr")
    runner = Runner.from_flags(flags)
    call = CodecCall("rawmeta", flags)
    if jpeg == PIPE:
        raise click.UsageError("--with needs the name of a file, not stdin")
    if is_folder(raw):
        if jpeg:
            raise click.UsageError("--with is for one raw; for a folder, use --with-jpegs")
        plan = plan_packing(call, runner.job_path(raw), runner.job_path(destination or raw), force, with_jpegs)
        runner.run_batch(plan, call)
        return
    if with_jpegs:
        raise click.UsageError("--with-jpegs is for a folder; for one raw, name its JPEG with --with")
    if raw != PIPE and (destination is None or is_folder(destination)):
        destination = (destination or raw.parent) / pack_name(raw, call)
    output = Output(destination or PIPE, force)
    runner.run_single(Job(raw, output.path, partial(pack_file, call, raw, jpeg, output)))


@click.command(cls=Command)
@click.argument("source", metavar="PACK", type=PATH)
@click.argument("destination", metavar="[DEST]", type=PATH, required=False)
@options.combined(compress_option, options.force, options.codec_options, options.runner_options)
def unpack(source: Path, destination: Path | None, compress: bool, force: bool, **flags: Any) -> None:
    """Restore raw files from their packs.

    PACK is a file from `rawmeta pack` or a folder of them, and DEST is the file or folder to write. By default,
    photo.NEF.rwm becomes photo.NEF, which is checked against the original's SHA-256, and photo.NEF.lossy.rwm becomes
    photo.dng. A JPEG that was packed with the raw is written beside it.
    """
    from ..batch.archive.unpacking import UnpackOutputs, plan_unpacking, unpack_file

    runner = Runner.from_flags(flags)
    call = CodecCall("rawmeta", flags)
    if is_folder(source):
        plan = plan_unpacking(call, runner.job_path(source), runner.job_path(destination or source), force, compress)
        runner.run_batch(plan, call)
    else:
        outputs = UnpackOutputs.for_single_pack(source, destination, force)
        runner.run_single(
            Job(source, outputs.expected_path(source), partial(unpack_file, call, source, outputs, compress))
        )


@click.command(cls=Command)
@click.argument("source", metavar="PACK", type=PATH)
@click.argument("destination", metavar="[JPEG]", type=PATH, required=False)
@options.combined(options.force, options.max_pixels, options.quiet, options.as_json)
def preview(source: Path, destination: Path | None, force: bool, max_pixels: int, quiet: bool, as_json: bool) -> None:
    """Extract the camera's JPEG from a pack.

    This is quick, since the raw is not decoded. By default, photo.NEF.rwm gives photo.NEF.preview.jpg.
    """
    from ..batch.archive.unpacking import write_preview

    output = single_output(source, destination, ".preview.jpg", force)
    runner = Runner(jobs=None, cluster=None, dry_run=False, quiet=quiet, as_json=as_json)
    runner.run_single(Job(source, output.path, partial(write_preview, source, output, max_pixels)))
