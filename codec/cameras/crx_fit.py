"""Fitting the weights of the context model for Canon's C-RAW. Only an encoder does, so this is free to change."""

import numpy as np

from .coding import Shape

#: A fit looks at one coefficient in `_SAMPLE_STRIDE`, but at least at so many for each weight, and at most at so many.
_SAMPLE_STRIDE = 16
_MIN_SAMPLES_PER_WEIGHT = 128
_MAX_SAMPLES_PER_WEIGHT = 192
#: Few weights get as many samples as this many would.
_MIN_WEIGHT_COUNT = 32
#: The samples come in runs of this length, which share cache lines.
_RUN_LENGTH = 8
#: A weight is kept if its square is this many times its variance. A weaker one would not repay its own bits.
_MIN_SIGNIFICANCE = 8
#: This share is added to each term's energy. It exceeds the rounding of `float32`, so the equations stay solvable.
_RIDGE = 1e-4
_MAX_WEIGHT = (1 << 15) - 1
#: Rounding alone leaves about this deviation, in steps.
_ROUNDING_DEVIATION = 0.5
#: A smaller expected deviation counts as this in a fit, so that no single coefficient dominates it.
_MIN_DEVIATION = 0.01
_REWEIGHTINGS = 3


def sample_positions(shape: Shape, weight_count: int) -> tuple[np.ndarray, np.ndarray]:
    """Choose places in a grid of `shape` (rows, columns), enough to fit `weight_count` weights by least squares.

    Return their rows and their columns, each (n,). A small grid gives all its places, and a large one random runs.
    """
    count = shape[0] * shape[1]
    weight_count = max(weight_count, _MIN_WEIGHT_COUNT)
    per_weight = min(max(count // (_SAMPLE_STRIDE * weight_count), _MIN_SAMPLES_PER_WEIGHT), _MAX_SAMPLES_PER_WEIGHT)
    size = per_weight * weight_count
    if count <= size:
        return np.divmod(np.arange(count), shape[1])
    starts = np.random.default_rng(0).integers(count - _RUN_LENGTH, size=size // _RUN_LENGTH)
    return np.divmod((np.sort(starts)[:, None] + np.arange(_RUN_LENGTH)).ravel(), shape[1])


def _least_squares(terms: np.ndarray, target: np.ndarray, spread: np.ndarray, non_negative: bool) -> np.ndarray:
    """Return the weights for `terms` (k, n) that best give `target` (n,), whose errors are in proportion to `spread`.

    Insignificant weights are zero. With `non_negative`, so are the negative ones.
    """
    scaled_terms = np.divide(terms, spread, dtype=np.float32)
    scaled_target = np.divide(target, spread, dtype=np.float32)
    gram = (scaled_terms @ scaled_terms.T).astype(np.float64)
    moments = scaled_terms @ scaled_target
    inverse = np.linalg.inv(gram + np.diag(_RIDGE * (gram.diagonal() + 1)))
    weights = inverse @ moments
    variance = max(scaled_target @ scaled_target - weights @ moments, 0) / max(len(target) - len(terms), 1)
    is_kept = np.ones(len(terms), bool)
    while is_kept.any():
        kept = np.flatnonzero(is_kept)
        gains = weights[kept] ** 2 / inverse.diagonal()[kept]
        if non_negative:
            gains *= np.sign(weights[kept])
        if gains.min() > _MIN_SIGNIFICANCE * variance:
            break
        # Removing a term is a rank-one update of the inverse and of the other weights.
        weakest = kept[gains.argmin()]
        influence = inverse[weakest] / inverse[weakest, weakest]
        weights = weights - influence * weights[weakest]
        inverse = inverse - np.outer(influence, inverse[weakest])
        is_kept[weakest] = False
    return np.where(is_kept, weights, 0)


def _rounded(weights: np.ndarray) -> np.ndarray:
    """Round `weights` to `int32`, within the range that can be stored."""
    return np.rint(np.nan_to_num(weights)).clip(-_MAX_WEIGHT, _MAX_WEIGHT).astype(np.int32)


def fit_mean_weights(terms: np.ndarray, target: np.ndarray, steps: np.ndarray, fraction_bits: int) -> np.ndarray:
    """Return the weights (k,) with which `terms` (k, n) best predict `target` (n,), times `2 ** fraction_bits`.

    Both hold dequantised wavelet coefficients, and `steps` (n,) has the quantiser step of each target. A target counts
    for less where its terms are large, because errors are large there too. The weights are rounded to `int32`.
    """
    if not 0 < len(terms) < len(target):
        return np.zeros(len(terms), np.int32)
    spread = np.abs(terms).mean(0) + _ROUNDING_DEVIATION * steps
    return _rounded(_least_squares(terms, target, spread, False) * (1 << fraction_bits))


def fit_deviation_weights(terms: np.ndarray, distances: np.ndarray, fraction_bits: int) -> np.ndarray:
    """Return the integer weights (k,) with which `terms` (k, n) best predict the residuals' magnitudes `distances`.

    The weights are multiplied by `2 ** fraction_bits`. The last two terms are constants, and for those the square roots
    of such weights are returned. This is iteratively reweighted least squares, with the variance that a geometric
    distribution has.
    """
    expected = terms.mean(0)
    for _ in range(_REWEIGHTINGS):
        expected = np.maximum(expected, _MIN_DEVIATION)
        weights = _least_squares(terms, distances, np.sqrt(expected * (expected + 1)), True)
        expected = weights @ terms
    weights *= 1 << fraction_bits
    weights[-2:] = np.sqrt(weights[-2:].clip([0, 1]))
    return _rounded(weights)
