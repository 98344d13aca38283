"""A checkpoint's float transforms on one device: in numpy and C on a CPU, and as torch's modules on a GPU."""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import TYPE_CHECKING

import numpy as np

from ...formats.checkpoint import Checkpoint
from ..common.devices import CPU, pick_device
from .bitstream.dequantiser import Symbols
from .bitstream.network import Network, load_network
from .bitstream.setting import Setting
from .bitstream.synthesis import synthesise

if TYPE_CHECKING:
    from .torch_model import TorchModel

#: About what the standard model's analysis takes, and its synthesis too.
_MULTIPLY_ADDS_PER_PIXEL = 12_000


@dataclass(frozen=True)
class Transforms:
    """A checkpoint's networks, and the device on which their float transforms run."""

    network: Network
    device: str

    @cached_property
    def torch(self) -> "TorchModel":
        """The same checkpoint as torch's modules on this device. Torch is imported only when this is first used."""
        from .torch_model import TorchModel

        return TorchModel(self.network, self.device)

    def synthesise(self, symbols: Symbols, setting: Setting, pixels: np.ndarray) -> np.ndarray:
        """Turn a picture's `symbols` into pixels at its quality and tune. Fill the array `pixels`, and return it."""
        branches = self.network.synthesis if self.device == CPU else self.torch.synthesis
        matrix = self.network.colour_matrices[setting.tune]
        return synthesise(branches, self.network.settings.reach, matrix, symbols, setting, pixels)


@lru_cache(maxsize=2)
def _cached_transforms(checkpoint: Checkpoint, device: str) -> Transforms:
    """Return a checkpoint's transforms on `device`, from a cache, so that a batch loads them only once."""
    return Transforms(load_network(checkpoint), device)


def load_transforms(checkpoint: Checkpoint, device: str, pixel_count: int) -> Transforms:
    """Load a checkpoint's transforms on `device`. For "auto", the `pixel_count` to be processed decides the device."""
    return _cached_transforms(checkpoint, pick_device(device, _MULTIPLY_ADDS_PER_PIXEL * pixel_count))
