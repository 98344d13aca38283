"""The integer weights that a checkpoint stores for a network that chooses probabilities.

| quantity    | form                                                        |
|-------------|-------------------------------------------------------------|
| activations | integers, `FRACTION_BITS` after the point, at most 2**21    |
| weights     | int16 times `2 ** -shift`, one shift from 0 to 24 per layer |
| biases      | activations                                                 |
"""

import numpy as np

from .distribution import ONE

#: The largest magnitude of an activation.
ACTIVATION_LIMIT = 1 << 21
#: The most bits that a layer's weights may have after the point.
MAX_SHIFT = 24
WEIGHT_LIMIT = np.iinfo(np.int16).max
#: The number of entries in `log_table`.
LOG_TABLE_SIZE = 1 << 12
#: In a checkpoint, the names of the integer tensors start with this.
PREFIX = "integer."


def to_fixed_point(values: np.ndarray) -> np.ndarray:
    """Round floats to `int32` activations, in which `ONE` stands for 1.0, clipped to `ACTIVATION_LIMIT`."""
    return np.rint(values.astype(np.float64) * ONE).clip(-ACTIVATION_LIMIT, ACTIVATION_LIMIT).astype(np.int32)


def quantise_linear(weight: np.ndarray, bias: np.ndarray) -> dict[str, np.ndarray]:
    """Quantise a linear layer's `weight` (outputs, inputs) and `bias` (outputs,) into the tensors of a checkpoint.

    The weights are scaled by `2 ** shift`, with the largest shift at which they all fit in `int16`.
    """
    weight = weight.astype(np.float64)
    largest_weight = max(np.abs(weight).max(), 1e-9)
    shift = int(np.clip(np.floor(np.log2(WEIGHT_LIMIT / largest_weight)), 0, MAX_SHIFT))
    return {
        "weight": np.rint(weight * 2**shift).clip(-WEIGHT_LIMIT, WEIGHT_LIMIT).astype(np.int16),
        "bias": to_fixed_point(bias),
        "shift": np.array([shift], np.int16),
    }


def log_table() -> np.ndarray:
    """Tabulate `log(1 + n)` in fixed point. A checkpoint stores this, so that no decoder depends on a float `log`."""
    return to_fixed_point(np.log1p(np.arange(LOG_TABLE_SIZE))).astype(np.int16)
