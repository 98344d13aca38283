"""Running the tiles of one picture on several cores."""

import os
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager
from functools import cache
from typing import TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
Result = TypeVar("Result")

Window = tuple[slice, slice]
#: More threads than this only queue for the interpreter lock.
_MAX_THREADS = 8
THREADS_VARIABLE = "OMP_NUM_THREADS"


def _core_count() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def thread_count() -> int:
    """As many as `OMP_NUM_THREADS` says, which torch and BLAS obey too, or else one per core."""
    asked = os.environ.get(THREADS_VARIABLE, "")
    return min(max(int(asked), 1) if asked.isdecimal() else _core_count(), _MAX_THREADS)


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


def one_blas_thread() -> AbstractContextManager[object]:
    """The products in a tile are small, and BLAS's own threads would only spin beside ours."""
    return _controller().limit(limits=1, user_api="blas")


def in_threads(work: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    """`work` on every item, in order. The first failure cancels what has not begun."""
    items = list(items)
    with one_blas_thread():
        if len(items) < 2 or thread_count() < 2:
            return [work(item) for item in items]
        with ThreadPoolExecutor(thread_count()) as pool:
            return list(pool.map(work, items))


def spans(length: int, most: int, multiple: int = 1) -> list[slice]:
    """The fewest nearly equal parts of at most `most`, which like their starts is a multiple of `multiple`."""
    size = -(-length // (-(-length // most) * multiple)) * multiple
    return [slice(start, min(start + size, length)) for start in range(0, length, size)]


def tiles(shape: tuple[int, ...], most: int, multiple: int = 1) -> list[Window]:
    """Windows that cover the first two axes, row by row."""
    return [(rows, columns) for rows in spans(shape[0], most, multiple) for columns in spans(shape[1], most, multiple)]


def window_shape(window: Window) -> tuple[int, int]:
    return window[0].stop - window[0].start, window[1].stop - window[1].start


def joined(shape: tuple[int, ...], windows: Sequence[Window], parts: Sequence[np.ndarray]) -> np.ndarray:
    """One array from the parts that fill its windows. `shape` gives the first two axes."""
    whole = np.empty((*shape[:2], *parts[0].shape[2:]), parts[0].dtype)
    for window, part in zip(windows, parts, strict=True):
        whole[window] = part
    return whole
