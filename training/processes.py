"""The processes that train one model together under `torchrun`; without it, this process alone."""

import os

import torch
from torch import distributed, nn

from ..base.errors import TriptychError
from ..models.device import choose_device


class Processes:
    def __init__(self, device: str) -> None:
        self.several = int(os.environ.get("WORLD_SIZE", "1")) > 1
        self.rank = int(os.environ["RANK"]) if self.several else 0
        self.leads = self.rank == 0
        self.device = choose_device(device)
        if self.several and self.device.type == "cuda":
            self.device = torch.device("cuda", int(os.environ["LOCAL_RANK"]))
            torch.cuda.set_device(self.device)

    def __enter__(self) -> "Processes":
        if self.several:
            distributed.init_process_group("nccl" if self.device.type == "cuda" else "gloo")
        return self

    def __exit__(self, *error: object) -> None:
        if self.several:
            distributed.destroy_process_group()

    def share(self, module: nn.Module) -> nn.Module:
        """`module`, with its gradients averaged over the processes."""
        # Some variants of a model, such as those of the ablations, leave weights unused.
        return nn.parallel.DistributedDataParallel(module, find_unused_parameters=True) if self.several else module

    def leaders(self, value: float) -> float:
        """The first process's `value`. Clocks differ, and all must take the same step and stop at the same one."""
        if not self.several:
            return value
        shared = torch.tensor(value, dtype=torch.float64, device=self.device)
        distributed.broadcast(shared, 0)
        return shared.item()

    def check_agreement(self, weights_hash: bytes) -> None:
        own = float(int.from_bytes(weights_hash))
        if self.leaders(own) != own:
            raise TriptychError("the processes ended with different weights", "train on machines of one kind")
