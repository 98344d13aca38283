"""The float layers of `models`, without torch: on the kernels, or in numpy, which is their reference.

Features are `float32` (rows, columns, channels), and planes (count, height, width). The kernels' results differ
from the reference's by less than 1e-4 of the largest.
"""

from collections.abc import Mapping
from enum import IntEnum

import numpy as np

from ... import kernels
from ...base.errors import TriptychError
from ...kernels import Library, Struct

#: Abramowitz and Stegun's formula 26.2.19, from the highest power down.
_NORMAL_TAIL = (5.3830e-6, 4.88906e-5, 3.80036e-5, 3.2776263e-3, 2.11410061e-2, 4.98673470e-2, 1)
#: The reference works on strips of about this many values, which stay in the cache.
_STRIP_VALUES = 1 << 18
#: With fewer channels, Winograd's transforms cost more than they save.
_WINOGRAD_CHANNELS = 8


class Activation(IntEnum):
    LINEAR, RELU, GELU = range(3)


LINEAR, RELU, GELU = Activation


def floats(values: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(values, np.float32)


def activate(values: np.ndarray, activation: Activation) -> np.ndarray:
    values = floats(values)
    if library := kernels.active():
        library.activate(values, values.size, activation, out := np.empty_like(values))
        return out
    if activation != GELU:
        return np.maximum(values, 0) if activation == RELU else values
    size = np.minimum(np.abs(values), 10)
    power = np.full_like(size, _NORMAL_TAIL[0])
    for term in _NORMAL_TAIL[1:]:
        power *= size
        power += term
    for _ in range(4):
        power *= power
    return np.maximum(values, 0) - 0.5 * size / power


def sub_pixel(features: np.ndarray) -> np.ndarray:
    """(rows, columns, 4 * C) -> (2 * rows, 2 * columns, C), of any type."""
    rows, columns = features.shape[:2]
    return features.reshape(rows, columns, 2, -1).swapaxes(1, 2).reshape(2 * rows, 2 * columns, -1)


def pack(planes: np.ndarray, size: int) -> np.ndarray:
    """Planes -> cells (height / size, width / size, count * size**2), plane by plane."""
    count, height, width = planes.shape
    cells = np.empty((height // size, width // size, count * size * size), np.float32)
    assert cells.size == planes.size
    if library := kernels.active():
        library.to_cells(floats(planes), count, height, width, size, cells)
        return cells
    cells.reshape(*cells.shape[:2], count, size, size)[...] = planes.reshape(
        count, -1, size, width // size, size
    ).transpose(1, 3, 0, 2, 4)
    return cells


def unpack(cells: np.ndarray, size: int) -> np.ndarray:
    """The inverse of `pack`."""
    rows, columns, channels = cells.shape
    planes = np.empty((channels // size**2, rows * size, columns * size), np.float32)
    assert cells.size == planes.size
    if library := kernels.active():
        library.to_planes(floats(cells), *planes.shape, size, planes)
        return planes
    planes.reshape(-1, rows, size, columns, size)[...] = cells.reshape(rows, columns, -1, size, size).transpose(
        2, 0, 3, 1, 4
    )
    return planes


def packed(library: Library, matrices: np.ndarray) -> np.ndarray:
    """Matrices (..., inputs, outputs) of four-byte items, in the panels that `kernels/src/common/matrix.h` reads."""
    assert matrices.itemsize == 4
    inputs, outputs = matrices.shape[-2:]
    count = matrices.size // (inputs * outputs)
    panels = kernels.aligned(count * inputs * (outputs + -outputs % library.lanes()), matrices.dtype)
    library.pack_panels(np.ascontiguousarray(matrices), count, inputs, outputs, panels)
    return panels


class Convolution:
    """`weight` is (outputs, inputs, size, size) as torch has it, or (outputs, inputs) for a dense layer."""

    def __init__(
        self, weight: np.ndarray, bias: np.ndarray | None = None, stride: int = 1, replicate: bool = False
    ) -> None:
        weight = weight if weight.ndim == 4 else weight[..., None, None]
        self.outputs, self.inputs, self.size = weight.shape[:3]
        self.stride, self.padding, self.replicate = stride, (self.size - stride + 1) // 2, replicate
        self._taps = floats(weight.transpose(2, 3, 1, 0))
        self._bias = np.zeros(self.outputs, np.float32) if bias is None else floats(bias)
        self._structs: dict[Library, Struct] = {}
        assert self._taps.shape[1] == self.size >= stride and self._bias.shape == (self.outputs,)

    def struct(self, library: Library) -> Struct:
        """The layer as `kernels/src/common/layers.h` takes it."""
        if library not in self._structs:
            winograd = (self.size, self.stride) == (3, 1) and min(self.inputs, self.outputs) >= _WINOGRAD_CHANNELS
            matrices = self._taps.reshape(-1, self.outputs)
            if winograd:
                matrices = np.empty((6, 6, self.inputs, self.outputs), np.float32)
                library.winograd_weights(self._taps, self.inputs * self.outputs, matrices)
            sizes = {
                name: getattr(self, name) for name in ("inputs", "outputs", "size", "stride", "padding", "replicate")
            }
            own = library.struct(
                "Convolution", **sizes, winograd=winograd, weights=packed(library, matrices), bias=self._bias
            )
            self._structs.setdefault(library, own)
        return self._structs[library]

    def __call__(
        self,
        features: np.ndarray,
        activation: Activation = LINEAR,
        add: np.ndarray | None = None,
        up: bool = False,
        in_place: bool = False,
    ) -> np.ndarray:
        """`activation(convolution + bias + add)`. With `up`, `sub_pixel` comes before the adding.

        With `in_place`, the result may take the memory of `add`.
        """
        rows, columns = ((side + 2 * self.padding - self.size) // self.stride + 1 for side in features.shape[:2])
        shape = (2 * rows, 2 * columns, self.outputs // 4) if up else (rows, columns, self.outputs)
        add = None if add is None else floats(add)
        assert features.shape[2:] == (self.inputs,) and min(rows, columns) > 0 and not (up and self.outputs % 4)
        assert add is None or (add.shape == shape and not (in_place and add is features))
        out = add if in_place and add is not None else np.empty(shape, np.float32)
        if library := kernels.active():
            library.convolve(self.struct(library), floats(features), *features.shape[:2], activation, add, up, out)
            return out
        margins = [(self.padding, self.padding)] * 2 + [(0, 0)]
        padded = np.pad(floats(features), margins, "edge" if self.replicate else "constant")
        windows = np.lib.stride_tricks.sliding_window_view(padded, (self.size, self.size), (0, 1))
        patches = windows[:: self.stride, :: self.stride].transpose(0, 1, 3, 4, 2)
        matrix, zoom = self._taps.reshape(-1, self.outputs), 1 + up
        strip = max(_STRIP_VALUES // (columns * max(matrix.shape)), 1)
        for top in range(0, rows, strip):
            sums = (patches[top : top + strip].reshape(-1, len(matrix)) @ matrix + self._bias).reshape(
                -1, columns, self.outputs
            )
            sums, place = sub_pixel(sums) if up else sums, slice(zoom * top, zoom * (top + strip))
            out[place] = activate(sums if add is None else sums + add[place], activation)
        return out

    def rows(self, inputs: np.ndarray, activation: Activation = LINEAR) -> np.ndarray:
        """A dense layer on (..., inputs)."""
        shape = (*inputs.shape[:-1], self.outputs)
        if not inputs.size:
            return np.zeros(shape, np.float32)
        return self(inputs.reshape(-1, 1, inputs.shape[-1]), activation).reshape(shape)


class Weights:
    """A checkpoint's float tensors under one prefix, handed out only with the expected shapes."""

    def __init__(self, tensors: Mapping[str, np.ndarray], prefix: str = "") -> None:
        self._tensors, self._prefix = tensors, prefix

    def __truediv__(self, name: str | int) -> "Weights":
        return Weights(self._tensors, f"{self._prefix}{name}.")

    def array(self, name: str, *shape: int) -> np.ndarray:
        tensor = self._tensors.get(self._prefix + name)
        if tensor is None or tensor.shape != shape:
            cause = f"the checkpoint's {self._prefix}{name} does not fit the model"
            raise TriptychError(cause, "pass a file written by `train`")
        return floats(tensor)

    def convolution(
        self, name: str | int, inputs: int, outputs: int, size: int = 3, stride: int = 1, bias: bool = False
    ) -> Convolution:
        own = self / name
        weight = own.array("weight", outputs, inputs, size, size)
        return Convolution(weight, own.array("bias", outputs) if bias else None, stride)

    def dense(self, name: str | int, inputs: int, outputs: int) -> Convolution:
        own = self / name
        return Convolution(own.array("weight", outputs, inputs), own.array("bias", outputs))


class Residual:
    """Like every block here, it may use up its input."""

    def __init__(self, weights: Weights, width: int) -> None:
        self._first, self._second = (weights.convolution(name, width, width) for name in ("first", "second"))

    def __call__(self, features: np.ndarray) -> np.ndarray:
        return self._second(self._first(features, GELU), add=features, in_place=True)
