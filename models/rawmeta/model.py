"""rawmeta's two networks, which share a checkpoint."""

from torch import nn

from ...formats.checkpoint import Checkpoint
from ..weights import to_checkpoint
from .latent import LatentNetwork
from .residual import ResidualNetwork
from .settings import RawmetaSettings


class RawmetaModel(nn.Module):
    def __init__(self, settings: RawmetaSettings) -> None:
        super().__init__()
        self.settings = settings
        self.latent = LatentNetwork(settings.latent)
        self.residual = ResidualNetwork(settings.residual)

    def checkpoint(self) -> Checkpoint:
        return to_checkpoint("rawmeta", self.settings, self, ("latent.entropy", "residual"), ("analysis.",))
