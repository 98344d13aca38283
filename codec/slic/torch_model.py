"""A checkpoint as torch's modules: for GPUs, and for what needs gradients. Use them only within `run`."""

from collections.abc import Callable
from functools import partial
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

from ...models.slic.model import Branch, SlicModel
from ...models.slic.settings import BLOCK
from ...models.torch_state import with_torch
from ...models.weights import ready
from ..common.tiling import Window, scaled
from .bitstream.network import Network

Result = TypeVar("Result")


class TorchModel:
    def __init__(self, network: Network, device: str) -> None:
        self.device = torch.device(device)
        self.model = self.run(lambda: ready(SlicModel(network.settings), network.checkpoint.tensors, self.device))
        self.branches = self.model.luma, self.model.chroma
        #: These stand in for the twins of `encoder/analysis.py` and `bitstream/synthesis.py`.
        self.analysis = [partial(self._analyse, branch) for branch in self.branches]
        self.synthesis = [partial(self._synthesise, branch) for branch in self.branches]

    def run(self, work: Callable[[], Result]) -> Result:
        return with_torch(self.device, work)

    def tensor(self, array: np.ndarray) -> Tensor:
        """A batch of one."""
        return torch.from_numpy(array.astype(np.float32))[None].to(self.device)

    def quality(self, quality: float) -> Tensor:
        return torch.full((1, 1, 1, 1), quality, device=self.device)

    def _inputs(
        self, values: np.ndarray, quality: float, guide: np.ndarray | None
    ) -> tuple[Tensor, Tensor, Tensor | None]:
        return self.tensor(values), self.quality(quality), None if guide is None else self.tensor(guide)

    def _analyse(
        self, branch: Branch, planes: np.ndarray, quality: float, guide: np.ndarray | None, window: Window
    ) -> np.ndarray:
        latent = self.run(lambda: branch.analysis(*self._inputs(planes, quality, guide))[0].cpu().numpy())
        return latent.transpose(1, 2, 0)[window]

    def _synthesise(
        self, branch: Branch, symbols: np.ndarray, quality: float, guide: np.ndarray | None, window: Window
    ) -> np.ndarray:
        planes = self.run(lambda: branch.synthesise(*self._inputs(symbols, quality, guide))[0].cpu().numpy())
        return planes[:, *scaled(window, BLOCK)]
