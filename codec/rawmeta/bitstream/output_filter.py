"""Adapting the latent's decoder to one photograph: a last linear layer, with the inputs that pay for their bytes."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from ....formats.errors import damaged
from ....models.rawmeta.guide_network import PLANES, Guided
from ...common.tiling import Window, spans
from ...entropy import Coder, Decoder, Encoder
from ...entropy.adaptive import code_flags, code_signed

#: On one plane's grid, as offsets into the padded plane.
_REACH = 2
_NEIGHBOURS = [
    (row, column)
    for row, column in np.ndindex(2 * _REACH + 1, 2 * _REACH + 1)
    if 0 < abs(row - _REACH) + abs(column - _REACH) <= _REACH
]
_STRIP_POSITIONS = 1 << 13
_MAX_SHIFT, _MAX_WEIGHT = 31, 1 << 15
#: What one more input costs, about.
_INPUT_BITS = 26
#: An input that others explain up to this share of its energy would only magnify rounding errors.
_MIN_NOVELTY = 1e-4


def input_count(hidden_width: int) -> int:
    return 2 * PLANES * (len(_NEIGHBOURS) + 1) + 3 * hidden_width + 1


def inputs(planes: Tensor, guided: Guided, window: Window) -> Iterator[tuple[Window, Tensor]]:
    """Strips of `window`, each with its inputs (count, rows, columns), in steps. `planes` are the decoded ones."""
    both = torch.cat([planes - guided.planes, guided.planes], 1) / guided.step
    padded, (rows, columns) = functional.pad(both, [_REACH] * 4, mode="replicate")[0], window
    for span in spans(rows.stop - rows.start, max(_STRIP_POSITIONS // (columns.stop - columns.start), 1)):
        top, bottom = rows.start + span.start, rows.start + span.stop
        centre, hidden, clipped = (each[0, :, top:bottom, columns] for each in (both, guided.hidden, guided.clipped))
        around = [
            padded[:, top + y : bottom + y, columns.start + x : columns.stop + x] - centre for y, x in _NEIGHBOURS
        ]
        level = guided.planes[0, :, top:bottom, columns].mean(0).clamp_min(0).sqrt()
        parts = [centre, *around, hidden, hidden * clipped, hidden * level, torch.ones_like(clipped)]
        yield (slice(top, bottom), columns), torch.cat([part.contiguous() for part in parts])


@dataclass(frozen=True)
class Polish:
    """Input `i` adds `weights[i] * 2 ** -shifts[i]` times itself to each of the four planes."""

    weights: np.ndarray
    shifts: np.ndarray

    @classmethod
    def _code(cls, coder: Coder, count: int, known: "Polish | None") -> "Polish":
        used = code_flags(coder, np.zeros(count, int), None if known is None else np.abs(known.weights).sum(1) > 0)
        weights, shifts, size = np.zeros((count, PLANES), np.int32), np.zeros(count, np.int32), int(used.sum())
        shifts[used] = coder.uniform(np.full(size, _MAX_SHIFT + 1), None if known is None else known.shifts[used])
        values = code_signed(
            coder, np.zeros(size * PLANES, int), None if known is None else known.weights[used].ravel()
        )
        weights[used] = values.reshape(size, PLANES)
        return cls(weights, shifts)

    @classmethod
    def read(cls, stream: bytes, count: int) -> "Polish | None":
        if not stream:
            return None
        decoder = Decoder(stream)
        polish = cls._code(decoder, count, None)
        decoder.finish()
        if np.abs(polish.weights).max() > _MAX_WEIGHT:
            raise damaged("a weight of its last layer is out of range")
        return polish

    def to_bytes(self) -> bytes:
        encoder = Encoder()
        self._code(encoder, len(self.shifts), self)
        return encoder.finish()

    def apply(self, planes: Tensor, guided: Guided, window: Window) -> Tensor:
        matrix, result = planes.new_tensor(np.ldexp(self.weights.T, -self.shifts)), planes.clone()
        for strip, values in inputs(planes, guided, window):
            result[0][:, *strip] += guided.step[0] * torch.tensordot(matrix, values, 1)
        return result


def products(planes: Tensor, guided: Guided, window: Window, wanted: Tensor) -> np.ndarray:
    """(count, count + 4): the sums of each input times each input, and times what each plane still misses."""
    miss, total = ((wanted - planes) / guided.step)[0], np.zeros(())
    for strip, values in inputs(planes, guided, window):
        values = values.flatten(1)
        total = total + torch.cat([values @ values.T, values @ miss[:, *strip].flatten(1).T], 1).cpu().numpy()
    return total


def fit(sums: np.ndarray, price: float) -> Polish | None:
    """`sums` are `products` over the picture, and `price` the bits that a squared step of error is worth.

    Inputs are taken greedily, by a pivoted Cholesky factorisation. Weights are then rounded, the last input's
    first, and the earlier ones make up for that.
    """
    left, count = np.nan_to_num(sums), len(sums)
    least, factors = _MIN_NOVELTY * left.diagonal() + 1e-6, dict[int, np.ndarray]()
    while True:
        energy = left.diagonal()
        gains = np.where(energy > least, (left[:, count:] ** 2).sum(1) / np.maximum(energy, least), 0)
        if price * gains[best := int(gains.argmax())] < _INPUT_BITS:
            break
        factors[best] = row = left[best] / np.sqrt(energy[best])
        left = left - np.outer(row[:count], row)

    weights, shifts = np.zeros((count, PLANES), np.int32), np.zeros(count, np.int32)
    for index, row in reversed(factors.items()):
        exact = (row[count:] - row[:count] @ np.ldexp(weights, -shifts[:, None])) / row[index]
        shifts[index] = np.clip(np.rint(np.log2(row[index] * np.sqrt(price) / 3)), 0, _MAX_SHIFT)
        weights[index] = np.rint(np.ldexp(exact, shifts[index])).clip(-_MAX_WEIGHT, _MAX_WEIGHT)
    polish, values = Polish(weights, shifts), np.ldexp(weights, -shifts[:, None])
    gain = np.sum(values * (2 * sums[:, count:] - sums[:, :count] @ values))
    return polish if price * gain > 8 * len(polish.to_bytes()) else None
