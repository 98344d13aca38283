"""Fixed-point layers that give the same bits on every machine.

`formats/integer_weights.py` has the form of their numbers.

A layer's input may be a sum of up to 16 activations and be 2**12 long, so its sums stay below 2**53. They are worked
out in float64, where such sums are exact in any order; all else is `int64`.
"""

from collections.abc import Mapping
from functools import cached_property

import numpy as np

from ... import kernels
from ...base.errors import TriptychError
from ...formats.distribution import FRACTION_BITS, MIN_LOG_SCALE, ONE, SCALE_COUNT, SCALES_PER_OCTAVE
from ...formats.integer_weights import ACTIVATION_LIMIT, LOG_TABLE_SIZE, MAX_SHIFT, PREFIX, WEIGHT_LIMIT
from ...kernels import Library, Struct
from .layers import to_panels

_MAX_INPUTS = 1 << 12
#: A convolution works on strips of about this many input values.
_STRIP_VALUES = 1 << 18


def as_activations(symbols: np.ndarray) -> np.ndarray:
    """Convert integer `symbols` to an integer network's fixed-point activations, clipped to their limit."""
    return (symbols.astype(np.int64) * ONE).clip(-ACTIVATION_LIMIT, ACTIVATION_LIMIT)


def scale_index(log_scale: np.ndarray) -> np.ndarray:
    """Return the index of the table set's scale that is nearest to each fixed-point `log_scale`."""
    nearest = (log_scale.astype(np.int64) * SCALES_PER_OCTAVE + ONE // 2) >> FRACTION_BITS
    return (nearest - MIN_LOG_SCALE * SCALES_PER_OCTAVE).clip(0, SCALE_COUNT - 1)


class IntegerLinear:
    """A dense layer in exact fixed-point arithmetic.

    Its weights are the 16-bit integers `weight` (outputs, inputs) times `2 ** -shift`. `bias` (outputs,) has the fixed
    point of the activations.
    """

    def __init__(self, weight: np.ndarray, bias: np.ndarray, shift: int) -> None:
        self.outputs, self.inputs = weight.shape
        self._weight = weight.astype(np.int16, copy=False)
        self._unit = 2.0**-shift
        #: Also the outputs for inputs of zero.
        self.bias = bias.astype(np.int64)
        self._structs: dict[Library, Struct] = {}

    @cached_property
    def _matrix(self) -> np.ndarray:
        """The layer's exact weights as `float64` (inputs, outputs)."""
        return np.ascontiguousarray(self._weight.T, np.float64) * self._unit

    def struct(self, library: Library) -> Struct:
        """Return the layer as the struct of `kernels/src/common/integer.h`, made once for each build `library`."""
        if library not in self._structs:
            kernels.require(self.inputs <= _MAX_INPUTS, "an integer layer has at most 4096 inputs")
            kernels.require(self.bias.shape == (self.outputs,), "there is one bias for each output")
            weight = np.zeros((self.outputs, self.inputs + -self.inputs % library.INTEGER_CHUNK), np.int16)
            weight[:, : self.inputs] = self._weight
            weight_pairs = weight.view(np.int32)[:, : (self.inputs + 1) // 2]
            chunks = weight.reshape(-1, library.INTEGER_CHUNK).astype(np.float32)
            struct = library.struct(
                "IntegerLinear",
                inputs=self.inputs,
                outputs=self.outputs,
                weights=to_panels(library, weight_pairs.T),
                unit=self._unit,
                energy=np.einsum("ij,ij->i", chunks, chunks).max(),
                bias=np.append(self.bias, np.zeros(library.lanes())),
            )
            self._structs.setdefault(library, struct)  # Another thread may have been quicker.
        return self._structs[library]

    def __call__(self, inputs: np.ndarray, relu: bool = False) -> np.ndarray:
        """Apply the layer, and a ReLU if `relu`, to fixed-point `inputs` (..., inputs), giving `int64` (..., outputs).

        Outputs are rounded to the nearest fixed-point number, halves upwards, and clipped to `ACTIVATION_LIMIT`.
        """
        kernels.require(inputs.shape[-1] == self.inputs, "the inputs have the layer's width")
        rows = np.ascontiguousarray(inputs, np.float64).reshape(-1, self.inputs)
        return self._apply(rows, relu).astype(np.int64).reshape(*inputs.shape[:-1], self.outputs)

    def _apply_in_c(self, rows: np.ndarray, relu: bool) -> np.ndarray:
        """Return the layer's rounded and clipped outputs for `rows` (n, inputs), both whole numbers in `float64`.

        With `relu`, negative outputs become zero. This is the compiled version of `_apply`.
        """
        library = kernels.compiled()
        padded_outputs = self.outputs + -self.outputs % library.lanes()
        sums = np.empty((len(rows), padded_outputs))
        library.integer_linear(self.struct(library), rows, len(rows), self.inputs, relu, sums, padded_outputs)
        return sums[:, : self.outputs]

    @kernels.reference_for(_apply_in_c)
    def _apply(self, rows: np.ndarray, relu: bool) -> np.ndarray:
        """Return the layer's rounded and clipped outputs for `rows` (n, inputs), both whole numbers in `float64`.

        With `relu`, negative outputs become zero.
        """
        lowest = 0 if relu else -ACTIVATION_LIMIT
        return np.floor(rows @ self._matrix + (self.bias + 0.5)).clip(lowest, ACTIVATION_LIMIT)

    def matrix(self) -> np.ndarray:
        """Return the layer's exact weights as floats (outputs, inputs + 1). The last column is the bias."""
        return np.vstack([self._matrix, self.bias / ONE]).T

    def convolve(self, features: np.ndarray, relu: bool = False) -> np.ndarray:
        """Apply the layer as a 3 x 3 convolution, padded with zeros, to fixed-point `features` (rows, columns, C).

        The layer has 9 * C inputs. With `relu`, a ReLU follows it.
        """
        padded = np.pad(features.astype(np.float64), ((1, 1), (1, 1), (0, 0)))
        windows = np.lib.stride_tricks.sliding_window_view(padded, (3, 3), (0, 1)).transpose(0, 1, 3, 4, 2)
        strips = np.array_split(windows, min(-(-windows.size // _STRIP_VALUES), len(windows)))
        return np.concatenate([self(strip.reshape(*strip.shape[:2], -1), relu) for strip in strips])


class IntegerWeights:
    """The integer `tensors` of the named `network` in a checkpoint, handed out only with the right shape and range."""

    def __init__(self, tensors: Mapping[str, np.ndarray], network: str) -> None:
        self._tensors = tensors
        self._prefix = f"{PREFIX}{network}."

    def _checked_tensor(self, name: str, shape: tuple[int, ...], low: int, high: int) -> np.ndarray:
        """Return the tensor `name`, having checked that it has `shape` and integers from `low` to `high`."""
        tensor = self._tensors.get(self._prefix + name, np.zeros(0))
        if tensor.dtype.kind != "i" or tensor.shape != shape or tensor.min() < low or tensor.max() > high:
            raise TriptychError(
                f"the checkpoint's integer tensor {name} is not valid", "pass a file written by `train`"
            )
        return tensor

    def array(self, name: str, *shape: int, low: int = -ACTIVATION_LIMIT, high: int = ACTIVATION_LIMIT) -> np.ndarray:
        """Return the tensor `name` as `int64`, having checked its `shape` and that it lies from `low` to `high`."""
        return self._checked_tensor(name, shape, low, high).astype(np.int64)

    def linear(self, name: str, inputs: int, outputs: int) -> IntegerLinear:
        """Load the fixed-point dense layer `name`, which has these numbers of `inputs` and `outputs`."""
        if inputs > _MAX_INPUTS:
            raise TriptychError(f"layer {name} is too wide for exact arithmetic", "train a narrower model")
        return IntegerLinear(
            self._checked_tensor(f"{name}.weight", (outputs, inputs), -WEIGHT_LIMIT, WEIGHT_LIMIT),
            self.array(f"{name}.bias", outputs),
            int(self.array(f"{name}.shift", 1, low=0, high=MAX_SHIFT)[0]),
        )

    def signed_log(self) -> "SignedLog":
        """Load the network's table of logarithms, as the function that compresses the range of its inputs."""
        return SignedLog(self.array("log_table", LOG_TABLE_SIZE, low=0, high=WEIGHT_LIMIT))


class SignedLog:
    """The function `sign(x) * log(1 + |x|)` by a table, the fixed-point form of `models.rate.signed_log`."""

    def __init__(self, table: np.ndarray) -> None:
        #: The fixed-point `log(1 + n)` for each `n` from 0. Larger numbers take the last entry.
        self.table = table

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """Return `sign(x) * log(1 + |x|)` in fixed point, for each of the integers `values`."""
        return np.sign(values) * self.table.take(np.abs(values), mode="clip")
