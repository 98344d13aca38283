"""The encoder network of `models/smoe/network.py` without torch, for the CPU."""

from functools import cache
from itertools import pairwise

import numpy as np

from .... import kernels
from ....formats.checkpoint import Checkpoint
from ....models.smoe.settings import COARSE_BLOCK, KERNELS, LEAST_VARIANCE, SmoeSettings
from ...common.layers import LINEAR, RELU, Weights
from ..bitstream.colour import PLANE_PEAK
from .blocking import Cells, cut_blocks

#: The bits of a pose. Mirroring comes first.
_MIRROR_ROWS, _MIRROR_COLUMNS, _TRANSPOSE = 1, 2, 4
#: Values that go through the layers at once.
_BATCH_VALUES = 1 << 20


@cache
def _pose_sources() -> np.ndarray:
    """(8, 64): where each pose's pixels come from."""
    grid, sources = np.arange(COARSE_BLOCK**2, dtype=np.int32).reshape(COARSE_BLOCK, -1), []
    for pose in range(2 * _TRANSPOSE):
        mirrored = grid[:: -1 if pose & _MIRROR_ROWS else 1, :: -1 if pose & _MIRROR_COLUMNS else 1]
        sources.append((mirrored.T if pose & _TRANSPOSE else mirrored).ravel())
    return np.stack(sources)


def normalise(cells: Cells, which: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Cells of 8 by 8 -> `which` of them at unit contrast and in one pose (n, 64), and the poses (n,) that they had."""
    if library := kernels.active():
        inputs, poses = np.empty((len(which), COARSE_BLOCK**2), np.float32), np.empty(len(which), np.uint8)
        library.smoe_normalise(cells.details, cells.variances, len(which), which, _pose_sources(), inputs, poses)
        return inputs, poses
    details, contrasts = cells.details[which], np.sqrt(cells.variances[which] + LEAST_VARIANCE * PLANE_PEAK**2)
    details /= np.copysign(contrasts, np.vecdot(details * details, details))[:, None]
    ramps = np.indices((COARSE_BLOCK, COARSE_BLOCK), np.float32).reshape(2, -1) - (COARSE_BLOCK - 1) / 2
    down, across = ramps @ details.T
    poses = _MIRROR_ROWS * (down < 0) + _MIRROR_COLUMNS * (across < 0) + _TRANSPOSE * (abs(down) > abs(across))
    return np.take_along_axis(details, _pose_sources()[poses], 1), poses.astype(np.uint8)


def to_centres(outputs: np.ndarray, poses: np.ndarray) -> np.ndarray:
    """The last layer's outputs (n, 12) -> centres (n, 4, 2) in the blocks' own poses."""
    if library := kernels.active():
        library.smoe_to_centres(outputs, poses, len(poses), centres := np.empty((len(poses), KERNELS, 2), np.float32))
        return centres
    logits, poses = np.nan_to_num(outputs[:, : 2 * KERNELS]).reshape(-1, KERNELS, 2), poses[:, None, None]
    logits = np.where(poses & _TRANSPOSE, logits[..., ::-1], logits)
    return (1 + np.tanh(np.where(poses & (_MIRROR_ROWS, _MIRROR_COLUMNS), -logits, logits) / 2)) / 2


class CpuNetwork:
    def __init__(self, checkpoint: Checkpoint, settings: SmoeSettings) -> None:
        self._normalises, self._side = settings.normalise, settings.side
        weights, filters, widths = Weights(checkpoint.tensors) / "encoder", settings.channels, settings.widths
        # The module numbers its activations and its flattening too.
        self._convolutions = [
            weights.convolution(2 * index, *pair, bias=True) for index, pair in enumerate(pairwise(filters))
        ]
        self._dense = [
            weights.dense(2 * (len(settings.filters) + index) + 1, *pair) for index, pair in enumerate(pairwise(widths))
        ]
        self._batch = max(_BATCH_VALUES // max(widths), 1)

    def _convolved(self, block: np.ndarray) -> np.ndarray:
        features = block.reshape(self._side, self._side, 1)
        for convolution in self._convolutions:
            features = convolution(features, RELU)
        return features.transpose(2, 0, 1)

    def _outputs(self, inputs: np.ndarray) -> np.ndarray:
        features = np.stack([*map(self._convolved, inputs)]) if self._convolutions else inputs
        features = features.reshape(len(inputs), -1)
        for layer in self._dense:
            features = layer.rows(features, LINEAR if layer is self._dense[-1] else RELU)
        return features

    def __call__(self, cells: Cells, which: np.ndarray) -> np.ndarray:
        """Cells of 8 or 16 samples a side -> centres (n, 4, 2) for `which` of them."""
        if cells.side > self._side:
            cells = cut_blocks(cells.details.reshape(-1, cells.side), cells.side, self._side, which)
            which = np.arange(len(which))
        if self._normalises:
            inputs, poses = normalise(cells, which)
        else:
            blocks = cells.whole(which).repeat(self._side // cells.side, 1).repeat(self._side // cells.side, 2)
            inputs, poses = 4 * (blocks / PLANE_PEAK - 0.5), np.zeros(len(which), np.uint8)
        parts = [self._outputs(inputs[start : start + self._batch]) for start in range(0, len(inputs), self._batch)]
        return to_centres(np.concatenate(parts), poses)
