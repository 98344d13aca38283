"""Fitting the inverse ISP to one photograph, by alternating least squares on a random choice of its samples.

The model is `sample = shading gain * (colour map of the guide + sharpening filter)`. Samples are in the sensor's
fine units (`Sensor.fine`).
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from ...common.blas_threads import in_threads
from ...common.rounding import solve_in_whole_numbers
from ..bitstream import isp
from ..bitstream.chebyshev import ChebyshevField
from ..bitstream.isp import ColourMap, InverseIsp
from ..bitstream.mosaic import Sensor
from .chebyshev_fit import design_matrix
from .least_squares import weighted_gram

#: The fit uses one sample in `_POINT_SPACING` and `_EXTRA_POINTS` more, but at most `_MAX_POINTS`.
_POINT_SPACING = 12
_EXTRA_POINTS = 256
_MAX_POINTS = 120_000
_ROUNDS = 3
#: A shading polynomial of degree `d` needs `d ** 2` times this many samples in the mosaic.
_SAMPLES_PER_SQUARED_DEGREE = 12_000
_MAX_SHADING_DEGREE = 6
_SHADING_LIMIT = 4 << isp.SHADING_BITS
_MIN_GAIN = 0.05
#: Shading is stored only if it takes away this share of the error.
_MIN_SHADING_BENEFIT = 0.03
#: Weights grow towards the shadows as the noise falls, down to this share of white.
_DARK_SHARE = 0.02
#: A point starts to lose weight at about this many times the median squared error.
_OUTLIER_RATIO = 9


def _solve(equations: np.ndarray, limit: int) -> np.ndarray:
    """Solve normal equations, with a slight ridge, for integer coefficients of magnitude up to `limit`.

    `equations` is a Gram matrix whose last row and column belong to the target.
    """
    gram = equations[:-1, :-1]
    ridge = 1e-7 * gram.trace() / len(gram) + 1e-12
    return solve_in_whole_numbers(gram + np.eye(len(gram)) * ridge, equations[:-1, -1], limit)


@dataclass
class _SiteGroup:
    """The n chosen samples that share a sharpening filter, and so a colour, with the state of the fit at each."""

    colour: int
    #: The samples that are to be predicted.
    target: np.ndarray
    #: The guide's pixels under the filter's taps: (taps, n, 3).
    patches: np.ndarray
    #: The design matrices of the colour map and of the shading: (terms, n).
    colour_terms: np.ndarray
    shading_terms: np.ndarray
    #: Each sample's weight in the least squares.
    weight: np.ndarray
    #: The shading gain at each sample.
    gain: np.ndarray
    #: What the filter adds to the colour map.
    sharpening: np.ndarray
    #: The prediction before shading: the colour map plus `sharpening`.
    unshaded: np.ndarray

    def colour_equations(self) -> np.ndarray:
        """Build the normal equations for the colour map's coefficients, with the filter and shading held fixed."""
        target = self.target / self.gain - self.sharpening
        return weighted_gram(self.colour_terms, np.sqrt(self.weight) * self.gain, target)

    def fit_filter(self, colour_map: ColourMap) -> np.ndarray:
        """Fit the sharpening filter that follows `colour_map`, update the predictions, and return its weights.

        It weighs the differences of the neighbours from the centre, in this group's colour and in brightness.
        """
        planes = colour_map(self.patches)
        same_colour = planes[..., self.colour]
        brightness = isp.brightness(planes)
        differences = np.vstack([same_colour[1:] - same_colour[0], brightness[1:] - brightness[0]], dtype=np.float64)
        differences /= 1 << isp.FILTER_BITS
        target = self.target / self.gain - same_colour[0]
        weights = _solve(weighted_gram(differences, np.sqrt(self.weight) * self.gain, target), isp.FILTER_LIMIT)
        self.sharpening = weights @ differences
        self.unshaded = same_colour[0] + self.sharpening
        return weights

    def shading_equations(self) -> np.ndarray:
        """Build the normal equations for the shading polynomial, with the colour map and filter held fixed."""
        return weighted_gram(self.shading_terms * self.unshaded, np.sqrt(self.weight), self.target - self.unshaded)

    def squared_error(self, gain: np.ndarray | float) -> float:
        """Return the weighted sum of squared errors, if the shading multiplied the predictions by `gain`."""
        return float(self.weight @ (self.target - self.unshaded * gain) ** 2)


def _colour_terms(rgb: np.ndarray) -> np.ndarray:
    """Build the colour map's design matrix (terms, n) for 8-bit pixels `rgb` (n, 3), in `ColourMap`'s order."""
    curves = [isp.curve_terms().T.take(rgb[:, channel], 1) for channel in range(3)]
    pairs = [isp.pair_terms().take(index, 0).T for index in isp.pair_indices(rgb)]
    terms = np.vstack([np.full(len(rgb), isp.TERM_ONE), *curves, *pairs], dtype=np.float64)
    terms *= isp.COLOUR_STEP / isp.TERM_ONE
    return terms


def _draw_samples(mosaic: np.ndarray, guide: np.ndarray, sensor: Sensor, shading_degree: int) -> list[_SiteGroup]:
    """Choose samples of `mosaic` with a fixed seed, and group them by the sharpening filter of their CFA site.

    `guide` is the warped guide, and `shading_degree` the degree of the shading polynomial that is to be fitted.
    """
    height, width = sensor.shape
    count = min(mosaic.size // _POINT_SPACING + _EXTRA_POINTS, _MAX_POINTS)
    chosen = np.sort(np.random.default_rng(0).integers(mosaic.size, size=count))
    site_filters = isp.site_filters(sensor.pattern)
    chosen_filters = site_filters[chosen // width % len(site_filters), chosen % width % site_filters.shape[1]]
    tap_rows, tap_columns = np.array(isp.TAPS).T[..., None]

    def gather_group(filter_index: int) -> _SiteGroup:
        """Gather the chosen samples whose site uses the sharpening filter `filter_index`, and the guide around them."""
        rows, columns = np.divmod(chosen[chosen_filters == filter_index], width)
        taps = (rows + tap_rows).clip(0, height - 1) * width + (columns + tap_columns).clip(0, width - 1)
        patches = guide.reshape(-1, 3).take(taps, 0)
        target = sensor.to_fine(mosaic[rows, columns]).astype(np.float64)
        return _SiteGroup(
            colour=int(sensor.pattern[site_filters == filter_index].max(initial=0)),
            target=target,
            patches=patches,
            colour_terms=_colour_terms(patches[0]),
            shading_terms=design_matrix(rows, columns, sensor.shape, shading_degree) / (1 << isp.SHADING_BITS),
            weight=1 / (target.clip(0) + 5 * _DARK_SHARE * sensor.fine_white),
            gain=np.ones_like(target),
            sharpening=np.zeros_like(target),
            unshaded=np.zeros_like(target),
        )

    return in_threads(gather_group, range(int(site_filters.max()) + 1))


def _update_weights(groups: list[_SiteGroup], dark_level: float) -> None:
    """Set each sample's least-squares weight to 1 / (its predicted level + `dark_level`), as suits shot noise.

    Outliers get less, because clipped highlights and retouched areas fit no map and must not bend it for the rest.
    """
    for group in groups:
        group.weight = 1 / ((group.unshaded * group.gain).clip(0) + dark_level)
    errors = [group.weight * (group.target - group.unshaded * group.gain) ** 2 for group in groups]
    median_error = np.median(np.concatenate(errors))
    for group, error in zip(groups, errors, strict=True):
        group.weight /= np.sqrt(1 + error / (_OUTLIER_RATIO * median_error + 1e-9))


def fit_isp(mosaic: np.ndarray, guide: np.ndarray, sensor: Sensor) -> InverseIsp:
    """Fit the colour map, sharpening filters and shading that best predict `mosaic` from the warped RGB `guide`."""
    degree = min(_MAX_SHADING_DEGREE, int(np.sqrt(mosaic.size / _SAMPLES_PER_SQUARED_DEGREE)))
    groups = _draw_samples(mosaic, guide, sensor, degree)

    def solve_by_colour(equations: list[np.ndarray], limit: int) -> np.ndarray:
        """Add up the groups' normal equations by colour, and solve for integers (colours, terms) within `limit`."""
        totals = np.zeros((sensor.colours, *equations[0].shape))
        np.add.at(totals, [group.colour for group in groups], equations)
        return np.stack([_solve(total, limit) for total in totals])

    for _ in range(_ROUNDS):
        colours = solve_by_colour(in_threads(_SiteGroup.colour_equations, groups), isp.COLOUR_LIMIT)
        filters = in_threads(partial(_SiteGroup.fit_filter, colour_map=ColourMap(colours)), groups)
        shading = solve_by_colour(in_threads(_SiteGroup.shading_equations, groups), _SHADING_LIMIT)
        gains = [(1 + shading[group.colour] @ group.shading_terms).clip(_MIN_GAIN) for group in groups]
        shaded_error = sum(map(_SiteGroup.squared_error, groups, gains))
        unshaded_error = sum(group.squared_error(1) for group in groups)
        if shaded_error > (1 - _MIN_SHADING_BENEFIT) * unshaded_error:
            shading = np.zeros_like(shading[:, :1])
            gains = [np.ones_like(gain) for gain in gains]
        for group, gain in zip(groups, gains, strict=True):
            group.gain = gain
        _update_weights(groups, _DARK_SHARE * sensor.fine_white)

    stored_degree = degree if shading.shape[1] > 1 else 0
    fields = tuple(ChebyshevField(stored_degree, coefficients) for coefficients in shading)
    return InverseIsp(colours, np.reshape(filters, (len(groups), 2, -1)), fields)
