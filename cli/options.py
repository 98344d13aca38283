"""The types and flags that several commands share.

The Python names of a codec's flags go into a batch's origin hashes, so they must not change.
"""

import math
import os
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import click
from click.shell_completion import CompletionItem

from ..base.errors import TriptychError
from ..base.limits import MAX_PIXELS
from ..batch.folders import WalkContext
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
#: Under this key, click's context records the paths that were typed with a final slash, which `Path` drops.
_NAMED_AS_FOLDERS = "triptych.named_as_folders"


class Number(click.ParamType):
    """A click type for a finite number within a range. It gives advice to those who write a decimal comma."""

    def __init__(self, low: float, high: float = math.inf, whole: bool = False) -> None:
        """Accept numbers from `low` to `high`, both included, and with `whole` only integers."""
        self.low, self.high = low, high
        self.whole = whole
        self.name = "integer" if whole else "number"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> float:
        """Parse `value`, as typed for the flag `param`, into a number in range, or fail with a usage error."""
        text = str(value).strip()
        if re.fullmatch(r"[+-]?[\d.]*(,\d+)+", text):
            advice = "write it without commas" if self.whole else f"write {text.replace(',', '.')} with a point"
            self.fail(f"{text!r} has a decimal comma or separator; {advice}", param, ctx)
        try:
            number = float(text)
        except ValueError:
            number = math.nan
        if not math.isfinite(number) or (self.whole and number % 1):
            kind = "whole number" if self.whole else "number"
            self.fail(f"{text!r} is not a {kind}", param, ctx)
        if not self.low <= number <= self.high:
            allowed = f"at least {self.low:g}" if math.isinf(self.high) else f"from {self.low:g} to {self.high:g}"
            self.fail(f"{text} is out of range; it must be {allowed}", param, ctx)
        return int(number) if self.whole else number


class PathOrPipe(click.ParamType):
    """A click type for a path, or `-` for stdin or stdout.

    It does not check that the path exists: the command reports that, with exit code 1 rather than as a usage error.
    """

    name = "path"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Path:
        """Turn `value`, as typed for `param`, into a path. `./-` is made absolute, so that it is not taken for `-`."""
        if not os.fspath(value):
            self.fail("the path is empty", param, ctx)
        path = Path(value)
        if ctx is not None and os.fspath(value).endswith(("/", os.sep)):
            ctx.meta.setdefault(_NAMED_AS_FOLDERS, set()).add(path)
        return path.absolute() if path == PIPE and value != "-" else path

    def shell_complete(self, ctx: click.Context, param: click.Parameter, incomplete: str) -> list[CompletionItem]:
        """Tell the shell to complete the partly typed word `incomplete` as a file name."""
        return [CompletionItem(incomplete, type="file")]


def check_not_named_as_folder(output: Path | None) -> None:
    """Raise an error if the file `output` was typed with a final slash, which asks for a folder, as it does of `cp`."""
    if output in click.get_current_context().meta.get(_NAMED_AS_FOLDERS, ()):
        raise TriptychError(
            "there is no such folder", "create it first, or name a file without the final slash", output
        )


PATH = PathOrPipe()
COUNT = Number(1, whole=True)
QUALITY = Number(MIN_QUALITY, MAX_QUALITY)
BPP = Number(1e-6, 1e6)


def combined(*decorators: Decorator) -> Callable[[Command], Command]:
    """Join click's option and argument `decorators` into one, as if they were written one below the other."""

    def apply(command: Command) -> Command:
        """Decorate the function `command` with all the decorators, last first."""
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return apply


def _check_cluster_address(ctx: click.Context, param: click.Parameter, value: str | None) -> str | None:
    """As click's callback for `--cluster`, return `value` if it is absent or looks like a scheduler's address."""
    if value is not None and not re.fullmatch(r"(tcp|tls)://\S+:\d{1,5}", value):
        raise click.BadParameter("write it as tcp://HOST:8786")
    return value


def _store_exclude_patterns(ctx: click.Context, param: click.Parameter, patterns: tuple[str, ...]) -> None:
    """As click's callback for `--exclude`, store `patterns` where the command's folder walks will find them."""
    ctx.ensure_object(WalkContext).exclude = patterns


def quality(codec: str) -> Decorator:
    """Return the `-q` option, with the default quality of the codec named `codec` in its help."""
    text = f"Quality from 0 to 100. Higher is better, and gives a larger file.  [default: {DEFAULT_QUALITIES[codec]:g}]"
    return click.option("-q", "--quality", type=QUALITY, help=text)


bpp = click.option(
    "--bpp",
    type=BPP,
    help="Aim at a size instead of a quality: at most this many bits per pixel, metadata included. "
    "At 1, a picture of 24 megapixels takes 3 MB.",
)
psnr = click.option(
    "--psnr",
    type=Number(1, 200),
    help="Aim at an accuracy instead of a quality: a peak signal-to-noise ratio of at least this many dB, from 1 to "
    "200. Each 6 dB halves the error.",
)
effort = click.option(
    "-e",
    "--effort",
    type=Number(MIN_EFFORT, MAX_EFFORT, whole=True),
    default=DEFAULT_EFFORT,
    show_default=True,
    help="How hard the encoder works, from 1 to 9. Higher is slower, and compresses somewhat better.",
)
strip = click.option(
    "--strip", is_flag=True, help="Leave out EXIF, XMP and comments. The orientation and colour space are kept."
)
force = click.option("-f", "--force", is_flag=True, help="Replace an existing output. An original is never replaced.")
quiet = click.option("--quiet", is_flag=True, help="Print only warnings and errors.")
as_json = click.option("--json", "as_json", is_flag=True, help="Print the results as JSON on stdout.")
device = click.option(
    "--device",
    type=click.Choice(["auto", "cpu", "cuda", "mps"]),
    default="auto",
    show_default=True,
    help="Where the neural networks run: the CPU, an NVIDIA GPU (cuda) or an Apple GPU (mps).",
)
checkpoint = click.option(
    "--checkpoint", type=PATH, help="Use these network weights, as written by `train`, instead of the built-in ones."
)
max_pixels = click.option(
    "--max-pixels",
    type=COUNT,
    default=MAX_PIXELS,
    show_default=True,
    help="Refuse pictures with more pixels than this. Lower it to limit memory on files that you do not trust.",
)
jobs = click.option(
    "-j",
    "--jobs",
    type=Number(1, 1024, whole=True),
    help="The number of processes for a folder, or of threads for one file, from 1 to 1024. Lower it if memory is "
    "short.  [default: one for each core, up to 8]",
)
cluster = click.option(
    "--cluster",
    metavar="ADDRESS",
    callback=_check_cluster_address,
    help="Share a folder's work among machines, through the Dask scheduler at tcp://HOST:PORT. All of them must see "
    "the files at the same paths.",
)
exclude = click.option(
    "--exclude",
    metavar="PATTERN",
    multiple=True,
    callback=_store_exclude_patterns,
    expose_value=False,
    help="In a folder, skip the files and subfolders that match, such as '*.tif' or 'old/'. Repeat for several.",
)
parity = click.option(
    "--parity",
    metavar="PERCENT",
    type=Number(0, 100),
    help="The share of a pack, from 0 to 100, that serves to repair damage.  [default: 1, or none where the pack would "
    "then be larger than its source]",
)
dry_run = click.option("--dry-run", is_flag=True, help="List what would be done, and write nothing.")

#: The flags that a codec's encoder and decoder both take.
codec_options = combined(device, checkpoint, max_pixels)
#: The flags that say how jobs are found, run and reported.
runner_options = combined(jobs, cluster, exclude, dry_run, quiet, as_json)


def check_exclusive(flags: dict[str, Any], *names: str) -> None:
    """Raise a usage error if the user gave more than one of the options `names`. `flags` holds the parsed options."""
    given = [f"--{name}" for name in names if flags.get(name) is not None and flags[name] is not False]
    if len(given) > 1:
        raise click.UsageError(f"{' and '.join(given)} exclude one another; give only one")
