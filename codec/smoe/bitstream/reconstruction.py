"""From decoded planes to pixels, in bands that are shared among threads: render, post-filter, colour."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import DTypeLike

from ....base.errors import check_range
from ....base.limits import check_pixels
from ...common.blas_threads import in_threads
from ...common.tiling import spans
from .colour import write_pixels
from .planes import Plane
from .post_filter import REACH, correction, inside
from .render import oversampling, render
from .shapes import MAX_SIZE
from .symbols import Shape

MIN_SCALE, MAX_SCALE = 0.001, 64
#: Samples of all planes together, here and below.
_BAND_SAMPLES = 1 << 22
#: Fewer samples than this do not repay a second thread.
_LEAST_SHARED = 3 << 18


def scaled_shape(shape: Shape, scale: float, max_pixels: int) -> Shape:
    check_range("the scale", scale, MIN_SCALE, MAX_SCALE)
    height, width = (max(int(side * scale + 0.5), 1) for side in shape)
    check_pixels(width, height, max_pixels)
    return height, width


def _resized(plane: np.ndarray, target: Shape) -> np.ndarray:
    """By bicubic interpolation, for what is held as samples and not as a model."""
    from PIL import Image

    image = Image.fromarray(plane.astype(np.float32, copy=False))
    return np.asarray(image.resize(target[::-1], Image.Resampling.BICUBIC))


def scaled_alpha(alpha: np.ndarray | None, target: Shape) -> np.ndarray | None:
    if alpha is None or alpha.shape == target:
        return alpha
    return np.rint(_resized(alpha, target)).clip(0, np.iinfo(alpha.dtype).max).astype(alpha.dtype)


def bands(height: int, row_samples: int) -> list[slice]:
    """Runs of rows to work on at once: at least two unless the work is slight, and of whole blocks if those fit."""
    samples = height * max(row_samples, MAX_SIZE)  # A narrower row takes as much working memory.
    most = -(-height // max(-(-samples // _BAND_SAMPLES), 1 + (samples >= _LEAST_SHARED)))
    return spans(height, most, MAX_SIZE if most >= MAX_SIZE else 1)


class Renderer:
    """Gives any rows of a plane at the size `target`, as `float32`."""

    def __init__(self, plane: Plane, target: Shape) -> None:
        self._plane, self._blocks, self._target = plane, plane.joined(), target
        #: The filter is defined on the plane's own samples, so at another size its effect is interpolated.
        self._scaled_correction: np.ndarray | None = None
        if (taps := plane.taps) is not None and target != plane.shape:
            parts = in_threads(lambda rows: correction(self.bordered(rows), taps), bands(*plane.shape))
            self._scaled_correction = _resized(np.vstack(parts), target)

    def bordered(self, rows: slice) -> np.ndarray:
        """Unfiltered rows at the plane's own size, with the border that the filter reads. Edges are repeated."""
        plane, top, bottom = self._plane, rows.start - REACH, rows.stop + REACH
        there = slice(max(top, 0), min(bottom, plane.shape[0]))
        samples = render(self._blocks, plane.shape, plane.settings.overlap, there)
        return np.pad(samples, ((there.start - top, bottom - there.stop), (REACH, REACH)), "edge")

    def samples(self, rows: slice) -> np.ndarray:
        plane = self._plane
        if plane.taps is not None and self._target == plane.shape:
            bordered = self.bordered(rows)
            samples = correction(bordered, plane.taps)
            return np.add(samples, inside(bordered), out=samples)
        samples = render(self._blocks, plane.shape, plane.settings.overlap, rows, self._target)
        return samples if self._scaled_correction is None else samples + self._scaled_correction[rows]


def reconstruct(planes: Sequence[Plane], target: Shape, kind: DTypeLike) -> np.ndarray:
    """One plane -> grey (height, width); three -> RGB (height, width, 3). `kind` is `uint8` or `uint16`."""
    renderers = [Renderer(plane, target) for plane in planes]
    pixels = np.empty(target if len(planes) == 1 else (*target, len(planes)), kind)
    down, across = oversampling(planes[0].shape, target)

    def fill(rows: slice) -> None:
        write_pixels([renderer.samples(rows) for renderer in renderers], pixels[rows])

    in_threads(fill, bands(target[0], len(planes) * down * across * target[1]), "drawing")
    return pixels
