"""What a sensor's samples show about it: the period of its colour filter pattern, and the level at which it clips."""

import itertools

import numpy as np

from ...base.errors import TriptychError

#: The longest side of a colour filter pattern's repeating cell, in sites.
MAX_PATTERN = 8
#: The largest value of a 16-bit sample.
MAX_SAMPLE = 65535
#: Fujifilm's X-Trans pattern, with 0 for red, 1 for green and 2 for blue.
X_TRANS = np.array(
    [
        [1, 1, 0, 1, 1, 2],
        [1, 1, 2, 1, 1, 0],
        [2, 0, 1, 0, 2, 1],
        [1, 1, 2, 1, 1, 0],
        [1, 1, 0, 1, 1, 2],
        [0, 2, 1, 2, 0, 1],
    ],
    np.uint8,
)
#: The remedy in an error about a raw that we cannot turn into a DNG.
KEEP_RAW_REMEDY = "keep this raw as it is"

#: A sensor that clips does so above this share of its nominal range.
_LOWEST_CLIPPING_SHARE = 0.75
#: A peak of the histogram counts as clipping only if it has at least this many samples.
_MIN_CLIPPED_SAMPLES = 24
#: The peak must also outnumber all samples in a band just below it. The band spans this share of the range.
_BAND_SHARE = 0.02
_MIN_BAND_LEVELS = 4
#: Hot pixels may lie above the peak, up to this share of its count.
_MAX_HOT_PIXEL_SHARE = 0.01
#: The histograms of a larger sensor are taken from evenly spaced rows, with about this many samples in all.
_HISTOGRAM_SAMPLES = 1 << 22


def smallest_cell(sites: np.ndarray) -> np.ndarray:
    """Return the smallest cell, of at least 2 x 2, whose repetition gives a colour filter pattern.

    `sites` holds the colour numbers of a square of the mosaic, whose side is at least twice the longest period.
    """
    shapes = itertools.product(range(2, MAX_PATTERN + 1), repeat=2)
    for rows, columns in sorted(shapes, key=np.prod):
        if (sites[rows:] == sites[:-rows]).all() and (sites[:, columns:] == sites[:, :-columns]).all():
            return sites[:rows, :columns].astype(np.uint8)
    raise TriptychError("its colour filter has a pattern that DNG cannot describe", KEEP_RAW_REMEDY)


def check_levels(black: float, white: float) -> None:
    """Raise `TriptychError` unless the black level is at least zero, and at least one below the white level."""
    if not 0 <= black <= white - 1:
        cause = f"its black level, {black:g}, is not between zero and its white level, {white:g}"
        raise TriptychError(cause, KEEP_RAW_REMEDY)


def _colour_histograms(samples: np.ndarray, pattern: np.ndarray) -> np.ndarray:
    """Count the values of a mosaic's `samples` for each colour of its cell `pattern`, as (colours, 65536).

    Of a large mosaic, only some rows of cells are counted.
    """
    rows, columns = pattern.shape
    row_stride = rows * -(-samples.size // _HISTOGRAM_SAMPLES)
    histograms = np.zeros((pattern.max() + 1, MAX_SAMPLE + 1), np.int64)
    for row, column in np.ndindex(rows, columns):
        site_samples = samples[row::row_stride, column::columns].ravel()
        histograms[pattern[row, column]] += np.bincount(site_samples, minlength=MAX_SAMPLE + 1)
    return histograms


def clipping_level(samples: np.ndarray, pattern: np.ndarray, black: int, white: int) -> int:
    """Find the lowest level at which the samples of one colour pile up, or return `white` if none does below that.

    `samples` is a mosaic (height, width), and `pattern` has the colour of each site of its cell. `black` and `white`
    are the sensor's nominal levels.
    """
    search_start = black + int(_LOWEST_CLIPPING_SHARE * (white - black))
    band = max(int(_BAND_SHARE * (white - black)), _MIN_BAND_LEVELS)
    levels = [white]
    for histogram in _colour_histograms(samples, pattern):
        peak = search_start + int(histogram[search_start:].argmax())
        count_in_band = histogram[max(peak - band, 0) : peak].sum()
        piles_up = histogram[peak] >= max(_MIN_CLIPPED_SAMPLES, count_in_band)
        only_hot_pixels_above = histogram[peak + 1 :].sum() <= _MAX_HOT_PIXEL_SHARE * histogram[peak]
        if piles_up and only_hot_pixels_above and peak > black:
            levels.append(peak)
    return min(levels)
