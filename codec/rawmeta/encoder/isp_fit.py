"""Fitting the inverse ISP to one photograph, by alternating least squares on a sample of its sites."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from ...common.blas_threads import in_threads
from ...common.rounding import solve_in_whole_numbers
from ..bitstream import isp
from ..bitstream.chebyshev import Field
from ..bitstream.isp import ColourMap, InverseIsp
from ..bitstream.mosaic import Sensor
from .chebyshev_fit import design
from .least_squares import weighted_gram

_MAX_POINTS = 120_000
_ROUNDS = 3
_SAMPLES_PER_TERM = 1500
_MAX_SHADING_DEGREE = 6
_SHADING_LIMIT = 4 << isp.SHADING_BITS
#: Shading is kept only if it takes away this share of the error.
_WORTHWHILE = 0.03
#: Weights grow towards the shadows as the noise falls, down to this share of white.
_DARK = 0.02


def _solve(sums: np.ndarray, limit: int) -> np.ndarray:
    gram, pull = sums[:-1, :-1], sums[:-1, -1]
    return solve_in_whole_numbers(gram + np.eye(len(gram)) * (1e-7 * gram.trace() / len(gram) + 1e-12), pull, limit)


@dataclass
class _Sites:
    """The sampled points that share a filter, and so a colour; and the state of the fit there."""

    colour: int
    target: np.ndarray
    #: (taps, n, 3), and (terms, n) twice.
    patches: np.ndarray
    colour_terms: np.ndarray
    shading_terms: np.ndarray
    weight: np.ndarray
    gain: np.ndarray
    #: What the filter adds to the colour map, and the sum of the two.
    sharpening: np.ndarray
    flat: np.ndarray

    def colour_equations(self) -> np.ndarray:
        return weighted_gram(
            self.colour_terms, np.sqrt(self.weight) * self.gain, self.target / self.gain - self.sharpening
        )

    def fit_filter(self, colour_map: ColourMap) -> np.ndarray:
        planes = colour_map(self.patches)
        own, bright = planes[..., self.colour], isp.brightness(planes)
        taps = np.vstack([own[1:] - own[0], bright[1:] - bright[0]], dtype=np.float64)
        taps /= 1 << isp.FILTER_BITS
        sums = weighted_gram(taps, np.sqrt(self.weight) * self.gain, self.target / self.gain - own[0])
        self.sharpening = (weights := _solve(sums, isp.FILTER_LIMIT)) @ taps
        self.flat = own[0] + self.sharpening
        return weights

    def shading_equations(self) -> np.ndarray:
        return weighted_gram(self.shading_terms * self.flat, np.sqrt(self.weight), self.target - self.flat)

    def error(self, gain: np.ndarray | float) -> float:
        return float(self.weight @ (self.target - self.flat * gain) ** 2)


def _colour_terms(rgb: np.ndarray) -> np.ndarray:
    """(n, 3) -> (terms, n), as `ColourMap` sums them."""
    curves = [isp.curve_terms().T.take(rgb[:, channel], 1) for channel in range(3)]
    pairs = [isp.pair_terms().take(index, 0).T for index in isp.pair_indices(rgb)]
    terms = np.vstack([np.full(len(rgb), isp.TERM_ONE), *curves, *pairs], dtype=np.float64)
    terms *= isp.COLOUR_STEP / isp.TERM_ONE
    return terms


def _draw(mosaic: np.ndarray, guide: np.ndarray, sensor: Sensor, degree: int) -> list[_Sites]:
    height, width = sensor.shape
    chosen = np.sort(np.random.default_rng(0).integers(mosaic.size, size=min(mosaic.size // 12 + 256, _MAX_POINTS)))
    filters, (down, across) = isp.site_filters(sensor.pattern), np.array(isp.TAPS).T[..., None]
    filter_of = filters[chosen // width % len(filters), chosen % width % filters.shape[1]]

    def sites(own: int) -> _Sites:
        rows, columns = np.divmod(chosen[filter_of == own], width)
        around = (rows + down).clip(0, height - 1) * width + (columns + across).clip(0, width - 1)
        patches, target = guide.reshape(-1, 3).take(around, 0), sensor.fine(mosaic[rows, columns]).astype(np.float64)
        return _Sites(
            int(sensor.pattern[filters == own].max(initial=0)),
            target,
            patches,
            _colour_terms(patches[0]),
            design(rows, columns, sensor.shape, degree) / (1 << isp.SHADING_BITS),
            weight=1 / (target.clip(0) + 5 * _DARK * sensor.fine_white),
            gain=np.ones_like(target),
            sharpening=np.zeros_like(target),
            flat=np.zeros_like(target),
        )

    return in_threads(sites, range(int(filters.max()) + 1))


def _reweigh(groups: list[_Sites], dark: float) -> None:
    """Clipped highlights and retouched areas fit no map, and must not bend it for the rest."""
    for each in groups:
        each.weight = 1 / ((each.flat * each.gain).clip(0) + dark)
    misfits = [each.weight * (each.target - each.flat * each.gain) ** 2 for each in groups]
    typical = np.median(np.concatenate(misfits))
    for each, misfit in zip(groups, misfits, strict=True):
        each.weight /= np.sqrt(1 + misfit / (9 * typical + 1e-9))


def fit_isp(mosaic: np.ndarray, guide: np.ndarray, sensor: Sensor) -> InverseIsp:
    """`guide` is already warped."""
    degree = min(_MAX_SHADING_DEGREE, int(np.sqrt(mosaic.size / _SAMPLES_PER_TERM / 8)))
    groups = _draw(mosaic, guide, sensor, degree)

    def by_colour(equations: list[np.ndarray], limit: int) -> np.ndarray:
        sums = np.zeros((sensor.colours, *equations[0].shape))
        np.add.at(sums, [each.colour for each in groups], equations)
        return np.stack([_solve(each, limit) for each in sums])

    for _ in range(_ROUNDS):
        colours = by_colour(in_threads(_Sites.colour_equations, groups), isp.COLOUR_LIMIT)
        filters = in_threads(partial(_Sites.fit_filter, colour_map=ColourMap(colours)), groups)
        shading = by_colour(in_threads(_Sites.shading_equations, groups), _SHADING_LIMIT)
        gains = [(1 + shading[each.colour] @ each.shading_terms).clip(0.05) for each in groups]
        if sum(map(_Sites.error, groups, gains)) > (1 - _WORTHWHILE) * sum(each.error(1) for each in groups):
            shading, gains = np.zeros_like(shading[:, :1]), [np.ones_like(gain) for gain in gains]
        for each, gain in zip(groups, gains, strict=True):
            each.gain = gain
        _reweigh(groups, _DARK * sensor.fine_white)

    fields = tuple(Field(degree if shading.shape[1] > 1 else 0, row) for row in shading)
    return InverseIsp(colours, np.reshape(filters, (len(groups), 2, -1)), fields)
