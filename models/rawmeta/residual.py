"""The residual layer's network in floats, for training: one small perceptron for each plane."""

from itertools import pairwise

import torch
from torch import Tensor, nn
from torch.nn import functional

from ..rate import bell_bits, logistic_bits
from .settings import HIDDEN_LIMIT, PLANES, ResidualSettings


class PlaneNetwork(nn.Module):
    def __init__(self, settings: ResidualSettings, plane: int) -> None:
        super().__init__()
        self.differences = settings.difference_counts[plane]
        sizes = (settings.feature_counts[plane], *settings.widths)
        self.hidden = nn.ModuleList(nn.Linear(*pair) for pair in pairwise(sizes))
        self.output = nn.Linear(settings.widths[-1], 2)
        # The best mean is mostly a linear filter, which need not pass through the hidden layers.
        self.direct = nn.Linear(self.differences, 2, bias=False)
        nn.init.zeros_(self.output.weight)
        nn.init.zeros_(self.direct.weight)

    def forward(self, features: Tensor) -> tuple[Tensor, Tensor]:
        """(n, features) -> the mean's offset in spreads, and the log2 of the scale over the spread."""
        hidden = features
        for layer in self.hidden:
            hidden = functional.hardtanh(layer(hidden), 0, HIDDEN_LIMIT)
        offset, log_scale = torch.unbind(self.output(hidden) + self.direct(features[:, : self.differences]), 1)
        return offset, log_scale


class ResidualNetwork(nn.Module):
    def __init__(self, settings: ResidualSettings) -> None:
        super().__init__()
        self.planes = nn.ModuleList(PlaneNetwork(settings, plane) for plane in range(PLANES))
        self.bits = bell_bits if settings.wide else logistic_bits
