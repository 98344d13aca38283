"""The part of a slic checkpoint that a decoder needs, ready for use."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from ....formats.checkpoint import Checkpoint
from ....models.slic.settings import BLOCK, SlicSettings
from ...common.layers import Weights
from .colour import colour_matrices
from .context import IntegerEntropyModel
from .synthesis import Synthesis

#: Each branch's name in a checkpoint, and its planes. Chroma is guided by luma.
BRANCHES = (("luma", 1), ("chroma", 2))


def latent_shape(height: int, width: int) -> tuple[int, int]:
    return -(-height // BLOCK), -(-width // BLOCK)


@dataclass(frozen=True, eq=False)
class Network:
    checkpoint: Checkpoint
    settings: SlicSettings
    #: For luma and for chroma.
    entropy: list[IntegerEntropyModel]
    synthesis: list[Synthesis]
    #: For each tune, the matrix that takes RGB to the planes.
    colour: np.ndarray

    @property
    def version(self) -> int:
        """That of its files."""
        return 2 if self.settings.tuned else 1


@lru_cache(maxsize=2)
def load(checkpoint: Checkpoint) -> Network:
    settings, weights = checkpoint.parse_settings(SlicSettings), Weights(checkpoint.tensors)
    network = Network(checkpoint, settings, [], [], colour_matrices(weights, settings.tuned))
    for name, planes in BRANCHES:
        own = getattr(settings, name)
        network.entropy.append(IntegerEntropyModel(own, planes, checkpoint.tensors, f"{name}.entropy"))
        network.synthesis.append(Synthesis(weights / name, own, planes))
    return network
