"""The layout of an smoe encoder network, which its checkpoint stores, and the constants of its input and output."""

from dataclasses import dataclass
from itertools import pairwise
from math import prod

from ...formats.smoe_constants import KERNELS

#: The side of the paper's blocks, in pixels.
BLOCK_SIZE = 16
#: The network's outputs for a block: the y and x of each kernel's centre, and then each kernel's expert.
BOTTLENECK = 3 * KERNELS
#: A normalising network sees blocks shrunk to this side, since four kernels draw nothing finer.
NORMALISED_SIDE = BLOCK_SIZE // 2
#: Added to a block's variance, for samples from 0 to 1, so that a flat block's contrast is not zero.
MIN_VARIANCE = 1e-6
#: A network that does not normalise sees samples from 0 to 1 as `INPUT_GAIN * (sample - 0.5)`.
INPUT_GAIN = 4
#: The bits of a block's orientation. Mirroring is applied before transposition.
MIRROR_ROWS = 1
MIRROR_COLUMNS = 2
TRANSPOSE = 4
ORIENTATIONS = 8
#: The taps of a 3x3 convolution.
_CONVOLUTION_TAPS = 9


@dataclass(frozen=True)
class SmoeSettings:
    """The layout of a network: 3x3 convolutions, then dense layers, then the bottleneck."""

    #: The output channels of each convolution.
    filters: tuple[int, ...]
    #: The width of each dense layer before the bottleneck.
    dense: tuple[int, ...]
    #: Whether blocks are halved, scaled to unit contrast and turned to one orientation before the network sees them.
    normalise: bool
    #: The paper's baseline: a mirrored network in place of the SMoE decoder. It cannot write files.
    autoencoder: bool = False

    def __post_init__(self) -> None:
        """Refuse a layout that has no dense layer, or a layer without outputs."""
        if not self.dense:
            raise ValueError("there must be a dense layer")
        if min((*self.filters, *self.dense)) < 1:
            raise ValueError("no layer may be empty")

    @property
    def side(self) -> int:
        """The side, in samples, of the blocks that the network's first layer takes."""
        return NORMALISED_SIDE if self.normalise else BLOCK_SIZE

    @property
    def channels(self) -> list[int]:
        """The channels of the grey input, and then those after each convolution."""
        return [1, *self.filters]

    @property
    def widths(self) -> list[int]:
        """The width of the first dense layer's input, and then that of each dense layer's output."""
        return [self.channels[-1] * self.side**2, *self.dense, BOTTLENECK]

    @property
    def multiply_adds(self) -> int:
        """The number of multiply-adds that the encoder network takes for one block."""
        convolutions = _CONVOLUTION_TAPS * self.side**2 * sum(map(prod, pairwise(self.channels)))
        return convolutions + sum(map(prod, pairwise(self.widths)))


#: The layouts that `smoe train --preset` offers.
PRESETS = {
    "standard": SmoeSettings((), (256, 256, 192, 128), normalise=True),
    "realtime": SmoeSettings((), (96, 64), normalise=True),
    "streams": SmoeSettings((), (96, 64), normalise=True),
    "paper": SmoeSettings((16, 32, 64, 128, 256, 512), (512, 256, 128, 64), normalise=False),
    "autoencoder": SmoeSettings((), (256, 256, 192, 128), normalise=False, autoencoder=True),
}
