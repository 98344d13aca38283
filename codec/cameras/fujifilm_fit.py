"""Fitting the weights with which a pack predicts one block of a lossy RAF. Only packing imports this.

They are stored in the pack, so the fit is free to change, and may use floating point.
"""

from dataclasses import dataclass

import numpy as np

from ...formats.distribution import ONE
from .fujifilm_lines import BLOCK_COLUMNS, Block
from .fujifilm_neighbours import (
    DEVIATION_BITS,
    DEVIATION_LIMIT,
    DEVIATION_WEIGHT_BITS,
    DEVIATION_WEIGHT_LIMIT,
    MARGIN,
    MAX_WEIGHT,
    STRIDE,
    Weights,
    neighbourhoods,
)

#: Of a large block, about this many samples are looked at: one window in each strip of this many rows.
_EXCERPT_SAMPLES = 300_000
_STRIP_ROWS = 48
#: A window's place and width are multiples of this, as the width of every cell is a factor of it.
_WINDOW_UNIT = 12
_MIN_WINDOW_UNITS = 5
#: With this many samples in its block, a site can pay for one, two and three sets of weights.
_SAMPLES_FOR_SETS = np.array([400, 15_000, 30_000])
#: For each number of sets, the shares of the samples that lie below the thresholds between them.
_SET_QUANTILES = {1: [], 2: [0.6], 3: [0.4, 0.8]}
#: No error is taken to be smaller than this, so that a clipped area does not rule the fit.
_ERROR_FLOOR = 1.0
#: How strongly the weights of deviations are drawn towards equal shares, as a number of samples.
_EQUAL_SHARES_PULL = 30


def _excerpt(samples: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Cut windows from all over a block's `samples` (rows, 768), and stack them so that the sites keep their places.

    Return the stack, and for each of its rows the distance to the nearest row that belongs to another window.
    """
    rows = len(samples)
    width = max(_EXCERPT_SAMPLES // rows // _WINDOW_UNIT, _MIN_WINDOW_UNITS) * _WINDOW_UNIT
    strip_rows = _STRIP_ROWS if width < BLOCK_COLUMNS else rows
    strips = np.split(samples, range(strip_rows, rows, strip_rows))
    places = max(BLOCK_COLUMNS - width, 0) // _WINDOW_UNIT + 1
    lefts = _WINDOW_UNIT * np.random.default_rng(0).integers(places, size=len(strips))
    windows = [strip[:, left : left + width] for strip, left in zip(strips, lefts, strict=True)]
    return np.vstack(windows), np.concatenate([_edge_distances(len(strip)) for strip in strips])


def _edge_distances(size: int) -> np.ndarray:
    """Return how far each of `size` rows or columns lies from the nearer end."""
    return np.minimum(np.arange(size), np.arange(size)[::-1])


@dataclass(frozen=True)
class _Regression:
    """The samples of one site, relative to their first neighbour, and what they are predicted from.

    The weights of a site's own colour add up to one, and those of each other colour to zero, so that neither brightness
    nor hue shifts a prediction. So each neighbour is taken relative to its **anchor**, the first of its colour.
    """

    #: (n,) and (neighbours, n).
    targets: np.ndarray
    differences: np.ndarray
    #: (neighbours,)
    anchors: np.ndarray

    def fit(self, chosen: np.ndarray | slice, variances: np.ndarray) -> np.ndarray:
        """Fit weights (neighbours,) to the `chosen` samples, whose errors have about these `variances`.

        The samples are those of one site of a RAF's block. Each is predicted as its first neighbour, plus weighted
        differences of its neighbours from the first of their colour. `chosen` is indices or a slice, and there is one
        variance for each chosen sample.
        """
        differences = self.differences[:, chosen].astype(np.float64)
        weighted = differences / variances
        return np.linalg.solve(weighted @ differences.T + np.eye(len(weighted)), weighted @ self.targets[chosen])

    def errors(self, weights: np.ndarray) -> np.ndarray:
        """Return the magnitude of each sample's error when it is predicted with `weights` (neighbours,).

        The samples are those of one site of a RAF's block. Each is predicted as its first neighbour, plus weighted
        differences of its neighbours from the first of their colour.
        """
        return np.abs(self.targets - weights.astype(np.float32) @ self.differences)

    def to_integers(self, weights: np.ndarray) -> np.ndarray:
        """Turn the `weights` of the differences into those of the samples themselves, as multiples of `1 / ONE`.

        The samples are those of one site of a RAF's block. Each is predicted as its first neighbour, plus weighted
        differences of its neighbours from the first of their colour.
        """
        rounded = np.rint(weights * ONE)
        rounded -= np.bincount(self.anchors, rounded, len(rounded))
        rounded[0] += ONE
        return rounded.clip(-MAX_WEIGHT, MAX_WEIGHT)


def _fit_deviation_weights(nearby: np.ndarray, deviations: np.ndarray) -> np.ndarray:
    """Fit the integer weights (neighbours,) that estimate `deviations` (n,) from those `nearby` (neighbours, n).

    A deviation is a sample's distance from its prediction.
    """
    scale = nearby.mean(0, np.float64) + _ERROR_FLOOR
    relative = nearby / scale
    normal_matrix = relative @ relative.T + _EQUAL_SHARES_PULL * np.eye(len(nearby))
    moments = relative @ (deviations / scale) + _EQUAL_SHARES_PULL / len(nearby)
    shares = np.linalg.solve(normal_matrix, moments).clip(1e-6)
    return np.rint(shares / shares.sum() * (1 << DEVIATION_WEIGHT_BITS)).clip(0, DEVIATION_WEIGHT_LIMIT - 1)


class _Fitter:
    """Fits `weights` to the `samples` of a `block`. Call `start_site` for all sites, and then `finish_site`."""

    def __init__(self, block: Block, samples: np.ndarray) -> None:
        """Prepare to fit prediction weights to an excerpt of the `samples` (rows, 768) of a lossy RAF's `block`."""
        self._model = neighbourhoods(block.is_x_trans)
        excerpt, row_distances = _excerpt(samples)
        self._width = excerpt.shape[1]
        self._samples = excerpt.astype(np.float32).ravel()
        self._edge_distances = np.minimum(row_distances[:, None], _edge_distances(self._width)).ravel()
        self._deviations = np.zeros_like(self._samples)
        self._started: dict[int, tuple[np.ndarray, _Regression]] = {}
        self.weights = Weights.unfitted(self._model)

    def _around(self, site: int, at: np.ndarray) -> np.ndarray:
        """Return the places (neighbours, n) in the flattened excerpt of the neighbours of the places `at` of `site`.

        `site` numbers a place in the small cell that repeats over a RAF's block. The excerpt is the stack of windows
        from the block that the fit looks at, and `at` (n,) has indices into it.
        """
        offsets = self._model.offsets[site]
        offsets = offsets[offsets != 0]
        rows_down = (offsets + MARGIN) // STRIDE
        return (offsets - rows_down * (STRIDE - self._width))[:, None] + at

    def start_site(self, site: int) -> None:
        """Fit one rough set of weights for `site`, and note the deviations that it leaves.

        A deviation is a sample's distance from its prediction. `site` numbers a place in the small cell that repeats
        over a RAF's block.
        """
        cell_rows, cell_columns = self._model.cell
        rows = np.arange(site // cell_columns, len(self._samples) // self._width, cell_rows)
        at = (rows[:, None] * self._width + np.arange(site % cell_columns, self._width, cell_columns)).ravel()
        at = at[self._edge_distances[at] >= MARGIN]
        around = self._samples.take(self._around(site, at))
        colours = self._model.colour_differences[site, : len(around)]
        anchors = np.argmax(colours == colours[:, None], 1)
        regression = _Regression(self._samples[at] - around[0], around - around[anchors], anchors)
        some = np.s_[::3]
        spread = np.mean(regression.differences[:, some] ** 2, 0) + regression.targets[some] ** 2 / 4 + _ERROR_FLOOR
        self._deviations[at] = regression.errors(regression.fit(some, spread))
        self._started[site] = at, regression

    def finish_site(self, site: int, set_count: int) -> None:
        """Fit the weights of the deviations around `site`, and `set_count` sets of weights of its samples.

        A deviation is a sample's distance from its prediction. `site` numbers a place in the small cell that repeats
        over a RAF's block. A set of weights predicts a sample from its neighbours. A site has up to three, from quiet
        areas to busy ones.
        """
        at, regression = self._started.pop(site)
        usable = np.flatnonzero(self._edge_distances[at] >= 2 * MARGIN)
        if not len(usable):
            return
        deviations = self._deviations[at[usable]]
        nearby = self._deviations.take(self._around(site, at[usable]))
        deviation_weights = _fit_deviation_weights(nearby, deviations)
        estimates = deviation_weights.astype(np.float32) @ nearby / (1 << DEVIATION_WEIGHT_BITS)
        thresholds = np.quantile(estimates, _SET_QUANTILES[set_count])
        sets = thresholds.searchsorted(estimates)
        # These variances make least squares minimise the bits of errors with heavy tails.
        variances = (estimates + _ERROR_FLOOR) * (estimates + deviations + _ERROR_FLOOR)
        for index in range(set_count):
            fitted = regression.fit(usable[sets == index], variances[sets == index])
            self.weights.of_samples[site, index, : len(nearby)] = regression.to_integers(fitted)
        stored_thresholds = np.floor(thresholds * (1 << DEVIATION_BITS)) + 1
        self.weights.set_counts[site] = set_count
        self.weights.set_thresholds[site, : set_count - 1] = stored_thresholds.clip(0, DEVIATION_LIMIT - 1)
        self.weights.of_deviations[site, : len(nearby)] = deviation_weights


def fit_weights(block: Block, samples: np.ndarray) -> Weights:
    """Fit weights to the `samples` (rows, 768) of `block`, with as many sets as so many samples can pay for.

    A set of weights predicts a sample from its neighbours. A site has up to three, from quiet areas to busy ones.
    """
    fitter = _Fitter(block, samples)
    site_count = len(fitter.weights.set_counts)
    set_count = int(_SAMPLES_FOR_SETS.searchsorted(samples.size // site_count, "right"))
    if set_count:
        for site in range(site_count):
            fitter.start_site(site)
        for site in range(site_count):
            fitter.finish_site(site, set_count)
    return fitter.weights
