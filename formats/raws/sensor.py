"""What the samples of a sensor show of it: the period of its mosaic, and where it clips."""

import itertools

import numpy as np

from ...base.errors import TriptychError

MAX_PATTERN = 8
X_TRANS = np.array(
    [[int(site) for site in row] for row in ["110112", "112110", "201021", "112110", "110112", "021201"]], np.uint8
)
KEEP_IT = "keep this raw as it is"
#: A sensor that clips does so above this share of its nominal range.
_LOWEST_CLIPPING = 0.75
#: Clipped samples are at least this many, outnumber those in this share of the range below them, and have at most
#: this share of their number above them, as hot pixels.
_MIN_CLIPPED, _SLOPE, _HOT = 24, 0.02, 0.01
_SEARCHED_SAMPLES = 1 << 22


def smallest_cell(sites: np.ndarray) -> np.ndarray:
    """The repeating cell, of at least 2 x 2, in a square of sites with twice the longest period as its side."""
    for rows, columns in sorted(itertools.product(range(2, MAX_PATTERN + 1), repeat=2), key=np.prod):
        if (sites[rows:] == sites[:-rows]).all() and (sites[:, columns:] == sites[:, :-columns]).all():
            return sites[:rows, :columns].astype(np.uint8)
    raise TriptychError("its colour filter has a pattern that DNG cannot describe", KEEP_IT)


def check_levels(black: float, white: float) -> None:
    if not 0 <= black <= white - 1:
        raise TriptychError(f"its black level, {black:g}, is not between zero and its white level, {white:g}", KEEP_IT)


def clipping_level(samples: np.ndarray, pattern: np.ndarray, black: int, white: int) -> int:
    """The lowest level at which one colour of a mosaic piles up; `white` if none does below that."""
    rows, columns = pattern.shape
    stride = rows * -(-samples.size // _SEARCHED_SAMPLES)
    counts = np.zeros((pattern.max() + 1, 1 << 16), np.int64)
    for row, column in np.ndindex(rows, columns):
        counts[pattern[row, column]] += np.bincount(samples[row::stride, column::columns].ravel(), minlength=1 << 16)
    lowest, slope = black + int(_LOWEST_CLIPPING * (white - black)), max(int(_SLOPE * (white - black)), 4)
    levels = [white]
    for own in counts:
        level = lowest + int(own[lowest:].argmax())
        below, above = own[max(level - slope, 0) : level].sum(), own[level + 1 :].sum()
        if own[level] >= max(_MIN_CLIPPED, below) and above <= _HOT * own[level] and level > black:
            levels.append(level)
    return min(levels)
