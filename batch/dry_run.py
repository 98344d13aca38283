"""Dry runs. A job goes through all of its checks, and stops where it would begin the work that leads to a write."""

from contextlib import AbstractContextManager
from contextvars import ContextVar
from pathlib import Path
from typing import Any

from ..base.durable import make_folders
from ..base.scoped import scoped_value

_IS_DRY_RUN = ContextVar("is_dry_run", default=False)


class WouldWrite(Exception):
    """Ends a job in a dry run, at the point where it would start to produce a file."""

    def __init__(self, facts: dict[str, Any]) -> None:
        """`facts` describes the write that did not happen, under the keys that `--json` prints."""
        self.facts = facts


def dry_running() -> AbstractContextManager[None]:
    """Return a context manager within which jobs make their checks, but write nothing."""
    return scoped_value(_IS_DRY_RUN, True)


def is_dry_run() -> bool:
    """Return whether the caller is inside a `dry_running()` block."""
    return _IS_DRY_RUN.get()


def stop_if_dry_run(**facts: Any) -> None:
    """In a dry run, end the job by raising `WouldWrite`. `facts` describes the write for the job's report."""
    if is_dry_run():
        raise WouldWrite(facts)


def make_folder(folder: Path, like: Path | None = None) -> None:
    """Create `folder` and any missing parents, no more open than the folder `like`, unless this is a dry run."""
    if not is_dry_run():
        make_folders(folder, like)
