"""The encoder network, which proposes four kernels for a block. Only this part of smoe needs torch."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import torch

from ....formats.checkpoint import Checkpoint
from ....formats.errors import TriptychError
from ....models.device import choose_device
from ....models.smoe import mixture
from ....models.smoe.network import SmoeNetwork
from ....models.smoe.settings import KERNELS, SmoeSettings
from ....models.weights import ready

_BATCH = 4096
_DESCENT_RATE = 0.03


@dataclass(frozen=True)
class Proposer:
    network: SmoeNetwork
    device: torch.device

    @torch.no_grad()
    def __call__(self, blocks: np.ndarray, steps: int = 0) -> np.ndarray:
        """`float32` blocks (n, side, side) from 0 to 255 -> centres (n, 4, 2), after `steps` of descent."""
        centres = np.empty((len(blocks), KERNELS, 2), np.float32)
        for start in range(0, len(blocks), _BATCH):
            batch = torch.from_numpy(blocks[start : start + _BATCH]).to(self.device) / 255
            found = mixture.descend(self.network(batch)[0], batch, steps, _DESCENT_RATE)
            centres[start : start + _BATCH] = found.nan_to_num(0.5).cpu().numpy()
        return centres


@lru_cache(maxsize=2)
def load_proposer(checkpoint: Checkpoint, device_name: str) -> Proposer:
    settings, device = checkpoint.parse_settings(SmoeSettings), choose_device(device_name)
    if settings.autoencoder:
        raise TriptychError("the checkpoint is an autoencoder, which cannot write files", "pass it to `smoe eval`")
    return Proposer(ready(SmoeNetwork(settings), checkpoint.tensors, device), device)
