"""The residual network's integer twin, and the correction to its last layer that a sidecar may carry.

It runs once for every sample, so it works in float32. Features and hidden units are whole numbers of a few
bits, and each row of weights is cut to as many bits as keep its sum under 2**24, where it is exact in any order.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from ....models.distribution import FRACTION_BITS, ONE
from ....models.rawmeta.settings import HIDDEN_LIMIT, ResidualSettings
from ...common.integer import IntegerWeights, scale_index
from .context import DIFFERENCE_COUNTS, FEATURE_COUNTS, FEATURE_LIMIT, FEATURE_ONE, Batch

#: A correction is (inputs + 1, 2) whole numbers in units of `2 ** -CORRECTION_BITS`; its last row is a bias.
CORRECTION_BITS = 7
CORRECTION_LIMIT = 1 << 10
#: Each plane has one correction for its finest level, and one for the others.
CORRECTIONS = 2 * len(FEATURE_COUNTS)
_HIDDEN_LIMIT, _OUTPUT_LIMIT = HIDDEN_LIMIT * FEATURE_ONE, 32 * ONE
#: One bit under float32's, which leaves room for the rounding of the weights.
_SUM_BITS = 23
#: BLAS multiplies matrices of this few columns without copying them, and a stack of this many stays in the cache.
_COLUMNS, _STACK = 128, 24


def correction_of(batch: Batch) -> int:
    return 2 * batch.plane + (batch.level > 0)


def _cut(matrix: np.ndarray, input_limit: int) -> np.ndarray:
    bits = _SUM_BITS - np.frexp(np.abs(matrix).sum(1, keepdims=True) * input_limit)[1]
    return np.ldexp(np.rint(np.ldexp(matrix, bits)), -bits).astype(np.float32)


def _stacks(matrix: np.ndarray) -> list[np.ndarray]:
    """Views that cover all columns."""
    whole = matrix.shape[1] // _COLUMNS * _COLUMNS
    narrow = matrix[:, :whole].reshape(len(matrix), -1, _COLUMNS).swapaxes(0, 1)
    return [*(narrow[start : start + _STACK] for start in range(0, len(narrow), _STACK)), matrix[:, whole:]]


@dataclass(frozen=True)
class Predictor:
    """One plane's network. Each layer's last input is one, and each hidden layer hands that on."""

    hidden: list[np.ndarray]
    #: These two give activations, from the last hidden layer and from the features.
    output: np.ndarray
    direct: np.ndarray

    def last_hidden(self, features: np.ndarray) -> np.ndarray:
        for layer in self.hidden:
            features = layer @ features
            np.rint(features, out=features).clip(0, _HIDDEN_LIMIT, out=features)
        return features

    def outputs(self, features: np.ndarray) -> np.ndarray:
        """(features + 1, n) -> (2, n), as `PlaneNetwork` gives them, in activations."""
        paths = np.empty((2, 2, features.shape[1]), np.float32)
        for part, deep, direct in zip(*map(_stacks, (features, *paths)), strict=True):
            np.matmul(self.output, self.last_hidden(part), out=deep)
            np.matmul(self.direct, part, out=direct)
        np.rint(paths, out=paths).clip(-_OUTPUT_LIMIT, _OUTPUT_LIMIT, out=paths)
        return (paths[0] + paths[1]).astype(np.int32)

    def __call__(self, batch: Batch, top: int) -> tuple[np.ndarray, np.ndarray]:
        """Each sample's mean, from 0 to `top`, and its scale index."""
        offset, log_scale = self.outputs(batch.features)
        mean = (batch.reference + (offset * batch.spread >> FRACTION_BITS)).clip(0, top)
        return mean.astype(np.int32), scale_index(log_scale + batch.log_spread)


class IntegerResidualNetwork:
    def __init__(self, settings: ResidualSettings, tensors: Mapping[str, np.ndarray]) -> None:
        self._weights, self._widths = IntegerWeights(tensors, "residual"), settings.widths

    def correction_shape(self, correction: int) -> tuple[int, int]:
        return self._widths[-1] + DIFFERENCE_COUNTS[correction // 2] + 1, 2

    def predictor(self, plane: int, correction: np.ndarray | None = None) -> Predictor:
        def matrix(name: str, inputs: int, outputs: int) -> np.ndarray:
            return self._weights.linear(f"planes.{plane}.{name}", inputs, outputs).matrix()

        hidden, width, differences = [], self._widths[-1], DIFFERENCE_COUNTS[plane]
        for index, (inputs, outputs) in enumerate(pairwise((FEATURE_COUNTS[plane], *self._widths))):
            layer = np.vstack([matrix(f"hidden.{index}", inputs, outputs), np.arange(inputs + 1) == inputs])
            hidden.append(_cut(layer, _HIDDEN_LIMIT if index else FEATURE_LIMIT))
        output, direct = matrix("output", width, 2), np.zeros((2, FEATURE_COUNTS[plane] + 1))
        direct[:, :differences] = matrix("direct", differences, 2)[:, :-1]
        if correction is not None:
            change = correction.T / (1 << CORRECTION_BITS)
            output += np.hstack([change[:, :width], change[:, -1:]])
            direct[:, :differences] += change[:, width:-1]
        finer = ONE // FEATURE_ONE
        return Predictor(hidden, _cut(finer * output, _HIDDEN_LIMIT), _cut(finer * direct, FEATURE_LIMIT))
