"""The processes that train one model together under `torchrun`; without it, this process alone."""

import os

import torch
from torch import distributed, nn

from ..base.errors import TriptychError
from ..models.device import choose_device


class Processes:
    """The group of training processes, as this process sees it. They are connected within a `with` block."""

    def __init__(self, device: str) -> None:
        """Read this process's rank from the environment that `torchrun` sets, and choose its `device` by name."""
        self.is_distributed = int(os.environ.get("WORLD_SIZE", "1")) > 1
        self.rank = int(os.environ["RANK"]) if self.is_distributed else 0
        #: Only the leader validates and writes files.
        self.is_leader = self.rank == 0
        self.device = choose_device(device)
        if self.is_distributed and self.device.type == "cuda":
            self.device = torch.device("cuda", int(os.environ["LOCAL_RANK"]))
            torch.cuda.set_device(self.device)

    def __enter__(self) -> "Processes":
        """Connect to the other training processes, if there are any."""
        if self.is_distributed:
            distributed.init_process_group("nccl" if self.device.type == "cuda" else "gloo")
        return self

    def __exit__(self, *exception_info: object) -> None:
        """Disconnect from the other training processes, if there are any."""
        if self.is_distributed:
            distributed.destroy_process_group()

    def distribute(self, module: nn.Module) -> nn.Module:
        """Wrap `module` so that its gradients are averaged over the processes. A lone process gets it unchanged."""
        if not self.is_distributed:
            return module
        # Some variants of a model, such as those of the ablations, leave weights unused.
        return nn.parallel.DistributedDataParallel(module, find_unused_parameters=True)

    def broadcast(self, value: float) -> float:
        """Return, in every process, the `value` that the leading process passed. All of them must call this.

        Their clocks differ, yet all must use the same learning rate and stop at the same step.
        """
        if not self.is_distributed:
            return value
        shared = torch.tensor(value, dtype=torch.float64, device=self.device)
        distributed.broadcast(shared, 0)
        return shared.item()

    def check_agreement(self, weights_hash: bytes) -> None:
        """Raise `TriptychError` if `weights_hash`, the hash of this process's checkpoint, is not the leader's too."""
        hash_as_number = float(int.from_bytes(weights_hash))
        if self.broadcast(hash_as_number) != hash_as_number:
            raise TriptychError("the processes ended with different weights", "train on machines of one kind")
