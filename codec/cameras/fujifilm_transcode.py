"""Entropy-coding the samples of one block of a lossy RAF, in fewer bits than the camera did.

A sample lies a whole number of steps from the camera's prediction, and that number is the symbol. Its mean comes from a
better prediction, by weights that are fitted to the block. Its scale comes from the neighbours' deviations, their
distances from their own means, and is calibrated by what followed such an estimate before.
"""

from functools import cache

import numpy as np

from ... import kernels
from ...base.errors import damaged
from ...formats.distribution import FRACTION_BITS, ONE, SCALE_COUNT, table_scale
from ..entropy import Coder
from .fujifilm_lines import BLOCK_COLUMNS, Block, Lines, Predictions
from .fujifilm_neighbours import (
    COLOUR_ORDER,
    DEVIATION_BITS,
    DEVIATION_LIMIT,
    DEVIATION_WEIGHT_BITS,
    DEVIATION_WEIGHT_LIMIT,
    MARGIN,
    MAX_WEIGHT,
    NEIGHBOURS,
    STRIDE,
    WEIGHT_SETS,
    Weights,
    neighbourhoods,
)

#: A deviation that counts steps has this many fraction bits.
_STEP_DEVIATION_BITS = 8
#: A context starts as if it had seen this many samples, and is halved when it has more than that many.
_INITIAL_COUNT = 8
_MAX_COUNT = 2048
#: A scale index is for mean deviations from its scale times this many 64ths.
_DEVIATION_PER_SCALE = 80
#: The scale index with which weights are coded.
_WEIGHT_SCALE_INDEX = 52


@cache
def _scale_thresholds() -> np.ndarray:
    """Return the mean deviations, in steps, at which the scale indices begin, as `int32`. The first is 0.

    A deviation is a RAF sample's distance from its predicted mean, in fixed point. A step is the distance between the
    values that the sample can take.
    """
    scales = np.array([table_scale(index, _STEP_DEVIATION_BITS) for index in range(1, SCALE_COUNT)], np.int32)
    return np.pad(scales, (1, 0)) * _DEVIATION_PER_SCALE // 64


def _scale_indices(deviations: np.ndarray) -> np.ndarray:
    """Return the scale index for each of the mean `deviations`, which count steps.

    A deviation is a RAF sample's distance from its predicted mean, in fixed point. A step is the distance between the
    values that the sample can take.
    """
    return _scale_thresholds().searchsorted(deviations, "right") - 1


def _in_steps(deviations: np.ndarray, step: np.ndarray) -> np.ndarray:
    """Convert weighted sums of `deviations` to fixed-point numbers of steps of `step`.

    A deviation is a RAF sample's distance from its predicted mean, in fixed point. A step is the distance between the
    values that the sample can take.
    """
    return (deviations >> (DEVIATION_BITS + DEVIATION_WEIGHT_BITS - _STEP_DEVIATION_BITS)) // step


class _Calibration:
    """Learns which mean deviation follows each estimate, for the even or the odd positions of one colour."""

    def __init__(self) -> None:
        """Start the statistics of how far samples lie from their means, as if each estimate had been right."""
        self._sums = _INITIAL_COUNT * np.tile(_scale_thresholds(), 2).astype(np.int64)
        self._counts = np.full(2 * SCALE_COUNT, _INITIAL_COUNT)
        self._contexts = np.zeros(0, np.intp)

    def scale_indices(self, estimates: np.ndarray, uses_weights: np.ndarray) -> np.ndarray:
        """Return a batch's scale indices, from the `estimates` of its deviations and whether it `uses_weights`.

        A deviation is a RAF sample's distance from its predicted mean, in fixed point. A step is the distance between
        the values that the sample can take. Both arguments have an item for each sample. `uses_weights` is true where
        fitted weights give the mean, and false where the camera's prediction does. Each estimate is replaced by the
        mean deviation that followed such estimates before.
        """
        self._contexts = SCALE_COUNT * uses_weights + _scale_indices(estimates)
        return _scale_indices(self._sums // self._counts)[self._contexts]

    def update(self, deviations: np.ndarray) -> None:
        """Count the true `deviations`, in steps, of the batch that `scale_indices` was last called for.

        A deviation is a RAF sample's distance from its predicted mean, in fixed point. A step is the distance between
        the values that the sample can take.
        """
        np.add.at(self._sums, self._contexts, deviations)
        np.add.at(self._counts, self._contexts, 1)
        is_full = self._counts > _MAX_COUNT
        self._sums >>= is_full
        self._counts >>= is_full


class _SampleCoder:
    """Encodes the `samples` of a `block` on `coder`, or decodes them if None, one batch at a time."""

    def __init__(self, coder: Coder, block: Block, weights: Weights, samples: np.ndarray | None) -> None:
        """Prepare to encode the `samples` (rows, 768) of a lossy RAF's `block` on `coder`, or to decode them if None.

        The weights are fitted to one block of a lossy RAF. They predict each sample, and the size of that prediction's
        error, from its neighbours.
        """
        self._coder = coder
        self._block = block
        self._weights = weights
        self._source = None if samples is None else samples.ravel()
        self._model = neighbourhoods(block.is_x_trans)
        # Both have margins, and are zero wherever nothing is coded yet.
        self._samples, self._deviations = np.zeros((2, (block.shape[0] + 2 * MARGIN) * STRIDE), np.uint16)

    def _estimate(self, at: np.ndarray, sites: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the weighted sums of the samples, and of the deviations, around the places `at` of these `sites`.

        `at` (n,) indexes the flattened block with its margins, and `sites` (n,) has each one's place in the repeating
        cell. A deviation is a coded sample's distance from its predicted mean.
        """
        weights = self._weights
        around = at[:, None] + self._model.offsets[sites]
        deviations = (weights.of_deviations[sites] * self._deviations[around]).sum(1)
        is_reached = (deviations >> DEVIATION_WEIGHT_BITS)[:, None] >= weights.set_thresholds[sites]
        sets = (is_reached & weights.has_set[sites, 1:]).sum(1)
        # The sum wraps around at 32 bits, which only absurd weights reach.
        return (weights.of_samples[sites, sets] * self._samples[around]).sum(1).astype(np.int32), deviations

    def _code_as_differences(self, count: int, samples: np.ndarray | None) -> np.ndarray:
        """Code `count` `samples` as differences from the one before, and return them. A decoder passes None."""
        differences = None if samples is None else np.diff(samples, prepend=0)
        # The scale is a 256th of the samples' range.
        scale_indices = np.full(count, 4 * self._block.bits - 4)
        return (
            self._coder.logistic(np.zeros(count, np.int32), scale_indices, differences).cumsum() & self._block.highest
        )

    def code_batch(self, predicted: Predictions, calibration: _Calibration, is_first: bool) -> np.ndarray:
        """Code the samples that the camera has `predicted`, with the `calibration` of their kind, and return them.

        For a batch that `is_first` of its colour, the camera predicts zeros in steps of one, which is of no use. A
        batch is the even or the odd positions of one line, and `predicted` has their places, the camera's predictions
        and its steps. `calibration` learns how large the errors really are after each estimate of their size, and so
        chooses the scale indices.
        """
        rows, columns = np.divmod(predicted.indices, BLOCK_COLUMNS)
        sites = self._model.sites_of(rows, columns)
        at = (rows + MARGIN) * STRIDE + columns + MARGIN
        weighted, nearby_deviation = self._estimate(at, sites)
        edge_distance = np.min([rows, columns, self._block.shape[0] - 1 - rows, BLOCK_COLUMNS - 1 - columns], 0)
        uses_weights = (edge_distance >= MARGIN) & (self._weights.set_counts[sites] > 0)
        mean = np.where(uses_weights, weighted.clip(0, self._block.highest * ONE), predicted.values * ONE)
        correction = mean - predicted.values * ONE
        mean_steps = np.sign(correction) * (np.abs(correction) // predicted.step)
        scale_indices = calibration.scale_indices(_in_steps(nearby_deviation, predicted.step), uses_weights)

        steps = None if self._source is None else predicted.steps_to(self._source[predicted.indices])
        if is_first:
            steps = self._code_as_differences(len(at), steps)
            mean = np.pad(steps, (1, 0))[:-1] * ONE
        else:
            steps = self._coder.logistic(mean_steps, scale_indices, steps)

        samples = (predicted.values + steps * predicted.step).clip(0, self._block.highest)
        deviations = np.minimum(np.abs(samples * ONE - mean) >> (FRACTION_BITS - DEVIATION_BITS), DEVIATION_LIMIT - 1)
        calibration.update(_in_steps(deviations << DEVIATION_WEIGHT_BITS, predicted.step))
        self._samples[at] = samples
        self._deviations[at] = deviations
        return samples

    def mosaic(self) -> np.ndarray:
        """Return the samples that have been coded, as (rows, 768)."""
        return self._samples.reshape(-1, STRIDE)[MARGIN:-MARGIN, MARGIN:-MARGIN].copy()


def _code_with_weights_in_c(coder: Coder, block: Block, weights: Weights, samples: np.ndarray | None) -> np.ndarray:
    """Encode the `samples` of `block` with these `weights`, or decode them if None, using the kernel.

    The weights are fitted to one block of a lossy RAF. They predict each sample, and the size of that prediction's
    error, from its neighbours.
    """
    library = kernels.compiled()
    model = neighbourhoods(block.is_x_trans)
    coded = np.empty(block.shape, np.uint16) if samples is None else np.ascontiguousarray(samples)
    kernels.require(coded.shape == block.shape, "the samples fill the block")
    in_c = library.RAF_WEIGHT_SETS, library.RAF_NEIGHBOURS, library.RAF_MARGIN
    kernels.require(in_c == (WEIGHT_SETS, NEIGHBOURS, MARGIN), "C and Python agree on the model's size")
    kernels.require(len(weights.set_counts) == len(model.offsets), "each site has its weights")
    model_struct = library.struct(
        "RafModel",
        cell_rows=model.cell[0],
        cell_columns=model.cell[1],
        offsets=model.offsets,
        set_counts=weights.set_counts,
        set_thresholds=weights.set_thresholds,
        weights=weights.of_samples,
        deviation_weights=weights.of_deviations,
        scale_thresholds=_scale_thresholds(),
    )
    library.code_raf_samples(coder.handle, block.to_struct(), model_struct, coded)
    return coded


@kernels.reference_for(_code_with_weights_in_c)
def _code_with_weights(coder: Coder, block: Block, weights: Weights, samples: np.ndarray | None) -> np.ndarray:
    """Encode the `samples` of `block` with these `weights`, or decode them if None, and return them.

    The weights are fitted to one block of a lossy RAF. They predict each sample, and the size of that prediction's
    error, from its neighbours.
    """
    sample_coder = _SampleCoder(coder, block, weights, samples)
    for colour in COLOUR_ORDER:
        lines = Lines(block, colour)
        calibrations = {False: _Calibration(), True: _Calibration()}
        coded_count = 0
        for _ in range(lines.count):
            lines.start_line()
            for is_odd, calibration in calibrations.items():
                predicted = lines.predict(is_odd)
                lines.store(predicted, sample_coder.code_batch(predicted, calibration, is_first=coded_count == 0))
                coded_count += len(predicted.indices)
    return sample_coder.mosaic()


def _code_weights(coder: Coder, block: Block, weights: Weights | None) -> Weights:
    """Entropy-code the `weights` of `block`, and return them. A decoder passes None.

    The weights are fitted to one block of a lossy RAF. They predict each sample, and the size of that prediction's
    error, from its neighbours.
    """
    model = neighbourhoods(block.is_x_trans)
    coded = Weights.unfitted(model)
    # A decoder ignores the values that it is given.
    given = weights or coded

    def code_uniform(field: np.ndarray, given_field: np.ndarray, is_used: np.ndarray, limit: int) -> None:
        """Code the entries of `given_field` where `is_used`, which are below `limit`, and put them into `field`."""
        field[is_used] = coder.uniform(np.full(np.count_nonzero(is_used), limit), given_field[is_used])

    code_uniform(coded.set_counts, given.set_counts, np.ones(len(model.offsets), bool), WEIGHT_SETS + 1)
    has_weight = coded.has_set[..., None] & (model.offsets != 0)[:, None]
    code_uniform(coded.set_thresholds, given.set_thresholds, coded.has_set[:, 1:], DEVIATION_LIMIT)
    code_uniform(coded.of_deviations, given.of_deviations, has_weight[:, 0], DEVIATION_WEIGHT_LIMIT)
    means = np.zeros(np.count_nonzero(has_weight), np.int32)
    coded.of_samples[has_weight] = coder.logistic(means, means + _WEIGHT_SCALE_INDEX, given.of_samples[has_weight])
    if np.abs(coded.of_samples).max() > MAX_WEIGHT:
        raise damaged("a weight of a RAF's block is out of range")
    return coded


def code_samples(coder: Coder, block: Block, weights: Weights | None, samples: np.ndarray | None) -> np.ndarray:
    """Entropy-code the `weights`, and with them the `uint16` `samples` (rows, 768) that reading `block` gave.

    Return the samples. A decoder passes None for both. The weights are fitted to one block of a lossy RAF. They predict
    each sample, and the size of that prediction's error, from its neighbours.
    """
    return _code_with_weights(coder, block, _code_weights(coder, block, weights), samples)
