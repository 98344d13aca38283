"""Fixed-point layers that give the same bits on every machine. `models/integer.py` has the form of their numbers.

A layer's input may be a sum of up to 16 activations and be 2**12 long, so its sums stay below 2**53. They are worked
out in float64, where such sums are exact in any order; all else is `int64`.
"""

from collections.abc import Mapping
from functools import cached_property

import numpy as np

from ... import kernels
from ...base.errors import TriptychError
from ...formats.distribution import FRACTION_BITS, MIN_LOG_SCALE, ONE, SCALE_COUNT, SCALES_PER_OCTAVE
from ...kernels import Library, Struct
from ...models.integer import ACTIVATION_LIMIT, LOG_TABLE_SIZE, MAX_SHIFT, PREFIX, WEIGHT_LIMIT
from .layers import packed

_MAX_INPUTS = 1 << 12
_STRIP_VALUES = 1 << 18


def as_activations(symbols: np.ndarray) -> np.ndarray:
    return (symbols.astype(np.int64) * ONE).clip(-ACTIVATION_LIMIT, ACTIVATION_LIMIT)


def scale_index(log_scale: np.ndarray) -> np.ndarray:
    """A log scale as an activation -> the nearest scale of the table bank."""
    nearest = (log_scale.astype(np.int64) * SCALES_PER_OCTAVE + ONE // 2) >> FRACTION_BITS
    return (nearest - MIN_LOG_SCALE * SCALES_PER_OCTAVE).clip(0, SCALE_COUNT - 1)


class IntegerLinear:
    def __init__(self, weight: np.ndarray, bias: np.ndarray, shift: int) -> None:
        self.outputs, self.inputs = weight.shape
        self._weight, self._unit = weight.astype(np.int16, copy=False), 2.0**-shift
        #: Also the outputs for inputs of zero.
        self.bias = bias.astype(np.int64)
        self._structs: dict[Library, Struct] = {}

    @cached_property
    def _matrix(self) -> np.ndarray:
        return np.ascontiguousarray(self._weight.T, np.float64) * self._unit

    def struct(self, library: Library) -> Struct:
        """The layer as `kernels/src/common/integer.h` takes it."""
        if library not in self._structs:
            weight = np.zeros((self.outputs, self.inputs + -self.inputs % library.INTEGER_CHUNK), np.int16)
            weight[:, : self.inputs] = self._weight
            chunks = weight.reshape(-1, library.INTEGER_CHUNK).astype(np.float32)
            own = library.struct(
                "IntegerLinear",
                inputs=self.inputs,
                outputs=self.outputs,
                weights=packed(library, weight.view(np.int32)[:, : (self.inputs + 1) // 2].T),
                unit=self._unit,
                energy=np.einsum("ij,ij->i", chunks, chunks).max(),
                bias=np.append(self.bias, np.zeros(library.lanes())),
            )
            self._structs.setdefault(library, own)
        return self._structs[library]

    def __call__(self, inputs: np.ndarray, relu: bool = False) -> np.ndarray:
        """(..., inputs) -> (..., outputs), rounded to the nearest activation, halves upwards."""
        assert inputs.shape[-1] == self.inputs
        rows = np.ascontiguousarray(inputs, np.float64).reshape(-1, self.inputs)
        if library := kernels.active():
            sums = np.empty((len(rows), self.outputs + -self.outputs % library.lanes()))
            library.integer_linear(self.struct(library), rows, len(rows), self.inputs, relu, sums, sums.shape[1])
        else:
            sums = np.floor(rows @ self._matrix + (self.bias + 0.5)).clip(
                0 if relu else -ACTIVATION_LIMIT, ACTIVATION_LIMIT
            )
        return sums[:, : self.outputs].astype(np.int64).reshape(*inputs.shape[:-1], self.outputs)

    def matrix(self) -> np.ndarray:
        """(outputs, inputs + 1): the exact weights, with the bias as that of an input of one."""
        return np.vstack([self._matrix, self.bias / ONE]).T

    def convolve(self, features: np.ndarray, relu: bool = False) -> np.ndarray:
        """The layer as a 3x3 convolution of (rows, columns, channels), with zeros outside."""
        padded = np.pad(features.astype(np.float64), ((1, 1), (1, 1), (0, 0)))
        windows = np.lib.stride_tricks.sliding_window_view(padded, (3, 3), (0, 1)).transpose(0, 1, 3, 4, 2)
        strips = np.array_split(windows, min(-(-windows.size // _STRIP_VALUES), len(windows)))
        return np.concatenate([self(strip.reshape(*strip.shape[:2], -1), relu) for strip in strips])


class IntegerWeights:
    """The integer tensors of one network in a checkpoint, handed out only with the expected shape and range."""

    def __init__(self, tensors: Mapping[str, np.ndarray], network: str) -> None:
        self._tensors = tensors
        self._prefix = f"{PREFIX}{network}."

    def _stored(self, name: str, shape: tuple[int, ...], low: int, high: int) -> np.ndarray:
        tensor = self._tensors.get(self._prefix + name, np.zeros(0))
        if tensor.dtype.kind != "i" or tensor.shape != shape or tensor.min() < low or tensor.max() > high:
            raise TriptychError(
                f"the checkpoint's integer tensor {name} is not valid", "pass a file written by `train`"
            )
        return tensor

    def array(self, name: str, *shape: int, low: int = -ACTIVATION_LIMIT, high: int = ACTIVATION_LIMIT) -> np.ndarray:
        return self._stored(name, shape, low, high).astype(np.int64)

    def linear(self, name: str, inputs: int, outputs: int) -> IntegerLinear:
        if inputs > _MAX_INPUTS:
            raise TriptychError(f"layer {name} is too wide for exact arithmetic", "train a narrower model")
        return IntegerLinear(
            self._stored(f"{name}.weight", (outputs, inputs), -WEIGHT_LIMIT, WEIGHT_LIMIT),
            self.array(f"{name}.bias", outputs),
            int(self.array(f"{name}.shift", 1, low=0, high=MAX_SHIFT)[0]),
        )

    def signed_log(self) -> "SignedLog":
        return SignedLog(self.array("log_table", LOG_TABLE_SIZE, low=0, high=WEIGHT_LIMIT))


class SignedLog:
    """The twin of `rate.signed_log`: whole numbers in, activations out."""

    def __init__(self, table: np.ndarray) -> None:
        #: `log(1 + n)`; larger numbers take the last.
        self.table = table

    def __call__(self, values: np.ndarray) -> np.ndarray:
        return np.sign(values) * self.table.take(np.abs(values), mode="clip")
