"""Layer 1, the inverse ISP: from the warped guide to a prediction of the mosaic, in integers.

    warped guide -> colour map -> a small filter per site -> shading -> base

The base is in the sensor's fine units (`Sensor.fine`).
"""

import operator
from dataclasses import dataclass
from functools import cache, reduce

import numpy as np

from ....formats.fields import FieldReader, signed
from ...common.threads import in_threads
from ...common.tiling import spans
from .chebyshev import Field
from .mosaic import MAX_COLOURS, Sensor

_KNOTS = (0, 8, 20, 40, 68, 100, 136, 172, 204, 228, 244, 252, 255)
_PAIRS = ((0, 1), (1, 2), (2, 0))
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


COLOUR_TERMS = 1 + 3 * (len(_KNOTS) + 1) + len(_PAIRS) * len(_PAIR_POWERS)


def _pair_terms(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.stack([_power(a)[first] * _power(b)[second] // TERM_ONE for a, b in _PAIR_POWERS], -1)


def colour_terms(rgb: np.ndarray) -> np.ndarray:
    """(n, 3) -> (n, COLOUR_TERMS): a constant, each channel's curve, and products of two channels."""
    curves = [curve_terms()[rgb[:, channel]] for channel in range(3)]
    pairs = [_pair_terms(rgb[:, first], rgb[:, second]) for first, second in _PAIRS]
    return np.hstack([np.full((len(rgb), 1), TERM_ONE), *curves, *pairs])


class ColourMap:
    """The sum of those terms, folded into one table for each pair of channels."""

    def __init__(self, coefficients: np.ndarray) -> None:
        weights = np.zeros((COLOUR_TERMS, MAX_COLOURS))
        weights[:, : len(coefficients)] = coefficients.T * (COLOUR_STEP / TERM_ONE)
        constant, curves, pairs = np.split(weights, [1, 1 + 3 * curve_terms().shape[1]])
        products = _pair_terms(np.arange(256)[:, None], np.arange(256)).astype(np.float64)
        self._tables = [
            np.floor(products @ pair + (curve_terms() @ curve + constant * TERM_ONE * (index == 0))[:, None])
            .astype(np.int32)
            .reshape(-1, MAX_COLOURS)
            for index, (curve, pair) in enumerate(zip(np.split(curves, 3), np.split(pairs, 3), strict=True))
        ]

    def __call__(self, rgb: np.ndarray) -> np.ndarray:
        """(..., 3) -> (..., 4): what a site of each colour would hold."""
        wide = rgb.astype(np.uint16)
        shares = (
            table.take(wide[..., first] << 8 | wide[..., second], 0)
            for table, (first, second) in zip(self._tables, _PAIRS, strict=True)
        )
        planes = reduce(operator.iadd, shares)
        return planes.clip(-_PLANE_LIMIT, _PLANE_LIMIT, out=planes)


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

    def apply(self, guide: np.ndarray, sensor: Sensor) -> np.ndarray:
        """The warped guide -> the base, `int32`, within the range of the sensor's samples."""
        height, width = sensor.shape
        period = sensor.pattern.shape
        colour_map, base = ColourMap(self.colour), np.empty(sensor.shape, np.int32)

        def strip(span: slice) -> None:
            rows = guide.take(np.arange(span.start - REACH, span.stop + REACH), 0, mode="clip")
            planes = colour_map(np.pad(rows, ((0, 0), (REACH, REACH), (0, 0)), mode="edge"))
            bright = _Phases(brightness(planes), period)
            colours = [_Phases(planes[..., colour], period) for colour in range(sensor.colours)]
            for site in np.ndindex(period):
                colour, weights = sensor.pattern[site], self.filters[site_filters(sensor.pattern)[site]]
                filtered = _filter((colours[colour], bright), weights, site)
                y, x = np.arange(span.start + site[0], span.stop, period[0]), np.arange(site[1], width, period[1])
                gain = (self.shading[colour].evaluate(y, x, sensor.shape) + (1 << SHADING_BITS)).clip(0, _MAX_GAIN)
                shaded = (filtered * gain.astype(np.int64)) >> SHADING_BITS
                base[span][site[0] :: period[0], site[1] :: period[1]] = shaded.clip(
                    sensor.fine(sensor.lowest), sensor.fine(sensor.highest)
                )

        in_threads(strip, spans(height, max(4, _STRIP_PIXELS // width // period[0]) * period[0], period[0]))
        return base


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
    total = planes[0].at(site) << FILTER_BITS
    for plane, taps in zip(planes, weights.tolist(), strict=True):
        for offset, weight in zip(TAPS, [-sum(taps), *taps], strict=True):
            if weight:
                total += plane.at(site, offset) * weight
    return total >> FILTER_BITS
