"""The encoder network of `models/smoe/network.py` without torch, for the CPU."""

from functools import cache
from itertools import pairwise

import numpy as np

from .... import kernels
from ....formats.checkpoint import Checkpoint
from ....formats.smoe_constants import KERNELS
from ....models.smoe.settings import (
    BOTTLENECK,
    INPUT_GAIN,
    MIN_VARIANCE,
    MIRROR_COLUMNS,
    MIRROR_ROWS,
    NORMALISED_SIDE,
    ORIENTATIONS,
    TRANSPOSE,
    SmoeSettings,
)
from ...common.layers import LINEAR, RELU, Weights
from ..bitstream.colour import PLANE_PEAK
from .blocking import Cells, cut_blocks, require_indices

#: A batch has about this many activations in the network's widest layer.
_BATCH_VALUES = 1 << 20


@cache
def orientation_permutations() -> np.ndarray:
    """Return, for each of the 8 orientations, the source index of every sample of a flattened 8 by 8 cell: (8, 64).

    An orientation is a choice of whether to mirror the rows, to mirror the columns, and to transpose.
    """
    grid = np.arange(NORMALISED_SIDE**2, dtype=np.int32).reshape(NORMALISED_SIDE, -1)
    permutations = []
    for orientation in range(ORIENTATIONS):
        row_step = -1 if orientation & MIRROR_ROWS else 1
        column_step = -1 if orientation & MIRROR_COLUMNS else 1
        mirrored = grid[::row_step, ::column_step]
        permutations.append((mirrored.T if orientation & TRANSPOSE else mirrored).ravel())
    return np.stack(permutations)


def _normalise_in_c(cells: Cells, indices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Do the work of `normalise` in C: return the cells at `indices` in standard form, and their orientations.

    `cells` holds squares of 8 by 8 samples. The standard form, which the network takes, has unit variance and positive
    skew. An orientation says how a cell was mirrored and transposed to rise down and to the right.
    """
    kernels.require(cells.zero_mean.shape[1] == NORMALISED_SIDE**2, "the cells have 8 by 8 samples")
    require_indices(indices, len(cells.zero_mean))
    inputs = np.empty((len(indices), NORMALISED_SIDE**2), np.float32)
    orientations = np.empty(len(indices), np.uint8)
    kernels.compiled().smoe_normalise(
        cells.zero_mean, cells.variances, len(indices), indices, orientation_permutations(), inputs, orientations
    )
    return inputs, orientations


@kernels.reference_for(_normalise_in_c)
def normalise(cells: Cells, indices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Bring the 8 by 8 `cells` at `indices` to the standard form that the network takes.

    A cell is scaled to unit variance and positive skew. It is then mirrored and transposed so that it rises down and
    to the right, and faster to the right. Returns the cells (n, 64), and the orientation (n,) that was applied to each.
    """
    samples = cells.zero_mean[indices]
    contrasts = np.sqrt(cells.variances[indices] + MIN_VARIANCE * PLANE_PEAK**2)
    samples /= np.copysign(contrasts, np.vecdot(samples * samples, samples))[:, None]
    ramps = np.indices((NORMALISED_SIDE, NORMALISED_SIDE), np.float32).reshape(2, -1) - (NORMALISED_SIDE - 1) / 2
    slope_y, slope_x = ramps @ samples.T
    orientations = (
        np.where(slope_y < 0, MIRROR_ROWS, 0)
        | np.where(slope_x < 0, MIRROR_COLUMNS, 0)
        | np.where(abs(slope_y) > abs(slope_x), TRANSPOSE, 0)
    )
    return np.take_along_axis(samples, orientation_permutations()[orientations], 1), orientations.astype(np.uint8)


def _outputs_to_centres_in_c(outputs: np.ndarray, orientations: np.ndarray) -> np.ndarray:
    """Turn the last layer's `outputs` (n, 12) into kernel centres (n, 4, 2) from 0 to 1, by a sigmoid.

    The mirroring and transposition that `normalise` applied, `orientations` (n,), are undone.
    This is the compiled version of `outputs_to_centres`.
    """
    count = len(orientations)
    kernels.require(outputs.shape == (count, BOTTLENECK), "each cell has 12 outputs")
    centres = np.empty((count, KERNELS, 2), np.float32)
    kernels.compiled().smoe_outputs_to_centres(outputs, orientations, count, centres)
    return centres


@kernels.reference_for(_outputs_to_centres_in_c)
def outputs_to_centres(outputs: np.ndarray, orientations: np.ndarray) -> np.ndarray:
    """Turn the last layer's `outputs` (n, 12) into kernel centres (n, 4, 2) from 0 to 1, by a sigmoid.

    The mirroring and transposition that `normalise` applied, `orientations` (n,), are undone.
    """
    logits = np.nan_to_num(outputs[:, : 2 * KERNELS]).reshape(-1, KERNELS, 2)
    orientations = orientations[:, None, None]
    logits = np.where(orientations & TRANSPOSE, logits[..., ::-1], logits)
    logits = np.where(orientations & (MIRROR_ROWS, MIRROR_COLUMNS), -logits, logits)
    return (1 + np.tanh(logits / 2)) / 2


class CpuNetwork:
    """The network that predicts the centres of a cell's four kernels. It is a `CentrePredictor`."""

    def __init__(self, checkpoint: Checkpoint, settings: SmoeSettings) -> None:
        """Load the layers of a network with the layout `settings` from the tensors of `checkpoint`."""
        self._normalises = settings.normalise
        self._side = settings.side
        weights = Weights(checkpoint.tensors) / "encoder"
        # The torch module's numbering also counts each layer's activation, and the flattening before the dense layers.
        self._convolutions = [
            weights.convolution(2 * index, inputs, outputs, bias=True)
            for index, (inputs, outputs) in enumerate(pairwise(settings.channels))
        ]
        first_dense = 2 * len(settings.filters) + 1
        self._dense = [
            weights.dense(first_dense + 2 * index, inputs, outputs)
            for index, (inputs, outputs) in enumerate(pairwise(settings.widths))
        ]
        self._batch_size = max(_BATCH_VALUES // max(settings.widths), 1)

    def _convolve(self, cell: np.ndarray) -> np.ndarray:
        """Run the convolutional layers on the samples of one cell, and return its features (channels, side, side)."""
        features = cell.reshape(self._side, self._side, 1)
        for convolution in self._convolutions:
            features = convolution(features, RELU)
        return features.transpose(2, 0, 1)

    def _run_layers(self, inputs: np.ndarray) -> np.ndarray:
        """Run all layers on the prepared samples of `n` cells, and return the last layer's outputs (n, 12)."""
        features = np.stack([self._convolve(cell) for cell in inputs]) if self._convolutions else inputs
        features = features.reshape(len(inputs), -1)
        for layer in self._dense:
            features = layer.rows(features, LINEAR if layer is self._dense[-1] else RELU)
        return features

    def __call__(self, cells: Cells, indices: np.ndarray) -> np.ndarray:
        """Predict kernel centres (n, 4, 2) for the `cells` at `indices`, which have 8 or 16 samples a side."""
        if cells.side > self._side:
            cells = cut_blocks(cells.zero_mean.reshape(-1, cells.side), cells.side, self._side, indices)
            indices = np.arange(len(indices))
        if self._normalises:
            inputs, orientations = normalise(cells, indices)
        else:
            enlargement = self._side // cells.side
            samples = cells.with_means(indices).repeat(enlargement, 1).repeat(enlargement, 2)
            inputs = INPUT_GAIN * (samples / PLANE_PEAK - 0.5)
            orientations = np.zeros(len(indices), np.uint8)
        starts = range(0, len(inputs), self._batch_size)
        outputs = np.concatenate([self._run_layers(inputs[start : start + self._batch_size]) for start in starts])
        return outputs_to_centres(outputs, orientations)
