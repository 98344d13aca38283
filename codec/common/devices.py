"""Choosing where the float networks run, without importing torch for a CPU. Integer networks never leave the CPU."""

import os
from pathlib import Path

from ...base.threads import thread_count

CPU = "cpu"
#: Multiply-adds that one core gets through while torch is imported and a GPU wakes up.
_WORTH_A_GPU = 3e11
#: Where NVIDIA's driver shows itself: on Linux, under WSL, and on Windows.
_DRIVER_FILES = ("/dev/nvidiactl", "/usr/lib/wsl/lib/libcuda.so.1", "$SystemRoot/System32/nvcuda.dll")


def _has_nvidia_driver() -> bool:
    """Return whether NVIDIA's driver is installed, without importing torch."""
    return any(Path(os.path.expandvars(file)).exists() for file in _DRIVER_FILES)


def check_device(name: str) -> None:
    """Raise `TriptychError` if the device `name` is not there, even where no network will run on it."""
    if name not in ("auto", CPU):
        from ...models.device import choose_device

        choose_device(name)


def pick_device(name: str, multiply_adds: float) -> str:
    """Return the device, `cpu`, `cuda` or `mps`, on which to do about this many multiply-adds.

    `name` is what the user asked for. With `auto`, a GPU is chosen only if the work repays the time to start it.
    """
    if name != "auto":
        check_device(name)
        return name
    if multiply_adds < _WORTH_A_GPU * thread_count() or not _has_nvidia_driver():
        return CPU
    from ...models.device import choose_device

    return choose_device(name).type
