"""What the residual network sees of a sample's surroundings, in integers. Training uses this very code.

A tile's four planes (the sites of a 2x2 cell) are coded one after another, the diagonal ones
first. Each plane is coded from coarse to fine. At each level the known samples `o` are joined by
three passes, and each new sample has four near neighbours and eight far ones:

    o 2 o 2 o
    3 1 3 1 3
    o 2 o 2 o

Values are on the scale of `codec.rawmeta.levels`. A `miss` is a sample less its base. Differences
are divided by the local `spread`, so the network serves any bit depth and step.

The integers are held in float32, for speed. No sum or product passes 2**24, so all are exact.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ....models.distribution import FRACTION_BITS, ONE
from ....models.rawmeta.settings import DIFFERENCE_COUNTS, FEATURE_COUNTS
from .padded import Padded

PLANE_SITES = ((0, 0), (1, 1), (0, 1), (1, 0))
#: Features have only this many bits after the point, and lie within eight of zero.
FEATURE_BITS = 6
FEATURE_ONE = 1 << FEATURE_BITS
FEATURE_LIMIT = 8 * FEATURE_ONE

_AXES = ((-1, 0), (1, 0), (0, -1), (0, 1))
_DIAGONALS = ((-1, -1), (1, 1), (-1, 1), (1, -1))
_KNIGHTS = ((-1, -2), (1, 2), (-1, 2), (1, -2), (-2, -1), (2, 1), (-2, 1), (2, -1))
_FAR_DIAGONALS = ((-1, -3), (1, 3), (-1, 3), (1, -3), (-3, -1), (3, 1), (-3, 1), (3, -1))
#: Each pass: where its samples lie in a cell, then its near and far neighbours. The third mirrors the second.
_PASSES = (
    ((1, 1), _DIAGONALS + _FAR_DIAGONALS),
    ((0, 1), _AXES + _KNIGHTS),
    ((1, 0), tuple((column, row) for row, column in _AXES + _KNIGHTS)),
)
#: Misses are remembered in sixteenths of a step, up to a limit.
_MISS_BITS = 4
_MISS_SHIFT, _MISS_LIMIT = FRACTION_BITS - _MISS_BITS, 1 << 19
_MIN_SPREAD = (1 << _MISS_BITS) // 4
#: The base varies more than its misses do, and would run into the features' limit.
_BASE_SHIFT = _MISS_SHIFT + 2
_CLIPPED_FROM = 239
_LOG_LIMIT = 4 * FEATURE_ONE
_CACHE_VALUES = 1 << 17

#: Spreads come in quarter octaves. Their gains have three significant bits, which keeps a product exact.
_QUARTER_BITS = FEATURE_BITS - 2
_GAINS = np.array([(8 - index % 4) * FEATURE_ONE / (8 << index // 4) for index in range(4 * 22)], np.float32)
_SPREADS = np.array([(8 << index // 4 + _MISS_SHIFT) // (8 - index % 4) for index in range(len(_GAINS))])


def log2(values: np.ndarray) -> np.ndarray:
    """Activations in and out; exact at powers of two and straight between them. Zero counts as one unit."""
    mantissa, exponent = np.frexp(np.maximum(values, 1))
    return np.floor((2 * mantissa + (exponent - 2 - FRACTION_BITS)) * ONE)


def peak_of(guide: np.ndarray) -> np.ndarray:
    return np.maximum(np.maximum(guide[..., 0], guide[..., 1]), guide[..., 2])


def clipping(peak: np.ndarray) -> np.ndarray:
    """An activation that rises from 0 to 1 as the guide's highest channel nears 255."""
    return (peak.astype(np.int32) - _CLIPPED_FROM).clip(0) * (ONE // 16)


_CLIPPING = (clipping(np.arange(256)) * FEATURE_ONE // ONE).astype(np.float32)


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
    #: (features + 1, n), in units of `1 / FEATURE_ONE`. The last row is one.
    features: np.ndarray
    #: The network's mean counts from `reference`, in units of `spread`, and its log scale from `log_spread`.
    #: All are activations, (n,).
    reference: np.ndarray
    spread: np.ndarray
    log_spread: np.ndarray


def _feature_log2(values: np.ndarray) -> np.ndarray:
    """Like `log2`, from whole numbers to features: a float32's bits, read as an integer, are just that."""
    return (values.view(np.int32) >> 23 - FEATURE_BITS) - 127 * FEATURE_ONE


def _mean(views: list[np.ndarray]) -> np.ndarray:
    total = views[0] + views[1]
    for view in views[2:]:
        total += view
    total *= 1 / len(views)
    return np.floor(total, out=total)


def _remembered(values: np.ndarray) -> np.ndarray:
    return (values + (1 << _MISS_SHIFT - 1) >> _MISS_SHIFT).astype(np.float32).clip(-_MISS_LIMIT, _MISS_LIMIT)


class TileContext:
    """The state of one tile while it is coded. `record` must follow each batch before the next is drawn."""

    def __init__(self, guidance: Guidance) -> None:
        self.guidance = guidance
        self.values = np.zeros_like(guidance.base)
        self._base = Padded(guidance.base >> _BASE_SHIFT)
        self._miss = Padded(self.values)
        #: How far each coded sample lay from its predicted mean.
        self._surprise = Padded(self.values)

    def record(self, where: tuple[slice, slice], values: np.ndarray, surprise: np.ndarray) -> None:
        base = self.guidance.base[where]
        self.values[where] = values = values.reshape(base.shape)
        self._miss.inner[where] = _remembered(values - base)
        self._surprise.inner[where] = _remembered(np.abs(surprise)).reshape(base.shape)

    def repeat_first_plane(self) -> None:
        surprise = self._surprise.inner[::2, ::2].astype(np.int32) << _MISS_SHIFT
        self.record(np.s_[1::2, 1::2], self.values[::2, ::2], surprise)

    def batches(self, plane: int) -> Iterator[Batch]:
        """Every pass of a plane but its very first sample."""
        row, column = PLANE_SITES[plane]
        earlier = _Earlier(self._miss, self._surprise, self._base, plane) if plane else None
        for level in reversed(range((max(self.values.shape) // 2 - 1).bit_length())):
            stride = 1 << level
            grid = np.s_[row :: 2 * stride, column :: 2 * stride]
            maps = [Padded(whole.inner[grid]) for whole in (self._miss, self._surprise, self._base)]
            maps += [Padded(values[::stride, ::stride]) for values in earlier.maps] if earlier else []
            for kind, (start, _) in enumerate(_PASSES):
                in_plane = np.s_[start[0] * stride :: 2 * stride, start[1] * stride :: 2 * stride]
                where = np.s_[row + 2 * start[0] * stride :: 4 * stride, column + 2 * start[1] * stride :: 4 * stride]
                if not self.values[where].size:
                    continue
                local = [values[in_plane] for values in earlier.local] if earlier else []
                yield self._batch(plane, level, kind, where, maps, local)
                if kind < len(_PASSES) - 1:
                    for own, whole in zip(maps, (self._miss, self._surprise), strict=False):
                        own.inner[start[0] :: 2, start[1] :: 2] = whole.inner[where]
                        own.mirror()

    def _batch(
        self, plane: int, level: int, kind: int, where: tuple[slice, slice], maps: list[Padded], local: list[np.ndarray]
    ) -> Batch:
        start, offsets = _PASSES[kind]
        guidance, count = self.guidance, DIFFERENCE_COUNTS[plane]
        own, surprises = (each.around(start, offsets) for each in maps[:2])
        centres = [each.around(start, [(0, 0)])[0].copy() for each in maps[2:]]
        nears = [each.around(start, offsets[:4]) for each in maps[2:]]
        expected = _mean(own[:4])
        reference = guidance.base[where] + (expected.astype(np.int32) << _MISS_SHIFT)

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

        features = np.empty((FEATURE_COUNTS[plane] + 1, *expected.shape), np.float32)
        roughness = np.zeros_like(expected)
        for index, (first, second) in enumerate(pairs):
            np.subtract(first, second, out=features[index])
            if index < len(own):
                roughness += np.abs(features[index])
        features[count] = guidance.top - reference >> _MISS_SHIFT
        spread = np.floor(roughness / 32) + np.floor((sizes[0] + sizes[-1]) / 4) + _MIN_SPREAD
        quarters = _feature_log2(spread) >> _QUARTER_BITS
        gain, together = _GAINS.take(quarters), max(_CACHE_VALUES // expected.size, 1)
        for index in range(0, count + 1, together):
            scaled = features[: count + 1][index : index + together]
            scaled *= gain
            np.rint(scaled, out=scaled).clip(-FEATURE_LIMIT, FEATURE_LIMIT, out=scaled)

        log_spread = (quarters << _QUARTER_BITS) - _MISS_BITS * FEATURE_ONE
        finer = FRACTION_BITS - FEATURE_BITS
        logs = features[count + 1 : -4]
        logs[:-1] = _feature_log2(np.stack(sizes) + _MIN_SPREAD // 2) - (quarters << _QUARTER_BITS)
        logs[-1] = (guidance.noise[where] >> finer) - log_spread
        logs.clip(-_LOG_LIMIT, _LOG_LIMIT, out=logs)
        features[-4], features[-3] = log_spread >> 1, _CLIPPING.take(guidance.peak[where])
        features[-2], features[-1] = (2 * min(level, 3) + (kind == 0)) * FEATURE_ONE // 2, FEATURE_ONE
        per_sample = (each.ravel() for each in (reference, _SPREADS.take(quarters), log_spread << finer))
        return Batch(plane, level, where, features.reshape(len(features), -1), *per_sample)


class _Earlier:
    """What the planes coded so far show around each sample of the next, on that plane's grid."""

    def __init__(self, miss: Padded, surprise: Padded, base: Padded, plane: int) -> None:
        site, touching = PLANE_SITES[plane], _DIAGONALS if plane == 1 else _AXES
        miss.mirror()
        surprise.mirror()
        adjacent = miss.around(site, touching)
        near_surprise = _mean(surprise.around(site, touching))
        #: Compared between a sample and its neighbours: the miss and the base of the touching sites.
        self.maps = [_mean(adjacent), _mean(base.around(site, touching))]
        if plane > 1:
            adjacent.append(_mean(miss.around(site, _KNIGHTS)))
        if plane == 3:
            self.maps.append(_mean(miss.around(site, _DIAGONALS)))
            near_surprise = _mean([near_surprise, _mean(surprise.around(site, _DIAGONALS))])
        wide = near_surprise
        for down, across in ((1, 0), (0, 1)):
            wide = _mean(Padded(wide).around((0, 0), [(far * down, far * across) for far in (-2, -1, 1, 2)], 1))
        #: Taken at the sample alone.
        self.local = [*adjacent, near_surprise, wide]
