"""A checkpoint as torch's modules: for GPUs, and for what needs gradients. Use them only within `run`."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

from ...models.slic.model import SlicModel
from ...models.slic.settings import BLOCK
from ...models.slic.tuned import new_model, step_map_of, with_step_map
from ...models.slic.tuned_entropy import without_step_map
from ...models.torch_state import with_torch
from ...models.weights import ready
from ..common.tiling import Window, scaled
from .bitstream.network import BRANCHES, Network
from .bitstream.setting import Setting
from .bitstream.synthesis import Symbols

Result = TypeVar("Result")


class TorchModel:
    """Branches go by their numbers: 0 for luma, 1 for chroma."""

    def __init__(self, network: Network, device: str) -> None:
        self.network, self.device = network, torch.device(device)
        self.model = self.run(lambda: ready(new_model(network.settings), network.checkpoint.tensors, self.device))
        #: These stand in for the twins of `encoder/analysis.py` and `bitstream/synthesis.py`.
        self.analysis = [partial(self._analyse, branch) for branch in range(len(BRANCHES))]
        self.synthesis = [partial(self._synthesise, branch) for branch in range(len(BRANCHES))]

    def run(self, work: Callable[[], Result]) -> Result:
        return with_torch(self.device, work)

    def tensor(self, array: np.ndarray) -> Tensor:
        """A batch of one."""
        return torch.from_numpy(array.astype(np.float32))[None].to(self.device)

    def given(self, setting: Setting) -> Tensor:
        """The setting as the model takes it: the quality, or with tunes all the conditions."""
        return self.tensor(setting.conditions[None, None, : None if self.network.settings.tuned else 1])

    def latent(self, branch: int, planes: Tensor, setting: Setting, guide: Tensor | None) -> Tensor:
        """(batch, rows, columns, channels), before the steps."""
        model, given = self.model, self.given(setting)
        if isinstance(model, SlicModel):
            return (model.luma, model.chroma)[branch].analysis(planes, given, guide).permute(0, 2, 3, 1)
        coefficients, features = (model.luma, model.chroma)[branch].coefficients(planes, given, guide)
        return (
            coefficients if branch else with_step_map(coefficients, model.step_analysis(coefficients, features, given))
        )

    def planes(self, branch: int, symbols: Sequence[Tensor], setting: Setting, guide: Tensor | None) -> Tensor:
        """One branch's, from its symbols and luma's."""
        model, given = self.model, self.given(setting)
        if isinstance(model, SlicModel):
            return (model.luma, model.chroma)[branch].synthesise(symbols[branch], given, guide)
        own = symbols[1] if branch else without_step_map(symbols[0])
        return (model.luma, model.chroma)[branch].synthesise(own, step_map_of(symbols[0]), given, guide)

    def rgb(self, symbols: Sequence[Tensor], setting: Setting) -> Tensor:
        return self.model.synthesise(symbols[0], symbols[1] if len(symbols) > 1 else None, self.given(setting))

    def _analyse(
        self, branch: int, planes: np.ndarray, setting: Setting, guide: np.ndarray | None, window: Window
    ) -> np.ndarray:
        def work() -> np.ndarray:
            luma = None if guide is None else self.tensor(guide)
            return self.latent(branch, self.tensor(planes), setting, luma)[0].cpu().numpy()

        return self.run(work)[window]

    def _synthesise(
        self, branch: int, symbols: Symbols, setting: Setting, guide: np.ndarray | None, window: Window
    ) -> np.ndarray:
        def work() -> np.ndarray:
            luma = None if guide is None else self.tensor(guide)
            return self.planes(branch, [self.tensor(each) for each in symbols], setting, luma)[0].cpu().numpy()

        return self.run(work)[:, *scaled(window, BLOCK)]
