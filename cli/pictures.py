"""What the coding commands of slic and smoe share."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from ..batch.jobs import Job
from ..batch.outputs import PIPE
from ..batch.pictures import Call, plan_folder
from . import options
from .running import Runner

paths = options.combined(
    click.argument("source", metavar="SRC", type=options.PATH),
    click.argument("destination", metavar="[DEST]", type=options.PATH, required=False),
)
#: The call, the source, the destination and -f -> the job for one file.
MakeJob = Callable[[Call, Path, Path | None, bool], Job]


def code(codec: str, given: dict[str, Any], make_job: MakeJob, decoding: bool) -> None:
    runner = Runner.take(given)
    source, destination, force = (given.pop(name) for name in ("source", "destination", "force"))
    options.check_exclusive(**{name: given.get(name) for name in ("quality", "bpp", "psnr")})
    call = Call(codec, given)
    if source != PIPE and source.is_dir():
        runner.batch(
            plan_folder(call, runner.located(source), runner.located(destination or source), force, decoding), call
        )
    else:
        runner.one(make_job(call, source, destination, force))
