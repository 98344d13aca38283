"""A setting of the allocator for processes of our own."""

import ctypes
import sys

_TRIM_THRESHOLD, _TOP_PAD, _MMAP_THRESHOLD = -1, -2, -3
_MB = 1 << 20


def keep_freed_memory() -> None:
    """glibc would return each tile's arrays to the system, and spend a tenth of the time on getting them back."""
    if sys.platform == "linux" and (set_option := getattr(ctypes.CDLL(None), "mallopt", None)):
        for option, size in ((_MMAP_THRESHOLD, 32 * _MB), (_TRIM_THRESHOLD, 128 * _MB), (_TOP_PAD, 64 * _MB)):
            set_option(option, size)
