"""What the samples alone show of their sensor. It only shapes the probabilities, so no tags are needed."""

import numpy as np

from ....formats.raws.sensor import X_TRANS
from ...rawmeta.bitstream.mosaic import Sensor

_GREEN_FIRST, _GREEN_SECOND = np.array([[1, 0], [2, 1]], np.uint8), np.array([[0, 1], [1, 2]], np.uint8)
_CELL, _MAX_BANDS = len(X_TRANS), 64
#: Black lies near this share of the samples that are not zero.
_DARKEST = 0.001
#: An X-Trans pattern must leave at most this share of what a Bayer pattern leaves of the sites' differences.
_CLEARLY = 0.25


def _unexplained(means: np.ndarray, colours: np.ndarray) -> float:
    return sum(float(means[colours == each].var() * (colours == each).sum()) for each in np.unique(colours))


def _pattern(bands: np.ndarray) -> np.ndarray:
    """From (bands, 6, columns)."""
    means = bands.reshape(len(bands), _CELL, -1, _CELL).mean((0, 2))
    phases = (np.roll(X_TRANS, shift, (0, 1)) for shift in np.ndindex(_CELL, _CELL))
    x_trans = min(phases, key=lambda each: _unexplained(means, each))
    if _unexplained(means, x_trans) < _CLEARLY * _unexplained(means, np.tile(np.arange(4).reshape(2, 2), (3, 3))):
        return x_trans
    falling, rising = (np.abs(bands[:, ::2, own::2] - bands[:, 1::2, 1 - own :: 2]).mean() for own in (0, 1))
    return _GREEN_FIRST if falling <= rising else _GREEN_SECOND


def sensor_of(samples: np.ndarray) -> Sensor:
    height, width = samples.shape[:2]
    whole = samples[: height // _CELL * _CELL, : width // _CELL * _CELL]
    bands = whole.reshape(-1, _CELL, *whole.shape[1:])[:: -(-height // (_CELL * _MAX_BANDS))].astype(np.int32)
    pattern = _pattern(bands) if samples.ndim == 2 else np.zeros((1, 1), np.uint8)
    lowest, highest = int(samples.min()), int(samples.max())
    white = max(highest, 1)
    black = min(int(np.quantile(lit, _DARKEST)) if (lit := bands[bands > 0]).size else 0, white - 1)
    return Sensor(height, width, samples.size // (height * width), pattern, black, white, lowest, highest)
