"""What the latent's float transforms share. They work on `float32` (rows, columns, 4): a plane for each site of a cell.

These transforms are the twins of those in `models/rawmeta`, which say what they are for.
"""

import threading
from collections.abc import Callable, Sequence

import numpy as np

from .... import kernels
from ....models.rawmeta.settings import CHANNELS, PLANES
from ...common.blas_threads import in_threads
from ...common.layers import Convolution, Weights, floats, pack, unpack
from ...common.tiling import spans

#: Rows of the finest features that a strip holds. Fewer spend more on margins, and more leave the cache.
STRIP_ROWS = 48


def to_planes(mosaic: np.ndarray) -> np.ndarray:
    return pack(mosaic[None], 2)


def to_mosaic(planes: np.ndarray) -> np.ndarray:
    return unpack(planes, 2)[0]


def planes_first(planes: np.ndarray) -> np.ndarray:
    """As `common.layers` takes them."""
    return planes.transpose(2, 0, 1)


def planes_last(planes: np.ndarray) -> np.ndarray:
    return np.stack(list(planes), 2)


def signed_log(values: np.ndarray, factor: float = 1.0) -> np.ndarray:
    if library := kernels.active():
        library.signed_log(floats(values), values.size, factor, out := np.empty(values.shape, np.float32))
        return out
    return np.copysign(np.log(1 + np.abs(floats(values) * factor)), floats(values))


def plane_detail(planes: np.ndarray) -> np.ndarray:
    """Each sample less the mean of its 3 x 3 window, which shrinks at the edges."""
    if library := kernels.active():
        library.plane_detail(planes, *planes.shape[:2], detail := np.empty_like(planes))
        return detail

    def window_sums(values: np.ndarray) -> np.ndarray:
        padded = np.pad(values, ((1, 1), (1, 1), (0, 0)))
        down = padded[:-2] + padded[1:-1] + padded[2:]
        return down[:, :-2] + down[:, 1:-1] + down[:, 2:]

    return planes - window_sums(planes) / window_sums(np.ones_like(planes[..., :1]))


def mixing(weights: Weights, back: bool) -> Convolution:
    """It mixes the four planes at each frequency, and so is a dense layer of 4 x 4 blocks."""
    blocks, frequency = weights.array("weight", CHANNELS // PLANES, PLANES, PLANES), np.arange(CHANNELS // PLANES)
    matrix = np.zeros((len(blocks), PLANES, len(blocks), PLANES), np.float32)
    matrix[frequency, :, frequency] = blocks.swapaxes(1, 2) if back else blocks
    return Convolution(matrix.reshape(CHANNELS, CHANNELS))


def widened(rows: slice, reach: int, length: int) -> tuple[slice, slice]:
    """`rows` with a margin, and where they lie in that."""
    first = max(rows.start - reach, 0)
    return slice(first, min(rows.stop + reach, length)), slice(rows.start - first, rows.stop - first)


def in_strips(
    work: Callable[..., Sequence[np.ndarray]], inputs: Sequence[np.ndarray], length: int, reach: int, zoom: int = 1
) -> list[np.ndarray]:
    """`work(*inputs)`, a strip at a time on every core, so that what lies between its layers is never held whole.

    Every array has a whole multiple of `length` rows. On that scale, an output depends on the inputs within `reach`
    rows, and the layers work at `zoom` times the resolution. `work` must not change its inputs.
    """
    lock, outputs = threading.Lock(), list[np.ndarray]()

    def zoomed(array: np.ndarray, rows: slice, of: int) -> np.ndarray:
        return array[rows.start * len(array) // of : rows.stop * len(array) // of]

    def strip(rows: slice) -> None:
        outer, inner = widened(rows, reach, length)
        with np.errstate(all="ignore"):
            results, count = work(*(zoomed(each, outer, length) for each in inputs)), outer.stop - outer.start
        with lock:
            if not outputs:
                outputs.extend(np.empty((len(each) // count * length, *each.shape[1:]), each.dtype) for each in results)
        for output, result in zip(outputs, results, strict=True):
            zoomed(output, rows, length)[...] = zoomed(result, inner, count)

    in_threads(strip, spans(length, STRIP_ROWS // zoom))
    return outputs
