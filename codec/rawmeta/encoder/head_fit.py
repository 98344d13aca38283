"""Adapting the residual network to one photograph: a correction to its last layer, where that pays for its bytes."""

import dataclasses
import math
from dataclasses import dataclass

import numpy as np

from ....formats.fields import signed
from ....models.distribution import MAX_LOG_SCALE, MIN_LOG_SCALE, ONE, SCALE_FLOOR_LOG2
from ...common.threads import in_threads
from ...common.tiling import Window
from ..bitstream.context import DIFFERENCE_COUNTS, FEATURE_ONE, Batch
from ..bitstream.residual import ResidualLayer
from ..bitstream.residual_network import CORRECTION_BITS, CORRECTION_LIMIT, CORRECTIONS, correction_of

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
    #: (n, inputs + 1)
    inputs: np.ndarray
    #: What the network's own mean misses, and the unit of a change to it, in steps.
    error: np.ndarray
    spread: np.ndarray
    log_scale: np.ndarray
    lossy: bool

    def _corrected(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        shift, stretch = (self.inputs @ weights.astype(np.float32)).T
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
            scaled = self.inputs * score[:, None]
            information = (scaled.T @ scaled).astype(np.float64) + _RIDGE * np.eye(len(own))
            own += np.linalg.solve(information, score @ self.inputs - _RIDGE * own)
        return improved


def _windows(shape: tuple[int, ...], count: int) -> list[Window]:
    """Evenly spread, by the two-dimensional golden ratio."""
    count = min(count, -(-shape[0] * shape[1] // _WINDOW**2))
    shares = (0.5 + np.arange(count)[:, None] * [0.7548777, 0.5698403]) % 1
    corners = 2 * (shares * (np.maximum(np.subtract(shape, _WINDOW), 0) // 2 + 1)).astype(int)
    return [np.s_[top : top + _WINDOW, left : left + _WINDOW] for top, left in corners.tolist()]


def _collage(array: np.ndarray, windows: list[Window]) -> np.ndarray:
    """Small windows are slow to walk one by one, and the seams between them do little harm."""
    parts, across = [array[window] for window in windows], math.gcd(len(windows), _ACROSS)
    return np.vstack([np.hstack(parts[start : start + across]) for start in range(0, len(parts), across)])


def _fit(parts: list[tuple[np.ndarray, ...]], lossy: bool, share: float) -> np.ndarray | None:
    if not parts:
        return None
    inputs, error, spread, log_scale = (np.concatenate(each, dtype=np.float32) for each in zip(*parts, strict=True))
    rows, plain = _Rows(inputs, error, spread, log_scale, lossy), np.zeros((inputs.shape[1], 2))
    weights = plain
    for _ in range(_ITERATIONS):
        weights = rows.improve(weights)
    correction = np.rint(np.nan_to_num(weights) * (1 << CORRECTION_BITS)).clip(-CORRECTION_LIMIT, CORRECTION_LIMIT)
    # On rows that it has not seen, a fit gains about one nat less for each weight (Akaike).
    gain = rows.nats(plain) - rows.nats(correction / (1 << CORRECTION_BITS)) - (1 - share) * correction.size
    return correction if gain / share > 8 * np.log(2) * len(signed(correction)) else None


def adapt(layer: ResidualLayer, base: np.ndarray, guide: np.ndarray, mosaic: np.ndarray, effort: int) -> ResidualLayer:
    windows = _windows(mosaic.shape, _WINDOWS[effort - 1])

    def gather(start: int) -> list[list[tuple[np.ndarray, ...]]]:
        found: list[list[tuple[np.ndarray, ...]]] = [[] for _ in range(CORRECTIONS)]

        def observe(batch: Batch, target: np.ndarray) -> None:
            predictor, features = layer.predictors[correction_of(batch)], batch.features
            inputs = predictor.last_hidden(features)[:-1], features[: DIFFERENCE_COUNTS[batch.plane]], features[-1:]
            offset, log_scale = predictor.outputs(features)
            mean = (batch.reference + offset * batch.spread / ONE).clip(0, layer.levels.top)
            columns = target - mean, batch.spread, log_scale + batch.log_spread
            found[correction_of(batch)].append(
                (np.vstack(inputs).T / FEATURE_ONE, *(column.astype(np.float32) / ONE for column in columns))
            )

        own_base, own_guide, samples = (
            _collage(array, windows[start : start + _PER_COLLAGE]) for array in (base, guide, mosaic)
        )
        layer.walk(own_base, own_guide, None, samples, observe=observe)
        return found

    gathered = in_threads(gather, range(0, len(windows), _PER_COLLAGE))
    share = min(sum(mosaic[window].size for window in windows) / mosaic.size, 1)
    parts = [[part for found in gathered for part in found[index]] for index in range(CORRECTIONS)]
    corrections = in_threads(lambda own: _fit(own, not layer.levels.lossless, share), parts)
    return dataclasses.replace(layer, corrections=corrections)
