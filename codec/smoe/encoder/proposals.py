"""Four kernels for a block: the network's, moved by some steps of gradient descent at higher efforts."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from .... import kernels
from ....base.errors import TriptychError
from ....formats.checkpoint import Checkpoint
from ....models.smoe.settings import KERNELS, SmoeSettings
from ...common.devices import CPU
from .blocking import Cells, Propose
from .network import CpuNetwork

_DESCENT_RATE = 0.03


def descend(centres: np.ndarray, cells: Cells, which: np.ndarray, steps: int, device: str = CPU) -> np.ndarray:
    if device == CPU and (library := kernels.active()):
        moved = centres.copy()
        library.smoe_descend(cells.details, cells.side, len(which), which, steps, _DESCENT_RATE, moved)
        return moved
    from .on_torch import descend_on

    return descend_on(device, centres, cells.whole(which), steps, _DESCENT_RATE)


class Proposals:
    """The centres of some cells. Passes and searches for a size ask again and again, but each is worked out once."""

    def __init__(self, cells: int) -> None:
        self._known, self._centres = np.zeros(cells, bool), np.empty((cells, KERNELS, 2), np.float32)

    def get(self, which: np.ndarray, propose: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        if len(new := which[~self._known[which]]):
            self._centres[new], self._known[new] = propose(new), True
        return self._centres.take(which, 0)


@dataclass(frozen=True)
class Proposer:
    network: Propose
    device: str

    def __call__(self, cells: Cells, which: np.ndarray, steps: int = 0) -> np.ndarray:
        centres = self.network(cells, which)
        return descend(centres, cells, which, steps, self.device) if steps else centres


@lru_cache(maxsize=2)
def load_proposer(checkpoint: Checkpoint, device: str) -> Proposer:
    settings = checkpoint.parse_settings(SmoeSettings)
    if settings.autoencoder:
        raise TriptychError("the checkpoint is an autoencoder, which cannot write files", "pass it to `smoe eval`")
    if device == CPU:
        return Proposer(CpuNetwork(checkpoint, settings), device)
    from .on_torch import load_network

    return Proposer(load_network(checkpoint, settings, device), device)
