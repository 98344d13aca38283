"""The inverse ISP, which predicts the mosaic from the warped guide. It works in integers.

    warped guide -> colour map -> a small filter for each site -> shading gain -> base

The base is in the sensor's fine units (see `mosaic.py`).
"""

from dataclasses import dataclass
from functools import cache

import numpy as np

from .... import kernels
from ....formats.fields import FieldReader, signed_varints
from ...common.blas_threads import in_threads
from ...common.tiling import split_evenly
from .chebyshev import ChebyshevField
from .mosaic import MAX_COLOURS, Sensor

#: The guide's levels between which the colour map's tone curves are linear.
_KNOTS = (0, 8, 20, 40, 68, 100, 136, 172, 204, 228, 244, 252, 255)
_CURVE_POWERS = (1, 2, 3)
_CURVE_TERMS = len(_CURVE_POWERS) + len(_KNOTS) - 2
#: The pairs of the guide's channels that have cross terms, and the powers of the two channels in each such term.
PAIRS = ((0, 1), (1, 2), (2, 0))
_PAIR_POWERS = ((1, 1), (2, 1), (1, 2))
#: The colour map's terms: a constant, each channel's curve terms, and each pair's cross terms.
COLOUR_TERMS = 1 + 3 * _CURVE_TERMS + len(PAIRS) * len(_PAIR_POWERS)
#: The highest value of a term, which stands for one.
TERM_ONE = 1 << 12
#: One unit of a colour coefficient, in fine units; and a coefficient's largest magnitude.
COLOUR_STEP = 16
COLOUR_LIMIT = 1 << 18
#: The largest magnitude of the colour map's results.
_PLANE_LIMIT = 1 << 18

#: How many rows or columns from a site its filter reads.
REACH = 2
#: The filter's taps, as (row, column) offsets from the site: the site itself, and then a diamond around it.
TAPS = ((0, 0), (-2, 0), (-1, -1), (-1, 0), (-1, 1), (0, -2), (0, -1), (0, 1), (0, 2), (1, -1), (1, 0), (1, 1), (2, 0))
#: The fraction bits of a filter's weights, and their largest magnitude.
FILTER_BITS = 7
FILTER_LIMIT = 255

#: The fraction bits of a shading gain.
SHADING_BITS = 11
_MAX_GAIN = 16 << SHADING_BITS
#: About so many pixels make one job for a thread.
_STRIP_PIXELS = 1 << 18


def _power_term(exponent: int) -> np.ndarray:
    """Return `(level / 255) ** exponent` for each 8-bit level, in units of `1 / TERM_ONE`."""
    return np.arange(256, dtype=np.int64) ** exponent * TERM_ONE // 255**exponent


@cache
def curve_terms() -> np.ndarray:
    """Return the basis functions of one channel's tone curve at each 8-bit level, as (256, terms).

    They are three powers, and then a triangle that peaks at each inner knot. Their unit is `1 / TERM_ONE`.
    """
    level = np.arange(256)
    terms = [_power_term(exponent) for exponent in _CURVE_POWERS]
    for low, peak, high in zip(_KNOTS, _KNOTS[1:], _KNOTS[2:], strict=False):
        rising = (level - low) * TERM_ONE // (peak - low)
        falling = (high - level) * TERM_ONE // (high - peak)
        terms.append(np.minimum(rising, falling).clip(0))
    return np.stack(terms, 1)


@cache
def pair_terms() -> np.ndarray:
    """Return the colour map's cross terms, which are products of the powers of two channels, as (256 * 256, terms).

    The row for two 8-bit levels is `256 * first + second`. The unit is `1 / TERM_ONE`.
    """
    products = [np.outer(_power_term(first), _power_term(second)).ravel() // TERM_ONE for first, second in _PAIR_POWERS]
    return np.stack(products, 1, dtype=np.float64)


def pair_indices(rgb: np.ndarray) -> list[np.ndarray]:
    """For each pair of channels in `PAIRS`, return `256 * first + second` of the `uint8` pixels `rgb`, (..., 3)."""
    levels = rgb.astype(np.uint16)
    return [(levels[..., first] << 8) | levels[..., second] for first, second in PAIRS]


class ColourMap:
    """A map from a guide's RGB to the sample that a site of each colour would hold: a weighted sum of fixed terms."""

    def __init__(self, coefficients: np.ndarray) -> None:
        """Build the map's lookup tables from its integer `coefficients`, (colours, COLOUR_TERMS).

        There is one table for each pair of channels. It sums the pair's cross terms and its first channel's curve,
        and is rounded down. The first table has the constant too. The sums need under 40 bits, so float64 is exact.
        """
        weights = np.zeros((COLOUR_TERMS, MAX_COLOURS))
        weights[:, : len(coefficients)] = coefficients.T * (COLOUR_STEP / TERM_ONE)
        constant, curve_weights, pair_weights = np.split(weights, [1, 1 + 3 * _CURVE_TERMS])
        curves = curve_terms() @ curve_weights.reshape(3, -1, MAX_COLOURS)
        curves[0] += constant * TERM_ONE
        #: (pairs, 256 * 256, MAX_COLOURS), in fine units.
        self.tables = np.empty((len(PAIRS), 256 * 256, MAX_COLOURS), np.int32)
        for table, curve, cross_weights in zip(self.tables, curves, np.split(pair_weights, len(PAIRS)), strict=True):
            sums = pair_terms() @ cross_weights
            sums += curve.repeat(256, 0)
            table[...] = np.floor(sums, out=sums)

    def _map_in_c(self, rgb: np.ndarray) -> np.ndarray:
        """Map `uint8` pixels (..., 3) to `int32` (..., 4): what a site of each colour would hold, in fine units.

        This is the compiled version of `__call__`.
        """
        kernels.require(rgb.shape[-1] == 3, "the pixels have three channels")
        planes = np.empty((*rgb.shape[:-1], MAX_COLOURS), np.int32)
        kernels.compiled().map_pixels(self.tables, np.ascontiguousarray(rgb), rgb.size // 3, planes)
        return planes

    @kernels.reference_for(_map_in_c)
    def __call__(self, rgb: np.ndarray) -> np.ndarray:
        """Map `uint8` pixels (..., 3) to `int32` (..., 4): what a site of each colour would hold, in fine units."""
        first, second, third = (
            table.take(index, 0) for table, index in zip(self.tables, pair_indices(rgb), strict=True)
        )
        return (first + second + third).clip(-_PLANE_LIMIT, _PLANE_LIMIT)


def brightness(planes: np.ndarray) -> np.ndarray:
    """Average the colour map's four results, (..., 4), rounding down. A colour that the sensor lacks counts as zero."""
    return (planes[..., 0] + planes[..., 1] + planes[..., 2] + planes[..., 3]) >> 2


def site_filters(pattern: np.ndarray) -> np.ndarray:
    """Return the index of the filter that each site of a mosaic's colour `pattern` uses, in the pattern's shape.

    In a 2x2 pattern each site has a filter of its own. In any other, the sites of one colour share a filter.
    """
    return np.arange(4).reshape(2, 2) if pattern.shape == (2, 2) else pattern


@dataclass(frozen=True)
class InverseIsp:
    """The parameters that turn one photograph's warped guide into its base."""

    #: (colours, COLOUR_TERMS): the coefficients of the colour map.
    colour: np.ndarray
    #: (filters, 2, taps - 1): weights on each neighbour's difference from the site, in its colour and in brightness.
    filters: np.ndarray
    #: For each colour, its gain minus one, with `SHADING_BITS` fraction bits.
    shading: tuple[ChebyshevField, ...]

    @classmethod
    def read(cls, reader: FieldReader, sensor: Sensor) -> "InverseIsp":
        """Parse the part of the base's chunk that follows the warp. `sensor` gives the counts of its parts."""
        filter_count = int(site_filters(sensor.pattern).max()) + 1
        colour = reader.signed_varints(COLOUR_LIMIT, sensor.colours, COLOUR_TERMS)
        filters = reader.signed_varints(FILTER_LIMIT, filter_count, 2, len(TAPS) - 1)
        shading = tuple(ChebyshevField.read(reader) for _ in range(sensor.colours))
        return cls(colour, filters, shading)

    def to_bytes(self) -> bytes:
        """Serialise the colour coefficients, the filters and the shading fields, as `read` parses them."""
        return (
            signed_varints(self.colour)
            + signed_varints(self.filters)
            + b"".join(field.to_bytes() for field in self.shading)
        )

    def _tap_weights(self, sensor: Sensor) -> np.ndarray:
        """Turn the stored weights on differences into weights on the taps themselves, for each site of the pattern.

        Returns `int32` (pattern rows, pattern columns, 2, taps). The third axis is the site's colour, then brightness.
        """
        centre = -self.filters.sum(2, keepdims=True)
        weights = np.concatenate([centre, self.filters], 2)
        weights[:, 0, 0] += 1 << FILTER_BITS
        return weights[site_filters(sensor.pattern)].astype(np.int32)

    def _apply_in_c(self, guide: np.ndarray, sensor: Sensor) -> np.ndarray:
        """Compute the base of `sensor` from the warped `guide` with the C kernel. See `apply`."""
        library = kernels.compiled()
        pattern = sensor.pattern
        rows, columns = sensor.shape
        kernels.require(guide.shape == (rows, columns, 3), "the guide is warped to the mosaic's shape")
        kernels.require(pattern.shape[1] <= library.ISP_MAX_PERIOD, "the pattern is at most eight sites wide")
        kernels.require(sensor.colours == len(self.shading) <= MAX_COLOURS, "each colour, of at most four, has a gain")
        sites = np.arange(library.ISP_SITES) % pattern.shape[1]
        lowest, highest = _fine_range(sensor)
        job = library.struct(
            "IspJob",
            rows=rows,
            columns=columns,
            pattern_rows=pattern.shape[0],
            pattern_columns=pattern.shape[1],
            guide=np.ascontiguousarray(guide),
            tables=ColourMap(self.colour).tables,
            colours=np.ascontiguousarray(pattern[:, sites], np.int32),
            weights=np.ascontiguousarray(self._tap_weights(sensor)[:, sites].transpose(0, 2, 3, 1)),
            shading=[field.separate(sensor.shape).to_struct() for field in self.shading],
            lowest=lowest,
            highest=highest,
        )
        base = np.empty(sensor.shape, np.int32)
        in_threads(lambda strip: library.invert_isp_rows(job, strip.start, strip.stop, base), _strips(sensor))
        return base

    @kernels.reference_for(_apply_in_c)
    def apply(self, guide: np.ndarray, sensor: Sensor) -> np.ndarray:
        """Compute the base from the warped `guide`, which is `uint8` RGB with a pixel for each site of the mosaic.

        Returns `int32` (rows, columns) in fine units, clipped to the range of the samples of `sensor`.
        """
        pattern = sensor.pattern
        colour_map = ColourMap(self.colour)
        weights = self._tap_weights(sensor)
        shading = [field.separate(sensor.shape) for field in self.shading]
        lowest, highest = _fine_range(sensor)
        base = np.empty(sensor.shape, np.int32)

        def fill_strip(rows: slice) -> None:
            """Map, filter and shade these rows of the guide into the base. They start at the top of the pattern."""
            strip = guide.take(np.arange(rows.start - REACH, rows.stop + REACH), 0, mode="clip")
            planes = colour_map(np.pad(strip, ((0, 0), (REACH, REACH), (0, 0)), mode="edge"))
            brightness_plane = _PolyphasePlane(brightness(planes), pattern.shape)
            colour_planes = [_PolyphasePlane(planes[..., colour], pattern.shape) for colour in range(sensor.colours)]
            for site, colour in np.ndenumerate(pattern):
                where = np.s_[rows.start + site[0] : rows.stop : pattern.shape[0], site[1] :: pattern.shape[1]]
                filtered = _filter_site((colour_planes[colour], brightness_plane), weights[site], site)
                gain = (shading[colour].evaluate(*where) + (1 << SHADING_BITS)).clip(0, _MAX_GAIN)
                base[where] = ((filtered * gain.astype(np.int64)) >> SHADING_BITS).clip(lowest, highest)

        in_threads(fill_strip, _strips(sensor))
        return base


def _fine_range(sensor: Sensor) -> tuple[int, int]:
    """Return the sensor's lowest and highest sample in fine units. The base is clipped to them."""
    return int(sensor.to_fine(sensor.lowest)), int(sensor.to_fine(sensor.highest))


def _strips(sensor: Sensor) -> list[slice]:
    """Cut the rows of the sensor's mosaic into strips for threads. Each starts at the top of the colour pattern."""
    rows, columns = sensor.shape
    period = len(sensor.pattern)
    periods_per_strip = max(4, _STRIP_PIXELS // columns // period)
    return split_evenly(rows, periods_per_strip * period, period)


class _PolyphasePlane:
    """A plane that is split by the sites of the colour pattern, because contiguous samples multiply faster."""

    def __init__(self, plane: np.ndarray, period: tuple[int, ...]) -> None:
        """Wrap `plane`, which has a margin of `REACH` on every side. `period` is the pattern's (rows, columns)."""
        self._plane = plane
        self._period = period
        #: Contiguous copies of the samples at each (row, column) of the period, made when they are first needed.
        self._phases: dict[tuple[int, int], np.ndarray] = {}

    def neighbours(self, site: tuple[int, ...], offset: tuple[int, int] = (0, 0)) -> np.ndarray:
        """Return the sample that lies `offset` from `site` in every cell of the pattern. Both are (row, column)."""
        row_period, column_period = self._period
        top, row = divmod(REACH + site[0] + offset[0], row_period)
        left, column = divmod(REACH + site[1] + offset[1], column_period)
        height = len(range(site[0], self._plane.shape[0] - 2 * REACH, row_period))
        width = len(range(site[1], self._plane.shape[1] - 2 * REACH, column_period))
        if (row, column) not in self._phases:
            self._phases[row, column] = self._plane[row::row_period, column::column_period].copy()
        return self._phases[row, column][top : top + height, left : left + width]


def _filter_site(
    planes: tuple[_PolyphasePlane, _PolyphasePlane], weights: np.ndarray, site: tuple[int, ...]
) -> np.ndarray:
    """Apply the inverse ISP's filter at one `site`, (row, column), of every cell of the colour pattern.

    `planes` are the site's colour and the brightness, and `weights` is (2, taps) for them. The sum wraps at 32 bits.
    """
    total = np.zeros_like(planes[0].neighbours(site))
    for plane, plane_weights in zip(planes, weights.tolist(), strict=True):
        for offset, weight in zip(TAPS, plane_weights, strict=True):
            total += plane.neighbours(site, offset) * weight
    return total >> FILTER_BITS
