"""`rawmeta inspect`: where a sidecar's bits go, how finely and in what order it codes, and what error is left."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch

from ..base.errors import TriptychError
from ..batch.pairs import pair_of
from ..codec import rawmeta
from ..codec.common import chunks
from ..codec.common.tiling import Window
from ..codec.common.weights import CheckpointPath
from ..codec.rawmeta.api import OpenedSidecar, open_sidecar
from ..codec.rawmeta.bitstream.latent import LatentLayer
from ..codec.rawmeta.bitstream.latent_context import CodingPass
from ..codec.rawmeta.bitstream.residual import residual_tiles
from ..codec.rawmeta.bitstream.residual_network import head_index
from ..codec.rawmeta.encoder.guided_mosaic import GuidedMosaic
from ..codec.rawmeta.encoder.residual_coding import trace_residual
from ..codec.rawmeta.encoder.residual_layer import remove_outliers
from ..formats.distribution import MIN_LOG_SCALE, ONE, SCALES_PER_OCTAVE
from ..formats.rawmeta_constants import BLOCK
from ..models.rate import logistic_bits, scale_from_log
from .plots import new_figure, png_bytes, show_image

#: The side, in samples, of the corner in which the residual layer's order is shown.
_ORDER_CORNER = 48


@dataclass(frozen=True)
class _CodingMaps:
    """The planes that the figure shows of how a sidecar was coded."""

    #: The decoded mosaic.
    mosaic: np.ndarray
    #: The estimated bits per sample.
    bits: np.ndarray
    #: The size of the quantiser's step.
    step_sizes: np.ndarray
    step_sizes_title: str
    #: When each position is coded.
    order: np.ndarray
    order_title: str


def _estimate_bits(residual: np.ndarray, scale_index: np.ndarray) -> np.ndarray:
    """Return the bits that each `residual` costs under a logistic distribution, whose table is `scale_index`."""
    scale = scale_from_log(torch.from_numpy(scale_index / SCALES_PER_OCTAVE + MIN_LOG_SCALE))
    return logistic_bits(torch.from_numpy(residual.astype(np.float32)), scale).numpy()


def _block_means(plane: np.ndarray) -> np.ndarray:
    """Shrink a plane to the means of its `BLOCK` x `BLOCK` squares. Its edges are repeated to fill the last ones."""
    plane = np.pad(plane, [(0, -side % BLOCK) for side in plane.shape], mode="edge")
    return plane.reshape(len(plane) // BLOCK, BLOCK, -1, BLOCK).mean((1, 3))


def _latent_maps(sidecar: OpenedSidecar, layer: LatentLayer) -> _CodingMaps:
    """Decode the latent `layer` of an opened `sidecar`, and map the bits, bin width and order of each position.

    An opened sidecar is one that has been read together with its guide, so that its base is known.
    """
    bits, bin_widths, order = np.zeros((3, *layer.shape[:2]))

    def record(tile: Window, step: CodingPass, symbols: np.ndarray) -> None:
        """Enter into the maps the `symbols`, (positions, channels), that one `step` of decoding gave within `tile`."""
        is_coded = step.index < layer.mask_steps
        bits[tile][step.where] = _estimate_bits(symbols, step.scale_index).mean(1) if is_coded else 0
        bin_widths[tile][step.where] = step.width.mean(1) / ONE
        order[tile][step.where] = step.index + 1

    mosaic = layer.decode(sidecar.container.all(chunks.RAW_LATENT_TILE), record)
    return _CodingMaps(
        mosaic,
        bits,
        step_sizes=bin_widths,
        step_sizes_title="mean bin width, in steps",
        order=order,
        order_title="order masks: the step that codes each position",
    )


def _residual_maps(sidecar: OpenedSidecar, device: str) -> _CodingMaps:
    """Decode an opened `sidecar` that uses the residual layer on `device`, and map its bits, step sizes and order.

    The bits come from running the context model again on the decoded samples, which gives very nearly the same cost.
    An opened sidecar is one that has been read together with its guide, so that its base is known.
    """
    layer = sidecar.residual_layer()
    mosaic = sidecar.mosaic(device)
    companding = layer.companding
    scene = remove_outliers(GuidedMosaic(mosaic, sidecar.base, sidecar.warped), layer.outliers)
    bits, order = np.zeros((2, *mosaic.shape), np.float32)
    for tile in residual_tiles(mosaic.shape):
        for batch, values in trace_residual(layer, scene.collage([tile])):
            coding_pass = batch.coding_pass
            predictor = layer.predictors[head_index(coding_pass)]
            mean, scale_index = predictor(batch, layer.compandings[coding_pass.plane].top)
            residual = (values - mean) / ONE
            if not companding.lossless:
                residual = np.rint(residual)
            pass_bits = bits[tile][coding_pass.where]
            pass_bits[...] = _estimate_bits(residual, scale_index).reshape(pass_bits.shape)
            # The whole part shows the plane, and the fraction the level within it.
            order[tile][coding_pass.where] = coding_pass.plane + 1 + 0.5 ** (coding_pass.level + 1)
    return _CodingMaps(
        mosaic,
        _block_means(bits),
        step_sizes=companding.step.in_samples(_block_means(mosaic) - sidecar.sensor.black_level),
        step_sizes_title="step, in samples",
        order=order[:_ORDER_CORNER, :_ORDER_CORNER],
        order_title="order of passes, in the top left corner",
    )


def _difference_in_decibels(first: np.ndarray, second: np.ndarray, white: int) -> np.ndarray:
    """Return the mean squared difference of two mosaics in each block, in dB relative to the value `white`."""
    return 10 * np.log10(_block_means(np.square((first - second) / np.float32(white))) + 1e-10)


def draw(
    jpeg: Path, sidecar: Path, raw: Path | None, checkpoint: CheckpointPath, device: str, max_pixels: int
) -> bytes:
    """Decode `sidecar` with its guide `jpeg`, and return a PNG figure of how it was coded.

    The error is drawn against the original `raw`, which is sought beside the sidecar if it is None. `checkpoint`,
    `device` and `max_pixels` are as for `rawmeta.decode`.
    That is, they give the weights, where the networks run, and the most pixels to accept.
    """
    opened = open_sidecar(jpeg, sidecar, checkpoint, max_pixels)
    sensor = opened.sensor
    latent_layer = opened.latent_layer(device)
    maps = _latent_maps(opened, latent_layer) if latent_layer else _residual_maps(opened, device)
    decoded = sensor.to_fine(maps.mosaic)

    figure, panels = new_figure(2, 3, (5.5, 4))
    guide_axes, bits_axes, steps_axes, order_axes, correction_axes, error_axes = panels.ravel()
    show_image(guide_axes, opened.warped, "the JPEG, laid over the sensor", colour_bar=False)
    show_image(bits_axes, maps.bits, f"bits per sample: {maps.bits.mean():.4f}", cmap="magma")
    show_image(steps_axes, maps.step_sizes, maps.step_sizes_title)
    show_image(order_axes, maps.order, maps.order_title, interpolation="nearest")
    correction = _difference_in_decibels(decoded, opened.base, sensor.fine_white)
    show_image(correction_axes, correction, "what the sidecar adds to the JPEG, dB", cmap="inferno")

    raw = raw or pair_of(sidecar).raw
    if raw:
        samples = rawmeta.read_raw(raw, max_pixels).samples
        if samples.shape != sensor.from_mosaic(maps.mosaic).shape:
            raise TriptychError("it is not the sidecar's raw", "pass the right one as --raw", raw)
        error = _difference_in_decibels(decoded, sensor.to_fine(sensor.to_mosaic(samples)), sensor.fine_white)
        show_image(error_axes, error, "error, dB", cmap="inferno")
    else:
        show_image(error_axes, np.ones((1, 1, 3)), "error: pass --raw to see it", colour_bar=False)
    return png_bytes(figure)
