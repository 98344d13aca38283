"""Companding: the scale on which the residual layer works. A unit is one quantiser step, held with `FRACTION_BITS`.

Steps follow the noise, so the scale is a square root of the samples. No step is finer than the gap
between two values that the sensor gives; when every step is that gap, coding is lossless.
"""

import zlib
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ....formats.errors import damaged
from ....formats.fields import FieldReader, inflate, number, sized
from ....models.distribution import FRACTION_BITS, ONE
from .fixed_point import log2
from .mosaic import Sensor

_STEP_BITS = 8
_GUARD_BITS = 8
_MAX_SHOT, _MAX_READ = 1 << 34, (1 << 42) - 1
#: Coarse enough to keep the way back a small table, and fine enough not to matter.
_INVERSE_SHIFT = 5
#: Over twice any error, so that clipped samples stay clipped, and the others not.
_CLIPPING_GAP = 2 * ONE + ONE // 8


@dataclass(frozen=True)
class SquareRootLaw:
    """`sqrt(shot * x + read) / 256` samples, at `x` above black."""

    shot: int
    read: int

    @classmethod
    def of(cls, shot: float, read: float) -> "SquareRootLaw":
        """The nearest to `sqrt(shot * x + read)` samples that a file can hold."""
        unit = 1 << (2 * _STEP_BITS)
        return cls(min(round(shot * unit), _MAX_SHOT), min(max(round(read * unit), 1), _MAX_READ))

    @classmethod
    def read_from(cls, reader: FieldReader) -> "SquareRootLaw":
        return cls(reader.number(_MAX_SHOT), reader.number(_MAX_READ))

    def at(self, above_black: np.ndarray) -> np.ndarray:
        # IEEE 754 rounds a square root correctly, so below 2**52 its floor is the same everywhere.
        return np.sqrt(self.shot * above_black.astype(np.int64).clip(0) + self.read).astype(np.int64).clip(1)

    def in_samples(self, above_black: np.ndarray) -> np.ndarray:
        """As a step, which is never finer than one sample."""
        return np.maximum(self.at(above_black) / (1 << _STEP_BITS), 1)


LOSSLESS = SquareRootLaw(0, 0)


def pack_value_map(used: np.ndarray) -> bytes:
    return zlib.compress(number(*np.diff(np.flatnonzero(used))), 9)


@dataclass(frozen=True)
class Companding:
    sensor: Sensor
    step: SquareRootLaw
    noise: SquareRootLaw
    #: The value map: which samples from the lowest to the highest occur. None stands for all of them.
    used: np.ndarray | None

    @classmethod
    def read(cls, reader: FieldReader, sensor: Sensor) -> "Companding":
        step, noise, used = SquareRootLaw.read_from(reader), SquareRootLaw.read_from(reader), None
        if packed := reader.sized():
            gaps, place = FieldReader(inflate(packed, 1 << 17, "the value map")), 0
            used = np.arange(sensor.lowest, sensor.highest + 1) == sensor.lowest
            while place < len(used) - 1:
                place += gaps.number(len(used) - 1 - place, 1)
                used[place] = True
            if gaps.rest():
                raise damaged("the value map is too long")
        return cls(sensor, step, noise, used)

    def to_bytes(self) -> bytes:
        laws = number(self.step.shot, self.step.read, self.noise.shot, self.noise.read)
        return laws + sized(b"" if self.used is None else pack_value_map(self.used))

    @property
    def lossless(self) -> bool:
        return self.step == LOSSLESS

    @cached_property
    def _samples(self) -> np.ndarray:
        """Those that occur."""
        samples = np.arange(self.sensor.lowest, self.sensor.highest + 1)
        return samples if self.used is None else samples[self.used]

    @cached_property
    def _rises(self) -> np.ndarray:
        """From the value of each sample to that of the next, with guard bits."""
        steps = self.step.at(self._samples[:-1] - self.sensor.black_level)
        gaps = np.diff(self._samples) << (FRACTION_BITS + _STEP_BITS + _GUARD_BITS)
        return np.minimum(gaps // steps, ONE << _GUARD_BITS)

    @cached_property
    def _values(self) -> np.ndarray:
        values = np.concatenate([[0], np.cumsum(self._rises) >> _GUARD_BITS])
        if not self.lossless:
            values[1:] += (self._samples[1:] >= min(self.sensor.white_level, self.sensor.highest)) * _CLIPPING_GAP
        return values.astype(np.int32)

    @property
    def top(self) -> int:
        return int(self._values[-1])

    @cached_property
    def coarse_table(self) -> np.ndarray:
        """By whole value: whether a step there is clearly wider than the gap between two samples."""
        below = np.searchsorted(self._values, np.arange(0, self.top + 1, ONE), "right") - 1
        return np.append(self._rises < ((ONE - ONE // 10) << _GUARD_BITS), False)[below]

    @cached_property
    def base_tables(self) -> tuple[np.ndarray, np.ndarray]:
        """For every base from the lowest up: its value, and the log2 of the noise there, in steps."""
        knots = self.sensor.fine(self._samples).astype(np.int64)
        if len(knots) == 1:
            return np.zeros(1, np.int32), np.zeros(1, np.int16)
        fine = np.arange(knots[0], knots[-1] + 1)
        below = np.minimum(np.searchsorted(knots, fine, "right") - 1, len(knots) - 2)
        value = self._values[below] + np.diff(self._values)[below] * (fine - knots[below]) // np.diff(knots)[below]
        deviation = self.noise.at(self._samples[:-1] - self.sensor.black_level)
        in_steps = (deviation * self._rises // np.diff(self._samples)) >> (_STEP_BITS + _GUARD_BITS)
        log_noise = log2(in_steps.clip(1)) - FRACTION_BITS * ONE
        return value.astype(np.int32), log_noise.astype(np.int16)[below]

    @cached_property
    def value_table(self) -> np.ndarray:
        """By sample."""
        table = np.zeros(self.sensor.highest + 1, np.int32)
        table[self._samples] = self._values
        return table

    @property
    def sample_shift(self) -> int:
        return FRACTION_BITS if self.lossless else _INVERSE_SHIFT

    @cached_property
    def sample_table(self) -> np.ndarray:
        """By `value >> sample_shift`: the nearest sample that occurs."""
        middles = (np.arange((self.top >> self.sample_shift) + 2) << self.sample_shift) + (1 << (_INVERSE_SHIFT - 1))
        return self._samples[np.searchsorted(self._values[:-1] + self._values[1:], 2 * middles)].astype(np.uint16)

    def is_coarse(self, values: np.ndarray) -> np.ndarray:
        """Where this is false, plain rounding is exact."""
        return self.coarse_table.take(values >> FRACTION_BITS, mode="clip")

    def of_base(self, base: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        index, (values, log_noise) = base - self.sensor.fine(self.sensor.lowest), self.base_tables
        return values.take(index), log_noise.take(index)

    def of_samples(self, samples: np.ndarray) -> np.ndarray:
        return self.value_table.take(samples)

    def to_samples(self, values: np.ndarray) -> np.ndarray:
        return self.sample_table.take(values >> self.sample_shift, mode="clip")
