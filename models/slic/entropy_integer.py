"""The integer twin of `entropy.EntropyModel`, as a walk along wavefronts that encoder and decoder share.

A position needs its left neighbours and, in the two rows above, up to two columns to its right.
So all positions with the same `column + 3 * row` can be coded together:

    0 1 2 3 4 5 6 7
    3 4 5 6 7
    6 7

Within a front, the channel groups follow one another.
"""

from collections.abc import Callable, Iterator, Mapping

import numpy as np

from ..distribution import ONE, SCALE_COUNT, bank_scale
from ..integer import ACTIVATION_LIMIT, IntegerWeights, as_activations, scale_index, sub_pixel
from .settings import CAUSAL_OFFSETS, NEAREST_OFFSETS, BranchSettings

#: Takes rows, columns, a channel group and the symbols' means and scale indices; returns the symbols.
Exchange = Callable[[np.ndarray, np.ndarray, slice, np.ndarray, np.ndarray], np.ndarray]

_MARGIN = 2
_ROW_LAG = 3
_MEAN_LIMIT = ONE << 17
_SCALE_BITS = 12
_SCALE_FACTORS = np.array([bank_scale(index, _SCALE_BITS) for index in range(SCALE_COUNT)]) / (1 << _SCALE_BITS)
_LEFT, _ABOVE = CAUSAL_OFFSETS.index((0, -1)), CAUSAL_OFFSETS.index((-1, 0))
_NEAREST = [CAUSAL_OFFSETS.index(offset) for offset in NEAREST_OFFSETS]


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
        self.echo = weights.array("context.echo", len(NEAREST_OFFSETS), settings.channels) / ONE
        self.signed_log = weights.signed_log()


class _History:
    """What the context remembers of a tile's coded positions. They are numbered row by row, inside a margin."""

    def __init__(self, context: _Context, settings: BranchSettings, planes: int, rows: int, columns: int) -> None:
        self._context, self._planes = context, planes
        self._stride = columns + 2 * _MARGIN
        size = (rows + _MARGIN) * self._stride
        self._offsets = np.array([row * self._stride + column for row, column in CAUSAL_OFFSETS])
        self._coded = np.zeros((size, 1), bool)
        self._first_group = np.zeros((size, settings.groups[0]), np.int32)
        self._summaries = np.zeros((size, settings.summary_width), np.int32)
        self._magnitudes = np.zeros((size, settings.channels), np.int16)

    def places(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        return (rows + _MARGIN) * self._stride + columns + _MARGIN

    def look(self, places: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The masked context's share of the first layer, the echo, and the first group's linear prediction."""
        context, around = self._context, places[:, None] + self._offsets
        summaries = self._summaries.take(around, 0).reshape(len(places), -1).astype(np.float64)
        shared = context.from_masked(context.masked(summaries, relu=True))
        nearest = self._magnitudes.take(around[:, _NEAREST], 0).astype(np.float64)
        echo = np.floor(np.einsum("nkc,kc->nc", nearest, context.echo))

        seen, coded = self._first_group.take(around, 0), self._coded.take(around, 0)
        reference = np.where(coded[:, _LEFT], seen[:, _LEFT], seen[:, _ABOVE])
        reference[:, self._planes :] = 0
        relative = as_activations(seen - reference[:, None] * coded).reshape(len(places), -1)
        return shared, echo, reference * float(ONE) + context.predictor(relative)

    def note(
        self, places: np.ndarray, index: int, group: slice, symbols: np.ndarray, expected: np.ndarray
    ) -> np.ndarray:
        """Take in one group, and return the summary of the groups so far."""
        if index == 0:
            self._coded[places], self._first_group[places] = True, symbols
            symbols = symbols - np.floor(expected / ONE + 0.5).astype(np.int32)
        logs = self._context.signed_log(symbols)
        self._magnitudes[places, group] = magnitudes = np.abs(logs)
        summary = self._summaries[places] + self._context.summarise[index](np.hstack([logs, magnitudes]))
        self._summaries[places] = summary
        return summary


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
        """Call `exchange` for every group of every front of a tile, in coding order."""
        hyper = as_activations(hyper_symbols)
        for layer in self._hyper_synthesis:
            hyper = sub_pixel(layer.convolve(hyper, relu=True))
        from_quality = self._from_quality(np.array([[float(quality)]]))
        context = self._context
        history = _History(context, self.settings, self._planes, rows, columns) if context else None

        for row, column in _fronts(rows, columns, _ROW_LAG if context else 0):
            first = shared = self._from_hyper(hyper[row, column]) + from_quality
            if history:
                places = history.places(row, column)
                from_masked, echo, expected = history.look(places)
                first = shared = shared + from_masked
            for index, group in enumerate(self.settings.group_slices):
                outputs = self._output[index](self._hidden[index](first.clip(0, ACTIVATION_LIMIT), relu=True))
                offset, log_scale = outputs[:, : group.stop - group.start], outputs[:, group.stop - group.start :]
                scale = scale_index(log_scale + echo[:, group] if history else log_scale)
                mean = np.floor(offset * _SCALE_FACTORS.take(scale) + 0.5)
                if history and index == 0:
                    mean += expected
                symbols = exchange(row, column, group, mean.clip(-_MEAN_LIMIT, _MEAN_LIMIT), scale)
                if history and context:
                    summary = history.note(places, index, group, symbols, expected)
                    if index < len(context.from_groups):
                        first = shared + context.from_groups[index](summary)
