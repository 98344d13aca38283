"""rawmeta's networks: the latent's and the residual layer's, which share a checkpoint, and the light layer's."""

from torch import nn

from ...formats.checkpoint import Checkpoint
from ...formats.rawmeta_constants import LIGHT_DIFFERENCES, LIGHT_FEATURES
from ..weights import to_checkpoint
from .latent import LatentNetwork
from .residual import PlaneNetwork, ResidualNetwork
from .settings import LightSettings, RawmetaSettings

#: The modules that choose probabilities, and so are also stored as integers.
_INTEGER_MODULES = ("latent.entropy", "residual")
#: Modules with this in their names only serve the encoder, and need no integer copy.
_ENCODER_ONLY = ("analysis.",)


class RawmetaModel(nn.Module):
    """The latent's networks and the residual layer's, for training."""

    def __init__(self, settings: RawmetaSettings) -> None:
        super().__init__()
        self.settings = settings
        self.latent = LatentNetwork(settings.latent)
        self.residual = ResidualNetwork(settings.residual)

    def checkpoint(self) -> Checkpoint:
        """Export the settings and the present weights, with integer copies of those that choose probabilities."""
        return to_checkpoint("rawmeta", self.settings, self, _INTEGER_MODULES, _ENCODER_ONLY)


class LightModel(nn.Module):
    """The light layer's network, for training. One perceptron serves every pass."""

    def __init__(self, settings: LightSettings) -> None:
        super().__init__()
        self.settings = settings
        self.light = PlaneNetwork((LIGHT_FEATURES, *settings.light_widths), LIGHT_DIFFERENCES)

    def checkpoint(self) -> Checkpoint:
        """Export the settings and the present weights, with their integer copies."""
        return to_checkpoint("rawmeta", self.settings, self, ("light",))
