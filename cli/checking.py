"""The commands `info` and `verify`, which all three programs have."""

import json
from functools import partial
from pathlib import Path
from typing import Any

import click

from ..base.errors import errors_naming, printable
from ..batch.calls import CodecCall
from ..batch.info import describe
from ..batch.jobs import FAILED
from ..batch.outputs import PIPE, read_input
from ..batch.verify import plan_picture_checks, plan_rawmeta_checks
from . import options
from .program import print_message
from .running import Runner
from .summaries import BatchTotals

verify_options = options.combined(
    click.argument("paths", metavar="FILE_OR_FOLDER...", nargs=-1, required=True, type=options.PATH),
    click.option("--quick", is_flag=True, help="Check only the checksums, without decoding."),
    options.runner_options,
)


def _format_value(value: Any) -> str:
    """Format one value for `info`'s text output. A list or dictionary becomes its items, joined by commas."""
    if isinstance(value, dict):
        return ", ".join(f"{name} {item}" for name, item in value.items())
    if isinstance(value, list):
        return ", ".join(map(str, value)) or "nothing"
    return str(value)


def add_info_command(program: click.Group, codec: str) -> None:
    """Add the `info` command to `program`, for files of the codec named `codec`."""

    @program.command()
    @click.argument("file", type=options.PATH)
    @options.combined(options.as_json, options.max_pixels)
    def info(file: Path, as_json: bool, max_pixels: int) -> None:
        """Describe a compressed file, without decoding it.

        This prints the size, the settings and the metadata that FILE holds, and fails if a checksum is wrong.
        Damage that a pack's parity can repair is reported with a warning.
        """
        with errors_naming(file):
            facts = describe(read_input(file), codec, max_pixels)
        if as_json:
            click.echo(json.dumps(facts))
            return
        for name, value in facts.items():
            if value is not None:
                click.echo(printable(f"{name.replace('_', ' ')}: {_format_value(value)}"))


def _warn_if_nothing_compared(raw: Path, totals: BatchTotals) -> None:
    """Warn if the `totals` of a `verify` show that it found none of its originals at `raw`, which the user named.

    `totals` counts the batch's jobs by their status, and the files that were compared with an original.
    """
    if not totals.compared_count and not totals.status_counts[FAILED]:
        print_message(f"{raw}: nothing there was compared; check that it holds the originals", "warning")


def run_verify(codec: str, paths: tuple[Path, ...], quick: bool, **flags: Any) -> None:
    """Run the `verify` command of `codec` on the files and folders in `paths`, and print a verdict for each file.

    With `quick`, only checksums are checked. `flags` holds the command's other options, as click parsed them.
    """
    runner = Runner.from_flags(flags)
    jpeg = flags.pop("jpeg", None)
    raw = flags.pop("raw", None)
    checksums = flags.pop("checksums", None)
    strict = flags.pop("strict", False) or checksums is not None
    call = CodecCall(codec, flags)
    is_single_file = len(paths) == 1 and not paths[0].is_dir()
    if not is_single_file:
        if jpeg:
            raise click.UsageError("--jpeg goes with one sidecar or pack")
        if raw and (len(paths) > 1 or raw.is_file()):
            raise click.UsageError("--raw names the raw of one sidecar or pack, or the folder of raws for one folder")
        if checksums and len(paths) > 1:
            raise click.UsageError("--list goes with one archive")
    if PIPE in paths and (runner.cluster or not is_single_file):
        raise click.UsageError("stdin can only be verified alone, and not on a cluster")
    job_paths = [runner.job_path(path) for path in paths]
    originals = jpeg and runner.job_path(jpeg), raw and runner.job_path(raw)
    if strict:
        from ..batch.archive.strict import plan_strict_checks

        plan = plan_strict_checks(call, job_paths, quick, *originals, checksums)
    elif codec == "rawmeta":
        plan = plan_rawmeta_checks(call, job_paths, quick, *originals)
    else:
        plan = plan_picture_checks(call, job_paths, quick)
    conclude = partial(_warn_if_nothing_compared, raw) if raw and not (strict or runner.dry_run) else None
    runner.run_batch(plan, call, verifying=True, single_file=is_single_file, conclude=conclude)
