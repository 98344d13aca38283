"""The sizes of rawmeta's two networks, which are stored in its checkpoint, and what training and encoding share."""

from dataclasses import dataclass

from ...formats.checkpoint import added_later

#: Elements of the latent that lie within this many bins of their predicted means take those means.
DEAD_ZONE = 0.56
#: The finest and coarsest quantiser steps that the latent is trained for, as multiples of the base's typical residual.
STEP_RATIOS = (2.0, 50.0)
#: The choices for the paper's ablations of the order masks and of the backbone. The first of each is the default.
ORDERS = ("learned", "reversed", "fixed", "none")
BACKBONES = ("asymmetric", "downsampling", "wide-downsampling", "full-resolution")

#: By version of the format, for each plane: the residual network's input features, and how many are differences.
_FEATURE_COUNTS = {1: (24, 37, 38, 42), 2: (32, 47, 48, 52)}
_DIFFERENCE_COUNTS = {1: (17, 28, 29, 33), 2: (23, 35, 36, 40)}
_SCALES = 4


@dataclass(frozen=True)
class ResidualSettings:
    """The shape of the residual layer's network."""

    #: The sizes of the hidden layers of each plane's perceptron.
    widths: tuple[int, ...]
    #: Whether it writes version 2 of the format. The name is covered by checkpoints' hashes; code should use `version`.
    wide: bool = added_later(False)

    def __post_init__(self) -> None:
        if not self.widths or min(self.widths) < 1:
            raise ValueError("the residual network needs a hidden layer, and no empty one")

    @property
    def version(self) -> int:
        """The version of the format that the network writes. Version 2 has more context and a near-Gaussian model."""
        return 2 if self.wide else 1

    @property
    def difference_counts(self) -> tuple[int, ...]:
        """For each plane, how many of the residual network's input features are differences. They come first."""
        return _DIFFERENCE_COUNTS[self.version]

    @property
    def feature_counts(self) -> tuple[int, ...]:
        """For each plane, how many input features the residual network takes."""
        return _FEATURE_COUNTS[self.version]


@dataclass(frozen=True)
class LatentSettings:
    """The shape of the latent's networks."""

    #: Feature channels at the full resolution of the four planes, and at 1/2, 1/4 and 1/8 of it.
    widths: tuple[int, ...]
    #: The channels of the hyper-latent.
    hyper_channels: int
    #: The channels in which the context model summarises the guide, or a coded position.
    summary_width: int
    #: The hidden channels of the latent's context model.
    entropy_width: int
    #: One of `ORDERS`. `fixed` leaves the order masks to the noise table, and `none` codes all positions in one pass.
    order: str = "learned"
    #: Whether the context model predicts each element's bin width. If not, every bin is one quantiser step wide.
    adaptive_bins: bool = True
    #: One of `BACKBONES`: the kind of analysis and synthesis network.
    backbone: str = "asymmetric"

    def __post_init__(self) -> None:
        sizes = (*self.widths, self.hyper_channels, self.summary_width, self.entropy_width)
        if len(self.widths) != _SCALES or min(sizes) < 2:
            raise ValueError("the latent network needs four widths, and none under 2")
        if self.order not in ORDERS or self.backbone not in BACKBONES:
            raise ValueError("the order or the backbone is unknown")


@dataclass(frozen=True)
class RawmetaSettings:
    """The settings of both networks, as a checkpoint stores them."""

    residual: ResidualSettings
    latent: LatentSettings


@dataclass(frozen=True)
class LightSettings:
    """The shape of the light layer's network, which has a checkpoint of its own."""

    #: The sizes of the perceptron's hidden layers.
    light_widths: tuple[int, ...]

    def __post_init__(self) -> None:
        if not self.light_widths or min(self.light_widths) < 1:
            raise ValueError("the light network needs a hidden layer, and no empty one")


#: The preset that trains the light layer's network, and its settings.
LIGHT_PRESET = "light"
LIGHT_SETTINGS = LightSettings((6,))

PRESETS = {
    "standard": RawmetaSettings(
        ResidualSettings((72, 36), wide=True),
        LatentSettings((24, 32, 48, 64), hyper_channels=12, summary_width=32, entropy_width=96),
    ),
    "paper": RawmetaSettings(
        ResidualSettings((128, 64, 32), wide=True),
        LatentSettings((96, 128, 192, 192), hyper_channels=64, summary_width=128, entropy_width=256),
    ),
}
