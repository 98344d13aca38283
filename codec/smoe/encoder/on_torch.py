"""The network on a GPU, and gradient descent on a GPU or without C kernels. Only this part of smoe needs torch."""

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
from ....models.weights import load_for_inference
from ..bitstream.colour import PLANE_PEAK
from .blocking import Cells, CentrePredictor

#: The cells that go to the device at once.
_BATCH_SIZE = 4096


def _centres_in_batches(device: str, find_centres: Callable[..., Tensor], *arrays: np.ndarray) -> np.ndarray:
    """Call `find_centres` on batches of `arrays`, as tensors on `device`, and join the centres (n, 4, 2) that it gives.

    Each array has a row for each of `n` cells. A centre that is not a number becomes the middle of its cell.
    """

    def run_batch(start: int) -> np.ndarray:
        """Return the centres of the batch of cells that begins at the index `start`."""
        tensors = (torch.from_numpy(array[start : start + _BATCH_SIZE]).to(device) for array in arrays)
        return find_centres(*tensors).nan_to_num(0.5).contiguous().cpu().numpy()

    starts = range(0, len(arrays[0]), _BATCH_SIZE)
    return np.concatenate([with_torch(device, partial(run_batch, start)) for start in starts])


def load_network(checkpoint: Checkpoint, settings: SmoeSettings, device: str) -> CentrePredictor:
    """Load the network in `checkpoint`, of the layout `settings`, on `device`, as a function that predicts centres."""
    network = with_torch(
        device, lambda: load_for_inference(SmoeNetwork(settings), checkpoint.tensors, torch.device(device))
    )

    def predict_centres(cells: Cells, indices: np.ndarray) -> np.ndarray:
        """Return the network's kernel centres (n, 4, 2) for the `cells` at `indices`."""
        return _centres_in_batches(device, lambda blocks: network(blocks / PLANE_PEAK)[0], cells.with_means(indices))

    return predict_centres


def descend_on(device: str, centres: np.ndarray, blocks: np.ndarray, steps: int, learning_rate: float) -> np.ndarray:
    """Refine kernel `centres` (n, 4, 2) by `steps` of Adam on `device`, to fit `blocks` (n, side, side) of 0 to 255."""

    def descend(batch_centres: Tensor, batch_blocks: Tensor) -> Tensor:
        """Return the refined centres for one batch of blocks, whose samples run from 0 to 255."""
        return mixture.descend(batch_centres, batch_blocks / PLANE_PEAK, steps, learning_rate)

    return _centres_in_batches(device, descend, centres, blocks)
