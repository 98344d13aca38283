"""The integer weights that a checkpoint stores for a network that chooses probabilities.

| quantity    | form                                                        |
|-------------|-------------------------------------------------------------|
| activations | integers, `FRACTION_BITS` after the point, at most 2**21    |
| weights     | int16 times `2 ** -shift`, one shift from 0 to 24 per layer |
| biases      | activations                                                 |
"""

import numpy as np

from ..formats.distribution import ONE

ACTIVATION_LIMIT = 1 << 21
MAX_SHIFT = 24
WEIGHT_LIMIT = np.iinfo(np.int16).max
LOG_TABLE_SIZE = 1 << 12
#: What their tensors' names start with.
PREFIX = "integer."


def fixed(values: np.ndarray) -> np.ndarray:
    """Floats -> activations."""
    return np.rint(values.astype(np.float64) * ONE).clip(-ACTIVATION_LIMIT, ACTIVATION_LIMIT).astype(np.int32)


def quantise_linear(weight: np.ndarray, bias: np.ndarray) -> dict[str, np.ndarray]:
    """What a checkpoint stores for a layer with `weight` of shape (outputs, inputs)."""
    weight = weight.astype(np.float64)
    shift = int(np.clip(np.floor(np.log2(WEIGHT_LIMIT / max(np.abs(weight).max(), 1e-9))), 0, MAX_SHIFT))
    return {
        "weight": np.rint(weight * 2**shift).clip(-WEIGHT_LIMIT, WEIGHT_LIMIT).astype(np.int16),
        "bias": fixed(bias),
        "shift": np.array([shift], np.int16),
    }


def log_table() -> np.ndarray:
    """`log(1 + n)` as activations, for a checkpoint to store."""
    return fixed(np.log1p(np.arange(LOG_TABLE_SIZE))).astype(np.int16)
