"""Sharing work among the cores. Kernels and the picture libraries release the interpreter lock, so plain threads do."""

import os
import threading
from collections.abc import Callable, Iterable
from typing import TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")

THREADS_VARIABLE = "OMP_NUM_THREADS"
#: Each thread holds a tile in memory, and more than this mostly queue for the interpreter lock.
_MAX_THREADS = 8
_own = threading.local()


def _core_count() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def thread_count() -> int:
    """As many as `OMP_NUM_THREADS` says, which torch obeys too, or else one per core."""
    asked = os.environ.get(THREADS_VARIABLE, "")
    return min(max(int(asked), 1) if asked.isdecimal() else _core_count(), _MAX_THREADS)


def in_threads(work: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    """`work` on every item, begun in order. A failure cancels what has not begun, and the earliest item's is raised.

    The caller works too. Within `work`, another call runs on its own thread alone.
    """
    waiting = list(enumerate(items))[::-1]
    count = min(thread_count(), len(waiting))
    if count < 2 or getattr(_own, "working", False):
        return [work(item) for _, item in reversed(waiting)]
    results: dict[int, Result] = {}
    failures: dict[int, Exception] = {}

    def serve() -> None:
        _own.working = True
        while not failures:
            try:
                index, item = waiting.pop()
            except IndexError:
                return
            try:
                results[index] = work(item)
            except Exception as error:
                failures[index] = error

    helpers = [threading.Thread(target=serve) for _ in range(count - 1)]
    try:
        for helper in helpers:
            helper.start()
        serve()
    finally:
        _own.working = False
        waiting.clear()
        for helper in filter(threading.Thread.is_alive, helpers):
            helper.join()
    if failures:
        raise failures[min(failures)]
    return [results[index] for index in range(len(results))]
