"""Sharing work among the cores. Kernels and the picture libraries release the interpreter lock, so plain threads do."""

import os
import threading
from collections.abc import Callable, Iterable
from functools import cache
from typing import Any, TypeVar

from . import progress

Item = TypeVar("Item")
Result = TypeVar("Result")

THREADS_VARIABLE = "OMP_NUM_THREADS"
#: Each thread holds a tile in memory, and more than this mostly queue for the interpreter lock.
_MAX_THREADS = 8


def _core_count() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def thread_count() -> int:
    """As many as `OMP_NUM_THREADS` says, which torch obeys too, or else one per core."""
    asked = os.environ.get(THREADS_VARIABLE, "")
    return min(max(int(asked), 1) if asked.isdecimal() else _core_count(), _MAX_THREADS)


class _Batch:
    """One call's items. `outer` is the batch in whose work that call was made."""

    def __init__(self, work: Callable[[Any], Any], items: list[Any], outer: "_Batch | None") -> None:
        self.work, self.waiting, self.running = work, list(enumerate(items))[::-1], 0
        self.within: tuple[_Batch, ...] = (outer, *outer.within) if outer else ()
        self.results: list[Any] = [None] * len(items)
        self.failures: dict[int, BaseException] = {}


class _Pool:
    """Helper threads that last, and sleep while there is no work."""

    def __init__(self) -> None:
        self._changed, self._own = threading.Condition(), threading.local()
        self._open: list[_Batch] = []
        self._started = self._wanted = 0

    def _work_once(self, within: _Batch | None) -> None:
        """Do an item of the newest batch, or wait for a change. The lock is held, but for the work itself."""
        batch = next((each for each in self._open[::-1] if each.waiting and within in (None, each, *each.within)), None)
        if batch is None:
            self._changed.wait()
            return
        (index, item), outer = batch.waiting.pop(), getattr(self._own, "batch", None)
        batch.running += 1
        try:
            self._changed.release()
            self._own.batch = batch
            batch.results[index] = batch.work(item)
        except BaseException as error:
            batch.failures[index] = error
        finally:
            self._changed.acquire()
            self._own.batch = outer
            batch.running -= 1
            if batch.failures:
                batch.waiting.clear()
            if not batch.running:
                self._changed.notify_all()

    def _serve(self, number: int) -> None:
        with self._changed:
            while True:
                if number < self._wanted:
                    self._work_once(None)
                else:
                    self._changed.wait()

    def run(self, work: Callable[[Any], Any], items: list[Any], helpers: int) -> list[Any]:
        batch = _Batch(work, items, getattr(self._own, "batch", None))
        with self._changed:
            self._wanted = helpers
            while self._started < helpers:
                threading.Thread(target=self._serve, args=(self._started,), name="triptych", daemon=True).start()
                self._started += 1
            self._open.append(batch)
            self._changed.notify_all()
            try:
                while batch.waiting or batch.running:
                    self._work_once(batch)
            finally:
                self._open.remove(batch)
        if batch.failures:
            # An interruption counts before any error.
            raise min(batch.failures.items(), key=lambda each: (isinstance(each[1], Exception), each[0]))[1]
        return batch.results


@cache
def _pool(process: int) -> _Pool:
    """A forked process has none of its parent's threads, and so needs its own."""
    return _Pool()


def in_threads(work: Callable[[Item], Result], items: Iterable[Item], stage: str = "") -> list[Result]:
    """`work` on every item, begun in order. A failure cancels what has not begun, and the earliest item's is raised.

    The caller works too. Calls may nest, and then share the same threads. A progress bar shows them as `stage`.
    """
    items, count = list(items), thread_count()
    if stage:
        with progress.stage(stage, len(items)) as advance:
            return in_threads(lambda item: (work(item), advance())[0], items)
    if min(count, len(items)) < 2:
        return [work(item) for item in items]
    return _pool(os.getpid()).run(work, items, count - 1)
