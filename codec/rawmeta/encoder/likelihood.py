"""What samples cost under the residual network's outputs, in floats, and the gradient of that by those outputs."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ....formats.distribution import (
    MAX_LOG_SCALE,
    MIN_LOG_SCALE,
    NEAR_GAUSSIAN_CUBIC,
    NEAR_GAUSSIAN_LINEAR,
    NEAR_GAUSSIAN_LOGISTIC_SHARE,
    SCALE_FLOOR_LOG2,
)

#: A distribution of zero mean and unit scale. It gives its cumulative function and its density at some points.
Distribution = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]

#: How many arrays describe the samples of a `Likelihood`: the error, the spread and the log scale.
LABEL_COUNT = 3
#: In scales. A sample further from its mean counts as if it lay here, so that a hot pixel cannot steer a fit.
_MAX_DISTANCE = 10.0
#: Under this scale, the likelihood is too flat within a bin to say where the mean should go.
_MIN_SCALE_FOR_MEAN = 0.2
_MIN_PROBABILITY = 1e-12
_MAX_EXPONENT = 30


def logistic(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the standard logistic distribution's cumulative function and density at `points`."""
    cumulative = 1 / (1 + np.exp(-points.clip(-_MAX_EXPONENT, _MAX_EXPONENT)))
    return cumulative, cumulative * (1 - cumulative)


def near_gaussian(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the cumulative function and density at `points` of the distribution that format version 2 codes with.

    It is a logistic of a cubic, which is close to a Gaussian, mixed with a little of a plain logistic for the tails.
    """
    tail_share = float(NEAR_GAUSSIAN_LOGISTIC_SHARE)
    linear = float(NEAR_GAUSSIAN_LINEAR)
    quadratic = float(NEAR_GAUSSIAN_CUBIC) * points * points
    core, core_density = logistic(points * (linear + quadratic))
    tail, tail_density = logistic(points)
    cumulative = (1 - tail_share) * core + tail_share * tail
    density = (1 - tail_share) * core_density * (linear + 3 * quadratic) + tail_share * tail_density
    return cumulative, density


@dataclass(frozen=True)
class Likelihood:
    """The likelihood of n samples, as a function of two outputs of the network for each. Its arrays are (n,)."""

    #: Each sample less its mean when the outputs are zero, in quantiser steps.
    error: np.ndarray
    #: How many steps a first output of one moves the mean.
    spread: np.ndarray
    #: The log2 of the scale when the outputs are zero. The second output adds to it.
    log_scale: np.ndarray
    #: Whether an error is rounded to whole steps before it is coded.
    lossy: bool
    distribution: Distribution

    def _bin_probability(self, distance: np.ndarray, scale: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the probability of a bin one step wide, `distance` steps from the mean of a distribution of `scale`.

        The other two results are the derivatives of its log: by moving the mean towards the bin, and by the natural
        log of the scale.
        """
        distance = np.minimum(distance, _MAX_DISTANCE * scale + 0.5)
        near_edge = (0.5 - distance) / scale
        far_edge = (-0.5 - distance) / scale
        upper, near_density = self.distribution(near_edge)
        lower, far_density = self.distribution(far_edge)
        probability = np.maximum(upper - lower, _MIN_PROBABILITY)
        by_mean = (near_density - far_density) / (scale * probability)
        by_log_scale = (far_edge * far_density - near_edge * near_density) / probability
        return probability, by_mean, by_log_scale

    def _apply_outputs(self, outputs: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Move each sample's mean and log2 scale by the network's `outputs` (2, n).

        Return the new error, the distance of its coded symbol from the mean, and the scale, all in quantiser steps.
        """
        error = self.error - outputs[0] * self.spread
        distance = np.abs(np.rint(error) if self.lossy else error)
        scale = 2.0**SCALE_FLOOR_LOG2 + np.exp2((self.log_scale + outputs[1]).clip(MIN_LOG_SCALE, MAX_LOG_SCALE))
        return error, distance, scale

    def nats(self, outputs: np.ndarray) -> float:
        """Return the cost of all samples in nats, if the network's `outputs` (2, n) move their means and log scales."""
        _, distance, scale = self._apply_outputs(outputs)
        probability, _, _ = self._bin_probability(distance, scale)
        return -float(np.log(probability).sum(dtype=np.float64))

    def scores(self, outputs: np.ndarray) -> np.ndarray:
        """Return the gradient (2, n) of each sample's log likelihood by the network's `outputs` (2, n)."""
        error, distance, scale = self._apply_outputs(outputs)
        _, by_mean, by_log_scale = self._bin_probability(distance, scale)
        if self.lossy or scale.min() < _MIN_SCALE_FOR_MEAN:
            _, by_mean, _ = self._bin_probability(np.abs(error), np.maximum(scale, _MIN_SCALE_FOR_MEAN))
        return np.stack([np.sign(error) * by_mean * self.spread, by_log_scale * np.float32(np.log(2))])
