"""Running the tiles of one picture on several cores, with BLAS on one thread."""

import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController

from ...base import threads
from ...base.threads import Item, Result

_lock, _limit = threading.Lock(), ExitStack()
_users = 0


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """A context, or a decorator. BLAS's own threads would spin beside ours, and their number changes its sums.

    The limit is the whole process's, so it lasts until the last of overlapping calls has ended.
    """
    global _users
    with _lock:
        if not _users:
            _limit.enter_context(_controller().limit(limits=1, user_api="blas"))
        _users += 1
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            if not _users:
                _limit.close()


@one_blas_thread()
def in_threads(work: Callable[[Item], Result], items: Iterable[Item], stage: str = "") -> list[Result]:
    """As `formats.threads.in_threads`, for work that may multiply matrices."""
    return threads.in_threads(work, items, stage)


def side_by_side(first: Callable[[], Item], second: Callable[[], Result]) -> tuple[Item, Result]:
    """Two pieces of work that each keep to one core. If both fail, the first's error is raised."""
    jobs: list[Callable[[], Any]] = [first, second]
    one, other = in_threads(lambda job: job(), jobs)
    return one, other
