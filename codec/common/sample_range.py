"""Stretching 16-bit pictures that use only a small part of their range, such as a sensor's ten bits stored unscaled.

The codecs' quantiser steps are shares of the full range, so they would take such a picture for nearly flat. An encoder
stretches it to the full range, and stores the range that it had. A decoder shrinks its result to that range again.
"""

from dataclasses import dataclass

import numpy as np

from ...base.errors import damaged
from ...formats.container import Chunk, Container
from ...formats.fields import FieldReader, varint

SAMPLE_RANGE = "W"

_BITS = 16
_PEAK = (1 << _BITS) - 1
#: A picture is stretched if its samples fit this many bits. One that fills more is an ordinary dark picture.
_MAX_BITS_FROM_ZERO = 14
#: Its least sample is subtracted too, as a thermal or medical picture needs, if that saves this many further bits.
_MIN_BITS_SAVED_BY_OFFSET = 4
#: A range has at least this many bits, which is enough to store anything narrower nearly exactly.
_MIN_BITS = 8


@dataclass(frozen=True)
class SampleRange:
    """The sample values, both included, that a coded 16-bit picture's black and white stand for."""

    low: int
    high: int

    @classmethod
    def of(cls, pixels: np.ndarray) -> "SampleRange | None":
        """Return the range to stretch `pixels` from, or None if they have 8 bits or use most of their 16."""
        if pixels.dtype != np.uint16:
            return None
        least, greatest = int(pixels.min()), int(pixels.max())
        bits_from_zero = max(greatest.bit_length(), _MIN_BITS)
        bits_from_least = max((greatest - least).bit_length(), _MIN_BITS)
        if bits_from_zero - bits_from_least >= _MIN_BITS_SAVED_BY_OFFSET:
            span = (1 << bits_from_least) - 1
            low = min(least, _PEAK - span)
            return cls(low, low + span)
        return cls(0, (1 << bits_from_zero) - 1) if bits_from_zero <= _MAX_BITS_FROM_ZERO else None


def _look_up(table: np.ndarray, pixels: np.ndarray) -> np.ndarray:
    """Return the entry of `table` for each of `pixels`, as `uint16`. Indexing, unlike `take`, needs little memory."""
    return table.astype(np.uint16)[pixels]


def stretch(pixels: np.ndarray, sample_range: SampleRange | None) -> np.ndarray:
    """Map `pixels` from `sample_range` to the full 16 bits. Without a range they are returned as they are."""
    if sample_range is None:
        return pixels
    span = sample_range.high - sample_range.low
    offsets = (np.arange(_PEAK + 1) - sample_range.low).clip(0, span)
    return _look_up((offsets * _PEAK + span // 2) // span, pixels)


def shrink(pixels: np.ndarray, sample_range: SampleRange | None) -> np.ndarray:
    """Map decoded `pixels` from the full 16 bits to `sample_range`. Without a range they are returned as they are."""
    if sample_range is None:
        return pixels
    span = sample_range.high - sample_range.low
    return _look_up(sample_range.low + (np.arange(_PEAK + 1) * span + _PEAK // 2) // _PEAK, pixels)


def sample_range_chunks(sample_range: SampleRange | None) -> list[Chunk]:
    """Return the chunk that stores `sample_range`, or none if there is no range."""
    return [] if sample_range is None else [Chunk(SAMPLE_RANGE, varint(sample_range.low, sample_range.high))]


def read_sample_range(container: Container) -> SampleRange | None:
    """Return the range to which a coded picture's decoded samples must be shrunk, or None if it has none."""
    payload = container.optional(SAMPLE_RANGE)
    if payload is None:
        return None
    if container.header.bits != _BITS:
        raise damaged("only a picture of 16 bits can have a sample range")
    reader = FieldReader(payload)
    low = reader.varint(_PEAK - 1)
    high = reader.varint(_PEAK, low=low + 1)
    reader.finish()
    return SampleRange(low, high)
