"""Adapting the residual network to one photograph: a change to its last layer, where that pays for its bytes."""

import numpy as np

from ....formats.distribution import ONE
from ....formats.fields import signed
from ...common.blas_threads import in_threads
from ..bitstream.context import FEATURE_ONE, Batch
from ..bitstream.residual import ResidualLayer
from ..bitstream.residual_network import HEAD_FIT_BITS, HEAD_FIT_LIMIT, HEADS, head_of
from .least_squares import weighted_gram
from .likelihood import Likelihood
from .residual_coding import trace_windows
from .scene import Scene

#: Windows to learn from at each effort.
_WINDOWS = (0, 16, 32, 64, 96, 128, 160, 192, 256)
_ITERATIONS = 3
#: Holds a weight near zero unless the data speak against it; in nats for a weight of one.
_RIDGE = 100.0


def _improved(weights: np.ndarray, inputs: np.ndarray, likelihood: Likelihood) -> np.ndarray:
    """One step of Fisher scoring; means and scales are orthogonal there. `inputs` are (inputs + 1, n)."""
    improved = weights.copy()
    for own, score in zip(improved.T, likelihood.scores(weights.T.astype(np.float32) @ inputs), strict=True):
        information = weighted_gram(inputs, score) + _RIDGE * np.eye(len(own))
        own += np.linalg.solve(information, inputs @ score - _RIDGE * own)
    return improved


def _rows(layer: ResidualLayer, batch: Batch, values: np.ndarray) -> np.ndarray:
    """(inputs + 4, n): for each sample, a head's inputs, a one, and then the three labels of a `Likelihood`."""
    predictor, features = layer.predictors[head_of(batch.of)], batch.features
    hidden = predictor.last_hidden(features)
    offset, log_scale = predictor.head(hidden, features)
    mean = (batch.reference + batch.spread / ONE * offset).clip(0, layer.compandings[batch.of.plane].top)
    labels = [values - mean, batch.spread, log_scale + batch.log_spread]
    ones = np.full(len(values), FEATURE_ONE)
    rows = np.vstack(
        [hidden, features[: layer.network.settings.difference_counts[batch.of.plane]], ones, *labels], dtype=np.float32
    )
    rows[: -len(labels)] /= FEATURE_ONE
    rows[-len(labels) :] /= ONE
    return rows


def _fit(parts: list[np.ndarray], layer: ResidualLayer, share: float) -> np.ndarray | None:
    """`share` is how much of the picture the rows cover."""
    if not parts:
        return None
    inputs, (error, spread, log_scale) = np.split(np.hstack(parts), [-3])
    likelihood = Likelihood(error, spread, log_scale, not layer.companding.lossless, layer.network.settings.wide)
    weights = np.zeros((len(inputs), 2))
    for _ in range(_ITERATIONS):
        weights = _improved(weights, inputs, likelihood)
    fit = np.rint(np.nan_to_num(weights) * (1 << HEAD_FIT_BITS)).clip(-HEAD_FIT_LIMIT, HEAD_FIT_LIMIT).astype(np.int64)
    # On rows that it has not seen, a fit gains about one nat less for each weight (Akaike).
    outputs = (fit.T / (1 << HEAD_FIT_BITS)).astype(np.float32) @ inputs
    gain = likelihood.nats(0 * outputs) - likelihood.nats(outputs) - (1 - share) * fit.size
    return fit if gain / share > 8 * np.log(2) * len(signed(fit)) else None


def fit_heads(layer: ResidualLayer, scene: Scene, effort: int) -> list[np.ndarray | None]:
    """For a layer that has no head fits yet."""
    gathered, share = trace_windows(
        layer, scene, _WINDOWS[effort - 1], lambda batch, values: (head_of(batch.of), _rows(layer, batch, values))
    )
    by_head = ([rows for head, rows in gathered if head == own] for own in range(HEADS))
    return in_threads(lambda parts: _fit(parts, layer, share), by_head)
