"""A checkpoint's float transforms on one device: the twins on a CPU, and torch's own modules on a GPU."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import TYPE_CHECKING

import numpy as np

from ...formats.checkpoint import Checkpoint
from ..common.devices import CPU, pick_device
from .bitstream.network import Network, load
from .bitstream.setting import Setting
from .bitstream.synthesis import Symbols, Synthesiser, synthesise

if TYPE_CHECKING:
    from .torch_model import TorchModel

#: About what either transform of the standard model takes for each pixel, in multiply-adds.
_PRODUCTS = 12_000


@dataclass(frozen=True)
class Transforms:
    network: Network
    device: str

    @cached_property
    def torch(self) -> "TorchModel":
        from .torch_model import TorchModel

        return TorchModel(self.network, self.device)

    @property
    def synthesis(self) -> Sequence[Synthesiser]:
        return self.network.synthesis if self.device == CPU else self.torch.synthesis

    def synthesise(self, symbols: Symbols, setting: Setting, pixels: np.ndarray) -> np.ndarray:
        reach, matrix = self.network.settings.reach, self.network.colour[setting.tune]
        return synthesise(self.synthesis, reach, matrix, symbols, setting, pixels)


@lru_cache(maxsize=2)
def _on_device(checkpoint: Checkpoint, device: str) -> Transforms:
    return Transforms(load(checkpoint), device)


def load_transforms(checkpoint: Checkpoint, device: str, pixels: int) -> Transforms:
    """For work on about this many pixels."""
    return _on_device(checkpoint, pick_device(device, _PRODUCTS * pixels))
