"""The latent's output filter: a last linear layer, fitted to one photograph, on the inputs that pay their way."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .... import kernels
from ....base.errors import damaged
from ....models.rawmeta.settings import PLANES
from ...common.layers import Convolution, floats
from ...common.tiling import Window, spans, window_shape
from ...entropy import Coder, Decoder, Encoder
from ...entropy.adaptive import code_flags, code_signed
from .synthesis import Synthesised

#: On the planes' grid.
REACH = 2
_NEIGHBOURS = [
    (row, column)
    for row in range(-REACH, REACH + 1)
    for column in range(-REACH, REACH + 1)
    if 0 < abs(row) + abs(column) <= REACH
]
_POSITIONS_AT_ONCE = 1 << 12
MAX_SHIFT, MAX_WEIGHT = 31, 1 << 15


def input_count(hidden_width: int) -> int:
    return 2 * PLANES * (len(_NEIGHBOURS) + 1) + 3 * hidden_width + 1


def output_filter_inputs(strip: Synthesised, step: float, window: Window) -> Iterator[tuple[slice, np.ndarray]]:
    """A few rows of `window` at a time, counted from its top, and their inputs: (rows, columns, inputs), in steps.

    Past the strip's edges, its last samples repeat.
    """
    both = np.concatenate([strip.planes - strip.improved, strip.improved], 2) / np.float32(step)
    level = np.sqrt((strip.improved @ np.full((PLANES, 1), 1 / PLANES, np.float32)).clip(0))
    hidden, clipped, (height, width) = floats(strip.hidden), floats(strip.clipped), window_shape(window)
    top, columns = window[0].start, window[1]
    parts = spans(height, max(_POSITIONS_AT_ONCE // width, 1))
    if library := kernels.active():
        assert hidden.shape[:2] == clipped.shape[:2] == both.shape[:2] and both[window].shape[:2] == (height, width)
        sizes = {"rows": len(both), "columns": both.shape[1], "hidden_width": hidden.shape[2]}
        sources = library.struct("FilterSources", **sizes, both=both, hidden=hidden, clipped=clipped, level=level)
        for rows in parts:
            inputs = np.empty((rows.stop - rows.start, width, input_count(hidden.shape[2])), np.float32)
            library.output_filter_inputs(
                sources, top + rows.start, top + rows.stop, columns.start, columns.stop, inputs
            )
            yield rows, inputs
        return
    padded = np.pad(both, ((REACH, REACH), (REACH, REACH), (0, 0)), "edge")
    for rows in parts:
        own = np.s_[top + rows.start : top + rows.stop, columns]
        around = [padded[REACH + down :, REACH + across :][own] - both[own] for down, across in _NEIGHBOURS]
        from_guide = hidden[own], hidden[own] * clipped[own], hidden[own] * level[own]
        yield rows, np.concatenate([both[own], *around, *from_guide, np.ones_like(level[own])], 2)


@dataclass(frozen=True)
class OutputFilter:
    """Input `i` adds `weights[i] * 2 ** -shifts[i]` times itself to each of the four planes."""

    weights: np.ndarray
    shifts: np.ndarray

    @classmethod
    def _code(cls, coder: Coder, count: int, known: "OutputFilter | None") -> "OutputFilter":
        used = code_flags(coder, np.zeros(count, int), None if known is None else np.abs(known.weights).sum(1) > 0)
        weights, shifts, size = np.zeros((count, PLANES), np.int32), np.zeros(count, np.int32), int(used.sum())
        shifts[used] = coder.uniform(np.full(size, MAX_SHIFT + 1), None if known is None else known.shifts[used])
        values = code_signed(
            coder, np.zeros(size * PLANES, int), None if known is None else known.weights[used].ravel()
        )
        weights[used] = values.reshape(size, PLANES)
        return cls(weights, shifts)

    @classmethod
    def read(cls, stream: bytes, count: int) -> "OutputFilter | None":
        if not stream:
            return None
        decoder = Decoder(stream)
        found = cls._code(decoder, count, None)
        decoder.finish()
        if np.abs(found.weights).max() > MAX_WEIGHT:
            raise damaged("a weight of its output filter is out of range")
        return found

    def to_bytes(self) -> bytes:
        encoder = Encoder()
        self._code(encoder, len(self.shifts), self)
        return encoder.finish()

    @property
    def matrix(self) -> np.ndarray:
        """(inputs, 4)"""
        return np.ldexp(self.weights, -self.shifts[:, None])

    @cached_property
    def _layer(self) -> Convolution:
        return Convolution(self.matrix.T)

    def apply(self, strip: Synthesised, step: float, window: Window) -> np.ndarray:
        """The filtered planes of `window`."""
        change = np.concatenate([self._layer(inputs) for _, inputs in output_filter_inputs(strip, step, window)])
        return strip.planes[window] + step * change
