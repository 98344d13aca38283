"""The residual network's integer twin, and the correction to its last layer that a sidecar may carry."""

from collections.abc import Mapping
from itertools import pairwise

import numpy as np

from ..distribution import ONE
from ..integer import IntegerLinear, IntegerWeights, scale_index
from .context import DIFFERENCE_COUNTS, FEATURE_COUNTS, Batch, log2
from .settings import ResidualSettings

#: A correction is (inputs + 1, 2) whole numbers in units of `2 ** -CORRECTION_BITS`; its last row is a bias.
CORRECTION_BITS = 7
CORRECTION_LIMIT = 1 << 10
#: Each plane has one correction for its finest level, and one for the others.
CORRECTIONS = 2 * len(FEATURE_COUNTS)
_CACHE_ROWS = 2048


def correction_of(batch: Batch) -> int:
    return 2 * batch.plane + (batch.level > 0)


class IntegerResidualNetwork:
    def __init__(self, settings: ResidualSettings, tensors: Mapping[str, np.ndarray]) -> None:
        weights, self._width = IntegerWeights(tensors, "residual"), settings.widths[-1]
        self._hidden: list[list[IntegerLinear]] = []
        self._last: list[tuple[IntegerLinear, IntegerLinear]] = []
        for plane, count in enumerate(FEATURE_COUNTS):
            name, sizes = f"planes.{plane}", pairwise((count, *settings.widths))
            self._hidden.append([weights.linear(f"{name}.hidden.{index}", *size) for index, size in enumerate(sizes)])
            direct = weights.linear(f"{name}.direct", DIFFERENCE_COUNTS[plane], 2)
            self._last.append((weights.linear(f"{name}.output", self._width, 2), direct))

    def correction_shape(self, correction: int) -> tuple[int, int]:
        return self._width + DIFFERENCE_COUNTS[correction // 2] + 1, 2

    def last_inputs(self, plane: int, features: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(n, features) -> the last hidden layer, and the differences."""
        hidden = features
        for layer in self._hidden[plane]:
            hidden = layer(hidden, relu=True)
        return hidden, features[:, : DIFFERENCE_COUNTS[plane]]

    def outputs(self, plane: int, features: np.ndarray, correction: np.ndarray | None = None) -> np.ndarray:
        """(n, features) -> (n, 2), as `PlaneNetwork` gives them."""
        result = np.empty((len(features), 2))
        output, direct = self._last[plane]
        for start in range(0, len(features), _CACHE_ROWS):
            rows = slice(start, start + _CACHE_ROWS)
            hidden, differences = self.last_inputs(plane, features[rows])
            result[rows] = output(hidden) + direct(differences)
            if correction is not None:
                change = hidden @ correction[: self._width] + differences @ correction[self._width : -1]
                result[rows] += np.floor((change + correction[-1] * ONE) / (1 << CORRECTION_BITS))
        return result.clip(-64 * ONE, 64 * ONE)

    def predict(self, batch: Batch, top: int, correction: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        """Each sample's mean, from 0 to `top`, and its scale index."""
        offset, log_scale = self.outputs(batch.plane, batch.features.T, correction).T
        mean = (batch.reference + np.floor(offset * batch.spread / ONE)).clip(0, top)
        return mean.astype(np.int32), scale_index(log_scale + log2(batch.spread))
