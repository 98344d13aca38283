"""The latent's float transforms in torch, for a GPU. They take and give the same arrays as those for a CPU."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from ...formats.checkpoint import Checkpoint
from ...models.layers import space_to_depth
from ...models.rawmeta.guide_network import GuideOutputs
from ...models.rawmeta.latent import LatentNetwork
from ...models.rawmeta.settings import RawmetaSettings
from ...models.torch_state import with_torch
from ...models.weights import load_for_inference
from .bitstream.guide_network import GuideInputs
from .bitstream.synthesis import SynthesisStrip


def _to_array(tensor: Tensor) -> np.ndarray:
    """Convert a tensor (1, channels, rows, columns) on any device to an array (rows, columns, channels)."""
    return tensor[0].permute(1, 2, 0).contiguous().cpu().numpy()


class TorchTransforms:
    """The guide, analysis and synthesis networks of a checkpoint, on one torch device."""

    def __init__(self, checkpoint: Checkpoint, device: str) -> None:
        settings = checkpoint.parse_settings(RawmetaSettings).latent
        self._device = torch.device(device)
        self.network = with_torch(
            device, lambda: load_for_inference(LatentNetwork(settings), checkpoint.tensors, self._device, "latent.")
        )

    def _to_tensor(self, values: np.ndarray | float) -> Tensor:
        """Convert a number, a plane or (rows, columns, channels) to a float tensor (1, channels, rows, columns)."""
        return torch.from_numpy(np.atleast_3d(values).astype(np.float32)).to(self._device).permute(2, 0, 1)[None]

    def guide(self, inputs: GuideInputs) -> GuideOutputs:
        """Run the guide network on a part of the base and the warped guide. The result stays on the device."""

        def run() -> GuideOutputs:
            base = self._to_tensor(inputs.base) / inputs.white
            rgb = self._to_tensor(inputs.rgb) / 255
            return self.network.guide(base, rgb, self._to_tensor(inputs.step), self._to_tensor(inputs.typical_residual))

        return with_torch(self._device, run)

    def analysis(self, light: np.ndarray, guided: GuideOutputs) -> np.ndarray:
        """Return the latent (rows, columns, channels), in quantiser steps, of `light`, a mosaic scaled to 0 to 1.

        `guided` is what the guide network gave for the same part of the picture.
        """
        return with_torch(self._device, lambda: _to_array(self.network.analysis(self._to_tensor(light), guided)))

    def synthesis(self, latent: np.ndarray, guided: GuideOutputs) -> Callable[[slice], SynthesisStrip]:
        """Run the synthesis network on `latent`, and return a function that gives any rows of the resulting planes.

        `latent` is (rows, columns, channels) in quantiser steps, and `guided` what the guide network gave there.
        """

        def run() -> list[np.ndarray]:
            planes = space_to_depth(self.network.synthesis(self._to_tensor(latent), guided), 2)
            return [_to_array(tensor) for tensor in (planes, guided.planes, guided.hidden, guided.clipped)]

        arrays = with_torch(self._device, run)
        return lambda rows: SynthesisStrip(*(array[rows] for array in arrays))
