"""Whether a reader warns of what it leaves out and of damage. For a guide, whose own file is kept, it does not."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_WANTED = ContextVar("remarks", default=True)


def remarks_wanted() -> bool:
    return _WANTED.get()


@contextmanager
def without_remarks() -> Iterator[None]:
    """Unlike a filter of warnings, this holds for the calling thread alone."""
    token = _WANTED.set(False)
    try:
        yield
    finally:
        _WANTED.reset(token)
