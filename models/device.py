"""Choosing where float networks run. Integer networks always run on the CPU."""

from collections.abc import Callable

import torch
from torch import Tensor

from ..base.errors import TriptychError


def choose_device(name: str = "auto") -> torch.device:
    """`auto` never takes MPS, which has not been tried."""
    available: dict[str, Callable[[], bool]] = {
        "cuda": torch.cuda.is_available,
        "mps": torch.backends.mps.is_available,
        "cpu": lambda: True,
    }
    if name == "auto":
        name = "cuda" if available["cuda"]() else "cpu"
    elif name not in available or not available[name]():
        raise TriptychError(f"there is no {name!r} device here", "use the device `auto` or `cpu`")
    return torch.device(name)


def fast_type(device: torch.device) -> torch.dtype | None:
    """The 16-bit type to train in, if `device` has hardware for one."""
    if device.type == "cuda":
        return torch.float16
    features = torch.cpu.get_capabilities() if hasattr(torch.cpu, "get_capabilities") else {}
    return torch.bfloat16 if device.type == "cpu" and features.get("avx512_bf16") else None


def full_precision(tensor: Tensor) -> torch.autocast:
    """A context for sums that mixed precision would spoil: whatever carries pixels or symbols linearly."""
    return torch.autocast(tensor.device.type, enabled=False)
