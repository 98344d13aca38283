"""Estimating a sensor's noise from one photograph."""

from dataclasses import dataclass

import numpy as np

from ..bitstream.companding import NoiseProfile, SquareRootLaw
from ..bitstream.mosaic import Sensor

_PATCH_SIDE = 8
#: A tall mosaic is thinned out to about this many rows of patches.
_PATCH_ROWS = 48
#: A DCT coefficient whose two frequencies add up to this or more measures noise, and a lower one texture.
_NOISE_BAND = 9
#: Patches are sorted by brightness into this many bins for the law, and at most this many for the profile.
_LAW_BINS = 16
_PROFILE_BINS = 14
_MIN_PATCHES = 4 * _LAW_BINS
_MIN_PATCHES_IN_BRIGHTEST_BIN = 32
#: The share of patches at each brightness that is taken to be free of texture.
_SMOOTH_SHARE = 0.25
#: No sensor is quieter than this: rounding to whole samples, and a million electrons at white.
_MIN_READ_VARIANCE = 1 / 12
_MAX_ELECTRONS = 1e6
_LINE_ITERATIONS = 8
#: The weight of a bin whose variance lies above the line.
_WEIGHT_ABOVE_LINE = 0.35
#: The line is lowered until at least this share of the bins lies on or above it.
_SHARE_ABOVE_LINE = 0.8


@dataclass(frozen=True)
class NoiseEstimate:
    """The variance of a sample that lies `x` above black is `shot * x + read`, in sample values squared."""

    shot: float
    read: float
    #: What was measured, whether or not it follows that law.
    profile: NoiseProfile

    def scaled_law(self, factor: float = 1.0) -> SquareRootLaw:
        """Return `factor` times the noise's standard deviation, as a function of the level that a file can store."""
        return SquareRootLaw.from_floats(self.shot * factor**2, self.read * factor**2)


def _unclipped_patches(mosaic: np.ndarray, sensor: Sensor) -> np.ndarray:
    """Cut float patches (n, 8, 8) from `mosaic`, each of one CFA site, and none with a clipped sample."""
    cell_rows, cell_columns = sensor.pattern.shape
    down = len(mosaic) // (cell_rows * _PATCH_SIDE)
    across = mosaic.shape[1] // (cell_columns * _PATCH_SIDE)
    cropped = mosaic[: down * cell_rows * _PATCH_SIDE, : across * cell_columns * _PATCH_SIDE]
    blocks = cropped.reshape(down, _PATCH_SIDE, cell_rows, across, _PATCH_SIDE, cell_columns)
    blocks = blocks[:: max(1, down // _PATCH_ROWS)]
    patches = blocks.transpose(0, 2, 3, 5, 1, 4).reshape(-1, _PATCH_SIDE, _PATCH_SIDE)
    under_white = patches.max((1, 2)) < min(sensor.white_level, sensor.highest)
    over_zero = patches.min((1, 2)) > 0
    return patches[under_white & over_zero].astype(np.float32)


def _band_energies(patches: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean squared DCT coefficient of each of `patches` (n, 8, 8): at middle frequencies, and at high."""
    index = np.arange(_PATCH_SIDE)
    dct = np.cos(np.pi * (index + 0.5) * index[:, None] / _PATCH_SIDE).astype(np.float32) * np.float32(0.5)
    energy = (dct @ patches @ dct.T) ** 2
    band = index + index[:, None]
    return energy[:, (band > 1) & (band < _NOISE_BAND)].mean(1), energy[:, band >= _NOISE_BAND].mean(1)


def _fit_variance_line(
    levels: np.ndarray, variances: np.ndarray, min_shot: float, min_read: float
) -> tuple[float, float]:
    """Fit `variance = shot * level + read` to measured `variances` at `levels` above black, and return shot and read.

    Neither falls under its given minimum. Texture only ever adds to a variance, so the line is drawn under the points
    rather than through them.
    """
    # Each row is divided by its variance, so `terms @ line` is the fitted variance over the measured one.
    terms = np.stack([levels, np.ones(len(levels))], 1) / variances[:, None]
    weight = np.ones(len(levels))
    for _ in range(_LINE_ITERATIONS):
        line = np.linalg.lstsq(terms * weight[:, None], weight, rcond=None)[0]
        line = np.maximum(line, [min_shot, min_read])
        weight = np.where(terms @ line < 1, _WEIGHT_ABOVE_LINE, 1.0)
    line /= max(1.0, float(np.quantile(terms @ line, _SHARE_ABOVE_LINE)))
    return max(float(line[0]), min_shot), max(float(line[1]), min_read)


def estimate_noise(mosaic: np.ndarray, sensor: Sensor) -> NoiseEstimate:
    """Estimate the sensor's shot and read noise, and its noise at several levels, from `mosaic` alone.

    Noise is measured in the highest frequencies of the patches whose lower ones are emptiest (Ponomarenko et al.
    2007). Choosing by one band and measuring in another keeps the choice from biasing the measure.
    """
    min_shot = (sensor.white_level - sensor.black_level) / _MAX_ELECTRONS
    patches = _unclipped_patches(mosaic, sensor)
    if len(patches) < _MIN_PATCHES:
        return NoiseEstimate(
            min_shot, _MIN_READ_VARIANCE, NoiseProfile.from_floats(np.zeros(1), np.sqrt([_MIN_READ_VARIANCE]))
        )
    texture_energy, noise_energy = _band_energies(patches)
    means = patches.mean((1, 2))
    above_black = (means - sensor.black_level).clip(0)

    def measure_bins(brightness: np.ndarray, bins: list[np.ndarray]) -> np.ndarray:
        """Return the mean `brightness` and noise variance (2, bins) of the smoothest patches in each bin of indices."""
        smoothest = [
            members[texture_energy[members].argsort()[: max(1, int(_SMOOTH_SHARE * len(members)))]] for members in bins
        ]
        points = [(brightness[members].mean(), noise_energy[members].mean() + 1e-3) for members in smoothest]
        return np.array(points, np.float64).T

    levels, variances = measure_bins(above_black, np.array_split(above_black.argsort(), _LAW_BINS))
    shot, read = _fit_variance_line(levels, variances, min_shot, _MIN_READ_VARIANCE)

    # Most patches are dark, so the profile's bins get smaller towards white.
    edges = (len(means) * (1 - np.linspace(1, 0, _PROFILE_BINS + 1)[1:-1] ** 2)).astype(int)
    edges = edges[edges <= len(means) - _MIN_PATCHES_IN_BRIGHTEST_BIN]
    knots, knot_variances = measure_bins(means, np.split(means.argsort(), edges))
    return NoiseEstimate(shot, read, NoiseProfile.from_floats(np.maximum.accumulate(knots), np.sqrt(knot_variances)))
