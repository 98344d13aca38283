"""`info` and `verify`, which all three programs have."""

import json
from pathlib import Path
from typing import Any

import click

from ..base.errors import about, printable
from ..batch.info import describe
from ..batch.outputs import PIPE, read_input
from ..batch.pictures import Call
from ..batch.verify import plan_pictures, plan_sidecars
from . import options
from .running import Runner

verify_options = options.combined(
    click.argument("paths", metavar="FILE_OR_FOLDER...", nargs=-1, required=True, type=options.PATH),
    click.option("--quick", is_flag=True, help="Check the checksums only."),
    options.running,
)


def _plain(value: Any) -> str:
    if isinstance(value, dict):
        return ", ".join(f"{name} {each}" for name, each in value.items())
    return ", ".join(map(str, value)) or "nothing" if isinstance(value, list) else str(value)


def add_info(program: click.Group, codec: str) -> None:
    @program.command()
    @click.argument("file", type=options.PATH)
    @options.combined(options.as_json, options.max_pixels)
    def info(file: Path, as_json: bool, max_pixels: int) -> None:
        """Say what a coded file holds, without decoding it."""
        with about(file):
            facts = describe(read_input(file), codec, max_pixels)
        lines = (f"{name.replace('_', ' ')}: {_plain(value)}" for name, value in facts.items() if value is not None)
        click.echo(json.dumps(facts) if as_json else "\n".join(map(printable, lines)))


def verify_paths(codec: str, paths: tuple[Path, ...], quick: bool, **given: Any) -> None:
    runner, jpeg, raw = Runner.take(given), given.pop("jpeg", None), given.pop("raw", None)
    call, located = Call(codec, given), [runner.located(path) for path in paths]
    single = len(paths) == 1 and not paths[0].is_dir()
    if (jpeg or raw) and not single and (jpeg or len(paths) > 1 or not raw.is_dir()):
        raise click.UsageError("--jpeg and --raw go with one sidecar; for one folder, --raw may name that of its raws")
    if PIPE in paths and (runner.cluster or not single):
        raise click.UsageError("stdin can only be verified alone")
    if codec == "rawmeta":
        plan = plan_sidecars(call, located, quick, jpeg and runner.located(jpeg), raw and runner.located(raw))
    else:
        plan = plan_pictures(call, located, quick)
    runner.batch(plan, call, verdicts=True, alone=single)
