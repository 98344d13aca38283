"""Fixed-point layers that give the same bits on every machine.

| quantity    | form                                                        |
|-------------|-------------------------------------------------------------|
| activations | integers, `FRACTION_BITS` after the point, at most 2**21    |
| weights     | int16 times `2 ** -shift`, one shift from 0 to 24 per layer |
| biases      | activations                                                 |

A layer's input may be a sum of up to 16 activations and be 2**12 long, so its sums stay below
2**53. They are held in float64, where such sums are exact in any order, and BLAS does the work.
"""

from collections.abc import Mapping

import numpy as np

from ..formats.errors import TriptychError
from .distribution import MIN_LOG_SCALE, ONE, SCALE_COUNT, SCALES_PER_OCTAVE

ACTIVATION_LIMIT = 1 << 21
_MAX_SHIFT = 24
_MAX_INPUTS = 1 << 12
_WEIGHT_LIMIT = np.iinfo(np.int16).max
_LOG_TABLE_SIZE = 1 << 12


def fixed(values: np.ndarray) -> np.ndarray:
    """Floats -> activations."""
    return np.rint(values.astype(np.float64) * ONE).clip(-ACTIVATION_LIMIT, ACTIVATION_LIMIT).astype(np.int32)


def as_activations(symbols: np.ndarray) -> np.ndarray:
    return (symbols * float(ONE)).clip(-ACTIVATION_LIMIT, ACTIVATION_LIMIT)


def sub_pixel(features: np.ndarray) -> np.ndarray:
    """The twin of `layers.sub_pixel`: (rows, columns, 4 * C) -> (2 * rows, 2 * columns, C)."""
    rows, columns = features.shape[:2]
    return features.reshape(rows, columns, 2, -1).swapaxes(1, 2).reshape(2 * rows, 2 * columns, -1)


def quantise_linear(weight: np.ndarray, bias: np.ndarray) -> dict[str, np.ndarray]:
    """What a checkpoint stores for a layer with `weight` of shape (outputs, inputs)."""
    weight = weight.astype(np.float64)
    shift = int(np.clip(np.floor(np.log2(_WEIGHT_LIMIT / max(np.abs(weight).max(), 1e-9))), 0, _MAX_SHIFT))
    return {
        "weight": np.rint(weight * 2**shift).clip(-_WEIGHT_LIMIT, _WEIGHT_LIMIT).astype(np.int16),
        "bias": fixed(bias),
        "shift": np.array([shift], np.int16),
    }


def log_table() -> np.ndarray:
    """`log(1 + n)` as activations, for a checkpoint to store."""
    return fixed(np.log1p(np.arange(_LOG_TABLE_SIZE))).astype(np.int16)


def scale_index(log_scale: np.ndarray) -> np.ndarray:
    """A log scale as an activation -> the nearest scale of the table bank."""
    index = np.floor(log_scale * (SCALES_PER_OCTAVE / ONE) + (0.5 - MIN_LOG_SCALE * SCALES_PER_OCTAVE))
    return index.clip(0, SCALE_COUNT - 1).astype(np.intp)


class IntegerLinear:
    def __init__(self, weight: np.ndarray, bias: np.ndarray, shift: int) -> None:
        self._weight = np.ascontiguousarray(weight.T, np.float64) / (1 << shift)
        self._offset = bias + 0.5
        #: Also the outputs for inputs of zero.
        self.bias = bias.astype(np.int32)

    def __call__(self, inputs: np.ndarray, relu: bool = False) -> np.ndarray:
        """(..., inputs) -> (..., outputs), rounded to the nearest activation, halves upwards."""
        sums = inputs @ self._weight
        sums += self._offset
        np.floor(sums, out=sums)
        return sums.clip(0 if relu else -ACTIVATION_LIMIT, ACTIVATION_LIMIT, out=sums)

    def matrix(self) -> np.ndarray:
        """(outputs, inputs + 1): the exact weights, with the bias as that of an input of one."""
        return np.vstack([self._weight, self.bias / ONE]).T

    def convolve(self, features: np.ndarray, relu: bool = False) -> np.ndarray:
        """The layer as a 3x3 convolution of (rows, columns, channels), with zeros outside."""
        padded = np.pad(features, ((1, 1), (1, 1), (0, 0)))
        windows = np.lib.stride_tricks.sliding_window_view(padded, (3, 3), (0, 1)).transpose(0, 1, 3, 4, 2)
        return self(windows.reshape(-1, len(self._weight)), relu).reshape(*features.shape[:2], -1)


class IntegerWeights:
    """The integer tensors of one network in a checkpoint, handed out only with the expected shape and range."""

    PREFIX = "integer."

    def __init__(self, tensors: Mapping[str, np.ndarray], network: str) -> None:
        self._tensors = tensors
        self._prefix = f"{self.PREFIX}{network}."

    def array(self, name: str, *shape: int, low: int = -ACTIVATION_LIMIT, high: int = ACTIVATION_LIMIT) -> np.ndarray:
        tensor = self._tensors.get(self._prefix + name, np.zeros(0))
        if tensor.dtype.kind != "i" or tensor.shape != shape or tensor.min() < low or tensor.max() > high:
            raise TriptychError(
                f"the checkpoint's integer tensor {name} is not valid", "pass a file written by `train`"
            )
        return tensor.astype(np.float64)

    def linear(self, name: str, inputs: int, outputs: int) -> IntegerLinear:
        if inputs > _MAX_INPUTS:
            raise TriptychError(f"layer {name} is too wide for exact arithmetic", "train a narrower model")
        return IntegerLinear(
            self.array(f"{name}.weight", outputs, inputs, low=-_WEIGHT_LIMIT, high=_WEIGHT_LIMIT),
            self.array(f"{name}.bias", outputs),
            int(self.array(f"{name}.shift", 1, low=0, high=_MAX_SHIFT)[0]),
        )

    def signed_log(self) -> "SignedLog":
        return SignedLog(self.array("log_table", _LOG_TABLE_SIZE, low=0, high=_WEIGHT_LIMIT))


class SignedLog:
    """The twin of `rate.signed_log`: whole numbers in, activations out."""

    def __init__(self, table: np.ndarray) -> None:
        self._table = np.concatenate([-table[:0:-1], table])
        self._zero = len(table) - 1

    def __call__(self, values: np.ndarray) -> np.ndarray:
        return self._table.take(values + self._zero, mode="clip")
