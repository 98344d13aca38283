"""The part of a slic checkpoint that a decoder needs, ready for use."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from ....formats.checkpoint import Checkpoint
from ....formats.slic_constants import BLOCK
from ....models.slic.settings import SlicSettings
from ...common.layers import Weights
from .context import IntegerEntropyModel
from .synthesis import Synthesis
from .versions import FormatVersion, version_of

#: Each branch's name in a checkpoint, and its number of planes. A branch's index is 0 for luma and 1 for chroma.
BRANCHES = (("luma", 1), ("chroma", 2))


def latent_shape(height: int, width: int) -> tuple[int, int]:
    """Return the rows and columns of latent positions that cover a picture of `height` by `width` pixels."""
    return -(-height // BLOCK), -(-width // BLOCK)


@dataclass(frozen=True, eq=False)
class Network:
    """A checkpoint's decoder networks, which run without torch."""

    checkpoint: Checkpoint
    settings: SlicSettings
    version: FormatVersion
    #: Luma's, then chroma's.
    entropy: list[IntegerEntropyModel]
    #: Luma's, then chroma's.
    synthesis: list[Synthesis]
    #: Each tune's matrix from RGB to YUV: (tunes, 3, 3).
    colour_matrices: np.ndarray


@lru_cache(maxsize=2)
def load_network(checkpoint: Checkpoint) -> Network:
    """Build the decoder's networks from a slic checkpoint, with the parts of the checkpoint's format version."""
    settings = checkpoint.parse_settings(SlicSettings)
    version = version_of(settings)
    weights = Weights(checkpoint.tensors)
    colour_matrices = version.colour_matrices(weights)
    entropy = []
    synthesis = []
    for (name, plane_count), branch_settings in zip(BRANCHES, settings.branches, strict=True):
        entropy.append(IntegerEntropyModel(branch_settings, plane_count, checkpoint.tensors, f"{name}.entropy"))
        dequantiser = version.dequantiser(weights / name, branch_settings, plane_count)
        synthesis.append(Synthesis(weights / name / "synthesis", branch_settings, plane_count, dequantiser))
    return Network(checkpoint, settings, version, entropy, synthesis, colour_matrices)
