"""The sizes of an smoe encoder network. They are stored in its checkpoint."""

from dataclasses import dataclass
from itertools import pairwise
from math import prod

BLOCK = 16
KERNELS = 4
#: The network gives a centre and an expert for each kernel.
BOTTLENECK = 3 * KERNELS
#: The side of the blocks that a normalising network really looks at: four kernels draw nothing finer.
COARSE_BLOCK = BLOCK // 2
#: Keeps a flat block's contrast above zero, for samples from 0 to 1.
LEAST_VARIANCE = 1e-6
#: `S` of the paper's equation 5, for coordinates that run from 0 to 1 across a block.
BANDWIDTH = 32.0


@dataclass(frozen=True)
class SmoeSettings:
    #: Widths of the 3x3 convolutions, then of the dense layers before the bottleneck.
    filters: tuple[int, ...]
    dense: tuple[int, ...]
    #: Whether blocks are halved, scaled to unit contrast and turned to one pose before the network sees them.
    normalise: bool
    #: The paper's baseline: a mirrored network in place of the SMoE decoder. It cannot write files.
    autoencoder: bool = False

    def __post_init__(self) -> None:
        if not self.dense or min((*self.filters, *self.dense)) < 1:
            raise ValueError("there must be a dense layer, and no empty one")

    @property
    def side(self) -> int:
        """Of the blocks that the first layer takes."""
        return COARSE_BLOCK if self.normalise else BLOCK

    @property
    def channels(self) -> list[int]:
        """Before and after each convolution."""
        return [1, *self.filters]

    @property
    def widths(self) -> list[int]:
        """Before and after each dense layer."""
        return [self.channels[-1] * self.side**2, *self.dense, BOTTLENECK]

    @property
    def products(self) -> int:
        """Multiply-adds for one block."""
        convolutions = 9 * self.side**2 * sum(map(prod, pairwise(self.channels)))
        return convolutions + sum(map(prod, pairwise(self.widths)))


PRESETS = {
    "standard": SmoeSettings((), (256, 256, 192, 128), normalise=True),
    "realtime": SmoeSettings((), (96, 64), normalise=True),
    "paper": SmoeSettings((16, 32, 64, 128, 256, 512), (512, 256, 128, 64), normalise=False),
    "autoencoder": SmoeSettings((), (256, 256, 192, 128), normalise=False, autoencoder=True),
}
