"""Training the residual network's hidden layers further on one photograph, where that pays for the changes' bytes.

There is time for few steps, so they are Adam's in the eigenbases of each layer's inputs and gradients, as in training.
An example is one sample's row of floats: its features, a one, and then the three labels of a `Likelihood`.
"""

import dataclasses
import math
from dataclasses import dataclass

import numpy as np

from ....formats.distribution import ONE
from ....formats.rawmeta_constants import HIDDEN_LIMIT, PLANES
from ...common.blas_threads import in_threads
from ...entropy import Encoder
from ..bitstream.context import FEATURE_ONE, Batch
from ..bitstream.hidden_fits import CHANGE_LIMIT, HiddenFit, code_hidden_fit
from ..bitstream.residual import ResidualLayer
from .guided_mosaic import GuidedMosaic
from .likelihood import LABEL_COUNT, Distribution, Likelihood
from .residual_coding import trace_windows
from .versions import coding_tools_of

#: The windows to learn from and the training steps, at each effort from 1 up.
_WINDOWS_BY_EFFORT = (0, 0, 0, 96, 128, 160, 192, 224, 256)
_STEPS_BY_EFFORT = (0, 0, 0, 120, 200, 350, 600, 1000, 1600)
_BATCH_SIZE = 2048
#: This many examples are held out to judge a fit, and as many again for every `_STEPS_PER_HELD_OUT` steps.
_HELD_OUT = 8192
_STEPS_PER_HELD_OUT = 200
_LEARNING_RATE = 2e-3
_WARM_UP_STEPS = 8
_MOMENTUM = 0.85
_VARIANCE_DECAY = 0.97
_ADAM_EPSILON = 1e-3
#: In a mosaic with fewer samples, what a fit gains seldom repays its bytes.
_MIN_SAMPLES = 1 << 20
#: The precisions, in bits after the point, to which the changes may be rounded.
_SHIFTS = (4, 5, 6, 7)


@dataclass(frozen=True)
class _FloatNetwork:
    """One plane's residual network in floats. Each matrix is (outputs, inputs + 1), with the bias last."""

    hidden: list[np.ndarray]
    output: np.ndarray
    #: The linear shortcut from the first features to the outputs.
    direct: np.ndarray
    #: How samples are coded, as in `Likelihood`.
    lossy: bool
    distribution: Distribution

    def _forward(self, examples: np.ndarray) -> tuple[list[np.ndarray], np.ndarray, Likelihood]:
        """Run the network on n `examples`, each a row of features, a one and three labels.

        Return each layer's inputs (n, inputs + 1), the network's outputs (2, n), and the likelihood of the labels.
        """
        inputs = [examples[:, :-LABEL_COUNT]]
        for matrix in self.hidden:
            units = np.ones((len(examples), len(matrix) + 1), np.float32)
            np.clip(inputs[-1] @ matrix.T, 0, HIDDEN_LIMIT, out=units[:, :-1])
            inputs.append(units)
        outputs = self.output @ inputs[-1].T + self.direct[:, :-1] @ examples[:, : self.direct.shape[1] - 1].T
        error, spread, log_scale = np.ascontiguousarray(examples[:, -LABEL_COUNT:].T)
        return inputs, outputs, Likelihood(error, spread, log_scale, self.lossy, self.distribution)

    def nats(self, examples: np.ndarray) -> float:
        """Return the cost in nats of coding `examples`, one sample to a row, with this network."""
        _, outputs, likelihood = self._forward(examples)
        return likelihood.nats(outputs)

    def backpropagate(self, examples: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
        """Differentiate the log likelihood of n `examples`, one sample to a row.

        For each hidden layer, return the gradient by its pre-activations (n, outputs), and its inputs (n, inputs + 1).
        """
        inputs, outputs, likelihood = self._forward(examples)
        gradient = likelihood.scores(outputs).T
        last_first = []
        for index, next_matrix in reversed(list(enumerate([*self.hidden[1:], self.output]))):
            is_active = inputs[index + 1][:, :-1] > 0
            gradient = (gradient @ next_matrix[:, :-1]) * is_active
            last_first.append((gradient, inputs[index]))
        return last_first[::-1]

    def with_changes(self, changes: list[np.ndarray]) -> "_FloatNetwork":
        """Return a copy of the network in which one of `changes` is added to each hidden layer's matrix."""
        hidden = [(matrix + change).astype(np.float32) for matrix, change in zip(self.hidden, changes, strict=True)]
        return dataclasses.replace(self, hidden=hidden)


def _train(network: _FloatNetwork, examples: np.ndarray, steps: int) -> list[np.ndarray]:
    """Train the hidden layers for `steps` batches of the shuffled `examples`, and return the change to each matrix.

    The optimiser is Adam, in the eigenbases of each layer's gradients and inputs. `network` is left as it is.
    """
    eigenbases = [
        [np.linalg.eigh(matrix.T @ matrix)[1] for matrix in gradient_and_inputs]
        for gradient_and_inputs in network.backpropagate(examples[: 2 * _BATCH_SIZE])
    ]
    changes = [np.zeros_like(matrix) for matrix in network.hidden]
    momenta = [np.zeros_like(matrix) for matrix in network.hidden]
    variances = [np.zeros_like(matrix) for matrix in network.hidden]
    for step in range(1, steps + 1):
        start = step * _BATCH_SIZE % max(len(examples) - _BATCH_SIZE, 1)
        warm_up = step / _WARM_UP_STEPS
        cool_down = 1.5 * (1 - step / (steps + 1))
        bias_correction = math.sqrt(1 - _VARIANCE_DECAY**step) / (1 - _MOMENTUM**step)
        rate = _LEARNING_RATE * min(warm_up, 1, cool_down) * bias_correction
        layers = network.with_changes(changes).backpropagate(examples[start : start + _BATCH_SIZE])
        for (output_gradient, inputs), (left, right), change, momentum, variance in zip(
            layers, eigenbases, changes, momenta, variances, strict=True
        ):
            gradient = left.T @ (output_gradient.T @ inputs) @ right
            momentum += (1 - _MOMENTUM) * (gradient - momentum)
            variance += (1 - _VARIANCE_DECAY) * (gradient * gradient - variance)
            change += rate * (left @ (momentum / (np.sqrt(variance) + _ADAM_EPSILON)) @ right.T)
    return changes


def _round_changes(changes: list[np.ndarray], shift: int) -> HiddenFit:
    """Round the `changes` to the hidden layers' weights to integers in units of `2 ** -shift`, for storing."""
    whole = [np.rint(np.nan_to_num(change) * (1 << shift)).clip(-CHANGE_LIMIT, CHANGE_LIMIT) for change in changes]
    return HiddenFit(shift, [matrix.astype(np.int32) for matrix in whole])


def _fit_plane(
    layer: ResidualLayer, plane: int, example_batches: list[np.ndarray], plane_samples: int, steps: int
) -> HiddenFit | None:
    """Train the hidden layers of one `plane`'s network for `steps` steps, and return the changes if they pay.

    `example_batches` have a row for each sample. The precision is chosen on held-out rows, whose cost is scaled up
    to the `plane_samples` samples of the whole plane.
    """
    if not example_batches:
        return None
    examples = np.vstack(example_batches)
    examples = examples[np.random.default_rng(plane).permutation(len(examples))]
    held_out_count = min(_HELD_OUT * (1 + steps // _STEPS_PER_HELD_OUT), len(examples) // 4)
    held_out, examples = np.split(examples, [held_out_count])
    *hidden, output, direct = (matrix.astype(np.float32) for matrix in layer.network.matrices(plane))
    lossy = not layer.companding.lossless
    network = _FloatNetwork(hidden, output, direct, lossy, coding_tools_of(layer.network).distribution)
    changes = _train(network, examples, steps)

    def total_bits(fit: HiddenFit | None) -> float:
        """Estimate the bits of the whole plane with `fit` applied, plus those that store the fit."""
        encoder = Encoder()
        code_hidden_fit(encoder, layer.network.hidden_shapes(plane), fit)
        fitted = network.with_changes([change / (1 << fit.shift) for change in fit.changes]) if fit else network
        return fitted.nats(held_out) / math.log(2) * plane_samples / len(held_out) + 8 * len(encoder.finish())

    return min([None, *(_round_changes(changes, shift) for shift in _SHIFTS)], key=total_bits)


def _to_examples(batch: Batch, values: np.ndarray) -> np.ndarray:
    """Turn a `batch` of fixed-point network inputs, and its samples' true companded `values`, into rows of floats.

    A row has one sample's features, a one for the bias, and then the three labels of a `Likelihood`.
    """
    feature_count = len(batch.features)
    examples = np.ones((len(values), feature_count + 1 + LABEL_COUNT), np.float32)
    np.multiply(batch.features.T, np.float32(1 / FEATURE_ONE), out=examples[:, :feature_count])
    examples[:, -LABEL_COUNT:] = np.stack([values - batch.reference, batch.spread, batch.log_spread], 1) / ONE
    return examples


def fit_hidden(layer: ResidualLayer, picture: GuidedMosaic, effort: int) -> list[HiddenFit | None]:
    """Fit changes to the hidden layers of each plane's network for `picture`; a plane gets None where none pays.

    `layer` must have no fits yet. Low efforts, small pictures and version 1 of the format get none at all.
    """
    steps = _STEPS_BY_EFFORT[effort - 1]
    is_worth_trying = steps > 0 and picture.mosaic.size >= _MIN_SAMPLES
    if not (is_worth_trying and coding_tools_of(layer.network).hidden_fits):
        return [None] * PLANES
    traced, _ = trace_windows(
        layer,
        picture,
        _WINDOWS_BY_EFFORT[effort - 1],
        lambda batch, values: (batch.coding_pass.plane, _to_examples(batch, values)),
    )

    def fit_plane(plane: int) -> HiddenFit | None:
        """Fit a change to the hidden layers for the plane with this index, from that plane's traced examples."""
        example_batches = [examples for batch_plane, examples in traced if batch_plane == plane]
        return _fit_plane(layer, plane, example_batches, picture.mosaic.size // PLANES, steps)

    return in_threads(fit_plane, range(PLANES), "adapting")
