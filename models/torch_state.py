"""Keeping a caller's torch settings out of our results, and ours out of the caller's program."""

import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from typing import Any, TypeVar

import torch

Result = TypeVar("Result")

#: Most of torch's settings belong to the whole process, so our calls take turns.
_settings_lock = threading.RLock()
#: Its attribute `is_isolated` is true while the current thread is inside `with_torch`.
_thread_state = threading.local()
#: Calls to MPS from several threads kill the process. This starts its one thread only when it is first used.
_mps_thread = ThreadPoolExecutor(1)


def _full_precision_settings(device: torch.device) -> list[tuple[Any, str, object]]:
    """List the torch settings that force true float32 arithmetic on `device`, as (backend, attribute, value), in order.

    TF32 and bfloat16 keep too few bits for pixels to agree between devices within one level.
    """
    backends: Any = torch.backends
    is_cuda = device.type == "cuda"
    if not hasattr(backends, "fp32_precision"):  # Older releases of torch have only these switches.
        return [(backends.cuda.matmul, "allow_tf32", False), (backends.cudnn, "allow_tf32", False)] if is_cuda else []
    if is_cuda:
        parents = (backends, backends.cudnn)
        operations = (backends.cuda.matmul, backends.cudnn.conv)
    else:
        parents = (backends, backends.mkldnn)
        operations = (backends.mkldnn.matmul, backends.mkldnn.conv)
    # An unset precision reads as its parent's. Parents are cleared first, so that each is put back as it really was.
    return [
        *((parent, "fp32_precision", "none") for parent in parents),
        *((operation, "fp32_precision", "ieee") for operation in operations),
    ]


@contextmanager
def _isolated_state(device: torch.device) -> Iterator[None]:
    """Set torch to plain float32 on `device`, with no autocast or gradients, and restore the caller's state afterwards.

    The state of torch's random generator is restored too. Only one thread at a time can be inside.
    """
    with _settings_lock, ExitStack() as stack:
        for backend, attribute, value in _full_precision_settings(device):
            stack.callback(setattr, backend, attribute, getattr(backend, attribute))
            setattr(backend, attribute, value)
        stack.callback(torch.set_default_dtype, torch.get_default_dtype())
        torch.set_default_dtype(torch.float32)
        stack.callback(torch.set_rng_state, torch.get_rng_state())  # Building a module draws its first weights.
        stack.enter_context(torch.inference_mode(False))
        stack.enter_context(torch.no_grad())
        for device_type in {"cpu", device.type}:
            stack.enter_context(torch.autocast(device_type, enabled=False))
        if torch.get_default_device().type != "cpu":
            stack.enter_context(torch.device("cpu"))
        stack.callback(setattr, _thread_state, "is_isolated", False)
        _thread_state.is_isolated = True
        yield


def with_torch(device: torch.device | str, work: Callable[[], Result]) -> Result:
    """Return `work()`, run in full float32 on `device`, with no autocast and no gradients, whatever the caller has set.

    Every load and call of a network goes through this. Calls may nest, but `work` must not wait for another thread
    that calls this.
    """
    if getattr(_thread_state, "is_isolated", False):
        return work()

    def isolated_work() -> Result:
        """Run `work` with torch's state isolated from the caller's."""
        with _isolated_state(torch.device(device)):
            return work()

    if torch.device(device).type == "mps":
        return _mps_thread.submit(isolated_work).result()
    return isolated_work()
