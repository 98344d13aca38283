"""Tuning glibc's `malloc` in the processes that Triptych starts. The library never changes it in a host program."""

import ctypes
import sys

# The numbers of `mallopt`'s options, from glibc's malloc.h.
_M_TRIM_THRESHOLD = -1
_M_TOP_PAD = -2
_M_MMAP_THRESHOLD = -3
_M_ARENA_MAX = -8

_MALLOC_OPTIONS = {
    _M_TRIM_THRESHOLD: 128 << 20,
    _M_TOP_PAD: 16 << 20,
    _M_MMAP_THRESHOLD: 32 << 20,
    # With one arena, the memory that one thread frees serves the others too.
    _M_ARENA_MAX: 1,
}


def keep_freed_memory() -> None:
    """Tell glibc to keep freed memory for reuse. With any other C library, do nothing.

    By default glibc returns each tile's arrays to the system, and a tenth of the time goes on getting them back.
    """
    if sys.platform != "linux":
        return
    mallopt = getattr(ctypes.CDLL(None), "mallopt", None)
    if mallopt is not None:
        for option, value in _MALLOC_OPTIONS.items():
            mallopt(option, value)
