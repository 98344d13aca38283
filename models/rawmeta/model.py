"""rawmeta's two networks, which share a checkpoint."""

from torch import nn

from ...formats.checkpoint import Checkpoint
from ..weights import to_checkpoint
from .latent import LatentNetwork
from .residual import ResidualNetwork
from .settings import RawmetaSettings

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
