"""What the residual network sees of a sample's surroundings, in integers.

A tile's four planes (the sites of a 2x2 cell) are coded one after another, the diagonal ones
first. Each plane is coded from coarse to fine. At each level the known samples `o` are joined by
three passes, and each new sample has four near neighbours and eight far ones:

    o 2 o 2 o
    3 1 3 1 3
    o 2 o 2 o

Values are companded (see `companding`). A `residual` is a value less its base, and a `surprise` is how far a value
lay from its predicted mean. Differences are divided by the local `spread`, so that the network serves any bit
depth and step.

A wide network also sees the surprises' signs. They tell it the neighbours' means, and through those it sees far.
It looks the noise up at the level that the neighbours show, and not at the base, which a poor guide gets wrong.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ....formats.distribution import FRACTION_BITS
from ...common.tiling import Window
from .companding import Companding
from .fixed_point import clipping, log2, peak_of
from .padded import Offsets, Padded

PLANE_SITES = ((0, 0), (1, 1), (0, 1), (1, 0))
PLANE_WINDOWS = tuple(np.s_[row::2, column::2] for row, column in PLANE_SITES)
#: Features have only this many bits after the point, and lie within eight of zero.
FEATURE_BITS = 6
FEATURE_ONE = 1 << FEATURE_BITS
FEATURE_LIMIT = 8 * FEATURE_ONE
_FEATURE_SHIFT = FRACTION_BITS - FEATURE_BITS
_LOG_LIMIT = 4 * FEATURE_ONE
_COARSEST_NAMED_LEVEL = 3

_AXES = ((-1, 0), (1, 0), (0, -1), (0, 1))
_DIAGONALS = ((-1, -1), (1, 1), (-1, 1), (1, -1))
_KNIGHTS = ((-1, -2), (1, 2), (-1, 2), (1, -2), (-2, -1), (2, 1), (-2, 1), (2, -1))
_FAR_DIAGONALS = ((-1, -3), (1, 3), (-1, 3), (1, -3), (-3, -1), (3, 1), (-3, 1), (3, -1))
#: For each kind of pass: where its samples lie in a cell, and their near and far neighbours.
_STARTS = ((1, 1), (0, 1), (1, 0))
_NEAR = (_DIAGONALS, _AXES, tuple((column, row) for row, column in _AXES))
_FAR = (_FAR_DIAGONALS, _KNIGHTS, tuple((column, row) for row, column in _KNIGHTS))
#: The four nearest that are not among those. Only the third kind finds them coded.
_BETWEEN = (_AXES, _DIAGONALS, _DIAGONALS)
#: The third kind mirrors the second, and so takes the touching sites, diagonal or on the axes, in these orders.
_MIRRORED_KIND, _MIRRORED_DIAGONALS, _MIRRORED_AXES = 2, (0, 1, 3, 2), (2, 3, 0, 1)

#: Residuals and surprises are remembered in sixteenths of a step, up to a limit.
_MEMORY_BITS = 4
_MEMORY_SHIFT, _MEMORY_LIMIT = FRACTION_BITS - _MEMORY_BITS, 1 << 19
_MIN_SPREAD = (1 << _MEMORY_BITS) // 4
#: The base varies more than its residuals do, and would run into the features' limit.
_BASE_SHIFT = _MEMORY_SHIFT + 2

#: Levels above black are raised by four steps before their ratio is taken.
_LEVEL_FLOOR = 4 << _MEMORY_BITS

#: Spreads come in quarter octaves. Their gains have three significant bits, so a product is exact in float32.
_QUARTER_BITS = FEATURE_BITS - 2
_octaves, _quarters = np.divmod(np.arange(4 * 22), 4)
_GAINS = ((8 - _quarters) * FEATURE_ONE / (8 << _octaves)).astype(np.float32)
_SPREADS = (8 << (_octaves + _MEMORY_SHIFT)) // (8 - _quarters)


@dataclass(frozen=True)
class Pass:
    """Samples that are coded together."""

    plane: int
    #: Their neighbours lie on a grid of every `2 ** level`-th sample of the plane.
    level: int
    #: From 0 to 2, for the passes numbered 1 to 3 above.
    kind: int

    @property
    def where(self) -> Window:
        """In the tile."""
        rows, columns = (
            slice(site + (2 * start << self.level), None, 4 << self.level)
            for site, start in zip(PLANE_SITES[self.plane], _STARTS[self.kind], strict=True)
        )
        return rows, columns

    def size(self, shape: tuple[int, ...]) -> int:
        rows, columns = self.where
        return len(range(shape[0])[rows]) * len(range(shape[1])[columns])


def passes(plane: int, shape: tuple[int, ...]) -> list[Pass]:
    """In coding order, for a tile of `shape`. They cover all of the plane but its very first sample."""
    levels = (max(shape) // 2 - 1).bit_length()
    every = (Pass(plane, level, kind) for level in reversed(range(levels)) for kind in range(len(_STARTS)))
    return [each for each in every if each.size(shape)]


@dataclass(frozen=True)
class Batch:
    """What the network is given for the samples of one pass."""

    of: Pass
    #: (features, n) whole numbers, in units of `1 / FEATURE_ONE`.
    features: np.ndarray
    #: The network's mean counts from `reference`, in units of `spread`, and its log scale from `log_spread`.
    #: All are activations, (n,).
    reference: np.ndarray
    spread: np.ndarray
    log_spread: np.ndarray


def _mean(views: Sequence[np.ndarray]) -> np.ndarray:
    """Of 2, 4 or 8 arrays, rounded down."""
    return sum(views[1:], views[0]) >> (len(views).bit_length() - 1)


def _remembered(values: np.ndarray) -> np.ndarray:
    return ((values + (1 << (_MEMORY_SHIFT - 1))) >> _MEMORY_SHIFT).clip(-_MEMORY_LIMIT, _MEMORY_LIMIT)


@dataclass(frozen=True)
class _Earlier:
    """What the planes coded so far show around each sample of the next one, on that plane's grid."""

    #: The residuals of the four touching sites; from the third plane on, then the mean of those a knight's move away.
    adjacent: list[np.ndarray]
    #: The means over the touching sites.
    residual: np.ndarray
    base: np.ndarray
    #: Only for the last plane: the mean residual of the diagonal sites, which do not count as touching there.
    diagonal: np.ndarray | None
    #: The mean surprise of the sites around, and that again, smoothed over five samples each way.
    near_surprise: np.ndarray
    wide_surprise: np.ndarray
    #: The mean of the touching sites' surprises with their signs.
    signed_surprise: np.ndarray

    @classmethod
    def of(cls, residual: Padded, signed_surprise: Padded, base: Padded, plane: int) -> "_Earlier":
        def mean(grid: Padded, offsets: Offsets) -> np.ndarray:
            return _mean(grid.around(PLANE_SITES[plane], offsets))

        touching, diagonal = _DIAGONALS if plane == 1 else _AXES, None
        surprise = Padded(np.abs(signed_surprise.inner))
        adjacent, near = residual.around(PLANE_SITES[plane], touching), mean(surprise, touching)
        if plane > 1:
            adjacent.append(mean(residual, _KNIGHTS))
        if plane == 3:
            diagonal, near = mean(residual, _DIAGONALS), _mean([near, mean(surprise, _DIAGONALS)])
        wide = near
        for down, across in ((1, 0), (0, 1)):
            wide = _mean(Padded(wide).around((0, 0), [(far * down, far * across) for far in (-2, -1, 1, 2)], 1))
        signed = mean(signed_surprise, touching)
        return cls(adjacent, mean(residual, touching), mean(base, touching), diagonal, near, wide, signed)


class _View:
    """Maps on a plane's grid, as the samples of one pass see them. Every result has the shape of the pass."""

    def __init__(self, own: Pass) -> None:
        self._stride, self._start = 1 << own.level, _STARTS[own.kind]
        self._offsets = _NEAR[own.kind] + _FAR[own.kind] + _BETWEEN[own.kind]

    def centre(self, values: np.ndarray) -> np.ndarray:
        return values[:: self._stride, :: self._stride][self._start[0] :: 2, self._start[1] :: 2].copy()

    def neighbours(self, values: np.ndarray) -> list[np.ndarray]:
        """The four near ones, the eight far ones, and the four between. Those not coded yet count as zero."""
        return Padded(values[:: self._stride, :: self._stride]).around(self._start, self._offsets)

    def near(self, values: np.ndarray) -> list[np.ndarray]:
        return self.neighbours(values)[:4]


class TileContext:
    """The state of one tile while it is coded. `record` must follow each batch before the next is drawn."""

    def __init__(self, base: np.ndarray, guide: np.ndarray, compandings: Sequence[Companding], wide: bool) -> None:
        """`base` and `guide` are layer 1's, and each plane has its companding."""
        self._compandings, self._wide, self._peak = compandings, wide, peak_of(guide)
        #: The base, companded; and the log2 of the sensor's noise there, in steps, as an activation.
        self.base, self._base_noise = np.empty((2, *base.shape), np.int32)
        for plane, companding in zip(PLANE_WINDOWS, compandings, strict=True):
            self.base[plane], self._base_noise[plane] = companding.of_base(base[plane])
        self.values = np.zeros_like(self.base)
        self._base = Padded(self.base >> _BASE_SHIFT)
        self._residual, self._surprise = Padded(self.values), Padded(self.values)

    def record(self, where: Window, values: np.ndarray, mean: np.ndarray) -> None:
        base = self.base[where]
        self.values[where] = values = values.reshape(base.shape)
        self._residual.inner[where] = _remembered(values - base)
        surprise = values - mean.reshape(base.shape)
        self._surprise.inner[where] = np.sign(surprise) * _remembered(np.abs(surprise))

    def repeat_first_plane(self) -> None:
        first, second = np.s_[::2, ::2], np.s_[1::2, 1::2]
        self.record(second, self.values[first], self.values[first])
        self._surprise.inner[second] = self._surprise.inner[first]

    def batches(self, plane: int) -> Iterator[Batch]:
        self._residual.mirror()
        self._surprise.mirror()
        earlier = _Earlier.of(self._residual, self._surprise, self._base, plane) if plane else None
        for own in passes(plane, self.values.shape):
            yield self._batch(own, earlier)

    def _batch(self, own: Pass, earlier: _Earlier | None) -> Batch:
        companding, view = self._compandings[own.plane], _View(own)
        residual, surprise, base = (
            each.inner[PLANE_WINDOWS[own.plane]] for each in (self._residual, self._surprise, self._base)
        )

        neighbours, signed, own_base = view.neighbours(residual)[:12], view.neighbours(surprise), view.centre(base)
        surprises = [np.abs(each) for each in signed[:12]]
        expected = _mean(neighbours[:4])
        reference = self.base[own.where] + (expected << _MEMORY_SHIFT)
        texture = [each - expected for each in neighbours]
        differences = [*texture, expected, *(each - own_base for each in view.near(base))]
        sizes = [_mean(surprises[:4]), _mean(surprises[4:])]
        if earlier is not None:
            differences += _from_earlier(own, view, earlier, expected)
            sizes += [view.centre(earlier.near_surprise), view.centre(earlier.wide_surprise)]
        if self._wide:
            differences += [*signed[:4], _mean(signed[4:12]), _mean(signed[12:])]
            differences += [] if earlier is None else [view.centre(earlier.signed_surprise)]
        headroom = (companding.top - reference) >> _MEMORY_SHIFT

        spread = (sum(map(np.abs, texture)) >> 5) + ((sizes[0] + sizes[-1]) >> 2) + _MIN_SPREAD
        quarters = log2(spread, FEATURE_BITS) >> _QUARTER_BITS
        log_rounded = quarters << _QUARTER_BITS
        log_spread = log_rounded - _MEMORY_BITS * FEATURE_ONE
        gain = _GAINS.take(quarters)

        def scaled(difference: np.ndarray) -> np.ndarray:
            """Halves round to even."""
            return np.rint(difference.astype(np.float32) * gain).clip(-FEATURE_LIMIT, FEATURE_LIMIT)

        log_sizes = [log2(size + _MIN_SPREAD // 2, FEATURE_BITS) - log_rounded for size in sizes]
        noise = [self._base_noise[own.where]]
        if self._wide:
            noise = list(np.moveaxis(companding.noise_table.take(reference >> FRACTION_BITS, 0, mode="clip"), 2, 0))
        log_noise = [((each >> _FEATURE_SHIFT) - log_spread).clip(-_LOG_LIMIT, _LOG_LIMIT) for each in noise]
        place = 2 * min(own.level, _COARSEST_NAMED_LEVEL) + (own.kind == 0)
        features = [
            *map(scaled, [*differences, headroom]),
            *(each.clip(-_LOG_LIMIT, _LOG_LIMIT) for each in log_sizes),
            *log_noise,
            log_spread >> 1,
            clipping(self._peak[own.where]) >> _FEATURE_SHIFT,
            np.full_like(expected, place * FEATURE_ONE // 2),
        ]
        if self._wide:
            features.append(np.full_like(expected, (own.kind == _MIRRORED_KIND) * FEATURE_ONE))
            features += [] if earlier is None else [_level_ratio(reference, view, earlier, companding.black)]
        return Batch(
            own,
            np.stack(features, dtype=np.float32).reshape(len(features), -1),
            reference.ravel(),
            _SPREADS.take(quarters).ravel(),
            (log_spread << _FEATURE_SHIFT).ravel(),
        )


def _from_earlier(own: Pass, view: _View, earlier: _Earlier, expected: np.ndarray) -> list[np.ndarray]:
    """The differences that the planes coded before add."""
    adjacent = [view.centre(each) for each in earlier.adjacent]
    if own.kind == _MIRRORED_KIND:
        adjacent[:4] = [adjacent[index] for index in (_MIRRORED_DIAGONALS if own.plane == 1 else _MIRRORED_AXES)]
    touching = view.centre(earlier.residual)
    differences = [each - touching for each in (*view.near(earlier.residual), *adjacent, expected)]
    differences += [_mean(view.near(earlier.base)) - view.centre(earlier.base), touching]
    if earlier.diagonal is not None:
        diagonal = view.centre(earlier.diagonal)
        differences += [each - diagonal for each in view.near(earlier.diagonal)]
    return differences


def _level_ratio(reference: np.ndarray, view: _View, earlier: _Earlier, black: int) -> np.ndarray:
    """The log2 of this site's level over the touching sites'. Their detail shows in it in about that proportion."""
    touching = (view.centre(earlier.base) << (_BASE_SHIFT - _MEMORY_SHIFT)) + view.centre(earlier.residual)
    own, theirs = (
        log2((level - (black >> _MEMORY_SHIFT)).clip(0) + _LEVEL_FLOOR, FEATURE_BITS)
        for level in (reference >> _MEMORY_SHIFT, touching)
    )
    return (own - theirs).clip(-_LOG_LIMIT, _LOG_LIMIT)
