"""Layer 1, the inverse ISP: from the warped guide to a prediction of the mosaic, in integers.

    warped guide -> colour map -> a small filter per site -> shading -> base

The base is in the sensor's fine units (`Sensor.fine`).
"""

from dataclasses import dataclass
from functools import cache

import numpy as np

from .... import kernels
from ....formats.fields import FieldReader, signed
from ...common.blas_threads import in_threads
from ...common.tiling import spans
from .chebyshev import Field, SeparatedField
from .mosaic import MAX_COLOURS, Sensor

_KNOTS = (0, 8, 20, 40, 68, 100, 136, 172, 204, 228, 244, 252, 255)
PAIRS = ((0, 1), (1, 2), (2, 0))
_PAIR_POWERS = ((1, 1), (2, 1), (1, 2))
#: Terms of the colour map reach this at most.
TERM_ONE = 1 << 12
#: One unit of a colour coefficient, in fine units.
COLOUR_STEP = 16
COLOUR_LIMIT = 1 << 18
#: The filter's taps, as offsets from the site; the site itself comes first.
TAPS = ((0, 0), *((row, column) for row in range(-2, 3) for column in range(-2, 3) if 0 < abs(row) + abs(column) < 3))
REACH = 2
FILTER_BITS = 7
FILTER_LIMIT = 255
SHADING_BITS = 11
_MAX_GAIN = 16 << SHADING_BITS
_PLANE_LIMIT = 1 << 18
_STRIP_PIXELS = 1 << 18


def _power(order: int) -> np.ndarray:
    return np.arange(256, dtype=np.int64) ** order * TERM_ONE // 255**order


@cache
def curve_terms() -> np.ndarray:
    """(256, terms) for one channel: three powers, then a tent at each inner knot."""
    level = np.arange(256)
    tents = [
        np.minimum((level - low) * TERM_ONE // (peak - low), (high - level) * TERM_ONE // (high - peak)).clip(0)
        for low, peak, high in zip(_KNOTS, _KNOTS[1:], _KNOTS[2:], strict=False)
    ]
    return np.stack([_power(1), _power(2), _power(3), *tents], 1)


COLOUR_TERMS = 1 + 3 * (len(_KNOTS) + 1) + len(PAIRS) * len(_PAIR_POWERS)


@cache
def pair_terms() -> np.ndarray:
    """(256 * 256, terms): products of the powers of two channels, by `256 * first + second`."""
    products = [np.outer(_power(first), _power(second)).ravel() // TERM_ONE for first, second in _PAIR_POWERS]
    return np.stack(products, 1, dtype=np.float64)


def pair_indices(rgb: np.ndarray) -> list[np.ndarray]:
    wide = rgb.astype(np.uint16)
    return [(wide[..., first] << 8) | wide[..., second] for first, second in PAIRS]


class ColourMap:
    """A weighted sum of terms: a constant, then each channel's curve terms, then each pair's.

    It is folded into one table for each pair, with its first channel's curve. Each table is rounded down.
    The sums need under 40 bits, so float64 is exact.
    """

    def __init__(self, coefficients: np.ndarray) -> None:
        weights = np.zeros((COLOUR_TERMS, MAX_COLOURS))
        weights[:, : len(coefficients)] = coefficients.T * (COLOUR_STEP / TERM_ONE)
        constant, curves, pairs = np.split(weights, [1, 1 + 3 * curve_terms().shape[1]])
        by_level = curve_terms() @ curves.reshape(3, -1, MAX_COLOURS)
        by_level[0] += constant * TERM_ONE
        #: (pairs, 256 * 256, 4)
        self.tables = np.empty((len(PAIRS), 256 * 256, MAX_COLOURS), np.int32)
        for table, curve, pair in zip(self.tables, by_level, np.split(pairs, len(PAIRS)), strict=True):
            sums = pair_terms() @ pair
            sums += curve.repeat(256, 0)
            table[...] = np.floor(sums, out=sums)

    def __call__(self, rgb: np.ndarray) -> np.ndarray:
        """(..., 3) -> (..., 4): what a site of each colour would hold."""
        if library := kernels.active():
            assert rgb.shape[-1] == 3
            planes = np.empty((*rgb.shape[:-1], MAX_COLOURS), np.int32)
            library.map_pixels(self.tables, np.ascontiguousarray(rgb), rgb.size // 3, planes)
            return planes
        first, second, third = (
            table.take(index, 0) for table, index in zip(self.tables, pair_indices(rgb), strict=True)
        )
        return (first + second + third).clip(-_PLANE_LIMIT, _PLANE_LIMIT)


def brightness(planes: np.ndarray) -> np.ndarray:
    return (planes[..., 0] + planes[..., 1] + planes[..., 2] + planes[..., 3]) >> 2


def site_filters(pattern: np.ndarray) -> np.ndarray:
    """Which filter each site uses: its own in a 2x2 pattern, otherwise its colour's."""
    return np.arange(4).reshape(2, 2) if pattern.shape == (2, 2) else pattern


@dataclass(frozen=True)
class InverseIsp:
    #: (colours, COLOUR_TERMS)
    colour: np.ndarray
    #: (filters, 2, taps - 1): weights on differences from the site, in its own colour and in brightness.
    filters: np.ndarray
    #: Each colour's gain, less one.
    shading: tuple[Field, ...]

    @classmethod
    def read(cls, reader: FieldReader, sensor: Sensor) -> "InverseIsp":
        return cls(
            reader.signed(COLOUR_LIMIT, sensor.colours, COLOUR_TERMS),
            reader.signed(FILTER_LIMIT, int(site_filters(sensor.pattern).max()) + 1, 2, len(TAPS) - 1),
            tuple(Field.read(reader) for _ in range(sensor.colours)),
        )

    def to_bytes(self) -> bytes:
        return signed(self.colour) + signed(self.filters) + b"".join(field.to_bytes() for field in self.shading)

    def _weights(self, sensor: Sensor) -> np.ndarray:
        """(pattern rows, pattern columns, 2, taps): each site's weights on the samples themselves."""
        weights = np.concatenate([-self.filters.sum(2, keepdims=True), self.filters], 2)
        weights[:, 0, 0] += 1 << FILTER_BITS
        return weights[site_filters(sensor.pattern)].astype(np.int32)

    def apply(self, guide: np.ndarray, sensor: Sensor) -> np.ndarray:
        """The warped guide -> the base, `int32`, within the range of the sensor's samples."""
        (height, width), period = sensor.shape, len(sensor.pattern)
        stages = _Stages(
            sensor, ColourMap(self.colour), self._weights(sensor), [each.on(sensor.shape) for each in self.shading]
        )
        base, strips = (
            np.empty(sensor.shape, np.int32),
            spans(height, max(4, _STRIP_PIXELS // width // period) * period, period),
        )
        if library := kernels.active():
            job = stages.struct(library, guide)
            in_threads(lambda rows: library.invert_isp_rows(job, rows.start, rows.stop, base), strips)
        else:
            in_threads(lambda rows: stages.fill(guide, rows, base), strips)
        return base


@dataclass(frozen=True)
class _Stages:
    """An inverse ISP, made ready for one sensor."""

    sensor: Sensor
    colour_map: ColourMap
    weights: np.ndarray
    shading: list[SeparatedField]

    @property
    def _limits(self) -> list[int]:
        return self.sensor.fine(np.array([self.sensor.lowest, self.sensor.highest])).tolist()

    def fill(self, guide: np.ndarray, rows: slice, base: np.ndarray) -> None:
        """`rows` start with the pattern."""
        pattern = self.sensor.pattern
        strip = guide.take(np.arange(rows.start - REACH, rows.stop + REACH), 0, mode="clip")
        planes = self.colour_map(np.pad(strip, ((0, 0), (REACH, REACH), (0, 0)), mode="edge"))
        bright = _Phases(brightness(planes), pattern.shape)
        colours = [_Phases(planes[..., colour], pattern.shape) for colour in range(self.sensor.colours)]
        for site, colour in np.ndenumerate(pattern):
            where = np.s_[rows.start + site[0] : rows.stop : pattern.shape[0], site[1] :: pattern.shape[1]]
            filtered = _filter((colours[colour], bright), self.weights[site], site)
            gain = (self.shading[colour].at(*where) + (1 << SHADING_BITS)).clip(0, _MAX_GAIN)
            base[where] = ((filtered * gain.astype(np.int64)) >> SHADING_BITS).clip(*self._limits)

    def struct(self, library: kernels.Library, guide: np.ndarray) -> kernels.Struct:
        pattern, (rows, columns), (lowest, highest) = self.sensor.pattern, self.sensor.shape, self._limits
        if guide.shape != (rows, columns, 3) or pattern.shape[1] > library.ISP_PERIOD:
            raise ValueError("the guide is not warped, or the pattern is too wide")
        sites = np.arange(library.ISP_SITES) % pattern.shape[1]
        return library.struct(
            "IspJob",
            rows=rows,
            columns=columns,
            pattern_rows=pattern.shape[0],
            pattern_columns=pattern.shape[1],
            guide=np.ascontiguousarray(guide),
            tables=self.colour_map.tables,
            colours=np.ascontiguousarray(pattern[:, sites], np.int32),
            weights=np.ascontiguousarray(self.weights[:, sites].transpose(0, 2, 3, 1)),
            shading=[each.struct(library) for each in self.shading],
            lowest=lowest,
            highest=highest,
        )


class _Phases:
    """A plane with a margin of `REACH`, split by the sites of a cell: side by side, samples multiply faster."""

    def __init__(self, plane: np.ndarray, period: tuple[int, ...]) -> None:
        self._plane, self._period = plane, period
        self._phases: dict[tuple[int, int], np.ndarray] = {}

    def at(self, site: tuple[int, ...], offset: tuple[int, int] = (0, 0)) -> np.ndarray:
        """The samples at `offset` from one site of every cell."""
        (top, row), (left, column) = (divmod(REACH + site[axis] + offset[axis], self._period[axis]) for axis in (0, 1))
        height, width = (
            len(range(site[axis], self._plane.shape[axis] - 2 * REACH, self._period[axis])) for axis in (0, 1)
        )
        if (row, column) not in self._phases:
            self._phases[row, column] = self._plane[row :: self._period[0], column :: self._period[1]].copy()
        return self._phases[row, column][top : top + height, left : left + width]


def _filter(planes: tuple[_Phases, _Phases], weights: np.ndarray, site: tuple[int, ...]) -> np.ndarray:
    """At one site of every cell. The sum wraps at 32 bits."""
    total = np.zeros_like(planes[0].at(site))
    for plane, taps in zip(planes, weights.tolist(), strict=True):
        for offset, weight in zip(TAPS, taps, strict=True):
            total += plane.at(site, offset) * weight
    return total >> FILTER_BITS
