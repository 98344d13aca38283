"""The part of a slic checkpoint that a decoder needs, ready for use."""

from dataclasses import dataclass
from functools import lru_cache

from ....formats.checkpoint import Checkpoint
from ....models.distribution import ONE
from ....models.slic.settings import BLOCK, SlicSettings
from ...common.chunks import SLIC_MAX_LEVEL
from ...common.layers import Weights
from ...common.rate_control import MAX_QUALITY
from .context import IntegerEntropyModel
from .synthesis import Synthesis

#: Each branch's name in a checkpoint, and its planes. Chroma is guided by luma.
BRANCHES = (("luma", 1), ("chroma", 2))


def level_of(quality: float) -> int:
    """The user's quality as a file holds it."""
    return round(quality / MAX_QUALITY * SLIC_MAX_LEVEL)


def network_quality(level: int) -> float:
    """That level as the networks take it, from -1 to 1."""
    return level / ONE - 1


def latent_shape(height: int, width: int) -> tuple[int, int]:
    return -(-height // BLOCK), -(-width // BLOCK)


@dataclass(frozen=True, eq=False)
class Network:
    checkpoint: Checkpoint
    settings: SlicSettings
    #: For luma and for chroma.
    entropy: list[IntegerEntropyModel]
    synthesis: list[Synthesis]


@lru_cache(maxsize=2)
def load(checkpoint: Checkpoint) -> Network:
    settings, weights = checkpoint.parse_settings(SlicSettings), Weights(checkpoint.tensors)
    network = Network(checkpoint, settings, [], [])
    for name, planes in BRANCHES:
        own = getattr(settings, name)
        network.entropy.append(IntegerEntropyModel(own, planes, checkpoint.tensors, f"{name}.entropy"))
        network.synthesis.append(Synthesis(weights / name, own, planes, guided=name == "chroma"))
    return network
