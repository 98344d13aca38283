"""Running the tiles of one picture in forked copies of this process.

Entropy coding is many short numpy calls. Threads that make those spend their time handing over the interpreter lock,
and two can be slower than one.
"""

import ctypes
import gc
import multiprocessing
import signal
import sys
import threading
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from multiprocessing.connection import Connection
from typing import Any

from .threads import Item, Result, in_threads, one_blas_thread, thread_count


def _can_fork() -> bool:
    """Another thread may hold a lock that nothing in the copy would release. macOS's own libraries do not survive."""
    return sys.platform == "linux" and threading.active_count() == 1 and not multiprocessing.current_process().daemon


def _return_free_memory() -> None:
    """glibc keeps hundreds of MB that the transforms have freed, and every copy would inherit them."""
    if trim := getattr(ctypes.CDLL(None), "malloc_trim", None):
        trim(0)


def _serve(work: Callable[[Item], Any], items: Sequence[Item], ours: Connection, parents: Connection) -> None:
    """After any failure the copy just ends. The parent then does the work itself, and meets the failure there."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    gc.freeze()  # The parent's garbage is not ours to finalise.
    parents.close()
    parent, results = multiprocessing.parent_process(), []
    with suppress(Exception):
        for item in items:
            if parent and not parent.is_alive():
                return
            results.append(work(item))
        for result in results:
            ours.send(result)


@contextmanager
def _copy(work: Callable[[Item], Any], items: Sequence[Item]) -> Iterator[Connection]:
    """Start a copy on `items`. Its results come through the connection, which ends early if the copy does."""
    context = multiprocessing.get_context("fork")
    ours, theirs = context.Pipe(duplex=False)
    process = context.Process(target=_serve, args=(work, items, theirs, ours), daemon=True)
    try:
        with theirs, suppress(OSError), warnings.catch_warnings():
            # Python counts torch's idle pool as threads, but the copy never calls on it.
            warnings.simplefilter("ignore", DeprecationWarning)
            process.start()
        yield ours
    finally:
        if process.pid:
            process.kill()
            process.join()
        ours.close()


def in_forks(work: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    """Like `in_threads`, which it becomes where forking is unsafe. `work` may not use torch, and only its result
    comes back. Items should cost about the same, since they are dealt out in turn."""
    items = list(items)
    count = min(thread_count(), len(items))
    if count < 2 or not _can_fork():
        return in_threads(work, items)
    _return_free_memory()
    with one_blas_thread(), ExitStack() as stack:
        copies = {first: stack.enter_context(_copy(work, items[first::count])) for first in range(1, count)}
        results = {index: work(items[index]) for index in range(0, len(items), count)}
        for first, copy in copies.items():
            with suppress(EOFError, OSError):
                for index in range(first, len(items), count):
                    results[index] = copy.recv()
        return [results[index] if index in results else work(item) for index, item in enumerate(items)]
