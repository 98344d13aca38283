"""Choosing a tile's hyper-latent: the twin of `EntropyModel.hyper_latent` in `models/slic/entropy.py`."""

import numpy as np

from .... import kernels
from ....formats.slic_constants import HYPER_GAIN
from ....models.slic.settings import CAUSAL_OFFSETS, BranchSettings
from ...common.layers import RELU, Convolution, Weights, floats
from .quantiser import whole_symbols

_MARGIN = 2


def weigh_symbols(symbols: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The sum of each symbol's `log(1 + size)` times its channel's row of `weights` (channels, sign, width)."""
    channels, _, width = weights.shape
    assert symbols.shape[2:] == (channels,)
    if library := kernels.active():
        out = np.empty((*symbols.shape[:2], width), np.float32)
        library.slic_weigh_symbols(symbols, symbols.size // channels, channels, weights, width, out)
        return out
    logs = np.log1p(np.abs(symbols, dtype=np.float32))
    return (logs * (symbols > 0)) @ weights[:, 0] + (logs * (symbols < 0)) @ weights[:, 1]


class HyperAnalysis:
    def __init__(self, branch: Weights, settings: BranchSettings, planes: int) -> None:
        summary, first, weights = settings.summary_width, settings.groups[0], branch / "entropy"
        self._planes, self._first, stack = planes, first, weights / "hyper_analysis"
        self._predictor = None
        if settings.context:
            self._predictor = Convolution(
                weights.array("context.predictor.taps.weight", first, len(CAUSAL_OFFSETS) * first)
            )
        # The first layer reads each group's signed logs and then their sizes. Most are zero, and are skipped.
        matrix = stack.array("0.weight", summary, 2 * settings.channels, 1, 1)[..., 0, 0].T
        by_group = [np.split(matrix[2 * group.start : 2 * group.stop], 2) for group in settings.group_slices]
        signed, size = map(np.vstack, zip(*by_group, strict=True))
        self._by_symbol, self._bias = (
            floats(np.stack([size + signed, size - signed], 1)),
            stack.array("0.bias", summary),
        )
        self._second = stack.convolution(2, summary, summary, stride=2, bias=True)
        self._third = stack.convolution(4, summary, settings.hyper_channels, stride=2, bias=True)

    def _expected(self, predictor: Convolution, symbols: np.ndarray) -> np.ndarray:
        """The first group's linear prediction. Levels count from the left neighbour's, or else the upper one's."""
        rows, columns, channels = symbols.shape

        def around(values: np.ndarray, offsets: tuple[tuple[int, int], ...]) -> list[np.ndarray]:
            padded = np.pad(values, ((_MARGIN, 0), (_MARGIN, _MARGIN), (0, 0)))
            return [padded[_MARGIN + y :, _MARGIN + x :][:rows, :columns] for y, x in offsets]

        levels, above = around(symbols[..., : self._planes], ((0, -1), (-1, 0)))
        reference = np.hstack([above[:, :1], levels[:, 1:]])
        relative = np.stack(around(symbols, CAUSAL_OFFSETS), 2)
        inside = np.stack(around(np.ones_like(symbols[..., :1]), CAUSAL_OFFSETS), 2)
        relative[..., : self._planes] -= reference[:, :, None] * inside
        return predictor(
            relative.reshape(rows, columns, -1), add=np.pad(reference, ((0, 0), (0, 0), (0, channels - self._planes)))
        )

    def __call__(self, symbols: np.ndarray) -> np.ndarray:
        symbols = symbols.copy()
        if self._predictor:
            first = floats(symbols[..., : self._first])
            symbols[..., : self._first] = whole_symbols(first - self._expected(self._predictor, first))
        features = np.maximum(weigh_symbols(symbols, self._by_symbol) + self._bias, 0)
        return whole_symbols(HYPER_GAIN * self._third(self._second(features, RELU)))
