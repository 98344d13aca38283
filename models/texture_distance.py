"""A distance between pictures that compares local statistics of features, and not the features themselves.

Two patches of grass are close by this measure even if no blade lies in the same place. It is a form of Wasserstein
distortion: the squared differences of the features' means and deviations within windows.
"""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional

#: The side of a window, in pixels. Neighbouring windows overlap by half.
WINDOW = 32
#: This keeps the gradient of a deviation finite where a feature is constant.
_VARIANCE_FLOOR = 1e-5


@dataclass(frozen=True)
class LocalStatistics:
    """The mean and deviation of each feature in each window. Both are (batch, channels, rows, columns)."""

    mean: Tensor
    deviation: Tensor

    def distance(self, other: "LocalStatistics") -> Tensor:
        """Return the mean squared difference from the `other` picture's statistics, for each picture: (batch,)."""
        return ((self.mean - other.mean).square() + (self.deviation - other.deviation).square()).mean((1, 2, 3))


def local_statistics(features: Tensor, window: int) -> LocalStatistics:
    """Pool `features` (batch, channels, rows, columns) over half-overlapping windows of `window` positions a side."""
    features = features.float()

    def pool(values: Tensor) -> Tensor:
        """Average `values` over each window: first within its four quarters, and then over those."""
        quarters = functional.avg_pool2d(values, window // 2) if window > 2 else values
        return functional.avg_pool2d(quarters, 2, stride=1)

    mean = pool(features)
    variance = (pool(features * features) - mean * mean).clamp_min(0)
    return LocalStatistics(mean, torch.sqrt(variance + _VARIANCE_FLOOR))


def layer_statistics(layers: list[Tensor]) -> list[LocalStatistics]:
    """Pool the features of a network's `layers` over windows of `WINDOW` pixels.

    The first layer has half of the picture's size, and each later one half of the size before it.
    """
    return [local_statistics(features, WINDOW >> depth) for depth, features in enumerate(layers, 1)]


def layer_distances(first: list[LocalStatistics], second: list[LocalStatistics]) -> Tensor:
    """Return the distance between two pictures' statistics in each layer: (batch, layers)."""
    return torch.stack([one.distance(other) for one, other in zip(first, second, strict=True)], 1)
