"""Finding the warp that lays a JPEG over its sensor, from the two pictures alone. Only the encoder does this.

A search over turns, scales and shifts on thumbnails gives a start. Gauss-Newton steps then fit a
polynomial of rising degree on finer and finer pictures. Both work on local contrast, which tone
curves, colour and shading leave nearly alone.
"""

from dataclasses import dataclass

import numpy as np
from PIL import Image

from ...common.threads import in_threads
from ..bitstream.chebyshev import MAX_DEGREE, term_orders
from ..bitstream.mosaic import Sensor
from ..bitstream.warp import SUBPIXELS, TURNS, Warp, turn
from .chebyshev_fit import design, rounded_field

_THUMBNAIL = 96
_FINEST = 1600
_MIN_SIDE = 48
_MAX_POINTS = 24_000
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


def _sensor_luma(mosaic: np.ndarray, sensor: Sensor, factor: int) -> np.ndarray:
    """Grey, white-balanced and roughly gamma-coded, `factor` times smaller."""
    rows, columns = sensor.pattern.shape
    balanced = np.empty(mosaic.shape, np.float32)
    for row, column in np.ndindex(rows, columns):
        site = mosaic[row::rows, column::columns] - np.float32(sensor.black_level)
        np.divide(site, max(site[::4].mean(), 1), out=balanced[row::rows, column::columns])
    return np.sqrt(np.asarray(Image.fromarray(balanced).reduce(factor)).clip(0) + 0.01)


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

    likely = [
        attempt(way, scale)
        for way in range(TURNS)
        for scale in (np.ones(2), np.full(2, ratios(way).max()), ratios(way))
    ]
    best = max(likely, key=lambda start: start.score)
    if best.score < _CONFIDENT:
        others = [attempt(way, np.full(2, ratios(way).max() / share)) for way in range(TURNS) for share in _COVERAGES]
        best = max([best, *others], key=lambda start: start.score)
    return best


def _sample(planes: np.ndarray, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(height, width, k) at (n, 2), bilinear; and which positions lie inside."""
    limit = np.array(planes.shape[:2]) - 1.001
    inside = ((positions >= 0) & (positions <= limit)).all(1)
    whole, part = np.divmod(positions.clip(0, limit), 1)
    (y, x), (lower, right) = whole.astype(int).T, part.T[..., None]
    flat, corners = planes.reshape(-1, planes.shape[2]), (row * planes.shape[1] + x for row in (y, y + 1))
    top, bottom = (flat.take(corner, 0) * (1 - right) + flat.take(corner + 1, 0) * right for corner in corners)
    return top * (1 - lower) + bottom * lower, inside


class _Level:
    """Both pictures at one resolution, and the sensor positions at which they are compared."""

    def __init__(
        self, sensor: np.ndarray, step: float, guide: np.ndarray, guide_step: np.ndarray, shape: tuple[int, int]
    ) -> None:
        sensor, guide = _local_contrast(sensor), _local_contrast(guide)
        every = max(1, int(np.sqrt(sensor.size / _MAX_POINTS)))
        grid = np.mgrid[1 : len(sensor) - 1 : every, 1 : sensor.shape[1] - 1 : every].reshape(2, -1)
        self.values = sensor[tuple(grid)]
        self.points = (grid.T + 0.5) * step - 0.5
        self.terms = design(self.points[:, 0], self.points[:, 1], shape, MAX_DEGREE).T
        self.planes = np.stack([guide, *np.gradient(guide)], 2)
        self.guide_step = guide_step

    def _look(self, displacement: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        positions = self.points + self.terms[:, : len(displacement)] @ displacement
        return _sample(self.planes, (positions + 0.5) / self.guide_step - 0.5)

    def correlation(self, displacement: np.ndarray) -> float:
        seen, inside = self._look(displacement)
        first, second = seen[inside, 0], self.values[inside]
        return float(first @ second / np.sqrt((first @ first) * (second @ second) + 1e-12))

    def refine(self, displacement: np.ndarray, degree: int) -> np.ndarray:
        """`displacement` is (terms, 2), in guide pixels."""
        order = np.add(*term_orders(degree))
        displacement = np.pad(displacement, ((0, len(order) - len(displacement)), (0, 0)))
        terms = self.terms[:, : len(order)]
        # Where there is no detail to hold them, the higher terms should stay at zero.
        stiffness = np.diag(np.tile(0.02 * np.maximum(order - 1, 0) ** 2 + 1e-6, 2))
        for _ in range(_STEPS):
            seen, inside = self._look(displacement)
            error = self.values - seen[:, 0]
            weight = inside / np.sqrt(1 + error**2 / (2 * np.mean(error**2) + 1e-12))
            jacobian = np.hstack([terms * (weight * seen[:, 1 + axis])[:, None] for axis in range(2)])
            current = (displacement / self.guide_step).T.ravel()
            gradient = jacobian.T @ (weight * error) - stiffness @ (current * np.tile(order > 1, 2))
            change = np.linalg.solve(jacobian.T @ jacobian + stiffness, gradient).reshape(2, -1).T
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
    sensor_factor = 2 * -(-max(shape) // (2 * _FINEST))
    guide_factor = max(1, max(guide.shape) // (2 * _FINEST))
    sensor_luma = _sensor_luma(mosaic, sensor, sensor_factor)
    guide_luma = np.asarray(Image.fromarray(guide).convert("L").reduce(guide_factor), np.float32)
    start = _search(sensor_luma, sensor_factor, guide_luma, guide_factor)
    guide_luma = np.ascontiguousarray(turn(guide_luma, start.way))

    displacement, degree = _affine(start.scale, start.offset, shape), 1
    octaves = max(0, int(np.log2(max(sensor_luma.shape) / _THUMBNAIL)))

    def level_at(factor: float) -> _Level | None:
        step = factor * sensor_factor
        own, seen = _resize(sensor_luma, factor), _resize(guide_luma, step * start.scale / guide_factor)
        return _Level(own, step, seen, step * start.scale, shape) if min(*own.shape, *seen.shape) >= 4 else None

    for index, found in enumerate(in_threads(level_at, 2.0 ** np.arange(octaves, -1, -1))):
        if found is None:
            return Registration(_warp(start.way, displacement, degree), float(start.score))
        level = found
        degree = min(1 + 2 * index, MAX_DEGREE)
        displacement = level.refine(displacement, degree)

    # A rendering by a raw developer lies exactly on the sensor, and any interpolation would blur it.
    fitted, shift = (
        level.correlation(displacement),
        np.rint(np.median(level.terms[:, : len(displacement)] @ displacement, 0)),
    )
    if (exact := level.correlation(shift[None])) > fitted - 0.02 * (1 - fitted) - 0.002:
        return Registration(Warp.shift(start.way, *shift.astype(int).tolist()), exact)
    return Registration(_warp(start.way, displacement, degree), fitted)
