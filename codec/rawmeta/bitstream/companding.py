"""The scale on which the residual layer works: one unit is one quantiser step, held with `FRACTION_BITS`.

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
from ..encoder.noise import Noise
from .context import log2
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
    def of(cls, noise: Noise, factor: float = 1.0) -> "SquareRootLaw":
        unit = (factor * (1 << _STEP_BITS)) ** 2
        return cls(min(round(noise.shot * unit), _MAX_SHOT), min(max(round(noise.read * unit), 1), _MAX_READ))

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


def find_values(mosaic: np.ndarray, sensor: Sensor) -> np.ndarray | None:
    """Which values from the lowest to the highest occur, if leaving out the others saves more than it costs."""
    counts = np.zeros(sensor.highest + 1, np.int64)
    for start in range(0, len(mosaic), 64):
        counts += np.bincount(mosaic[start : start + 64].ravel(), minlength=len(counts))
    counts = counts[sensor.lowest :]
    used = counts > 0
    saved_bits = (counts[used][1:] - 1) @ np.log2(np.diff(np.flatnonzero(used)))
    return used if saved_bits > 16 * len(_pack(used)) + 0.01 * mosaic.size else None


def _pack(used: np.ndarray) -> bytes:
    return zlib.compress(number(*np.diff(np.flatnonzero(used))), 9)


@dataclass(frozen=True)
class Levels:
    sensor: Sensor
    step: SquareRootLaw
    noise: SquareRootLaw
    #: See `find_values`.
    used: np.ndarray | None

    @classmethod
    def read(cls, reader: FieldReader, sensor: Sensor) -> "Levels":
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
        return laws + sized(b"" if self.used is None else _pack(self.used))

    @property
    def lossless(self) -> bool:
        return self.step == LOSSLESS

    @cached_property
    def _values(self) -> np.ndarray:
        values = np.arange(self.sensor.lowest, self.sensor.highest + 1)
        return values if self.used is None else values[self.used]

    @cached_property
    def _rises(self) -> np.ndarray:
        """From each value to the next, with guard bits."""
        steps = self.step.at(self._values[:-1] - self.sensor.black_level)
        return np.minimum((np.diff(self._values) * ONE << _STEP_BITS + _GUARD_BITS) // steps, ONE << _GUARD_BITS)

    @cached_property
    def _levels(self) -> np.ndarray:
        levels = np.concatenate([[0], np.cumsum(self._rises) >> _GUARD_BITS])
        if not self.lossless:
            levels[1:] += (self._values[1:] >= min(self.sensor.white_level, self.sensor.highest)) * _CLIPPING_GAP
        return levels.astype(np.int32)

    @property
    def top(self) -> int:
        return int(self._levels[-1])

    @cached_property
    def _coarse(self) -> np.ndarray:
        below = np.searchsorted(self._levels, np.arange(0, self.top + 1, ONE), "right") - 1
        return np.append(self._rises < (ONE - ONE // 10 << _GUARD_BITS), False)[below]

    def is_coarse(self, levels: np.ndarray) -> np.ndarray:
        """Whether a step there is clearly wider than the gap between two values. If not, plain rounding is exact."""
        return self._coarse.take(levels >> FRACTION_BITS, mode="clip")

    @cached_property
    def _by_fine(self) -> tuple[np.ndarray, np.ndarray]:
        """For every base from the lowest up: its level, and the log2 of the noise there, in steps."""
        knots = self.sensor.fine(self._values).astype(np.int64)
        if len(knots) == 1:
            return np.zeros(1, np.int32), np.zeros(1, np.int16)
        fine = np.arange(knots[0], knots[-1] + 1)
        below = np.minimum(np.searchsorted(knots, fine, "right") - 1, len(knots) - 2)
        level = self._levels[below] + np.diff(self._levels)[below] * (fine - knots[below]) // np.diff(knots)[below]
        deviation = self.noise.at(self._values[:-1] - self.sensor.black_level)
        in_steps = deviation * self._rises // np.diff(self._values) >> _STEP_BITS + _GUARD_BITS
        return level.astype(np.int32), log2(in_steps.astype(np.float64)).astype(np.int16)[below]

    def of_base(self, base: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        index = base - self.sensor.fine(self.sensor.lowest)
        return self._by_fine[0].take(index), self._by_fine[1].take(index)

    def of_samples(self, samples: np.ndarray) -> np.ndarray:
        table = np.zeros(self.sensor.highest + 1, np.int32)
        table[self._values] = self._levels
        return table.take(samples)

    @cached_property
    def _inverse(self) -> np.ndarray:
        middles = (np.arange((self.top >> _INVERSE_SHIFT) + 2) << _INVERSE_SHIFT) + (1 << _INVERSE_SHIFT - 1)
        return self._values[np.searchsorted(self._levels[:-1] + self._levels[1:], 2 * middles)].astype(np.uint16)

    def to_samples(self, levels: np.ndarray) -> np.ndarray:
        """The nearest values that the sensor gives."""
        return self._inverse.take(levels >> _INVERSE_SHIFT, mode="clip")
