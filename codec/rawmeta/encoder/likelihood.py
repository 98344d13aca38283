"""What samples cost under the residual network's outputs, in floats, and how that changes with those outputs."""

from dataclasses import dataclass

import numpy as np

from ....formats.distribution import (
    BELL_CUBIC,
    BELL_LINEAR,
    BELL_LOGISTIC_SHARE,
    MAX_LOG_SCALE,
    MIN_LOG_SCALE,
    SCALE_FLOOR_LOG2,
)

#: In scales. A sample further from its mean counts as if it lay here, so that a hot pixel cannot steer a fit.
_FURTHEST = 10.0
#: Under this scale, the likelihood is too flat within a bin to say where the mean should go.
_MIN_MEAN_SCALE = 0.2
_TINY = 1e-12


def _logistic(edges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The cumulative distribution and the density."""
    below = 1 / (1 + np.exp(-edges.clip(-30, 30)))
    return below, below * (1 - below)


def _bell(edges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    share, linear, cubic = float(BELL_LOGISTIC_SHARE), float(BELL_LINEAR), float(BELL_CUBIC) * edges * edges
    (below, density), (tail, tail_density) = _logistic(edges * (linear + cubic)), _logistic(edges)
    return (1 - share) * below + share * tail, (1 - share) * density * (linear + 3 * cubic) + share * tail_density


@dataclass(frozen=True)
class Likelihood:
    """Arrays are (n,). `outputs` (2, n) move the mean, in spreads, and the log2 of the scale."""

    #: With outputs of zero; it and the spread are in steps.
    error: np.ndarray
    spread: np.ndarray
    log_scale: np.ndarray
    lossy: bool
    bell: bool

    def _bin(self, distance: np.ndarray, scale: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Its probability; and the log of that, differentiated by its nearing the mean and by the log of the scale."""
        distance = np.minimum(distance, _FURTHEST * scale + 0.5)
        near, far = (0.5 - distance) / scale, (-0.5 - distance) / scale
        (upper, near_density), (lower, far_density) = map(_bell if self.bell else _logistic, (near, far))
        mass = np.maximum(upper - lower, _TINY)
        return mass, (near_density - far_density) / (scale * mass), (far * far_density - near * near_density) / mass

    def _moved(self, outputs: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The error, the distance of its symbol from the mean, and the scale."""
        error = self.error - outputs[0] * self.spread
        scale = 2.0**SCALE_FLOOR_LOG2 + np.exp2((self.log_scale + outputs[1]).clip(MIN_LOG_SCALE, MAX_LOG_SCALE))
        return error, np.abs(np.rint(error) if self.lossy else error), scale

    def nats(self, outputs: np.ndarray) -> float:
        return -float(np.log(self._bin(*self._moved(outputs)[1:])[0]).sum(dtype=np.float64))

    def scores(self, outputs: np.ndarray) -> np.ndarray:
        """(2, n): the log likelihood's gradient by the outputs."""
        error, distance, scale = self._moved(outputs)
        _, by_mean, by_scale = self._bin(distance, scale)
        if self.lossy or scale.min() < _MIN_MEAN_SCALE:
            by_mean = self._bin(np.abs(error), np.maximum(scale, _MIN_MEAN_SCALE))[1]
        return np.stack([np.sign(error) * by_mean * self.spread, by_scale * np.float32(np.log(2))])
