"""The fixed-point layers of a branch's entropy model. `models/slic/entropy.py` has the same model in floats.

`wavefront.py` runs these layers over a tile. Their inputs and outputs are integers with `FRACTION_BITS` of fraction.
"""

from collections.abc import Mapping

import numpy as np

from ....formats.slic_constants import (
    CAUSAL_OFFSETS,
    CONDITION_COUNT,
    LUMA_CHANNELS,
    NEAREST_OFFSETS,
    SCALAR_CHANNELS,
)
from ....models.slic.settings import BranchSettings
from ...common.integer import IntegerWeights, as_activations, scale_index
from ...common.layers import pixel_shuffle
from .setting import Setting

#: A fixed-point log scale is clipped to this before an odd trellis state widens it. So are the weights that widen it.
LOG_SCALE_LIMIT = (1 << 15) - 1


class SpatialContext:
    """The layers that read the symbols already decoded: those of neighbouring positions, and of earlier groups."""

    def __init__(self, settings: BranchSettings, weights: IntegerWeights) -> None:
        """Load the context layers of the branch that `settings` describes from its entropy model's `weights`."""
        summary_width = settings.summary_width
        width = settings.entropy_width
        first_group_size = settings.groups[0]
        taps = len(CAUSAL_OFFSETS)
        #: Predicts the first channel group linearly from the same channels of the neighbours.
        self.predictor = weights.linear("context.predictor.taps", taps * first_group_size, first_group_size)
        #: For each group, the layer that adds its symbols to the position's summary vector.
        self.summarise = [
            weights.linear(f"context.summarise.{index}", 2 * size, summary_width)
            for index, size in enumerate(settings.groups)
        ]
        #: These two take the neighbours' summaries to a term of the first layer.
        self.masked = weights.linear("context.masked", taps * summary_width, width)
        self.from_masked = weights.linear("context.from_masked", width, width)
        #: For each group but the first, the layer from the position's summary so far to a term of the first layer.
        self.from_groups = [
            weights.linear(f"context.from_groups.{index}", summary_width, width)
            for index in range(len(settings.groups) - 1)
        ]
        #: How much each nearest neighbour's log magnitude adds to the same channel's log scale: (4, channels).
        self.neighbour_weights = weights.array("context.echo", len(NEAREST_OFFSETS), settings.channels)
        self.signed_log = weights.signed_log()


class TuneLayers:
    """Version 2's layers from the quality and the tune to the distributions."""

    def __init__(self, settings: BranchSettings, weights: IntegerWeights) -> None:
        """Load the tune's layers of the branch that `settings` describes from its entropy model's `weights`."""
        self.to_first_layer = weights.linear("from_tune", CONDITION_COUNT, settings.entropy_width)
        self.to_hyper_prior = weights.linear("hyper_by_tune", CONDITION_COUNT, 2 * settings.hyper_channels)
        self.to_log_scale = weights.linear("scale_by_tune", CONDITION_COUNT, settings.channels)


class OddStateWidening:
    """In an odd trellis state, a channel's log scale grows by `offset + slope * log scale`, if that is positive."""

    def __init__(self, settings: BranchSettings, weights: IntegerWeights) -> None:
        """Load each channel's offset and slope from the `weights` of a branch's entropy model."""
        self.offset = weights.array("odd_offset", settings.channels).clip(-LOG_SCALE_LIMIT, LOG_SCALE_LIMIT)
        self.slope = weights.array("odd_slope", settings.channels).clip(-LOG_SCALE_LIMIT, LOG_SCALE_LIMIT)


class LumaContext:
    """The layers by which chroma's distributions depend on luma's symbols at the same position."""

    def __init__(self, settings: BranchSettings, weights: IntegerWeights) -> None:
        """Load the layers that read luma from the `weights` of chroma's entropy model."""
        self.from_luma = weights.linear("from_luma", SCALAR_CHANNELS + LUMA_CHANNELS, settings.entropy_width)
        #: How much luma's log magnitude at the same frequency adds to each chroma channel's log scale.
        self.magnitude_weights = weights.array("luma_echo", settings.channels)
        self.signed_log = weights.signed_log()


class IntegerEntropyModel:
    """The layers that give one branch's symbols their distributions, with the same result on every machine."""

    def __init__(
        self, settings: BranchSettings, plane_count: int, tensors: Mapping[str, np.ndarray], name: str
    ) -> None:
        """Load the entropy model called `name` from a checkpoint's `tensors`, for a branch of `plane_count` planes."""
        weights = IntegerWeights(tensors, name)
        summary_width = settings.summary_width
        width = settings.entropy_width
        self.settings = settings
        self.plane_count = plane_count
        self._hyper_prior = weights.linear("hyper_prior", 1, 2 * settings.hyper_channels)
        # Each is a 3 x 3 convolution whose outputs are spread over 2 x 2 positions.
        self._hyper_synthesis = [
            weights.linear("hyper_synthesis.first", 9 * settings.hyper_channels, 4 * summary_width),
            weights.linear("hyper_synthesis.second", 9 * summary_width, 4 * summary_width),
        ]
        # A part that the branch does not have is None.
        self.context = SpatialContext(settings, weights) if settings.context else None
        self._tune_layers = TuneLayers(settings, weights) if settings.tuned else None
        #: Only a branch whose symbols are trellis-coded has this.
        self.widening = OddStateWidening(settings, weights) if settings.tuned else None
        self.luma_context = LumaContext(settings, weights) if settings.sees_luma else None
        self.from_hyper = weights.linear("from_hyper", summary_width, width)
        self._from_quality = weights.linear("from_quality", 1, width)
        #: For each channel group, the second layer, and the third, which gives offsets of the means and log scales.
        self.hidden = [weights.linear(f"hidden.{index}", width, width) for index in range(len(settings.groups))]
        self.output = [weights.linear(f"output.{index}", width, 2 * size) for index, size in enumerate(settings.groups)]

    def hyper_prior(self, setting: Setting) -> tuple[np.ndarray, np.ndarray]:
        """Return each hyper-latent channel's fixed-point mean and its scale index, at a file's quality and tune."""
        conditions = setting.integer_conditions
        parameters = self._hyper_prior(conditions[:1])
        if self._tune_layers:
            parameters = parameters + self._tune_layers.to_hyper_prior(conditions)
        mean, log_scale = np.split(parameters, 2)
        return mean, scale_index(log_scale)

    def setting_biases(self, setting: Setting) -> tuple[np.ndarray, np.ndarray]:
        """Return what a file's quality and tune add to the first layer, (width,), and to log scales, (channels,)."""
        conditions = setting.integer_conditions
        first_layer = self._from_quality(conditions[:1])
        if self._tune_layers is None:
            return first_layer, np.zeros(self.settings.channels, np.int64)
        return first_layer + self._tune_layers.to_first_layer(conditions), self._tune_layers.to_log_scale(conditions)

    def hyper_features(self, hyper_symbols: np.ndarray) -> np.ndarray:
        """Run the hyper-synthesis, from symbols (rows, columns, channels) to features at four times the resolution."""
        features = as_activations(hyper_symbols)
        for layer in self._hyper_synthesis:
            features = pixel_shuffle(layer.convolve(features, relu=True).astype(np.int32))
        return features
