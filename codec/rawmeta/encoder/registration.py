"""Finding the warp that lays a guide over its mosaic, from the two pictures alone. Only the encoder does this.

A search on thumbnails (`coarse_alignment.py`) gives a start. Gauss-Newton steps then fit a polynomial of rising degree
on finer and finer pictures. Both compare local contrast, which tone curves, colour and shading leave nearly alone.
"""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from ...common.blas_threads import in_threads
from ...common.tiling import split_evenly
from ..bitstream.chebyshev import MAX_DEGREE, term_orders
from ..bitstream.mosaic import Sensor
from ..bitstream.warp import SUBPIXELS, Warp, reorient
from .chebyshev_fit import design_matrix, round_to_field
from .coarse_alignment import THUMBNAIL_SIDE, align_coarsely
from .least_squares import weighted_gram
from .luma import downscale, guide_luma, local_contrast, mosaic_luma

#: Under this correlation of local contrast, the two pictures do not show the same scene.
SAME_SCENE_CORRELATION = 0.2

#: About the longest side, in pixels, at which the two pictures are compared.
_FINEST_SIDE = 1600
#: About the longest side to which the guide is first reduced.
_FINEST_GUIDE_SIDE = 3200
#: A picture with a shorter side is not registered: the guide is just stretched over the mosaic.
_MIN_SIDE = 48
_MIN_LEVEL_SIDE = 4
#: About how many points are compared at each level of the pyramid, and how many a thread takes at a time.
_POINTS_PER_LEVEL = 24_000
_POINTS_AT_ONCE = 8192
_GAUSS_NEWTON_STEPS = 5
#: One Gauss-Newton step changes a coefficient by at most this many of the level's pixels.
_MAX_CHANGE = 2
#: The weight of the penalty on the polynomial's terms above the first order.
_RIDGE = 0.02


@dataclass(frozen=True)
class Registration:
    """The warp that lays a guide over a mosaic, and the correlation of their local contrast under it."""

    warp: Warp
    correlation: float


def _sample_bilinear(planes: np.ndarray, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Interpolate `planes` (k, height, width) at `positions` (2, n), which are rows and columns.

    Return the values (k, n), and which positions lie inside the planes. The others take the nearest edge.
    """
    width = planes.shape[2]
    clipped = np.minimum(np.maximum(positions, 0), np.array(planes.shape[1:])[:, None] - 1.001)
    whole = clipped.astype(np.intp)
    lower_weight, right_weight = (clipped - whole).astype(np.float32)
    flat = planes.reshape(len(planes), -1)

    def along_row(left: np.ndarray) -> np.ndarray:
        return flat.take(left, 1) * (1 - right_weight) + flat.take(left + 1, 1) * right_weight

    top_left = whole[0] * width + whole[1]
    values = along_row(top_left) * (1 - lower_weight) + along_row(top_left + width) * lower_weight
    return values, (clipped == positions).all(0)


class _PyramidLevel:
    """Both pictures' local contrast at one resolution, and the grid of points at which they are compared.

    A `displacement` is the Chebyshev coefficients (terms, 2) of the way from a mosaic position to its guide position,
    down and across, in pixels of the full-size guide.
    """

    def __init__(
        self,
        mosaic_contrast: np.ndarray,
        mosaic_pitch: float,
        guide_contrast: np.ndarray,
        guide_pitch: np.ndarray,
        mosaic_shape: tuple[int, int],
    ) -> None:
        """Lay an even grid of points over this level of a mosaic whose full size is `mosaic_shape`.

        A pitch is how many pixels of the full-size picture one of this level spans. The guide has one for each axis.
        """
        height, width = mosaic_contrast.shape
        spacing = max(1, int(np.sqrt(mosaic_contrast.size / _POINTS_PER_LEVEL)))
        grid = np.mgrid[1 : height - 1 : spacing, 1 : width - 1 : spacing].reshape(2, -1)
        self._mosaic_values = mosaic_contrast[tuple(grid)]
        self._positions = (grid + 0.5) * mosaic_pitch - 0.5
        rows, columns = self._positions.astype(np.float32)
        self._terms = design_matrix(rows, columns, mosaic_shape, MAX_DEGREE)
        self._guide_and_gradients = np.stack([guide_contrast, *np.gradient(guide_contrast)])
        self._guide_pitch = guide_pitch

    def shifts(self, displacement: np.ndarray, points: slice = slice(None)) -> np.ndarray:
        """Evaluate the polynomial `displacement` (terms, 2) at some of the grid's `points`: (2, n), in guide pixels."""
        return displacement.T.astype(np.float32) @ self._terms[: len(displacement), points]

    def _sample_guide(self, displacement: np.ndarray, points: slice = slice(None)) -> tuple[np.ndarray, np.ndarray]:
        """Sample the guide where the polynomial `displacement` (terms, 2) moves some of the grid's `points`.

        Return its contrast and two gradients (3, n), and which of the points fall inside it.
        """
        positions = self._positions[:, points] + self.shifts(displacement, points)
        return _sample_bilinear(self._guide_and_gradients, (positions + 0.5) / self._guide_pitch[:, None] - 0.5)

    def correlation(self, displacement: np.ndarray) -> float:
        """Correlate the mosaic with the guide where they overlap, under the polynomial `displacement` (terms, 2)."""
        sampled, inside = self._sample_guide(displacement)
        guide = sampled[0, inside].astype(np.float64)
        mosaic = self._mosaic_values[inside].astype(np.float64)
        return float(guide @ mosaic / np.sqrt((guide @ guide) * (mosaic @ mosaic) + 1e-12))

    def _normal_equations(self, displacement: np.ndarray) -> np.ndarray:
        """Build the normal equations of a Gauss-Newton step from the polynomial `displacement` (terms, 2).

        The result is the Gram matrix of the Jacobian's rows and, last, the error. Large errors count for less.
        """
        parts = split_evenly(len(self._mosaic_values), _POINTS_AT_ONCE)
        samples = in_threads(partial(self._sample_guide, displacement), parts)
        error = self._mosaic_values - np.concatenate([sampled[0] for sampled, _ in samples])
        inside = np.concatenate([is_inside for _, is_inside in samples])
        weight = inside / np.sqrt(1 + error**2 / (2 * np.mean(error**2) + 1e-12))

        def gram_of_part(index: int) -> np.ndarray:
            """Return what the points in `parts[index]` add to the normal equations."""
            points = parts[index]
            _, slope_down, slope_across = samples[index][0]
            terms = self._terms[: len(displacement), points]
            jacobian = np.vstack([terms * slope_down, terms * slope_across])
            return weighted_gram(jacobian, weight[points], error[points])

        return np.sum(in_threads(gram_of_part, range(len(parts))), 0)

    def refine(self, displacement: np.ndarray, degree: int) -> np.ndarray:
        """Extend the polynomial `displacement` (terms, 2) to `degree`, and return it improved by Gauss-Newton steps."""
        orders = np.add(*term_orders(degree))
        displacement = np.pad(displacement, ((0, len(orders) - len(displacement)), (0, 0)))
        # Where there is no detail to hold them, the higher terms should stay at zero.
        penalty = np.diag(np.tile(_RIDGE * np.maximum(orders - 1, 0) ** 2 + 1e-6, 2))
        for _ in range(_GAUSS_NEWTON_STEPS):
            equations = self._normal_equations(displacement)
            current = (displacement / self._guide_pitch).T.ravel()
            gradient = equations[:-1, -1] - penalty @ (current * np.tile(orders > 1, 2))
            change = np.linalg.solve(equations[:-1, :-1] + penalty, gradient).reshape(2, -1).T
            displacement = displacement + change.clip(-_MAX_CHANGE, _MAX_CHANGE) * self._guide_pitch
        return displacement


def _affine_displacement(scale: np.ndarray, offset: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
    """Return the Chebyshev coefficients (3, 2) of the displacement from `position` to `scale * position + offset`.

    `scale` and `offset` have a value for each axis of a mosaic of `shape`. The terms are constant, across and down.
    """
    stretch = (scale - 1) * np.array(shape) / 2
    return np.array([stretch + offset, [0, stretch[1]], [stretch[0], 0]])


def _round_to_warp(orientation: int, displacement: np.ndarray, degree: int) -> Warp:
    """Round a polynomial of `degree`, whose coefficients `displacement` (terms, 2) are in guide pixels, to a `Warp`.

    `orientation` is which of the eight rotations and reflections the guide gets first.
    """
    down, across = (round_to_field(degree, axis * SUBPIXELS) for axis in displacement.T)
    return Warp(orientation, down, across)


def _contrast_pyramid(grey: np.ndarray, factor: np.ndarray | float, octaves: int) -> list[np.ndarray]:
    """Shrink `grey` by `factor`, and return the local contrast of that and of `octaves` halvings, coarsest first."""
    finest = downscale(grey, factor)
    return [local_contrast(downscale(finest, 1 << octave) if octave else finest) for octave in range(octaves, -1, -1)]


def register(mosaic: np.ndarray, sensor: Sensor, guide: np.ndarray) -> Registration:
    """Find the warp that lays the 8-bit RGB `guide` over `mosaic`, and measure how well the two then match.

    The guide may be rotated, mirrored, cropped, scaled and corrected for the lens. `sensor` describes the mosaic.
    """
    shape = sensor.shape
    if min(*shape, *guide.shape[:2]) < _MIN_SIDE:
        stretched = _affine_displacement(np.divide(guide.shape[:2], shape), np.zeros(2), shape)
        return Registration(_round_to_warp(0, stretched, 1), 1.0)

    mosaic_factor = min(2 * math.ceil(max(shape) / (2 * _FINEST_SIDE)), *shape)
    guide_factor = min(max(1, round(max(guide.shape) / _FINEST_GUIDE_SIDE)), *guide.shape[:2])
    mosaic_grey = mosaic_luma(mosaic, sensor, mosaic_factor)
    guide_grey = guide_luma(guide, guide_factor)
    start = align_coarsely(mosaic_grey, mosaic_factor, guide_grey, guide_factor)

    octaves = max(0, int(np.log2(max(mosaic_grey.shape) / THUMBNAIL_SIDE)))
    greys_and_factors = (
        (mosaic_grey, 1.0),
        (reorient(guide_grey, start.orientation), mosaic_factor * start.scale / guide_factor),
    )
    mosaic_pyramid, guide_pyramid = in_threads(lambda job: _contrast_pyramid(*job, octaves), greys_and_factors)

    displacement = _affine_displacement(start.scale, start.offset, shape)
    degree = 1
    correlation_at_guide_resolution = 0.0
    for index, (mosaic_contrast, guide_contrast) in enumerate(zip(mosaic_pyramid, guide_pyramid, strict=True)):
        if min(*mosaic_contrast.shape, *guide_contrast.shape) < _MIN_LEVEL_SIDE:
            return Registration(_round_to_warp(start.orientation, displacement, degree), float(start.score))
        pitch = mosaic_factor << (octaves - index)
        degree = min(1 + 2 * index, MAX_DEGREE)
        level = _PyramidLevel(mosaic_contrast, pitch, guide_contrast, pitch * start.scale, shape)
        displacement = level.refine(displacement, degree)
        # A small guide has nothing to match the finest levels with, so it is judged at the last one that it fills.
        if 1 <= pitch * start.scale.min() < 2:
            correlation_at_guide_resolution = level.correlation(displacement)

    # A rendering by a raw developer lies exactly on the sensor, and any interpolation would blur it. So a shift by
    # whole pixels is preferred if it matches nearly as well.
    warp_correlation = level.correlation(displacement)
    shift = np.rint(np.median(level.shifts(displacement), 1))
    shift_correlation = level.correlation(shift[None])
    if shift_correlation > warp_correlation - 0.02 * (1 - warp_correlation) - 0.002:
        return Registration(Warp.translation(start.orientation, *shift.astype(int).tolist()), shift_correlation)
    warp = _round_to_warp(start.orientation, displacement, degree)
    return Registration(warp, max(warp_correlation, correlation_at_guide_resolution))
