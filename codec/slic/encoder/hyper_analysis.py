"""Choosing a tile's hyper-latent without torch, as `EntropyModel.hyper_latent` in `models/slic/entropy.py` does."""

import numpy as np

from .... import kernels
from ....formats.slic_constants import ABOVE_OFFSET, CAUSAL_OFFSETS, CONTEXT_RADIUS, HYPER_GAIN, LEFT_OFFSET
from ....models.slic.settings import BranchSettings
from ...common.layers import RELU, Convolution, Weights, as_float32
from .quantiser import round_to_symbols


def _project_symbols_in_c(symbols: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Apply a linear layer, with `weights` for each sign, to the log magnitudes of `symbols`, in the kernel."""
    channels, signs, width = weights.shape
    kernels.require(symbols.shape[2:] == (channels,), "each channel has weights")
    kernels.require(signs == 2, "each sign has weights")
    rows, columns = symbols.shape[:2]
    result = np.empty((rows, columns, width), np.float32)
    kernels.compiled().slic_project_symbols(symbols, rows * columns, channels, weights, width, result)
    return result


@kernels.reference_for(_project_symbols_in_c)
def project_symbols(symbols: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Apply a linear layer to `log(1 + |symbol|)`, from `symbols` (rows, columns, channels) to (rows, columns, width).

    `weights` is (channels, 2, width): a channel has one row for a positive symbol, and then one for a negative symbol.
    """
    logs = np.log1p(np.abs(symbols, dtype=np.float32))
    return (logs * (symbols > 0)) @ weights[:, 0] + (logs * (symbols < 0)) @ weights[:, 1]


def _neighbours(values: np.ndarray, offsets: tuple[tuple[int, int], ...]) -> list[np.ndarray]:
    """For each causal (row, column) offset, return every position's neighbour in `values`, with zeros outside.

    `values` and each result are (rows, columns, channels).
    """
    rows, columns = values.shape[:2]
    padded = np.pad(values, ((CONTEXT_RADIUS, 0), (CONTEXT_RADIUS, CONTEXT_RADIUS), (0, 0)))
    return [padded[CONTEXT_RADIUS + row :, CONTEXT_RADIUS + column :][:rows, :columns] for row, column in offsets]


def _linear_prediction(predictor: Convolution, symbols: np.ndarray, plane_count: int) -> np.ndarray:
    """Predict the first channel group's `symbols` (rows, columns, channels) from their neighbours, by `predictor`.

    The first `plane_count` channels are DC. They are predicted relative to the left neighbour's, or in the first column
    to the upper neighbour's.
    """
    rows, columns, channels = symbols.shape
    left, above = _neighbours(symbols[..., :plane_count], (LEFT_OFFSET, ABOVE_OFFSET))
    anchor = np.hstack([above[:, :1], left[:, 1:]])
    relative = np.stack(_neighbours(symbols, CAUSAL_OFFSETS), 2)
    inside = np.stack(_neighbours(np.ones_like(symbols[..., :1]), CAUSAL_OFFSETS), 2)
    relative[..., :plane_count] -= anchor[:, :, None] * inside
    padded_anchor = np.pad(anchor, ((0, 0), (0, 0), (0, channels - plane_count)))
    return predictor(relative.reshape(rows, columns, -1), add=padded_anchor)


class HyperAnalysis:
    """The network from one branch's symbols to their hyper-latent."""

    def __init__(self, weights: Weights, settings: BranchSettings, plane_count: int) -> None:
        """Load the hyper-analysis from the `weights` of the entropy model of a branch with `plane_count` planes."""
        width = settings.summary_width
        layers = weights / "hyper_analysis"
        self._plane_count = plane_count
        size = settings.groups[0]
        self._first_group_size = size
        self._predictor = None
        if settings.context:
            taps = weights.array("context.predictor.taps.weight", size, len(CAUSAL_OFFSETS) * size)
            self._predictor = Convolution(taps)

        # The first layer reads each group's signed logs and then their magnitudes. Merging the two into weights for
        # each sign lets the kernel skip the symbols that are zero, which most are.
        matrix = layers.array("0.weight", width, 2 * settings.channels, 1, 1)[..., 0, 0].T
        by_group = [np.split(matrix[2 * group.start : 2 * group.stop], 2) for group in settings.group_slices]
        of_signed, of_magnitude = map(np.vstack, zip(*by_group, strict=True))
        self._first_weights = as_float32(np.stack([of_magnitude + of_signed, of_magnitude - of_signed], 1))
        self._first_bias = layers.array("0.bias", width)
        self._second = layers.convolution(2, width, width, stride=2, bias=True)
        self._third = layers.convolution(4, width, settings.hyper_channels, stride=2, bias=True)

    def __call__(self, symbols: np.ndarray) -> np.ndarray:
        """Return the rounded hyper-latent of a tile's `symbols` (rows, columns, channels), at 1/4 of the resolution."""
        residuals = symbols.copy()
        if self._predictor:
            first_group = as_float32(symbols[..., : self._first_group_size])
            prediction = _linear_prediction(self._predictor, first_group, self._plane_count)
            residuals[..., : self._first_group_size] = round_to_symbols(first_group - prediction)
        features = np.maximum(project_symbols(residuals, self._first_weights) + self._first_bias, 0)
        return round_to_symbols(HYPER_GAIN * self._third(self._second(features, RELU)))
