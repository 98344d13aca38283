"""Choosing where the float networks run, without importing torch for a CPU. Integer networks never leave the CPU."""

import os
from pathlib import Path

from ...base.threads import thread_count

CPU = "cpu"
#: Multiply-adds that one core gets through while torch is imported and a GPU wakes up.
_WORTH_A_GPU = 3e11
#: Where NVIDIA's driver shows itself: on Linux, under WSL, and on Windows.
_DRIVER_FILES = ("/dev/nvidiactl", "/usr/lib/wsl/lib/libcuda.so.1", "$SystemRoot/System32/nvcuda.dll")


def check_device(name: str) -> None:
    """Refuse a device that is not there, even where no network will run."""
    if name not in ("auto", CPU):
        from ...models.device import choose_device

        choose_device(name)


def pick_device(name: str, products: float) -> str:
    """`cpu`, `cuda` or `mps`, for work of about this many multiply-adds."""
    if name != "auto":
        check_device(name)
        return name
    if products < _WORTH_A_GPU * thread_count() or not any(
        Path(os.path.expandvars(each)).exists() for each in _DRIVER_FILES
    ):
        return CPU
    from ...models.device import choose_device

    return choose_device(name).type
