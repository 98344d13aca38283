"""What an encoder expects each choice to cost in bits: first a guess, then what its last pass chose."""

from dataclasses import dataclass

import numpy as np

from ..bitstream.shapes import Family, Field, fields_of
from ..bitstream.symbols import Symbols

#: A loss is a squared error in quantiser steps, plus this much for each bit.
BIT_PRICE = 0.12
#: A guess counts for as much as this many blocks.
_GUESS_WEIGHT = 12
#: FLAT, FREE, EDGE, RIDGE, SPOT, and a split.
_CHOICE_GUESS = np.array([0.36, 0.02, 0.14, 0.07, 0.06, 0.35])
MAGNITUDES = np.arange(64)


def _bits(values: np.ndarray, guess: np.ndarray, weight: float = _GUESS_WEIGHT) -> np.ndarray:
    counts = np.bincount(np.minimum(values, len(guess) - 1), minlength=len(guess)) + weight * guess / guess.sum()
    return np.log2(counts.sum() / counts).astype(np.float32)


def _signed_bits(values: np.ndarray, zero: float) -> np.ndarray:
    """By magnitude. Few values are large, so the tail is smoothed into a falling curve."""
    guess = np.where(MAGNITUDES, 1 / (1.0 + MAGNITUDES) ** 2.5, zero)
    bits = _bits(np.minimum(abs(values), 3), np.append(guess[:3], guess[3:].sum()))
    return np.append(bits[:3], bits[3] - np.log2(guess[3:] / guess[3:].sum())).astype(np.float32) + (MAGNITUDES > 0)


def _field_bits(field: Field, values: np.ndarray) -> np.ndarray:
    sizes = np.array(field.class_sizes)
    kinds = np.arange(len(sizes)).repeat(sizes)
    return (_bits(kinds[values], sizes**0.3) + np.log2(sizes, dtype=np.float32))[kinds]


def quantise(contrasts: np.ndarray, bits: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Whole numbers, and how much they change each block's loss."""
    result, change = np.zeros(contrasts.shape, np.int32), np.zeros(len(contrasts), np.float32)
    for column, exact, table in zip(result.T, contrasts.T, bits, strict=False):
        tries = abs(exact).astype(np.int32) + np.array([[0], [1]])
        losses = tries * (tries - 2 * abs(exact)) + BIT_PRICE * table.take(tries, mode="clip")
        column[...] = np.copysign(tries[0] + (losses[1] < losses[0]), exact)
        change += losses.min(0)
    return result, change


@dataclass(frozen=True)
class Costs:
    seen: Symbols

    @classmethod
    def guessed(cls) -> "Costs":
        nothing = np.zeros(0, np.intp)
        return cls(Symbols.empty(nothing.reshape(0, 2), nothing, nothing))

    def choices(self, size: int) -> np.ndarray:
        """Of each family at one size, and last of a split."""
        corners = self.seen.corners[self.seen.sizes < size]
        splits = np.full(np.count_nonzero(~(corners % size).any(1)), len(_CHOICE_GUESS) - 1)
        return _bits(np.append(self.seen.families[self.seen.sizes == size], splits), _CHOICE_GUESS)

    def fields(self, family: Family, size: int) -> list[np.ndarray]:
        values = self.seen.fields[(self.seen.families == family) & (self.seen.sizes == size)]
        return [_field_bits(field, column) for field, column in zip(fields_of(family, size), values.T, strict=False)]

    def contrasts(self, family: Family) -> list[np.ndarray]:
        values = self.seen.contrasts[self.seen.families == family]
        return [_signed_bits(column, 0.1 if family != Family.EDGE else 0.001) for column in values.T]

    def means(self, size: int, flat: bool) -> np.ndarray:
        return _signed_bits(
            self.seen.means[(self.seen.sizes == size) & ((self.seen.families == Family.FLAT) == flat)], 0.3
        )
