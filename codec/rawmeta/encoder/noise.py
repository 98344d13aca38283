"""Estimating a sensor's noise from one photograph."""

from dataclasses import dataclass

import numpy as np

from ..bitstream.companding import SquareRootLaw
from ..bitstream.mosaic import Sensor

_PATCH = 8
_MAX_PATCH_ROWS = 48
_BINS = 16
#: The share of patches at each brightness that is taken to be free of texture.
_SMOOTH_SHARE = 0.25
#: No sensor is quieter than this: rounding to whole samples, and a million electrons at white.
_MIN_READ_VARIANCE, _MAX_ELECTRONS = 1 / 12, 1e6


@dataclass(frozen=True)
class Noise:
    """The variance of a sample that lies `x` above black is `shot * x + read`, in samples squared."""

    shot: float
    read: float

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
    least = Noise((sensor.white_level - sensor.black_level) / _MAX_ELECTRONS, _MIN_READ_VARIANCE)
    patches = _patches(mosaic, sensor)
    if len(patches) < 4 * _BINS:
        return least
    index = np.arange(_PATCH)
    dct = np.cos(np.pi * (index + 0.5) * index[:, None] / _PATCH).astype(np.float32) * np.float32(0.5)
    energy, band = (dct @ patches @ dct.T) ** 2, index + index[:, None]
    texture, finest = energy[:, (band > 1) & (band < 9)].mean(1), energy[:, band >= 9].mean(1)
    level = (patches.mean((1, 2)) - sensor.black_level).clip(0)

    levels, variances = np.zeros((2, _BINS))
    for place, members in enumerate(np.array_split(level.argsort(), _BINS)):
        smooth = members[texture[members].argsort()[: max(1, int(_SMOOTH_SHARE * len(members)))]]
        levels[place], variances[place] = level[smooth].mean(), finest[smooth].mean() + 1e-3
    # Texture only ever adds, so the line is drawn under the points rather than through them.
    terms, weight = np.stack([levels, np.ones(_BINS)], 1) / variances[:, None], np.ones(_BINS)
    for _ in range(8):
        line = np.linalg.lstsq(terms * weight[:, None], weight, rcond=None)[0]
        line = np.maximum(line, [least.shot, least.read])
        weight = np.where(terms @ line < 1, 0.35, 1.0)
    line /= max(1.0, float(np.quantile(terms @ line, 0.8)))
    return Noise(max(float(line[0]), least.shot), max(float(line[1]), least.read))
