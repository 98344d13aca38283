"""The latent's networks from a checkpoint: ours on a CPU, or torch's on a GPU."""

from functools import lru_cache
from typing import TYPE_CHECKING

from ...formats.checkpoint import Checkpoint
from ...models.rawmeta.settings import RawmetaSettings
from ..common.devices import CPU, pick_device
from ..common.layers import Weights
from .bitstream.guide_network import GuideNetwork
from .bitstream.latent import LatentNetworks
from .bitstream.latent_context import IntegerLatentEntropy
from .bitstream.synthesis import Synthesis

if TYPE_CHECKING:
    from .gpu import TorchTransforms

#: Latent positions along the side of a transform's tile. A CPU holds about 15 kB for each, and torch four times that.
_CPU_TILE, _GPU_TILE = 136, 80
#: Multiply-adds of the guide network and the synthesis, for each sample and each square of the finest width.
_PRODUCTS = 16


def latent_device(checkpoint: Checkpoint, name: str, samples: int) -> str:
    """Where `name` puts the work on a mosaic of this size."""
    return pick_device(name, _PRODUCTS * samples * checkpoint.parse_settings(RawmetaSettings).latent.widths[0] ** 2)


@lru_cache(maxsize=2)
def torch_transforms(checkpoint: Checkpoint, device: str) -> "TorchTransforms":
    from .gpu import TorchTransforms

    return TorchTransforms(checkpoint, device)


@lru_cache(maxsize=2)
def load_latent(checkpoint: Checkpoint, device: str) -> LatentNetworks:
    """`device` comes from `latent_device`."""
    settings = checkpoint.parse_settings(RawmetaSettings).latent
    entropy, width = IntegerLatentEntropy(settings, checkpoint.tensors), settings.widths[0]
    if device != CPU:
        transforms = torch_transforms(checkpoint, device)
        return LatentNetworks(entropy, transforms.guide, transforms.synthesis, width, _GPU_TILE)
    weights = Weights(checkpoint.tensors, "latent.")
    guide, synthesis = GuideNetwork(weights / "guide", settings.widths), Synthesis(weights / "synthesis", settings)
    return LatentNetworks(entropy, guide, synthesis, width, _CPU_TILE)
