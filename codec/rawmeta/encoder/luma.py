"""Small grey versions of a mosaic and its guide, and their local contrast, which registration compares."""

import math
from collections.abc import Callable
from functools import reduce

import numpy as np
from PIL import Image

from ...common.blas_threads import in_threads
from ...common.tiling import split_evenly
from ..bitstream.mosaic import Sensor

#: About how many rows a thread reduces at a time.
_STRIP_ROWS = 32
#: The mean of each CFA site is taken from one row of cells in this many.
_MEAN_ROW_SPACING = 8
#: In pixels: the blur that detail is measured against, and the blur that averages the detail's energy.
_DETAIL_BLUR = 4
_ENERGY_BLUR = 6
#: This share of the mean energy is added everywhere, so that the noise of flat areas is not magnified.
_ENERGY_FLOOR = 0.3
#: It is added before the square root, to limit the curve's slope at black.
_GAMMA_OFFSET = 0.01


def downscale(plane: np.ndarray, factor: np.ndarray | float) -> np.ndarray:
    """Resample `plane` to exactly `factor` times smaller, and cut off any remainder at the bottom and right.

    `factor` is one number, or one for each axis. It need not be whole.
    """
    factor = np.broadcast_to(factor, 2)
    rows, columns = np.maximum(np.floor(plane.shape / factor + 1e-9), 1).astype(int).tolist()
    box = (0.0, 0.0, min(columns * factor[1], plane.shape[1]), min(rows * factor[0], plane.shape[0]))
    image = Image.fromarray(np.ascontiguousarray(plane, np.float32))
    return np.asarray(image.resize((columns, rows), Image.Resampling.BILINEAR, box))


def _blur(plane: np.ndarray, width: int) -> np.ndarray:
    """Blur a float plane over about `width` pixels, by shrinking it that many times and enlarging it again."""
    image = Image.fromarray(plane)
    small = image.resize([max(1, side // width) for side in image.size], Image.Resampling.BILINEAR)
    return np.asarray(small.resize(image.size, Image.Resampling.BILINEAR))


def local_contrast(plane: np.ndarray) -> np.ndarray:
    """Return the fine detail of a grey plane, divided by the detail's local amplitude.

    Tone curves, colour and shading leave this nearly unchanged, so a raw can be compared with its JPEG by it.
    """
    detail = plane - _blur(plane, _DETAIL_BLUR)
    energy = _blur(detail * detail, _ENERGY_BLUR)
    return detail / np.sqrt(energy + _ENERGY_FLOOR * energy.mean() + 1e-12)


def _box_reduce(read_rows: Callable[[slice], np.ndarray], height: int, factor: int, period: int = 1) -> np.ndarray:
    """Average a plane of `height` rows over squares of side `factor`, and drop any remainder at the far edges.

    The plane is never held whole: `read_rows` gives a strip of it, and each strip starts at a multiple of `period`.
    """

    def reduce_strip(rows: slice) -> np.ndarray:
        """Read these `rows` of the plane, and return their means over squares of side `factor`."""
        luma = read_rows(rows)
        width = luma.shape[1] // factor * factor
        row_sums = reduce(np.add, (luma[offset::factor, :width] for offset in range(factor)))
        return reduce(np.add, (row_sums[:, offset::factor] for offset in range(factor))) / np.float32(factor**2)

    multiple = math.lcm(factor, period)
    strip_rows = multiple * math.ceil(_STRIP_ROWS / multiple)
    return np.vstack(in_threads(reduce_strip, split_evenly(height // factor * factor, strip_rows, multiple)))


def mosaic_luma(mosaic: np.ndarray, sensor: Sensor, factor: int) -> np.ndarray:
    """Make a grey picture of `mosaic`, `factor` times smaller, white-balanced and roughly gamma-coded."""
    cell_rows, cell_columns = sensor.pattern.shape
    site_means = np.empty(sensor.pattern.shape, np.float32)
    for row, column in np.ndindex(cell_rows, cell_columns):
        samples = mosaic[row :: _MEAN_ROW_SPACING * cell_rows, column::cell_columns]
        site_means[row, column] = max(samples.mean() - sensor.black_level, 1)
    row_gains = 1 / site_means[:, np.arange(mosaic.shape[1]) % cell_columns]

    def white_balance(rows: slice) -> np.ndarray:
        """Return these `rows` of the mosaic less the black level, with each site divided by its own mean."""
        light = np.subtract(mosaic[rows], sensor.black_level, dtype=np.float32)
        for row, gains in enumerate(row_gains):
            light[row::cell_rows] *= gains
        return light

    return np.sqrt(_box_reduce(white_balance, len(mosaic), factor, cell_rows).clip(0) + _GAMMA_OFFSET)


def guide_luma(guide: np.ndarray, factor: int) -> np.ndarray:
    """Make a grey float picture of the 8-bit RGB `guide`, `factor` times smaller."""

    def to_grey(rows: slice) -> np.ndarray:
        return np.asarray(Image.fromarray(guide[rows]).convert("L"), np.float32)

    return _box_reduce(to_grey, len(guide), factor)
