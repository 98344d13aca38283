"""The fixed numbers and the settings of slic's texture layer, which its torch module and its decoder share."""

from dataclasses import dataclass
from functools import cache

import numpy as np

from .slic_constants import BLOCK

#: The name under which the texture layer's checkpoints are stored and registered.
TEXTURE_CODEC = "slic-texture"
#: A block's spectrum is summed in rings, which end at these distances from the DC term, and in sectors of direction.
_RING_EDGES = (2.5, 4.5, 7.5, 11.5)
_SECTORS = 3
BANDS = (len(_RING_EDGES) + 1) * _SECTORS
#: A band's feature is `log(energy + ENERGY_FLOOR) * ENERGY_GAIN + ENERGY_OFFSET`, with energy in squared 8-bit levels.
ENERGY_FLOOR = 0.25
ENERGY_GAIN = 1 / 4
ENERGY_OFFSET = -1 / 2
#: Beside its bands, each block tells the networks the quality, its entry in the step map and its brightness.
BLOCK_FACTS = 3
#: These bring the networks' inputs to about unit size.
STEP_INDEX_GAIN = 1 / 4
BRIGHTNESS_GAIN = 2
SCALE_INDEX_CENTRE = 20
SCALE_INDEX_GAIN = 1 / 12
DETAIL_GAIN = 16
NOISE_GAIN = 64
#: A noise coefficient is uniform over a range of `NOISE_RANGE * exp(log amplitude)`, where white is 1.
NOISE_RANGE = 2 / 255
MAX_LOG_AMPLITUDE = 4
#: The factor between the last layer's outputs and the change to the picture.
CORRECTION_GAIN = 1 / 32
#: The side latent has one position for this many blocks each way, and its symbols lie within this of zero.
SIDE_STRIDE = 2
MAX_SIDE_SYMBOL = 127


@dataclass(frozen=True)
class TextureSettings:
    """The sizes of a texture model. They are stored in its checkpoint."""

    #: How many of luma's latent channels pass their scale index to the model.
    scale_channels: int = 72
    #: The channels of the side latent, which tells the decoder what each region has lost.
    side_channels: int = 4
    #: The feature channels for each block of 16 x 16 pixels.
    block_width: int = 64
    #: The feature channels, and the number of residual blocks, for each cell of 4 x 4 pixels.
    cell_width: int = 32
    cell_depth: int = 2

    def __post_init__(self) -> None:
        """Raise `ValueError` unless every layer has a channel, and the depth fits the margin of a decoder's tiles."""
        if min(self.scale_channels, self.side_channels, self.block_width, self.cell_width) < 1:
            raise ValueError("every width must be at least 1")
        if self.cell_depth > 2:
            raise ValueError("the depth may be at most 2")


@cache
def block_dct() -> np.ndarray:
    """Return the orthonormal two-dimensional DCT of a block as a matrix (256, 256), with one frequency in each row."""
    index = np.arange(BLOCK)
    matrix = np.cos(np.pi * (index + 0.5) * index[:, None] / BLOCK) * np.sqrt(2 / BLOCK)
    matrix[0] /= np.sqrt(2)
    return np.kron(matrix, matrix).astype(np.float32)


@cache
def band_means() -> np.ndarray:
    """Return the matrix (BANDS, 256) that turns squared DCT coefficients into each band's mean energy.

    The energies are in squared 8-bit levels, for samples in which white is 1. The DC term is in no band.
    """
    vertical, horizontal = np.divmod(np.arange(BLOCK * BLOCK), BLOCK)
    ring = np.searchsorted(_RING_EDGES, np.hypot(vertical, horizontal))
    sector = (np.arctan2(vertical, horizontal) / (np.pi / 2) * _SECTORS).astype(int).clip(0, _SECTORS - 1)
    members = (ring * _SECTORS + sector == np.arange(BANDS)[:, None]).astype(np.float32)
    members[:, 0] = 0
    return 255**2 * members / members.sum(1, keepdims=True)
