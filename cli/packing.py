"""The commands `rawmeta pack`, `unpack`, `repack` and `repair`."""

import dataclasses
from pathlib import Path
from typing import Any

import click

from ..batch.calls import CodecCall
from ..batch.outputs import PIPE, Output, is_folder
from . import options
from .options import PATH, QUALITY
from .program import Command, print_message
from .running import Runner

compress_option = click.option(
    "--compress", is_flag=True, help="When writing a DNG, make it smaller by storing its samples as lossless JPEG."
)
packs_argument = click.argument("paths", metavar="PACK_OR_FOLDER...", nargs=-1, required=True, type=PATH)


def _check_all_is_for_folder(everything: bool, source: Path) -> None:
    """Raise a usage error if `--all` was given, as `everything` says, with a `source` that is a file or stdin."""
    if everything and (source == PIPE or source.exists()):
        raise click.UsageError("--all is for a folder")


def _note_removal(removed_count: int, runner: Runner) -> None:
    """Tell the user what follows from having removed `removed_count` originals, unless `runner` is to be quiet.

    `runner` runs the command's jobs, and holds its `--quiet` flag.
    """
    if removed_count and not runner.quiet:
        advice = "catalogues and editors now need `rawmeta mount` to see these files; an archive is not a backup"
        print_message(advice, "note")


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
@click.option(
    "--all",
    "everything",
    is_flag=True,
    help="Make a folder's archive complete: pack JPEGs too, and copy every other file, link and folder to DEST.",
)
@click.option(
    "--remove-originals",
    is_flag=True,
    help="Remove each original once its exact pack has been read back from the disk and compared with it.",
)
@options.combined(options.parity, options.bpp, options.psnr, options.effort, options.force)
@options.combined(options.codec_options, options.runner_options)
def pack(raw: Path, destination: Path | None, jpeg: Path | None, **flags: Any) -> None:
    """Compress camera raw files and JPEGs without loss.

    RAW is a raw, a JPEG or a folder, and DEST is the file or folder to write. By default, photo.NEF becomes
    photo.NEF.rwm beside it. This pack gives the file back byte for byte, and is unpacked once as a check. Nothing is
    deleted without --remove-originals.

    With -q, --bpp or --psnr, the pack is lossy. It is named photo.NEF.lossy.rwm, and gives back only a DNG.
    """
    from ..batch.archive.names import pack_name
    from ..batch.archive.pack_plans import PackFlags, plan_packing, single_pack_job
    from ..batch.sidecars import has_lossy_target

    options.check_exclusive(flags, "quality", "bpp", "psnr")
    runner = Runner.from_flags(flags)
    pack_flags = PackFlags(**{field.name: flags.pop(field.name) for field in dataclasses.fields(PackFlags)})
    call = CodecCall("rawmeta", flags)
    if jpeg == PIPE:
        raise click.UsageError("--with needs the name of a file, not stdin")
    if pack_flags.remove_originals and has_lossy_target(flags):
        raise click.UsageError("--remove-originals is only for exact packs; leave out -q, --bpp and --psnr")
    if pack_flags.remove_originals and PIPE in (raw, destination):
        raise click.UsageError("--remove-originals needs files on a disk, not stdin or stdout")
    if is_folder(raw):
        if jpeg:
            raise click.UsageError("--with is for one raw; for a folder, use --with-jpegs")
        plan = plan_packing(call, runner.job_path(raw), runner.job_path(destination or raw), pack_flags)
        runner.run_batch(plan, call, conclude=lambda totals: _note_removal(totals.removed_count, runner))
        return
    if pack_flags.with_jpegs:
        raise click.UsageError("--with-jpegs is for a folder; for one raw, name its JPEG with --with")
    _check_all_is_for_folder(pack_flags.everything, raw)
    if raw != PIPE and (destination is None or is_folder(destination)):
        destination = (destination or raw.parent) / pack_name(raw, lossy=has_lossy_target(flags))
    result = runner.run_single(
        single_pack_job(call, raw, jpeg, Output(destination or PIPE, pack_flags.force), pack_flags)
    )
    _note_removal(len(result.facts.get("removed", ())), runner)


@click.command(cls=Command)
@click.argument("source", metavar="PACK", type=PATH)
@click.argument("destination", metavar="[DEST]", type=PATH, required=False)
@click.option(
    "--all",
    "everything",
    is_flag=True,
    help="Give back the whole tree of `pack --all`: copy every other file, link and folder to DEST too.",
)
@click.option(
    "--remove-packs",
    is_flag=True,
    help="Remove each exact pack once all its files have been read back from the disk, identical.",
)
@click.option(
    "--salvage",
    is_flag=True,
    help="If a pack is damaged beyond repair, write what is left as photo.salvaged.NEF. The exit code is still 1.",
)
@options.combined(compress_option, options.force, options.codec_options, options.runner_options)
def unpack(source: Path, destination: Path | None, **flags: Any) -> None:
    """Restore raw files and JPEGs from their packs.

    PACK is a file from `rawmeta pack` or a folder of them, and DEST is the file or folder to write. By default,
    photo.NEF.rwm becomes photo.NEF, which is checked against the original's SHA-256, and photo.NEF.lossy.rwm becomes
    photo.dng. A JPEG that was packed with the raw is written beside it. Times, modes and attributes come back too.
    """
    from ..batch.archive.unpack_plans import plan_unpacking, unpack_job
    from ..batch.archive.unpacking import UnpackFlags, UnpackOutputs

    runner = Runner.from_flags(flags)
    unpack_flags = UnpackFlags(**{field.name: flags.pop(field.name) for field in dataclasses.fields(UnpackFlags)})
    call = CodecCall("rawmeta", flags)
    if unpack_flags.remove_packs and PIPE in (source, destination):
        raise click.UsageError("--remove-packs needs files on a disk, not stdin or stdout")
    if is_folder(source):
        plan = plan_unpacking(call, runner.job_path(source), runner.job_path(destination or source), unpack_flags)
        runner.run_batch(plan, call)
        return
    _check_all_is_for_folder(unpack_flags.everything, source)
    outputs = UnpackOutputs.for_single_pack(source, destination, unpack_flags.force)
    runner.run_single(unpack_job(call, {source: outputs}, source.parent, unpack_flags))


def _rewrite(paths: tuple[Path, ...], flags: dict[str, Any], repairing: bool) -> None:
    """Run `repack`, or if `repairing` then `repair`, on the packs and folders in `paths`, with the parsed `flags`."""
    from ..batch.archive.rewriting import plan_rewriting

    if PIPE in paths:
        raise click.UsageError("packs are replaced in place, so they cannot come from stdin")
    runner = Runner.from_flags(flags)
    call = CodecCall("rawmeta", flags)
    plan = plan_rewriting(call, [runner.job_path(path) for path in paths], repairing)
    if len(paths) == 1 and not paths[0].is_dir():
        runner.run_single(plan.jobs[0])
    else:
        runner.run_batch(plan, call)


@click.command(cls=Command)
@packs_argument
@options.combined(options.parity, options.effort, options.checkpoint, options.max_pixels, options.runner_options)
def repack(paths: tuple[Path, ...], **flags: Any) -> None:
    """Bring older packs up to date, in place.

    A pack is replaced only by one that is smaller or newly protected by parity, and only once that has been read back
    from the disk and unpacked. Names, times, hard links and a packed JPEG stay. A lossy pack only gains parity.
    """
    _rewrite(paths, flags, repairing=False)


@click.command(cls=Command)
@packs_argument
@options.combined(options.checkpoint, options.max_pixels, options.runner_options)
def repair(paths: tuple[Path, ...], **flags: Any) -> None:
    """Mend damaged packs with their parity, in place.

    A damaged pack is replaced once the mended one has been read back from the disk and unpacked. If its damage is
    beyond the parity's reach, it stays and the exit code is 1; `unpack --salvage` then saves what is left.
    """
    _rewrite(paths, flags, repairing=True)
