"""Companding: the scale on which the residual layer works. A unit is one quantiser step, held with `FRACTION_BITS`.

Steps follow the noise, so the scale is a square root of the samples. No step is finer than the gap
between two values that the sensor gives; when every step is that gap, coding is lossless.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ....formats.distribution import FRACTION_BITS, ONE
from ....formats.fields import FieldReader, number
from .fixed_point import log2
from .mosaic import Sensor
from .value_map import pack_value_map, read_value_map

_STEP_BITS = 8
_GUARD_BITS = 8
_MAX_SHOT, _MAX_READ = 1 << 34, (1 << 42) - 1
_MAX_KNOTS, _MAX_DEVIATION = 64, 1 << 24
#: Coarse enough to keep the way back a small table, and fine enough not to matter.
_INVERSE_SHIFT = 5
#: Over twice any error, so that clipped samples stay clipped, and the others not.
_CLIPPING_GAP = 2 * ONE + ONE // 8
_GAP_REACH = 4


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


@dataclass(frozen=True)
class NoiseProfile:
    """The noise as it was measured at some samples, for sensors that follow no law. It is straight between them."""

    #: They never fall.
    samples: np.ndarray
    #: In units of `1 / 256` sample.
    deviations: np.ndarray

    @classmethod
    def of(cls, samples: np.ndarray, deviations: np.ndarray) -> "NoiseProfile":
        """The nearest to these floats, both in samples, that a file can hold."""
        whole = np.rint([samples, deviations * (1 << _STEP_BITS)]).astype(np.int64)
        return cls(whole[0], whole[1].clip(1, _MAX_DEVIATION))

    @classmethod
    def read(cls, reader: FieldReader, sensor: Sensor) -> "NoiseProfile":
        count = reader.number(_MAX_KNOTS, 1)
        knots = np.array([(reader.number(sensor.highest), reader.number(_MAX_DEVIATION, 1)) for _ in range(count)])
        return cls(knots[:, 0].cumsum(), knots[:, 1])

    def to_bytes(self) -> bytes:
        knots = np.stack([np.diff(self.samples, prepend=0), self.deviations], 1)
        return number(len(knots), *knots.ravel())

    def at(self, samples: np.ndarray) -> np.ndarray:
        above = np.searchsorted(self.samples, samples, "right")
        left, right = (above - 1).clip(0), above.clip(max=len(self.samples) - 1)
        rise, run = self.deviations[right] - self.deviations[left], self.samples[right] - self.samples[left]
        return self.deviations[left] + rise * (samples - self.samples[left]) // run.clip(1)


@dataclass(frozen=True)
class Companding:
    sensor: Sensor
    step: SquareRootLaw
    noise: SquareRootLaw
    #: The value map: which samples from the lowest to the highest occur. None stands for all of them.
    used: np.ndarray | None
    #: Only a wide network has it.
    profile: NoiseProfile | None = None

    @classmethod
    def read(cls, reader: FieldReader, sensor: Sensor, wide: bool) -> "Companding":
        step, noise = SquareRootLaw.read_from(reader), SquareRootLaw.read_from(reader)
        used = read_value_map(reader, sensor)
        return cls(sensor, step, noise, used, NoiseProfile.read(reader, sensor) if wide else None)

    def to_bytes(self) -> bytes:
        laws = number(self.step.shot, self.step.read, self.noise.shot, self.noise.read)
        return laws + pack_value_map(self.used) + (self.profile.to_bytes() if self.profile else b"")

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
    def black(self) -> int:
        """The value of the black level. Below the lowest sample, a unit is taken to be one step there."""
        sensor = self.sensor
        if sensor.black_level >= sensor.lowest:
            return int(self._values[np.searchsorted(self._samples, sensor.black_level, "right") - 1])
        step = max(int(self.step.at(np.array(sensor.lowest - sensor.black_level))), 1 << _STEP_BITS)
        return ((sensor.black_level - sensor.lowest) << (FRACTION_BITS + _STEP_BITS)) // step

    @cached_property
    def _below(self) -> np.ndarray:
        """By whole value: the place of the last sample whose value is no higher."""
        return np.searchsorted(self._values, np.arange(0, self.top + 1, ONE), "right") - 1

    @cached_property
    def coarse_table(self) -> np.ndarray:
        """By whole value: whether a step there is clearly wider than the gap between two samples."""
        return np.append(self._rises < ((ONE - ONE // 10) << _GUARD_BITS), False)[self._below]

    def _log_in_steps(self, deviation: np.ndarray, gaps: np.ndarray) -> np.ndarray:
        """The log2 of a deviation at each sample but the last, in steps, as an activation."""
        in_steps = (deviation * self._rises // gaps) >> (_STEP_BITS + _GUARD_BITS)
        return (log2(in_steps.clip(1)) - FRACTION_BITS * ONE).astype(np.int16)

    @cached_property
    def noise_table(self) -> np.ndarray:
        """By whole value: the log2 of the noise there, in steps, by the law and by the profile."""
        assert self.profile is not None
        samples, gaps = self._samples[:-1], np.diff(self._samples)
        if not len(samples):
            return np.zeros((1, 2), np.int16)
        # A value map's gaps alternate, and the noise does not; so each counts as the mean of those around it.
        padded = np.pad(gaps, _GAP_REACH, "edge")
        around = np.convolve(padded, np.ones(2 * _GAP_REACH + 1, np.int64), "valid")
        deviations = self.noise.at(samples - self.sensor.black_level), self.profile.at(samples)
        logs = [self._log_in_steps((2 * _GAP_REACH + 1) * each, around) for each in deviations]
        return np.stack(logs, 1)[self._below.clip(max=len(samples) - 1)]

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
        return value.astype(np.int32), self._log_in_steps(deviation, np.diff(self._samples))[below]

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
