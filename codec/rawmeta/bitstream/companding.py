"""Companding: the scale on which the residual layer works.

A sample's *companded value* counts quantiser steps from the lowest sample, in fixed point with `FRACTION_BITS`.
Steps follow the noise, so the scale is about a square root of the samples. No step is finer than the gap between two
sample values that occur. When every step is that gap, coding is lossless.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ....formats.distribution import FRACTION_BITS, ONE
from ....formats.fields import FieldReader, varint
from .fixed_point import fixed_log2
from .mosaic import Sensor
from .value_map import pack_value_map, read_value_map

#: The fraction bits of quantiser steps and of the noise's standard deviations, which count in samples.
_STEP_BITS = 8
#: More fraction bits for the increments that are summed into companded values.
_GUARD_BITS = 8
_MAX_SHOT = 1 << 34
_MAX_READ = (1 << 42) - 1
_MAX_KNOTS = 64
_MAX_DEVIATION = 1 << 24
#: A lossy value loses this many bits before it is looked up as a sample. That keeps the table small, and does no harm.
_INVERSE_SHIFT = 5
#: The gap left below the white level. It is over twice any error, so clipped samples stay clipped, and no others clip.
_CLIPPING_GAP = 2 * ONE + ONE // 8
#: A step counts as coarse where the next sample value lies less than this, nine tenths of a step, away.
_COARSE_INCREMENT = ONE - ONE // 10
#: The noise table averages the gaps between sample values over this many on each side.
_GAP_REACH = 4


@dataclass(frozen=True)
class SquareRootLaw:
    """A quantiser step or a noise level of `sqrt(shot * x + read) / 256` samples at `x` above black."""

    #: The variance that each sample above black adds, and the variance at black. Both have 16 fraction bits.
    shot: int
    read: int

    @classmethod
    def from_floats(cls, shot: float, read: float) -> "SquareRootLaw":
        """Return the law nearest to `sqrt(shot * x + read)` samples, at `x` above black, that a file can hold."""
        unit = 1 << (2 * _STEP_BITS)
        return cls(min(round(shot * unit), _MAX_SHOT), min(max(round(read * unit), 1), _MAX_READ))

    @classmethod
    def parse(cls, reader: FieldReader) -> "SquareRootLaw":
        """Read a law's two coefficients from the residual layer's chunk."""
        shot = reader.varint(_MAX_SHOT)
        read = reader.varint(_MAX_READ)
        return cls(shot, read)

    def evaluate(self, above_black: np.ndarray) -> np.ndarray:
        """Return the law's value, in 256ths of a sample and at least 1, at samples that lie so far above black."""
        # IEEE 754 rounds a square root correctly, so below 2**52 its floor is the same everywhere.
        return np.sqrt(self.shot * above_black.astype(np.int64).clip(0) + self.read).astype(np.int64).clip(1)

    def in_samples(self, above_black: np.ndarray) -> np.ndarray:
        """Return the quantiser step, as floats in samples and at least 1, at samples that lie so far above black."""
        return np.maximum(self.evaluate(above_black) / (1 << _STEP_BITS), 1)


#: The quantiser step that stands for lossless coding.
LOSSLESS = SquareRootLaw(0, 0)


@dataclass(frozen=True)
class NoiseProfile:
    """The measured noise as a piecewise linear function of the sample, for sensors that follow no square-root law."""

    #: The sample at each knot. They never fall.
    samples: np.ndarray
    #: The noise's standard deviation at each knot, in 256ths of a sample.
    deviations: np.ndarray

    @classmethod
    def from_floats(cls, samples: np.ndarray, deviations: np.ndarray) -> "NoiseProfile":
        """Round the knots' sample values and standard deviations, both in samples, to what a file can hold."""
        rounded = np.rint([samples, deviations * (1 << _STEP_BITS)]).astype(np.int64)
        return cls(rounded[0], rounded[1].clip(1, _MAX_DEVIATION))

    @classmethod
    def read(cls, reader: FieldReader, sensor: Sensor) -> "NoiseProfile":
        """Parse a profile from the residual layer's chunk. The highest sample of `sensor` bounds the knots' gaps."""
        count = reader.varint(_MAX_KNOTS, 1)
        knots = np.array([(reader.varint(sensor.highest), reader.varint(_MAX_DEVIATION, 1)) for _ in range(count)])
        gaps, deviations = knots.T
        return cls(gaps.cumsum(), deviations)

    def to_bytes(self) -> bytes:
        """Serialise the count of knots, and then each one's gap from the previous knot and its deviation."""
        knots = np.stack([np.diff(self.samples, prepend=0), self.deviations], 1)
        return varint(len(knots), *knots.ravel())

    def evaluate(self, samples: np.ndarray) -> np.ndarray:
        """Interpolate the noise's standard deviation at `samples`, in 256ths of a sample. It is flat past the ends."""
        above = np.searchsorted(self.samples, samples, "right")
        left = (above - 1).clip(0)
        right = above.clip(max=len(self.samples) - 1)
        rise = self.deviations[right] - self.deviations[left]
        run = self.samples[right] - self.samples[left]
        return self.deviations[left] + rise * (samples - self.samples[left]) // run.clip(1)


@dataclass(frozen=True)
class Companding:
    """The conversions between samples and companded values, and the noise on the companded scale."""

    sensor: Sensor
    #: The quantiser step, or `LOSSLESS`.
    step: SquareRootLaw
    #: The standard deviation of the sensor's noise.
    noise: SquareRootLaw
    #: The value map: whether each value from the lowest sample to the highest occurs. None means that all do.
    used: np.ndarray | None
    #: The noise as it was measured. Version 2 has it, and version 1 does not.
    profile: NoiseProfile | None = None

    @classmethod
    def read(cls, reader: FieldReader, sensor: Sensor, has_profile: bool) -> "Companding":
        """Parse the start of the residual layer's chunk. `has_profile` says whether a noise profile is stored."""
        step = SquareRootLaw.parse(reader)
        noise = SquareRootLaw.parse(reader)
        used = read_value_map(reader, sensor)
        profile = NoiseProfile.read(reader, sensor) if has_profile else None
        return cls(sensor, step, noise, used, profile)

    def to_bytes(self) -> bytes:
        """Serialise the laws of the step and the noise, the value map and any noise profile."""
        laws = varint(self.step.shot, self.step.read, self.noise.shot, self.noise.read)
        return laws + pack_value_map(self.used) + (self.profile.to_bytes() if self.profile else b"")

    @property
    def lossless(self) -> bool:
        """Whether each sample value that occurs has a quantiser step of its own."""
        return self.step == LOSSLESS

    @cached_property
    def _samples(self) -> np.ndarray:
        """The sample values that occur, in rising order."""
        samples = np.arange(self.sensor.lowest, self.sensor.highest + 1)
        return samples if self.used is None else samples[self.used]

    @cached_property
    def _increments(self) -> np.ndarray:
        """The companded distance from each sample value that occurs to the next: at most one step, with guard bits."""
        steps = self.step.evaluate(self._samples[:-1] - self.sensor.black_level)
        gaps = np.diff(self._samples) << (FRACTION_BITS + _STEP_BITS + _GUARD_BITS)
        return np.minimum(gaps // steps, ONE << _GUARD_BITS)

    @cached_property
    def _values(self) -> np.ndarray:
        """The companded value of each sample value that occurs. A lossy scale has a gap below the clipped samples."""
        values = np.concatenate([[0], np.cumsum(self._increments) >> _GUARD_BITS])
        if not self.lossless:
            is_clipped = self._samples[1:] >= min(self.sensor.white_level, self.sensor.highest)
            values[1:][is_clipped] += _CLIPPING_GAP
        return values.astype(np.int32)

    @property
    def top(self) -> int:
        """The companded value of the highest sample."""
        return int(self._values[-1])

    @cached_property
    def black(self) -> int:
        """The companded value of the black level. Below the lowest sample, it is extrapolated with the step there."""
        sensor = self.sensor
        if sensor.black_level >= sensor.lowest:
            return int(self._values[np.searchsorted(self._samples, sensor.black_level, "right") - 1])
        step = max(int(self.step.evaluate(np.array(sensor.lowest - sensor.black_level))), 1 << _STEP_BITS)
        return ((sensor.black_level - sensor.lowest) << (FRACTION_BITS + _STEP_BITS)) // step

    @cached_property
    def _sample_index_by_step(self) -> np.ndarray:
        """For each whole number of steps up to `top`, the index in `_samples` of the last one at or below it."""
        return np.searchsorted(self._values, np.arange(0, self.top + 1, ONE), "right") - 1

    @cached_property
    def coarse_table(self) -> np.ndarray:
        """For each whole number of steps up to `top`, whether a step there is clearly wider than the samples' gap."""
        is_coarse = self._increments < (_COARSE_INCREMENT << _GUARD_BITS)
        return np.append(is_coarse, False)[self._sample_index_by_step]

    def _log_noise_in_steps(self, deviations: np.ndarray, gaps: np.ndarray) -> np.ndarray:
        """Convert the noise to the companded scale, and return its log2 as `int16` with `FRACTION_BITS`.

        Both arrays have an entry for each sample value that occurs, except the last. `deviations` is the noise's
        standard deviation in 256ths of a sample, and `gaps` the distance in samples to the next value.
        """
        in_steps = (deviations * self._increments // gaps) >> (_STEP_BITS + _GUARD_BITS)
        return (fixed_log2(in_steps.clip(1)) - FRACTION_BITS * ONE).astype(np.int16)

    @cached_property
    def noise_table(self) -> np.ndarray:
        """The log2 of the noise in steps, at each whole number of steps up to `top`. Only version 2 has this table.

        It is `int16` (steps, 2) with `FRACTION_BITS`: by the square-root law, and by the measured profile.
        """
        if self.profile is None:
            raise ValueError("a noise table needs a noise profile")
        samples = self._samples[:-1]
        if not len(samples):
            return np.zeros((1, 2), np.int16)
        # A value map's gaps alternate, and the noise does not; so each gap counts as the mean of those around it.
        window = 2 * _GAP_REACH + 1
        padded_gaps = np.pad(np.diff(self._samples), _GAP_REACH, "edge")
        gap_sums = np.convolve(padded_gaps, np.ones(window, np.int64), "valid")
        by_law = self.noise.evaluate(samples - self.sensor.black_level)
        by_profile = self.profile.evaluate(samples)
        logs = [self._log_noise_in_steps(window * deviations, gap_sums) for deviations in (by_law, by_profile)]
        return np.stack(logs, 1)[self._sample_index_by_step.clip(max=len(samples) - 1)]

    @cached_property
    def base_tables(self) -> tuple[np.ndarray, np.ndarray]:
        """Two tables with an entry for every base, in fine units, from the lowest sample to the highest.

        The first has the companded value, interpolated between samples. The second has the log2 of the noise in steps.
        """
        knots = self.sensor.to_fine(self._samples).astype(np.int64)
        if len(knots) == 1:
            return np.zeros(1, np.int32), np.zeros(1, np.int16)
        bases = np.arange(knots[0], knots[-1] + 1)
        left = np.minimum(np.searchsorted(knots, bases, "right") - 1, len(knots) - 2)
        values = self._values[left] + np.diff(self._values)[left] * (bases - knots[left]) // np.diff(knots)[left]
        deviations = self.noise.evaluate(self._samples[:-1] - self.sensor.black_level)
        return values.astype(np.int32), self._log_noise_in_steps(deviations, np.diff(self._samples))[left]

    @cached_property
    def value_table(self) -> np.ndarray:
        """The companded value of each sample from 0 to the highest. A sample that does not occur has 0."""
        table = np.zeros(self.sensor.highest + 1, np.int32)
        table[self._samples] = self._values
        return table

    @property
    def sample_shift(self) -> int:
        """The number of bits by which a companded value is shifted right to index `sample_table`."""
        return FRACTION_BITS if self.lossless else _INVERSE_SHIFT

    @cached_property
    def sample_table(self) -> np.ndarray:
        """The inverse of the companding: for each `value >> sample_shift`, the nearest sample that occurs."""
        count = (self.top >> self.sample_shift) + 2
        bin_centres = (np.arange(count) << self.sample_shift) + (1 << (_INVERSE_SHIFT - 1))
        doubled_midpoints = self._values[:-1] + self._values[1:]
        return self._samples[np.searchsorted(doubled_midpoints, 2 * bin_centres)].astype(np.uint16)

    def is_coarse(self, values: np.ndarray) -> np.ndarray:
        """Say at which companded `values` a step spans more than one sample value. Elsewhere, rounding is exact."""
        return self.coarse_table.take(values >> FRACTION_BITS, mode="clip")

    def compand_base(self, base: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the companded values of `base`, which is in fine units, and the log2 of the noise there in steps."""
        values, log_noise = self.base_tables
        index = base - self.sensor.to_fine(self.sensor.lowest)
        return values.take(index), log_noise.take(index)

    def compand(self, samples: np.ndarray) -> np.ndarray:
        """Return the companded values of `samples`, all of which must be in the value map."""
        return self.value_table.take(samples)

    def to_samples(self, values: np.ndarray) -> np.ndarray:
        """Undo the companding: return the nearest `uint16` sample that occurs to each of the companded `values`."""
        return self.sample_table.take(values >> self.sample_shift, mode="clip")
