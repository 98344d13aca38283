"""From a mosaic to its latent and hyper-latent, without torch: the twins of those parts of `models/rawmeta`."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from ....formats.checkpoint import Checkpoint
from ....formats.distribution import ONE
from ....models.rawmeta.settings import (
    BLOCK,
    CHANNELS,
    NARROW_CHANNELS,
    PLANES,
    SUMMARY_FEATURES,
    LatentSettings,
    RawmetaSettings,
)
from ...common.blas_threads import in_threads
from ...common.devices import CPU
from ...common.lapped import LappedAnalysis
from ...common.layers import GELU, RELU, Residual, Weights, pack
from ...common.tiling import spans
from ..bitstream.guide_network import Guided
from ..bitstream.planes import STRIP_ROWS, in_strips, mixing, planes_first, signed_log, to_planes
from ..bitstream.synthesis import FullResolution
from ..networks import torch_transforms


def _residual(light: np.ndarray, guided: Guided) -> np.ndarray:
    """The planes less the improved base, in steps."""
    residual = np.empty_like(guided.planes)

    def strip(rows: slice) -> None:
        residual[rows] = (
            to_planes(light[2 * rows.start : 2 * rows.stop]) - guided.improved(rows)[0]
        ) / guided.view.step

    in_threads(strip, spans(len(residual), STRIP_ROWS, 2))
    return residual


class _Downsampling:
    def __init__(self, weights: Weights, widths: tuple[int, ...], kept: int) -> None:
        self._kept = kept
        self._blocks = LappedAnalysis(weights / "lapped.0", BLOCK // 2, CHANNELS // PLANES)
        self._mixing = mixing(weights / "lapped.1", back=False)
        self._half = weights.convolution("half_scale", 4 * PLANES, widths[1], bias=True)
        self._quarter = weights.convolution("quarter_scale.1", widths[1], widths[2], stride=2, bias=True)
        self._quarter_block = Residual(weights / "eighth_scale.0", widths[2])
        self._eighth = weights.convolution("eighth_scale.1", widths[2], widths[3], stride=2, bias=True)
        self._eighth_block = Residual(weights / "head.0", widths[3])
        self._head = weights.convolution("head.1", widths[3], CHANNELS, 1)

    def __call__(self, light: np.ndarray, guided: Guided) -> np.ndarray:
        def to_quarter(residual: np.ndarray, half_guide: np.ndarray, guide: np.ndarray) -> list[np.ndarray]:
            features = self._half(pack(planes_first(signed_log(residual, 2)), 2), GELU, add=half_guide)
            return [self._quarter_block(self._quarter(features, add=guide))]

        def to_latent(residual: np.ndarray, quarter: np.ndarray, guide: np.ndarray) -> list[np.ndarray]:
            linear = self._mixing(self._blocks(planes_first(residual)))
            return [self._head(self._eighth_block(self._eighth(quarter, add=guide)), add=linear, in_place=True)]

        residual, scales = _residual(light, guided), guided.scales
        (quarter,) = in_strips(to_quarter, [residual, scales[1], scales[2]], len(scales[2]), reach=3)
        (latent,) = in_strips(to_latent, [residual, quarter, scales[3]], len(scales[3]), reach=3)
        latent[..., self._kept :] = 0
        return latent


class _FullResolution:
    def __init__(self, weights: Weights, widths: tuple[int, ...]) -> None:
        self._layers = FullResolution(weights, widths)

    def __call__(self, light: np.ndarray, guided: Guided) -> np.ndarray:
        inputs = [_residual(light, guided), guided.scales[0]]
        (planes,) = in_strips(
            lambda *own: [self._layers.transform(*own)], inputs, len(guided.planes), self._layers.reach
        )
        return pack(planes_first(planes), BLOCK // 2)


class _HyperAnalysis:
    def __init__(self, weights: Weights, settings: LatentSettings) -> None:
        summary, width = settings.summary_width, settings.entropy_width // 2
        self._guide = weights.convolution("guide_first", SUMMARY_FEATURES, summary, 1, bias=True)
        self._first = weights.convolution("hyper_analysis.0", CHANNELS + summary, width, 1, bias=True)
        self._second = weights.convolution("hyper_analysis.2", width, width, stride=2, bias=True)
        self._third = weights.convolution("hyper_analysis.4", width, settings.hyper_channels, stride=2, bias=True)

    def __call__(self, latent: np.ndarray, summary: np.ndarray) -> np.ndarray:
        features = np.concatenate([signed_log(np.abs(latent), 2), self._guide(summary / np.float32(ONE), RELU)], 2)
        return np.nan_to_num(3 * self._third(self._second(self._first(features, RELU), RELU)))


@dataclass(frozen=True)
class Analysis:
    #: A mosaic from 0 at black to 1 at white, and what the guide network gave for it -> the latent, in steps.
    latent: Callable[[np.ndarray, Any], np.ndarray]
    #: That, and the guide's summary -> the hyper-latent. It is small, and stays on the CPU.
    hyper_latent: Callable[[np.ndarray, np.ndarray], np.ndarray]


@lru_cache(maxsize=2)
def load_analysis(checkpoint: Checkpoint, device: str) -> Analysis:
    settings, weights = checkpoint.parse_settings(RawmetaSettings).latent, Weights(checkpoint.tensors, "latent.")
    hyper = _HyperAnalysis(weights / "entropy", settings)
    if device != CPU:
        return Analysis(torch_transforms(checkpoint, device).analysis, hyper)
    if settings.backbone == "full-resolution":
        return Analysis(_FullResolution(weights / "analysis", settings.widths), hyper)
    kept = NARROW_CHANNELS if settings.backbone == "downsampling" else CHANNELS
    return Analysis(_Downsampling(weights / "analysis", settings.widths, kept), hyper)
