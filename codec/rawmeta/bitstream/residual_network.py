"""The residual network's integer twin, and the head fits (changes to its last layer) that a sidecar may carry.

Features and hidden units are whole numbers of a few bits, and each row of weights is cut to as many bits as keep
its sum under 2**24. So the kernel can multiply 16-bit integers, and BLAS's float32 sums are exact in any order.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from ....formats.distribution import FRACTION_BITS, ONE
from ....models.rawmeta.settings import HIDDEN_LIMIT, PLANES, ResidualSettings
from ...common.integer import IntegerWeights, scale_index
from .context import FEATURE_LIMIT, FEATURE_ONE, Batch, Pass
from .hidden_fits import HiddenFit

#: A head fit is (inputs + 1, 2) whole numbers in units of `2 ** -HEAD_FIT_BITS`. Its inputs are the last hidden
#: layer and then the differences among the features; its last row is a bias.
HEAD_FIT_BITS = 7
HEAD_FIT_LIMIT = 1 << 10
#: Each plane has one head for its finest level, and one for the others.
HEADS = 2 * PLANES
_HIDDEN_LIMIT, _OUTPUT_LIMIT = HIDDEN_LIMIT * FEATURE_ONE, 32 * ONE
#: One bit under float32's, which leaves room for the rounding of the weights.
_SUM_BITS = 23
#: So many samples at a time stay in the cache.
_CHUNK = 2048


def head_of(own: Pass) -> int:
    return 2 * own.plane + (own.level > 0)


@dataclass(frozen=True)
class Layer:
    """Output `o` is `(weights[o] @ inputs + bias[o]) / 2 ** shifts[o]`, with halves rounded to even."""

    weights: np.ndarray
    bias: np.ndarray
    shifts: np.ndarray

    @classmethod
    def cut(cls, matrix: np.ndarray, input_limit: int) -> "Layer":
        """From exact weights (outputs, inputs + 1), whose last column is for an input of one."""
        shifts = _SUM_BITS - np.frexp(np.abs(matrix).sum(1) * input_limit)[1]
        whole = np.rint(np.ldexp(matrix, shifts[:, None])).astype(np.int32)
        return cls(whole[:, :-1].astype(np.int16), whole[:, -1] * FEATURE_ONE, shifts)

    @cached_property
    def _floats(self) -> tuple[np.ndarray, np.ndarray]:
        scale = np.ldexp(1.0, -self.shifts)[:, None]
        return (self.weights * scale).astype(np.float32), (self.bias[:, None] * scale).astype(np.float32)

    def __call__(self, inputs: np.ndarray, low: int, high: int) -> np.ndarray:
        """(inputs, n) -> (outputs, n), from `low` to `high`."""
        weights, bias = self._floats
        sums = weights @ inputs
        sums += bias
        return np.rint(sums, out=sums).clip(low, high, out=sums)


@dataclass(frozen=True)
class Predictor:
    """One plane's network, with one of its heads."""

    hidden: list[Layer]
    #: These two give activations, from the last hidden layer and from the differences among the features.
    output: Layer
    direct: Layer

    def last_hidden(self, features: np.ndarray) -> np.ndarray:
        for layer in self.hidden:
            features = layer(features, 0, _HIDDEN_LIMIT)
        return features

    def head(self, hidden: np.ndarray, features: np.ndarray) -> np.ndarray:
        """(2, n), as `PlaneNetwork` gives them, in activations."""
        deep = self.output(hidden, -_OUTPUT_LIMIT, _OUTPUT_LIMIT)
        direct = self.direct(features[: self.direct.weights.shape[1]], -_OUTPUT_LIMIT, _OUTPUT_LIMIT)
        return (deep + direct).astype(np.int32)

    def __call__(self, batch: Batch, top: int) -> tuple[np.ndarray, np.ndarray]:
        """Each sample's mean, from 0 to `top`, and its scale index."""
        chunks = np.split(batch.features, range(_CHUNK, batch.features.shape[1], _CHUNK), 1)
        offset, log_scale = np.hstack([self.head(self.last_hidden(chunk), chunk) for chunk in chunks])
        mean = batch.reference + ((offset.astype(np.int64) * batch.spread) >> FRACTION_BITS)
        return mean.clip(0, top).astype(np.int32), scale_index(log_scale + batch.log_spread)


class IntegerResidualNetwork:
    def __init__(self, settings: ResidualSettings, tensors: Mapping[str, np.ndarray]) -> None:
        self.settings, self._weights, self._widths = settings, IntegerWeights(tensors, "residual"), settings.widths

    def head_fit_shape(self, head: int) -> tuple[int, int]:
        return self._widths[-1] + self.settings.difference_counts[head // 2] + 1, 2

    def hidden_shapes(self, plane: int) -> list[tuple[int, int]]:
        sizes = (self.settings.feature_counts[plane], *self._widths)
        return [(outputs, inputs + 1) for inputs, outputs in pairwise(sizes)]

    def matrices(self, plane: int) -> list[np.ndarray]:
        """The exact weights (outputs, inputs + 1) of the hidden layers, the output layer and the direct one."""
        shapes = {f"hidden.{index}": shape for index, shape in enumerate(self.hidden_shapes(plane))}
        shapes |= {"output": (2, self._widths[-1] + 1), "direct": (2, self.settings.difference_counts[plane] + 1)}
        matrices = [
            self._weights.linear(f"planes.{plane}.{name}", columns - 1, rows).matrix()
            for name, (rows, columns) in shapes.items()
        ]
        matrices[-1][:, -1] = 0  # The direct layer has no bias, whatever a checkpoint holds.
        return matrices

    def predictor(self, plane: int, head_fit: np.ndarray | None, hidden_fit: HiddenFit | None) -> Predictor:
        (*exact, output, direct), width = self.matrices(plane), self._widths[-1]
        if hidden_fit is not None:
            exact = [
                own + np.ldexp(each, -hidden_fit.shift) for own, each in zip(exact, hidden_fit.changes, strict=True)
            ]
        hidden = [Layer.cut(matrix, _HIDDEN_LIMIT if index else FEATURE_LIMIT) for index, matrix in enumerate(exact)]
        if head_fit is not None:
            change = head_fit.T / (1 << HEAD_FIT_BITS)
            output += np.hstack([change[:, :width], change[:, -1:]])
            direct[:, :-1] += change[:, width:-1]
        finer = ONE // FEATURE_ONE
        return Predictor(hidden, Layer.cut(finer * output, _HIDDEN_LIMIT), Layer.cut(finer * direct, FEATURE_LIMIT))
