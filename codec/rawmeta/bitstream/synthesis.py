"""The synthesis network: from the decoded latent and the guide to the four planes, with each of the backbones.

A backbone does its coarse work at once, and gives a function that finishes any rows at the planes' own resolution.
Planes are `float32` (rows, columns, 4), from 0 at black to 1 at white. Latents are in quantiser steps.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .... import kernels
from ....formats.rawmeta_constants import BLOCK, CHANNELS, PLANES, SYNTHESIS_HEAD_GAIN
from ....models.rawmeta.settings import LatentSettings
from ...common.lapped import LappedSynthesis
from ...common.layers import GELU, Convolution, ResidualBlock, Weights, activate, cells_to_planes, planes_to_cells
from .guide_network import GuideOutputs
from .planes import add_row_margin, in_strips, load_plane_mixing, plane_detail, planes_first, planes_last, signed_log

#: It takes rows with even ends and the improved base there, and gives the planes. Within the backbone's `reach` of
#: the first and last row they are not right, unless the picture ends there.
_FinishRows = Callable[[slice, np.ndarray], np.ndarray]
#: The asymmetric backbone's last layer gives five controls for each plane.
_HEAD_OUTPUTS = 5 * PLANES


@dataclass(frozen=True)
class SynthesisStrip:
    """Some rows at the planes' resolution: what the synthesis gives, and what else the output filter takes."""

    planes: np.ndarray
    #: The base as the guide network improves it, and that network's last hidden layer.
    improved: np.ndarray
    hidden: np.ndarray
    #: How far the guide is clipped, from 0 to 1: (rows, columns, 1).
    clipped: np.ndarray


def _blend_planes_in_c(
    planes: np.ndarray, detail: np.ndarray, clipped: np.ndarray, linear: np.ndarray, head: np.ndarray, step: float
) -> np.ndarray:
    """Combine the improved base `planes` with `linear`, the latent's inverse lapped transform, with the kernel.

    `head` holds the synthesis network's last outputs, which steer the blend. `detail` is the base's high-pass,
    `clipped` how far the guide is clipped, and `step` the quantiser step, in which `linear` counts.
    """
    positions = clipped.size
    kernels.require(planes.size == detail.size == linear.size == PLANES * positions, "planes have 4 values a position")
    kernels.require(head.size == _HEAD_OUTPUTS * positions, "the head has 20 values a position")
    linear_detail = plane_detail(linear)
    blended = np.empty_like(planes)
    kernels.compiled().blend_planes(planes, detail, clipped, linear, linear_detail, head, positions, step, blended)
    return blended


@kernels.reference_for(_blend_planes_in_c)
def blend_planes(
    planes: np.ndarray, detail: np.ndarray, clipped: np.ndarray, linear: np.ndarray, head: np.ndarray, step: float
) -> np.ndarray:
    """Combine the improved base `planes` with `linear`, the latent's inverse lapped transform, into the final planes.

    `head` (rows, columns, 20) holds the synthesis network's last outputs. Each scales something that already has the
    right size, whatever the step. `detail` is the base's high-pass, `clipped` (rows, columns, 1) how far the guide is
    clipped, and `step` the quantiser step as a share of white, in which `linear` counts.
    """
    shift, sharpen, lift, gain, smooth = np.split(head, 5, 2)
    in_steps = linear * (1 + gain) + shift - smooth * plane_detail(linear)
    return planes * (1 + lift * clipped) + step * in_steps + sharpen * detail


class _LinearSynthesis:
    """The linear path of the synthesis: the planes are unmixed at each frequency, then an inverse lapped transform."""

    def __init__(self, weights: Weights) -> None:
        self._mixing = load_plane_mixing(weights / "mixing", transposed=True)
        self._lapped = LappedSynthesis(weights / "blocks", BLOCK // 2, CHANNELS // PLANES)

    def __call__(self, latent: np.ndarray) -> np.ndarray:
        """Transform `latent` (rows, columns, 256) linearly to planes (8 * rows, 8 * columns, 4), in the same units."""

        def transform(strip: np.ndarray) -> list[np.ndarray]:
            return [planes_last(self._lapped(self._mixing(strip)))]

        (planes,) = in_strips(transform, [latent], len(latent), reach=1, zoom=2)
        return planes


class _AsymmetricBackbone:
    """The default synthesis, which upsamples to the planes' resolution and takes in the guide at every scale."""

    #: How many rows of margin its last layers need.
    reach = 2

    def __init__(self, weights: Weights, widths: tuple[int, ...]) -> None:
        """Load the layers from `weights`. `widths` are the feature channels at the four scales, finest first."""
        self._linear = _LinearSynthesis(weights / "lapped")
        self._first = weights.convolution("first", CHANNELS, widths[3], 1, bias=True)
        # Both are indexed by the scale that they take in.
        self._blocks = {scale: ResidualBlock(weights / f"up.{3 - scale}.0", widths[scale]) for scale in (1, 2, 3)}
        self._up = {
            scale: weights.convolution(f"up.{3 - scale}.1", widths[scale], 4 * widths[scale - 1], 1)
            for scale in (1, 2, 3)
        }
        self._half_scale = weights.convolution("half_scale", 4 * PLANES, widths[1], bias=True)
        self._full_scale = weights.convolution("full_scale", PLANES, widths[0], bias=True)
        self._head = weights.convolution("head.1", widths[0], widths[0], bias=True)
        self._output = Convolution(SYNTHESIS_HEAD_GAIN * weights.array("output.weight", _HEAD_OUTPUTS, widths[0], 1, 1))

    def _eighth_features(self, latent: np.ndarray, guide_features: np.ndarray) -> list[np.ndarray]:
        """Make features at 1/8 of the planes' resolution from a strip of `latent` and the guide network's there."""
        return [self._blocks[3](self._first(signed_log(latent), add=guide_features))]

    def _quarter_features(self, eighth: np.ndarray, guide_features: np.ndarray) -> list[np.ndarray]:
        """Upsample a strip of features from 1/8 to 1/4 of the planes' resolution, adding the guide network's there.

        `eighth` is that strip, and `guide_features` is the same strip of the guide network's features at 1/4.
        """
        return [self._blocks[2](self._up[3](eighth, add=guide_features, up=True))]

    def _half_features(self, quarter: np.ndarray, guide_features: np.ndarray, linear: np.ndarray) -> list[np.ndarray]:
        """Upsample the strip of features `quarter` from 1/4 to 1/2 of the planes' resolution.

        This adds `guide_features`, the guide network's at 1/2. The features also take in `linear`, the planes that the
        latent's inverse lapped transform gives.
        """
        features = self._up[2](quarter, add=guide_features, up=True)
        packed_linear = planes_to_cells(planes_first(signed_log(linear, 2)), 2)
        return [self._blocks[1](self._half_scale(packed_linear, add=features, in_place=True))]

    def __call__(self, latent: np.ndarray, guided: GuideOutputs) -> _FinishRows:
        """Run the coarse layers on `latent` and the guide network's outputs; return a function that finishes rows."""
        linear = self._linear(latent)
        scales = guided.scales
        (eighth,) = in_strips(self._eighth_features, [latent, scales[3]], len(latent), reach=2)
        (quarter,) = in_strips(self._quarter_features, [eighth, scales[2]], len(eighth), reach=1, zoom=2)
        (half,) = in_strips(self._half_features, [quarter, scales[1], linear], len(quarter), reach=2, zoom=2)

        def finish_rows(rows: slice, improved_base: np.ndarray) -> np.ndarray:
            """Run the finest layers on `rows`, and blend the result with those rows of the improved base."""
            features = self._up[1](half[rows.start // 2 : rows.stop // 2], add=scales[0][rows], up=True)
            features = self._full_scale(signed_log(linear[rows], 2), GELU, add=features, in_place=True)
            head = self._output(self._head(features, GELU))
            return blend_planes(
                improved_base, guided.detail[rows], guided.clipped[rows], linear[rows], head, guided.inputs.step
            )

        return finish_rows


class _CoarseBackbone:
    """The synthesis of the two downsampling backbones, whose non-linear work is all at the latent's resolution."""

    reach = 0

    def __init__(self, weights: Weights, widths: tuple[int, ...]) -> None:
        self._linear = _LinearSynthesis(weights / "lapped")
        self._first = weights.convolution("first", CHANNELS, widths[3], 1)
        self._blocks = [ResidualBlock(weights / f"head.{index}", widths[3]) for index in range(3)]
        self._output = weights.convolution("head.3", widths[3], CHANNELS, 1)

    def __call__(self, latent: np.ndarray, guided: GuideOutputs) -> _FinishRows:
        """Correct `latent` with the guide network's coarsest features, and transform it to planes.

        Return a function that adds any rows of those to the improved base.
        """
        features = self._first(signed_log(latent), add=guided.scales[3])
        for block in self._blocks:
            features = block(features)
        linear = self._linear(self._output(features, add=latent))
        return lambda rows, improved_base: improved_base + guided.inputs.step * linear[rows]


class FullResolutionBackbone:
    """The synthesis of the `full-resolution` backbone. Its analysis has layers of the same shapes."""

    reach = 4

    def __init__(self, weights: Weights, widths: tuple[int, ...]) -> None:
        self._first = weights.convolution("first", PLANES, widths[0])
        self._block = ResidualBlock(weights / "head.0", widths[0])
        self._output = weights.convolution("head.2", widths[0], PLANES)

    def transform(self, planes: np.ndarray, guide_features: np.ndarray) -> np.ndarray:
        """Add a learned correction to `planes` (rows, columns, 4), given the guide network's finest features there."""
        features = self._block(self._first(signed_log(planes, 2), add=guide_features))
        return self._output(activate(features, GELU), add=planes)

    def __call__(self, latent: np.ndarray, guided: GuideOutputs) -> _FinishRows:
        """Unpack `latent` to planes, and return a function that transforms rows and adds them to the improved base.

        `guided` has the guide network's outputs for the same place, whose finest features the transform reads.
        """
        planes = planes_last(cells_to_planes(latent, BLOCK // 2))

        def finish_rows(rows: slice, improved_base: np.ndarray) -> np.ndarray:
            """Transform these `rows` of the planes, scale them by the step, and add the same rows `improved_base`."""
            return improved_base + guided.inputs.step * self.transform(planes[rows], guided.scales[0][rows])

        return finish_rows


_BACKBONES: dict[str, type[_AsymmetricBackbone | _CoarseBackbone | FullResolutionBackbone]] = {
    "asymmetric": _AsymmetricBackbone,
    "downsampling": _CoarseBackbone,
    "wide-downsampling": _CoarseBackbone,
    "full-resolution": FullResolutionBackbone,
}


class Synthesis:
    """The synthesis network on a CPU, with the backbone that the checkpoint's settings name."""

    def __init__(self, weights: Weights, settings: LatentSettings) -> None:
        self._backbone = _BACKBONES[settings.backbone](weights, settings.widths)

    def __call__(self, latent: np.ndarray, guided: GuideOutputs) -> Callable[[slice], SynthesisStrip]:
        """Start to synthesise `latent`, in quantiser steps, with what the guide network gave for the same place.

        Return a function that finishes any rows of the planes that have even ends. Any thread may call it.
        """
        finish_rows = self._backbone(latent, guided)

        def synthesise_rows(rows: slice) -> SynthesisStrip:
            """Finish these `rows` of the planes. They are computed with a margin, which is then cut off."""
            outer, inner = add_row_margin(rows, self._backbone.reach, len(guided.planes))
            improved, hidden = guided.improved_base(outer)
            planes = finish_rows(outer, improved)
            return SynthesisStrip(planes[inner], improved[inner], hidden[inner], guided.clipped[rows])

        return synthesise_rows
