"""Finding the warp that lays a JPEG over its sensor, from the two pictures alone. Only the encoder does this.

A search over turns, scales and shifts on thumbnails gives a start. Gauss-Newton steps then fit a
polynomial of rising degree on finer and finer pictures. Both work on local contrast, which tone
curves, colour and shading leave nearly alone.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial, reduce

import numpy as np
from PIL import Image

from ...common.blas_threads import in_threads
from ...common.tiling import spans
from ..bitstream.chebyshev import MAX_DEGREE, term_orders
from ..bitstream.mosaic import Sensor
from ..bitstream.warp import SUBPIXELS, TURNS, Warp, turn
from .chebyshev_fit import design, rounded_field
from .least_squares import weighted_gram

_THUMBNAIL = 96
#: About the longest side at which the two are compared, and to which the guide is first reduced.
_FINEST, _FINEST_GUIDE = 1600, 3200
_STRIP_ROWS = 32
_MIN_SIDE = 48
_MAX_POINTS, _POINTS_AT_ONCE = 24_000, 8192
_STEPS = 5
_CONFIDENT = 0.55
#: Under this correlation of local contrast, the two pictures have nothing to do with each other.
SAME_SCENE = 0.2
#: Shares of the sensor that the guide may span, tried when the likely ones fail.
_COVERAGES = np.geomspace(1.15, 0.3, 40)


@dataclass(frozen=True)
class Registration:
    warp: Warp
    correlation: float


@dataclass(frozen=True)
class _Start:
    """Guide position = `scale` * mosaic position + `offset`, per axis, with pixel edges at whole numbers."""

    score: float
    way: int
    scale: np.ndarray
    offset: np.ndarray


def _resize(plane: np.ndarray, factor: np.ndarray | float) -> np.ndarray:
    """Exactly `factor` times smaller; a remainder at the far edges is cut off."""
    factor = np.broadcast_to(factor, 2)
    rows, columns = np.maximum(np.floor(plane.shape / factor + 1e-9), 1).astype(int).tolist()
    box = (0.0, 0.0, min(columns * factor[1], plane.shape[1]), min(rows * factor[0], plane.shape[0]))
    image = Image.fromarray(np.ascontiguousarray(plane, np.float32))
    return np.asarray(image.resize((columns, rows), Image.Resampling.BILINEAR, box))


def _blur(plane: np.ndarray, width: int) -> np.ndarray:
    image = Image.fromarray(plane)
    small = image.resize([max(1, side // width) for side in image.size], Image.Resampling.BILINEAR)
    return np.asarray(small.resize(image.size, Image.Resampling.BILINEAR))


def _local_contrast(plane: np.ndarray) -> np.ndarray:
    detail = plane - _blur(plane, 4)
    energy = _blur(detail * detail, 6)
    return detail / np.sqrt(energy + 0.3 * energy.mean() + 1e-12)


def _reduced(luma_of: Callable[[slice], np.ndarray], height: int, factor: int, period: int = 1) -> np.ndarray:
    """`factor` times smaller, without a remainder at the far edges. Strips of rows start with the `period`."""

    def strip(rows: slice) -> np.ndarray:
        luma = luma_of(rows)
        down = reduce(np.add, (luma[offset::factor, : luma.shape[1] // factor * factor] for offset in range(factor)))
        return reduce(np.add, (down[:, offset::factor] for offset in range(factor))) / np.float32(factor**2)

    multiple = math.lcm(factor, period)
    return np.vstack(
        in_threads(strip, spans(height // factor * factor, multiple * -(-_STRIP_ROWS // multiple), multiple))
    )


def _sensor_luma(mosaic: np.ndarray, sensor: Sensor, factor: int) -> np.ndarray:
    """Grey, white-balanced and roughly gamma-coded, `factor` times smaller."""
    (rows, columns), means = sensor.pattern.shape, np.empty(sensor.pattern.shape, np.float32)
    for row, column in np.ndindex(rows, columns):
        means[row, column] = max(mosaic[row :: 8 * rows, column::columns].mean() - sensor.black_level, 1)
    gains = 1 / means[:, np.arange(mosaic.shape[1]) % columns]

    def balanced(span: slice) -> np.ndarray:
        light = np.subtract(mosaic[span], sensor.black_level, dtype=np.float32)
        for row, gain in enumerate(gains):
            light[row::rows] *= gain
        return light

    return np.sqrt(_reduced(balanced, len(mosaic), factor, rows).clip(0) + 0.01)


def _guide_luma(guide: np.ndarray, factor: int) -> np.ndarray:
    return _reduced(lambda rows: np.asarray(Image.fromarray(guide[rows]).convert("L"), np.float32), len(guide), factor)


def _search(sensor: np.ndarray, sensor_factor: int, guide: np.ndarray, guide_factor: int) -> _Start:
    factor = max(max(sensor.shape) / _THUMBNAIL, 1)
    thumbnail = _local_contrast(_resize(sensor, factor))
    size = [int(1.5 * side) + 8 for side in thumbnail.shape]
    spectrum, energy = np.fft.rfft2(thumbnail, size), np.mean(thumbnail**2)
    step = factor * sensor_factor
    shrink = max(max(guide.shape) / (3 * _THUMBNAIL), 1)
    small = _resize(guide, shrink)
    sensor_size = np.array(sensor.shape) * sensor_factor

    def attempt(way: int, scale: np.ndarray) -> _Start:
        reduction = step * scale / (guide_factor * shrink)
        if (np.array(turn(small, way).shape) / reduction > size).any():
            return _Start(-1.0, way, scale, np.zeros(2))
        patch = _local_contrast(_resize(turn(small, way), reduction))
        surface = np.fft.irfft2(spectrum * np.fft.rfft2(patch, size).conj(), size)
        peak = np.array(np.unravel_index(surface.argmax(), size))
        peak = np.where(peak > np.array(thumbnail.shape) - np.array(patch.shape) / 2, peak - size, peak)
        # A small patch matches by chance more easily, so its score is marked down.
        score = surface.max() / np.sqrt(np.sum(patch**2) * energy * patch.size + 1e-12)
        return _Start(score * min(patch.size / thumbnail.size, 1) ** 0.25, way, scale, -peak * step * scale)

    def ratios(way: int) -> np.ndarray:
        return np.array(turn(guide, way).shape) * guide_factor / sensor_size

    def likely(way: int) -> list[_Start]:
        return [attempt(way, scale) for scale in (np.ones(2), np.full(2, ratios(way).max()), ratios(way))]

    def others(way: int) -> list[_Start]:
        return [attempt(way, np.full(2, ratios(way).max() / share)) for share in _COVERAGES]

    starts = [start for found in in_threads(likely, range(TURNS)) for start in found]
    if max(start.score for start in starts) < _CONFIDENT:
        starts += [start for found in in_threads(others, range(TURNS)) for start in found]
    return max(starts, key=lambda start: start.score)


def _sample(planes: np.ndarray, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(k, height, width) at (2, n), bilinear: (k, n); and which positions lie inside."""
    clipped = np.minimum(np.maximum(positions, 0), np.array(planes.shape[1:])[:, None] - 1.001)
    (y, x), (lower, right) = (whole := clipped.astype(np.intp)), (clipped - whole).astype(np.float32)
    flat, above = planes.reshape(len(planes), -1), y * planes.shape[2] + x
    top, bottom = (
        flat.take(left, 1) * (1 - right) + flat.take(left + 1, 1) * right for left in (above, above + planes.shape[2])
    )
    return top * (1 - lower) + bottom * lower, (clipped == positions).all(0)


class _Level:
    """Both pictures' local contrast at one resolution, and the sensor positions at which they are compared."""

    def __init__(
        self, sensor: np.ndarray, step: float, guide: np.ndarray, guide_step: np.ndarray, shape: tuple[int, int]
    ) -> None:
        every = max(1, int(np.sqrt(sensor.size / _MAX_POINTS)))
        grid = np.mgrid[1 : len(sensor) - 1 : every, 1 : sensor.shape[1] - 1 : every].reshape(2, -1)
        self.values = sensor[tuple(grid)]
        self.points = (grid + 0.5) * step - 0.5
        rows, columns = self.points.astype(np.float32)
        self.terms = design(rows, columns, shape, MAX_DEGREE)
        self.planes = np.stack([guide, *np.gradient(guide)])
        self.guide_step = guide_step

    def shifts(self, displacement: np.ndarray, own: slice = slice(None)) -> np.ndarray:
        """(2, n). `displacement` is (terms, 2), in guide pixels."""
        return displacement.T.astype(np.float32) @ self.terms[: len(displacement), own]

    def _look(self, displacement: np.ndarray, own: slice = slice(None)) -> tuple[np.ndarray, np.ndarray]:
        positions = self.points[:, own] + self.shifts(displacement, own)
        return _sample(self.planes, (positions + 0.5) / self.guide_step[:, None] - 0.5)

    def correlation(self, displacement: np.ndarray) -> float:
        seen, inside = self._look(displacement)
        first, second = seen[0, inside].astype(np.float64), self.values[inside].astype(np.float64)
        return float(first @ second / np.sqrt((first @ first) * (second @ second) + 1e-12))

    def _normal_equations(self, displacement: np.ndarray) -> np.ndarray:
        """The Gram matrix of the Jacobian's rows and then the error. Large errors count for less."""
        shares = spans(len(self.values), _POINTS_AT_ONCE)
        looks = in_threads(partial(self._look, displacement), shares)
        error = self.values - np.concatenate([seen[0] for seen, _ in looks])
        weight = np.concatenate([inside for _, inside in looks]) / np.sqrt(
            1 + error**2 / (2 * np.mean(error**2) + 1e-12)
        )

        def gram(index: int) -> np.ndarray:
            own, (_, down, across) = shares[index], looks[index][0]
            terms = self.terms[: len(displacement), own]
            return weighted_gram(np.vstack([terms * down, terms * across]), weight[own], error[own])

        return np.sum(in_threads(gram, range(len(shares))), 0)

    def refine(self, displacement: np.ndarray, degree: int) -> np.ndarray:
        order = np.add(*term_orders(degree))
        displacement = np.pad(displacement, ((0, len(order) - len(displacement)), (0, 0)))
        # Where there is no detail to hold them, the higher terms should stay at zero.
        stiffness = np.diag(np.tile(0.02 * np.maximum(order - 1, 0) ** 2 + 1e-6, 2))
        for _ in range(_STEPS):
            sums = self._normal_equations(displacement)
            current = (displacement / self.guide_step).T.ravel()
            gradient = sums[:-1, -1] - stiffness @ (current * np.tile(order > 1, 2))
            change = np.linalg.solve(sums[:-1, :-1] + stiffness, gradient).reshape(2, -1).T
            displacement = displacement + change.clip(-2, 2) * self.guide_step
        return displacement


def _affine(scale: np.ndarray, offset: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
    """The polynomial for `scale * position + offset`; its terms are 1, across and down."""
    stretch = (scale - 1) * np.array(shape) / 2
    return np.array([stretch + offset, [0, stretch[1]], [stretch[0], 0]])


def _warp(way: int, displacement: np.ndarray, degree: int) -> Warp:
    return Warp(way, *(rounded_field(degree, axis * SUBPIXELS) for axis in displacement.T))


def register(mosaic: np.ndarray, sensor: Sensor, guide: np.ndarray) -> Registration:
    shape = sensor.shape
    if min(*shape, *guide.shape[:2]) < _MIN_SIDE:
        return Registration(_warp(0, _affine(np.divide(guide.shape[:2], shape), np.zeros(2), shape), 1), 1.0)
    sensor_factor = min(2 * -(-max(shape) // (2 * _FINEST)), *shape)
    guide_factor = min(max(1, round(max(guide.shape) / _FINEST_GUIDE)), *guide.shape[:2])
    sensor_luma, guide_luma = _sensor_luma(mosaic, sensor, sensor_factor), _guide_luma(guide, guide_factor)
    start = _search(sensor_luma, sensor_factor, guide_luma, guide_factor)
    octaves = max(0, int(np.log2(max(sensor_luma.shape) / _THUMBNAIL)))

    def pyramid(job: tuple[np.ndarray, np.ndarray | float]) -> list[np.ndarray]:
        """From coarse to fine."""
        luma = _resize(*job)
        return [_local_contrast(_resize(luma, 1 << octave) if octave else luma) for octave in range(octaves, -1, -1)]

    finest = (sensor_luma, 1.0), (turn(guide_luma, start.way), sensor_factor * start.scale / guide_factor)
    displacement, degree, resolved = _affine(start.scale, start.offset, shape), 1, 0.0
    for index, (own, seen) in enumerate(zip(*in_threads(pyramid, finest), strict=True)):
        if min(*own.shape, *seen.shape) < 4:
            return Registration(_warp(start.way, displacement, degree), float(start.score))
        step, degree = sensor_factor << (octaves - index), min(1 + 2 * index, MAX_DEGREE)
        level = _Level(own, step, seen, step * start.scale, shape)
        displacement = level.refine(displacement, degree)
        # A small guide has nothing to match the finest levels with, so it is judged at the last one that it fills.
        if 1 <= step * start.scale.min() < 2:
            resolved = level.correlation(displacement)

    # A rendering by a raw developer lies exactly on the sensor, and any interpolation would blur it.
    fitted, shift = level.correlation(displacement), np.rint(np.median(level.shifts(displacement), 1))
    if (exact := level.correlation(shift[None])) > fitted - 0.02 * (1 - fitted) - 0.002:
        return Registration(Warp.shift(start.way, *shift.astype(int).tolist()), exact)
    return Registration(_warp(start.way, displacement, degree), max(fitted, resolved))
