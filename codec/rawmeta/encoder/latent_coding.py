"""Coding one picture with the latent, at as many quantiser steps as a search asks for.

Steps and the typical residual are integers in `1 / STEP_UNIT` of the sensor's fine units, as in `LatentLayer`.
"""

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from ....formats.checkpoint import Checkpoint
from ....formats.distribution import ONE
from ....formats.rawmeta_constants import MASK_STEPS
from ....models.rawmeta.settings import STEP_RATIOS
from ...common.blas_threads import in_threads
from ...common.chunks import RAW_LATENT, RAW_LATENT_TILE
from ...common.tiling import Window
from ...entropy import Encoder
from ..bitstream.guide_summary import GuideStatistics
from ..bitstream.latent import LatentLayer, latent_tiles, samples_under
from ..bitstream.latent_context import CodingPass, LatentToCode, SymbolCoder
from ..bitstream.mosaic import Sensor
from ..bitstream.output_filter import OutputFilter
from ..networks import load_latent
from .analysis import load_analysis
from .guided_mosaic import CodedLayer, GuidedMosaic
from .output_filter_fit import filter_normal_equations, fit_output_filter

#: The Lagrange multiplier: the bits a sample that the latent pays to avoid a mean squared error of one step squared.
LAMBDA = 6.0
#: An analysis and an output filter are reused for steps within this many doublings of the one that they were made at.
_REUSE_DOUBLINGS = 0.25
_SYMBOL_LIMIT = 1 << 11


def quantise(source: LatentToCode, coding_pass: CodingPass) -> np.ndarray:
    """Quantise the `source` latent at the positions of one `coding_pass`, and return symbols (positions, channels).

    A symbol is the nearest whole number of bins from the predicted mean, but zero within the source's dead zone.
    """
    in_bins = (source.latent[coding_pass.where].astype(np.float64) * ONE - coding_pass.mean) / coding_pass.width
    return np.where(np.abs(in_bins) > source.dead_zone, np.rint(in_bins.clip(-_SYMBOL_LIMIT, _SYMBOL_LIMIT)), 0)


def _can_reuse(cached_step: float, step: float) -> bool:
    """Say whether a result that was made at the quantiser step `cached_step` is near enough to serve at `step`."""
    return abs(math.log2(step / cached_step)) <= _REUSE_DOUBLINGS


@dataclass(frozen=True)
class _CachedGuideOutputs:
    """What the guide network gave for a window of latent positions, at one step."""

    step: int
    window: Window
    outputs: Any


@dataclass(frozen=True)
class _CachedAnalysis:
    """The whole picture's unquantised latent, in units of `step`."""

    step: int
    latent: np.ndarray


@dataclass(frozen=True)
class _CachedFilter:
    """The output filter that was fitted at a step of `step_ratio` typical residuals; None if none paid."""

    step_ratio: float
    output_filter: OutputFilter | None


class LatentEncoder:
    """Codes one picture with the latent, and keeps what one attempt of a search can hand to the next."""

    def __init__(
        self, checkpoint: Checkpoint, device: str, sensor: Sensor, picture: GuidedMosaic, typical_residual: int
    ) -> None:
        """Load the networks on `device`. `typical_residual` is the base's usual error, in the same units as a step."""
        self._picture = picture
        self._analysis = load_analysis(checkpoint, device)
        networks = load_latent(checkpoint, device)
        # Each attempt replaces this layer's step.
        self._layer = LatentLayer(networks, sensor, picture.base, picture.guide, typical_residual, typical_residual)
        self._cached_guide: _CachedGuideOutputs | None = None
        self._cached_analysis: _CachedAnalysis | None = None
        self._cached_filter: _CachedFilter | None = None

    @cached_property
    def _tile_statistics(self) -> list[GuideStatistics]:
        """The statistics of the guide in each tile, for the context model. They do not depend on the step."""
        return in_threads(self._layer.guide_statistics, latent_tiles(self._picture.shape))

    def _run_guide_network(self, layer: LatentLayer, window: Window) -> Any:
        """Run the guide network at the `layer`'s step on a `window` of latent positions, unless it has just done so.

        Only the last result is cached. Up to about 6 megapixels, one window covers the whole picture.
        """
        if self._cached_guide is None or (self._cached_guide.step, self._cached_guide.window) != (layer.step, window):
            self._cached_guide = None  # Free its memory first.
            self._cached_guide = _CachedGuideOutputs(layer.step, window, layer.run_guide_network(window))
        return self._cached_guide.outputs

    def analyse(self, layer: LatentLayer) -> np.ndarray:
        """Run the analysis network, and return the unquantised latent (rows, columns, channels) in `layer`'s steps."""
        sensor = layer.sensor
        latent = np.empty(layer.shape, np.float32)
        for tile in layer.transform_tiles:
            light = np.subtract(samples_under(self._picture.mosaic, tile.outer), sensor.black_level, dtype=np.float32)
            light /= sensor.white_level - sensor.black_level
            latent[tile.core] = self._analysis.latent(light, self._run_guide_network(layer, tile.outer))[tile.inner]
        return latent if np.isfinite(latent).all() else np.nan_to_num(latent, posinf=0, neginf=0)

    def encode(self, layer: LatentLayer, dead_zone: float) -> tuple[list[bytes], np.ndarray]:
        """Quantise and entropy-code the picture's latent at the `layer`'s step.

        Elements within `dead_zone` bins of their predicted means take those means. Return each tile's stream, and the
        fixed-point latent as it will decode.
        """
        if self._cached_analysis is None or not _can_reuse(self._cached_analysis.step, layer.step):
            self._cached_analysis = None  # Free its memory first.
            self._cached_analysis = _CachedAnalysis(layer.step, self.analyse(layer))
        analysis = self._cached_analysis
        decoded = np.empty(layer.shape, np.int32)

        def encode_tile(tile: tuple[Window, GuideStatistics]) -> bytes:
            """Quantise and encode one `tile`, given as its window of the latent and the guide's statistics there.

            Return its ANS stream, and put what a decoder will get into `decoded`.
            """
            window, statistics = tile
            encoder = Encoder()
            latent = analysis.latent[window] * (analysis.step / layer.step)
            summary = statistics.summary(layer.step, layer.typical_residual)
            hyper_latent = self._analysis.hyper_latent(latent, summary)
            hyper_symbols = SymbolCoder(encoder, MASK_STEPS, LatentToCode(hyper_latent, 0, quantise))
            symbols = SymbolCoder(encoder, layer.mask_steps, LatentToCode(latent, dead_zone, quantise))
            decoded[window] = layer.networks.entropy.code_tile(summary, hyper_symbols, symbols)
            return encoder.finish()

        tiles = zip(latent_tiles(self._picture.shape), self._tile_statistics, strict=True)
        return in_threads(encode_tile, tiles, "encoding"), decoded

    def code(self, step_ratio: float, dead_zone: float, deserves_filter: Callable[[CodedLayer], bool]) -> CodedLayer:
        """Code the picture at a step of `step_ratio` times the base's typical residual, with a `dead_zone` in bins.

        Fitting a new output filter is slow, so it is done only if `deserves_filter` accepts the result without one.
        """
        # Past the widest step that the network was trained for, the dead zone widens and passes are dropped instead.
        excess = max(step_ratio / STEP_RATIOS[1], 1)
        step = max(round(self._layer.typical_residual * step_ratio / excess), 1)
        mask_steps = max(MASK_STEPS - int(math.log2(excess)), 1)
        layer = dataclasses.replace(self._layer, step=step, mask_steps=mask_steps)
        streams, decoded = self.encode(layer, dead_zone * excess)
        run_guide_network = partial(self._run_guide_network, layer)

        def with_filter(output_filter: OutputFilter | None) -> CodedLayer:
            """Return the coded layer with this `output_filter`, or with none. The tiles' streams stay the same."""
            filtered = dataclasses.replace(layer, output_filter=output_filter)
            reconstruct = partial(filtered.synthesise, decoded, run_guide_network)
            return CodedLayer(RAW_LATENT, filtered.to_bytes(), RAW_LATENT_TILE, streams, reconstruct)

        if self._cached_filter is None or not _can_reuse(self._cached_filter.step_ratio, step_ratio):
            unfiltered = with_filter(None)
            if not deserves_filter(unfiltered):
                return unfiltered
            equations = filter_normal_equations(layer, decoded, self._picture.mosaic, run_guide_network)
            self._cached_filter = _CachedFilter(step_ratio, fit_output_filter(equations, LAMBDA / excess**2))
        return with_filter(self._cached_filter.output_filter)
