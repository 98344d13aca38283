"""From a mosaic to its latent and hyper-latent, without torch. `models/rawmeta` has the same networks for training."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from ....formats.checkpoint import Checkpoint
from ....formats.distribution import ONE
from ....formats.rawmeta_constants import BLOCK, CHANNELS, HYPER_LATENT_GAIN, NARROW_CHANNELS, PLANES, SUMMARY_FEATURES
from ....models.rawmeta.settings import LatentSettings, RawmetaSettings
from ...common.blas_threads import in_threads
from ...common.devices import CPU
from ...common.lapped import LappedAnalysis
from ...common.layers import GELU, RELU, ResidualBlock, Weights, planes_to_cells
from ...common.tiling import split_evenly
from ..bitstream.guide_network import GuideOutputs
from ..bitstream.planes import STRIP_ROWS, in_strips, load_plane_mixing, planes_first, signed_log, to_planes
from ..bitstream.synthesis import FullResolutionBackbone
from ..networks import torch_transforms


def _residual_in_steps(light: np.ndarray, guided: GuideOutputs) -> np.ndarray:
    """Subtract the base, as the guide network improves it in `guided`, from `light`, a mosaic scaled to 0 to 1.

    The result is planes (rows, columns, 4), in quantiser steps.
    """
    residual = np.empty_like(guided.planes)

    def fill_strip(rows: slice) -> None:
        """Fill these `rows` of the planes in `residual` with the samples less the improved base, in quantiser steps."""
        improved, _ = guided.improved_base(rows)
        residual[rows] = (to_planes(light[2 * rows.start : 2 * rows.stop]) - improved) / guided.inputs.step

    in_threads(fill_strip, split_evenly(len(residual), STRIP_ROWS, 2))
    return residual


class _DownsamplingAnalysis:
    """The analysis network of every backbone but one: a lapped transform, plus a correction by strided convolutions."""

    def __init__(self, weights: Weights, widths: tuple[int, ...], used_channels: int) -> None:
        """Load the layers, with `widths` channels from fine to coarse. The latent is zero past `used_channels`."""
        self._used_channels = used_channels
        self._lapped = LappedAnalysis(weights / "lapped.0", BLOCK // 2, CHANNELS // PLANES)
        self._mixing = load_plane_mixing(weights / "lapped.1", transposed=False)
        self._half = weights.convolution("half_scale", 4 * PLANES, widths[1], bias=True)
        self._quarter = weights.convolution("quarter_scale.1", widths[1], widths[2], stride=2, bias=True)
        self._quarter_block = ResidualBlock(weights / "eighth_scale.0", widths[2])
        self._eighth = weights.convolution("eighth_scale.1", widths[2], widths[3], stride=2, bias=True)
        self._eighth_block = ResidualBlock(weights / "head.0", widths[3])
        self._head = weights.convolution("head.1", widths[3], CHANNELS, 1)

    def _to_quarter_scale(
        self, residual: np.ndarray, half_guide: np.ndarray, quarter_guide: np.ndarray
    ) -> list[np.ndarray]:
        """Take a strip of `residual` planes down to features at a quarter of their resolution, as a list of one.

        `half_guide` and `quarter_guide` are the guide network's features at those scales, which are added on the way.
        """
        features = self._half(planes_to_cells(planes_first(signed_log(residual, 2)), 2), GELU, add=half_guide)
        return [self._quarter_block(self._quarter(features, add=quarter_guide))]

    def _to_latent(self, residual: np.ndarray, quarter: np.ndarray, eighth_guide: np.ndarray) -> list[np.ndarray]:
        """Return a strip of the latent, as a list of one: the lapped transform of `residual` planes plus a correction.

        The correction comes from the `quarter`-scale features and the guide network's features at an eighth.
        """
        linear = self._mixing(self._lapped(planes_first(residual)))
        features = self._eighth_block(self._eighth(quarter, add=eighth_guide))
        return [self._head(features, add=linear, in_place=True)]

    def __call__(self, light: np.ndarray, guided: GuideOutputs) -> np.ndarray:
        """Return the latent, in quantiser steps, of `light`, a mosaic scaled to 0 to 1 whose guide gave `guided`."""
        residual = _residual_in_steps(light, guided)
        scales = guided.scales
        (quarter,) = in_strips(self._to_quarter_scale, [residual, scales[1], scales[2]], len(scales[2]), reach=3)
        (latent,) = in_strips(self._to_latent, [residual, quarter, scales[3]], len(scales[3]), reach=3)
        latent[..., self._used_channels :] = 0
        return latent


class _FullResolutionAnalysis:
    """The analysis network of the `full-resolution` backbone, which makes one latent element in each sample's place."""

    def __init__(self, weights: Weights, widths: tuple[int, ...]) -> None:
        self._layers = FullResolutionBackbone(weights, widths)

    def __call__(self, light: np.ndarray, guided: GuideOutputs) -> np.ndarray:
        """Return the latent, in quantiser steps, of `light`, a mosaic scaled to 0 to 1 whose guide gave `guided`."""
        inputs = [_residual_in_steps(light, guided), guided.scales[0]]
        (planes,) = in_strips(
            lambda *strips: [self._layers.transform(*strips)], inputs, len(guided.planes), self._layers.reach
        )
        return planes_to_cells(planes_first(planes), BLOCK // 2)


class _HyperAnalysis:
    """The network that makes the hyper-latent from the magnitudes of the latent."""

    def __init__(self, weights: Weights, settings: LatentSettings) -> None:
        summary_width = settings.summary_width
        width = settings.entropy_width // 2
        self._guide = weights.convolution("guide_first", SUMMARY_FEATURES, summary_width, 1, bias=True)
        self._first = weights.convolution("hyper_analysis.0", CHANNELS + summary_width, width, 1, bias=True)
        self._second = weights.convolution("hyper_analysis.2", width, width, stride=2, bias=True)
        self._third = weights.convolution("hyper_analysis.4", width, settings.hyper_channels, stride=2, bias=True)

    def __call__(self, latent: np.ndarray, summary: np.ndarray) -> np.ndarray:
        """Return the unquantised hyper-latent of a tile's `latent`, given the guide's fixed-point `summary` there."""
        features = np.concatenate([signed_log(np.abs(latent), 2), self._guide(summary / np.float32(ONE), RELU)], 2)
        return np.nan_to_num(HYPER_LATENT_GAIN * self._third(self._second(self._first(features, RELU), RELU)))


@dataclass(frozen=True)
class Analysis:
    """The networks that only an encoder needs."""

    #: From a mosaic scaled to 0 to 1, and what the guide network gave for it, to the latent in quantiser steps.
    latent: Callable[[np.ndarray, Any], np.ndarray]
    #: From that latent and the guide's summary to the hyper-latent. It is small, and stays on the CPU.
    hyper_latent: Callable[[np.ndarray, np.ndarray], np.ndarray]


@lru_cache(maxsize=2)
def load_analysis(checkpoint: Checkpoint, device: str) -> Analysis:
    """Load the analysis networks of the `checkpoint`'s backbone. On a `device` other than the CPU, torch is used."""
    settings = checkpoint.parse_settings(RawmetaSettings).latent
    weights = Weights(checkpoint.tensors, "latent.")
    hyper_analysis = _HyperAnalysis(weights / "entropy", settings)
    if device != CPU:
        return Analysis(torch_transforms(checkpoint, device).analysis, hyper_analysis)
    if settings.backbone == "full-resolution":
        return Analysis(_FullResolutionAnalysis(weights / "analysis", settings.widths), hyper_analysis)
    used_channels = NARROW_CHANNELS if settings.backbone == "downsampling" else CHANNELS
    return Analysis(_DownsamplingAnalysis(weights / "analysis", settings.widths, used_channels), hyper_analysis)
