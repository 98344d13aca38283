"""A checkpoint as torch's modules, for GPUs and for whatever needs gradients."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

from ...formats.slic_constants import BLOCK
from ...models.slic.model import new_model
from ...models.torch_state import with_torch
from ...models.weights import load_for_inference
from ..common.tiling import Window, scale_window
from .bitstream.dequantiser import Symbols
from .bitstream.network import BRANCHES, Network
from .bitstream.setting import Setting

Result = TypeVar("Result")


class TorchModel:
    """A checkpoint's torch model on one device. Use its tensors only within `run`."""

    def __init__(self, network: Network, device: str) -> None:
        """Build the torch model from the checkpoint that `network` was loaded from, on the named `device`."""
        self.network = network
        self.device = torch.device(device)
        self.model = self.run(
            lambda: load_for_inference(new_model(network.settings), network.checkpoint.tensors, self.device)
        )
        #: Each branch's transforms, called like those of `encoder/analysis.py` and `bitstream/synthesis.py`.
        self.analysis = [partial(self._analyse_window, branch) for branch in range(len(BRANCHES))]
        self.synthesis = [partial(self._synthesise_window, branch) for branch in range(len(BRANCHES))]

    def run(self, work: Callable[[], Result]) -> Result:
        """Call `work` with torch set up for coding on this model's device, and return its result."""
        return with_torch(self.device, work)

    def tensor(self, array: np.ndarray) -> Tensor:
        """Copy `array` to this model's device as a `float32` tensor, with a leading batch axis of length one."""
        return torch.from_numpy(array.astype(np.float32))[None].to(self.device)

    def condition_tensor(self, setting: Setting) -> Tensor:
        """Return a file's quality and tune as the model takes them: (1, 1, 1, 3), or in version 1 the quality alone."""
        return self.tensor(setting.conditions[None, None, : self.model.condition_count])

    def synthesise_planes(
        self, branch: int, symbols: Sequence[Tensor], setting: Setting, luma: Tensor | None
    ) -> Tensor:
        """Synthesise luma (`branch` 0) or chroma (1) as (batch, planes, height, width), at a file's quality and tune.

        `symbols` holds each branch's, (batch, rows, columns, channels). Chroma also needs the decoded `luma` plane.
        """
        return self.model.synthesise_branch(branch, symbols, self.condition_tensor(setting), luma)

    def synthesise_rgb(self, symbols: Sequence[Tensor], setting: Setting) -> Tensor:
        """Synthesise RGB (batch, 3, height, width) from luma's and any chroma's `symbols`, at a quality and tune."""
        chroma_symbols = symbols[1] if len(symbols) > 1 else None
        return self.model.synthesise(symbols[0], chroma_symbols, self.condition_tensor(setting))

    def _analyse_window(
        self, branch: int, planes: np.ndarray, setting: Setting, luma: np.ndarray | None, window: Window
    ) -> np.ndarray:
        """Analyse the `planes` of luma (`branch` 0) or chroma (1), and return the latent in a `window` of positions.

        The latent is not yet divided by the steps. Chroma also needs the `luma` plane. `setting` is quality and tune.
        """

        def analyse() -> np.ndarray:
            """Run the torch analysis on all of `planes`, and return the latent as an array."""
            luma_tensor = None if luma is None else self.tensor(luma)
            latent = self.model.analyse_branch(branch, self.tensor(planes), self.condition_tensor(setting), luma_tensor)
            return latent[0].cpu().numpy()

        return self.run(analyse)[window]

    def _synthesise_window(
        self, branch: int, symbols: Symbols, setting: Setting, luma: np.ndarray | None, window: Window
    ) -> np.ndarray:
        """Synthesise luma (`branch` 0) or chroma (1) from `symbols`, and return the planes under a latent `window`.

        Chroma also needs the decoded `luma` plane. `setting` is the file's quality and tune.
        """

        def synthesise() -> np.ndarray:
            """Run the torch synthesis on all of `symbols`, and return the planes as an array."""
            luma_tensor = None if luma is None else self.tensor(luma)
            tensors = [self.tensor(branch_symbols) for branch_symbols in symbols]
            return self.synthesise_planes(branch, tensors, setting, luma_tensor)[0].cpu().numpy()

        return self.run(synthesise)[:, *scale_window(window, BLOCK)]
