"""Dry runs. A job goes through all of its checks, and stops where it would begin the work that leads to a write."""

from contextlib import AbstractContextManager
from contextvars import ContextVar
from pathlib import Path
from typing import Any

from ..base.scoped import holding

_REHEARSING = ContextVar("rehearsing", default=False)


class WouldWrite(Exception):
    def __init__(self, facts: dict[str, Any]) -> None:
        self.facts = facts


def rehearsal() -> AbstractContextManager[None]:
    return holding(_REHEARSING, True)


def rehearsing() -> bool:
    return _REHEARSING.get()


def stop_if_rehearsing(**facts: Any) -> None:
    if rehearsing():
        raise WouldWrite(facts)


def make_folder(folder: Path) -> None:
    if not rehearsing():
        folder.mkdir(parents=True, exist_ok=True)
