"""What the three `train` commands share: their flags, and their report."""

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
from .program import print_message

if TYPE_CHECKING:
    from ..training.loop import Task
    from ..training.run import Run

#: The value of `--resume` that stands for the built-in checkpoint.
_SHIPPED = Path("shipped")

run_options = options.combined(
    click.option(
        "-o",
        "--output",
        type=PATH,
        help="The checkpoint to write. It must not exist yet.  [default: CODEC.safetensors]",
    ),
    click.option("--minutes", type=Number(1e-3), default=60, show_default=True, help="Stop after this many minutes."),
    click.option("--steps", type=COUNT, help="Stop after this many steps, if that comes sooner.  [default: no limit]"),
    click.option(
        "--resume",
        type=PATH,
        help="Start from this checkpoint, or write `shipped` for the built-in one.  [default: start from scratch]",
    ),
    click.option(
        "--learning-rate", type=Number(1e-9, 1), help="The peak learning rate, up to 1.  [default: the model's own]"
    ),
    click.option(
        "--batch-size",
        type=COUNT,
        help="The examples in one step, for each process. Lower it if memory is short.  [default: the model's own]",
    ),
    click.option(
        "--decay",
        type=Number(0.01, 1),
        default=0.5,
        show_default=True,
        help="The last share of the run, from 0.01 to 1, over which the learning rate falls to zero.",
    ),
    click.option(
        "--seed",
        type=Number(0, 2**31, whole=True),
        default=0,
        show_default=True,
        help="The seed for the random numbers, from 0 to 2^31.",
    ),
    click.option("-j", "--jobs", "threads", type=COUNT, help="The number of CPU threads.  [default: automatic]"),
    options.exclude,
    options.device,
    options.quiet,
)


def run_from_flags(codec: str, flags: dict[str, Any]) -> "Run":
    """Make the settings of a training run for `codec` from a command's parsed options, removing those from `flags`."""
    from ..training.run import Run

    settings = {field.name: flags.pop(field.name) for field in dataclasses.fields(Run)}
    output = settings["output"] or Path()
    settings["output"] = output / f"{codec}.safetensors" if output.is_dir() else output
    options.check_not_named_as_folder(settings["output"])
    if settings["resume"] == _SHIPPED:
        settings["resume"] = checkpoints.shipped(codec).path
    return Run(**settings)


def train_and_report(make_task: Callable[[], "Task"], run: "Run") -> None:
    """Train the task that `make_task` builds with the settings in `run`, then plot the log and print a summary.

    Under torchrun, only the first process plots and prints.
    """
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
        print_message(f"{run.output}: checkpoint {checkpoint.hash.hex()}, {totals}; the log is {run.log}")
