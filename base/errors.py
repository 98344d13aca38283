"""The one error type, and the one warning type, that Triptych raises on purpose."""

import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager


class TriptychError(Exception):
    """A failure that the user can act on: its cause, its remedy and, when known, the file."""

    def __init__(self, cause: str, remedy: str = "", path: str | os.PathLike[str] | None = None) -> None:
        """Make an error that says what went wrong (`cause`), what to do (`remedy`), and to which file (`path`)."""
        super().__init__(cause, remedy, path)
        self.cause = cause
        self.remedy = remedy
        self.path = path

    def __str__(self) -> str:
        """Return the error as one line, `path: cause; remedy`, without the parts that it lacks."""
        text = f"{self.cause}; {self.remedy}" if self.remedy else self.cause
        return text if self.path is None else f"{os.fspath(self.path)}: {text}"


class TriptychWarning(UserWarning):
    """The work was done, but not quite as asked."""


def warn(message: str) -> None:
    """Issue a `TriptychWarning` with the text `message`, which a command prints as one line."""
    warnings.warn(message, TriptychWarning, stacklevel=3)


def damaged(detail: str) -> TriptychError:
    """Return the error for bytes that break their format. `detail` says what is wrong with them."""
    return TriptychError(f"the file is damaged ({detail})", "restore it from a backup")


def cut_short() -> TriptychError:
    """Return the error for a file that ends too early."""
    return TriptychError("the file is cut short", "copy it again, or restore it from a backup")


def missing_extra(feature: str, extra: str) -> TriptychError:
    """Return the error for a `feature`, given in words, that needs the optional dependencies named `extra`."""
    return TriptychError(f"{feature} needs the `{extra}` extra", f"install triptych-codecs[{extra}]")


def as_triptych_error(error: Exception) -> TriptychError:
    """Convert any exception to a `TriptychError`, whose cause and remedy a command can print."""
    if isinstance(error, TriptychError):
        return error
    if isinstance(error, BrokenPipeError):
        return TriptychError("the program that read the output has stopped")
    if isinstance(error, OSError) and error.strerror:
        return TriptychError(error.strerror, "check the path, its permissions and the disk", error.filename)
    if isinstance(error, MemoryError):
        return TriptychError("there is not enough memory", "use fewer workers, or a larger machine")
    return TriptychError(f"an unexpected {type(error).__name__} ({error})", "please report this")


def printable(text: object) -> str:
    """Convert `text` to a string that is safe to print, by escaping whatever a terminal would obey.

    Use it for file names, and for text that comes from a file.
    """
    return "".join(character if character.isprintable() else ascii(character)[1:-1] for character in str(text))


def check_range(name: str, value: float, low: float, high: float) -> None:
    """Raise `TriptychError` unless `low <= value <= high`. `name` is what the message calls the value."""
    if not low <= value <= high:
        raise TriptychError(f"{name} is {value}", f"choose a value from {low} to {high}")


@contextmanager
def errors_naming(source: object) -> Iterator[None]:
    """Add `source`, if it is a path, to any `TriptychError` from the `with` block that names no file yet."""
    try:
        yield
    except TriptychError as error:
        if error.path is None and isinstance(source, str | os.PathLike):
            error.path = source
        raise
