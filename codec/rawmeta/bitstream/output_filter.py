"""The latent's output filter: a last linear layer, fitted to one photograph, on those inputs that pay their way.

Its inputs at a position of the planes are, in this order:

- what the latent adds to the improved base, and that base, both in quantiser steps;
- the differences of those eight values at each of twelve neighbours from their values here;
- the guide network's last hidden layer: as it is, times the guide's clipping, and times the root of the brightness;
- a one, for the bias.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .... import kernels
from ....base.errors import damaged
from ....formats.rawmeta_constants import PLANES
from ...common.layers import Convolution, as_float32
from ...common.tiling import Window, split_evenly, window_shape
from ...entropy import Coder, Decoder, Encoder
from ...entropy.adaptive import code_flags, code_signed
from .synthesis import SynthesisStrip

#: The filter's neighbours lie within this city-block distance, on the planes' grid.
FILTER_REACH = 2
_NEIGHBOURS = [
    (row, column)
    for row in range(-FILTER_REACH, FILTER_REACH + 1)
    for column in range(-FILTER_REACH, FILTER_REACH + 1)
    if 0 < abs(row) + abs(column) <= FILTER_REACH
]
_POSITIONS_AT_ONCE = 1 << 12
MAX_SHIFT = 31
MAX_WEIGHT = 1 << 15


def input_count(hidden_width: int) -> int:
    """Return how many inputs the output filter has, if the guide network's last hidden layer has `hidden_width`."""
    return 2 * PLANES * (len(_NEIGHBOURS) + 1) + 3 * hidden_width + 1


@dataclass(frozen=True)
class _FilterSources:
    """The contiguous float arrays (rows, columns, channels) of one strip that the filter's inputs are made from."""

    #: What the latent adds to the improved base, and then that base: eight channels, in quantiser steps.
    planes: np.ndarray
    #: The guide network's last hidden layer.
    hidden: np.ndarray
    #: One channel each: how far the guide is clipped, and the square root of the improved base's mean.
    clipped: np.ndarray
    brightness: np.ndarray


def _gather_inputs_in_c(sources: _FilterSources, windows: list[Window]) -> Iterator[np.ndarray]:
    """Yield the output filter's inputs (rows, columns, inputs) for each of `windows` of `sources`, with the kernel."""
    height, width, hidden_width = sources.hidden.shape
    kernels.require(sources.planes.shape == (height, width, 2 * PLANES), "eight planes match the hidden layer")
    kernels.require(
        sources.clipped.shape == sources.brightness.shape == (height, width, 1),
        "one plane of clipping and one of brightness match the hidden layer",
    )
    library = kernels.compiled()
    struct = library.struct(
        "FilterSources",
        rows=height,
        columns=width,
        hidden_width=hidden_width,
        planes=sources.planes,
        hidden=sources.hidden,
        clipped=sources.clipped,
        brightness=sources.brightness,
    )
    for rows, columns in windows:
        kernels.require(0 <= rows.start <= rows.stop <= height, "the window's rows lie within the strip")
        kernels.require(0 <= columns.start <= columns.stop <= width, "the window's columns lie within the strip")
        inputs = np.empty((*window_shape((rows, columns)), input_count(hidden_width)), np.float32)
        library.output_filter_inputs(struct, rows.start, rows.stop, columns.start, columns.stop, inputs)
        yield inputs


@kernels.reference_for(_gather_inputs_in_c)
def _gather_inputs(sources: _FilterSources, windows: list[Window]) -> Iterator[np.ndarray]:
    """Yield the output filter's inputs (rows, columns, inputs) for each of `windows` of the strip in `sources`.

    Past the strip's edges, its last samples repeat.
    """
    reach = FILTER_REACH
    padded = np.pad(sources.planes, ((reach, reach), (reach, reach), (0, 0)), "edge")
    for window in windows:
        centre = sources.planes[window]
        differences = [padded[reach + down :, reach + across :][window] - centre for down, across in _NEIGHBOURS]
        hidden = sources.hidden[window]
        brightness = sources.brightness[window]
        from_guide = hidden, hidden * sources.clipped[window], hidden * brightness
        yield np.concatenate([centre, *differences, *from_guide, np.ones_like(brightness)], 2)


def output_filter_inputs(strip: SynthesisStrip, step: float, window: Window) -> Iterator[tuple[slice, np.ndarray]]:
    """Give the output filter's inputs for a `window` of `strip`, a few rows at a time so that they stay in the cache.

    Each item is the rows, counted from the window's top, and their inputs (rows, columns, inputs). `step` is the
    quantiser step, as a share of white.
    """
    sources = _FilterSources(
        planes=np.concatenate([strip.planes - strip.improved, strip.improved], 2) / np.float32(step),
        hidden=as_float32(strip.hidden),
        clipped=as_float32(strip.clipped),
        brightness=np.sqrt((strip.improved @ np.full((PLANES, 1), 1 / PLANES, np.float32)).clip(0)),
    )
    height, width = window_shape(window)
    top = window[0].start
    parts = split_evenly(height, max(_POSITIONS_AT_ONCE // width, 1))
    windows = [(slice(top + rows.start, top + rows.stop), window[1]) for rows in parts]
    return zip(parts, _gather_inputs(sources, windows), strict=True)


@dataclass(frozen=True)
class OutputFilter:
    """Input `i` adds `weights[i] * 2 ** -shifts[i]` times itself to each of the four planes, in quantiser steps."""

    #: Integers: (inputs, 4) and (inputs,).
    weights: np.ndarray
    shifts: np.ndarray

    @classmethod
    def _code(cls, coder: Coder, count: int, known: "OutputFilter | None") -> "OutputFilter":
        """Write the filter `known` to `coder`, or read one if that is None, and return it. It has `count` inputs.

        The stream has a flag for each input, and then the shifts and the weights of those that are used.
        """
        used = code_flags(coder, np.zeros(count, int), None if known is None else np.abs(known.weights).sum(1) > 0)
        used_count = int(used.sum())
        shifts = np.zeros(count, np.int32)
        shifts[used] = coder.uniform(np.full(used_count, MAX_SHIFT + 1), None if known is None else known.shifts[used])
        known_weights = None if known is None else known.weights[used].ravel()
        used_weights = code_signed(coder, np.zeros(used_count * PLANES, int), known_weights)
        weights = np.zeros((count, PLANES), np.int32)
        weights[used] = used_weights.reshape(used_count, PLANES)
        return cls(weights, shifts)

    @classmethod
    def read(cls, stream: bytes, count: int) -> "OutputFilter | None":
        """Decode an output filter of `count` inputs from `stream`. An empty stream means that there is none."""
        if not stream:
            return None
        decoder = Decoder(stream)
        decoded = cls._code(decoder, count, None)
        decoder.finish()
        if np.abs(decoded.weights).max() > MAX_WEIGHT:
            raise damaged("a weight of its output filter is out of range")
        return decoded

    def to_bytes(self) -> bytes:
        """Entropy-code the filter's shifts and weights."""
        encoder = Encoder()
        self._code(encoder, len(self.shifts), self)
        return encoder.finish()

    @property
    def matrix(self) -> np.ndarray:
        """The filter's weights as floats (inputs, 4), with their shifts applied."""
        return np.ldexp(self.weights, -self.shifts[:, None])

    @cached_property
    def _convolution(self) -> Convolution:
        """The filter as a 1 x 1 convolution from its inputs to the four planes."""
        return Convolution(self.matrix.T)

    def apply(self, strip: SynthesisStrip, step: float, window: Window) -> np.ndarray:
        """Return the filtered planes of a `window` of `strip`. `step` is the quantiser step, as a share of white."""
        change = np.concatenate([self._convolution(inputs) for _, inputs in output_filter_inputs(strip, step, window)])
        return strip.planes[window] + step * change
