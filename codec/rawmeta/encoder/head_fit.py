"""Adapting the residual network to one photograph: a change to its last layer, where that pays for its bytes."""

import math
from dataclasses import dataclass

import numpy as np

from ....formats.fields import signed
from ....models.distribution import MAX_LOG_SCALE, MIN_LOG_SCALE, ONE, SCALE_FLOOR_LOG2
from ...common.threads import in_threads
from ...common.tiling import Window
from ..bitstream.context import FEATURE_ONE, Batch
from ..bitstream.residual import ResidualLayer
from ..bitstream.residual_network import HEAD_FIT_BITS, HEAD_FIT_LIMIT, HEADS, head_of
from .least_squares import weighted_gram
from .residual_coding import trace_residual
from .scene import Scene

_WINDOW = 128
_ACROSS, _PER_COLLAGE = 4, 8
#: Windows to learn from at each effort.
_WINDOWS = (0, 8, 16, 24, 32, 48, 64, 96, 128)
_ITERATIONS = 3
#: Holds a weight near zero unless the data speak against it; in nats for a weight of one.
_RIDGE = 100.0
_MIN_MEAN_SCALE = 0.2


@dataclass(frozen=True)
class _Rows:
    #: (inputs + 1, n)
    inputs: np.ndarray
    #: The error of the network's own mean, and the unit of a change to that mean, in steps.
    error: np.ndarray
    spread: np.ndarray
    log_scale: np.ndarray
    lossy: bool

    def _corrected(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        shift, stretch = weights.T.astype(np.float32) @ self.inputs
        scale = 2.0**SCALE_FLOOR_LOG2 + np.exp2((self.log_scale + stretch).clip(MIN_LOG_SCALE, MAX_LOG_SCALE))
        return self.error - shift * self.spread, scale

    def _edges(self, error: np.ndarray, scale: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        symbol = np.rint(error) if self.lossy else error
        return (symbol + 0.5) / scale, (symbol - 0.5) / scale

    def nats(self, weights: np.ndarray) -> float:
        error, scale = self._corrected(weights)
        upper, lower = self._edges(error, scale)
        nats = np.logaddexp(0, -upper) + np.logaddexp(0, lower) - np.log(-np.expm1(-1 / scale))
        return float(nats.clip(max=20).sum(dtype=np.float64))

    def improve(self, weights: np.ndarray) -> np.ndarray:
        """One step of Fisher scoring on the logistic likelihood; means and scales are orthogonal there."""
        error, scale = self._corrected(weights)
        upper, lower = self._edges(error, scale)
        soft = np.maximum(scale, _MIN_MEAN_SCALE)
        mean_score = (np.tanh((error + 0.5) / soft / 2) + np.tanh((error - 0.5) / soft / 2)) / (2 * soft) * self.spread
        edges = upper * (np.tanh(upper / 2) - 1) + lower * (np.tanh(lower / 2) + 1)
        scale_score = (edges / 2 - 1 / scale / np.expm1(1 / scale)).clip(max=10) * np.float32(np.log(2))
        improved = weights.copy()
        for own, score in zip(improved.T, (mean_score, scale_score), strict=True):
            information = weighted_gram(self.inputs, score) + _RIDGE * np.eye(len(own))
            own += np.linalg.solve(information, self.inputs @ score - _RIDGE * own)
        return improved


def _windows(shape: tuple[int, ...], count: int) -> list[Window]:
    """Evenly spread, by the two-dimensional golden ratio."""
    count = min(count, -(-shape[0] * shape[1] // _WINDOW**2))
    shares = (0.5 + np.arange(count)[:, None] * [0.7548777, 0.5698403]) % 1
    corners = 2 * (shares * (np.maximum(np.subtract(shape, _WINDOW), 0) // 2 + 1)).astype(int)
    return [np.s_[top : top + _WINDOW, left : left + _WINDOW] for top, left in corners.tolist()]


def _rows(layer: ResidualLayer, batch: Batch, values: np.ndarray) -> np.ndarray:
    """(inputs + 4, n): for each sample, a head's inputs, a one, and then the three labels of `_Rows`."""
    predictor, features = layer.predictors[head_of(batch.of)], batch.features
    hidden = predictor.last_hidden(features)
    offset, log_scale = predictor.head(hidden, features)
    mean = (batch.reference + batch.spread / ONE * offset).clip(0, layer.compandings[batch.of.plane].top)
    labels = [values - mean, batch.spread, log_scale + batch.log_spread]
    ones = np.full(len(values), FEATURE_ONE)
    rows = np.vstack([hidden, features[: layer.network.settings.difference_counts[batch.of.plane]], ones, *labels], dtype=np.float32)
    rows[: -len(labels)] /= FEATURE_ONE
    rows[-len(labels) :] /= ONE
    return rows


def _fit(parts: list[np.ndarray], lossy: bool, share: float) -> np.ndarray | None:
    """`share` is how much of the picture the rows cover."""
    if not parts:
        return None
    inputs, (error, spread, log_scale) = np.split(np.hstack(parts), [-3])
    rows, plain = _Rows(inputs, error, spread, log_scale, lossy), np.zeros((len(inputs), 2))
    weights = plain
    for _ in range(_ITERATIONS):
        weights = rows.improve(weights)
    fit = np.rint(np.nan_to_num(weights) * (1 << HEAD_FIT_BITS)).clip(-HEAD_FIT_LIMIT, HEAD_FIT_LIMIT).astype(np.int64)
    # On rows that it has not seen, a fit gains about one nat less for each weight (Akaike).
    gain = rows.nats(plain) - rows.nats(fit / (1 << HEAD_FIT_BITS)) - (1 - share) * fit.size
    return fit if gain / share > 8 * np.log(2) * len(signed(fit)) else None


def fit_heads(layer: ResidualLayer, scene: Scene, effort: int) -> list[np.ndarray | None]:
    """For a layer that has no head fits yet."""
    windows = _windows(scene.shape, _WINDOWS[effort - 1])

    def gather(start: int) -> list[tuple[int, np.ndarray]]:
        own = windows[start : start + _PER_COLLAGE]
        traced = trace_residual(layer, scene.collage(own, math.gcd(len(own), _ACROSS)))
        return [(head_of(batch.of), _rows(layer, batch, values)) for batch, values in traced]

    gathered = [each for found in in_threads(gather, range(0, len(windows), _PER_COLLAGE)) for each in found]
    share = min(sum(scene.mosaic[window].size for window in windows) / scene.mosaic.size, 1)
    by_head = ([rows for head, rows in gathered if head == own] for own in range(HEADS))
    return in_threads(lambda parts: _fit(parts, not layer.companding.lossless, share), by_head)
