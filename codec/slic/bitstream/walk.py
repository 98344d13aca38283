"""The walk along wavefronts by which encoder and decoder both go through a tile's symbols.

A position needs its left neighbours and, in the two rows above, up to two columns to its right.
So all positions with the same `column + 3 * row` can be coded together:

    0 1 2 3 4 5 6 7
    3 4 5 6 7
    6 7

Within a front, the channel groups follow one another. The last of several holds the finest detail, and is all zero at
most positions. A flag says so, which spares both sides most of its work for a few tenths of a per cent in size.

With tunes, what is coded is the indices of `trellis.py`, and the context reads the symbols that they stand for.
"""

from collections.abc import Iterator

import numpy as np

from .... import kernels
from ....formats.distribution import FRACTION_BITS, ONE, SCALE_COUNT, bank_scale
from ....formats.slic_constants import SCALAR_CHANNELS
from ....kernels import Library, Struct
from ....models.integer import ACTIVATION_LIMIT
from ....models.slic.settings import CAUSAL_OFFSETS, NEAREST_OFFSETS
from ...common.integer import as_activations, scale_index
from ...entropy import Coder
from ...entropy.adaptive import RunningFlags
from ...entropy.tables import FLAG_ONES
from .context import LOG_SCALE_LIMIT, LUMA_CHANNELS, Context, IntegerEntropyModel, Tuning
from .setting import Setting
from .steps import without_step_map
from .trellis import MAX_INDEX, NEXT_STATE, index_of, symbol_of

SYMBOL_RANGE = np.iinfo(np.int16)
_MARGIN = 2
_ROW_LAG = 3
_MEAN_LIMIT = ONE << 17
_SCALE_BITS = 12
_SCALE_FACTORS = np.array([bank_scale(index, _SCALE_BITS) for index in range(SCALE_COUNT)], np.int64)
_LEFT, _ABOVE = CAUSAL_OFFSETS.index((0, -1)), CAUSAL_OFFSETS.index((-1, 0))
_NEAREST = [CAUSAL_OFFSETS.index(offset) for offset in NEAREST_OFFSETS]


def _fronts(rows: int, columns: int, lag: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    for front in range(columns + lag * (rows - 1)):
        column = front - lag * np.arange(rows)
        if len(row := np.flatnonzero((column >= 0) & (column < columns))):
            yield row, column[row]


def _rounded(values: np.ndarray, bits: int) -> np.ndarray:
    """Without their lowest bits; halves go up."""
    return (values + (1 << (bits - 1))) >> bits


class _History:
    """What the context remembers of a tile's coded positions. They are numbered row by row, inside a margin."""

    def __init__(self, model: IntegerEntropyModel, context: Context, rows: int, columns: int) -> None:
        self._context, self._planes, settings = context, model.planes, model.settings
        self._groups, self._stride = settings.group_slices, columns + 2 * _MARGIN
        size = (rows + _MARGIN) * self._stride
        self._offsets = np.array([row * self._stride + column for row, column in CAUSAL_OFFSETS])
        self._coded = np.zeros((size, 1), bool)
        self._first_group = np.zeros((size, settings.groups[0]), np.int32)
        self._summaries = np.zeros((size, settings.summary_width), np.int32)
        self._magnitudes = [np.zeros((size, channels), np.int16) for channels in settings.groups]

    def places(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        return (rows + _MARGIN) * self._stride + columns + _MARGIN

    def look(self, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The masked context's share of the first layer, and the first group's linear prediction."""
        context, around = self._context, places[:, None] + self._offsets
        summaries = self._summaries.take(around, 0).reshape(len(places), -1)
        shared = context.from_masked(context.masked(summaries, relu=True))

        seen, coded = self._first_group.take(around, 0), self._coded.take(around, 0)
        reference = np.where(coded[:, _LEFT], seen[:, _LEFT], seen[:, _ABOVE])
        reference[:, self._planes :] = 0
        relative = as_activations(seen - reference[:, None] * coded).reshape(len(places), -1)
        return shared, reference * ONE + context.predictor(relative)

    def echo(self, places: np.ndarray, index: int) -> np.ndarray:
        """What the nearest positions' magnitudes add to the log scales of one group, with twice the fraction bits."""
        nearest = self._magnitudes[index].take(places[:, None] + self._offsets[_NEAREST], 0)
        return (nearest * self._context.echo[:, self._groups[index]]).sum(1)

    def recall(self, places: np.ndarray, index: int) -> np.ndarray:
        """The share of the first layer that comes from the groups before this one."""
        return self._context.from_groups[index - 1](self._summaries.take(places, 0))

    def note_zeros(self, places: np.ndarray, index: int) -> None:
        self._summaries[places] += self._context.summarise[index].bias

    def note(self, places: np.ndarray, index: int, symbols: np.ndarray, expected: np.ndarray) -> None:
        if index == 0:
            self._coded[places], self._first_group[places] = True, symbols
            symbols = symbols - _rounded(expected, FRACTION_BITS)
        logs = self._context.signed_log(symbols)
        self._magnitudes[index][places] = magnitudes = np.abs(logs)
        self._summaries[places] += self._context.summarise[index](np.hstack([logs, magnitudes]))


def _distributions(offset: np.ndarray, log_scale: np.ndarray, expected: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Means and scale indices. The offset is in units of the scale."""
    scale = scale_index(log_scale)
    mean = expected + _rounded(offset * _SCALE_FACTORS.take(scale), _SCALE_BITS)
    return mean.clip(-_MEAN_LIMIT, _MEAN_LIMIT), scale


class _Trellis:
    """The state that each row of a tile has reached, in each channel."""

    def __init__(self, tuning: Tuning, coder: Coder, rows: int, channels: int) -> None:
        self._tuning, self._coder, self._states = tuning, coder, np.zeros((rows, channels), np.uint8)

    def skip(self, row: np.ndarray, group: slice) -> None:
        self._states[row, group] = NEXT_STATE[self._states[row, group], 0]

    def code(
        self,
        row: np.ndarray,
        group: slice,
        offset: np.ndarray,
        log_scale: np.ndarray,
        expected: np.ndarray,
        symbols: np.ndarray,
    ) -> np.ndarray:
        states, scalar = self._states[row, group], np.arange(group.start, group.stop) < SCALAR_CHANNELS
        odd, log_scale = states & 1, log_scale.clip(-LOG_SCALE_LIMIT, LOG_SCALE_LIMIT)
        wider = self._tuning.odd_offset[group] + ((self._tuning.odd_slope[group] * log_scale) >> FRACTION_BITS)
        expected = np.where(scalar, expected, (expected + odd * expected.clip(-ONE, ONE)) >> 1)
        mean, scale = _distributions(offset, log_scale + odd * np.maximum(wider, 0), expected)
        indices = self._coder.logistic(mean, scale, np.where(scalar, symbols, index_of(symbols, odd)))
        clipped = indices.clip(-MAX_INDEX, MAX_INDEX)
        self._states[row, group] = np.where(scalar, 0, NEXT_STATE[states, clipped & 1])
        return np.where(scalar, indices, symbol_of(clipped, odd))


class _Walk:
    def __init__(
        self,
        model: IntegerEntropyModel,
        coder: Coder,
        tile: np.ndarray,
        luma: np.ndarray | None,
        by_setting: np.ndarray,
    ) -> None:
        """`by_setting` is the setting's share of each channel's log scale."""
        self._model, self._coder, self._tile, self._luma, self._by_setting = model, coder, tile, luma, by_setting
        self._history = model.context and _History(model, model.context, *tile.shape[:2])
        self._trellis = model.tuning and _Trellis(model.tuning, coder, len(tile), tile.shape[2])
        self._flags = RunningFlags(coder, tile.shape[2].bit_length() + 1)

    def _look_at_luma(self, row: np.ndarray, column: np.ndarray) -> tuple[np.ndarray | int, np.ndarray]:
        """Its share of the first layer, and its echo: each chroma channel hears luma's at the same frequency."""
        context, channels = self._model.luma, self._tile.shape[2]
        if context is None or self._luma is None:
            return 0, np.zeros((len(row), channels), np.int64)
        logs = context.signed_log(self._luma[row, column].astype(np.int32))
        same_frequency = without_step_map(np.abs(logs)).repeat(2, 1)[:, :channels]
        return context.from_luma(np.hstack([logs[:, :SCALAR_CHANNELS], np.abs(logs)])), same_frequency * context.echo

    def _occupied(self, row: np.ndarray, column: np.ndarray, group: slice, before: slice) -> np.ndarray:
        """Whether each position has a symbol other than zero in `group`."""
        bit_length = np.frexp(np.count_nonzero(self._tile[row, column, before], 1))[1]
        return self._flags.code(bit_length, np.asarray(self._tile[row, column, group].any(1)))

    def front(self, row: np.ndarray, column: np.ndarray, shared: np.ndarray) -> None:
        """`shared` is the first layer's sum so far, the same for every group."""
        model, history, groups = self._model, self._history, self._model.settings.group_slices
        from_luma, luma_echo = self._look_at_luma(row, column)
        shared, expected = shared + from_luma, np.zeros(1, np.int64)
        if history:
            places = history.places(row, column)
            from_masked, expected = history.look(places)
            shared = shared + from_masked
        for index, group in enumerate(groups):
            if 0 < index == len(groups) - 1:
                occupied = self._occupied(row, column, group, groups[index - 1])
                if self._trellis:
                    self._trellis.skip(row[~occupied], group)
                row, column, shared, luma_echo = (each[occupied] for each in (row, column, shared, luma_echo))
                if history:
                    history.note_zeros(places[~occupied], index)
                    places = places[occupied]
                if not len(row):
                    return
            first = shared + history.recall(places, index) if history and index else shared
            hidden = model.hidden[index](first.clip(0, ACTIVATION_LIMIT), relu=True)
            offset, log_scale = np.split(model.output[index](hidden), 2, 1)
            echo = luma_echo[:, group] + (history.echo(places, index) if history else 0)
            log_scale, symbols = (
                log_scale + self._by_setting[group] + (echo >> FRACTION_BITS),
                self._tile[row, column, group],
            )
            if self._trellis:
                symbols = self._trellis.code(row, group, offset, log_scale, expected, symbols)
            else:
                symbols = self._coder.logistic(*_distributions(offset, log_scale, expected), symbols)
            if not self._coder.encoding:
                self._tile[row, column, group] = symbols = symbols.clip(SYMBOL_RANGE.min, SYMBOL_RANGE.max)
            if history:
                history.note(places, index, symbols, expected)
            expected = np.zeros(1, np.int64)  # Only the first group has a linear prediction.


def _struct(library: Library, model: IntegerEntropyModel) -> Struct:
    layers = {"from_hyper": model.from_hyper, "hidden": model.hidden, "output": model.output}
    tables = {"scale_factors": _SCALE_FACTORS, "flag_ones": FLAG_ONES}
    if context := model.context:
        layers |= {
            name: getattr(context, name) for name in ("predictor", "masked", "from_masked", "summarise", "from_groups")
        }
        tables |= {"echo": context.echo, "log_table": context.signed_log.table}
    if tuning := model.tuning:
        tables |= {"odd_offset": tuning.odd_offset, "odd_slope": tuning.odd_slope}
    if luma := model.luma:
        layers |= {"from_luma": luma.from_luma}
        tables |= {"luma_echo": luma.echo, "log_table": luma.signed_log.table}
    structs = {
        name: [each.struct(library) for each in own] if isinstance(own, list) else own.struct(library)  # type: ignore[attr-defined]
        for name, own in layers.items()
    }
    settings, log_count = model.settings, len(tables.get("log_table", ()))
    sizes = {"planes": model.planes, "channels": settings.channels, "group_count": len(settings.groups)}
    return library.struct("SlicEntropy", **sizes, groups=settings.groups, log_count=log_count, **structs, **tables)


def walk(
    model: IntegerEntropyModel,
    coder: Coder,
    hyper_symbols: np.ndarray,
    setting: Setting,
    tile: np.ndarray,
    luma: np.ndarray | None,
) -> None:
    """Code the symbols of `tile`, `int16` (rows, columns, channels); or fill it, from all zeros, with a decoder's.

    `luma` is the same tile of luma, for a model that sees it.
    """
    rows, columns, channels = tile.shape
    hyper = np.ascontiguousarray(model.hyper_features(hyper_symbols)[:rows, :columns])
    first, by_setting = model.from_setting(setting)
    luma = np.ascontiguousarray(luma) if model.luma else None
    assert hyper.shape[:2] == (rows, columns) and channels == model.settings.channels and tile[0].flags.c_contiguous
    assert luma is None or (luma.shape == (rows, columns, LUMA_CHANNELS) and channels <= 2 * (LUMA_CHANNELS - 1))
    if library := kernels.active():
        symbols, stride = library.pointer(tile), tile.strides[0] // tile.itemsize
        own = _struct(library, model)
        library.slic_walk(own, coder.handle, rows, columns, hyper, first, by_setting, luma, symbols, stride)
        return
    state = _Walk(model, coder, tile, luma, by_setting)
    for row, column in _fronts(rows, columns, _ROW_LAG if model.context else 0):
        state.front(row, column, model.from_hyper(hyper[row, column]) + first)
