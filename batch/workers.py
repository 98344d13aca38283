"""Running a batch in processes on this machine. A process pool would lose every job when one worker is killed."""

import multiprocessing
import os
import signal
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from multiprocessing.connection import Connection, wait

from ..base.errors import TriptychError
from ..base.threads import THREADS_VARIABLE, thread_count
from .allocator import keep_freed_memory
from .jobs import Job, Outcome, run

_TRIES = 2


def dead_worker() -> TriptychError:
    return TriptychError("its worker died, perhaps for lack of memory", "run again with fewer workers")


def _leave_with_parent() -> None:
    parent = multiprocessing.parent_process()
    assert parent is not None
    parent.join()
    os._exit(1)


@contextmanager
def _threads_of_children(threads: int) -> Iterator[None]:
    """BLAS reads this as it is loaded, which in a worker is before any code of ours runs."""
    before, os.environ[THREADS_VARIABLE] = os.environ.get(THREADS_VARIABLE), str(threads)
    try:
        yield
    finally:
        del os.environ[THREADS_VARIABLE]
        os.environ.update({} if before is None else {THREADS_VARIABLE: before})


def _serve(connection: Connection) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # The parent hears Ctrl-C too, and ends its workers.
    keep_freed_memory()
    threading.Thread(target=_leave_with_parent, daemon=True).start()
    with suppress(EOFError, OSError):
        while True:
            connection.send(run(connection.recv()))


class _Worker:
    def __init__(self, threads: int) -> None:
        context = multiprocessing.get_context("spawn")
        self.connection, theirs = context.Pipe()
        self._process = context.Process(target=_serve, args=(theirs,), daemon=True)
        with _threads_of_children(threads):
            self._process.start()
        theirs.close()

    def give(self, job: Job, tries: int) -> None:
        self.job, self.tries = job, tries
        with suppress(OSError):  # If it has died, the wait for its answer will tell.
            self.connection.send(job)

    def stop(self) -> None:
        self._process.kill()
        self._process.join()
        self.connection.close()


def run_locally(jobs: Sequence[Job], count: int) -> Iterator[Outcome]:
    """Outcomes as they come. The threads per file depend on `count` alone, so a resumed batch gives the same bytes."""
    threads, waiting = max(thread_count() // count, 1), [(job, 1) for job in reversed(jobs)]
    busy: list[_Worker] = []
    idle: list[_Worker] = []
    try:
        while waiting or busy:
            while waiting and len(busy) < count:
                busy.append(idle.pop() if idle else _Worker(threads))
                busy[-1].give(*waiting.pop())
            ready = wait([worker.connection for worker in busy])
            for worker in [worker for worker in busy if worker.connection in ready]:
                busy.remove(worker)
                try:
                    outcome = worker.connection.recv()
                    idle.append(worker)
                except (EOFError, OSError):
                    worker.stop()
                    if worker.tries < _TRIES:
                        waiting.append((worker.job, worker.tries + 1))
                        continue
                    outcome = Outcome.failure(worker.job, dead_worker())
                yield outcome
    finally:
        for worker in busy + idle:
            worker.stop()
