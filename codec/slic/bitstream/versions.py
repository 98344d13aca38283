"""The versions of slic's format, and the parts of the decoder in which they differ.

A checkpoint decides the version that it writes, and `version_of` is asked once, when the checkpoint is loaded. It also
reads any earlier version that has the same networks. To add a version, add an entry here and one in
`encoder/versions.py` for the encoder's parts. New networks also need a torch model in `models/slic/model.py`.
"""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ....models.slic.settings import BranchSettings, SlicSettings
from ...common.layers import Weights
from .colour import fixed_colour_matrices, learned_colour_matrices
from .dequantiser import Dequantiser, DequantiserV1, DequantiserV2


@dataclass(frozen=True)
class FormatVersion:
    """One version of the format, as the parts that a decoder uses for it."""

    #: The version in a file's header.
    number: int
    #: The version that brought its networks, as a checkpoint's settings state it.
    networks: int
    #: Whether a file stores a tune after its quality.
    has_tunes: bool
    #: The most rows of latent positions in the tile of one ANS stream.
    tile_rows: int
    #: Whether a file may state a lower limit of its own, and may have a sample range and parts in JPEG XL.
    is_extended: bool
    #: Reads each tune's matrix from RGB to YUV, (tunes, 3, 3), from the checkpoint's weights.
    colour_matrices: Callable[[Weights], np.ndarray]
    #: Makes a branch's dequantiser from the branch's weights, its settings and its number of planes.
    dequantiser: Callable[[Weights, BranchSettings, int], Dequantiser]


V1 = FormatVersion(
    number=1,
    networks=1,
    has_tunes=False,
    tile_rows=128,
    is_extended=False,
    colour_matrices=fixed_colour_matrices,
    dequantiser=DequantiserV1,
)
V2 = FormatVersion(
    number=2,
    networks=2,
    has_tunes=True,
    tile_rows=64,  # Chroma waits for its luma, so it takes more tiles to keep the cores busy.
    is_extended=False,
    colour_matrices=learned_colour_matrices,
    dequantiser=DequantiserV2,
)
V3 = dataclasses.replace(V2, number=3, is_extended=True)
VERSIONS = {version.number: version for version in (V1, V2, V3)}


def version_of(settings: SlicSettings) -> FormatVersion:
    """Return the format version that a checkpoint with these settings writes: the newest for its networks."""
    return [version for version in VERSIONS.values() if version.networks == settings.version][-1]
