"""The sizes of rawmeta's two networks. They are stored in its checkpoint."""

from dataclasses import dataclass

from ...formats.checkpoint import added_later

#: Samples along one side of a latent position, and latent positions along one side of a hyper-latent one.
BLOCK = 16
HYPER_BLOCK = 4
#: A latent position has a channel for each of its samples: with fewer, the quality has a ceiling.
CHANNELS = BLOCK * BLOCK
#: The float transforms work on a plane for each site of a 2x2 cell. Their guide network takes this many features there.
PLANES, GUIDE_FEATURES = 4, 22
#: How many latent positions away an input can still change an output, to well within a level.
REACH = 8
#: The latent channels of the plain downsampling backbone.
NARROW_CHANNELS = CHANNELS // 4
#: The lowest frequencies, whose means are also predicted linearly from their neighbours.
SMOOTH_CHANNELS = 12
MASK_STEPS = 4
NOISE_TABLE_SIDE = 8
ORDER_WIDTH = 16
#: Bin widths run from `2 ** -BIN_OCTAVES` to `2 ** BIN_OCTAVES`.
BIN_OCTAVES = 1
#: Elements of the latent that lie within this many bins of their means take them.
DEAD_ZONE = 0.56
#: The quantiser steps that the latent is trained for, as multiples of the base's typical residual.
STEP_RATIOS = (2.0, 50.0)
#: What the latent's probability model knows of the guide at each position.
SUMMARY_FEATURES = 54
#: The most that a hidden unit of the residual network gives.
HIDDEN_LIMIT = 32
ORDERS = ("learned", "reversed", "fixed", "none")
BACKBONES = ("asymmetric", "downsampling", "wide-downsampling", "full-resolution")


@dataclass(frozen=True)
class ResidualSettings:
    #: The hidden layers of each plane's perceptron.
    widths: tuple[int, ...]
    #: Whether it has the wider context and the bell-shaped distribution, and so writes version 2 of the format.
    wide: bool = added_later(False)

    def __post_init__(self) -> None:
        if not self.widths or min(self.widths) < 1:
            raise ValueError("the residual network needs a hidden layer, and no empty one")

    @property
    def difference_counts(self) -> tuple[int, ...]:
        """For each plane, how many of its features are differences. They come first."""
        return (23, 35, 36, 40) if self.wide else (17, 28, 29, 33)

    @property
    def feature_counts(self) -> tuple[int, ...]:
        return (32, 47, 48, 52) if self.wide else (24, 37, 38, 42)


@dataclass(frozen=True)
class LatentSettings:
    #: Feature channels at the full resolution of the four planes, and at 1/2, 1/4 and 1/8 of it.
    widths: tuple[int, ...]
    hyper_channels: int
    summary_width: int
    entropy_width: int
    #: For the paper's ablation. `fixed` leaves the masks to the noise table; `none` codes all in one step.
    order: str = "learned"
    adaptive_bins: bool = True
    backbone: str = "asymmetric"

    def __post_init__(self) -> None:
        sizes = (*self.widths, self.hyper_channels, self.summary_width, self.entropy_width)
        if len(self.widths) != 4 or min(sizes) < 2:
            raise ValueError("the latent network needs four widths, and none under 2")
        if self.order not in ORDERS or self.backbone not in BACKBONES:
            raise ValueError("the order or the backbone is unknown")


@dataclass(frozen=True)
class RawmetaSettings:
    residual: ResidualSettings
    latent: LatentSettings


PRESETS = {
    "standard": RawmetaSettings(ResidualSettings((72, 36), wide=True), LatentSettings((24, 32, 48, 64), 12, 32, 96)),
    "paper": RawmetaSettings(
        ResidualSettings((128, 64, 32), wide=True), LatentSettings((96, 128, 192, 192), 64, 128, 256)
    ),
}
