"""The order in which a tile's symbols are coded, and their distributions. Encoder and decoder both run this code.

A position's context is its left neighbours and, in the two rows above, up to two columns to either side. So all
positions with the same `column + 3 * row` form a wavefront, and can be coded together:

    0 1 2 3 4 5 6 7
    3 4 5 6 7
    6 7

Within a wavefront, the channel groups follow one another. The last of several holds the finest detail, and is all zero
at most positions. A flag says so, which spares both sides most of its work for a few tenths of a per cent in size.

In version 2 the stream holds the indices of `trellis.py`, and the context reads the symbols that they stand for.
Means, log scales and the layers' values are fixed-point numbers with `FRACTION_BITS` of fraction.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from .... import kernels
from ....formats.distribution import FRACTION_BITS, ONE, SCALE_COUNT, table_scale
from ....formats.integer_weights import ACTIVATION_LIMIT
from ....formats.slic_constants import (
    ABOVE_OFFSET,
    CAUSAL_OFFSETS,
    CONTEXT_RADIUS,
    LEFT_OFFSET,
    LUMA_CHANNELS,
    NEAREST_OFFSETS,
    SCALAR_CHANNELS,
)
from ....kernels import Library, Struct
from ...common.integer import as_activations, scale_index
from ...entropy import Coder
from ...entropy.adaptive import RunningFlags
from ...entropy.tables import FLAG_ONES
from .context import LOG_SCALE_LIMIT, IntegerEntropyModel, OddStateWidening, SpatialContext
from .setting import Setting
from .steps import without_step_map
from .trellis import MAX_INDEX, NEXT_STATE, index_of, symbol_of

SYMBOL_RANGE = np.iinfo(np.int16)
#: In a wavefront, each row is this many columns behind the row above.
_ROW_LAG = 3
_MEAN_LIMIT = ONE << 17
#: The scale that each scale index stands for, with `_SCALE_BITS` of fraction.
_SCALE_BITS = 12
_SCALES = np.array([table_scale(index, _SCALE_BITS) for index in range(SCALE_COUNT)], np.int64)
#: Indices into `CAUSAL_OFFSETS`.
_LEFT_TAP = CAUSAL_OFFSETS.index(LEFT_OFFSET)
_ABOVE_TAP = CAUSAL_OFFSETS.index(ABOVE_OFFSET)
_NEAREST_TAPS = [CAUSAL_OFFSETS.index(offset) for offset in NEAREST_OFFSETS]

#: A batch's symbols, and the scale index that each was coded with.
_Coded = tuple[np.ndarray, np.ndarray]


@dataclass(frozen=True)
class _SideInputs:
    """What a tile's distributions depend on, apart from the branch's own earlier symbols."""

    #: The hyper-synthesis's output: (rows, columns, summary width).
    hyper_features: np.ndarray
    #: What the quality and the tune add to the first layer, (width,), and to the log scales, (channels,).
    first_layer_bias: np.ndarray
    log_scale_bias: np.ndarray
    #: Luma's symbols in the same tile, or None if the model does not read them.
    luma: np.ndarray | None


@dataclass(frozen=True)
class _Prediction:
    """What the model predicts for one channel group of a wavefront. Each field is (positions, group size)."""

    #: The linear prediction of the symbols. In all groups but the first it is a single zero.
    linear: np.ndarray
    #: What the network adds to that to give the mean, in units of the scale.
    offset: np.ndarray
    log_scale: np.ndarray


def _wavefronts(rows: int, columns: int, lag: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield the rows and the columns of each wavefront's positions, in a tile of `rows` by `columns`.

    A wavefront is all the positions with the same `column + lag * row`.
    """
    for front in range(columns + lag * (rows - 1)):
        column_by_row = front - lag * np.arange(rows)
        rows_inside = np.flatnonzero((column_by_row >= 0) & (column_by_row < columns))
        if len(rows_inside):
            yield rows_inside, column_by_row[rows_inside]


def _rounding_shift(values: np.ndarray, bits: int) -> np.ndarray:
    """Divide integer `values` by `2 ** bits`, rounding to the nearest and halves upwards."""
    return (values + (1 << (bits - 1))) >> bits


def _distributions(prediction: _Prediction) -> tuple[np.ndarray, np.ndarray]:
    """Turn the model's prediction into the fixed-point means and the scale indices that the ANS coder takes."""
    scale = scale_index(prediction.log_scale)
    mean = prediction.linear + _rounding_shift(prediction.offset * _SCALES.take(scale), _SCALE_BITS)
    return mean.clip(-_MEAN_LIMIT, _MEAN_LIMIT), scale


class _History:
    """What the context model remembers of a tile's coded positions.

    Each position has a record. Records are numbered row by row, inside a margin of records that stay zero.
    """

    def __init__(self, model: IntegerEntropyModel, context: SpatialContext, rows: int, columns: int) -> None:
        """Start an empty history for a tile of `rows` by `columns`. `context` is the model's spatial context."""
        settings = model.settings
        self._context = context
        self._plane_count = model.plane_count
        self._groups = settings.group_slices
        self._stride = columns + 2 * CONTEXT_RADIUS
        self._neighbour_offsets = np.array([row * self._stride + column for row, column in CAUSAL_OFFSETS])
        record_count = (rows + CONTEXT_RADIUS) * self._stride
        self._is_coded = np.zeros((record_count, 1), bool)
        self._first_group = np.zeros((record_count, settings.groups[0]), np.int32)
        self._summaries = np.zeros((record_count, settings.summary_width), np.int32)
        self._log_magnitudes = [np.zeros((record_count, size), np.int16) for size in settings.groups]

    def records(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Return the numbers of the history's records for the positions at these `rows` and `columns` of the tile."""
        return (rows + CONTEXT_RADIUS) * self._stride + columns + CONTEXT_RADIUS

    def masked_context(self, records: np.ndarray) -> np.ndarray:
        """Return what the coded neighbours of some positions add to the first layer, as (positions, width).

        `records` (positions,) has those positions' indices in the history, as the method `records` gives them.
        """
        neighbours = records[:, None] + self._neighbour_offsets
        summaries = self._summaries.take(neighbours, 0).reshape(len(records), -1)
        return self._context.from_masked(self._context.masked(summaries, relu=True))

    def linear_prediction(self, records: np.ndarray) -> np.ndarray:
        """Predict the first channel group of the numbered positions from their neighbours', in fixed point.

        DC is predicted relative to the left neighbour's, or in the first column to the upper neighbour's. `records`
        (positions,) has the positions' indices in the history, as the method `records` gives them.
        """
        neighbours = records[:, None] + self._neighbour_offsets
        symbols = self._first_group.take(neighbours, 0)
        is_coded = self._is_coded.take(neighbours, 0)
        anchor = np.where(is_coded[:, _LEFT_TAP], symbols[:, _LEFT_TAP], symbols[:, _ABOVE_TAP])
        anchor[:, self._plane_count :] = 0
        relative = as_activations(symbols - anchor[:, None] * is_coded).reshape(len(records), -1)
        return anchor * ONE + self._context.predictor(relative)

    def neighbour_term(self, records: np.ndarray, group_index: int) -> np.ndarray:
        """Return what the four nearest neighbours' magnitudes add to one channel group's log scales.

        `records` numbers the positions. The result is (positions, group size), with twice the usual fraction bits.
        """
        nearest = records[:, None] + self._neighbour_offsets[_NEAREST_TAPS]
        magnitudes = self._log_magnitudes[group_index].take(nearest, 0)
        return (magnitudes * self._context.neighbour_weights[:, self._groups[group_index]]).sum(1)

    def earlier_groups_context(self, records: np.ndarray, group_index: int) -> np.ndarray:
        """Return what the numbered positions' channel groups before `group_index` add to that group's first layer.

        `records` (positions,) has the positions' indices in the history, as the method `records` gives them.
        """
        return self._context.from_groups[group_index - 1](self._summaries.take(records, 0))

    def store_zeros(self, records: np.ndarray, group_index: int) -> None:
        """Record that one channel group is all zero at the positions that `records` numbers."""
        self._summaries[records] += self._context.summarise[group_index].bias

    def store(self, records: np.ndarray, group_index: int, symbols: np.ndarray, linear: np.ndarray) -> None:
        """Record one channel group's coded `symbols` (positions, group size) at the positions that `records` numbers.

        The first group is summarised by its difference from `linear`, its fixed-point linear prediction.
        """
        if group_index == 0:
            self._is_coded[records] = True
            self._first_group[records] = symbols
            symbols = symbols - _rounding_shift(linear, FRACTION_BITS)
        logs = self._context.signed_log(symbols)
        magnitudes = np.abs(logs)
        self._log_magnitudes[group_index][records] = magnitudes
        self._summaries[records] += self._context.summarise[group_index](np.hstack([logs, magnitudes]))


class _ScalarCoder:
    """Codes symbols as they are, as version 1 does."""

    def __init__(self, coder: Coder) -> None:
        self._coder = coder

    def skip_zeros(self, rows: np.ndarray, group: slice) -> None:
        """Do nothing for a channel `group` that is all zero in these tile `rows`: scalar symbols have no state."""

    def code(self, rows: np.ndarray, group: slice, prediction: _Prediction, symbols: np.ndarray) -> _Coded:
        """Encode or decode `symbols` (positions, group size) by the model's `prediction`.

        `rows` and `group`, the positions' rows in the tile and the channels, matter only to the trellis's coder.
        """
        mean, scale = _distributions(prediction)
        return self._coder.logistic(mean, scale, symbols), scale


class _TrellisCoder:
    """Codes symbols as indices of the trellis, as version 2 does. It holds the state of each row in each channel."""

    def __init__(self, coder: Coder, widening: OddStateWidening, rows: int, channels: int) -> None:
        self._coder = coder
        self._widening = widening
        self._states = np.zeros((rows, channels), np.uint8)

    def skip_zeros(self, rows: np.ndarray, group: slice) -> None:
        """Advance the trellis's states past symbols of zero, in these `rows` of the tile and this channel `group`."""
        self._states[rows, group] = NEXT_STATE[self._states[rows, group], 0]

    def code(self, rows: np.ndarray, group: slice, prediction: _Prediction, symbols: np.ndarray) -> _Coded:
        """Encode or decode `symbols` (positions, group size) as trellis indices, and advance the states.

        `rows` are the positions' rows in the tile, and `group` the channels. The model's `prediction` is converted to
        one for the indices: the linear part is halved, and an odd state widens the scale.
        """
        states = self._states[rows, group]
        odd = states & 1
        is_scalar = np.arange(group.start, group.stop) < SCALAR_CHANNELS

        log_scale = prediction.log_scale.clip(-LOG_SCALE_LIMIT, LOG_SCALE_LIMIT)
        widening = self._widening.offset[group] + ((self._widening.slope[group] * log_scale) >> FRACTION_BITS)
        log_scale = log_scale + odd * np.maximum(widening, 0)
        linear = prediction.linear
        linear = np.where(is_scalar, linear, (linear + odd * linear.clip(-ONE, ONE)) >> 1)
        mean, scale = _distributions(_Prediction(linear, prediction.offset, log_scale))

        indices = self._coder.logistic(mean, scale, np.where(is_scalar, symbols, index_of(symbols, odd)))
        clipped = indices.clip(-MAX_INDEX, MAX_INDEX)
        self._states[rows, group] = np.where(is_scalar, 0, NEXT_STATE[states, clipped & 1])
        return np.where(is_scalar, indices, symbol_of(clipped, odd)), scale


@dataclass(frozen=True)
class _Wavefront:
    """Positions that are coded together. Each field has a row for each position."""

    rows: np.ndarray
    columns: np.ndarray
    #: The terms of the first layer that are the same for every channel group.
    first_layer: np.ndarray
    #: What luma's magnitudes add to each channel's log scale, with twice the usual fraction bits.
    luma_term: np.ndarray

    def select(self, mask: np.ndarray) -> "_Wavefront":
        """Return a wavefront of only those positions where `mask` is true."""
        return _Wavefront(self.rows[mask], self.columns[mask], self.first_layer[mask], self.luma_term[mask])


class _TileCoder:
    """The reference's state while it encodes or decodes one branch of one tile."""

    def __init__(
        self, model: IntegerEntropyModel, coder: Coder, side: _SideInputs, tile: np.ndarray, scales: np.ndarray | None
    ) -> None:
        """Prepare to encode the symbols `tile` with `coder`, or to decode into it, and to fill any `scales`."""
        rows, columns, channels = tile.shape
        self._model = model
        self._encoding = coder.encoding
        self._side = side
        self._tile = tile
        self._scales = scales
        self._history = _History(model, model.context, rows, columns) if model.context else None
        self._symbol_coder = (
            _TrellisCoder(coder, model.widening, rows, channels) if model.widening else _ScalarCoder(coder)
        )
        self._flags = RunningFlags(coder, channels.bit_length() + 1)

    def code_wavefront(self, rows: np.ndarray, columns: np.ndarray) -> None:
        """Encode or decode every channel group, in order, at the positions with these `rows` and `columns`."""
        front = self._start_wavefront(rows, columns)
        group_count = len(self._model.settings.groups)
        for group_index in range(group_count):
            if group_count > 1 and group_index == group_count - 1:
                front = self._drop_empty_positions(front, group_index)
            if len(front.rows):
                self._code_group(front, group_index)

    def _start_wavefront(self, rows: np.ndarray, columns: np.ndarray) -> _Wavefront:
        """Work out the context that all channel groups share, at the positions with these `rows` and `columns`."""
        side = self._side
        channels = self._tile.shape[2]
        first_layer = self._model.from_hyper(side.hyper_features[rows, columns]) + side.first_layer_bias
        luma_term = np.zeros((len(rows), channels), np.int64)
        luma_context = self._model.luma_context
        if luma_context and side.luma is not None:
            logs = luma_context.signed_log(side.luma[rows, columns].astype(np.int32))
            magnitudes = np.abs(logs)
            first_layer += luma_context.from_luma(np.hstack([logs[:, :SCALAR_CHANNELS], magnitudes]))
            # Chroma's channels alternate between U and V, so two of them share each of luma's frequencies.
            luma_term = without_step_map(magnitudes).repeat(2, 1)[:, :channels] * luma_context.magnitude_weights
        if self._history:
            first_layer += self._history.masked_context(self._history.records(rows, columns))
        return _Wavefront(rows, columns, first_layer, luma_term)

    def _drop_empty_positions(self, front: _Wavefront, group_index: int) -> _Wavefront:
        """Code a flag for each position of `front`, true if the channel group is not all zero. Return the true ones.

        A flag's context is the bit length of the count of non-zero symbols in the position's previous group.
        """
        groups = self._model.settings.group_slices
        group = groups[group_index]
        previous_counts = np.count_nonzero(self._tile[front.rows, front.columns, groups[group_index - 1]], 1)
        bit_lengths = np.frexp(previous_counts)[1]
        occupied = self._flags.code(bit_lengths, np.asarray(self._tile[front.rows, front.columns, group].any(1)))
        empty = front.select(~occupied)
        self._symbol_coder.skip_zeros(empty.rows, group)
        if self._history:
            self._history.store_zeros(self._history.records(empty.rows, empty.columns), group_index)
        return front.select(occupied)

    def _predict(self, front: _Wavefront, group_index: int) -> _Prediction:
        """Run the entropy model for one channel group at the positions of `front`."""
        model = self._model
        group = model.settings.group_slices[group_index]
        first_layer = front.first_layer
        magnitude_term = front.luma_term[:, group]
        linear = np.zeros(1, np.int64)
        if self._history:
            records = self._history.records(front.rows, front.columns)
            magnitude_term = magnitude_term + self._history.neighbour_term(records, group_index)
            if group_index == 0:
                linear = self._history.linear_prediction(records)
            else:
                first_layer = first_layer + self._history.earlier_groups_context(records, group_index)
        hidden = model.hidden[group_index](first_layer.clip(0, ACTIVATION_LIMIT), relu=True)
        offset, log_scale = np.split(model.output[group_index](hidden), 2, 1)
        log_scale = log_scale + self._side.log_scale_bias[group] + (magnitude_term >> FRACTION_BITS)
        return _Prediction(linear, offset, log_scale)

    def _code_group(self, front: _Wavefront, group_index: int) -> None:
        """Encode or decode one channel group at the positions of `front`, and add its symbols to the history."""
        group = self._model.settings.group_slices[group_index]
        prediction = self._predict(front, group_index)
        known = self._tile[front.rows, front.columns, group]
        symbols, scales = self._symbol_coder.code(front.rows, group, prediction, known)
        if self._scales is not None and group.stop <= self._scales.shape[2]:
            self._scales[front.rows, front.columns, group] = scales
        if not self._encoding:
            symbols = symbols.clip(SYMBOL_RANGE.min, SYMBOL_RANGE.max)
            self._tile[front.rows, front.columns, group] = symbols
        if self._history:
            records = self._history.records(front.rows, front.columns)
            self._history.store(records, group_index, symbols, prediction.linear)


def _model_struct(library: Library, model: IntegerEntropyModel) -> Struct:
    """Describe an entropy model to the compiled `library`, as the `SlicEntropyModel` of `wavefront.h`."""
    fields: dict[str, Any] = {
        "plane_count": model.plane_count,
        "channels": model.settings.channels,
        "group_count": len(model.settings.groups),
        "group_sizes": model.settings.groups,
        "from_hyper": model.from_hyper.struct(library),
        "hidden": [layer.struct(library) for layer in model.hidden],
        "output": [layer.struct(library) for layer in model.output],
        "scales": _SCALES,
        "flag_frequencies": FLAG_ONES,
    }
    if model.context:
        fields["predictor"] = model.context.predictor.struct(library)
        fields["masked"] = model.context.masked.struct(library)
        fields["from_masked"] = model.context.from_masked.struct(library)
        fields["summarise"] = [layer.struct(library) for layer in model.context.summarise]
        fields["from_groups"] = [layer.struct(library) for layer in model.context.from_groups]
        fields["neighbour_weights"] = model.context.neighbour_weights
        fields["log_table"] = model.context.signed_log.table
    if model.widening:
        fields["odd_offset"] = model.widening.offset
        fields["odd_slope"] = model.widening.slope
    if model.luma_context:
        fields["from_luma"] = model.luma_context.from_luma.struct(library)
        fields["luma_weights"] = model.luma_context.magnitude_weights
        fields["log_table"] = model.luma_context.signed_log.table
    return library.struct("SlicEntropyModel", log_table_size=len(fields.get("log_table", ())), **fields)


def _code_wavefronts_in_c(
    model: IntegerEntropyModel, coder: Coder, side: _SideInputs, tile: np.ndarray, scales: np.ndarray | None
) -> None:
    """Encode the symbols `tile` (rows, columns, channels) with `coder`, or decode into it, wavefront by wavefront.

    `model` predicts the distributions from earlier symbols and from `side`: the hyper-latent, quality, tune and luma.
    Any `scales` are filled with the scale indices of all channel groups but the last.
    This is the compiled version of `_code_wavefronts`.
    """
    library = kernels.compiled()
    rows, columns, channels = tile.shape
    settings = model.settings
    kernels.require(channels == settings.channels, "the tile has the model's channels")
    kernels.require(len(settings.groups) <= library.SLIC_MAX_GROUPS, "the channel groups fit the struct")
    kernels.require(tile[0].flags.c_contiguous, "each row of the tile is contiguous")
    kernels.require(
        side.hyper_features.shape == (rows, columns, settings.summary_width), "the hyper-latent covers the tile"
    )
    kernels.require(
        scales is None or scales.shape == (rows, columns, channels - settings.groups[-1]),
        "the scale indices cover all channel groups but the last",
    )
    if model.luma_context:
        luma_shape = None if side.luma is None else side.luma.shape
        kernels.require(luma_shape == (rows, columns, LUMA_CHANNELS), "luma's symbols cover the tile")
        kernels.require(channels <= 2 * (LUMA_CHANNELS - 1), "luma has every frequency that chroma has")
    library.slic_code_wavefronts(
        _model_struct(library, model),
        coder.handle,
        rows,
        columns,
        side.hyper_features,
        side.first_layer_bias,
        side.log_scale_bias,
        side.luma,
        library.pointer(tile),
        tile.strides[0] // tile.itemsize,
        scales,
    )


@kernels.reference_for(_code_wavefronts_in_c)
def _code_wavefronts(
    model: IntegerEntropyModel, coder: Coder, side: _SideInputs, tile: np.ndarray, scales: np.ndarray | None
) -> None:
    """Encode the symbols `tile` (rows, columns, channels) with `coder`, or decode into it, wavefront by wavefront.

    `model` predicts the distributions from earlier symbols and from `side`: the hyper-latent, quality, tune and luma.
    Any `scales` are filled with the scale indices of all channel groups but the last.
    """
    tile_coder = _TileCoder(model, coder, side, tile, scales)
    lag = _ROW_LAG if model.context else 0
    for rows, columns in _wavefronts(tile.shape[0], tile.shape[1], lag):
        tile_coder.code_wavefront(rows, columns)


def code_latent(
    model: IntegerEntropyModel,
    coder: Coder,
    hyper_symbols: np.ndarray,
    setting: Setting,
    tile: np.ndarray,
    luma: np.ndarray | None,
    scale_indices: np.ndarray | None = None,
) -> None:
    """Encode one branch's symbols `tile`, `int16` (rows, columns, channels), or decode into a `tile` of zeros.

    The distributions come from `model`, the tile's hyper-latent `hyper_symbols`, and the file's quality and tune.
    `luma` is luma's symbols in the same tile. It is ignored unless the model reads them.
    Any `scale_indices`, `uint8` (rows, columns, channels of all groups but the last), get each symbol's scale index.
    """
    rows, columns = tile.shape[:2]
    hyper_features = np.ascontiguousarray(model.hyper_features(hyper_symbols)[:rows, :columns])
    first_layer_bias, log_scale_bias = model.setting_biases(setting)
    luma = np.ascontiguousarray(luma) if model.luma_context else None
    side = _SideInputs(hyper_features, first_layer_bias, log_scale_bias, luma)
    contiguous = None if scale_indices is None else np.empty(scale_indices.shape, np.uint8)
    _code_wavefronts(model, coder, side, tile, contiguous)
    if scale_indices is not None:
        scale_indices[...] = contiguous
