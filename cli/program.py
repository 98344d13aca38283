"""The click classes behind all three programs. They turn every failure into one line and an exit code."""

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
from ..batch.folders import WalkContext, using_walk_context

EXIT_FAILURE = 1
EXIT_INTERRUPTED = 130
_DISTRIBUTION = "triptych-codecs"


def print_message(text: object, kind: str = "") -> None:
    """Print a line on stderr, clear of any progress bar. `kind`, such as "error", is put in front of `text`.

    Control characters are escaped, so that file names and tags cannot steer the terminal.
    """
    line = printable(f"{kind}: {text}" if kind else text)
    tqdm_module = sys.modules.get("tqdm")  # If it was never imported, there is no bar.
    if tqdm_module:
        tqdm_module.tqdm.write(line, sys.stderr)
    else:
        click.echo(line, err=True)


def _show_warning(message: Warning | str, category: type[Warning], *_: Any, **__: Any) -> None:
    """Stand in for `warnings.showwarning`: print Triptych's warnings as one line, and drop all others."""
    if category is TriptychWarning:
        print_message(message, "warning")


@contextmanager
def _one_line_failures(ctx: click.Context) -> Iterator[None]:
    """Print any error or warning from the block as one line, and after an error exit through click's `ctx`.

    SIGTERM is treated like Ctrl-C, so that temporary files are cleaned up. Usage errors are left for click to print.
    """
    if threading.current_thread() is threading.main_thread():
        previous_handler = signal.signal(signal.SIGTERM, signal.default_int_handler)
        ctx.call_on_close(lambda: signal.signal(signal.SIGTERM, previous_handler))
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            yield
    except click.UsageError as error:
        # The message may quote file names that a wildcard matched, so it is escaped too.
        raise click.UsageError(printable(error.format_message()), error.ctx) from None
    except (click.exceptions.Exit, click.Abort, BrokenPipeError):
        raise
    except KeyboardInterrupt:
        print_message("interrupted; the files that were finished are intact", "error")
        ctx.exit(EXIT_INTERRUPTED)
    except Exception as error:
        print_message(as_triptych_error(error), "error")
        ctx.exit(EXIT_FAILURE)


def _show_version(ctx: click.Context, _: click.Parameter, was_given: bool) -> None:
    """As click's callback for `--version`: if that `was_given`, print the version and the kernel path, and exit."""
    if was_given and not ctx.resilient_parsing:
        from importlib.metadata import version

        from .. import kernels

        with _one_line_failures(ctx):
            click.echo(f"{ctx.find_root().info_name}, version {version(_DISTRIBUTION)}; kernels: {kernels.describe()}")
        ctx.exit()


_add_version_option = click.option(
    "--version",
    is_flag=True,
    expose_value=False,
    is_eager=True,
    callback=_show_version,
    help="Show the version, and which build of the compiled code is in use.",
)


class Command(click.Command):
    """One command of a program, such as `slic compress`."""

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        """Take the arguments of `click.Command`, and add the `--version` flag."""
        super().__init__(*args, **kwargs)
        _add_version_option(self)

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        """Parse `args` as click does, but take an existing file whose name starts with a dash as a file, not a flag."""
        flags = {"-", "--", *(flag for param in self.get_params(ctx) for flag in param.opts)}
        escaped_args = []
        for arg in args:
            is_file_with_dash = arg.startswith("-") and arg not in flags and os.path.lexists(arg)
            escaped_args.append(f"./{arg}" if is_file_with_dash else arg)
        return super().parse_args(ctx, escaped_args)

    def invoke(self, ctx: click.Context) -> Any:
        """Run the command, and then report the folders that it could not read and the unused `--exclude` patterns.

        An unreadable folder makes the exit code 1. A batch reports those itself, and leaves none for here. `ctx` is
        click's context for this run of the command.
        """
        with using_walk_context(ctx.ensure_object(WalkContext)) as walks:
            try:
                result = super().invoke(ctx)
            finally:
                for error in walks.errors.values():
                    print_message(error, "error")
        for pattern in walks.exclude:
            if pattern not in walks.matched_patterns:
                print_message(f"--exclude {pattern!r} matched nothing", "warning")
        if walks.errors:
            ctx.exit(EXIT_FAILURE)
        return result


class Program(click.Group):
    """A program with several commands: `rawmeta`, `slic` or `smoe`."""

    command_class = Command

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        """Take the arguments of `click.Group`, and add the flags `-h` and `--version`."""
        super().__init__(*args, **kwargs)
        self.context_settings["help_option_names"] = ["-h", "--help"]
        _add_version_option(self)

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        """Tune this process's memory management, and run the program with the arguments of click's `main`."""
        # Python would otherwise spend a tenth of a short command looking for cycles as it ends.
        atexit.register(gc.freeze)
        keep_freed_memory()
        return super().__call__(*args, **kwargs)

    def list_commands(self, ctx: click.Context) -> list[str]:
        """List the commands for the help in the order of their definition, which click would sort by name."""
        return list(self.commands)

    def invoke(self, ctx: click.Context) -> Any:
        """Run the chosen command, and turn any failure into one line on stderr and an exit code."""
        with _one_line_failures(ctx):
            return super().invoke(ctx)


class Script(click.Command):
    """A program that has only one command, such as the demo."""

    def invoke(self, ctx: click.Context) -> Any:
        """Run the script, and turn any failure into one line on stderr and an exit code."""
        with _one_line_failures(ctx):
            return super().invoke(ctx)
