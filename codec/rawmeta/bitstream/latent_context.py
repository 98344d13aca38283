"""The latent's context model in integers, which encoder and decoder share.

A level, which is the hyper-latent or the latent, is coded in four passes. An order mask picks each pass's positions,
and their elements' distributions are predicted from side information and from the positions of earlier passes.
Order masks and bin widths steer the decoder as much as the probabilities do, so they are exact too.

Arrays are (rows, columns, channels), in fixed point with `ONE` as one. `models/rawmeta/latent_entropy.py` is the
same model in floats, for training.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from math import isqrt

import numpy as np

from .... import kernels
from ....formats.distribution import FRACTION_BITS, ONE
from ....formats.integer_weights import ACTIVATION_LIMIT
from ....formats.rawmeta_constants import (
    BIN_OCTAVES,
    CHANNELS,
    HYPER_BLOCK,
    MASK_STEPS,
    NOISE_TABLE_SIDE,
    ORDER_WIDTH,
    SMOOTH_CHANNELS,
    SUMMARY_FEATURES,
)
from ....models.rawmeta.settings import LatentSettings
from ...common.integer import IntegerWeights, scale_index
from ...common.layers import as_float32, pixel_shuffle
from ...entropy import Coder

_BINS_PER_OCTAVE = 16
#: The index in `_BIN_WIDTHS` of a width of one step, which is the table's middle.
_UNIT_BIN = BIN_OCTAVES * _BINS_PER_OCTAVE
#: `2 ** (n / 16)` in fixed point: four square roots make the sixteenth root.
_BIN_WIDTHS = np.array(
    [isqrt(isqrt(isqrt(isqrt(1 << (_BINS_PER_OCTAVE * FRACTION_BITS + n))))) for n in range(-_UNIT_BIN, _UNIT_BIN + 1)]
)
#: The network gives four times the mean, and four times the log2 of the bin width.
_OUTPUT_SHIFT = 2
#: The rows and columns of a 3 x 3 window, from its top left corner.
_WINDOW_ROWS, _WINDOW_COLUMNS = np.indices((3, 3)).reshape(2, -1)
_WINDOW_SIZE = 9


@dataclass(frozen=True)
class CodingPass:
    """The positions that one order mask picks, and their elements' distributions, which are (positions, channels)."""

    #: Which pass this is, from 0.
    index: int
    #: The positions' rows and columns.
    where: tuple[np.ndarray, ...]
    #: The predicted mean and the width of a quantisation bin, with `ONE` as a quantiser step.
    mean: np.ndarray
    width: np.ndarray
    #: Which table of the table set codes each symbol.
    scale_index: np.ndarray


@dataclass(frozen=True)
class LatentToCode:
    """What an encoder brings to a level: the unquantised values, and how to quantise them."""

    #: Floats (rows, columns, channels), in quantiser steps.
    latent: np.ndarray
    #: An element within this many bins of its predicted mean gets the symbol zero.
    dead_zone: float
    #: It chooses a pass's symbols for the reference. The kernel has the same rule built in.
    quantise: Callable[["LatentToCode", CodingPass], np.ndarray]


@dataclass(frozen=True)
class SymbolCoder:
    """Writes or reads a level's symbols. A symbol is how many bin widths an element lies from its predicted mean."""

    coder: Coder
    #: How many passes are coded. The symbols of later ones are zero.
    coded_passes: int = MASK_STEPS
    #: Only an encoder has it.
    source: LatentToCode | None = None
    #: It is shown every pass and its symbols. Only the reference can do that, so the kernel is then not used.
    observe: Callable[[CodingPass, np.ndarray], None] | None = None

    def code(self, coding_pass: CodingPass) -> np.ndarray:
        """Choose and write one pass's symbols if encoding, or read them if decoding. They are (positions, channels)."""
        symbols = np.zeros(coding_pass.mean.shape, np.int32)
        if coding_pass.index < self.coded_passes:
            chosen = None if self.source is None else self.source.quantise(self.source, coding_pass)
            zero_means = symbols
            symbols = self.coder.logistic(zero_means, coding_pass.scale_index, chosen)
        if self.observe is not None:
            self.observe(coding_pass, symbols)
        return symbols


class _LevelContextModel:
    """The context model of one level: the hyper-latent or the latent."""

    def __init__(self, settings: LatentSettings, weights: IntegerWeights, name: str, channels: int, width: int) -> None:
        """Load the layers under `name`, for a level of `channels` whose side information has `width` channels."""
        self._settings = settings
        self._channels = channels
        self._smooth_channels = min(channels, SMOOTH_CHANNELS)
        summary_width = settings.summary_width
        self._noise = weights.array(f"{name}.noise", MASK_STEPS - 1, NOISE_TABLE_SIDE, NOISE_TABLE_SIDE)
        self._order_from_side = weights.linear(f"{name}.order_from_side", width, ORDER_WIDTH)
        self._order_from_mask = weights.linear(f"{name}.order_from_mask", _WINDOW_SIZE, ORDER_WIDTH)
        self._order_output = weights.linear(f"{name}.order_output", ORDER_WIDTH, MASK_STEPS - 1)
        self._summarise = weights.linear(f"{name}.summarise", 2 * channels, summary_width)
        self._spread = weights.linear(f"{name}.spread", _WINDOW_SIZE * summary_width, width)
        self._linear = weights.linear(f"{name}.linear", _WINDOW_SIZE * self._smooth_channels, self._smooth_channels)
        self._pass_bias = weights.array(f"{name}.by_step", MASK_STEPS, width)
        self._hidden = weights.linear(f"{name}.hidden", width, width)
        self._output = weights.linear(f"{name}.output", width, 3 * channels)
        self._signed_log = weights.signed_log()

    def _coding_order(self, side: np.ndarray) -> np.ndarray:
        """Decide from the side information `side` (rows, columns, width) which pass codes each position.

        The result (rows, columns) is all order masks in one array.
        """
        kind = self._settings.order
        if kind == "none":
            return np.zeros(side.shape[:2], np.uint8)
        last_pass = MASK_STEPS - 1
        rows, columns = np.ogrid[: side.shape[0], : side.shape[1]]
        from_side = self._order_from_side(side)
        order = np.full(side.shape[:2], last_pass, np.uint8)
        for index, noise in enumerate(self._noise):
            is_taken = order < last_pass
            hidden = from_side + self._order_from_mask.convolve(is_taken[..., None] * ONE)
            logit = 0 if kind == "fixed" else self._order_output(hidden.clip(0))[..., index]
            is_picked = logit + noise[rows % NOISE_TABLE_SIDE, columns % NOISE_TABLE_SIDE] > 0
            order[is_picked & ~is_taken] = index
        return last_pass - order if kind == "reversed" else order

    def _bin_widths(self, log_bin: np.ndarray) -> np.ndarray:
        """Look up the fixed-point bin widths for the network's outputs `log_bin`, which are four times their log2."""
        if not self._settings.adaptive_bins:
            log_bin = np.zeros_like(log_bin)
        sixteenths = log_bin * (_BINS_PER_OCTAVE >> _OUTPUT_SHIFT)
        return _BIN_WIDTHS.take(_UNIT_BIN + ((sixteenths + ONE // 2) >> FRACTION_BITS), mode="clip")

    def _code_in_python(self, side: np.ndarray, symbol_coder: SymbolCoder) -> np.ndarray:
        """Encode or decode the level through `symbol_coder`, pass by pass, and return its decoded values.

        `side` (rows, columns, width) is the side information. This is the reference for the kernel.
        """
        order = self._coding_order(side)
        smooth = self._smooth_channels
        # These three have a border of one position, which is never coded.
        padded_shape = side.shape[0] + 2, side.shape[1] + 2
        values = np.zeros((*padded_shape, self._channels), np.int32)
        is_coded = np.zeros(padded_shape, bool)
        summaries = np.zeros((*padded_shape, self._settings.summary_width), np.int32)
        for index in np.unique(order).tolist():
            where = np.nonzero(order == index)
            rows, columns = where
            centres = rows + 1, columns + 1
            windows = rows[:, None] + _WINDOW_ROWS, columns[:, None] + _WINDOW_COLUMNS
            coded_neighbours = is_coded[windows].sum(1, keepdims=True).clip(1)

            context = self._spread(summaries[windows].reshape(len(rows), -1)) // coded_neighbours
            hidden = self._hidden((side[where] + context + self._pass_bias[index]).clip(0), relu=True)
            mean, log_scale, log_bin = np.split(self._output(hidden), 3, 1)
            mean = mean >> _OUTPUT_SHIFT
            mean[:, :smooth] += self._linear(values[..., :smooth][windows].reshape(len(rows), -1)) // coded_neighbours
            width = self._bin_widths(log_bin)

            symbols = symbol_coder.code(CodingPass(index, where, mean, width, scale_index(log_scale)))
            values[centres] = (mean + symbols * width).clip(-ACTIVATION_LIMIT, ACTIVATION_LIMIT)
            is_coded[centres] = True
            logs = self._signed_log(symbols)
            summaries[centres] = self._summarise(np.hstack([logs, np.abs(logs)]))
        return values[1:-1, 1:-1]

    def _code_in_c(self, side: np.ndarray, symbol_coder: SymbolCoder) -> np.ndarray:
        """Encode or decode the level through `symbol_coder` with the kernel, and return its decoded values.

        `side` (rows, columns, width) is the side information. An observer gets the reference instead.
        """
        if symbol_coder.observe is not None:
            return self._code_in_python(side, symbol_coder)
        kernels.require(side.ndim == 3, "the side information is (rows, columns, width)")
        kernels.require(side.shape[2] == self._hidden.inputs, "the side information is as wide as the hidden layer")
        rows, columns = side.shape[:2]
        values = np.empty((rows, columns, self._channels), np.int32)
        source = symbol_coder.source
        kernels.require(source is None or source.latent.shape == values.shape, "the latent has the level's shape")
        library = kernels.compiled()
        level = library.struct(
            "LatentLevel",
            summarise=self._summarise.struct(library),
            spread=self._spread.struct(library),
            linear=self._linear.struct(library),
            hidden=self._hidden.struct(library),
            output=self._output.struct(library),
            adaptive_bins=self._settings.adaptive_bins,
            last_log=len(self._signed_log.table) - 1,
            pass_bias=self._pass_bias.astype(np.int32),
            logs=self._signed_log.table.astype(np.int32),
            bin_widths=_BIN_WIDTHS.astype(np.int32),
        )
        tile = library.struct(
            "LatentTile",
            rows=rows,
            columns=columns,
            side=np.ascontiguousarray(side, np.float64),
            order=self._coding_order(side),
            coded_passes=symbol_coder.coded_passes,
            latent=None if source is None else as_float32(source.latent),
            dead_zone=0.0 if source is None else source.dead_zone,
        )
        library.code_latent_level(level, tile, symbol_coder.coder.handle, values)
        return values

    @kernels.reference_for(_code_in_c)
    def code(self, side: np.ndarray, symbol_coder: SymbolCoder) -> np.ndarray:
        """Encode or decode the level through `symbol_coder`, and return its decoded values (rows, columns, channels).

        `side` (rows, columns, width) is the side information, which both encoder and decoder have.
        """
        return self._code_in_python(side, symbol_coder)


class IntegerLatentEntropy:
    """The context models of the hyper-latent and the latent, and the layers that make their side information."""

    def __init__(self, settings: LatentSettings, tensors: Mapping[str, np.ndarray]) -> None:
        weights = IntegerWeights(tensors, "latent.entropy")
        summary_width = settings.summary_width
        width = settings.entropy_width
        self._guide_first = weights.linear("guide_first", SUMMARY_FEATURES, summary_width)
        self._guide_second = weights.linear("guide_second", _WINDOW_SIZE * summary_width, width)
        self._guide_coarse = weights.linear("guide_coarse", _WINDOW_SIZE * summary_width, summary_width)
        self._hyper_first = weights.linear("hyper_first", _WINDOW_SIZE * settings.hyper_channels, 4 * summary_width)
        self._hyper_second = weights.linear("hyper_second", summary_width, 4 * width)
        self._hyper_level = _LevelContextModel(settings, weights, "hyper_level", settings.hyper_channels, summary_width)
        self._level = _LevelContextModel(settings, weights, "level", CHANNELS, width)

    def code_tile(self, summary: np.ndarray, hyper_symbols: SymbolCoder, symbols: SymbolCoder) -> np.ndarray:
        """Encode or decode one tile: its hyper-latent through `hyper_symbols`, then its latent through `symbols`.

        `summary` (rows, columns, features) holds the guide's statistics. The result is the decoded fixed-point latent.
        """
        rows, columns = summary.shape[:2]
        guide = self._guide_first(summary, relu=True)
        padded = np.pad(guide, ((0, -rows % HYPER_BLOCK), (0, -columns % HYPER_BLOCK), (0, 0)), mode="edge")
        blocks = padded.reshape(len(padded) // HYPER_BLOCK, HYPER_BLOCK, -1, HYPER_BLOCK, padded.shape[2])
        hyper_side = self._guide_coarse.convolve(blocks.sum((1, 3)) // HYPER_BLOCK**2)
        hyper_latent = self._hyper_level.code(hyper_side, hyper_symbols)
        prior = pixel_shuffle(self._hyper_second(pixel_shuffle(self._hyper_first.convolve(hyper_latent, relu=True))))
        return self._level.code(prior[:rows, :columns] + self._guide_second.convolve(guide), symbols)
