"""The building blocks of slic's transforms, without torch. They compute the same as `models/slic/transforms.py`.

Features are `float32` (rows, columns, channels). A layer may overwrite the features that it is given.
"""

import math
from collections.abc import Callable, Iterable

import numpy as np

from .... import kernels
from ....formats.slic_constants import BASE_GAIN, CELL, DETAIL_GAIN, STEP_CENTRE, STEP_SPAN
from ...common.layers import GELU, Convolution, ResidualBlock, Weights, as_float32, planes_to_cells
from .setting import Setting

Layer = Callable[[np.ndarray], np.ndarray]

CELL_AREA = CELL * CELL
#: Added to a local variance before dividing by its root.
_VARIANCE_FLOOR = 0.01
_MAX_PLANES = 3


def run_layers(layers: Iterable[Layer], features: np.ndarray) -> np.ndarray:
    """Pass `features` (rows, columns, channels) through the layers in turn. They may be overwritten."""
    for layer in layers:
        features = layer(features)
    return features


def residual_blocks(weights: Weights, width: int, depth: int, first: int = 0) -> list[Layer]:
    """Load `depth` residual blocks of `width` channels, which are numbered from `first` under `weights`."""
    return [ResidualBlock(weights / (first + index), width) for index in range(depth)]


def inverse_stem_gain(quality: float) -> float:
    """Return the factor that undoes the gain which `Stem` gives its features at this `quality`, from -1 to 1."""
    return math.exp(-STEP_SPAN / 2 * quality)


def pack_cells(planes: np.ndarray, luma: np.ndarray | None) -> np.ndarray:
    """Rearrange `planes` (count, height, width) into cells of 4 x 4 pixels: (height / 4, width / 4, 16 * count).

    The chroma branch also passes the `luma` plane (1, height, width), which is packed as one more plane, the last.
    """
    return planes_to_cells(planes if luma is None else np.concatenate([planes, luma]), CELL)


class Gain:
    """The inverse quantiser step of each latent channel, as a function of the quality."""

    def __init__(self, weights: Weights, channels: int) -> None:
        self._offset = weights.array("offset", channels, 1, 1).ravel()
        self._slope = weights.array("slope", channels, 1, 1).ravel()

    def __call__(self, quality: float) -> np.ndarray:
        """Return each latent channel's inverse quantiser step, (channels,), at a `quality` from -1 to 1."""
        return BASE_GAIN * np.exp(STEP_CENTRE + self._offset + (STEP_SPAN + self._slope) * quality)


def detail_convolution(weights: Weights, plane_count: int, channels_per_plane: int, outputs: int) -> Convolution:
    """Load a 3 x 3 convolution that responds to detail and not to brightness: its taps sum to zero over each plane.

    It takes `channels_per_plane` channels for each of `plane_count` planes, and gives `outputs` channels.
    """
    weight = weights.array("weight", outputs, plane_count * channels_per_plane, 3, 3)
    taps = weight.reshape(outputs, plane_count, -1)
    return Convolution((taps - taps.mean(2, keepdims=True)).reshape(weight.shape), replicate=True)


def _apply_brightness_gain_in_c(
    features: np.ndarray, cells: np.ndarray, by_mean: np.ndarray, offset: np.ndarray, add: np.ndarray | None
) -> np.ndarray:
    """Return `features * exp(means @ by_mean + offset) + add`, where `means` are each plane's mean in each cell.

    `features`, which are overwritten, and `add`, if any, are (rows, columns, width). `cells` are
    (rows, columns, 16 * planes), `by_mean` is (planes, width) and `offset` is (width,).
    This is the compiled version of `_apply_brightness_gain`.
    """
    plane_count, width = by_mean.shape
    rows, columns = features.shape[:2]
    kernels.require(plane_count <= _MAX_PLANES, "there are at most three planes")
    kernels.require(features.shape[2:] == offset.shape == (width,), "each feature channel has an offset and weights")
    kernels.require(cells.shape == (rows, columns, plane_count * CELL_AREA), "each position has a cell of each plane")
    kernels.require(add is None or add.shape == features.shape, "what is added has the features' shape")
    kernels.compiled().slic_brightness_gain(features, rows * columns, width, cells, plane_count, by_mean, offset, add)
    return features


@kernels.reference_for(_apply_brightness_gain_in_c)
def _apply_brightness_gain(
    features: np.ndarray, cells: np.ndarray, by_mean: np.ndarray, offset: np.ndarray, add: np.ndarray | None
) -> np.ndarray:
    """Return `features * exp(means @ by_mean + offset) + add`, where `means` are each plane's mean in each cell.

    `features`, which are overwritten, and `add`, if any, are (rows, columns, width). `cells` are
    (rows, columns, 16 * planes), `by_mean` is (planes, width) and `offset` is (width,).
    """
    means = cells.reshape(*cells.shape[:2], len(by_mean), -1).mean(3)
    features *= np.exp(means @ by_mean + offset)
    return features if add is None else features + add


class Stem:
    """The layer that turns cells of pixels into features. Brightness, quality and tune act on it only as gains."""

    def __init__(self, weights: Weights, plane_count: int, width: int, has_tunes: bool = False) -> None:
        """Load a stem that reads `plane_count` planes and gives `width` feature channels."""
        self._detail = detail_convolution(weights / "detail", plane_count, CELL_AREA, width)
        self._by_mean = as_float32(2 * weights.array("by_level", width, plane_count).T)
        self._by_quality = weights.array("by_quality", width, 1, 1).ravel()
        self._by_tune = weights.array("by_tune", width) if has_tunes else 0

    def __call__(self, cells: np.ndarray, setting: Setting, add: np.ndarray | None = None) -> np.ndarray:
        """Turn `cells` (rows, columns, 16 * planes) into features (rows, columns, width), and add `add` if given.

        `setting` is the file's quality and tune.
        """
        quality_term = (self._by_quality + STEP_SPAN / 2) * setting.quality
        log_gain = quality_term + self._by_tune * setting.tune + math.log(DETAIL_GAIN)
        return _apply_brightness_gain(self._detail(cells), cells, self._by_mean, log_gain, add)


class ResidualDown:
    """A residual block that halves the resolution, from `inputs` channels to `outputs`."""

    def __init__(self, weights: Weights, inputs: int, outputs: int) -> None:
        self._first = weights.convolution("first", inputs, outputs, stride=2)
        self._second = weights.convolution("second", outputs, outputs)
        self._skip = weights.convolution("skip", inputs, outputs, 2, stride=2)

    def __call__(self, features: np.ndarray) -> np.ndarray:
        """Downsample `features` (rows, columns, inputs) to (rows / 2, columns / 2, outputs)."""
        return self._second(self._first(features, GELU), add=self._skip(features), in_place=True)


class ResidualUp:
    """A residual block that doubles the resolution by sub-pixel convolution, from `inputs` channels to `outputs`."""

    def __init__(self, weights: Weights, inputs: int, outputs: int) -> None:
        self._first = weights.convolution("first", inputs, 4 * outputs, 1)
        self._skip = weights.convolution("skip", inputs, 4 * outputs, 1)
        self._second = weights.convolution("second", outputs, outputs)

    def __call__(self, features: np.ndarray) -> np.ndarray:
        """Upsample `features` (rows, columns, inputs) to (2 * rows, 2 * columns, outputs)."""
        return self._second(self._first(features, GELU, up=True), add=self._skip(features, up=True), in_place=True)


def _window_sums(values: np.ndarray) -> np.ndarray:
    """Sum `values` (rows, columns, channels) over the 3 x 3 window around each position, with zeros outside."""
    padded = np.pad(values, ((1, 1), (1, 1), (0, 0)))
    column_sums = padded[:-2] + padded[1:-1] + padded[2:]
    return column_sums[:, :-2] + column_sums[:, 1:-1] + column_sums[:, 2:]


def _local_mean(features: np.ndarray) -> np.ndarray:
    """Average `features` (rows, columns, channels) over the part of each 3 x 3 window that lies inside the array."""
    return _window_sums(features) / _window_sums(np.ones_like(features[..., :1]))


def _shuffle_attention_in_c(features: np.ndarray, weight: np.ndarray, bias: np.ndarray) -> np.ndarray:
    """Apply shuffle attention to `features` (rows, columns, width), with a `weight` and `bias` for each channel."""
    kernels.require(features.shape[2:] == weight.shape == bias.shape, "each channel has a weight and a bias")
    kernels.require(len(weight) % 2 == 0, "the channels form two equal halves")
    result = np.empty(features.shape, np.float32)
    kernels.compiled().slic_shuffle_attention(as_float32(features), *features.shape, weight, bias, result)
    return result


@kernels.reference_for(_shuffle_attention_in_c)
def _shuffle_attention(features: np.ndarray, weight: np.ndarray, bias: np.ndarray) -> np.ndarray:
    """Scale each of `features` (rows, columns, width) by an attention factor from 0 to 2, and interleave the halves.

    In the first half of the channels the factor follows the 3 x 3 mean, and in the second half the value normalised
    over that window. `weight` and `bias`, (width,), map that statistic to the factor's logit.
    """
    channel_mean, spatial_mean = np.split(_local_mean(features), 2, 2)
    spatial = np.split(features, 2, 2)[1]
    variance = np.maximum(_local_mean(spatial * spatial) - spatial_mean * spatial_mean, 0)
    statistics = np.dstack([channel_mean, (spatial - spatial_mean) / np.sqrt(variance + _VARIANCE_FLOOR)])
    scaled = features * (1 + np.tanh((statistics * weight + bias) / 2))
    return np.stack(np.split(scaled, 2, 2), 3).reshape(features.shape)


class ShuffleAttention:
    """Shuffle attention on `width` channels. Its statistics are local, so that tiling changes nothing."""

    def __init__(self, weights: Weights, width: int) -> None:
        self._weight = weights.array("weight", width)
        self._bias = weights.array("bias", width)

    def __call__(self, features: np.ndarray) -> np.ndarray:
        """Apply shuffle attention to `features` (rows, columns, width). The result has the same shape."""
        return _shuffle_attention(features, self._weight, self._bias)
