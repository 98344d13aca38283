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
from .jobs import Job, Outcome, run_job

#: A job fails once it has been started this many times, and its worker has died each time.
_MAX_ATTEMPTS = 2


def dead_worker_error() -> TriptychError:
    """Return the error for a job whose worker process ended without an answer."""
    return TriptychError("its worker died, perhaps for lack of memory", "run again with fewer workers")


def _exit_with_parent() -> None:
    """Wait until the parent process has ended, and then end this worker at once. This runs in a worker's thread."""
    parent = multiprocessing.parent_process()
    if parent is None:
        raise RuntimeError("only a worker process has a parent to wait for")
    parent.join()
    os._exit(1)


@contextmanager
def _child_thread_count(threads: int) -> Iterator[None]:
    """Limit the processes that are started within the block to `threads` threads, through their environment.

    BLAS reads the variable as it is loaded, which in a worker is before any of Triptych's code runs.
    """
    previous = os.environ.get(THREADS_VARIABLE)
    os.environ[THREADS_VARIABLE] = str(threads)
    try:
        yield
    finally:
        if previous is None:
            del os.environ[THREADS_VARIABLE]
        else:
            os.environ[THREADS_VARIABLE] = previous


def _serve_jobs(connection: Connection) -> None:
    """Be a worker process: run each job that arrives on `connection` and send back its outcome, until that closes."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # The parent gets Ctrl-C too, and ends its workers.
    keep_freed_memory()
    threading.Thread(target=_exit_with_parent, daemon=True).start()
    with suppress(EOFError, OSError):
        while True:
            connection.send(run_job(connection.recv()))


class _Worker:
    """The parent's handle on a worker process, which runs one job at a time."""

    def __init__(self, threads: int) -> None:
        """Start a worker process that may use `threads` threads for each job."""
        context = multiprocessing.get_context("spawn")
        self.connection, child_connection = context.Pipe()
        self._process = context.Process(target=_serve_jobs, args=(child_connection,), daemon=True)
        with _child_thread_count(threads):
            self._process.start()
        child_connection.close()

    def submit(self, job: Job, attempt: int) -> None:
        """Send `job` to the worker without waiting for it. `attempt` counts the tries at this job, from 1."""
        self.job = job
        self.attempt = attempt
        with suppress(OSError):  # If the worker has died, the wait for its answer will tell.
            self.connection.send(job)

    def stop(self) -> None:
        """Kill the worker process, even in the middle of a job, and close the connection to it."""
        self._process.kill()
        self._process.join()
        self.connection.close()


def run_locally(jobs: Sequence[Job], worker_count: int) -> Iterator[Outcome]:
    """Run `jobs` in up to `worker_count` processes, and yield their outcomes as they finish.

    A job whose worker dies is tried again. The threads for each job do not depend on the number of jobs, so that a
    resumed batch gives the same bytes.
    """
    threads = max(thread_count() // worker_count, 1)
    # A stack of (job, attempt), with the first job on top.
    pending = [(job, 1) for job in reversed(jobs)]
    busy: list[_Worker] = []
    idle: list[_Worker] = []
    try:
        while pending or busy:
            while pending and len(busy) < worker_count:
                worker = idle.pop() if idle else _Worker(threads)
                busy.append(worker)
                worker.submit(*pending.pop())
            ready = wait([worker.connection for worker in busy])
            for worker in [worker for worker in busy if worker.connection in ready]:
                busy.remove(worker)
                try:
                    outcome = worker.connection.recv()
                    idle.append(worker)
                except (EOFError, OSError):
                    worker.stop()
                    if worker.attempt < _MAX_ATTEMPTS:
                        pending.append((worker.job, worker.attempt + 1))
                        continue
                    outcome = Outcome.failure(worker.job, dead_worker_error())
                yield outcome
    finally:
        for worker in busy + idle:
            worker.stop()
