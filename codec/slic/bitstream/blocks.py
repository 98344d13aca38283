"""The building blocks of slic's transforms, without torch: twins of those in `models/slic/transforms.py`.

`quality` runs from -1 to 1. A block may use up the features that it is given.
"""

import math
from collections.abc import Callable, Iterable

import numpy as np

from .... import kernels
from ....formats.slic_constants import BASE_GAIN, CELL, DETAIL_GAIN, STEP_CENTRE, STEP_SPAN
from ...common.layers import GELU, Convolution, Residual, Weights, floats, pack
from .setting import Setting

Block = Callable[[np.ndarray], np.ndarray]
_VARIANCE_FLOOR = 0.01


def through(blocks: Iterable[Block], features: np.ndarray) -> np.ndarray:
    for block in blocks:
        features = block(features)
    return features


def residuals(weights: Weights, width: int, depth: int, first: int = 0) -> list[Block]:
    return [Residual(weights / (first + index), width) for index in range(depth)]


def shrink(quality: float) -> float:
    """Undoes the gain that `Stem` gives to high qualities."""
    return math.exp(-STEP_SPAN / 2 * quality)


def cells_of(planes: np.ndarray, guide: np.ndarray | None) -> np.ndarray:
    return pack(planes if guide is None else np.concatenate([planes, guide]), CELL)


class Gain:
    """The inverse quantiser step of each latent channel."""

    def __init__(self, weights: Weights, channels: int) -> None:
        self._offset, self._slope = (weights.array(name, channels, 1, 1).ravel() for name in ("offset", "slope"))

    def __call__(self, quality: float) -> np.ndarray:
        return BASE_GAIN * np.exp(STEP_CENTRE + self._offset + (STEP_SPAN + self._slope) * quality)


def detail_convolution(weights: Weights, planes: int, channels_per_plane: int, outputs: int) -> Convolution:
    """Its taps sum to zero over each plane: it sees detail and is blind to the level."""
    weight = weights.array("weight", outputs, planes * channels_per_plane, 3, 3)
    taps = weight.reshape(outputs, planes, -1)
    return Convolution((taps - taps.mean(2, keepdims=True)).reshape(weight.shape), replicate=True)


class Stem:
    def __init__(self, weights: Weights, planes: int, width: int, tuned: bool = False) -> None:
        self._detail = detail_convolution(weights / "detail", planes, CELL * CELL, width)
        self._by_level = floats(2 * weights.array("by_level", width, planes).T)
        self._by_quality = weights.array("by_quality", width, 1, 1).ravel()
        self._by_tune = weights.array("by_tune", width) if tuned else 0

    def __call__(self, cells: np.ndarray, setting: Setting, add: np.ndarray | None = None) -> np.ndarray:
        features, (planes, width) = self._detail(cells), self._by_level.shape
        offset = (
            (self._by_quality + STEP_SPAN / 2) * setting.quality + self._by_tune * setting.tune + math.log(DETAIL_GAIN)
        )
        assert add is None or add.shape == features.shape
        if library := kernels.active():
            library.slic_level_gain(features, features.size // width, width, cells, planes, self._by_level, offset, add)
            return features
        levels = cells.reshape(*cells.shape[:2], planes, -1).mean(3)
        features *= np.exp(levels @ self._by_level + offset)
        return features if add is None else features + add


class ResidualDown:
    def __init__(self, weights: Weights, inputs: int, outputs: int) -> None:
        self._first = weights.convolution("first", inputs, outputs, stride=2)
        self._second = weights.convolution("second", outputs, outputs)
        self._skip = weights.convolution("skip", inputs, outputs, 2, stride=2)

    def __call__(self, features: np.ndarray) -> np.ndarray:
        return self._second(self._first(features, GELU), add=self._skip(features), in_place=True)


class ResidualUp:
    def __init__(self, weights: Weights, inputs: int, outputs: int) -> None:
        self._first, self._skip = (weights.convolution(name, inputs, 4 * outputs, 1) for name in ("first", "skip"))
        self._second = weights.convolution("second", outputs, outputs)

    def __call__(self, features: np.ndarray) -> np.ndarray:
        return self._second(self._first(features, GELU, up=True), add=self._skip(features, up=True), in_place=True)


def _local_mean(features: np.ndarray) -> np.ndarray:
    """Over the part of a 3 x 3 window that lies inside."""

    def sums(values: np.ndarray) -> np.ndarray:
        padded = np.pad(values, ((1, 1), (1, 1), (0, 0)))
        down = padded[:-2] + padded[1:-1] + padded[2:]
        return down[:, :-2] + down[:, 1:-1] + down[:, 2:]

    return sums(features) / sums(np.ones_like(features[..., :1]))


class ShuffleAttention:
    def __init__(self, weights: Weights, width: int) -> None:
        self._weight, self._bias = weights.array("weight", width), weights.array("bias", width)

    def __call__(self, features: np.ndarray) -> np.ndarray:
        assert features.shape[2:] == self._weight.shape
        if library := kernels.active():
            out = np.empty(features.shape, np.float32)
            library.slic_shuffle_attention(floats(features), *features.shape, self._weight, self._bias, out)
            return out
        channel_mean, spatial_mean = np.split(_local_mean(features), 2, 2)
        spatial = np.split(features, 2, 2)[1]
        variance = np.maximum(_local_mean(spatial * spatial) - spatial_mean * spatial_mean, 0)
        statistics = np.dstack([channel_mean, (spatial - spatial_mean) / np.sqrt(variance + _VARIANCE_FLOOR)])
        gated = features * (1 + np.tanh((statistics * self._weight + self._bias) / 2))
        return np.stack(np.split(gated, 2, 2), 3).reshape(features.shape)
