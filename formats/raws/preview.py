"""A small sRGB picture of a raw, made without LibRaw."""

import math

import numpy as np

from ...base.threads import in_threads
from .image import RawImage
from .tags import DngTag

#: From CIE XYZ under D65 to linear sRGB.
XYZ_TO_SRGB = np.array([[3.2406, -1.5372, -0.4986], [-0.9689, 1.8758, 0.0415], [0.0557, -0.2040, 1.0570]])
_GAMMA = 2.2
#: The number of rows of the small picture that a thread computes at a time.
_STRIP_ROWS = 64
#: The least sum that a row of the colour matrix is divided by.
_MIN_ROW_SUM = 1e-3


def _block_means(raw: RawImage, max_side: int) -> np.ndarray:
    """Shrink `raw` to at most `max_side` pixels each way, by averaging each colour over square blocks of whole cells.

    The result is `float32` (rows, columns, colours), in the camera's colours and the units of the samples.
    """
    samples = np.atleast_3d(raw.samples)
    period = math.lcm(*raw.pattern.shape)
    block_side = -(-max(samples.shape[:2]) // (max_side * period)) * period
    if min(samples.shape[:2]) < block_side:
        padding = [(0, max(block_side - length, 0)) for length in samples.shape[:2]]
        samples = np.pad(samples, [*padding, (0, 0)], "wrap")
    rows, columns = (length // block_side for length in samples.shape[:2])
    blocks = samples[: rows * block_side, : columns * block_side].reshape(rows, block_side, columns, block_side, -1)
    cell = raw.pattern if raw.channels == 1 else np.zeros_like(raw.pattern)
    sums = np.zeros((cell.max() + 1, rows, columns, raw.channels), np.float32)
    counts = np.bincount(cell.ravel()) * block_side**2 // cell.size

    def sum_strip(top: int) -> None:
        """Add the samples of one strip of blocks, from block row `top` on, to the sums of their colours."""
        strip = slice(top, top + _STRIP_ROWS)
        for y, row_colours in enumerate(cell):
            column_sums = blocks[strip, y :: len(cell)].sum(1, np.uint32)
            for x in range(block_side):
                sums[row_colours[x % len(row_colours)], strip] += column_sums[:, :, x]

    in_threads(sum_strip, range(0, rows, _STRIP_ROWS))
    return np.dstack([total / np.float32(count) for total, count in zip(sums, counts, strict=True) if count])


def thumbnail(raw: RawImage, max_side: int) -> np.ndarray:
    """Render `raw` as `uint8` sRGB (rows, columns, 3), at most `max_side` pixels each way and not rotated.

    The picture is grey unless the raw has three colours and a valid white balance.
    """
    light = (_block_means(raw, max_side) - raw.black_level) / (raw.white_level - raw.black_level)
    neutral = raw.tags.numbers(DngTag.AS_SHOT_NEUTRAL, 1, 1, 1)
    xyz_to_camera = raw.tags.numbers(DngTag.COLOUR_MATRIX)
    if light.shape[2] == len(neutral) == 3 and (neutral > 0).all():
        light = (light * (neutral[1] / neutral).astype(np.float32)).clip(0, 1)
        if xyz_to_camera.size == 9 and np.isfinite(xyz_to_camera).all():
            srgb_to_camera = xyz_to_camera.reshape(3, 3) @ np.linalg.inv(XYZ_TO_SRGB)
            # With rows that sum to one, the matrix keeps the balanced greys grey.
            srgb_to_camera = srgb_to_camera / srgb_to_camera.sum(1, keepdims=True).clip(_MIN_ROW_SUM)
            light = light @ np.linalg.pinv(srgb_to_camera).T.astype(np.float32)
    else:
        light = light.mean(2, keepdims=True).repeat(3, 2)
    return np.rint(255 * light.clip(0, 1) ** (1 / _GAMMA)).astype(np.uint8)
