"""What the residual network sees of a sample's surroundings, in integers. Training uses this very code.

A tile's four planes (the sites of a 2x2 cell) are coded one after another, the diagonal ones
first. Each plane is coded from coarse to fine. At each level the known samples `o` are joined by
three passes, and each new sample has four near neighbours and eight far ones:

    o 2 o 2 o
    3 1 3 1 3
    o 2 o 2 o

Values are on the scale of `codec.rawmeta.levels`. A `miss` is a sample less its base. Differences
are divided by the local `spread`, so the network serves any bit depth and step.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..distribution import FRACTION_BITS, ONE

PLANE_SITES = ((0, 0), (1, 1), (0, 1), (1, 0))
#: For each plane, how many features are differences, and how many there are in all.
DIFFERENCE_COUNTS = (17, 28, 29, 33)
FEATURE_COUNTS = tuple(count + (9 if plane else 7) for plane, count in enumerate(DIFFERENCE_COUNTS))

_AXES = ((-1, 0), (1, 0), (0, -1), (0, 1))
_DIAGONALS = ((-1, -1), (1, 1), (-1, 1), (1, -1))
_KNIGHTS = ((-1, -2), (1, 2), (-1, 2), (1, -2), (-2, -1), (2, 1), (-2, 1), (2, -1))
_FAR_DIAGONALS = ((-1, -3), (1, 3), (-1, 3), (1, -3), (-3, -1), (3, 1), (-3, 1), (3, -1))
_MARGIN = 3
#: Each pass: where its samples lie in a cell, then its near and far neighbours. The third mirrors the second.
_PASSES = (
    ((1, 1), _DIAGONALS + _FAR_DIAGONALS),
    ((0, 1), _AXES + _KNIGHTS),
    ((1, 0), tuple((column, row) for row, column in _AXES + _KNIGHTS)),
)
_MIN_SPREAD = ONE // 4
_FEATURE_LIMIT = 8 * ONE
#: The base varies more than its misses do, and would run into that limit.
_BASE_SHIFT = 2
_RECIPROCAL_BITS = 30
_CLIPPED_FROM = 239


def log2(values: np.ndarray) -> np.ndarray:
    """Activations in and out; exact at powers of two and straight between them. Zero counts as one unit."""
    mantissa, exponent = np.frexp(np.maximum(values, 1))
    return np.floor((2 * mantissa + (exponent - 2 - FRACTION_BITS)) * ONE)


def peak_of(guide: np.ndarray) -> np.ndarray:
    return np.maximum(np.maximum(guide[..., 0], guide[..., 1]), guide[..., 2])


def clipping(peak: np.ndarray) -> np.ndarray:
    """An activation that rises from 0 to 1 as the guide's highest channel nears 255."""
    return (peak.astype(np.int32) - _CLIPPED_FROM).clip(0) * (ONE // 16)


@dataclass(frozen=True)
class Guidance:
    """What layer 1 says of each site of a tile: three arrays of its shape."""

    base: np.ndarray
    #: The log2 of the sensor's noise at that base.
    noise: np.ndarray
    #: The warped guide's highest channel.
    peak: np.ndarray
    #: The highest level that there is.
    top: int


@dataclass(frozen=True)
class Batch:
    """The samples of one pass."""

    plane: int
    level: int
    #: Where they lie in the tile.
    where: tuple[slice, slice]
    #: (features, n)
    features: np.ndarray
    #: The network's mean counts from `reference`, in units of `spread`, and so does its scale. Both are (n,).
    reference: np.ndarray
    spread: np.ndarray


def _around(padded: np.ndarray, start: tuple[int, int], offsets: tuple[tuple[int, int], ...]) -> list[np.ndarray]:
    """Every second sample from `start`, as seen from each offset."""
    height, width = (side - _MARGIN for side in padded.shape)
    return [
        padded[_MARGIN + start[0] + row : height + row : 2, _MARGIN + start[1] + column : width + column : 2]
        for row, column in offsets
    ]


def _pad(values: np.ndarray) -> np.ndarray:
    """Mirrored about the edge samples, which keeps known samples where known ones are expected."""
    return np.pad(values, _MARGIN, mode="reflect")


def _mean(views: list[np.ndarray]) -> np.ndarray:
    total = views[0].astype(np.int64)
    for view in views[1:]:
        total += view
    return (total >> (len(views).bit_length() - 1)).astype(np.int32)


class TileContext:
    """The state of one tile while it is coded. `record` must follow each batch before the next is drawn."""

    def __init__(self, guidance: Guidance) -> None:
        self.guidance = guidance
        self.miss = np.zeros_like(guidance.base)
        #: How far each coded sample lay from its predicted mean.
        self._surprise = np.zeros_like(guidance.base)

    def record(self, where: tuple[slice, slice], values: np.ndarray, surprise: np.ndarray) -> None:
        base = self.guidance.base[where]
        self.miss[where] = values.reshape(base.shape) - base
        self._surprise[where] = np.abs(surprise).reshape(base.shape)

    def repeat_first_plane(self) -> None:
        self.record(np.s_[1::2, 1::2], (self.miss + self.guidance.base)[::2, ::2], self._surprise[::2, ::2])

    def batches(self, plane: int) -> Iterator[Batch]:
        """Every pass of a plane but its very first sample."""
        row, column = PLANE_SITES[plane]
        earlier = _Earlier(self.miss, self._surprise, self.guidance.base, plane) if plane else None
        for level in reversed(range((max(self.miss.shape) // 2 - 1).bit_length())):
            stride = 1 << level
            grid = np.s_[row :: 2 * stride, column :: 2 * stride]
            fixed = [_pad(self.guidance.base[grid] >> _BASE_SHIFT)]
            fixed += [_pad(values[::stride, ::stride]) for values in earlier.maps] if earlier else []
            for kind, (start, _) in enumerate(_PASSES):
                in_plane = np.s_[start[0] * stride :: 2 * stride, start[1] * stride :: 2 * stride]
                where = np.s_[row + 2 * start[0] * stride :: 4 * stride, column + 2 * start[1] * stride :: 4 * stride]
                if self.miss[where].size:
                    local = [values[in_plane] for values in earlier.local] if earlier else []
                    yield self._batch(plane, level, kind, grid, where, fixed, local)

    def _batch(
        self,
        plane: int,
        level: int,
        kind: int,
        grid: tuple[slice, slice],
        where: tuple[slice, slice],
        fixed: list[np.ndarray],
        local: list[np.ndarray],
    ) -> Batch:
        start, offsets = _PASSES[kind]
        guidance, count = self.guidance, DIFFERENCE_COUNTS[plane]
        own = _around(_pad(self.miss[grid]), start, offsets)
        surprises = _around(_pad(self._surprise[grid]), start, offsets)
        expected = _mean(own[:4])
        reference = guidance.base[where] + expected
        centres, nears = zip(
            *((views[0], views[1:]) for views in (_around(values, start, ((0, 0), *offsets[:4])) for values in fixed)),
            strict=True,
        )

        pairs = [(view, expected) for view in own] + [(expected, 0)] + [(view, centres[0]) for view in nears[0]]
        sizes = [_mean(surprises[:4]), _mean(surprises[4:])]
        if plane:
            *adjacent, near_surprise, wide_surprise = local
            if kind == 2:  # As this pass mirrors the one before, so must these.
                adjacent[:4] = [adjacent[index] for index in ((0, 1, 3, 2) if plane == 1 else (2, 3, 0, 1))]
            pairs += [(view, centres[1]) for view in (*nears[1], *adjacent, expected)]
            pairs += [(_mean(nears[2]), centres[2]), (centres[1], 0)]
            pairs += [(view, centres[3]) for view in nears[3]] if plane == 3 else []
            sizes += [near_surprise, wide_surprise]

        features = np.empty((FEATURE_COUNTS[plane], *expected.shape))
        for feature, (first, second) in zip(features, pairs, strict=False):
            np.subtract(first, second, out=feature)
        np.subtract(guidance.top, reference, out=features[count])
        roughness = np.floor(np.abs(features[: len(own)]).sum(0) / 32)
        spread = roughness + (_mean([sizes[0], sizes[-1]]) >> 1) + _MIN_SPREAD
        scaled = features[: count + 1]
        scaled *= np.floor((ONE << _RECIPROCAL_BITS) / spread) / (1 << _RECIPROCAL_BITS)
        np.floor(scaled, out=scaled).clip(-_FEATURE_LIMIT, _FEATURE_LIMIT, out=scaled)

        log_spread = log2(spread)
        logs = [log2(size + _MIN_SPREAD // 2) - log_spread for size in sizes]
        logs += [(guidance.noise[where] - log_spread).clip(-4 * ONE, 4 * ONE), np.floor(log_spread / 2)]
        clipped = clipping(guidance.peak[where])
        for feature, values in zip(
            features[count + 1 :], [*logs, clipped, (2 * min(level, 3) + (kind == 0)) * ONE // 2], strict=True
        ):
            feature[...] = values
        return Batch(plane, level, where, features.reshape(len(features), -1), reference.ravel(), spread.ravel())


class _Earlier:
    """What the planes coded so far show around each sample of the next, on that plane's grid."""

    def __init__(self, miss: np.ndarray, surprise: np.ndarray, base: np.ndarray, plane: int) -> None:
        site, touching = PLANE_SITES[plane], _DIAGONALS if plane == 1 else _AXES
        miss, surprise = _pad(miss), _pad(surprise)
        adjacent = _around(miss, site, touching)
        near_surprise = _mean(_around(surprise, site, touching))
        #: Compared between a sample and its neighbours: the miss and the base of the touching sites.
        self.maps = [_mean(adjacent), _mean(_around(_pad(base >> _BASE_SHIFT), site, touching))]
        if plane > 1:
            adjacent.append(_mean(_around(miss, site, _KNIGHTS)))
        if plane == 3:
            self.maps.append(_mean(_around(miss, site, _DIAGONALS)))
            near_surprise = _mean([near_surprise, _mean(_around(surprise, site, _DIAGONALS))])
        wide = np.pad(near_surprise, 2, mode="reflect")
        for _ in range(2):
            wide = _mean([wide[:-4], wide[1:-3], wide[3:-1], wide[4:]]).T
        #: Taken at the sample alone.
        self.local = [*adjacent, near_surprise, wide]
