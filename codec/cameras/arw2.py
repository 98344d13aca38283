"""Sony's ARW2: blocks of 16 samples of one colour, in 16 bytes.

Of every 32 samples in a row, one block has the even ones and the next the odd ones. From its lowest bit, a block holds

    highest: 11 | lowest: 11 | place of the highest: 4 | place of the lowest: 4 | 14 offsets from the lowest: 7 each

Offsets count steps of `2 ** shift`, the finest with which 128 of them pass the block's range. So all samples but the
highest lie on one lattice. We move that one to the lattice too, by rounding, and keep what it loses in `Heads`.
"""

from dataclasses import dataclass

import numpy as np

from ... import kernels
from ...formats.fields import FieldReader

BLOCK, MAX_SHIFT = 16, 4
#: The first bit and the mask of each field in a block's head.
_FIELDS = ((0, 2047), (11, 2047), (22, 15), (26, 15))
_HEAD_BITS, _OFFSET_BITS, _OFFSET_MASK = 30, 7, 127
_OFFSETS = BLOCK - 2
_PLACES = np.arange(BLOCK, dtype=np.int16)


def _by_block(samples: np.ndarray) -> np.ndarray:
    return samples.reshape(-1, BLOCK, 2).swapaxes(1, 2).reshape(-1, BLOCK)


def by_sample(blocks: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """(blocks, 16), or (blocks, 1) for what a block's samples share, as the mosaic has them."""
    return np.broadcast_to(blocks, (len(blocks), BLOCK)).reshape(-1, 2, BLOCK).swapaxes(1, 2).reshape(shape)


def _fields(heads: np.ndarray) -> list[np.ndarray]:
    """The highest, the lowest, their places, and the shift."""
    fields = [((heads >> first) & mask).astype(np.int16) for first, mask in _FIELDS]
    limits = (_OFFSET_MASK + 1) << np.arange(MAX_SHIFT)
    return [*fields, limits.searchsorted(fields[0] - fields[1], "right").astype(np.int16)]


def _heads_in(data: bytes, count: int) -> np.ndarray:
    return np.frombuffer(data, "<u4", count // 4)[:: BLOCK // 4]


def _offset_places(highest_at: np.ndarray, lowest_at: np.ndarray) -> np.ndarray:
    """(blocks, 16): the places that have an offset. Were both extremes in one place, the last would go without."""
    others = (highest_at[:, None] != _PLACES) & (lowest_at[:, None] != _PLACES)
    return others & (others.cumsum(1, np.int8) <= _OFFSETS)


@dataclass(frozen=True)
class Extremes:
    """Of each block's samples: the highest and the lowest, and for each a bit at every place that has it."""

    highest: np.ndarray
    lowest: np.ndarray
    at_highest: np.ndarray
    at_lowest: np.ndarray

    @classmethod
    def of(cls, samples: np.ndarray) -> "Extremes":
        if library := kernels.active():
            found = np.empty((4, samples.size // BLOCK), np.uint16)
            library.find_arw2_extremes(np.ascontiguousarray(samples), found.shape[1], found)
            return cls(*found)
        blocks = _by_block(samples)
        levels = blocks.max(1), blocks.min(1)
        masks = (np.packbits(blocks == level[:, None], 1, bitorder="little").view("<u2")[:, 0] for level in levels)
        return cls(*levels, *masks)


@dataclass(frozen=True)
class Heads:
    """What the samples do not say of each block."""

    shift: np.ndarray
    #: The true highest, less its sample, plus half a step: from 0 to under one step.
    excess: np.ndarray
    #: Where several samples are equal, the camera has chosen one.
    highest_at: np.ndarray
    lowest_at: np.ndarray

    @classmethod
    def of(cls, data: bytes, count: int) -> "Heads":
        highest, lowest, highest_at, lowest_at, shift = _fields(_heads_in(data, count))
        return cls(shift, (highest - lowest + ((1 << shift) >> 1)) & ((1 << shift) - 1), highest_at, lowest_at)

    def words(self, extremes: Extremes) -> np.ndarray:
        highest = extremes.highest + self.excess - ((1 << self.shift) >> 1)
        fields = zip((highest, extremes.lowest, self.highest_at, self.lowest_at), _FIELDS, strict=True)
        return np.bitwise_or.reduce([(field & mask).astype(np.uint32) << first for field, (first, mask) in fields])


@dataclass(frozen=True)
class Arw2:
    #: They are entropy-coded around the samples, by `arw2_heads`, and needed only for writing.
    heads: Heads | None = None

    @classmethod
    def parse(cls, reader: FieldReader) -> "Arw2":
        return cls()

    def to_bytes(self) -> bytes:
        return b""

    def fits(self, shape: tuple[int, ...], length: int) -> bool:
        return shape[1] % (2 * BLOCK) == 0 and length == shape[0] * shape[1]

    def read(self, data: bytes, shape: tuple[int, int]) -> np.ndarray:
        """Before the camera's tone curve, and not clipped to 11 bits."""
        stored = np.frombuffer(data, np.uint8, shape[0] * shape[1]).reshape(-1, BLOCK)
        if library := kernels.active():
            library.read_arw2(stored, len(stored), samples := np.empty(shape, np.uint16))
            return samples
        highest, lowest, highest_at, lowest_at, shift = _fields(_heads_in(data, stored.size))
        padded, offsets = np.pad(stored, ((0, 0), (0, 1))), np.empty((len(stored), _OFFSETS), np.int16)
        for index in range(_OFFSETS):
            byte, bit = divmod(_HEAD_BITS + _OFFSET_BITS * index, 8)
            offsets[:, index] = ((padded[:, byte] | (padded[:, byte + 1].astype(np.uint16) << 8)) >> bit) & _OFFSET_MASK
        steps = np.zeros(stored.shape, np.int16)
        steps[_offset_places(highest_at, lowest_at)] = offsets.ravel()
        steps[np.arange(len(steps)), highest_at] = (highest - lowest + ((1 << shift) >> 1)) >> shift
        return by_sample(lowest[:, None] + (steps << shift[:, None]), shape).astype(np.uint16)

    def write(self, samples: np.ndarray) -> bytes:
        assert self.heads is not None
        heads = self.heads.words(Extremes.of(samples))
        if library := kernels.active():
            library.write_arw2(
                np.ascontiguousarray(samples), heads, len(heads), data := np.empty(samples.size, np.uint8)
            )
            return data.tobytes()
        _, lowest, highest_at, lowest_at, shift = _fields(heads)
        steps = ((_by_block(samples) - lowest[:, None]) >> shift[:, None]) & _OFFSET_MASK
        offsets = steps[_offset_places(highest_at, lowest_at)].reshape(-1, _OFFSETS)
        padded = np.zeros((len(heads), BLOCK + 1), np.uint8)
        padded[:, :4] = heads.astype("<u4").view(np.uint8).reshape(-1, 4)
        for index in range(_OFFSETS):
            byte, bit = divmod(_HEAD_BITS + _OFFSET_BITS * index, 8)
            padded[:, byte : byte + 2] |= (offsets[:, index, None] << bit).astype("<u2").view(np.uint8)
        return padded[:, :BLOCK].tobytes()
