"""What the `eval` and `inspect` commands share: their flags, and the files that they write."""

import json
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from ..base.errors import TriptychError, errors_naming, printable, warn
from ..base.output import check_output_path, write_output
from ..base.properties import inherit_from
from ..batch.outputs import Output, single_output
from . import options
from .options import PATH
from .program import print_message

if TYPE_CHECKING:
    from ..evaluation.curves import Report

#: Matplotlib names itself in the figures that it writes. Any other picture may be someone's photograph.
_FIGURE_MARK = b"Matplotlib version"
_NO_PEER = "none"

eval_options = options.combined(
    click.argument("folder", type=PATH),
    click.option(
        "-o",
        "--output",
        type=PATH,
        help="The JSON file for the results. The plot is a PNG of the same name.  [default: CODEC-eval.json]",
    ),
    click.option("--limit", type=options.COUNT, help="Use only this many files, evenly spread.  [default: all]"),
    options.exclude,
    options.effort,
    options.codec_options,
    options.force,
    options.quiet,
    options.as_json,
)
inspect_options = options.combined(click.argument("figure", type=PATH, required=False), options.force, options.quiet)


def peer_option(*defaults: str, others: tuple[str, ...] = ()) -> options.Decorator:
    """Return the `--peer` option, for codecs to compare with. It offers `others` as well as its `defaults`."""
    return click.option(
        "--peer",
        "peers",
        type=click.Choice([*defaults, *others, _NO_PEER]),
        multiple=True,
        default=defaults,
        show_default=True,
        help="A codec to compare with. Repeat for several.",
    )


def _check_figure_output(output: Output) -> None:
    """Raise an error unless a figure may be written to `output`. Even `-f` replaces only an earlier figure."""
    if output.is_existing_file and _FIGURE_MARK not in output.path.read_bytes():
        raise output.refusal("it exists and is not a figure")
    check_output_path(output.path, output.force)


def write_figure(source: Path, flags: dict[str, Any], draw: Callable[..., bytes]) -> None:
    """Run an `inspect` command on the file `source`: call `draw`, and write the PNG that it returns.

    `flags` holds the command's options, as click parsed them. Those that are not about the output are passed to `draw`.
    """
    output = single_output(source, flags.pop("figure"), ".inspect.png", flags.pop("force"))
    quiet = flags.pop("quiet")
    if output.path.suffix.lower() != ".png":
        raise TriptychError("the figure is a PNG", "end the name with .png", output.path)
    _check_figure_output(output)
    with errors_naming(source):
        write_output(output.path, draw(**flags), output.force, replace(inherit_from(source), modified=None))
    if not quiet:
        print_message(f"{source} -> {output.path}")


def write_report(codec: str, flags: dict[str, Any], evaluate: Callable[..., "Report"]) -> None:
    """Run the `eval` command of `codec`: call `evaluate`, print its report, and write that as JSON and as a plot.

    `flags` holds the command's options, as click parsed them. Those not about the output are passed to `evaluate`.
    """
    from ..evaluation.plots import plot_curves

    json_path = flags.pop("output") or Path()
    if json_path.is_dir():
        json_path /= f"{codec}-eval.json"
    force = flags.pop("force")
    as_json = flags.pop("as_json")
    if json_path.suffix.lower() != ".json":
        raise TriptychError("the results are JSON", "end the name with .json", json_path)
    plot_path = json_path.with_suffix(".png")
    check_output_path(json_path, force)
    _check_figure_output(Output(plot_path, force))

    flags["peers"] = [name for name in flags["peers"] if name != _NO_PEER]
    report = evaluate(**flags)
    json_text = json.dumps(report.to_json(), indent=1, allow_nan=False)
    write_output(json_path, json_text.encode(), force)
    click.echo(json_text if as_json else "\n".join(map(printable, report.lines())))
    try:
        write_output(plot_path, plot_curves(report), force)
    except TriptychError as error:
        warn(f"the curves are not plotted: {error}")
