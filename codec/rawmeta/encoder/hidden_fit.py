"""Training the residual network's hidden layers further on one photograph, where that pays for the changes' bytes.

Steps are scarce, so they are Adam's in the eigenbases of each layer's inputs and gradients, as in training.
"""

import dataclasses
import math
from dataclasses import dataclass

import numpy as np

from ....formats.distribution import ONE
from ....models.rawmeta.settings import HIDDEN_LIMIT, PLANES
from ...common.blas_threads import in_threads
from ...entropy import Encoder
from ..bitstream.context import FEATURE_ONE, Batch
from ..bitstream.hidden_fits import CHANGE_LIMIT, HiddenFit, code_hidden_fit
from ..bitstream.residual import ResidualLayer
from .likelihood import Likelihood
from .residual_coding import trace_windows
from .scene import Scene

#: Windows to learn from, and steps, at each effort.
_WINDOWS = (0, 0, 0, 96, 128, 160, 192, 224, 256)
_STEPS = (0, 0, 0, 120, 200, 350, 600, 1000, 1600)
_BATCH, _JUDGED = 2048, 8192
_RATE, _MOMENTUM, _VARIANCE_DECAY = 2e-3, 0.85, 0.97
#: With fewer samples, what a fit gains seldom repays its bytes.
_LEAST_SAMPLES = 1 << 20
_SHIFTS = (4, 5, 6, 7)
#: A row has the features, a one, and then these labels of a `Likelihood`.
_LABELS = 3


@dataclass(frozen=True)
class _Network:
    """In floats. Each matrix is (outputs, inputs + 1)."""

    hidden: list[np.ndarray]
    output: np.ndarray
    direct: np.ndarray
    #: With any labels: it says how samples are coded.
    like: Likelihood

    def _forward(self, rows: np.ndarray) -> tuple[list[np.ndarray], np.ndarray, Likelihood]:
        """Each layer's inputs (n, inputs + 1), the outputs (2, n), and the likelihood."""
        inputs = [rows[:, :-_LABELS]]
        for matrix in self.hidden:
            units = np.ones((len(rows), len(matrix) + 1), np.float32)
            np.clip(inputs[-1] @ matrix.T, 0, HIDDEN_LIMIT, out=units[:, :-1])
            inputs.append(units)
        outputs = self.output @ inputs[-1].T + self.direct[:, :-1] @ rows[:, : self.direct.shape[1] - 1].T
        error, spread, log_scale = np.ascontiguousarray(rows[:, -_LABELS:].T)
        return inputs, outputs, dataclasses.replace(self.like, error=error, spread=spread, log_scale=log_scale)

    def nats(self, rows: np.ndarray) -> float:
        _, outputs, likelihood = self._forward(rows)
        return likelihood.nats(outputs)

    def slopes(self, rows: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
        """For each hidden layer: the log likelihood's gradient by its sums, and its inputs."""
        inputs, outputs, likelihood = self._forward(rows)
        slope, found = likelihood.scores(outputs).T, []
        for index, after in reversed(list(enumerate([*self.hidden[1:], self.output]))):
            slope = (slope @ after[:, :-1]) * (inputs[index + 1][:, :-1] > 0)
            found.append((slope, inputs[index]))
        return found[::-1]

    def changed(self, changes: list[np.ndarray]) -> "_Network":
        hidden = [(matrix + change).astype(np.float32) for matrix, change in zip(self.hidden, changes, strict=True)]
        return dataclasses.replace(self, hidden=hidden)


def _descend(network: _Network, rows: np.ndarray, steps: int) -> list[np.ndarray]:
    """Each hidden layer's change."""
    bases = [[np.linalg.eigh(each.T @ each)[1] for each in pair] for pair in network.slopes(rows[: 2 * _BATCH])]
    changes, momenta, variances = ([np.zeros_like(each) for each in network.hidden] for _ in range(3))
    for step in range(1, steps + 1):
        start = step * _BATCH % max(len(rows) - _BATCH, 1)
        rate = _RATE * min(step / 8, 1, 1.5 * (1 - step / (steps + 1)))
        rate *= math.sqrt(1 - _VARIANCE_DECAY**step) / (1 - _MOMENTUM**step)
        slopes = network.changed(changes).slopes(rows[start : start + _BATCH])
        for (slope, inputs), (left, right), change, momentum, variance in zip(
            slopes, bases, changes, momenta, variances, strict=True
        ):
            gradient = left.T @ (slope.T @ inputs) @ right
            momentum += (1 - _MOMENTUM) * (gradient - momentum)
            variance += (1 - _VARIANCE_DECAY) * (gradient * gradient - variance)
            change += rate * (left @ (momentum / (np.sqrt(variance) + 1e-3)) @ right.T)
    return changes


def _fit(layer: ResidualLayer, plane: int, parts: list[np.ndarray], samples: int, steps: int) -> HiddenFit | None:
    """`samples` is how many the plane has."""
    if not parts:
        return None
    rows = np.vstack(parts)
    rows = rows[np.random.default_rng(plane).permutation(len(rows))]
    judged, rows = np.split(rows, [min(_JUDGED * (1 + steps // 200), len(rows) // 4)])
    *hidden, output, direct = (each.astype(np.float32) for each in layer.network.matrices(plane))
    none = np.zeros(0)
    like = Likelihood(none, none, none, lossy=not layer.companding.lossless, bell=layer.network.settings.wide)
    network = _Network(hidden, output, direct, like)
    changes = _descend(network, rows, steps)

    def rounded(shift: int) -> HiddenFit:
        whole = [np.rint(np.nan_to_num(each) * (1 << shift)).clip(-CHANGE_LIMIT, CHANGE_LIMIT) for each in changes]
        return HiddenFit(shift, [each.astype(np.int32) for each in whole])

    def bits(fit: HiddenFit | None) -> float:
        code_hidden_fit(encoder := Encoder(), layer.network.hidden_shapes(plane), fit)
        own = network.changed([each / (1 << fit.shift) for each in fit.changes]) if fit else network
        return own.nats(judged) / math.log(2) * samples / len(judged) + 8 * len(encoder.finish())

    return min([None, *map(rounded, _SHIFTS)], key=bits)


def _rows(batch: Batch, values: np.ndarray) -> np.ndarray:
    rows = np.ones((len(values), len(batch.features) + 1 + _LABELS), np.float32)
    np.multiply(batch.features.T, np.float32(1 / FEATURE_ONE), out=rows[:, : len(batch.features)])
    rows[:, -_LABELS:] = np.stack([values - batch.reference, batch.spread, batch.log_spread], 1) / ONE
    return rows


def fit_hidden(layer: ResidualLayer, scene: Scene, effort: int) -> list[HiddenFit | None]:
    """For a layer that has no fits yet."""
    steps = _STEPS[effort - 1]
    if not (steps and layer.network.settings.wide and scene.mosaic.size >= _LEAST_SAMPLES):
        return [None] * PLANES
    gathered = trace_windows(
        layer, scene, _WINDOWS[effort - 1], lambda batch, values: (batch.of.plane, _rows(batch, values))
    )[0]

    def fit(plane: int) -> HiddenFit | None:
        parts = [rows for own, rows in gathered if own == plane]
        return _fit(layer, plane, parts, scene.mosaic.size // PLANES, steps)

    return in_threads(fit, range(PLANES), "adapting")
