"""The network on a GPU, and the descent on a GPU or without kernels. Only this part of smoe needs torch."""

from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from torch import Tensor

from ....formats.checkpoint import Checkpoint
from ....models.smoe import mixture
from ....models.smoe.network import SmoeNetwork
from ....models.smoe.settings import SmoeSettings
from ....models.torch_state import with_torch
from ....models.weights import ready
from ..bitstream.colour import PLANE_PEAK
from .blocking import Propose

_BATCH = 4096


def _centres(device: str, work: Callable[..., Tensor], *arrays: np.ndarray) -> np.ndarray:
    def run(start: int) -> np.ndarray:
        tensors = (torch.from_numpy(array[start : start + _BATCH]).to(device) for array in arrays)
        return work(*tensors).nan_to_num(0.5).contiguous().cpu().numpy()

    return np.concatenate([with_torch(device, partial(run, start)) for start in range(0, len(arrays[0]), _BATCH)])


def load_network(checkpoint: Checkpoint, settings: SmoeSettings, device: str) -> Propose:
    network = with_torch(device, lambda: ready(SmoeNetwork(settings), checkpoint.tensors, torch.device(device)))
    return lambda cells, which: _centres(device, lambda blocks: network(blocks / PLANE_PEAK)[0], cells.whole(which))


def descend_on(device: str, centres: np.ndarray, blocks: np.ndarray, steps: int, rate: float) -> np.ndarray:
    return _centres(device, lambda start, own: mixture.descend(start, own / PLANE_PEAK, steps, rate), centres, blocks)
