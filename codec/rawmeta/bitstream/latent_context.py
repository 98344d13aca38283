"""The integer twin of `latent_entropy`, as a walk that encoder and decoder share.

Order masks and bin widths steer the decoder as much as the probabilities do, so they are exact too.
Arrays are activations of shape (rows, columns, channels).
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from math import isqrt

import numpy as np

from .... import kernels
from ....formats.distribution import FRACTION_BITS, ONE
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
from ...common.layers import floats, sub_pixel
from ...entropy import Coder

_BINS_PER_OCTAVE = 16
_WIDEST = BIN_OCTAVES * _BINS_PER_OCTAVE
#: `2 ** (n / 16)` as activations: four square roots make the sixteenth root.
_BIN_WIDTHS = np.array(
    [isqrt(isqrt(isqrt(isqrt(1 << (_BINS_PER_OCTAVE * FRACTION_BITS + n))))) for n in range(-_WIDEST, _WIDEST + 1)]
)
#: The network gives four times the mean, and four times the log2 of the bin width.
_OUTPUT_SHIFT = 2
_WINDOW = np.indices((3, 3)).reshape(2, -1)


@dataclass(frozen=True)
class Step:
    """The positions that one order mask picks, and their elements' distributions: (positions, channels)."""

    index: int
    where: tuple[np.ndarray, ...]
    mean: np.ndarray
    width: np.ndarray
    scale_index: np.ndarray


@dataclass(frozen=True)
class Wanted:
    """An encoder's side of a level. The kernel has `quantise` built in, and takes the other two."""

    #: (rows, columns, channels), in steps; and how many bins from its mean an element must lie to be coded as such.
    latent: np.ndarray
    threshold: float
    quantise: Callable[["Wanted", Step], np.ndarray]


@dataclass(frozen=True)
class Symbols:
    """Where a level's symbols go to or come from. A symbol is how many bin widths an element lies from its mean."""

    coder: Coder
    #: Later steps are not coded, and their symbols are zero.
    coded_steps: int = MASK_STEPS
    wanted: Wanted | None = None
    #: Sees every step and its symbols. Only the reference can show them.
    observe: Callable[[Step, np.ndarray], None] | None = None

    def of(self, step: Step) -> np.ndarray:
        symbols = np.zeros(step.mean.shape, np.int32)
        if step.index < self.coded_steps:
            chosen = None if self.wanted is None else self.wanted.quantise(self.wanted, step)
            symbols = self.coder.logistic(symbols, step.scale_index, chosen)
        if self.observe is not None:
            self.observe(step, symbols)
        return symbols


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

    def _order(self, side: np.ndarray) -> np.ndarray:
        """The order masks as one array: the step that codes each position."""
        kind, last = self._settings.order, MASK_STEPS - 1
        if kind == "none":
            return np.zeros(side.shape[:2], np.uint8)
        rows, columns = np.ogrid[: side.shape[0], : side.shape[1]]
        from_side, order = self._order_from_side(side), np.full(side.shape[:2], last, np.uint8)
        for step, noise in enumerate(self._noise):
            hidden = from_side + self._order_from_mask.convolve((order < last)[..., None] * ONE)
            logit = 0 if kind == "fixed" else self._order_output(hidden.clip(0))[..., step]
            order[(order == last) & (logit + noise[rows % NOISE_TABLE_SIDE, columns % NOISE_TABLE_SIDE] > 0)] = step
        return last - order if kind == "reversed" else order

    def walk(self, side: np.ndarray, symbols: Symbols) -> np.ndarray:
        """The decoded values."""
        library, order = kernels.active(), self._order(side)
        if library and symbols.observe is None:
            return self._on_kernel(library, side, order, symbols)
        padded = side.shape[0] + 2, side.shape[1] + 2
        values, done = np.zeros((*padded, self._channels), np.int32), np.zeros(padded, bool)
        summary = np.zeros((*padded, self._settings.summary_width), np.int32)
        for index in np.unique(order).tolist():
            where = rows, columns = np.nonzero(order == index)
            around, own = (rows[:, None] + _WINDOW[0], columns[:, None] + _WINDOW[1]), (rows + 1, columns + 1)
            count = done[around].sum(1, keepdims=True).clip(1)
            spread = self._spread(summary[around].reshape(len(rows), -1)) // count
            hidden = self._hidden((side[where] + spread + self._by_step[index]).clip(0), relu=True)
            mean, log_scale, log_bin = np.split(self._output(hidden), 3, 1)
            mean = mean >> _OUTPUT_SHIFT
            mean[:, : self._smooth] += self._linear(values[..., : self._smooth][around].reshape(len(rows), -1)) // count
            bins = log_bin * self._settings.adaptive_bins * (_BINS_PER_OCTAVE >> _OUTPUT_SHIFT)
            width = _BIN_WIDTHS.take(_WIDEST + ((bins + ONE // 2) >> FRACTION_BITS), mode="clip")

            found = symbols.of(Step(index, where, mean, width, scale_index(log_scale)))
            values[own], done[own] = (mean + found * width).clip(-ACTIVATION_LIMIT, ACTIVATION_LIMIT), True
            logs = self._signed_log(found)
            summary[own] = self._summarise(np.hstack([logs, np.abs(logs)]))
        return values[1:-1, 1:-1]

    def _on_kernel(self, library: kernels.Library, side: np.ndarray, order: np.ndarray, symbols: Symbols) -> np.ndarray:
        values, wanted = np.empty((*order.shape, self._channels), np.int32), symbols.wanted
        assert side.shape[2] == self._hidden.inputs and (wanted is None or wanted.latent.shape == values.shape)
        level = library.struct(
            "LatentLevel",
            summarise=self._summarise.struct(library),
            spread=self._spread.struct(library),
            linear=self._linear.struct(library),
            hidden=self._hidden.struct(library),
            output=self._output.struct(library),
            adaptive_bins=self._settings.adaptive_bins,
            last_log=len(self._signed_log.table) - 1,
            by_step=self._by_step.astype(np.int32),
            logs=self._signed_log.table.astype(np.int32),
            bin_widths=_BIN_WIDTHS.astype(np.int32),
        )
        tile = library.struct(
            "LatentTile",
            rows=order.shape[0],
            columns=order.shape[1],
            side=np.ascontiguousarray(side, np.float64),
            order=order,
            coded_steps=symbols.coded_steps,
            **({} if wanted is None else {"latent": floats(wanted.latent), "threshold": wanted.threshold}),
        )
        library.walk_latent(level, tile, symbols.coder.handle, values)
        return values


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

    def walk(self, summary: np.ndarray, hyper_symbols: Symbols, symbols: Symbols) -> np.ndarray:
        """`GuideStatistics.summary` of a tile -> its decoded latent."""
        rows, columns = summary.shape[:2]
        guide = self._guide_first(summary, relu=True)
        whole = np.pad(guide, ((0, -rows % HYPER_BLOCK), (0, -columns % HYPER_BLOCK), (0, 0)), mode="edge")
        cells = whole.reshape(len(whole) // HYPER_BLOCK, HYPER_BLOCK, -1, HYPER_BLOCK, whole.shape[2])
        coarse = self._guide_coarse.convolve(cells.sum((1, 3)) // HYPER_BLOCK**2)
        hyper = self._hyper_level.walk(coarse, hyper_symbols)
        prior = sub_pixel(self._hyper_second(sub_pixel(self._hyper_first.convolve(hyper, relu=True))))
        return self._level.walk(prior[:rows, :columns] + self._guide_second.convolve(guide), symbols)
