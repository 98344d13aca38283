"""From the decoded latent and the guide to the four planes, with each of the backbones.

A backbone does its coarse work at once, and gives a function that finishes any rows at the planes' own resolution.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .... import kernels
from ....models.rawmeta.settings import BLOCK, CHANNELS, PLANES, LatentSettings
from ...common.lapped import LappedSynthesis
from ...common.layers import GELU, Convolution, Residual, Weights, activate, pack, unpack
from .guide_network import Guided
from .planes import in_strips, mixing, plane_detail, planes_first, planes_last, signed_log, widened

#: Rows with even ends, and the improved base there -> the planes, which are right but for the backbone's `reach`.
_Finish = Callable[[slice, np.ndarray], np.ndarray]
_HEAD_GAIN = 0.3


@dataclass(frozen=True)
class Synthesised:
    """Some rows at the planes' resolution: what the network gives, and what else the output filter takes."""

    planes: np.ndarray
    #: As in `Guided`.
    improved: np.ndarray
    hidden: np.ndarray
    clipped: np.ndarray


def blend_planes(
    planes: np.ndarray, detail: np.ndarray, clipped: np.ndarray, linear: np.ndarray, head: np.ndarray, step: float
) -> np.ndarray:
    """Each of the head's outputs scales something that already has the right size, whatever the step."""
    linear_detail = plane_detail(linear)
    if library := kernels.active():
        assert planes.size == detail.size == linear.size == PLANES * clipped.size == head.size // 5
        out = np.empty_like(planes)
        library.blend_planes(planes, detail, clipped, linear, linear_detail, head, clipped.size, step, out)
        return out
    shift, sharpen, lift, gain, smooth = np.split(head, 5, 2)
    in_steps = linear * (1 + gain) + shift - smooth * linear_detail
    return planes * (1 + lift * clipped) + step * in_steps + sharpen * detail


class _LinearPath:
    def __init__(self, weights: Weights) -> None:
        self._mixing = mixing(weights / "mixing", back=True)
        self._blocks = LappedSynthesis(weights / "blocks", BLOCK // 2, CHANNELS // PLANES)

    def __call__(self, latent: np.ndarray) -> np.ndarray:
        """The planes, in steps."""
        return in_strips(lambda own: [planes_last(self._blocks(self._mixing(own)))], [latent], len(latent), 1, 2)[0]


class _Asymmetric:
    reach = 2

    def __init__(self, weights: Weights, widths: tuple[int, ...]) -> None:
        self._linear = _LinearPath(weights / "lapped")
        self._first = weights.convolution("first", CHANNELS, widths[3], 1, bias=True)
        # Both by the scale that they take in.
        self._blocks = {scale: Residual(weights / f"up.{3 - scale}.0", widths[scale]) for scale in (1, 2, 3)}
        self._up = {
            scale: weights.convolution(f"up.{3 - scale}.1", widths[scale], 4 * widths[scale - 1], 1)
            for scale in (1, 2, 3)
        }
        self._half_scale = weights.convolution("half_scale", 4 * PLANES, widths[1], bias=True)
        self._full_scale = weights.convolution("full_scale", PLANES, widths[0], bias=True)
        self._head = weights.convolution("head.1", widths[0], widths[0], bias=True)
        self._output = Convolution(_HEAD_GAIN * weights.array("output.weight", 5 * PLANES, widths[0], 1, 1))

    def _eighth(self, latent: np.ndarray, guide: np.ndarray) -> list[np.ndarray]:
        return [self._blocks[3](self._first(signed_log(latent), add=guide))]

    def _quarter(self, coarser: np.ndarray, guide: np.ndarray) -> list[np.ndarray]:
        return [self._blocks[2](self._up[3](coarser, add=guide, up=True))]

    def _half(self, coarser: np.ndarray, guide: np.ndarray, linear: np.ndarray) -> list[np.ndarray]:
        features = self._up[2](coarser, add=guide, up=True)
        cells = pack(planes_first(signed_log(linear, 2)), 2)
        return [self._blocks[1](self._half_scale(cells, add=features, in_place=True))]

    def __call__(self, latent: np.ndarray, guided: Guided) -> _Finish:
        linear, scales = self._linear(latent), guided.scales
        (eighth,) = in_strips(self._eighth, [latent, scales[3]], len(latent), reach=2)
        (quarter,) = in_strips(self._quarter, [eighth, scales[2]], len(eighth), reach=1, zoom=2)
        (half,) = in_strips(self._half, [quarter, scales[1], linear], len(quarter), reach=2, zoom=2)

        def finish(rows: slice, improved: np.ndarray) -> np.ndarray:
            features = self._up[1](half[rows.start // 2 : rows.stop // 2], add=scales[0][rows], up=True)
            features = self._full_scale(signed_log(linear[rows], 2), GELU, add=features, in_place=True)
            head = self._output(self._head(features, GELU))
            return blend_planes(
                improved, guided.detail[rows], guided.clipped[rows], linear[rows], head, guided.view.step
            )

        return finish


class _Coarse:
    reach = 0

    def __init__(self, weights: Weights, widths: tuple[int, ...]) -> None:
        self._linear = _LinearPath(weights / "lapped")
        self._first = weights.convolution("first", CHANNELS, widths[3], 1)
        self._blocks = [Residual(weights / f"head.{index}", widths[3]) for index in range(3)]
        self._output = weights.convolution("head.3", widths[3], CHANNELS, 1)

    def __call__(self, latent: np.ndarray, guided: Guided) -> _Finish:
        features = self._first(signed_log(latent), add=guided.scales[3])
        for block in self._blocks:
            features = block(features)
        linear = self._linear(self._output(features, add=latent))
        return lambda rows, improved: improved + guided.view.step * linear[rows]


class FullResolution:
    """This backbone's analysis has the same layers."""

    reach = 4

    def __init__(self, weights: Weights, widths: tuple[int, ...]) -> None:
        self._first = weights.convolution("first", PLANES, widths[0])
        self._block = Residual(weights / "head.0", widths[0])
        self._output = weights.convolution("head.2", widths[0], PLANES)

    def transform(self, planes: np.ndarray, guide: np.ndarray) -> np.ndarray:
        features = self._block(self._first(signed_log(planes, 2), add=guide))
        return self._output(activate(features, GELU), add=planes)

    def __call__(self, latent: np.ndarray, guided: Guided) -> _Finish:
        planes, step = planes_last(unpack(latent, BLOCK // 2)), guided.view.step
        return lambda rows, improved: improved + step * self.transform(planes[rows], guided.scales[0][rows])


_BACKBONES: dict[str, type[_Asymmetric | _Coarse | FullResolution]] = {
    "asymmetric": _Asymmetric,
    "downsampling": _Coarse,
    "wide-downsampling": _Coarse,
    "full-resolution": FullResolution,
}


class Synthesis:
    def __init__(self, weights: Weights, settings: LatentSettings) -> None:
        self._backbone = _BACKBONES[settings.backbone](weights, settings.widths)

    def __call__(self, latent: np.ndarray, guided: Guided) -> Callable[[slice], Synthesised]:
        """`latent` is in steps. The result takes rows with even ends, and any thread may call it."""
        finish = self._backbone(latent, guided)

        def synthesised(rows: slice) -> Synthesised:
            outer, inner = widened(rows, self._backbone.reach, len(guided.planes))
            improved, hidden = guided.improved(outer)
            return Synthesised(finish(outer, improved)[inner], improved[inner], hidden[inner], guided.clipped[rows])

        return synthesised
