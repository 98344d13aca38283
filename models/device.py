"""Choosing where float networks run. Integer networks always run on the CPU."""

from collections.abc import Callable

import torch
from torch import Tensor

from ..base.errors import TriptychError


def choose_device(name: str = "auto") -> torch.device:
    """Return the torch device called `name` ("cpu", "cuda" or "mps"), or raise `TriptychError` if it is not here.

    "auto" is CUDA if there is a GPU, and otherwise the CPU. It never takes MPS, which has not been tried.
    """
    is_available: dict[str, Callable[[], bool]] = {
        "cuda": torch.cuda.is_available,
        "mps": torch.backends.mps.is_available,
        "cpu": lambda: True,
    }
    if name == "auto":
        name = "cuda" if is_available["cuda"]() else "cpu"
    elif name not in is_available or not is_available[name]():
        raise TriptychError(f"there is no {name!r} device here", "use the device `auto` or `cpu`")
    return torch.device(name)


def mixed_precision_dtype(device: torch.device) -> torch.dtype | None:
    """Return the 16-bit float type to train in, or None if `device` has no hardware for one."""
    if device.type == "cuda":
        return torch.float16
    features = torch.cpu.get_capabilities() if hasattr(torch.cpu, "get_capabilities") else {}
    return torch.bfloat16 if device.type == "cpu" and features.get("avx512_bf16") else None


def full_precision(tensor: Tensor) -> torch.autocast:
    """Return a context that turns autocast off on the device of `tensor`.

    It is for sums that 16-bit floats would spoil: those that carry pixels or symbols linearly.
    """
    return torch.autocast(tensor.device.type, enabled=False)
