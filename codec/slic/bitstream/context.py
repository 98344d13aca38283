"""The integer twin of `models/slic/entropy.py`: a checkpoint's exact layers, and what they make of the hyper-latent.

`walk.py` goes through a tile with them.
"""

from collections.abc import Mapping

import numpy as np

from ....formats.slic_constants import CONDITIONS, SCALAR_CHANNELS
from ....models.slic.settings import BLOCK, CAUSAL_OFFSETS, NEAREST_OFFSETS, BranchSettings
from ...common.integer import IntegerWeights, as_activations, scale_index
from ...common.layers import sub_pixel
from .setting import Setting

#: Those of a model with tunes: every frequency, and the step map.
LUMA_CHANNELS = BLOCK**2 + 1
#: In activations. A log scale is clipped to this before an odd state widens it, and so are the weights that do that.
LOG_SCALE_LIMIT = (1 << 15) - 1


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


class Tuning:
    """What `models/slic/tuned_entropy.py` adds."""

    def __init__(self, settings: BranchSettings, weights: IntegerWeights) -> None:
        width, channels = settings.entropy_width, settings.channels
        self.from_tune = weights.linear("from_tune", CONDITIONS, width)
        self.hyper_by_tune = weights.linear("hyper_by_tune", CONDITIONS, 2 * settings.hyper_channels)
        self.scale_by_tune = weights.linear("scale_by_tune", CONDITIONS, channels)
        self.odd_offset, self.odd_slope = (
            weights.array(name, channels).clip(-LOG_SCALE_LIMIT, LOG_SCALE_LIMIT)
            for name in ("odd_offset", "odd_slope")
        )


class LumaContext:
    """The layers by which chroma sees luma's symbols at the same position."""

    def __init__(self, settings: BranchSettings, weights: IntegerWeights) -> None:
        self.from_luma = weights.linear("from_luma", SCALAR_CHANNELS + LUMA_CHANNELS, settings.entropy_width)
        self.echo = weights.array("luma_echo", settings.channels)
        self.signed_log = weights.signed_log()


class IntegerEntropyModel:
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
        self.tuning = Tuning(settings, weights) if settings.tuned else None
        self.luma = LumaContext(settings, weights) if settings.sees_luma else None
        self.from_hyper = weights.linear("from_hyper", summary, width)
        self._from_quality = weights.linear("from_quality", 1, width)
        self.hidden = [weights.linear(f"hidden.{index}", width, width) for index, _ in groups]
        self.output = [weights.linear(f"output.{index}", width, 2 * size) for index, size in groups]

    def hyper_prior(self, setting: Setting) -> tuple[np.ndarray, np.ndarray]:
        """Each hyper-latent channel's mean and scale index."""
        conditions = setting.exact_conditions
        by_tune = self.tuning.hyper_by_tune(conditions) if self.tuning else 0
        mean, log_scale = np.split(self._hyper_prior(conditions[:1]) + by_tune, 2)
        return mean, scale_index(log_scale)

    def from_setting(self, setting: Setting) -> tuple[np.ndarray, np.ndarray]:
        """Its share of the first layer, and of each channel's log scale."""
        conditions = setting.exact_conditions
        first = self._from_quality(conditions[:1])
        if self.tuning is None:
            return first, np.zeros(self.settings.channels, np.int64)
        return first + self.tuning.from_tune(conditions), self.tuning.scale_by_tune(conditions)

    def hyper_features(self, hyper_symbols: np.ndarray) -> np.ndarray:
        """(rows, columns, hyper channels) -> (4 * rows, 4 * columns, summary width)"""
        features = as_activations(hyper_symbols)
        for layer in self._hyper_synthesis:
            features = sub_pixel(layer.convolve(features, relu=True).astype(np.int32))
        return features
