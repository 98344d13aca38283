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
    """Return the number of cores on which this process may run."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def thread_count() -> int:
    """Return how many threads to use: what `OMP_NUM_THREADS` says, which torch obeys too, or else one per core."""
    setting = os.environ.get(THREADS_VARIABLE, "")
    count = max(int(setting), 1) if setting.isdecimal() else _core_count()
    return min(count, _MAX_THREADS)


class _Call:
    """The state of one call of `in_threads`, which applies `work` to each of `items`.

    `parent` is the call whose work made this one, if calls are nested.
    """

    def __init__(self, work: Callable[[Any], Any], items: list[Any], parent: "_Call | None") -> None:
        """Record a request to apply `work` to each of `items` on a pool of threads. None of them has begun yet.

        `parent` is the request from within whose work this one was made, or None if it is not nested.
        """
        self.work = work
        #: The items that have not begun, as (index, item), with the next one last.
        self.waiting = list(enumerate(items))[::-1]
        #: How many items are being worked on.
        self.running = 0
        self.ancestors: tuple[_Call, ...] = (parent, *parent.ancestors) if parent else ()
        self.results: list[Any] = [None] * len(items)
        #: What the work raised, by the item's index.
        self.failures: dict[int, BaseException] = {}

    def first_failure(self) -> BaseException:
        """Return the exception to raise: an interruption such as Ctrl-C if any, or else the earliest item's error.

        This object applies one function to many items on threads, and has kept what each failed item raised.
        """
        index = min(self.failures, key=lambda index: (isinstance(self.failures[index], Exception), index))
        return self.failures[index]


class _Pool:
    """Worker threads that last as long as the process, and sleep while there is no work."""

    def __init__(self) -> None:
        """Set up a pool of worker threads that has no work yet. Its threads are started when they are first needed."""
        #: Guards all the state of the pool and its calls.
        self._changed = threading.Condition()
        #: Its attribute `call` is the call for which the current thread is working.
        self._thread_state = threading.local()
        #: The unfinished calls, oldest first.
        self._calls: list[_Call] = []
        self._started_workers = 0
        self._wanted_workers = 0

    def _next_call(self, within: _Call | None) -> _Call | None:
        """Return the newest call that has items waiting. If `within` is given, only it and calls nested in it count.

        A call is one request to the pool of threads, to apply a function to each item of a list. The result is None if
        no such call has an item that has not begun.
        """
        for call in reversed(self._calls):
            if call.waiting and (within is None or within is call or within in call.ancestors):
                return call
        return None

    def _run_item_or_wait(self, within: _Call | None) -> None:
        """Do one waiting item, or sleep until something changes. `within` limits the choice to one call's own work.

        The caller holds the pool's lock, which is released for the work itself. A call is one request to the pool of
        threads, to apply a function to each item of a list. `within` is such a call, whose nested calls count too, or
        None for any. The item's result or exception is stored in its call.
        """
        call = self._next_call(within)
        if call is None:
            self._changed.wait()
            return
        index, item = call.waiting.pop()
        previous_call = getattr(self._thread_state, "call", None)
        call.running += 1
        try:
            self._changed.release()
            self._thread_state.call = call
            call.results[index] = call.work(item)
        except BaseException as error:
            call.failures[index] = error
        finally:
            self._changed.acquire()
            self._thread_state.call = previous_call
            call.running -= 1
            if call.failures:
                call.waiting.clear()
            if not call.running:
                self._changed.notify_all()

    def _worker_loop(self, worker_index: int) -> None:
        """Run items for ever as the worker with this index, sleeping whenever fewer workers are wanted.

        This is the body of one thread of the pool. An item is one input of a function that a caller wants applied to a
        list. `worker_index` counts the pool's threads from 0.
        """
        with self._changed:
            while True:
                if worker_index < self._wanted_workers:
                    self._run_item_or_wait(None)
                else:
                    self._changed.wait()

    def run(self, work: Callable[[Any], Any], items: list[Any], workers: int) -> list[Any]:
        """Return the results of `work` on each of `items`, using the calling thread and `workers` more."""
        call = _Call(work, items, getattr(self._thread_state, "call", None))
        with self._changed:
            self._wanted_workers = workers
            while self._started_workers < workers:
                arguments = (self._started_workers,)
                threading.Thread(target=self._worker_loop, args=arguments, name="triptych", daemon=True).start()
                self._started_workers += 1
            self._calls.append(call)
            self._changed.notify_all()
            try:
                while call.waiting or call.running:
                    self._run_item_or_wait(call)
            finally:
                self._calls.remove(call)
        if call.failures:
            raise call.first_failure()
        return call.results


@cache
def _pool(process_id: int) -> _Pool:
    """Return the thread pool of the process with this id. A forked process has none of its parent's threads."""
    return _Pool()


def in_threads(work: Callable[[Item], Result], items: Iterable[Item], stage: str = "") -> list[Result]:
    """Apply `work` to each of `items` on several threads, and return the results in the items' order.

    Items begin in order. A failure cancels those that have not begun, and the earliest item's error is raised. The
    calling thread works too. Calls may nest, and then share the same threads. `stage` labels a progress bar, if given.
    """
    items = list(items)
    if stage:
        with progress.stage(stage, len(items)) as advance:

            def work_and_count(item: Item) -> Result:
                """Return the result of `work` on `item`, and move the progress bar on by one step."""
                result = work(item)
                advance()
                return result

            return in_threads(work_and_count, items)
    count = thread_count()
    if min(count, len(items)) < 2:
        return [work(item) for item in items]
    return _pool(os.getpid()).run(work, items, count - 1)
