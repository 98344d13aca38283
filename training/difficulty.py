"""B-RGB-SD, the CutSharp paper's estimate of how hard a picture is to compress."""

from pathlib import Path

import numpy as np

from ..base.errors import TriptychError, warn
from ..formats.picture_files import read_picture

_BLOCK_SIDE = 16


def b_rgb_sd(pixels: np.ndarray) -> float:
    """Estimate how hard a picture is to compress: the mean standard deviation of its channels in 16x16 blocks.

    `pixels` is `uint8` or `uint16`, and is scaled to run from 0 to 1. Partial blocks are ignored, but a picture smaller
    than a block counts as one block.
    """
    pixels = np.atleast_3d(pixels)
    block_height, block_width = (min(_BLOCK_SIDE, side) for side in pixels.shape[:2])
    if block_height * block_width == 1:
        return 0.0
    rows, columns = pixels.shape[0] // block_height, pixels.shape[1] // block_width
    whole_blocks = pixels[: rows * block_height, : columns * block_width]
    strips = whole_blocks.reshape(rows, block_height, columns, block_width, -1)
    return float(np.mean([strip.std((0, 2), ddof=1) for strip in strips]) / np.iinfo(pixels.dtype).max)


def select_fifth(files: list[Path], fifth: int) -> list[Path]:
    """Rank picture `files` by `b_rgb_sd`, and return one `fifth` of them: 1 is the easiest fifth and 5 the hardest.

    Files that cannot be read are skipped with a warning.
    """
    scores = {}
    for path in files:
        try:
            scores[path] = b_rgb_sd(read_picture(path).pixels)
        except TriptychError as error:
            warn(f"skipped {error}")
    ranked = sorted(scores, key=scores.__getitem__)
    start = len(ranked) * (fifth - 1) // 5
    return ranked[start : max(len(ranked) * fifth // 5, start + 1)]
