"""Lattices: what some camera codings tell a decoder of each sample before it is coded."""

from typing import NamedTuple

import numpy as np

from ....formats.distribution import ONE, SCALES_PER_OCTAVE


class Lattice(NamedTuple):
    """The knowledge that each of `n` values is `(symbol << shift) + offset`. With the defaults, nothing is known."""

    shift: np.ndarray | int = 0
    offset: np.ndarray | int = 0

    @classmethod
    def from_entries(cls, entries: np.ndarray) -> "Lattice":
        """Split and flatten `entries`. Each is a step, which is a power of two, plus an offset, which is less."""
        entries = entries.ravel().astype(np.int32).clip(1)
        shift = np.frexp(entries)[1] - 1
        return cls(shift, entries - (1 << shift))

    def narrow(self, mean: np.ndarray, scale_index: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Convert the values' fixed-point `mean` and their `scale_index`, both (n,), to those of their symbols."""
        return (mean - self.offset * ONE) >> self.shift, (scale_index - SCALES_PER_OCTAVE * self.shift).clip(0)

    def to_values(self, symbols: np.ndarray, top: int) -> np.ndarray:
        """Return the values that `symbols` (n,) stand for, clipped to the range from 0 to `top`."""
        return np.minimum((symbols.clip(0, top) << self.shift) + self.offset, top)


NO_LATTICE = Lattice()
