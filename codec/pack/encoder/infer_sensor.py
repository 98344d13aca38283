"""Guessing a sensor's pattern and levels from its samples. They only shape probabilities, so no tags are needed."""

import numpy as np

from ....formats.raws.sensor import X_TRANS
from ...rawmeta.bitstream.mosaic import Sensor

#: The Bayer patterns with green, colour 1, on the falling and on the rising diagonal.
_GREEN_FALLING = np.array([[1, 0], [2, 1]], np.uint8)
_GREEN_RISING = np.array([[0, 1], [1, 2]], np.uint8)
#: The side of the X-Trans pattern, within which a Bayer pattern repeats too.
_CELL_SIDE = len(X_TRANS)
#: At most this many bands of six rows are looked at.
_MAX_BANDS = 64
#: Black lies near this quantile of the samples that are not zero.
_BLACK_QUANTILE = 0.001
#: An X-Trans pattern is taken only if it leaves less than this share of the variance that a Bayer pattern leaves.
_X_TRANS_MARGIN = 0.25


def _unexplained_variance(site_means: np.ndarray, pattern: np.ndarray) -> float:
    """Return how badly a colour filter `pattern` (6, 6) explains `site_means` (6, 6), the mean sample at each site.

    It is the sum of the squared deviations of each site's mean from that of all the sites of its colour.
    """
    by_colour = (site_means[pattern == colour] for colour in range(pattern.max() + 1))
    return sum(float(means.var() * means.size) for means in by_colour)


def _guess_pattern(bands: np.ndarray) -> np.ndarray:
    """Guess the colour filter pattern, Bayer or X-Trans, from `bands` of samples shaped (bands, 6, columns)."""
    site_means = bands.reshape(len(bands), _CELL_SIDE, -1, _CELL_SIDE).mean((0, 2))
    x_trans_phases = (np.roll(X_TRANS, shift, (0, 1)) for shift in np.ndindex(_CELL_SIDE, _CELL_SIDE))
    x_trans = min(x_trans_phases, key=lambda phase: _unexplained_variance(site_means, phase))
    any_bayer = np.tile(np.arange(4).reshape(2, 2), (3, 3))
    if _unexplained_variance(site_means, x_trans) < _X_TRANS_MARGIN * _unexplained_variance(site_means, any_bayer):
        return x_trans
    # The two greens of a cell are more alike than its red and blue.
    falling_difference = np.abs(bands[:, ::2, ::2] - bands[:, 1::2, 1::2]).mean()
    rising_difference = np.abs(bands[:, ::2, 1::2] - bands[:, 1::2, ::2]).mean()
    return _GREEN_FALLING if falling_difference <= rising_difference else _GREEN_RISING


def infer_sensor(samples: np.ndarray) -> Sensor:
    """Guess the pattern and the black and white levels of `samples`, (height, width) or (height, width, channels)."""
    height, width = samples.shape[:2]
    whole_cells = samples[: height // _CELL_SIDE * _CELL_SIDE, : width // _CELL_SIDE * _CELL_SIDE]
    band_stride = -(-height // (_CELL_SIDE * _MAX_BANDS))
    bands = whole_cells.reshape(-1, _CELL_SIDE, *whole_cells.shape[1:])[::band_stride].astype(np.int32)
    pattern = _guess_pattern(bands) if samples.ndim == 2 else np.zeros((1, 1), np.uint8)
    lowest, highest = int(samples.min()), int(samples.max())
    white_level = max(highest, 1)
    non_zero = bands[bands > 0]
    darkest = int(np.quantile(non_zero, _BLACK_QUANTILE)) if non_zero.size else 0
    black_level = min(darkest, white_level - 1)
    channels = samples.size // (height * width)
    return Sensor(height, width, channels, pattern, black_level, white_level, lowest, highest)
