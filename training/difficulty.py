"""B-RGB-SD, the CutSharp paper's estimate of how hard a picture is to compress."""

from pathlib import Path

import numpy as np

from ..base.errors import TriptychError, warn
from ..formats.picture_files import read_picture

_BLOCK = 16


def b_rgb_sd(pixels: np.ndarray) -> float:
    """The standard deviation of each channel within each whole 16x16 block, averaged; values run from 0 to 1.

    `pixels` is `uint8` or `uint16`. A picture smaller than a block counts as one block.
    """
    pixels = np.atleast_3d(pixels)
    height, width = (min(_BLOCK, side) for side in pixels.shape[:2])
    if height * width == 1:
        return 0.0
    rows, columns = pixels.shape[0] // height, pixels.shape[1] // width
    strips = pixels[: rows * height, : columns * width].reshape(rows, height, columns, width, -1)
    return float(np.mean([strip.std((0, 2), ddof=1) for strip in strips]) / np.iinfo(pixels.dtype).max)


def select_fifth(files: list[Path], fifth: int) -> list[Path]:
    """One fifth of the files by difficulty: 1 is the easiest, 5 the hardest."""
    scores = {}
    for path in files:
        try:
            scores[path] = b_rgb_sd(read_picture(path).pixels)
        except TriptychError as error:
            warn(f"skipped {error}")
    ranked = sorted(scores, key=scores.__getitem__)
    start = len(ranked) * (fifth - 1) // 5
    return ranked[start : max(len(ranked) * fifth // 5, start + 1)]
