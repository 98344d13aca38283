"""Making a picture smaller by averaging: each new pixel is the mean of the area that it covers."""

import numpy as np

from .blas_threads import in_threads
from .tiling import split_evenly

MIN_SCALE = 0.001
#: About this many samples are converted to floats at a time.
_STRIP_SAMPLES = 1 << 19
#: The weight of a fully clear pixel, where alpha's least step counts 1. Clear areas so keep their own colour.
_CLEAR_WEIGHT = np.float32(1e-3)


def scale_shape(shape: tuple[int, int], scale: float) -> tuple[int, int]:
    """Return a height and a width times `scale`, each rounded to the nearest whole number, and at least 1."""
    height, width = (max(int(side * scale + 0.5), 1) for side in shape)
    return height, width


def _taps(count: int, extent: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the indices and the weights, both (taps, count), that average `extent` samples into `count` equal parts.

    The `extent` need not be whole. The last sample then counts only in part.
    """
    edges = np.linspace(0, extent, count + 1)
    first = np.floor(edges[:-1])
    tap_count = int((np.ceil(edges[1:]) - first).max())
    indices = first + np.arange(tap_count)[:, None]
    overlaps = (np.minimum(indices + 1, edges[1:]) - np.maximum(indices, edges[:-1])).clip(0)
    return np.minimum(indices, np.ceil(extent) - 1).astype(np.intp), (overlaps / overlaps.sum(0)).astype(np.float32)


def _average_rows(samples: np.ndarray, indices: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return weighted sums of the rows of `samples` (rows, columns, channels), as `float32`.

    `indices` and `weights` come from `_taps`, and are (taps, output rows). For each output row, they say which rows are
    added, and how much each counts.
    """
    sums = np.zeros((indices.shape[1], *samples.shape[1:]), np.float32)
    for tap_indices, tap_weights in zip(indices, weights, strict=True):
        sums += samples.take(tap_indices, 0) * tap_weights[:, None, None]
    return sums


def average_down(
    samples: np.ndarray,
    shape: tuple[int, int],
    alpha: np.ndarray | None = None,
    extent: tuple[float, float] | None = None,
) -> np.ndarray:
    """Average integer `samples`, (height, width) or (height, width, channels), down to `shape`, a height and a width.

    Any `alpha` (height, width) weights the samples, so that hidden colour does not bleed into what shows. `extent` is
    the height and width to cover, if the last row and column lie only partly inside the picture.
    """
    extent = extent or samples.shape[:2]
    if extent == shape:
        return samples
    source = np.atleast_3d(samples)
    result = np.empty((*shape, source.shape[2]), samples.dtype)
    row_indices, row_weights = _taps(shape[0], extent[0])
    column_taps = _taps(shape[1], extent[1])

    def average_strip(rows: slice) -> None:
        """Fill these `rows` of the result."""
        indices = row_indices[:, rows]
        source_rows = slice(indices.min(), indices.max() + 1)
        strip = source[source_rows]
        if alpha is not None:
            weights = alpha[source_rows, :, None] + _CLEAR_WEIGHT
            strip = np.dstack([strip * weights, weights])
        strip = _average_rows(strip, indices - source_rows.start, row_weights[:, rows])
        strip = _average_rows(np.ascontiguousarray(strip.swapaxes(0, 1)), *column_taps).swapaxes(0, 1)
        result[rows] = np.rint(strip if alpha is None else strip[..., :-1] / strip[..., -1:])

    in_threads(average_strip, split_evenly(shape[0], max(_STRIP_SAMPLES * shape[0] // source.size, 1)))
    return result.reshape(*shape, *samples.shape[2:])
