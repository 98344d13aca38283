"""The one error type, and the one warning type, that Triptych raises on purpose."""

import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager


class TriptychError(Exception):
    """A failure that the user can act on: its cause, its remedy and, when known, the file."""

    def __init__(self, cause: str, remedy: str = "", path: str | os.PathLike[str] | None = None) -> None:
        super().__init__(cause, remedy, path)
        self.cause = cause
        self.remedy = remedy
        self.path = path

    def __str__(self) -> str:
        text = f"{self.cause}; {self.remedy}" if self.remedy else self.cause
        return text if self.path is None else f"{os.fspath(self.path)}: {text}"


class TriptychWarning(UserWarning):
    """The work was done, but not quite as asked."""


def warn(message: str) -> None:
    warnings.warn(message, TriptychWarning, stacklevel=3)


def damaged(detail: str) -> TriptychError:
    """The error for bytes that break the format."""
    return TriptychError(f"the file is damaged ({detail})", "restore it from a backup")


def cut_short() -> TriptychError:
    return TriptychError("the file is cut short", "copy it again, or restore it from a backup")


def missing_extra(feature: str, extra: str) -> TriptychError:
    return TriptychError(f"{feature} needs the `{extra}` extra", f"install triptych-codecs[{extra}]")


def as_triptych_error(error: Exception) -> TriptychError:
    """Any failure, in the form that a command prints."""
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
    """Text from a file or a file's name, with whatever a terminal would obey written as an escape."""
    return "".join(each if each.isprintable() else ascii(each)[1:-1] for each in str(text))


def check_range(name: str, value: float, low: float, high: float) -> None:
    if not low <= value <= high:
        raise TriptychError(f"{name} is {value}", f"choose a value from {low} to {high}")


@contextmanager
def about(source: object) -> Iterator[None]:
    """Name `source`, if it is a path, in any error from the block that names no file yet."""
    try:
        yield
    except TriptychError as error:
        if error.path is None and isinstance(source, str | os.PathLike):
            error.path = source
        raise
