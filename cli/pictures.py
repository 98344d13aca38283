"""What the encoding and decoding commands of slic and smoe share."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from ..batch.calls import CodecCall
from ..batch.jobs import Job
from ..batch.outputs import is_folder
from ..batch.pictures import plan_folder
from . import options
from .running import Runner

path_arguments = options.combined(
    click.argument("source", metavar="SRC", type=options.PATH),
    click.argument("destination", metavar="[DEST]", type=options.PATH, required=False),
)
#: Makes the job for one file from the codec's options, the source, the destination if one was given, and `-f`.
MakeJob = Callable[[CodecCall, Path, Path | None, bool], Job]


def run_on_file_or_folder(codec: str, flags: dict[str, Any], make_job: MakeJob, decoding: bool) -> None:
    """Run the encoding command of `codec`, or with `decoding` its decoding command, on a file or a folder.

    `flags` holds all the command's arguments and options, as click parsed them. `make_job` builds the job if the source
    is a single file.
    """
    runner = Runner.from_flags(flags)
    source = flags.pop("source")
    destination = flags.pop("destination")
    force = flags.pop("force")
    options.check_exclusive(flags, "quality", "bpp", "psnr")
    call = CodecCall(codec, flags)
    if is_folder(source):
        plan = plan_folder(call, runner.job_path(source), runner.job_path(destination or source), force, decoding)
        runner.run_batch(plan, call)
    else:
        runner.run_single(make_job(call, source, destination, force))
