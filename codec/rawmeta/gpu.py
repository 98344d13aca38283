"""The latent's float transforms in torch, for a GPU. They take and give what those of a CPU do."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from ...formats.checkpoint import Checkpoint
from ...models.layers import pack
from ...models.rawmeta.guide_network import Guided
from ...models.rawmeta.latent import LatentNetwork
from ...models.rawmeta.settings import RawmetaSettings
from ...models.torch_state import with_torch
from ...models.weights import ready
from .bitstream.guide_network import GuideView
from .bitstream.synthesis import Synthesised


def _array(tensor: Tensor) -> np.ndarray:
    return tensor[0].permute(1, 2, 0).contiguous().cpu().numpy()


class TorchTransforms:
    def __init__(self, checkpoint: Checkpoint, device: str) -> None:
        settings, self._device = checkpoint.parse_settings(RawmetaSettings).latent, torch.device(device)
        self.network = with_torch(
            device, lambda: ready(LatentNetwork(settings), checkpoint.tensors, self._device, "latent.")
        )

    def _tensor(self, array: np.ndarray) -> Tensor:
        return torch.from_numpy(np.atleast_3d(array).astype(np.float32)).to(self._device).permute(2, 0, 1)[None]

    def guide(self, view: GuideView) -> Guided:
        def work() -> Guided:
            base, rgb, step, typical = (
                self._tensor(np.asarray(each)) for each in (view.base, view.rgb, view.step, view.typical)
            )
            return self.network.guide(base / view.white, rgb / 255, step, typical)

        return with_torch(self._device, work)

    def analysis(self, light: np.ndarray, guided: Guided) -> np.ndarray:
        return with_torch(self._device, lambda: _array(self.network.analysis(self._tensor(light), guided)))

    def synthesis(self, latent: np.ndarray, guided: Guided) -> Callable[[slice], Synthesised]:
        def work() -> list[np.ndarray]:
            planes = pack(self.network.synthesis(self._tensor(latent), guided), 2)
            return [_array(each) for each in (planes, guided.planes, guided.hidden, guided.clipped)]

        arrays = with_torch(self._device, work)
        return lambda rows: Synthesised(*(each[rows] for each in arrays))
