"""The integer twin of `entropy.EntropyModel`, as a walk along wavefronts that encoder and decoder share.

A position needs its left neighbours and, in the two rows above, up to two columns to its right.
So all positions with the same `column + 3 * row` can be coded together:

    0 1 2 3 4 5 6 7
    3 4 5 6 7
    6 7

Within a front, the channel groups follow one another. The last of several holds the finest detail, and is all zero at
most positions. A flag says so, which spares both sides most of its work for a few tenths of a per cent in size.
"""

from collections.abc import Iterator, Mapping
from typing import Protocol

import numpy as np

from ....models.distribution import ONE, SCALE_COUNT, bank_scale
from ....models.integer import ACTIVATION_LIMIT
from ....models.slic.settings import CAUSAL_OFFSETS, NEAREST_OFFSETS, BranchSettings
from ...common.integer import IntegerWeights, as_activations, scale_index
from ...common.layers import sub_pixel

_MARGIN = 2
_ROW_LAG = 3
_MEAN_LIMIT = ONE << 17
_SCALE_BITS = 12
_SCALE_FACTORS = np.array([bank_scale(index, _SCALE_BITS) for index in range(SCALE_COUNT)]) / (1 << _SCALE_BITS)
_LEFT, _ABOVE = CAUSAL_OFFSETS.index((0, -1)), CAUSAL_OFFSETS.index((-1, 0))
_NEAREST = [CAUSAL_OFFSETS.index(offset) for offset in NEAREST_OFFSETS]


class Exchange(Protocol):
    """The coder's side of a walk. Each call is about one channel group, at the positions `row`, `column` (n,)."""

    def occupied(self, row: np.ndarray, column: np.ndarray, group: slice, busy: np.ndarray) -> np.ndarray:
        """Whether each position has a symbol other than zero. `busy` counts those of the group before."""

    def symbols(
        self, row: np.ndarray, column: np.ndarray, group: slice, mean: np.ndarray, scale: np.ndarray
    ) -> np.ndarray:
        """The symbols (n, channels), given their means and scale indices."""


def _fronts(rows: int, columns: int, lag: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    every_row = np.arange(rows)
    for front in range(columns + lag * (rows - 1)):
        first = max(0, (front - columns) // lag + 1) if lag else 0
        row = every_row[first : front // lag + 1 if lag else rows]
        if len(row):
            yield row, front - lag * row


class _Context:
    def __init__(self, settings: BranchSettings, weights: IntegerWeights) -> None:
        summary, width, first = settings.summary_width, settings.entropy_width, settings.groups[0]
        taps, groups = len(CAUSAL_OFFSETS), list(enumerate(settings.groups))
        self.predictor = weights.linear("context.predictor.taps", taps * first, first)
        self.summarise = [weights.linear(f"context.summarise.{index}", 2 * size, summary) for index, size in groups]
        self.masked = weights.linear("context.masked", taps * summary, width)
        self.from_masked = weights.linear("context.from_masked", width, width)
        self.from_groups = [weights.linear(f"context.from_groups.{index}", summary, width) for index, _ in groups[:-1]]
        echo = weights.array("context.echo", len(NEAREST_OFFSETS), settings.channels) / ONE
        self.echoes = [echo[:, group].copy() for group in settings.group_slices]
        self.signed_log = weights.signed_log()


class _History:
    """What the context remembers of a tile's coded positions. They are numbered row by row, inside a margin."""

    def __init__(self, context: _Context, settings: BranchSettings, planes: int, rows: int, columns: int) -> None:
        self._context, self._planes = context, planes
        self._stride = columns + 2 * _MARGIN
        size = (rows + _MARGIN) * self._stride
        self._offsets = np.array([row * self._stride + column for row, column in CAUSAL_OFFSETS])
        self._nearest = self._offsets[_NEAREST]
        self._coded = np.zeros((size, 1), bool)
        self._first_group = np.zeros((size, settings.groups[0]), np.int32)
        self._summaries = np.zeros((size, settings.summary_width), np.int32)
        self._magnitudes = [np.zeros((size, channels), np.int16) for channels in settings.groups]

    def places(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        return (rows + _MARGIN) * self._stride + columns + _MARGIN

    def look(self, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The masked context's share of the first layer, and the first group's linear prediction."""
        context, around = self._context, places[:, None] + self._offsets
        summaries = self._summaries.take(around, 0).reshape(len(places), -1).astype(np.float64)
        shared = context.from_masked(context.masked(summaries, relu=True))

        seen, coded = self._first_group.take(around, 0), self._coded.take(around, 0)
        reference = np.where(coded[:, _LEFT], seen[:, _LEFT], seen[:, _ABOVE])
        reference[:, self._planes :] = 0
        relative = as_activations(seen - reference[:, None] * coded).reshape(len(places), -1)
        return shared, reference * float(ONE) + context.predictor(relative)

    def echo(self, places: np.ndarray, index: int) -> np.ndarray:
        """What the nearest positions' magnitudes add to the log scales of one group."""
        nearest = self._magnitudes[index].take(places[:, None] + self._nearest, 0).astype(np.float64)
        return np.floor(np.einsum("nkc,kc->nc", nearest, self._context.echoes[index]))

    def recall(self, places: np.ndarray, index: int) -> np.ndarray:
        """The share of the first layer that comes from the groups before this one."""
        return self._context.from_groups[index - 1](self._summaries.take(places, 0).astype(np.float64))

    def note_zeros(self, places: np.ndarray, index: int) -> None:
        self._summaries[places] += self._context.summarise[index].bias

    def note(self, places: np.ndarray, index: int, symbols: np.ndarray, expected: np.ndarray) -> None:
        if index == 0:
            self._coded[places], self._first_group[places] = True, symbols
            symbols = symbols - np.floor(expected / ONE + 0.5).astype(np.int32)
        logs = self._context.signed_log(symbols)
        self._magnitudes[index][places] = magnitudes = np.abs(logs)
        self._summaries[places] += self._context.summarise[index](np.hstack([logs, magnitudes])).astype(np.int32)


class IntegerEntropyModel:
    def __init__(self, settings: BranchSettings, planes: int, tensors: Mapping[str, np.ndarray], name: str) -> None:
        weights = IntegerWeights(tensors, name)
        summary, width, groups = settings.summary_width, settings.entropy_width, list(enumerate(settings.groups))
        self.settings, self._planes = settings, planes
        self._hyper_prior = weights.linear("hyper_prior", 1, 2 * settings.hyper_channels)
        self._hyper_synthesis = [
            weights.linear("hyper_synthesis.first", 9 * settings.hyper_channels, 4 * summary),
            weights.linear("hyper_synthesis.second", 9 * summary, 4 * summary),
        ]
        self._context = _Context(settings, weights) if settings.context else None
        self._from_hyper = weights.linear("from_hyper", summary, width)
        self._from_quality = weights.linear("from_quality", 1, width)
        self._hidden = [weights.linear(f"hidden.{index}", width, width) for index, _ in groups]
        self._output = [weights.linear(f"output.{index}", width, 2 * size) for index, size in groups]

    def hyper_prior(self, quality: int) -> tuple[np.ndarray, np.ndarray]:
        """Each hyper-latent channel's mean and scale index. `quality` is an activation from -1 to 1."""
        mean, log_scale = np.split(self._hyper_prior(np.array([[float(quality)]]))[0], 2)
        return mean, scale_index(log_scale)

    def walk(self, hyper_symbols: np.ndarray, quality: int, rows: int, columns: int, exchange: Exchange) -> None:
        """Ask `exchange` for every group of every front of a tile, in coding order."""
        hyper = as_activations(hyper_symbols)
        for layer in self._hyper_synthesis:
            hyper = sub_pixel(layer.convolve(hyper, relu=True))
        from_quality = self._from_quality(np.array([[float(quality)]]))
        history = _History(self._context, self.settings, self._planes, rows, columns) if self._context else None
        for row, column in _fronts(rows, columns, _ROW_LAG if history else 0):
            self._front(row, column, self._from_hyper(hyper[row, column]) + from_quality, history, exchange)

    def _front(
        self, row: np.ndarray, column: np.ndarray, shared: np.ndarray, history: _History | None, exchange: Exchange
    ) -> None:
        if history:
            places = history.places(row, column)
            from_masked, expected = history.look(places)
            shared += from_masked
        symbols = None
        for index, group in enumerate(self.settings.group_slices):
            if symbols is not None and index == len(self.settings.groups) - 1:
                occupied = exchange.occupied(row, column, group, np.count_nonzero(symbols, 1))
                row, column, shared = row[occupied], column[occupied], shared[occupied]
                if history:
                    history.note_zeros(places[~occupied], index)
                    places = places[occupied]
                if not len(row):
                    return
            first = shared + history.recall(places, index) if history and index else shared
            outputs = self._output[index](self._hidden[index](first.clip(0, ACTIVATION_LIMIT), relu=True))
            offset, log_scale = outputs[:, : group.stop - group.start], outputs[:, group.stop - group.start :]
            scale = scale_index(log_scale + history.echo(places, index) if history else log_scale)
            mean = np.floor(offset * _SCALE_FACTORS.take(scale) + 0.5)
            if history and index == 0:
                mean += expected
            symbols = exchange.symbols(row, column, group, mean.clip(-_MEAN_LIMIT, _MEAN_LIMIT), scale)
            if history:
                history.note(places, index, symbols, expected)
