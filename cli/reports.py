"""What the `eval` and `inspect` commands share: their flags, and the files that they write."""

import json
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from ..base.errors import TriptychError, about, printable, warn
from ..base.output import check_free, write_output
from ..batch.outputs import Output, single_output
from . import options
from .options import PATH
from .program import say

if TYPE_CHECKING:
    from ..evaluation.curves import Report

#: Matplotlib names itself in the figures that it writes; any other picture may be someone's photograph.
_FIGURE_MARK = b"Matplotlib version"

eval_options = options.combined(
    click.argument("folder", type=PATH),
    click.option(
        "-o", "--output", type=PATH, help="The JSON file; the plot goes beside it.  [default: CODEC-eval.json]"
    ),
    click.option("--limit", type=options.COUNT, help="Use only this many files, evenly spread."),
    options.exclude,
    options.effort,
    options.model,
    options.force,
    options.quiet,
    options.as_json,
)
inspect_options = options.combined(click.argument("figure", type=PATH, required=False), options.force, options.quiet)


def peers(*default: str, others: tuple[str, ...] = ()) -> options.Decorator:
    choice = click.Choice([*default, *others, "none"])
    return click.option("--peer", "peers", type=choice, multiple=True, default=default, help="Repeat for several.")


def _check_figure(output: Output) -> None:
    if output.exists and output.path.is_file() and _FIGURE_MARK not in output.path.read_bytes():
        raise output.refuse("it exists, is no figure")
    check_free(output.path, output.force)


def write_figure(source: Path, given: dict[str, Any], draw: Callable[..., bytes]) -> None:
    """`draw` gets those of the command's options that are not about the output."""
    output, quiet = single_output(source, given.pop("figure"), ".inspect.png", given.pop("force")), given.pop("quiet")
    if output.path.suffix.lower() != ".png":
        raise TriptychError("the figure is a PNG", "end the name with .png", output.path)
    _check_figure(output)
    with about(source):
        write_output(output.path, draw(**given), output.force)
    if not quiet:
        say(f"{source} -> {output.path}")


def write_report(codec: str, given: dict[str, Any], evaluate: Callable[..., "Report"]) -> None:
    """`evaluate` gets those of the command's options that are not about the output."""
    from ..evaluation.plots import plot_curves

    path, force, as_json = given.pop("output") or Path(f"{codec}-eval.json"), given.pop("force"), given.pop("as_json")
    if path.suffix.lower() != ".json":
        raise TriptychError("the results are JSON", "end the name with .json", path)
    check_free(path, force)
    _check_figure(Output(path.with_suffix(".png"), force))
    report = evaluate(**given | {"peers": [name for name in given["peers"] if name != "none"]})
    text = json.dumps(report.to_json(), indent=1, allow_nan=False)
    write_output(path, text.encode(), force)
    click.echo(text if as_json else "\n".join(map(printable, report.lines())))
    try:
        write_output(path.with_suffix(".png"), plot_curves(report), force)
    except TriptychError as error:
        warn(f"the curves are not plotted: {error}")
