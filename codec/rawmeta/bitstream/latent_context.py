"""The integer twin of `latent_entropy`, as a walk that encoder and decoder share.

Order masks and bin widths steer the decoder as much as the probabilities do, so they are exact too.
Arrays are activations of shape (rows, columns, channels).
"""

from collections.abc import Mapping
from dataclasses import dataclass
from math import isqrt
from typing import Protocol

import numpy as np

from ....models.distribution import FRACTION_BITS, ONE
from ....models.integer import ACTIVATION_LIMIT
from ....models.rawmeta.settings import (
    BIN_OCTAVES,
    CHANNELS,
    HYPER_BLOCK,
    MASK_STEPS,
    NOISE_TABLE_SIDE,
    ORDER_WIDTH,
    SMOOTH_CHANNELS,
    SUMMARY_FEATURES,
    LatentSettings,
)
from ...common.integer import IntegerWeights, scale_index
from ...common.layers import sub_pixel

_BINS_PER_OCTAVE = 16
_WIDEST = BIN_OCTAVES * _BINS_PER_OCTAVE
#: `2 ** (n / 16)` as activations: four square roots make the sixteenth root.
_BIN_WIDTHS = np.array(
    [isqrt(isqrt(isqrt(isqrt(1 << _BINS_PER_OCTAVE * FRACTION_BITS + n)))) for n in range(-_WIDEST, _WIDEST + 1)], float
)
_WINDOW = np.indices((3, 3)).reshape(2, -1)


@dataclass(frozen=True)
class Step:
    """The positions that one order mask picks, and their elements' distributions: (positions, channels)."""

    index: int
    where: tuple[np.ndarray, ...]
    mean: np.ndarray
    width: np.ndarray
    scale_index: np.ndarray


class Exchange(Protocol):
    def __call__(self, step: Step, /) -> np.ndarray:
        """The step's symbols: how many bin widths each element lies from its mean."""


class _Level:
    def __init__(self, settings: LatentSettings, weights: IntegerWeights, name: str, channels: int, width: int) -> None:
        self._settings, self._channels = settings, channels
        summary, self._smooth = settings.summary_width, min(channels, SMOOTH_CHANNELS)
        self._noise = weights.array(f"{name}.noise", MASK_STEPS - 1, NOISE_TABLE_SIDE, NOISE_TABLE_SIDE)
        self._order_from_side = weights.linear(f"{name}.order_from_side", width, ORDER_WIDTH)
        self._order_from_mask = weights.linear(f"{name}.order_from_mask", 9, ORDER_WIDTH)
        self._order_output = weights.linear(f"{name}.order_output", ORDER_WIDTH, MASK_STEPS - 1)
        self._summarise = weights.linear(f"{name}.summarise", 2 * channels, summary)
        self._spread = weights.linear(f"{name}.spread", 9 * summary, width)
        self._linear = weights.linear(f"{name}.linear", 9 * self._smooth, self._smooth)
        self._by_step = weights.array(f"{name}.by_step", MASK_STEPS, width)
        self._hidden = weights.linear(f"{name}.hidden", width, width)
        self._output = weights.linear(f"{name}.output", width, 3 * channels)
        self._signed_log = weights.signed_log()

    def _masks(self, side: np.ndarray) -> list[np.ndarray]:
        done, order = np.zeros(side.shape[:2], bool), self._settings.order
        if order == "none":
            return [~done]
        rows, columns = np.ogrid[: side.shape[0], : side.shape[1]]
        from_side, masks = self._order_from_side(side), []
        for step, noise in enumerate(self._noise):
            hidden = from_side + self._order_from_mask.convolve(done[..., None] * float(ONE))
            logit = self._order_output(hidden.clip(0))[..., step] * (order != "fixed")
            masks.append(~done & (logit + noise[rows % NOISE_TABLE_SIDE, columns % NOISE_TABLE_SIDE] > 0))
            done = done | masks[-1]
        masks.append(~done)
        return masks[::-1] if order == "reversed" else masks

    def walk(self, side: np.ndarray, exchange: Exchange) -> np.ndarray:
        """The decoded values."""
        padded = side.shape[0] + 2, side.shape[1] + 2
        values, done = np.zeros((*padded, self._channels), np.int32), np.zeros(padded, bool)
        summary = np.zeros((*padded, self._settings.summary_width))
        for index, mask in enumerate(self._masks(side)):
            where = rows, columns = np.nonzero(mask)
            if not len(rows):
                continue
            around, own = (rows[:, None] + _WINDOW[0], columns[:, None] + _WINDOW[1]), (rows + 1, columns + 1)
            count = done[around].sum(1, keepdims=True).clip(1)
            spread = self._spread(summary[around].reshape(len(rows), -1)) // count
            hidden = self._hidden((side[where] + spread + self._by_step[index]).clip(0), relu=True)
            mean, log_scale, log_bin = np.split(self._output(hidden), 3, 1)
            mean = np.floor(mean / 4)
            seen = values[..., : self._smooth][around].reshape(len(rows), -1).astype(np.float64)
            mean[:, : self._smooth] += self._linear(seen) // count
            bins = np.floor(log_bin * (self._settings.adaptive_bins * _BINS_PER_OCTAVE / 4 / ONE) + (_WIDEST + 0.5))
            width = _BIN_WIDTHS.take(bins.astype(np.intp), mode="clip")

            symbols = exchange(Step(index, where, mean, width, scale_index(log_scale)))
            values[own], done[own] = (mean + symbols * width).clip(-ACTIVATION_LIMIT, ACTIVATION_LIMIT), True
            logs = self._signed_log(symbols)
            summary[own] = self._summarise(np.hstack([logs, np.abs(logs)]))
        return values[1:-1, 1:-1]


class IntegerLatentEntropy:
    def __init__(self, settings: LatentSettings, tensors: Mapping[str, np.ndarray]) -> None:
        weights = IntegerWeights(tensors, "latent.entropy")
        summary, width, channels = settings.summary_width, settings.entropy_width, settings.hyper_channels
        self._guide_first = weights.linear("guide_first", SUMMARY_FEATURES, summary)
        self._guide_second = weights.linear("guide_second", 9 * summary, width)
        self._guide_coarse = weights.linear("guide_coarse", 9 * summary, summary)
        self._hyper_first = weights.linear("hyper_first", 9 * channels, 4 * summary)
        self._hyper_second = weights.linear("hyper_second", summary, 4 * width)
        self._hyper_level = _Level(settings, weights, "hyper_level", channels, summary)
        self._level = _Level(settings, weights, "level", CHANNELS, width)

    def walk(self, summary: np.ndarray, hyper_exchange: Exchange, exchange: Exchange) -> np.ndarray:
        """`summarise_guide`'s result for a tile -> its decoded latent."""
        rows, columns = summary.shape[:2]
        guide = self._guide_first(summary, relu=True)
        whole = np.pad(guide, ((0, -rows % HYPER_BLOCK), (0, -columns % HYPER_BLOCK), (0, 0)), mode="edge")
        cells = whole.reshape(len(whole) // HYPER_BLOCK, HYPER_BLOCK, -1, HYPER_BLOCK, whole.shape[2])
        coarse = self._guide_coarse.convolve(cells.sum((1, 3)) // HYPER_BLOCK**2)
        hyper = self._hyper_level.walk(coarse, hyper_exchange).astype(np.float64)
        prior = sub_pixel(self._hyper_second(sub_pixel(self._hyper_first.convolve(hyper, relu=True))))
        return self._level.walk(prior[:rows, :columns] + self._guide_second.convolve(guide), exchange)
