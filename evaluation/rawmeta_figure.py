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
from ..codec.rawmeta.api import Opened, open_sidecar
from ..codec.rawmeta.bitstream.latent import LatentLayer
from ..codec.rawmeta.bitstream.latent_context import Step
from ..codec.rawmeta.bitstream.residual import residual_tiles
from ..codec.rawmeta.bitstream.residual_network import head_of
from ..codec.rawmeta.encoder.residual_coding import trace_residual
from ..codec.rawmeta.encoder.residual_layer import without_outliers
from ..codec.rawmeta.encoder.scene import Scene
from ..formats.distribution import MIN_LOG_SCALE, ONE, SCALES_PER_OCTAVE
from ..models.rate import logistic_bits, scale_of
from ..models.rawmeta.settings import BLOCK
from .plots import new_figure, png_bytes, show

_ORDER_CORNER = 48


@dataclass(frozen=True)
class _Maps:
    mosaic: np.ndarray
    bits: np.ndarray
    widths: np.ndarray
    order: np.ndarray
    width_title: str
    order_title: str


def _bits(error: np.ndarray, scale_index: np.ndarray) -> np.ndarray:
    scale = scale_of(torch.from_numpy(scale_index / SCALES_PER_OCTAVE + MIN_LOG_SCALE))
    return logistic_bits(torch.from_numpy(error.astype(np.float32)), scale).numpy()


def _block_means(values: np.ndarray) -> np.ndarray:
    values = np.pad(values, [(0, -side % BLOCK) for side in values.shape], mode="edge")
    return values.reshape(len(values) // BLOCK, BLOCK, -1, BLOCK).mean((1, 3))


def _of_latent(opened: Opened, layer: LatentLayer) -> _Maps:
    bits, widths, order = np.zeros((3, *layer.shape[:2]))

    def observe(window: Window, step: Step, symbols: np.ndarray) -> None:
        bits[window][step.where] = _bits(symbols, step.scale_index).mean(1) * (step.index < layer.mask_steps)
        widths[window][step.where], order[window][step.where] = step.width.mean(1) / ONE, step.index + 1

    mosaic = layer.decode(opened.container.all(chunks.RAW_LATENT_TILE), observe)
    return _Maps(
        mosaic, bits, widths, order, "mean bin width, in steps", "order masks: the step that codes each position"
    )


def _of_residual(opened: Opened, device: str) -> _Maps:
    """The decoded samples are walked through once more, which gives the same probabilities or very nearly."""
    layer, mosaic = opened.residual_layer(), opened.mosaic(device)
    bits, order = np.zeros((2, *mosaic.shape), np.float32)
    scene, companding = without_outliers(Scene(mosaic, opened.base, opened.warped), layer.outliers), layer.companding
    for window in residual_tiles(mosaic.shape):
        for batch, values in trace_residual(layer, scene.collage([window])):
            mean, scale = layer.predictors[head_of(batch.of)](batch, layer.compandings[batch.of.plane].top)
            error, place = (values - mean) / ONE, bits[window][batch.of.where]
            place[...] = _bits(error if companding.lossless else np.rint(error), scale).reshape(place.shape)
            order[window][batch.of.where] = batch.of.plane + 1 + 0.5 ** (batch.of.level + 1)
    steps = companding.step.in_samples(_block_means(mosaic) - opened.sensor.black_level)
    corner = order[:_ORDER_CORNER, :_ORDER_CORNER]
    return _Maps(
        mosaic, _block_means(bits), steps, corner, "step, in samples", "order of passes, in the top left corner"
    )


def draw(
    jpeg: Path, sidecar: Path, raw: Path | None, checkpoint: CheckpointPath, device: str, max_pixels: int
) -> bytes:
    opened = open_sidecar(jpeg, sidecar, checkpoint, max_pixels)
    sensor, layer = opened.sensor, opened.latent_layer(device)
    maps = _of_latent(opened, layer) if layer else _of_residual(opened, device)

    def error(first: np.ndarray, second: np.ndarray) -> np.ndarray:
        return 10 * np.log10(_block_means(np.square((first - second) / np.float32(sensor.fine_white))) + 1e-10)

    figure, panels = new_figure(2, 3, (5.5, 4))
    guide, bits, widths, order, mended, left = panels.ravel()
    show(guide, opened.warped, "the JPEG, laid over the sensor", bar=False)
    show(bits, maps.bits, f"bits per sample: {maps.bits.mean():.4f}", cmap="magma")
    show(widths, maps.widths, maps.width_title)
    show(order, maps.order, maps.order_title, interpolation="nearest")
    show(mended, error(sensor.fine(maps.mosaic), opened.base), "what the sidecar adds to the JPEG, dB", cmap="inferno")
    if raw := raw or pair_of(sidecar).raw:
        samples = rawmeta.read_raw(raw, max_pixels).samples
        if samples.shape != sensor.from_mosaic(maps.mosaic).shape:
            raise TriptychError("it is not the sidecar's raw", "pass the right one as --raw", raw)
        show(left, error(sensor.fine(maps.mosaic), sensor.fine(sensor.to_mosaic(samples))), "error, dB", cmap="inferno")
    else:
        show(left, np.ones((1, 1, 3)), "error: pass --raw to see it", bar=False)
    return png_bytes(figure)
