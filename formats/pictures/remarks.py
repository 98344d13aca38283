"""Whether a reader warns of what it leaves out and of damage. For a guide, whose own file is kept, it does not."""

from collections.abc import Iterable
from contextlib import AbstractContextManager
from contextvars import ContextVar

from ...base.errors import warn
from ...base.scoped import holding

_WANTED = ContextVar("remarks", default=True)


def remarks_wanted() -> bool:
    return _WANTED.get()


def name_left_out(names: Iterable[str], of: str = "") -> None:
    if remarks_wanted() and (listed := ", ".join(dict.fromkeys(names))):
        warn(f"left out{f' of the {of} file' * bool(of)}: {listed}")


def without_remarks() -> AbstractContextManager[None]:
    """Unlike a filter of warnings, this holds for the calling thread alone."""
    return holding(_WANTED, False)
