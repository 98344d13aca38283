"""What the three programs have in common: every failure becomes one line and an exit code."""

import atexit
import gc
import os
import signal
import sys
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import click

from ..base.errors import TriptychWarning, as_triptych_error, printable
from ..batch.allocator import keep_freed_memory
from ..batch.folders import Survey, surveying

FAILURE, INTERRUPTED = 1, 130
_DISTRIBUTION = "triptych-codecs"


def say(text: object, kind: str = "") -> None:
    """A line on stderr, clear of any progress bar. File names and tags in it cannot steer the terminal."""
    line = printable(f"{kind}: {text}" if kind else text)
    if bars := sys.modules.get("tqdm"):
        bars.tqdm.write(line, sys.stderr)
    else:
        click.echo(line, err=True)


def _show_warning(message: Warning | str, category: type[Warning], *_: Any, **__: Any) -> None:
    if category is TriptychWarning:
        say(message, "warning")


@contextmanager
def _one_line_failures(ctx: click.Context) -> Iterator[None]:
    if threading.current_thread() is threading.main_thread():
        before = signal.signal(signal.SIGTERM, signal.default_int_handler)
        ctx.call_on_close(lambda: signal.signal(signal.SIGTERM, before))
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            yield
    except click.UsageError as error:
        # It may quote the names that a wildcard matched.
        raise click.UsageError(printable(error.format_message()), error.ctx) from None
    except (click.exceptions.Exit, click.Abort, BrokenPipeError):
        raise
    except KeyboardInterrupt:
        say("interrupted; finished files are whole", "error")
        ctx.exit(INTERRUPTED)
    except Exception as error:
        say(as_triptych_error(error), "error")
        ctx.exit(FAILURE)


def _show_version(ctx: click.Context, _: click.Parameter, wanted: bool) -> None:
    if wanted and not ctx.resilient_parsing:
        from importlib.metadata import version

        from .. import kernels

        with _one_line_failures(ctx):
            click.echo(f"{ctx.find_root().info_name}, version {version(_DISTRIBUTION)}; kernels: {kernels.describe()}")
        ctx.exit()


_version_option = click.option(
    "--version",
    is_flag=True,
    expose_value=False,
    is_eager=True,
    callback=_show_version,
    help="Show the version and the kernels in use.",
)


class Command(click.Command):
    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        _version_option(self)

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        """An argument that starts with a dash, is no flag and names an existing file is that file."""
        flags = {"-", "--", *(flag for param in self.get_params(ctx) for flag in param.opts)}
        named = [f"./{arg}" if arg[:1] == "-" and arg not in flags and os.path.lexists(arg) else arg for arg in args]
        return super().parse_args(ctx, named)

    def invoke(self, ctx: click.Context) -> Any:
        """What a walk could not read is named as the command ends, unless a batch has done so."""
        with surveying(ctx.ensure_object(Survey)) as survey:
            try:
                result = super().invoke(ctx)
            finally:
                for fault in survey.faults.values():
                    say(fault, "error")
        for pattern in survey.exclude:
            if pattern not in survey.matched:
                say(f"--exclude {pattern!r} matched nothing", "warning")
        return ctx.exit(FAILURE) if survey.faults else result


class Program(click.Group):
    command_class = Command

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.context_settings["help_option_names"] = ["-h", "--help"]
        _version_option(self)

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        # Python would otherwise spend a tenth of a short command looking for cycles as it ends.
        atexit.register(gc.freeze)
        keep_freed_memory()
        return super().__call__(*args, **kwargs)

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(self.commands)

    def invoke(self, ctx: click.Context) -> Any:
        with _one_line_failures(ctx):
            return super().invoke(ctx)


class Script(click.Command):
    """A program of one command."""

    def invoke(self, ctx: click.Context) -> Any:
        with _one_line_failures(ctx):
            return super().invoke(ctx)
