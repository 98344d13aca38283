"""The residual layer's context model: the integer features that its network is given for each sample.

`passes.py` has the coding order, and `docs/formats/residual-layer.md` lists every feature. All values are companded.

- A sample's *residual* is its value minus its base.
- Its *error* is its value minus the mean that the network predicted for it.
- The *spread* is a local measure of how large those are. Features that are differences are divided by it, so that one
  network serves every bit depth and quantiser step.

Version 2 also gives the network the errors' signs. They tell it the neighbours' means, and so widen its view. It looks
the noise up at the level that the neighbours show, and not at the base, which a poor guide gets wrong.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ....formats.distribution import FRACTION_BITS
from ...common.tiling import Window
from .companding import Companding
from .fixed_point import clipping_feature, fixed_log2, max_channel
from .padded import Offsets, PaddedGrid
from .passes import PASS_STARTS, PLANE_SITES, PLANE_WINDOWS, Pass, plane_passes

#: The fraction bits of features, and their largest magnitude.
FEATURE_BITS = 6
FEATURE_ONE = 1 << FEATURE_BITS
FEATURE_LIMIT = 8 * FEATURE_ONE
_FEATURE_SHIFT = FRACTION_BITS - FEATURE_BITS
#: The largest magnitude of a feature that is the logarithm of a ratio.
_LOG_LIMIT = 4 * FEATURE_ONE
#: The network is told a pass's level only up to this one.
_MAX_LEVEL_FEATURE = 3

_AXES = ((-1, 0), (1, 0), (0, -1), (0, 1))
_DIAGONALS = ((-1, -1), (1, 1), (-1, 1), (1, -1))
_KNIGHT_MOVES = ((-1, -2), (1, 2), (-1, 2), (1, -2), (-2, -1), (2, 1), (-2, 1), (2, -1))
_FAR_DIAGONALS = ((-1, -3), (1, 3), (-1, 3), (1, -3), (-3, -1), (3, 1), (-3, 1), (3, -1))
#: For each kind of pass, the offsets on its level's grid of the four near neighbours and of the eight far ones.
_NEAR = (_DIAGONALS, _AXES, tuple((column, row) for row, column in _AXES))
_FAR = (_FAR_DIAGONALS, _KNIGHT_MOVES, tuple((column, row) for row, column in _KNIGHT_MOVES))
#: The four closest samples that are neither. Only the last kind of pass finds them coded.
_BETWEEN = (_AXES, _DIAGONALS, _DIAGONALS)
#: The last kind of pass is the transpose of the one before it, and so takes `_DIAGONALS` and `_AXES` in these orders.
_TRANSPOSED_KIND = 2
_TRANSPOSED_DIAGONALS = (0, 1, 3, 2)
_TRANSPOSED_AXES = (2, 3, 0, 1)

#: Residuals and errors are stored in sixteenths of a step, up to a limit.
_STORED_BITS = 4
_STORED_SHIFT = FRACTION_BITS - _STORED_BITS
_STORED_LIMIT = 1 << 19
#: A quarter of a step, in those sixteenths.
_MIN_SPREAD = (1 << _STORED_BITS) // 4
#: The base is stored in quarters of a step. It varies more than residuals do, and would run into the features' limit.
_BASE_SHIFT = _STORED_SHIFT + 2
#: Signal levels above black are raised by four steps before their ratio is taken.
_SIGNAL_FLOOR = 4 << _STORED_BITS

#: A spread is rounded down to a quarter of an octave. The number of those quarters is its index in the next tables.
_QUARTER_BITS = FEATURE_BITS - 2
_OCTAVES, _QUARTERS = np.divmod(np.arange(4 * 22), 4)
#: The factor that divides by a spread. It has three significant bits, so a product with it is exact in float32.
_GAINS = ((8 - _QUARTERS) * FEATURE_ONE / (8 << _OCTAVES)).astype(np.float32)
#: The spread that each gain divides by, in steps with `FRACTION_BITS`.
_SPREADS = (8 << (_OCTAVES + _STORED_SHIFT)) // (8 - _QUARTERS)


@dataclass(frozen=True)
class Batch:
    """The network's inputs for the `n` samples of one pass, and what its outputs are relative to.

    The last three fields are (n,), in fixed point with `FRACTION_BITS`.
    """

    #: The pass.
    coding_pass: Pass
    #: (features, n): integers held as float32, in units of `1 / FEATURE_ONE`.
    features: np.ndarray
    #: The companded value from which the network's mean counts: the base, plus the near neighbours' mean residual.
    reference: np.ndarray
    #: The unit of the network's mean, in quantiser steps.
    spread: np.ndarray
    #: About the log2 of `spread`. It is added to the network's log scale.
    log_spread: np.ndarray


def _mean(arrays: Sequence[np.ndarray]) -> np.ndarray:
    """Average 2, 4 or 8 integer arrays element by element, rounding down."""
    return sum(arrays[1:], arrays[0]) >> (len(arrays).bit_length() - 1)


def _to_sixteenths(values: np.ndarray) -> np.ndarray:
    """Round differences of companded values to the sixteenths of a step in which the context stores them, and clip."""
    return ((values + (1 << (_STORED_SHIFT - 1))) >> _STORED_SHIFT).clip(-_STORED_LIMIT, _STORED_LIMIT)


def _smooth(values: np.ndarray) -> np.ndarray:
    """Blur a plane vertically and then horizontally, each time by the mean of the two samples on either side."""
    for row, column in ((1, 0), (0, 1)):
        offsets = [(distance * row, distance * column) for distance in (-2, -1, 1, 2)]
        values = _mean(PaddedGrid(values).neighbours((0, 0), offsets, stride=1))
    return values


@dataclass(frozen=True)
class _CrossPlaneMaps:
    """What the planes that are already coded show around each sample of the next plane. Each map has its shape.

    A sample's four *adjacent* sites are its diagonal neighbours in the mosaic for plane 1, and those above, below and
    beside it for planes 2 and 3.
    """

    #: The residual at each adjacent site. Planes 2 and 3 add the mean residual of the sites a knight's move away.
    adjacent_residuals: list[np.ndarray]
    #: The means over the adjacent sites of the residual, the base and the signed error.
    residual: np.ndarray
    base: np.ndarray
    error: np.ndarray
    #: Only for plane 3: the mean residual of the diagonal sites, which belong to plane 2.
    diagonal_residual: np.ndarray | None
    #: The mean magnitude of the errors at the sites around, and a blurred copy of that.
    error_magnitude: np.ndarray
    smooth_error_magnitude: np.ndarray

    @classmethod
    def compute(cls, residual: PaddedGrid, error: PaddedGrid, base: PaddedGrid, plane: int) -> "_CrossPlaneMaps":
        """Compute the maps for plane number `plane`, 1 to 3, from the whole tile's residuals, errors and base."""
        site = PLANE_SITES[plane]

        def mean_around(grid: PaddedGrid, offsets: Offsets) -> np.ndarray:
            """Average a grid of the whole tile over the sites at `offsets` from each sample of the plane."""
            return _mean(grid.neighbours(site, offsets))

        adjacent = _DIAGONALS if plane == 1 else _AXES
        adjacent_residuals = residual.neighbours(site, adjacent)
        if plane > 1:
            adjacent_residuals.append(mean_around(residual, _KNIGHT_MOVES))
        magnitudes = PaddedGrid(np.abs(error.inner))
        error_magnitude = mean_around(magnitudes, adjacent)
        diagonal_residual = None
        if plane == 3:
            diagonal_residual = mean_around(residual, _DIAGONALS)
            error_magnitude = _mean([error_magnitude, mean_around(magnitudes, _DIAGONALS)])
        return cls(
            adjacent_residuals=adjacent_residuals,
            residual=mean_around(residual, adjacent),
            base=mean_around(base, adjacent),
            error=mean_around(error, adjacent),
            diagonal_residual=diagonal_residual,
            error_magnitude=error_magnitude,
            smooth_error_magnitude=_smooth(error_magnitude),
        )


@dataclass(frozen=True)
class _Neighbours:
    """A map's entries around the samples of a pass: an array of the pass's shape for each neighbour."""

    near: list[np.ndarray]
    far: list[np.ndarray]
    between: list[np.ndarray]


def _at_pass(plane_map: np.ndarray, coding_pass: Pass) -> np.ndarray:
    """Copy the entries at the samples of `coding_pass` out of `plane_map`, which has one for each sample of a plane."""
    stride = 1 << coding_pass.level
    row, column = PASS_STARTS[coding_pass.kind]
    return plane_map[::stride, ::stride][row::2, column::2].copy()


def _around_pass(plane_map: np.ndarray, coding_pass: Pass) -> _Neighbours:
    """Return the entries of `plane_map`, which covers a plane, at the neighbours of the samples of `coding_pass`."""
    stride = 1 << coding_pass.level
    grid = PaddedGrid(plane_map[::stride, ::stride])
    kind = coding_pass.kind
    return _Neighbours(*(grid.neighbours(PASS_STARTS[kind], offsets[kind]) for offsets in (_NEAR, _FAR, _BETWEEN)))


class TileContext:
    """The context model of version 1: what is known of one tile while it is coded, and the features made from that."""

    def __init__(self, base: np.ndarray, guide: np.ndarray, compandings: Sequence[Companding]) -> None:
        """Start a tile from its `base` in fine units, its warped RGB `guide`, and the companding of each plane."""
        self._compandings = compandings
        self._guide_peak = max_channel(guide)
        #: The companded base.
        self.base = np.empty(base.shape, np.int32)
        #: The log2 of the sensor's noise at the base, in steps.
        self._base_noise = np.empty_like(self.base)
        for window, companding in zip(PLANE_WINDOWS, compandings, strict=True):
            self.base[window], self._base_noise[window] = companding.compand_base(base[window])
        #: The companded values of the samples. Here and in the residuals and errors, those not yet coded are zero.
        self.values = np.zeros_like(self.base)
        self._stored_base = PaddedGrid(self.base >> _BASE_SHIFT)
        self._residual = PaddedGrid(self.values)
        self._error = PaddedGrid(self.values)

    def record(self, where: Window, values: np.ndarray, mean: np.ndarray) -> None:
        """Store the decoded companded `values` of the samples at `where` in the tile, with their residuals and errors.

        `mean` is what was predicted for them. Both arrays are flat.
        """
        base = self.base[where]
        values = values.reshape(base.shape)
        self.values[where] = values
        self._residual.inner[where] = _to_sixteenths(values - base)
        error = values - mean.reshape(base.shape)
        self._error.inner[where] = np.sign(error) * _to_sixteenths(np.abs(error))

    def repeat_first_plane(self) -> None:
        """Give plane 1 the values and errors of plane 0, for a mosaic whose two greens are the same sample."""
        first, second = PLANE_WINDOWS[:2]
        self.record(second, self.values[first], self.values[first])
        self._error.inner[second] = self._error.inner[first]

    def batches(self, plane: int) -> Iterator[Batch]:
        """Yield the network's inputs for each pass of plane number `plane`. `record` each pass before the next."""
        self._residual.mirror()
        self._error.mirror()
        cross_plane = _CrossPlaneMaps.compute(self._residual, self._error, self._stored_base, plane) if plane else None
        for coding_pass in plane_passes(plane, self.values.shape):
            yield self._batch(coding_pass, cross_plane)

    def _batch(self, coding_pass: Pass, cross_plane: _CrossPlaneMaps | None) -> Batch:
        """Compute every feature for the samples of a pass. `cross_plane` has the earlier planes' maps, if any."""
        window = PLANE_WINDOWS[coding_pass.plane]
        base = self._stored_base.inner[window]
        residuals = _around_pass(self._residual.inner[window], coding_pass)
        errors = _around_pass(self._error.inner[window], coding_pass)
        expected_residual = _mean(residuals.near)
        reference = self.base[coding_pass.where] + (expected_residual << _STORED_SHIFT)

        texture = [neighbour - expected_residual for neighbour in residuals.near + residuals.far]
        centre_base = _at_pass(base, coding_pass)
        base_slopes = [neighbour - centre_base for neighbour in _around_pass(base, coding_pass).near]
        differences = [*texture, expected_residual, *base_slopes]
        magnitudes = [_mean([np.abs(error) for error in group]) for group in (errors.near, errors.far)]
        if cross_plane is not None:
            differences += _cross_plane_differences(coding_pass, cross_plane, expected_residual)
            magnitudes.append(_at_pass(cross_plane.error_magnitude, coding_pass))
            magnitudes.append(_at_pass(cross_plane.smooth_error_magnitude, coding_pass))
        differences += self._signed_errors(coding_pass, cross_plane, errors)
        headroom = (self._compandings[coding_pass.plane].top - reference) >> _STORED_SHIFT

        spread = (sum(map(np.abs, texture)) >> 5) + ((magnitudes[0] + magnitudes[-1]) >> 2) + _MIN_SPREAD
        spread_index = fixed_log2(spread, FEATURE_BITS) >> _QUARTER_BITS
        log_in_sixteenths = spread_index << _QUARTER_BITS
        log_spread = log_in_sixteenths - _STORED_BITS * FEATURE_ONE
        gain = _GAINS.take(spread_index)

        log_ratios = [fixed_log2(size + _MIN_SPREAD // 2, FEATURE_BITS) - log_in_sixteenths for size in magnitudes]
        log_ratios += [(noise >> _FEATURE_SHIFT) - log_spread for noise in self._log_noise(coding_pass, reference)]
        pass_number = 2 * min(coding_pass.level, _MAX_LEVEL_FEATURE) + (1 if coding_pass.kind == 0 else 0)
        features = [
            *(_normalise(difference, gain) for difference in (*differences, headroom)),
            *(ratio.clip(-_LOG_LIMIT, _LOG_LIMIT) for ratio in log_ratios),
            log_spread >> 1,
            clipping_feature(self._guide_peak[coding_pass.where]) >> _FEATURE_SHIFT,
            np.full_like(reference, pass_number * FEATURE_ONE // 2),
            *self._last_features(coding_pass, cross_plane, reference),
        ]
        return Batch(
            coding_pass,
            np.stack(features, dtype=np.float32).reshape(len(features), -1),
            reference.ravel(),
            _SPREADS.take(spread_index).ravel(),
            (log_spread << _FEATURE_SHIFT).ravel(),
        )

    def _signed_errors(
        self, coding_pass: Pass, cross_plane: _CrossPlaneMaps | None, errors: _Neighbours
    ) -> list[np.ndarray]:
        """Return the features that hold the signed prediction errors of a pass's neighbours. Version 1 has none.

        Version 2 takes them from `errors`, in the pass's own plane, and from `cross_plane`, the earlier planes' maps.
        """
        return []

    def _log_noise(self, coding_pass: Pass, reference: np.ndarray) -> list[np.ndarray]:
        """Return the log2 of the noise, in steps, at the base of a pass's samples. It ignores `reference`."""
        return [self._base_noise[coding_pass.where]]

    def _last_features(
        self, coding_pass: Pass, cross_plane: _CrossPlaneMaps | None, reference: np.ndarray
    ) -> list[np.ndarray]:
        """Return the features that a later version appends for the samples of a pass. Version 1 has none.

        `cross_plane` has the maps of the planes coded earlier, if any, and `reference` each sample's reference value.
        """
        return []


class TileContextV2(TileContext):
    """The context model of version 2, which adds signed errors, the noise profile and a ratio of signal levels."""

    def _signed_errors(
        self, coding_pass: Pass, cross_plane: _CrossPlaneMaps | None, errors: _Neighbours
    ) -> list[np.ndarray]:
        """Return the signed prediction errors around the samples of a pass, in sixteenths of a step.

        From `errors`, in the pass's own plane, come the four near ones and the means of the far ones and of those
        between. From `cross_plane`, unless it is None, comes the mean over the adjacent sites of earlier planes.
        """
        features = [*errors.near, _mean(errors.far), _mean(errors.between)]
        if cross_plane is not None:
            features.append(_at_pass(cross_plane.error, coding_pass))
        return features

    def _log_noise(self, coding_pass: Pass, reference: np.ndarray) -> list[np.ndarray]:
        """Return the log2 of the noise, in steps, at a pass's companded values `reference`: by law, and by profile."""
        table = self._compandings[coding_pass.plane].noise_table
        return list(np.moveaxis(table.take(reference >> FRACTION_BITS, 0, mode="clip"), 2, 0))

    def _last_features(
        self, coding_pass: Pass, cross_plane: _CrossPlaneMaps | None, reference: np.ndarray
    ) -> list[np.ndarray]:
        """Return a flag for the transposed kind of pass and, unless `cross_plane` is None, the ratio of signal levels.

        `reference` has the first estimate of the companded value of each sample of the pass.
        """
        features = [np.full_like(reference, FEATURE_ONE if coding_pass.kind == _TRANSPOSED_KIND else 0)]
        if cross_plane is not None:
            black = self._compandings[coding_pass.plane].black
            features.append(_log_signal_ratio(coding_pass, cross_plane, reference, black))
        return features


def _normalise(difference: np.ndarray, gain: np.ndarray) -> np.ndarray:
    """Make a feature of `difference`: multiply it by the inverse spread `gain`, round halves to even, and clip."""
    return np.rint(difference.astype(np.float32) * gain).clip(-FEATURE_LIMIT, FEATURE_LIMIT)


def _cross_plane_differences(
    coding_pass: Pass, cross_plane: _CrossPlaneMaps, expected_residual: np.ndarray
) -> list[np.ndarray]:
    """Return the features, before normalising, that the planes coded earlier give for the samples of a pass.

    `cross_plane` has those planes' maps. `expected_residual` is the mean residual of each sample's near neighbours in
    its own plane.
    """
    adjacent = [_at_pass(residual, coding_pass) for residual in cross_plane.adjacent_residuals]
    if coding_pass.kind == _TRANSPOSED_KIND:
        order = _TRANSPOSED_DIAGONALS if coding_pass.plane == 1 else _TRANSPOSED_AXES
        adjacent[:4] = [adjacent[index] for index in order]
    adjacent_mean = _at_pass(cross_plane.residual, coding_pass)
    at_neighbours = _around_pass(cross_plane.residual, coding_pass).near
    differences = [residual - adjacent_mean for residual in (*at_neighbours, *adjacent, expected_residual)]
    base_curvature = _mean(_around_pass(cross_plane.base, coding_pass).near) - _at_pass(cross_plane.base, coding_pass)
    differences += [base_curvature, adjacent_mean]
    if cross_plane.diagonal_residual is not None:
        diagonal_mean = _at_pass(cross_plane.diagonal_residual, coding_pass)
        at_neighbours = _around_pass(cross_plane.diagonal_residual, coding_pass).near
        differences += [residual - diagonal_mean for residual in at_neighbours]
    return differences


def _log_signal_ratio(coding_pass: Pass, cross_plane: _CrossPlaneMaps, reference: np.ndarray, black: int) -> np.ndarray:
    """Return the log2 of each sample's signal level over that of its adjacent sites in earlier planes, as a feature.

    `reference` estimates the companded values of the pass's samples, and `black` is the companded black level. The
    adjacent sites' detail shows in a sample in about this proportion.
    """
    adjacent_base = _at_pass(cross_plane.base, coding_pass) << (_BASE_SHIFT - _STORED_SHIFT)
    adjacent_signal = adjacent_base + _at_pass(cross_plane.residual, coding_pass)
    log_sample, log_adjacent = (
        fixed_log2((signal - (black >> _STORED_SHIFT)).clip(0) + _SIGNAL_FLOOR, FEATURE_BITS)
        for signal in (reference >> _STORED_SHIFT, adjacent_signal)
    )
    return (log_sample - log_adjacent).clip(-_LOG_LIMIT, _LOG_LIMIT)
