"""The residual layer's network in floats, for training: one small perceptron for each plane."""

from collections.abc import Sequence
from itertools import pairwise

import torch
from torch import Tensor, nn
from torch.nn import functional

from ...formats.rawmeta_constants import HIDDEN_LIMIT
from ..rate import logistic_bits, near_gaussian_bits
from .settings import ResidualSettings

#: For each version of the format, the cost in bits of an error under its distribution at a given scale.
_BITS_BY_VERSION = {1: logistic_bits, 2: near_gaussian_bits}


class PlaneNetwork(nn.Module):
    """The perceptron that predicts the mean and scale of one plane's samples."""

    def __init__(self, sizes: Sequence[int], difference_count: int) -> None:
        """`sizes` counts the features, of which `difference_count` are differences, and each hidden layer's units."""
        super().__init__()
        self.difference_count = difference_count
        self.hidden = nn.ModuleList(nn.Linear(inputs, outputs) for inputs, outputs in pairwise(sizes))
        self.output = nn.Linear(sizes[-1], 2)
        # The best mean is mostly a linear filter, which need not pass through the hidden layers.
        self.direct = nn.Linear(self.difference_count, 2, bias=False)
        nn.init.zeros_(self.output.weight)
        nn.init.zeros_(self.direct.weight)

    def forward(self, features: Tensor) -> tuple[Tensor, Tensor]:
        """Predict each sample's distribution from its context `features` (n, features).

        Return the mean's offset from a reference value, and the log2 of the scale. Both are (n,), and relative to the
        spread of the sample's neighbourhood.
        """
        hidden = features
        for layer in self.hidden:
            hidden = functional.hardtanh(layer(hidden), 0, HIDDEN_LIMIT)
        offset, log_scale = torch.unbind(self.output(hidden) + self.direct(features[:, : self.difference_count]), 1)
        return offset, log_scale


class ResidualNetwork(nn.Module):
    """The four planes' perceptrons, and in `bits` the cost function that they are trained for."""

    def __init__(self, settings: ResidualSettings) -> None:
        super().__init__()
        self.planes = nn.ModuleList(
            PlaneNetwork((features, *settings.widths), differences)
            for features, differences in zip(settings.feature_counts, settings.difference_counts, strict=True)
        )
        self.bits = _BITS_BY_VERSION[settings.version]
