"""Choosing the residual layer's symbols, and writing them."""

from collections.abc import Iterator

import numpy as np

from ....models.distribution import FRACTION_BITS, ONE
from ...common.threads import in_threads
from ...common.tiling import Window
from ...entropy import Encoder
from ..bitstream.context import Batch
from ..bitstream.residual import Prediction, ResidualLayer, residual_tiles
from . import viterbi
from .scene import Scene

#: The rounding that gives the least error. One under it draws symbols towards zero, which saves bits.
NEAREST = ONE // 2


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

    streams = in_threads(tile, residual_tiles(scene.shape))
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
