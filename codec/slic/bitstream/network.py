"""A slic checkpoint, ready for use."""

from dataclasses import dataclass
from functools import lru_cache

import torch

from ....formats.checkpoint import Checkpoint
from ....models.distribution import ONE
from ....models.slic.model import SlicModel
from ....models.slic.settings import SlicSettings
from ....models.weights import ready
from ...common.chunks import SLIC_MAX_LEVEL
from ...common.rate_control import MAX_QUALITY
from .context import IntegerEntropyModel


def level_of(quality: float) -> int:
    return round(quality / MAX_QUALITY * SLIC_MAX_LEVEL)


@dataclass(frozen=True)
class Network:
    model: SlicModel
    #: The integer probability models of luma and chroma.
    exact: tuple[IntegerEntropyModel, IntegerEntropyModel]
    hash: bytes
    device: torch.device

    def quality(self, level: int) -> torch.Tensor:
        return torch.full((1, 1, 1, 1), level / ONE - 1, device=self.device)


@lru_cache(maxsize=2)
def load(checkpoint: Checkpoint, device: torch.device) -> Network:
    settings = checkpoint.parse_settings(SlicSettings)
    exact = (
        IntegerEntropyModel(settings.luma, 1, checkpoint.tensors, "luma.entropy"),
        IntegerEntropyModel(settings.chroma, 2, checkpoint.tensors, "chroma.entropy"),
    )
    return Network(ready(SlicModel(settings), checkpoint.tensors, device), exact, checkpoint.hash, device)
