"""The residual layer's network in integers, with the changes to it that a file may carry.

Each plane has a perceptron that turns a sample's features into a mean and a scale. Features and hidden units are
integers of a few bits, and each row of weights is rounded to as many bits as keep its sum under 2**24. So the kernel
can multiply 16-bit integers, and BLAS's float32 sums are exact in any order.

A *head* is a perceptron's output layer together with its direct layer, a linear path from the features to the outputs.
A *head fit* is a stored change to a head, which adapts it to one photograph.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from ....formats.distribution import FRACTION_BITS, ONE
from ....formats.rawmeta_constants import HIDDEN_LIMIT, PLANES
from ....models.rawmeta.settings import ResidualSettings
from ...common.integer import IntegerWeights, scale_index
from .context import FEATURE_LIMIT, FEATURE_ONE, Batch
from .hidden_fits import HiddenFit
from .passes import Pass
from .versions import residual_version

#: A head fit is (inputs + 1, 2) integers in units of `2 ** -HEAD_FIT_BITS`. Its inputs are the last hidden layer's
#: units, and then the features that are differences. Its last row changes the bias.
HEAD_FIT_BITS = 7
HEAD_FIT_LIMIT = 1 << 10
#: Each plane has one head for its finest level, and one for all the others.
HEADS_PER_PLANE = 2
HEADS = HEADS_PER_PLANE * PLANES
#: A head's outputs are the offset of the mean and the log scale.
_OUTPUTS = 2
_HIDDEN_LIMIT = HIDDEN_LIMIT * FEATURE_ONE
_OUTPUT_LIMIT = 32 * ONE
#: The bits that a layer's sum may have: one fewer than float32 holds, which leaves room for rounding the weights.
_SUM_BITS = 23
#: So many samples go through the network at a time, so that they stay in the cache.
_CHUNK_SAMPLES = 2048


def head_index(coding_pass: Pass) -> int:
    """Return which of the network's eight heads predicts a pass: its plane's first at level 0, or else its second."""
    return HEADS_PER_PLANE * coding_pass.plane + min(coding_pass.level, 1)


@dataclass(frozen=True)
class QuantisedLayer:
    """A linear layer whose output `o` is `(weights[o] @ inputs + bias[o]) / 2 ** shifts[o]`, halves rounded to even."""

    #: `int16` (outputs, inputs).
    weights: np.ndarray
    bias: np.ndarray
    shifts: np.ndarray

    @classmethod
    def quantise(cls, matrix: np.ndarray, input_limit: int) -> "QuantisedLayer":
        """Round each row of float weights to as many bits as keep its sums exact in float32.

        `matrix` is (outputs, inputs + 1), with the bias in its last column. No input's magnitude exceeds `input_limit`.
        """
        largest_sums = np.abs(matrix).sum(1) * input_limit
        shifts = _SUM_BITS - np.frexp(largest_sums)[1]
        rounded = np.rint(np.ldexp(matrix, shifts[:, None])).astype(np.int32)
        return cls(rounded[:, :-1].astype(np.int16), rounded[:, -1] * FEATURE_ONE, shifts)

    @cached_property
    def _as_floats(self) -> tuple[np.ndarray, np.ndarray]:
        """The weights (outputs, inputs) and the bias (outputs, 1) as float32, with the shifts applied."""
        scale = np.ldexp(1.0, -self.shifts)[:, None]
        return (self.weights * scale).astype(np.float32), (self.bias[:, None] * scale).astype(np.float32)

    def __call__(self, inputs: np.ndarray, low: int, high: int) -> np.ndarray:
        """Apply the layer to float32 `inputs` (inputs, n). Returns (outputs, n), rounded and clipped to low..high."""
        weights, bias = self._as_floats
        sums = weights @ inputs
        sums += bias
        return np.rint(sums, out=sums).clip(low, high, out=sums)


@dataclass(frozen=True)
class Predictor:
    """One plane's perceptron with one of its heads, ready to run."""

    hidden: list[QuantisedLayer]
    #: The head's layer on the last hidden units.
    output: QuantisedLayer
    #: The head's layer on the features that are differences, which come first among the features.
    direct: QuantisedLayer

    @classmethod
    def quantise(cls, matrices: Sequence[np.ndarray]) -> "Predictor":
        """Round a perceptron's float `matrices`, as `perceptron_matrices` lists them, to integers."""
        *hidden, output, direct = matrices
        hidden_layers = [QuantisedLayer.quantise(hidden[0], FEATURE_LIMIT)]
        hidden_layers += [QuantisedLayer.quantise(matrix, _HIDDEN_LIMIT) for matrix in hidden[1:]]
        # The outputs have more fraction bits than the features and the hidden units.
        output_gain = ONE // FEATURE_ONE
        return cls(
            hidden_layers,
            QuantisedLayer.quantise(output_gain * output, _HIDDEN_LIMIT),
            QuantisedLayer.quantise(output_gain * direct, FEATURE_LIMIT),
        )

    def last_hidden(self, features: np.ndarray) -> np.ndarray:
        """Run the hidden layers on `features` (features, n), and return the last one's units (units, n)."""
        units = features
        for layer in self.hidden:
            units = layer(units, 0, _HIDDEN_LIMIT)
        return units

    def head(self, hidden: np.ndarray, features: np.ndarray) -> np.ndarray:
        """Compute the network's outputs from its last `hidden` units (units, n) and its `features` (features, n).

        Returns `int32` (2, n) with `FRACTION_BITS`: the mean's offset in spreads, and the log2 of the scale in spreads.
        """
        differences = features[: self.direct.weights.shape[1]]
        from_hidden = self.output(hidden, -_OUTPUT_LIMIT, _OUTPUT_LIMIT)
        from_differences = self.direct(differences, -_OUTPUT_LIMIT, _OUTPUT_LIMIT)
        return (from_hidden + from_differences).astype(np.int32)

    def __call__(self, batch: Batch, top: int) -> tuple[np.ndarray, np.ndarray]:
        """Predict a batch's samples: return each one's companded mean, from 0 to `top`, and the index of its scale."""
        chunks = np.split(batch.features, range(_CHUNK_SAMPLES, batch.features.shape[1], _CHUNK_SAMPLES), 1)
        offset, log_scale = np.hstack([self.head(self.last_hidden(chunk), chunk) for chunk in chunks])
        mean = batch.reference + ((offset.astype(np.int64) * batch.spread) >> FRACTION_BITS)
        return mean.clip(0, top).astype(np.int32), scale_index(log_scale + batch.log_spread)


def perceptron_matrices(
    weights: IntegerWeights, prefix: str, sizes: Sequence[int], difference_count: int
) -> list[np.ndarray]:
    """Load the perceptron whose names in `weights` start with `prefix`: its hidden, output and direct layers.

    `sizes` counts its features and then each hidden layer's units. The direct layer takes the first `difference_count`
    features. Each result is a new, exact float64 matrix (outputs, inputs + 1), with the bias in its last column.
    """
    shapes = {f"hidden.{index}": shape for index, shape in enumerate(pairwise(sizes))}
    shapes["output"] = (sizes[-1], _OUTPUTS)
    shapes["direct"] = (difference_count, _OUTPUTS)
    matrices = [weights.linear(prefix + name, *shape).matrix() for name, shape in shapes.items()]
    matrices[-1][:, -1] = 0  # The direct layer has no bias, whatever a checkpoint holds.
    return matrices


class IntegerResidualNetwork:
    """The residual network of a checkpoint, from which a `Predictor` is made for each head."""

    def __init__(self, settings: ResidualSettings, tensors: Mapping[str, np.ndarray]) -> None:
        """Wrap a checkpoint's `tensors`, by name. They are checked against `settings` when a layer is first used."""
        self.settings = settings
        self.version = residual_version(settings)
        self._weights = IntegerWeights(tensors, "residual")

    def head_fit_shape(self, head: int) -> tuple[int, int]:
        """Return the shape (inputs + 1, 2) of a stored change to head number `head`."""
        difference_count = self.settings.difference_counts[head // HEADS_PER_PLANE]
        return self.settings.widths[-1] + difference_count + 1, _OUTPUTS

    def hidden_shapes(self, plane: int) -> list[tuple[int, int]]:
        """Return the shape (outputs, inputs + 1) of each hidden layer of the perceptron for plane number `plane`."""
        sizes = (self.settings.feature_counts[plane], *self.settings.widths)
        return [(outputs, inputs + 1) for inputs, outputs in pairwise(sizes)]

    def matrices(self, plane: int) -> list[np.ndarray]:
        """Return the checkpoint's weights for plane number `plane`: the hidden layers, the output and the direct layer.

        Each is a new, exact float64 matrix (outputs, inputs + 1), with the bias in its last column.
        """
        sizes = (self.settings.feature_counts[plane], *self.settings.widths)
        return perceptron_matrices(self._weights, f"planes.{plane}.", sizes, self.settings.difference_counts[plane])

    def predictor(self, plane: int, head_fit: np.ndarray | None, hidden_fit: HiddenFit | None) -> Predictor:
        """Build the integer perceptron for plane number `plane`, with a file's changes to its weights added.

        `head_fit` changes the output and direct layers, and `hidden_fit` the hidden ones. Either may be None.
        """
        *hidden, output, direct = self.matrices(plane)
        if hidden_fit is not None:
            for matrix, change in zip(hidden, hidden_fit.changes, strict=True):
                matrix += np.ldexp(change, -hidden_fit.shift)
        if head_fit is not None:
            width = self.settings.widths[-1]
            change = head_fit.T / (1 << HEAD_FIT_BITS)
            output += np.hstack([change[:, :width], change[:, -1:]])
            direct[:, :-1] += change[:, width:-1]
        return Predictor.quantise([*hidden, output, direct])
