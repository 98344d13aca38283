"""What the latent's transforms know of the guide, at four scales."""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from .... import kernels
from ....models.rawmeta.settings import GUIDE_FEATURES, PLANES
from ...common.layers import GELU, Convolution, Residual, Weights
from .planes import in_strips, plane_detail, signed_log, to_planes


@dataclass(frozen=True)
class GuideView:
    """What a part of the picture gives the guide network. Its sides are whole blocks."""

    #: In fine units, and the warped guide.
    base: np.ndarray
    rgb: np.ndarray
    #: In fine units. It is one for the networks, and also for the quantiser's step and the base's typical residual.
    white: int
    step: float
    typical: float


def guide_features(
    planes: np.ndarray, detail: np.ndarray, rgb: np.ndarray, view: GuideView
) -> tuple[np.ndarray, np.ndarray]:
    """The network's inputs, and how far the guide's most clipped channel is clipped, (rows, columns, 1)."""
    rows, columns = planes.shape[:2]
    overall = np.array([math.log(view.step / 0.02) / 2, math.log(view.typical / view.step) / 2 + 1], np.float32)
    if library := kernels.active():
        assert detail.shape == planes.shape and rgb.shape == (2 * rows, 2 * columns, 3)
        features, clipped = (np.empty((rows, columns, count), np.float32) for count in (GUIDE_FEATURES, 1))
        library.guide_features(
            planes, detail, np.ascontiguousarray(rgb), rows, columns, view.step, overall, features, clipped
        )
        return features, clipped

    def mean_of(values: np.ndarray) -> np.ndarray:
        return values @ np.full((PLANES, 1), 1 / PLANES, np.float32)

    channels = [to_planes(rgb[..., channel] / np.float32(255)) for channel in range(3)]
    clipping = [mean_of(((each - 0.94) / 0.06).clip(0, 1)) for each in channels]
    parts = [
        8 * (channels[1] - mean_of(channels[1])),
        *(2 * mean_of(each) - 1 for each in channels),
        2 * np.sqrt(planes.clip(0)) - 1,
        signed_log(detail, 1 / view.step),
        *clipping,
        signed_log(mean_of(detail), 30),
        signed_log(mean_of(planes), 0.1 / view.step),
        np.broadcast_to(overall, (rows, columns, 2)),
    ]
    return np.concatenate(parts, 2), np.maximum.reduce(clipping)


def improve_planes(
    planes: np.ndarray, detail: np.ndarray, clipped: np.ndarray, head: np.ndarray, typical: float
) -> np.ndarray:
    if library := kernels.active():
        assert planes.size == detail.size == PLANES * clipped.size == head.size // 3
        library.improve_planes(planes, detail, clipped, head, clipped.size, typical, out := np.empty_like(planes))
        return out
    shift, sharpen, lift = np.split(head, 3, 2)
    return planes + 0.5 * (typical * shift + sharpen * detail) + 0.3 * lift * planes * clipped


@dataclass(frozen=True)
class Guided:
    """What the guide alone gives. `scales` run from the planes' own resolution to the latent's."""

    view: GuideView
    planes: np.ndarray
    detail: np.ndarray
    clipped: np.ndarray
    scales: list[np.ndarray]
    up: Convolution
    head: Convolution

    def improved(self, rows: slice) -> tuple[np.ndarray, np.ndarray]:
        """For rows with even ends: the base as the network improves it, and the hidden layer that this comes from."""
        hidden = self.up(self.scales[1][rows.start // 2 : rows.stop // 2], GELU, add=self.scales[0][rows], up=True)
        own = self.planes[rows], self.detail[rows], self.clipped[rows]
        return improve_planes(*own, self.head(hidden), self.view.typical), hidden


class GuideNetwork:
    def __init__(self, weights: Weights, widths: tuple[int, ...]) -> None:
        self._first = weights.convolution("first.0", GUIDE_FEATURES, widths[0], bias=True)
        self._second = weights.convolution("first.2", widths[0], widths[0], 1, bias=True)
        self._down = [
            (
                weights.convolution(f"down.{index}.0", widths[index], widths[index + 1], stride=2, bias=True),
                Residual(weights / f"down.{index}.1", widths[index + 1]),
            )
            for index in range(3)
        ]
        self._up = weights.convolution("up", widths[1], 4 * widths[0], 1)
        self._head = weights.convolution("head", widths[0], 3 * PLANES, 1)

    def __call__(self, view: GuideView) -> Guided:
        def finest(base: np.ndarray, rgb: np.ndarray) -> list[np.ndarray]:
            planes = to_planes(base.astype(np.float32) / view.white)
            features, clipped = guide_features(planes, detail := plane_detail(planes), rgb, view)
            return [planes, detail, clipped, self._second(self._first(features, GELU))]

        def coarser(down: Convolution, block: Residual, finer: np.ndarray) -> list[np.ndarray]:
            return [block(down(finer))]

        planes, detail, clipped, *scales = in_strips(finest, [view.base, view.rgb], len(view.base) // 2, reach=2)
        for layers in self._down:
            scales += in_strips(partial(coarser, *layers), scales[-1:], len(scales[-1]) // 2, reach=3)
        return Guided(view, planes, detail, clipped, scales, self._up, self._head)
