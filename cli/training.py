"""What the three `train` commands share."""

import dataclasses
import os
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from .. import checkpoints
from ..base.errors import TriptychError, warn
from ..base.output import write_output
from . import options
from .options import COUNT, PATH, Number
from .program import say

if TYPE_CHECKING:
    from ..training.loop import Task
    from ..training.run import Run

_SHIPPED = Path("shipped")

run_options = options.combined(
    click.option("-o", "--output", type=PATH, help="The checkpoint to write.  [default: CODEC.safetensors]"),
    click.option("--minutes", type=Number(1e-3), default=60, show_default=True, help="The wall-clock budget."),
    click.option("--steps", type=COUNT, help="Stop after this many steps, if that is sooner."),
    click.option("--resume", type=PATH, help="Start from this checkpoint, or from `shipped`, not from scratch."),
    click.option("--learning-rate", type=Number(1e-9, 1), help="The peak rate."),
    click.option("--batch-size", type=COUNT, help="For each process."),
    click.option(
        "--decay", type=Number(0.01, 1), default=0.5, show_default=True, help="The share in which the rate falls."
    ),
    click.option("--seed", type=Number(0, 2**31, whole=True), default=0, show_default=True),
    click.option("-j", "--jobs", "threads", type=COUNT, help="Threads."),
    options.exclude,
    options.device,
    options.quiet,
)


def take_run(codec: str, given: dict[str, Any]) -> "Run":
    """Take the loop's own flags out of a command's options."""
    from ..training.run import Run

    fields = {field.name: given.pop(field.name) for field in dataclasses.fields(Run)}
    fields["output"] = fields["output"] or Path(f"{codec}.safetensors")
    if fields["resume"] == _SHIPPED:
        fields["resume"] = checkpoints.shipped(codec).path
    return Run(**fields)


def train_and_report(make_task: Callable[[], "Task"], run: "Run") -> None:
    from ..evaluation.plots import plot_log
    from ..training.loop import train

    checkpoint = train(make_task, run)
    if os.environ.get("RANK", "0") != "0":
        return
    try:
        write_output(run.plot, plot_log(run.log))
    except TriptychError as error:
        warn(f"the log is not plotted: {error}")
    if not run.quiet:
        totals = f"{checkpoint.steps:,} steps and {checkpoint.seconds / 60:.1f} minutes in all"
        say(f"{run.output}: checkpoint {checkpoint.hash.hex()}, {totals}; the log is {run.log}")
