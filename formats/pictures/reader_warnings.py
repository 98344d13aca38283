"""Picture readers' warnings of damage and of metadata that is not stored, and the switch that silences them.

They are silenced for a guide, since its own file is not replaced, and nothing of it is lost.
"""

from collections.abc import Iterable
from contextlib import AbstractContextManager
from contextvars import ContextVar

from ...base.errors import warn
from ...base.scoped import scoped_value

_ENABLED = ContextVar("reader_warnings", default=True)


def reader_warnings_enabled() -> bool:
    """Return whether picture readers should warn, as they do outside `without_reader_warnings`."""
    return _ENABLED.get()


def warn_left_out(names: Iterable[str], output_format: str = "") -> None:
    """Issue one warning that lists `names`, the things that a picture's file held and that are not stored.

    With no names it does nothing. A writer passes the name of the format that cannot hold them as `output_format`.
    """
    if not reader_warnings_enabled():
        return
    listed = ", ".join(dict.fromkeys(names))
    if listed:
        warn(f"left out of the {output_format} file: {listed}" if output_format else f"left out: {listed}")


def without_reader_warnings() -> AbstractContextManager[None]:
    """Silence picture readers' warnings within a `with` block. Unlike a warnings filter, it affects only one thread."""
    return scoped_value(_ENABLED, False)
