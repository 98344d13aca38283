"""Keeping a caller's torch settings out of our results, and ours out of the caller's program."""

import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from typing import Any, TypeVar

import torch

Result = TypeVar("Result")

#: Most of torch's settings belong to the whole process, so our calls take turns.
_turn = threading.RLock()
_inside = threading.local()
#: Calls to MPS from several threads kill the process. This starts its one thread only when it is first used.
_mps_thread = ThreadPoolExecutor(1)


def _precision_switches(device: torch.device) -> list[tuple[Any, str, object]]:
    """TF32 and bfloat16 keep too few bits for pixels to agree between devices within one level."""
    backends: Any = torch.backends
    cuda = device.type == "cuda"
    if not hasattr(backends, "fp32_precision"):
        return [(owner, "allow_tf32", False) for owner in (backends.cuda.matmul, backends.cudnn) if cuda]
    # An unset precision reads as its parent's. Parents are cleared first, so that each is put back as it really was.
    parents = backends, backends.cudnn if cuda else backends.mkldnn
    owners = (backends.cuda.matmul, backends.cudnn.conv) if cuda else (backends.mkldnn.matmul, backends.mkldnn.conv)
    return [(owner, "fp32_precision", "ieee" if owner in owners else "none") for owner in (*parents, *owners)]


@contextmanager
def _plain_state(device: torch.device) -> Iterator[None]:
    with _turn, ExitStack() as stack:
        for owner, name, value in _precision_switches(device):
            stack.callback(setattr, owner, name, getattr(owner, name))
            setattr(owner, name, value)
        stack.callback(torch.set_default_dtype, torch.get_default_dtype())
        torch.set_default_dtype(torch.float32)
        stack.callback(torch.set_rng_state, torch.get_rng_state())  # Building a module draws its first weights.
        stack.enter_context(torch.inference_mode(False))
        stack.enter_context(torch.no_grad())
        for kind in {"cpu", device.type}:
            stack.enter_context(torch.autocast(kind, enabled=False))
        if torch.get_default_device().type != "cpu":
            stack.enter_context(torch.device("cpu"))
        stack.callback(setattr, _inside, "now", False)
        _inside.now = True
        yield


def with_torch(device: torch.device | str, work: Callable[[], Result]) -> Result:
    """`work()`, in full float32, with no autocast and no gradients. Every load and call of a network goes through this.

    Calls may nest, but `work` must not wait for another thread that calls this.
    """
    if getattr(_inside, "now", False):
        return work()

    def guarded() -> Result:
        with _plain_state(torch.device(device)):
            return work()

    return _mps_thread.submit(guarded).result() if torch.device(device).type == "mps" else guarded()
