"""What an encoder expects each symbol to cost: at first from a prior, and then from what its last pass chose.

A cost is a squared error in quantiser steps, plus `LAMBDA` for each bit.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np

from ..bitstream.shapes import CODEBOOK_FAMILIES, SIZES, Family, ParameterRange, parameter_ranges
from ..bitstream.symbols import Symbols

#: The Lagrange multiplier: the squared error, in quantiser steps, that one bit is worth.
LAMBDA = 0.12
#: A prior counts for as much as this many observed blocks.
_PRIOR_WEIGHT = 12
#: The prior probabilities of a cell's modes: FLAT, FREE, EDGE, RIDGE, SPOT, and a split.
_MODE_PRIOR = np.array([0.36, 0.02, 0.14, 0.07, 0.06, 0.35])
SPLIT_MODE = len(_MODE_PRIOR) - 1
#: A class of a shape parameter's values has a prior weight of its size to this power.
_CLASS_PRIOR_POWER = 0.3

#: The magnitudes of signed values whose costs are listed. Larger ones cost as much as the last.
_MAGNITUDES = np.arange(64)
#: A magnitude above zero has the prior weight `(1 + magnitude) ** _MAGNITUDE_PRIOR_POWER`, which is 0.18 for a one.
_MAGNITUDE_PRIOR_POWER = -2.5
#: The prior weights of a zero: as an EDGE's only coefficient, as any other coefficient, and as a mean's residual.
_ZERO_EDGE_WEIGHT = 0.001
_ZERO_COEFFICIENT_WEIGHT = 0.1
_ZERO_MEAN_WEIGHT = 0.3
#: Magnitudes from this one on are counted together, since few values are large.
_TAIL_START = 3

#: The unquantised residuals of a block's mean, in steps, whose costs are listed.
MEAN_RESIDUALS = np.arange(512) / 8
#: During a search such a residual is only an estimate, which is off by about this many steps.
_MEAN_UNCERTAINTY = 0.3
#: The squared error that quantising a mean leaves: where its residual is estimated as zero, and at most.
_MIN_MEAN_ERROR = 0.03
_MAX_MEAN_ERROR = 1 / 11


def _estimate_bits(counts: np.ndarray, prior: np.ndarray) -> np.ndarray:
    """Return the bits that each symbol of an alphabet costs, from its observed `counts` and its `prior` weight."""
    counts = counts + _PRIOR_WEIGHT * prior / prior.sum()
    return np.log2(counts.sum() / counts)


def _magnitude_bits(observed: np.ndarray, zero_weight: float) -> np.ndarray:
    """Return the bits (64,) that a signed value of each magnitude costs, sign included, from the `observed` values.

    `zero_weight` is the prior weight of a zero, beside a power law for the other magnitudes.
    """
    prior = np.where(_MAGNITUDES, (1.0 + _MAGNITUDES) ** _MAGNITUDE_PRIOR_POWER, zero_weight)
    head, tail = prior[:_TAIL_START], prior[_TAIL_START:]
    counts = np.bincount(np.minimum(abs(observed), _TAIL_START), minlength=_TAIL_START + 1)
    bits = _estimate_bits(counts, np.append(head, tail.sum()))
    tail_bits = bits[_TAIL_START] - np.log2(tail / tail.sum())
    sign_bits = np.minimum(_MAGNITUDES, 1)
    return np.append(bits[:_TAIL_START], tail_bits) + sign_bits


def _parameter_bits(allowed: ParameterRange, observed: np.ndarray) -> np.ndarray:
    """Return the bits for each of a shape parameter's `allowed` values, from the `observed` indices into them."""
    class_sizes = np.array(allowed.class_sizes)
    class_of_value = np.arange(len(class_sizes)).repeat(class_sizes)
    counts = np.bincount(class_of_value[observed], minlength=len(class_sizes))
    bits_by_class = _estimate_bits(counts, class_sizes**_CLASS_PRIOR_POWER) + np.log2(class_sizes)
    return bits_by_class[class_of_value]


def _bits_to_costs(bits: np.ndarray | Sequence[np.ndarray]) -> np.ndarray:
    """Convert numbers of bits to rate-distortion costs, as `float32`."""
    return np.multiply(bits, LAMBDA, dtype=np.float32)


def _mean_costs(observed: np.ndarray) -> np.ndarray:
    """Return the cost of a block's mean, bits and rounding error together, at each residual in `MEAN_RESIDUALS`.

    `observed` has the quantised residuals that the last pass coded.
    """
    expected_magnitudes = np.hypot(MEAN_RESIDUALS, _MEAN_UNCERTAINTY)
    bits = np.interp(expected_magnitudes, _MAGNITUDES, _magnitude_bits(observed, _ZERO_MEAN_WEIGHT))
    return _bits_to_costs(bits) + np.minimum(MEAN_RESIDUALS**2 + _MIN_MEAN_ERROR, _MAX_MEAN_ERROR, dtype=np.float32)


@dataclass(frozen=True)
class SymbolCosts:
    """The rate-distortion costs, as `float32`, of the symbols of blocks of one size."""

    #: By `Family`, and at `SPLIT_MODE` that of splitting the cell.
    modes: np.ndarray
    #: For each codebook family and each of its shape parameters, by the parameter's value.
    parameters: Mapping[Family, Sequence[np.ndarray]]
    #: For each family (3, 64): by a coefficient's place and magnitude.
    coefficients: Mapping[Family, np.ndarray]
    #: Of the mean of a FLAT block and of any other, at `MEAN_RESIDUALS`. They include the error that rounding leaves.
    flat_means: np.ndarray
    shaped_means: np.ndarray

    def shape_costs(self, family: Family, parameters: np.ndarray) -> np.ndarray:
        """Return the cost (n,) of coding each of `n` shapes of `family`, given their integer `parameters` (n, 4)."""
        return np.sum([costs[values] for costs, values in zip(self.parameters[family], parameters.T, strict=False)], 0)


#: The costs for each block size.
CostModel = Mapping[int, SymbolCosts]


def learn_cost_model(observed: Symbols) -> CostModel:
    """Estimate what symbols cost at each block size, from the statistics of a tile's `observed` symbols and priors."""
    coefficient_costs = {}
    for family in (Family.FREE, *CODEBOOK_FAMILIES):
        zero_weight = _ZERO_EDGE_WEIGHT if family == Family.EDGE else _ZERO_COEFFICIENT_WEIGHT
        by_place = observed.coefficients[observed.families == family].T
        coefficient_costs[family] = _bits_to_costs([_magnitude_bits(values, zero_weight) for values in by_place])

    # A cell that was split has exactly one smaller block at its top left corner, so those blocks count the splits.
    corner_bits = observed.corners[:, 0] | observed.corners[:, 1]
    model = {}
    for size in SIZES:
        of_size = observed.sizes == size
        families = observed.families[of_size]
        parameters = observed.parameters[of_size]
        mean_residuals = observed.mean_residuals[of_size]
        splits = np.count_nonzero((observed.sizes < size) & (corner_bits % size == 0))
        mode_counts = np.append(np.bincount(families, minlength=SPLIT_MODE), splits)
        parameter_costs = {}
        for family in CODEBOOK_FAMILIES:
            columns = zip(parameter_ranges(family, size), parameters[families == family].T, strict=False)
            parameter_costs[family] = [_bits_to_costs(_parameter_bits(allowed, values)) for allowed, values in columns]
        is_flat = families == Family.FLAT
        model[size] = SymbolCosts(
            modes=_bits_to_costs(_estimate_bits(mode_counts, _MODE_PRIOR)),
            parameters=parameter_costs,
            coefficients=coefficient_costs,
            flat_means=_mean_costs(mean_residuals[is_flat]),
            shaped_means=_mean_costs(mean_residuals[~is_flat]),
        )
    return model


@cache
def initial_cost_model() -> CostModel:
    """Return the symbols' costs for a first pass, from the priors alone."""
    no_blocks = np.zeros(0, np.int64)
    return learn_cost_model(Symbols.zeros(no_blocks.reshape(0, 2), no_blocks, no_blocks))
