"""The integer twin of `models/slic/entropy.py`: a checkpoint's exact layers, and what they make of the hyper-latent.

`walk.py` goes through a tile with them.
"""

from collections.abc import Mapping

import numpy as np

from ....models.slic.settings import CAUSAL_OFFSETS, NEAREST_OFFSETS, BranchSettings
from ...common.integer import IntegerWeights, as_activations, scale_index
from ...common.layers import sub_pixel


class Context:
    """The layers that read decoded latents."""

    def __init__(self, settings: BranchSettings, weights: IntegerWeights) -> None:
        summary, width, first = settings.summary_width, settings.entropy_width, settings.groups[0]
        taps, groups = len(CAUSAL_OFFSETS), list(enumerate(settings.groups))
        self.predictor = weights.linear("context.predictor.taps", taps * first, first)
        self.summarise = [weights.linear(f"context.summarise.{index}", 2 * size, summary) for index, size in groups]
        self.masked = weights.linear("context.masked", taps * summary, width)
        self.from_masked = weights.linear("context.from_masked", width, width)
        self.from_groups = [weights.linear(f"context.from_groups.{index}", summary, width) for index, _ in groups[:-1]]
        self.echo = weights.array("context.echo", len(NEAREST_OFFSETS), settings.channels)
        self.signed_log = weights.signed_log()


class IntegerEntropyModel:
    """`quality` is an activation from -1 to 1."""

    def __init__(self, settings: BranchSettings, planes: int, tensors: Mapping[str, np.ndarray], name: str) -> None:
        weights = IntegerWeights(tensors, name)
        summary, width, groups = settings.summary_width, settings.entropy_width, list(enumerate(settings.groups))
        self.settings, self.planes = settings, planes
        self._hyper_prior = weights.linear("hyper_prior", 1, 2 * settings.hyper_channels)
        self._hyper_synthesis = [
            weights.linear("hyper_synthesis.first", 9 * settings.hyper_channels, 4 * summary),
            weights.linear("hyper_synthesis.second", 9 * summary, 4 * summary),
        ]
        self.context = Context(settings, weights) if settings.context else None
        self.from_hyper = weights.linear("from_hyper", summary, width)
        self.from_quality = weights.linear("from_quality", 1, width)
        self.hidden = [weights.linear(f"hidden.{index}", width, width) for index, _ in groups]
        self.output = [weights.linear(f"output.{index}", width, 2 * size) for index, size in groups]

    def hyper_prior(self, quality: int) -> tuple[np.ndarray, np.ndarray]:
        """Each hyper-latent channel's mean and scale index."""
        mean, log_scale = np.split(self._hyper_prior(np.array([quality])), 2)
        return mean, scale_index(log_scale)

    def hyper_features(self, hyper_symbols: np.ndarray) -> np.ndarray:
        """(rows, columns, hyper channels) -> (4 * rows, 4 * columns, summary width)"""
        features = as_activations(hyper_symbols)
        for layer in self._hyper_synthesis:
            features = sub_pixel(layer.convolve(features, relu=True).astype(np.int32))
        return features
