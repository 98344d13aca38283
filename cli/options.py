"""The arguments and flags that several commands share."""

import math
import os
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import click
from click.shell_completion import CompletionItem

from ..base.limits import MAX_PIXELS
from ..batch.folders import Survey
from ..batch.outputs import PIPE
from ..codec.common.rate_control import (
    DEFAULT_EFFORT,
    DEFAULT_QUALITIES,
    MAX_EFFORT,
    MAX_QUALITY,
    MIN_EFFORT,
    MIN_QUALITY,
)

Command = TypeVar("Command", bound=Callable[..., Any])
Decorator = Callable[[Any], Any]


class Number(click.ParamType):
    """A finite number within a range, with a word of help for those who write a decimal comma."""

    def __init__(self, low: float, high: float = math.inf, whole: bool = False) -> None:
        self.low, self.high, self.whole = low, high, whole
        self.name = "integer" if whole else "number"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> float:
        text = str(value).strip()
        if re.fullmatch(r"[+-]?[\d.]*(,\d+)+", text):
            advice = "write it without commas" if self.whole else f"write {text.replace(',', '.')} with a point"
            self.fail(f"{text!r} has a decimal comma or separator; {advice}", param, ctx)
        try:
            number = float(text)
        except ValueError:
            number = math.nan
        if not math.isfinite(number) or (self.whole and number % 1):
            self.fail(f"{text!r} is not a {'whole ' * self.whole}number", param, ctx)
        if not self.low <= number <= self.high:
            span = f"at least {self.low:g}" if math.isinf(self.high) else f"from {self.low:g} to {self.high:g}"
            self.fail(f"{text} is out of range; it must be {span}", param, ctx)
        return int(number) if self.whole else number


class PathOrPipe(click.ParamType):
    """Whether a path exists is for the command to say, with exit code 1. `./-` is the file of that name."""

    name = "path"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Path:
        if not os.fspath(value):
            self.fail("the path is empty", param, ctx)
        path = Path(value)
        return path.absolute() if path == PIPE and value != "-" else path

    def shell_complete(self, ctx: click.Context, param: click.Parameter, incomplete: str) -> list[CompletionItem]:
        return [CompletionItem(incomplete, type="file")]


PATH = PathOrPipe()
COUNT = Number(1, whole=True)
QUALITY = Number(MIN_QUALITY, MAX_QUALITY)
BPP = Number(1e-6, 1e6)


def combined(*decorators: Decorator) -> Callable[[Command], Command]:
    def apply(command: Command) -> Command:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return apply


def _address(ctx: click.Context, param: click.Parameter, value: str | None) -> str | None:
    if value is not None and not re.fullmatch(r"(tcp|tls)://\S+:\d{1,5}", value):
        raise click.BadParameter("write it as tcp://HOST:8786")
    return value


def _exclude(ctx: click.Context, param: click.Parameter, patterns: tuple[str, ...]) -> None:
    ctx.ensure_object(Survey).exclude = patterns


def quality(codec: str) -> Decorator:
    text = f"0 to 100; higher is better.  [default: {DEFAULT_QUALITIES[codec]:g}]"
    return click.option("-q", "--quality", type=QUALITY, help=text)


bpp = click.option("--bpp", type=BPP, help="A ceiling on the whole file, in bits per pixel.")
psnr = click.option("--psnr", type=Number(1, 200), help="A floor on the PSNR, in dB.")
effort = click.option(
    "-e",
    "--effort",
    type=Number(MIN_EFFORT, MAX_EFFORT, whole=True),
    default=DEFAULT_EFFORT,
    show_default=True,
    help="1 to 9; higher is slower and smaller.",
)
strip = click.option("--strip", is_flag=True, help="Leave out EXIF, XMP and text, but nothing that affects display.")
force = click.option("-f", "--force", is_flag=True, help="Replace an existing output; never an original.")
quiet = click.option("--quiet", is_flag=True, help="Print only warnings and errors.")
as_json = click.option("--json", "as_json", is_flag=True, help="Print the results as JSON on stdout.")
device = click.option(
    "--device",
    type=click.Choice(["auto", "cpu", "cuda", "mps"]),
    default="auto",
    show_default=True,
    help="Where the float networks run.",
)
checkpoint = click.option("--checkpoint", type=PATH, help="Weights from `train`, in place of the shipped ones.")
max_pixels = click.option(
    "--max-pixels", type=COUNT, default=MAX_PIXELS, show_default=True, help="Refuse larger pictures."
)
jobs = click.option("-j", "--jobs", type=Number(1, 1024, whole=True), help="Workers for a folder; threads for a file.")
cluster = click.option("--cluster", metavar="ADDRESS", callback=_address, help="Run on the Dask scheduler there.")
exclude = click.option(
    "--exclude",
    metavar="PATTERN",
    multiple=True,
    callback=_exclude,
    expose_value=False,
    help="In a folder, skip the files and folders that match. Repeat for several.",
)
dry_run = click.option("--dry-run", is_flag=True, help="List what would be done, and write nothing.")

model = combined(device, checkpoint, max_pixels)
running = combined(jobs, cluster, exclude, dry_run, quiet, as_json)


def check_exclusive(**given: Any) -> None:
    if len(names := [f"--{name}" for name, value in given.items() if value is not None and value is not False]) > 1:
        raise click.UsageError(f"{' and '.join(names)} exclude one another; give only one")
