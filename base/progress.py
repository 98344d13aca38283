"""How far the work on one file has come, for a command to show. Unless one is watching, nothing is recorded."""

import itertools
from collections.abc import Callable, Iterable, Iterator, Sized
from contextlib import contextmanager
from dataclasses import dataclass
from typing import TypeVar

Item = TypeVar("Item")


@dataclass
class Stage:
    name: str
    #: None if it is not known.
    total: int | None
    done: int = 0


@dataclass
class Board:
    """The outermost stage that is running, or else the last. Any thread may write it, and a race costs only a count."""

    stage: Stage | None = None
    running: bool = False


_watched: list[Board] = []


@contextmanager
def watching() -> Iterator[Board]:
    _watched.append(board := Board())
    try:
        yield board
    finally:
        _watched.pop()


@contextmanager
def stage(name: str, total: int | None) -> Iterator[Callable[[], None]]:
    """Gives the function to call after each of the `total` steps."""
    own, counter = Stage(name, total), itertools.count(1)
    board = _watched[-1] if _watched and not _watched[-1].running else Board()

    def advance() -> None:
        own.done = next(counter)

    board.stage, board.running = own, True
    try:
        yield advance
    finally:
        board.running = False


def counted(name: str, items: Iterable[Item]) -> Iterator[Item]:
    """A loop as a stage."""
    with stage(name, len(items) if isinstance(items, Sized) else None) as advance:
        for item in items:
            yield item
            advance()
