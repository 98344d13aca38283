"""How far the work on one file has come, for a command to show. Unless one is watching, nothing is recorded."""

import itertools
from collections.abc import Callable, Iterable, Iterator, Sized
from contextlib import contextmanager
from dataclasses import dataclass
from typing import TypeVar

Item = TypeVar("Item")


@dataclass
class Stage:
    """One labelled part of the work, and how many of its steps are done."""

    name: str
    #: The number of steps, or None if it is not known.
    total: int | None
    done: int = 0


@dataclass
class Progress:
    """What a progress bar shows. Any thread may write it, and a race costs only a count."""

    #: The outermost stage that is running, or else the last one that ran.
    stage: Stage | None = None
    running: bool = False


#: The record of each open `watching` block, innermost last.
_watched: list[Progress] = []


@contextmanager
def watching() -> Iterator[Progress]:
    """Yield a record that follows the stages of whatever work is done within the `with` block.

    A stage is one labelled part of the work, with a count of its finished steps. A progress bar reads the record.
    """
    progress = Progress()
    _watched.append(progress)
    try:
        yield progress
    finally:
        _watched.pop()


@contextmanager
def stage(name: str, total: int | None) -> Iterator[Callable[[], None]]:
    """Report the `with` block as a stage called `name`, and yield the function to call after each of `total` steps.

    A stage within another is not shown. A stage is one labelled part of the work, which a progress bar shows. `total`
    is None if it is not known.
    """
    current = Stage(name, total)
    counter = itertools.count(1)
    is_shown = _watched and not _watched[-1].running
    progress = _watched[-1] if is_shown else Progress()

    def advance() -> None:
        """Count one more step of the current progress stage as done."""
        current.done = next(counter)

    progress.stage = current
    progress.running = True
    try:
        yield advance
    finally:
        progress.running = False


def counted(name: str, items: Iterable[Item]) -> Iterator[Item]:
    """Yield `items`, and report the loop over them as a progress stage called `name`."""
    with stage(name, len(items) if isinstance(items, Sized) else None) as advance:
        for item in items:
            yield item
            advance()
