"""Loading the latent's networks from a checkpoint: our own implementation on a CPU, or torch's on a GPU."""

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
_CPU_TILE_SIDE = 136
_GPU_TILE_SIDE = 80
#: The guide network and the synthesis take this many multiply-adds a sample, times the square of their finest width.
_MULTIPLY_ADDS = 16


def latent_device(checkpoint: Checkpoint, requested: str, sample_count: int) -> str:
    """Choose where the `checkpoint`'s latent networks run for a mosaic of `sample_count` samples.

    `requested` is the user's choice of device. If it is "auto", the amount of work decides.
    """
    finest_width = checkpoint.parse_settings(RawmetaSettings).latent.widths[0]
    return pick_device(requested, _MULTIPLY_ADDS * sample_count * finest_width**2)


@lru_cache(maxsize=2)
def torch_transforms(checkpoint: Checkpoint, device: str) -> "TorchTransforms":
    """Load the latent's float networks into torch on `device`. Torch is not imported before this."""
    from .gpu import TorchTransforms

    return TorchTransforms(checkpoint, device)


@lru_cache(maxsize=2)
def load_latent(checkpoint: Checkpoint, device: str) -> LatentNetworks:
    """Load the networks that decode a latent. The float ones run on `device`, which is not "auto"."""
    settings = checkpoint.parse_settings(RawmetaSettings).latent
    entropy = IntegerLatentEntropy(settings, checkpoint.tensors)
    hidden_width = settings.widths[0]
    if device != CPU:
        transforms = torch_transforms(checkpoint, device)
        return LatentNetworks(entropy, transforms.guide, transforms.synthesis, hidden_width, _GPU_TILE_SIDE)
    weights = Weights(checkpoint.tensors, "latent.")
    guide = GuideNetwork(weights / "guide", settings.widths)
    synthesis = Synthesis(weights / "synthesis", settings)
    return LatentNetworks(entropy, guide, synthesis, hidden_width, _CPU_TILE_SIDE)
