"""Choosing the residual layer's symbols and writing them; and tracing what its network is given, for fits."""

import math
from collections.abc import Callable, Iterator
from typing import TypeVar

import numpy as np

from ....formats.distribution import FRACTION_BITS, ONE
from ...common.blas_threads import in_threads
from ...common.tiling import Window
from ...entropy import Encoder
from ..bitstream.context import Batch
from ..bitstream.residual import Prediction, ResidualLayer, residual_tiles
from . import viterbi
from .guided_mosaic import GuidedMosaic

#: The rounding offset that gives the least error. A smaller one draws symbols towards zero, which saves bits.
ROUND_TO_NEAREST = ONE // 2

#: Fits learn from square windows of this side, which are traced in collages.
_WINDOW_SIDE = 96
_WINDOWS_PER_COLLAGE = 16
_MAX_WINDOWS_ACROSS = 4
#: Samples nearer than this to a window's edge are not learned from.
_SEAM_WIDTH = 8
#: The steps of the R2 low-discrepancy sequence, which is the golden ratio's counterpart in two dimensions.
_R2_STEPS = (0.7548777, 0.5698403)

Extracted = TypeVar("Extracted")


def _choose_symbols(prediction: Prediction, samples: np.ndarray, rounding: int) -> np.ndarray:
    """Quantise those of a tile's `samples` that `prediction` covers, and return their symbols.

    `rounding` is added to a distance from the mean before it is truncated; `ONE` would be a whole step. Lossless
    coding ignores it.
    """
    companding = prediction.companding
    values = companding.compand(samples[prediction.where]).ravel()
    if companding.lossless:
        return (values >> FRACTION_BITS) >> prediction.lattice.shift
    distance = values - prediction.mean
    # Clipped samples must stay clipped, so they are always rounded to the nearest.
    offset = np.where(values >= companding.top, np.int32(ROUND_TO_NEAREST), np.int32(rounding))
    symbols = np.sign(distance) * ((np.abs(distance) + offset) >> FRACTION_BITS)
    # The trellis has no rounding offset, so its inputs are drawn towards zero instead.
    shrunk = distance - ((distance.clip(-ONE, ONE) * (ROUND_TO_NEAREST - offset)) >> FRACTION_BITS)
    symbols[prediction.trellis_indices] = viterbi.quantise(shrunk[prediction.trellis_indices])
    return symbols


def encode_residual(
    layer: ResidualLayer, picture: GuidedMosaic, rounding: int = ROUND_TO_NEAREST, lattice: np.ndarray | None = None
) -> tuple[list[bytes], np.ndarray]:
    """Code `picture` with the residual `layer`, and return each tile's stream and the mosaic as it will decode.

    The layer's outliers must already be removed from `picture`. `rounding` is the quantiser's rounding offset, with
    `ONE` as a step. For lossless coding, `lattice` may give each sample's known step plus its offset.
    """
    decoded = np.empty_like(picture.mosaic)
    kernel = layer.kernel()

    def encode_tile(window: Window) -> bytes:
        """Encode the mosaic's samples in `window`, and return their ANS stream. This also fills `decoded` there."""
        encoder = Encoder(layer.table_set)

        def write_symbols(prediction: Prediction) -> np.ndarray:
            return prediction.code(encoder, _choose_symbols(prediction, picture.mosaic[window], rounding))

        if kernel:
            kernel.walk(
                window, picture.base, picture.guide, decoded, encoder, picture.mosaic, rounding, lattice=lattice
            )
        else:
            tile_lattice = None if lattice is None else lattice[window]
            decoded[window] = layer.walk(picture.base[window], picture.guide[window], write_symbols, tile_lattice)
        return encoder.finish()

    streams = in_threads(encode_tile, residual_tiles(picture.shape), "encoding")
    if layer.outliers:
        layer.outliers.restore(decoded)
    return streams, decoded


def trace_residual(layer: ResidualLayer, picture: GuidedMosaic) -> Iterator[tuple[Batch, np.ndarray]]:
    """Run the residual `layer`'s encoder over `picture` as one tile, without writing anything.

    Yield each batch of inputs that the network was given, with the true companded values of the batch's samples.
    """
    batches: list[Batch] = []

    def record_batch(prediction: Prediction) -> np.ndarray:
        """Keep the network's inputs from one pass's `prediction`, and return its symbols, rounded to the nearest."""
        if prediction.batch is not None:
            batches.append(prediction.batch)
        return _choose_symbols(prediction, picture.mosaic, ROUND_TO_NEAREST)

    kernel = layer.kernel()
    if kernel:
        batches += kernel.batches(picture.base, picture.guide, picture.mosaic, ROUND_TO_NEAREST)
    else:
        layer.walk(picture.base, picture.guide, record_batch)
    for batch in batches:
        yield batch, layer.compandings[batch.coding_pass.plane].compand(picture.mosaic[batch.coding_pass.where]).ravel()


def _spread_windows(shape: tuple[int, ...], count: int) -> list[Window]:
    """Spread `count` square windows with even corners over a mosaic of `shape`, or fewer if fewer have its area."""
    count = min(count, math.ceil(shape[0] * shape[1] / _WINDOW_SIDE**2))
    fractions = (0.5 + np.arange(count)[:, None] * _R2_STEPS) % 1
    even_places = np.maximum(np.subtract(shape, _WINDOW_SIDE), 0) // 2 + 1
    corners = 2 * (fractions * even_places).astype(int)
    return [np.s_[top : top + _WINDOW_SIDE, left : left + _WINDOW_SIDE] for top, left in corners.tolist()]


def _away_from_seams(length: int, window_length: int) -> np.ndarray:
    """Mark the places along a collage's side of `length` that are not near an edge of its windows of `window_length`.

    A side of one window is marked whole. Without a guide, the jumps at the seams are larger than any in the picture.
    """
    places = np.arange(length) % window_length
    return (np.minimum(places, window_length - 1 - places) >= _SEAM_WIDTH) | (length == window_length)


def trace_windows(
    layer: ResidualLayer, picture: GuidedMosaic, count: int, extract: Callable[[Batch, np.ndarray], Extracted]
) -> tuple[list[Extracted], float]:
    """Gather training data for the residual `layer`'s network from up to `count` windows of `picture`.

    `extract` is given each batch of network inputs and its samples' true companded values. Return its results for
    the batches that are not empty, and the share of the picture's samples that those hold.
    """
    windows = _spread_windows(picture.shape, count)

    def trace_collage(start: int) -> list[tuple[Extracted, int]]:
        """Trace a collage of the windows from index `start` on, and give each batch's result and sample count."""
        members = windows[start : start + _WINDOWS_PER_COLLAGE]
        collage = picture.collage(members, math.gcd(len(members), _MAX_WINDOWS_ACROSS))
        usable = np.outer(*map(_away_from_seams, collage.shape, picture.mosaic[members[0]].shape))
        results = []
        for batch, values in trace_residual(layer, collage):
            places = np.flatnonzero(usable[batch.coding_pass.where])
            arrays = batch.features, batch.reference, batch.spread, batch.log_spread
            usable_batch = Batch(batch.coding_pass, *(array.take(places, -1) for array in arrays))
            results.append((extract(usable_batch, values[places]), len(places)))
        return results

    by_collage = in_threads(trace_collage, range(0, len(windows), _WINDOWS_PER_COLLAGE))
    traced = [pair for pairs in by_collage for pair in pairs]
    share = min(sum(size for _, size in traced) / picture.mosaic.size, 1)
    return [result for result, size in traced if size], share
