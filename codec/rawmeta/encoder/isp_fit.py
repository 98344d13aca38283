"""Fitting the inverse ISP to one photograph, by alternating least squares on a sample of its sites."""

from dataclasses import dataclass

import numpy as np

from ..bitstream import isp
from ..bitstream.chebyshev import Field, design
from ..bitstream.isp import ColourMap, InverseIsp
from ..bitstream.mosaic import Sensor

_MAX_POINTS = 120_000
_SAMPLES_PER_TERM = 1500
_MAX_SHADING_DEGREE = 6
#: Shading is kept only if it takes away this share of the error.
_WORTHWHILE = 0.03
#: Weights grow towards the shadows as the noise falls, down to this share of white.
_DARK = 0.02


@dataclass(frozen=True)
class _Points:
    target: np.ndarray
    colour: np.ndarray
    site_filter: np.ndarray
    #: (n, taps, 3)
    patches: np.ndarray
    colour_terms: np.ndarray
    shading_terms: np.ndarray


def _draw(mosaic: np.ndarray, guide: np.ndarray, sensor: Sensor, degree: int) -> _Points:
    height, width = sensor.shape
    chosen = np.sort(np.random.default_rng(0).integers(mosaic.size, size=min(mosaic.size // 12 + 256, _MAX_POINTS)))
    rows, columns = np.divmod(chosen, width)
    down, across = np.array(isp.TAPS).T
    around = (rows[:, None] + down).clip(0, height - 1) * width + (columns[:, None] + across).clip(0, width - 1)
    patches = guide.reshape(-1, 3).take(around, 0)
    site = rows % len(sensor.pattern), columns % sensor.pattern.shape[1]
    return _Points(
        sensor.fine(mosaic[rows, columns]).astype(np.float64),
        sensor.pattern[site],
        isp.site_filters(sensor.pattern)[site],
        patches,
        isp.colour_terms(patches[:, 0]) * (isp.COLOUR_STEP / isp.TERM_ONE),
        design(rows, columns, sensor.shape, degree) / (1 << isp.SHADING_BITS),
    )


def _solve(
    terms: np.ndarray, target: np.ndarray, weight: np.ndarray, groups: np.ndarray, count: int, limit: int
) -> np.ndarray:
    """Whole-number coefficients (count, terms), one set for each group of points.

    Each is rounded in turn and the others make up for it, since the terms are far from independent.
    """
    solutions = np.zeros((count, terms.shape[1]), np.int64)
    for group, solution in enumerate(solutions):
        own = np.flatnonzero(groups == group)
        scaled, root = terms.take(own, 0), np.sqrt(weight[own])
        scaled *= root[:, None]
        gram = scaled.T @ scaled
        gram += np.eye(len(gram)) * (1e-7 * gram.trace() / len(gram) + 1e-12)
        upper = np.linalg.cholesky(gram).T
        wanted = np.linalg.solve(upper.T, scaled.T @ (target[own] * root))
        for index in reversed(range(len(gram))):
            exact = (wanted[index] - upper[index] @ solution) / upper[index, index]
            solution[index] = round(min(max(exact, -limit), limit))
    return solutions


def _predict(terms: np.ndarray, coefficients: np.ndarray, groups: np.ndarray) -> np.ndarray:
    return (terms @ coefficients.T)[np.arange(len(terms)), groups]


def fit_isp(mosaic: np.ndarray, guide: np.ndarray, sensor: Sensor) -> InverseIsp:
    """`guide` is already warped."""
    degree = min(_MAX_SHADING_DEGREE, int(np.sqrt(mosaic.size / _SAMPLES_PER_TERM / 8)))
    points = _draw(mosaic, guide, sensor, degree)
    target, colour, each = points.target, points.colour, np.arange(len(points.target))
    filter_count = int(isp.site_filters(sensor.pattern).max()) + 1
    dark = _DARK * sensor.fine_white
    weight, gain, sharpening = 1 / (target.clip(0) + 5 * dark), np.ones_like(target), np.zeros_like(target)

    for _ in range(3):
        unshaded, unshaded_weight = target / gain, weight * gain**2
        colours = _solve(
            points.colour_terms, unshaded - sharpening, unshaded_weight, colour, sensor.colours, isp.COLOUR_LIMIT
        )
        planes = ColourMap(colours)(points.patches)
        own, bright = planes[each, :, colour], isp.brightness(planes)
        taps = np.hstack([own[:, 1:] - own[:, :1], bright[:, 1:] - bright[:, :1]]) / (1 << isp.FILTER_BITS)
        filters = _solve(
            taps, unshaded - own[:, 0], unshaded_weight, points.site_filter, filter_count, isp.FILTER_LIMIT
        )
        sharpening = _predict(taps, filters, points.site_filter)
        flat = own[:, 0] + sharpening

        lit = points.shading_terms * flat[:, None]
        shading = _solve(lit, target - flat, weight, colour, sensor.colours, 4 << isp.SHADING_BITS)
        gain = (1 + _predict(points.shading_terms, shading, colour)).clip(0.05)
        if weight @ (target - flat * gain) ** 2 > (1 - _WORTHWHILE) * (weight @ (target - flat) ** 2):
            shading, gain = np.zeros_like(shading[:, :1]), np.ones_like(gain)

        # Clipped highlights and retouched areas fit no map, and must not bend it for the rest.
        weight = 1 / ((flat * gain).clip(0) + dark)
        misfit = weight * (target - flat * gain) ** 2
        weight /= np.sqrt(1 + misfit / (9 * np.median(misfit) + 1e-9))

    fields = tuple(Field(degree if shading.shape[1] > 1 else 0, row) for row in shading)
    return InverseIsp(colours, filters.reshape(filter_count, 2, -1), fields)
