"""What an encoder expects each choice to cost: first a guess, then what its last pass chose.

A loss is a squared error in quantiser steps, plus `LAMBDA` for each bit.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np

from ..bitstream.shapes import LISTED, SIZES, Family, Field, fields_of
from ..bitstream.symbols import Symbols

LAMBDA = 0.12
#: A guess counts for as much as this many blocks.
_GUESS_WEIGHT = 12
#: FLAT, FREE, EDGE, RIDGE, SPOT, and a split.
_CHOICE_GUESS = np.array([0.36, 0.02, 0.14, 0.07, 0.06, 0.35])
SPLIT = len(_CHOICE_GUESS) - 1
_MAGNITUDES = np.arange(64)
#: Magnitudes from this one on are counted together, since few values are large.
_TAIL = 3
#: The exact residuals of a block's mean, in steps, at which its loss is listed.
MEAN_RESIDUALS = np.arange(512) / 8
#: A residual is only an estimate. This is about how far it is off, and the squared error that even zero leaves.
_MEAN_DOUBT, _LEAST_MEAN_ERROR, _MEAN_ERROR = 0.3, 0.03, 1 / 11


def _bits(counts: np.ndarray, guess: np.ndarray) -> np.ndarray:
    counts = counts + _GUESS_WEIGHT * guess / guess.sum()
    return np.log2(counts.sum() / counts)


def _signed_bits(values: np.ndarray, zero: float) -> np.ndarray:
    """By magnitude. `zero` is the guessed weight of a zero, beside a curve that falls from 0.18 for a one."""
    guess = np.where(_MAGNITUDES, (1.0 + _MAGNITUDES) ** -2.5, zero)
    head, tail = guess[:_TAIL], guess[_TAIL:]
    bits = _bits(np.bincount(np.minimum(abs(values), _TAIL), minlength=_TAIL + 1), np.append(head, tail.sum()))
    return np.append(bits[:_TAIL], bits[_TAIL] - np.log2(tail / tail.sum())) + (_MAGNITUDES > 0)


def _field_bits(field: Field, values: np.ndarray) -> np.ndarray:
    sizes = np.array(field.class_sizes)
    classes = np.arange(len(sizes)).repeat(sizes)
    return (_bits(np.bincount(classes[values], minlength=len(sizes)), sizes**0.3) + np.log2(sizes))[classes]


def _losses(bits: np.ndarray | Sequence[np.ndarray]) -> np.ndarray:
    return np.multiply(bits, LAMBDA, dtype=np.float32)


def _mean_losses(residuals: np.ndarray) -> np.ndarray:
    bits = np.interp(np.hypot(MEAN_RESIDUALS, _MEAN_DOUBT), _MAGNITUDES, _signed_bits(residuals, 0.3))
    return _losses(bits) + np.minimum(MEAN_RESIDUALS**2 + _LEAST_MEAN_ERROR, _MEAN_ERROR, dtype=np.float32)


@dataclass(frozen=True)
class Rates:
    """The losses, as `float32`, of the symbols of blocks of one size."""

    #: Of each family, and at `SPLIT` of a split.
    choices: np.ndarray
    #: For each listed family and each of its fields, by the field's value.
    fields: Mapping[Family, Sequence[np.ndarray]]
    #: By family: (3, 64), by a coefficient's place and magnitude.
    coefficients: Mapping[Family, np.ndarray]
    #: At `MEAN_RESIDUALS`, with the error that rounding leaves.
    flat_means: np.ndarray
    shaped_means: np.ndarray

    def of_entries(self, family: Family, fields: np.ndarray) -> np.ndarray:
        """Fields (n, 4) -> (n,)"""
        return np.sum([losses[column] for losses, column in zip(self.fields[family], fields.T, strict=False)], 0)


RateModel = Mapping[int, Rates]


def learn_rates(seen: Symbols) -> RateModel:
    """The rates at each size, from a tile's symbols."""
    coefficients, model = {}, {}
    for family in (Family.FREE, *LISTED):
        zero = 0.001 if family == Family.EDGE else 0.1
        coefficients[family] = _losses(
            [_signed_bits(own, zero) for own in seen.coefficients[seen.families == family].T]
        )
    # A block that was split has exactly one smaller block in its own corner.
    alignment = seen.corners[:, 0] | seen.corners[:, 1]
    for size in SIZES:
        own = seen.sizes == size
        families, values, means = seen.families[own], seen.fields[own], seen.means[own]
        splits = np.count_nonzero((seen.sizes < size) & (alignment % size == 0))
        choices = _bits(np.append(np.bincount(families, minlength=SPLIT), splits), _CHOICE_GUESS)
        fields = {
            family: [*map(_losses, map(_field_bits, fields_of(family, size), values[families == family].T))]
            for family in LISTED
        }
        flat = families == Family.FLAT
        model[size] = Rates(
            _losses(choices), fields, coefficients, _mean_losses(means[flat]), _mean_losses(means[~flat])
        )
    return model


@cache
def guessed_rates() -> RateModel:
    nothing = np.zeros(0, np.int64)
    return learn_rates(Symbols.empty(nothing.reshape(0, 2), nothing, nothing))
