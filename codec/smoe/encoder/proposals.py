"""Finding the centres of a cell's four free kernels: by the network, refined by gradient descent at higher efforts."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from .... import kernels
from ....base.errors import TriptychError
from ....formats.checkpoint import Checkpoint
from ....formats.smoe_constants import KERNELS
from ....models.smoe.settings import SmoeSettings
from ...common.devices import CPU
from ..bitstream.shapes import SIZES
from .blocking import Cells, CentrePredictor, require_indices
from .network import CpuNetwork

#: Adam's first learning rate, in block sides.
_LEARNING_RATE = 0.03


def _descend_with_torch(centres: np.ndarray, cells: Cells, indices: np.ndarray, steps: int, device: str) -> np.ndarray:
    """Refine the kernel `centres` (n, 4, 2) of the `cells` at `indices` by `steps` of Adam, with torch on `device`.

    `cells` holds the samples of equal squares, which gradient descent moves each one's four kernels to fit.
    """
    from .on_torch import descend_on

    return descend_on(device, centres, cells.with_means(indices), steps, _LEARNING_RATE)


def _descend_in_c(centres: np.ndarray, cells: Cells, indices: np.ndarray, steps: int) -> np.ndarray:
    """Do the work of `descend` in C: return the `centres` of the cells at `indices` after `steps` of Adam.

    `cells` holds the samples of equal squares, which gradient descent moves each one's four kernels to fit.
    """
    kernels.require(cells.side in SIZES, "the cells have one of the format's sizes")
    kernels.require(centres.shape == (len(indices), KERNELS, 2), "each cell has four centres")
    require_indices(indices, len(cells.zero_mean))
    refined = centres.copy()
    kernels.compiled().smoe_descend(cells.zero_mean, cells.side, len(indices), indices, steps, _LEARNING_RATE, refined)
    return refined


@kernels.reference_for(_descend_in_c)
def descend(centres: np.ndarray, cells: Cells, indices: np.ndarray, steps: int) -> np.ndarray:
    """Return the kernel `centres` (n, 4, 2) of the `cells` at `indices` after `steps` of Adam on the CPU.

    `cells` holds the samples of equal squares, which gradient descent moves each one's four kernels to fit.
    """
    return _descend_with_torch(centres, cells, indices, steps, CPU)


class CentreCache:
    """Remembers the kernel centres of the cells of one grid. Passes and size searches ask for them again and again."""

    def __init__(self, cell_count: int) -> None:
        """Make an empty cache for `cell_count` cells."""
        self._is_known = np.zeros(cell_count, bool)
        self._centres = np.empty((cell_count, KERNELS, 2), np.float32)

    def get(self, indices: np.ndarray, compute: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """Return the centres (n, 4, 2) of the cells at `indices`. `compute` is given the indices not yet cached."""
        missing = indices[~self._is_known[indices]]
        if len(missing):
            self._centres[missing] = compute(missing)
            self._is_known[missing] = True
        return self._centres.take(indices, 0)


@dataclass(frozen=True)
class CentreFinder:
    """A network, and the device on which its centres are refined."""

    network: CentrePredictor
    device: str

    def __call__(self, cells: Cells, indices: np.ndarray, steps: int = 0) -> np.ndarray:
        """Return kernel centres (n, 4, 2) for the `cells` at `indices`: the network's, after `steps` of descent."""
        centres = self.network(cells, indices)
        if not steps:
            return centres
        if self.device == CPU:
            return descend(centres, cells, indices, steps)
        return _descend_with_torch(centres, cells, indices, steps, self.device)


@lru_cache(maxsize=2)
def load_centre_finder(checkpoint: Checkpoint, device: str) -> CentreFinder:
    """Load the encoder network in `checkpoint` for `device`. torch is imported only if that is not the CPU."""
    settings = checkpoint.parse_settings(SmoeSettings)
    if settings.autoencoder:
        raise TriptychError("the checkpoint is an autoencoder, which cannot write files", "pass it to `smoe eval`")
    if device == CPU:
        return CentreFinder(CpuNetwork(checkpoint, settings), device)
    from .on_torch import load_network

    return CentreFinder(load_network(checkpoint, settings, device), device)
