"""Choosing the residual layer's symbols, and writing them."""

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
from .scene import Scene

#: The rounding that gives the least error. One under it draws symbols towards zero, which saves bits.
NEAREST = ONE // 2
_WINDOW, _SEAM, _ACROSS, _PER_COLLAGE = 96, 8, 4, 16

Kept = TypeVar("Kept")


def _symbols(prediction: Prediction, samples: np.ndarray, rounding: int) -> np.ndarray:
    companding = prediction.companding
    wanted = companding.of_samples(samples[prediction.where]).ravel()
    if companding.lossless:
        return (wanted >> FRACTION_BITS) >> prediction.shift
    # Clipped samples must stay clipped, so they are always rounded to the nearest.
    distance, bias = wanted - prediction.mean, np.where(wanted >= companding.top, np.int32(NEAREST), np.int32(rounding))
    symbols = np.sign(distance) * ((np.abs(distance) + bias) >> FRACTION_BITS)
    leaning = distance - ((distance.clip(-ONE, ONE) * (NEAREST - bias)) >> FRACTION_BITS)
    symbols[prediction.steered] = viterbi.quantise(leaning[prediction.steered])
    return symbols


def encode_residual(
    layer: ResidualLayer, scene: Scene, rounding: int = NEAREST, lattice: np.ndarray | None = None
) -> tuple[list[bytes], np.ndarray]:
    """Each tile's stream, and the mosaic as it will decode. A layer's outliers must be out of `scene` already."""
    decoded, kernel = np.empty_like(scene.mosaic), layer.kernel()

    def tile(window: Window) -> bytes:
        encoder = Encoder(layer.bank)

        def exchange(prediction: Prediction) -> np.ndarray:
            return prediction.code(encoder, _symbols(prediction, scene.mosaic[window], rounding))

        if kernel:
            kernel.walk(window, scene.base, scene.guide, decoded, encoder, scene.mosaic, rounding, lattice=lattice)
        else:
            own = None if lattice is None else lattice[window]
            decoded[window] = layer.walk(scene.base[window], scene.guide[window], exchange, own)
        return encoder.finish()

    streams = in_threads(tile, residual_tiles(scene.shape), "encoding")
    if layer.outliers:
        layer.outliers.restore(decoded)
    return streams, decoded


def trace_residual(layer: ResidualLayer, scene: Scene) -> Iterator[tuple[Batch, np.ndarray]]:
    """What the network is given while `scene` is encoded as one tile: each batch, with its samples' true values."""
    batches: list[Batch] = []

    def exchange(prediction: Prediction) -> np.ndarray:
        if prediction.batch is not None:
            batches.append(prediction.batch)
        return _symbols(prediction, scene.mosaic, NEAREST)

    if kernel := layer.kernel():
        batches += kernel.batches(scene.base, scene.guide, scene.mosaic, NEAREST)
    else:
        layer.walk(scene.base, scene.guide, exchange)
    for batch in batches:
        yield batch, layer.compandings[batch.of.plane].of_samples(scene.mosaic[batch.of.where]).ravel()


def _windows(shape: tuple[int, ...], count: int) -> list[Window]:
    """Evenly spread, by the two-dimensional golden ratio."""
    count = min(count, -(-shape[0] * shape[1] // _WINDOW**2))
    shares = (0.5 + np.arange(count)[:, None] * [0.7548777, 0.5698403]) % 1
    corners = 2 * (shares * (np.maximum(np.subtract(shape, _WINDOW), 0) // 2 + 1)).astype(int)
    return [np.s_[top : top + _WINDOW, left : left + _WINDOW] for top, left in corners.tolist()]


def _away_from_seams(length: int, window: int) -> np.ndarray:
    """Along one side of a collage. Without a guide, the jumps at its seams are larger than any in the picture."""
    places = np.arange(length) % window
    return (np.minimum(places, window - 1 - places) >= _SEAM) | (length == window)


def trace_windows(
    layer: ResidualLayer, scene: Scene, count: int, keep: Callable[[Batch, np.ndarray], Kept]
) -> tuple[list[Kept], float]:
    """What `keep` makes of each traced batch of up to `count` windows, and the share of the scene that those cover."""
    windows = _windows(scene.shape, count)

    def gather(start: int) -> list[tuple[Kept, int]]:
        own, found = windows[start : start + _PER_COLLAGE], []
        collage = scene.collage(own, math.gcd(len(own), _ACROSS))
        inside = np.outer(*map(_away_from_seams, collage.shape, scene.mosaic[own[0]].shape))
        for batch, values in trace_residual(layer, collage):
            places = np.flatnonzero(inside[batch.of.where])
            arrays = (
                each.take(places, -1) for each in (batch.features, batch.reference, batch.spread, batch.log_spread)
            )
            found.append((keep(Batch(batch.of, *arrays), values[places]), len(places)))
        return found

    gathered = [each for found in in_threads(gather, range(0, len(windows), _PER_COLLAGE)) for each in found]
    return [kept for kept, count in gathered if count], min(sum(count for _, count in gathered) / scene.mosaic.size, 1)
