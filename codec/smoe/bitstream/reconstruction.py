"""From decoded planes to pixels: render, post-filter and convert the colour, in bands of rows that threads share."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import DTypeLike

from ....base.errors import check_range
from ....base.limits import check_pixels
from ...common.blas_threads import in_threads
from ...common.tiling import split_evenly
from .colour import write_pixels
from .planes import Plane
from .post_filter import RADIUS, filter_correction, without_border
from .render import oversampling, render
from .shapes import MAX_SIZE
from .symbols import Shape, ceil_div

MIN_SCALE, MAX_SCALE = 0.001, 64
#: About the most samples in one band, over all planes.
_BAND_SAMPLES = 1 << 22
#: Fewer samples than this, over all planes, do not repay a second thread.
_MIN_SAMPLES_FOR_THREADS = 3 << 18


def scaled_shape(shape: Shape, scale: float, max_pixels: int) -> Shape:
    """Return a height and width times `scale`, rounded. Raises if the scale is out of range or the result too large."""
    check_range("the scale", scale, MIN_SCALE, MAX_SCALE)
    height, width = (max(int(side * scale + 0.5), 1) for side in shape)
    check_pixels(width, height, max_pixels)
    return height, width


def _resize_bicubic(samples: np.ndarray, output_shape: Shape) -> np.ndarray:
    """Resize two-dimensional `samples` to `output_shape` (height, width), as `float32`."""
    from PIL import Image

    image = Image.fromarray(samples.astype(np.float32, copy=False))
    return np.asarray(image.resize(output_shape[::-1], Image.Resampling.BICUBIC))


def resize_alpha(alpha: np.ndarray | None, output_shape: Shape) -> np.ndarray | None:
    """Resize an integer alpha plane, if there is one, to `output_shape`. It is stored as samples, not as a model."""
    if alpha is None or alpha.shape == output_shape:
        return alpha
    return np.rint(_resize_bicubic(alpha, output_shape)).clip(0, np.iinfo(alpha.dtype).max).astype(alpha.dtype)


def row_bands(height: int, row_samples: int) -> list[slice]:
    """Split `height` rows, of `row_samples` samples each, into bands that are rendered one at a time.

    There are at least two unless the work is slight. They start on whole blocks, if a band has room for those.
    """
    samples = height * max(row_samples, MAX_SIZE)  # A narrower row takes as much working memory.
    min_bands = 2 if samples >= _MIN_SAMPLES_FOR_THREADS else 1
    max_rows = ceil_div(height, max(ceil_div(samples, _BAND_SAMPLES), min_bands))
    return split_evenly(height, max_rows, MAX_SIZE if max_rows >= MAX_SIZE else 1)


class Renderer:
    """Renders and post-filters any rows of one plane, at the height and width `output_shape`."""

    def __init__(self, plane: Plane, output_shape: Shape) -> None:
        """Prepare to render `plane` at `output_shape`, which need not be the size at which it was coded."""
        self._plane = plane
        self._blocks = plane.all_blocks()
        self._output_shape = output_shape
        #: The filter is defined on the plane's coded size, so at another size its correction is interpolated.
        self._resized_correction: np.ndarray | None = None
        taps = plane.taps
        if taps is not None and output_shape != plane.shape:
            parts = in_threads(lambda rows: filter_correction(self.filter_input(rows), taps), row_bands(*plane.shape))
            self._resized_correction = _resize_bicubic(np.vstack(parts), output_shape)

    def filter_input(self, rows: slice) -> np.ndarray:
        """Render `rows` unfiltered at the plane's coded size, with the border that the post-filter reads.

        Beyond the plane, the border repeats its edge.
        """
        plane = self._plane
        top, bottom = rows.start - RADIUS, rows.stop + RADIUS
        within = slice(max(top, 0), min(bottom, plane.shape[0]))
        samples = render(self._blocks, plane.shape, plane.settings.overlap, within)
        return np.pad(samples, ((within.start - top, bottom - within.stop), (RADIUS, RADIUS)), "edge")

    def render_rows(self, rows: slice) -> np.ndarray:
        """Return `rows` of the output as `float32` samples, post-filtered if the plane has a filter."""
        plane = self._plane
        if plane.taps is not None and self._output_shape == plane.shape:
            bordered = self.filter_input(rows)
            correction = filter_correction(bordered, plane.taps)
            return np.add(correction, without_border(bordered), out=correction)
        samples = render(self._blocks, plane.shape, plane.settings.overlap, rows, self._output_shape)
        return samples if self._resized_correction is None else samples + self._resized_correction[rows]


def reconstruct(planes: Sequence[Plane], output_shape: Shape, dtype: DTypeLike) -> np.ndarray:
    """Render decoded `planes` to pixels of `dtype`, `uint8` or `uint16`, at the height and width `output_shape`.

    One plane gives grey (height, width). Three, Y, Cb and Cr, give RGB (height, width, 3).
    """
    height, width = output_shape
    renderers = [Renderer(plane, output_shape) for plane in planes]
    pixels = np.empty(output_shape if len(planes) == 1 else (height, width, len(planes)), dtype)
    factor_y, factor_x = oversampling(planes[0].shape, output_shape)

    def fill(rows: slice) -> None:
        """Render `rows` of every plane, and write them to the output's pixels."""
        write_pixels([renderer.render_rows(rows) for renderer in renderers], pixels[rows])

    in_threads(fill, row_bands(height, len(planes) * factor_y * factor_x * width), "drawing")
    return pixels
