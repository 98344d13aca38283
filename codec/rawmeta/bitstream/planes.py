"""What the latent's float transforms share. `models/rawmeta` has the same transforms in torch, and explains them.

They work on `float32` planes (rows, columns, 4), with one plane for each site of the mosaic's 2 x 2 cell.
"""

import threading
from collections.abc import Callable, Sequence

import numpy as np

from .... import kernels
from ....formats.rawmeta_constants import CHANNELS, PLANES
from ...common.blas_threads import in_threads
from ...common.layers import Convolution, Weights, as_float32, cells_to_planes, planes_to_cells
from ...common.tiling import split_evenly

#: Rows of the finest features that a strip holds. Fewer spend more on margins, and more do not fit the cache.
STRIP_ROWS = 48


def to_planes(mosaic: np.ndarray) -> np.ndarray:
    """Split a mosaic (height, width) into the planes of its 2 x 2 cell: (height / 2, width / 2, 4)."""
    return planes_to_cells(mosaic[None], 2)


def to_mosaic(planes: np.ndarray) -> np.ndarray:
    """Interleave planes (rows, columns, 4) into a mosaic (2 * rows, 2 * columns)."""
    return cells_to_planes(planes, 2)[0]


def planes_first(planes: np.ndarray) -> np.ndarray:
    """View planes (rows, columns, 4) as (4, rows, columns), as lapped transforms and `planes_to_cells` take them."""
    return planes.transpose(2, 0, 1)


def planes_last(planes: np.ndarray) -> np.ndarray:
    """Copy planes (4, rows, columns) to a contiguous array (rows, columns, 4)."""
    return np.stack(list(planes), 2)


def require_planes(planes: np.ndarray) -> None:
    """Guard a kernel: raise `KernelArgumentError` unless `planes` is (rows, columns, 4) with at least one column."""
    kernels.require(planes.ndim == 3 and planes.shape[2] == PLANES, "planes are (rows, columns, 4)")
    kernels.require(planes.shape[1] > 0, "planes have at least one column")


def _signed_log_in_c(values: np.ndarray, factor: float = 1.0) -> np.ndarray:
    """Compute `sign(x) * log(1 + abs(x))` for `x = factor * values`, with the kernel."""
    result = np.empty(values.shape, np.float32)
    kernels.compiled().signed_log(as_float32(values), values.size, factor, result)
    return result


@kernels.reference_for(_signed_log_in_c)
def signed_log(values: np.ndarray, factor: float = 1.0) -> np.ndarray:
    """Compress a wide range for a network's input: `sign(x) * log(1 + abs(x))` for `x = factor * values`."""
    return np.copysign(np.log(1 + np.abs(as_float32(values) * factor)), as_float32(values))


def _plane_detail_in_c(planes: np.ndarray) -> np.ndarray:
    """Subtract from each sample of `planes` (rows, columns, 4) the mean of its 3 x 3 window, with the kernel."""
    require_planes(planes)
    rows, columns = planes.shape[:2]
    detail = np.empty_like(planes)
    kernels.compiled().plane_detail(planes, rows, columns, detail)
    return detail


@kernels.reference_for(_plane_detail_in_c)
def plane_detail(planes: np.ndarray) -> np.ndarray:
    """Subtract from each sample of `planes` (rows, columns, 4) the mean of its 3 x 3 window, cut at the edges."""

    def window_sums(values: np.ndarray) -> np.ndarray:
        """Sum `values` (rows, columns, channels) over each 3 x 3 window, with zeros beyond the edges."""
        padded = np.pad(values, ((1, 1), (1, 1), (0, 0)))
        vertical = padded[:-2] + padded[1:-1] + padded[2:]
        return vertical[:, :-2] + vertical[:, 1:-1] + vertical[:, 2:]

    return planes - window_sums(planes) / window_sums(np.ones_like(planes[..., :1]))


def load_plane_mixing(weights: Weights, transposed: bool) -> Convolution:
    """Load the layer that mixes the four planes at each frequency of the latent, as a block-diagonal 1 x 1 convolution.

    The analysis uses its 4 x 4 blocks as they are stored, and the synthesis `transposed`.
    """
    frequencies = CHANNELS // PLANES
    blocks = weights.array("weight", frequencies, PLANES, PLANES)
    matrix = np.zeros((frequencies, PLANES, frequencies, PLANES), np.float32)
    diagonal = np.arange(frequencies)
    matrix[diagonal, :, diagonal] = blocks.swapaxes(1, 2) if transposed else blocks
    return Convolution(matrix.reshape(CHANNELS, CHANNELS))


def add_row_margin(rows: slice, margin: int, height: int) -> tuple[slice, slice]:
    """Extend `rows` by `margin` at each end, but not past a picture of `height` rows.

    Return the extended rows, and where the original ones lie within them.
    """
    first = max(rows.start - margin, 0)
    return slice(first, min(rows.stop + margin, height)), slice(rows.start - first, rows.stop - first)


def _proportional_rows(array: np.ndarray, rows: slice, height: int) -> np.ndarray:
    """View the part of `array` that matches `rows` of a grid of `height` rows. Its own height is a multiple of that."""
    return array[rows.start * len(array) // height : rows.stop * len(array) // height]


def in_strips(
    work: Callable[..., Sequence[np.ndarray]], inputs: Sequence[np.ndarray], height: int, reach: int, zoom: int = 1
) -> list[np.ndarray]:
    """Compute the arrays `work(*inputs)` a strip at a time on every core, so that its layers are never held whole.

    Every input and output has a whole multiple of `height` rows. On that grid, an output depends on the inputs within
    `reach` rows, and the layers work at `zoom` times the resolution, which makes the strips that much shorter.
    `work` must not change its inputs.
    """
    lock = threading.Lock()
    outputs: list[np.ndarray] = []

    def compute_strip(rows: slice) -> None:
        """Run `work` on these `rows` and a margin around them, and copy the results for the rows into `outputs`."""
        outer, inner = add_row_margin(rows, reach, height)
        strip_height = outer.stop - outer.start
        with np.errstate(all="ignore"):
            results = work(*(_proportional_rows(array, outer, height) for array in inputs))
        with lock:
            # The first strip to finish shows the outputs' shapes.
            if not outputs:
                for result in results:
                    outputs.append(np.empty((len(result) // strip_height * height, *result.shape[1:]), result.dtype))
        for output, result in zip(outputs, results, strict=True):
            _proportional_rows(output, rows, height)[...] = _proportional_rows(result, inner, strip_height)

    in_threads(compute_strip, split_evenly(height, STRIP_ROWS // zoom))
    return outputs
