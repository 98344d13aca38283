"""A setting of the allocator for processes of our own."""

import ctypes
import sys

#: glibc's numbers for its options, and our values. With one arena, what a thread frees serves the others too.
_M_TRIM_THRESHOLD, _M_TOP_PAD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -2, -3, -8
_OPTIONS = {_M_TRIM_THRESHOLD: 128 << 20, _M_TOP_PAD: 16 << 20, _M_MMAP_THRESHOLD: 32 << 20, _M_ARENA_MAX: 1}


def keep_freed_memory() -> None:
    """glibc would return each tile's arrays to the system, and spend a tenth of the time on getting them back."""
    if sys.platform == "linux" and (set_option := getattr(ctypes.CDLL(None), "mallopt", None)):
        for option, value in _OPTIONS.items():
            set_option(option, value)
