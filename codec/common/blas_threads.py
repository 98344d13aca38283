"""Running the tiles of one picture on several cores, with BLAS on one thread."""

import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController

from ...base import threads
from ...base.threads import Item, Result

_lock = threading.Lock()
#: Holds the limit on BLAS while any `one_blas_thread` block is open.
_limit = ExitStack()
#: How many such blocks are open, in all threads.
_users = 0


@cache
def _controller() -> ThreadpoolController:
    """Return the controller of the loaded libraries' thread pools. Finding them is slow, so it is done once."""
    return ThreadpoolController()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Limit BLAS to one thread, within a `with` block or a decorated function.

    BLAS's own threads would spin beside ours, and their number changes its sums. The limit is the whole process's, so
    it lasts until the last of overlapping calls has ended.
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
    """Apply `work` to each of `items` on several threads, with BLAS on one, and return the results in order.

    This is `base.threads.in_threads` for work that may multiply matrices. `stage` labels a progress bar, if given.
    """
    return threads.in_threads(work, items, stage)


def run_both(first: Callable[[], Item], second: Callable[[], Result]) -> tuple[Item, Result]:
    """Call `first` and `second` on two threads, and return both results. If both fail, the first's error is raised."""
    jobs: list[Callable[[], Any]] = [first, second]
    first_result, second_result = in_threads(lambda job: job(), jobs)
    return first_result, second_result
