"""Estimating a sensor's noise from one photograph."""

from dataclasses import dataclass

import numpy as np

from ..bitstream.companding import NoiseProfile, SquareRootLaw
from ..bitstream.mosaic import Sensor

_PATCH = 8
_MAX_PATCH_ROWS = 48
_BINS, _PROFILE_BINS, _LEAST_PATCHES = 16, 14, 32
#: The share of patches at each brightness that is taken to be free of texture.
_SMOOTH_SHARE = 0.25
#: No sensor is quieter than this: rounding to whole samples, and a million electrons at white.
_MIN_READ_VARIANCE, _MAX_ELECTRONS = 1 / 12, 1e6


@dataclass(frozen=True)
class Noise:
    """The variance of a sample that lies `x` above black is `shot * x + read`, in samples squared."""

    shot: float
    read: float
    #: What was measured, whether or not it follows that law.
    profile: NoiseProfile

    def law(self, factor: float = 1.0) -> SquareRootLaw:
        """`factor` times the standard deviation."""
        return SquareRootLaw.of(self.shot * factor**2, self.read * factor**2)


def _patches(mosaic: np.ndarray, sensor: Sensor) -> np.ndarray:
    """(n, 8, 8), each of one site of the pattern, and none clipped."""
    rows, columns = sensor.pattern.shape
    height, width = rows * _PATCH, columns * _PATCH
    cut = mosaic[: len(mosaic) // height * height, : mosaic.shape[1] // width * width]
    cells = cut.reshape(len(cut) // height, _PATCH, rows, cut.shape[1] // width, _PATCH, columns)
    cells = cells[:: max(1, len(cells) // _MAX_PATCH_ROWS)]
    patches = cells.transpose(0, 2, 3, 5, 1, 4).reshape(-1, _PATCH, _PATCH)
    unclipped = (patches.max((1, 2)) < min(sensor.white_level, sensor.highest)) & (patches.min((1, 2)) > 0)
    return patches[unclipped].astype(np.float32)


def estimate_noise(mosaic: np.ndarray, sensor: Sensor) -> Noise:
    """From the highest frequencies of the patches whose lower ones are emptiest (Ponomarenko et al. 2007).

    Choosing by one band and measuring in another keeps the choice from biasing the measure.
    """
    least = [(sensor.white_level - sensor.black_level) / _MAX_ELECTRONS, _MIN_READ_VARIANCE]
    patches = _patches(mosaic, sensor)
    if len(patches) < 4 * _BINS:
        return Noise(least[0], least[1], NoiseProfile.of(np.zeros(1), np.sqrt(least[1:])))
    index = np.arange(_PATCH)
    dct = np.cos(np.pi * (index + 0.5) * index[:, None] / _PATCH).astype(np.float32) * np.float32(0.5)
    energy, band = (dct @ patches @ dct.T) ** 2, index + index[:, None]
    texture, finest = energy[:, (band > 1) & (band < 9)].mean(1), energy[:, band >= 9].mean(1)
    mean = patches.mean((1, 2))
    level = (mean - sensor.black_level).clip(0)

    def measure(values: np.ndarray, bins: list[np.ndarray]) -> np.ndarray:
        """For each bin of patches: the mean of `values`, and the variance, in its smoothest."""
        smooth = [own[texture[own].argsort()[: max(1, int(_SMOOTH_SHARE * len(own)))]] for own in bins]
        return np.array([(values[own].mean(), finest[own].mean() + 1e-3) for own in smooth], np.float64).T

    levels, variances = measure(level, np.array_split(level.argsort(), _BINS))
    # Most patches are dark, so the profile's bins get smaller towards white.
    edges = (len(mean) * (1 - np.linspace(1, 0, _PROFILE_BINS + 1)[1:-1] ** 2)).astype(int)
    knots, squares = measure(mean, np.split(mean.argsort(), edges[edges <= len(mean) - _LEAST_PATCHES]))
    profile = NoiseProfile.of(np.maximum.accumulate(knots), np.sqrt(squares))
    # Texture only ever adds, so the line is drawn under the points rather than through them.
    terms, weight = np.stack([levels, np.ones(_BINS)], 1) / variances[:, None], np.ones(_BINS)
    for _ in range(8):
        line = np.linalg.lstsq(terms * weight[:, None], weight, rcond=None)[0]
        line = np.maximum(line, least)
        weight = np.where(terms @ line < 1, 0.35, 1.0)
    line /= max(1.0, float(np.quantile(terms @ line, 0.8)))
    return Noise(max(float(line[0]), least[0]), max(float(line[1]), least[1]), profile)
