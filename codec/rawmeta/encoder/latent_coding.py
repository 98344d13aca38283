"""Coding one scene with the latent, at as many steps as a search asks for."""

import dataclasses
import math
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np

from ....formats.checkpoint import Checkpoint
from ....formats.distribution import ONE
from ....models.rawmeta.settings import MASK_STEPS, STEP_RATIOS
from ...common.blas_threads import in_threads
from ...common.chunks import RAW_LATENT, RAW_LATENT_TILE
from ...common.tiling import Window
from ...entropy import Encoder
from ..bitstream.guide_summary import GuideStatistics
from ..bitstream.latent import LatentLayer, latent_tiles, under
from ..bitstream.latent_context import Step, Symbols, Wanted
from ..bitstream.mosaic import Sensor
from ..bitstream.output_filter import OutputFilter
from ..networks import load_latent
from .analysis import load_analysis
from .output_filter_fit import fit_output_filter, products
from .scene import Coded, Scene

#: Bits per sample that the latent pays to avoid an error of one step.
LAMBDA = 6.0
#: An analysis and an output filter serve for steps within this many doublings of their own.
_REUSE = 0.25
_SYMBOL_LIMIT = 1 << 11


def quantise(wanted: Wanted, step: Step) -> np.ndarray:
    """The nearest symbols, but zero within the dead zone."""
    exact = (wanted.latent[step.where].astype(np.float64) * ONE - step.mean) / step.width
    return np.where(np.abs(exact) > wanted.threshold, np.rint(exact.clip(-_SYMBOL_LIMIT, _SYMBOL_LIMIT)), 0)


def _serves(own: float, wanted: float) -> bool:
    return abs(math.log2(wanted / own)) <= _REUSE


class LatentCoder:
    """It keeps what one attempt of a search can hand to the next."""

    def __init__(self, checkpoint: Checkpoint, device: str, sensor: Sensor, scene: Scene, typical: int) -> None:
        self._scene, self._analysis = scene, load_analysis(checkpoint, device)
        self._layer = LatentLayer(load_latent(checkpoint, device), sensor, scene.base, scene.guide, typical, typical)
        # Each with the step, or the ratio, that it was made for.
        self._guided: tuple[int, Window, Any] | None = None
        self._analysed: tuple[int, np.ndarray] | None = None
        self._filter: tuple[float, OutputFilter | None] | None = None

    @cached_property
    def _statistics(self) -> list[GuideStatistics]:
        return in_threads(self._layer.statistics, latent_tiles(self._scene.shape))

    def _guide(self, layer: LatentLayer, window: Window) -> Any:
        """The guide network's last result is kept. Up to about 6 MP, that covers the whole picture."""
        if self._guided is None or self._guided[:2] != (layer.step, window):
            self._guided = None
            self._guided = layer.step, window, layer.guided(window)
        return self._guided[2]

    def analyse(self, layer: LatentLayer) -> np.ndarray:
        """The latent in steps, not yet quantised."""
        latent, sensor = np.empty(layer.shape, np.float32), layer.sensor
        for part in layer.transform_tiles:
            light = np.subtract(under(self._scene.mosaic, part.outer), sensor.black_level, dtype=np.float32)
            light /= sensor.white_level - sensor.black_level
            latent[part.core] = self._analysis.latent(light, self._guide(layer, part.outer))[part.inner]
        return latent if np.isfinite(latent).all() else np.nan_to_num(latent, posinf=0, neginf=0)

    def encode(self, layer: LatentLayer, threshold: float) -> tuple[list[bytes], np.ndarray]:
        """Each tile's stream, and the latent as it will decode. Elements within `threshold` bins take their means."""
        if self._analysed is None or not _serves(self._analysed[0], layer.step):
            self._analysed = None
            self._analysed = layer.step, self.analyse(layer)
        (own_step, latent), values = self._analysed, np.empty(layer.shape, np.int32)

        def tile(job: tuple[Window, GuideStatistics]) -> bytes:
            (window, statistics), encoder = job, Encoder()
            own, summary = latent[window] * (own_step / layer.step), statistics.summary(layer.step, layer.typical)
            hyper = Symbols(encoder, MASK_STEPS, Wanted(self._analysis.hyper_latent(own, summary), 0, quantise))
            first = Symbols(encoder, layer.mask_steps, Wanted(own, threshold, quantise))
            values[window] = layer.networks.entropy.walk(summary, hyper, first)
            return encoder.finish()

        return in_threads(tile, zip(latent_tiles(self._scene.shape), self._statistics, strict=True), "encoding"), values

    def code(self, ratio: float, threshold: float, deserves_filter: Callable[[Coded], bool]) -> Coded:
        """At a step of `ratio` times the base's typical residual. `deserves_filter` sees the result without one."""
        # Past the widest step that the network knows, the dead zone widens and mask steps are dropped.
        excess = max(ratio / STEP_RATIOS[1], 1)
        step, mask_steps = round(self._layer.typical * ratio / excess), MASK_STEPS - int(math.log2(excess))
        layer = dataclasses.replace(self._layer, step=max(step, 1), mask_steps=max(mask_steps, 1))
        streams, values = self.encode(layer, threshold * excess)
        guided = partial(self._guide, layer)

        def coded(last: OutputFilter | None) -> Coded:
            own = dataclasses.replace(layer, output_filter=last)
            return Coded(RAW_LATENT, own.to_bytes(), RAW_LATENT_TILE, streams, lambda: own.synthesise(values, guided))

        if self._filter is None or not _serves(self._filter[0], ratio):
            if not deserves_filter(plain := coded(None)):
                return plain
            sums = products(layer, values, self._scene.mosaic, guided)
            self._filter = ratio, fit_output_filter(sums, LAMBDA / excess**2)
        return coded(self._filter[1])
