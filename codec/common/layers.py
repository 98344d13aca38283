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

#: A polynomial whose 16th power is half the reciprocal of a Gaussian's tail, from its highest coefficient down. It is
#: Abramowitz and Stegun's formula 26.2.19.
_NORMAL_TAIL = (5.3830e-6, 4.88906e-5, 3.80036e-5, 3.2776263e-3, 2.11410061e-2, 4.98673470e-2, 1)
#: Beyond this magnitude GELU equals ReLU in `float32`, and that power would soon overflow.
_GELU_LIMIT = 10
#: The reference works on strips of about this many values, which stay in the cache.
_STRIP_VALUES = 1 << 18
#: With fewer channels, Winograd's transforms cost more than they save.
_WINOGRAD_CHANNELS = 8
#: Winograd's F(4 x 4, 3 x 3) has a weight matrix for each place in a tile of this side.
_WINOGRAD_SIDE = 6


class Activation(IntEnum):
    """The activation functions, by their numbers in `kernels/src/common/layers.h`."""

    LINEAR = 0
    RELU = 1
    GELU = 2


LINEAR, RELU, GELU = Activation


def as_float32(values: np.ndarray) -> np.ndarray:
    """Return `values` as a contiguous `float32` array, copying them only if they are not one."""
    return np.ascontiguousarray(values, np.float32)


def _gelu(values: np.ndarray) -> np.ndarray:
    """Return the GELU of `float32` values, to within 2e-6, as their ReLU less a Gaussian tail."""
    magnitude = np.minimum(np.abs(values), _GELU_LIMIT)
    power = np.full_like(magnitude, _NORMAL_TAIL[0])
    for coefficient in _NORMAL_TAIL[1:]:
        power *= magnitude
        power += coefficient
    for _ in range(4):
        power *= power
    return np.maximum(values, 0) - 0.5 * magnitude / power


def _activate_in_c(values: np.ndarray, activation: Activation) -> np.ndarray:
    """Do `activate` in C: return the `activation` function of each of `values`."""
    values = as_float32(values)
    out = np.empty_like(values)
    kernels.compiled().activate(values, values.size, activation, out)
    return out


@kernels.reference_for(_activate_in_c)
def activate(values: np.ndarray, activation: Activation) -> np.ndarray:
    """Return the `activation` function of each of `values`, which may have any shape, as `float32`."""
    values = as_float32(values)
    if activation == GELU:
        return _gelu(values)
    return np.maximum(values, 0) if activation == RELU else values


def pixel_shuffle(features: np.ndarray) -> np.ndarray:
    """Rearrange (rows, columns, 4 * C) to (2 * rows, 2 * columns, C): each quarter of the channels becomes a pixel."""
    rows, columns = features.shape[:2]
    return features.reshape(rows, columns, 2, -1).swapaxes(1, 2).reshape(2 * rows, 2 * columns, -1)


def _planes_to_cells_in_c(planes: np.ndarray, size: int) -> np.ndarray:
    """Do `planes_to_cells` in C: turn each cell of `size` x `size` samples in `planes` into channels."""
    count, height, width = planes.shape
    cells = np.empty((height // size, width // size, count * size * size), np.float32)
    kernels.require(cells.size == planes.size, "the planes are whole cells")
    kernels.compiled().to_cells(as_float32(planes), count, height, width, size, cells)
    return cells


@kernels.reference_for(_planes_to_cells_in_c)
def planes_to_cells(planes: np.ndarray, size: int) -> np.ndarray:
    """Turn each cell of `size` x `size` samples in `planes` (count, height, width) into channels: space to depth.

    The result is `float32` (height / size, width / size, count * size**2), with its channels plane by plane.
    """
    count, height, width = planes.shape
    rows, columns = height // size, width // size
    cells = np.empty((rows, columns, count, size, size), np.float32)
    cells[...] = planes.reshape(count, rows, size, columns, size).transpose(1, 3, 0, 2, 4)
    return cells.reshape(rows, columns, count * size * size)


def _cells_to_planes_in_c(cells: np.ndarray, size: int) -> np.ndarray:
    """Do `cells_to_planes` in C: spread the channels of `cells` over `size` x `size` samples of each plane."""
    rows, columns, channels = cells.shape
    planes = np.empty((channels // size**2, rows * size, columns * size), np.float32)
    kernels.require(cells.size == planes.size, "the channels make whole planes")
    kernels.compiled().to_planes(as_float32(cells), *planes.shape, size, planes)
    return planes


@kernels.reference_for(_cells_to_planes_in_c)
def cells_to_planes(cells: np.ndarray, size: int) -> np.ndarray:
    """Spread `cells` (rows, columns, count * size**2) over planes (count, rows * size, columns * size): depth to space.

    This is the inverse of `planes_to_cells`.
    """
    rows, columns, channels = cells.shape
    count = channels // size**2
    planes = np.empty((count, rows, size, columns, size), np.float32)
    planes[...] = cells.reshape(rows, columns, count, size, size).transpose(2, 0, 3, 1, 4)
    return planes.reshape(count, rows * size, columns * size)


def to_panels(library: Library, matrices: np.ndarray) -> np.ndarray:
    """Rearrange weight `matrices` (..., inputs, outputs) into the panels that the kernels' matrix product reads.

    Items have four bytes. The outputs are padded to whole vectors of the build `library`.
    """
    kernels.require(matrices.itemsize == 4, "a panel's items have four bytes")
    inputs, outputs = matrices.shape[-2:]
    count = matrices.size // (inputs * outputs)
    padded_outputs = outputs + -outputs % library.lanes()
    panels = kernels.aligned(count * inputs * padded_outputs, matrices.dtype)
    library.pack_panels(np.ascontiguousarray(matrices), count, inputs, outputs, panels)
    return panels


class Convolution:
    """A two-dimensional convolution, or a dense layer, on features (rows, columns, channels).

    `weight` is (outputs, inputs, size, size) as torch has it, or (outputs, inputs) for a dense layer. The input is
    padded with zeros, or with `replicate` by repeating its edge, so that the output is `stride` times smaller.
    """

    def __init__(
        self, weight: np.ndarray, bias: np.ndarray | None = None, stride: int = 1, replicate: bool = False
    ) -> None:
        weight = weight if weight.ndim == 4 else weight[..., None, None]
        self.outputs, self.inputs, self.size = weight.shape[:3]
        self.stride = stride
        self.padding = (self.size - stride + 1) // 2
        self.replicate = replicate
        #: (size, size, inputs, outputs).
        self._taps = as_float32(weight.transpose(2, 3, 1, 0))
        self._bias = np.zeros(self.outputs, np.float32) if bias is None else as_float32(bias)
        self._structs: dict[Library, Struct] = {}
        kernels.require(weight.shape[3] == self.size, "a convolution's window is square")
        kernels.require(1 <= stride <= self.size, "the stride is from 1 to the window's side")
        kernels.require(self._bias.shape == (self.outputs,), "there is one bias for each output")

    def struct(self, library: Library) -> Struct:
        """Return the layer as the `Convolution` struct of `kernels/src/common/layers.h`, made once for each build."""
        if library not in self._structs:
            winograd = (self.size, self.stride) == (3, 1) and min(self.inputs, self.outputs) >= _WINOGRAD_CHANNELS
            matrices = self._taps.reshape(-1, self.outputs)
            if winograd:
                matrices = np.empty((_WINOGRAD_SIDE, _WINOGRAD_SIDE, self.inputs, self.outputs), np.float32)
                library.winograd_weights(self._taps, self.inputs * self.outputs, matrices)
            struct = library.struct(
                "Convolution",
                inputs=self.inputs,
                outputs=self.outputs,
                size=self.size,
                stride=self.stride,
                padding=self.padding,
                replicate=self.replicate,
                winograd=winograd,
                weights=to_panels(library, matrices),
                bias=self._bias,
            )
            self._structs.setdefault(library, struct)  # Another thread may have been quicker.
        return self._structs[library]

    def __call__(
        self,
        features: np.ndarray,
        activation: Activation = LINEAR,
        add: np.ndarray | None = None,
        up: bool = False,
        in_place: bool = False,
    ) -> np.ndarray:
        """Return `activation(convolution + bias + add)` of `features` (rows, columns, inputs).

        With `up`, a pixel shuffle before the addition doubles the rows and columns. `add` has the result's shape, and
        with `in_place` the result overwrites it.
        """
        rows, columns = ((side + 2 * self.padding - self.size) // self.stride + 1 for side in features.shape[:2])
        shape = (2 * rows, 2 * columns, self.outputs // 4) if up else (rows, columns, self.outputs)
        kernels.require(features.shape[2:] == (self.inputs,), "the features have the layer's channels")
        kernels.require(rows > 0 and columns > 0, "the output is not empty")
        kernels.require(not up or self.outputs % 4 == 0, "a pixel shuffle needs a multiple of four channels")
        if add is not None:
            add = as_float32(add)
            kernels.require(add.shape == shape, "what is added has the output's shape")
            kernels.require(not (in_place and add is features), "the output does not overwrite the input")
        out = add if in_place and add is not None else np.empty(shape, np.float32)
        self._convolve(as_float32(features), activation, add, up, out)
        return out

    def _convolve_in_c(
        self, features: np.ndarray, activation: Activation, add: np.ndarray | None, up: bool, out: np.ndarray
    ) -> None:
        """Fill `out` with `activation(convolution + bias + add)` of `features`, with a pixel shuffle if `up`.

        It multiplies the input's patches by the weights, a strip of rows at a time.
        This is the compiled version of `_convolve`.
        """
        library = kernels.compiled()
        library.convolve(self.struct(library), features, *features.shape[:2], activation, add, up, out)

    @kernels.reference_for(_convolve_in_c)
    def _convolve(
        self, features: np.ndarray, activation: Activation, add: np.ndarray | None, up: bool, out: np.ndarray
    ) -> None:
        """Fill `out` with `activation(convolution + bias + add)` of `features`, with a pixel shuffle if `up`.

        It multiplies the input's patches by the weights, a strip of rows at a time.
        """
        margin = (self.padding, self.padding)
        padded = np.pad(features, [margin, margin, (0, 0)], "edge" if self.replicate else "constant")
        windows = np.lib.stride_tricks.sliding_window_view(padded, (self.size, self.size), (0, 1))
        patches = windows[:: self.stride, :: self.stride].transpose(0, 1, 3, 4, 2)
        rows, columns = patches.shape[:2]
        matrix = self._taps.reshape(-1, self.outputs)
        zoom = 2 if up else 1
        strip_rows = max(_STRIP_VALUES // (columns * max(matrix.shape)), 1)
        for top in range(0, rows, strip_rows):
            sums = patches[top : top + strip_rows].reshape(-1, len(matrix)) @ matrix + self._bias
            sums = sums.reshape(-1, columns, self.outputs)
            if up:
                sums = pixel_shuffle(sums)
            out_rows = slice(zoom * top, zoom * (top + strip_rows))
            out[out_rows] = activate(sums if add is None else sums + add[out_rows], activation)

    def rows(self, inputs: np.ndarray, activation: Activation = LINEAR) -> np.ndarray:
        """Apply this dense layer and `activation` to each row of `inputs` (..., inputs), giving (..., outputs)."""
        shape = (*inputs.shape[:-1], self.outputs)
        if not inputs.size:
            return np.zeros(shape, np.float32)
        return self(inputs.reshape(-1, 1, inputs.shape[-1]), activation).reshape(shape)


class Weights:
    """A checkpoint's float `tensors` whose names begin with `prefix`, handed out only with the expected shapes."""

    def __init__(self, tensors: Mapping[str, np.ndarray], prefix: str = "") -> None:
        self._tensors = tensors
        self._prefix = prefix

    def __truediv__(self, name: str | int) -> "Weights":
        """Return the weights of the submodule `name`, as in `weights / "analysis" / 0`."""
        return Weights(self._tensors, f"{self._prefix}{name}.")

    def array(self, name: str, *shape: int) -> np.ndarray:
        """Return the tensor `name` as `float32`, or raise `TriptychError` if it is missing or not of this `shape`."""
        tensor = self._tensors.get(self._prefix + name)
        if tensor is None or tensor.shape != shape:
            cause = f"the checkpoint's {self._prefix}{name} does not fit the model"
            raise TriptychError(cause, "pass a file written by `train`")
        return as_float32(tensor)

    def convolution(
        self, name: str | int, inputs: int, outputs: int, size: int = 3, stride: int = 1, bias: bool = False
    ) -> Convolution:
        """Load the convolution `name`, from `inputs` to `outputs` channels, whose window has `size` pixels a side.

        `bias` says whether the checkpoint holds a bias for it. The window moves `stride` pixels from one output to the
        next.
        """
        layer = self / name
        weight = layer.array("weight", outputs, inputs, size, size)
        return Convolution(weight, layer.array("bias", outputs) if bias else None, stride)

    def dense(self, name: str | int, inputs: int, outputs: int) -> Convolution:
        """Load the dense layer `name`, from `inputs` to `outputs` channels, with its bias."""
        layer = self / name
        return Convolution(layer.array("weight", outputs, inputs), layer.array("bias", outputs))


class ResidualBlock:
    """Two 3 x 3 convolutions of `width` channels with a GELU between them, added to their input."""

    def __init__(self, weights: Weights, width: int) -> None:
        self._first = weights.convolution("first", width, width)
        self._second = weights.convolution("second", width, width)

    def __call__(self, features: np.ndarray) -> np.ndarray:
        """Apply the residual block to `features` (rows, columns, width), which it may overwrite with the result."""
        return self._second(self._first(features, GELU), add=features, in_place=True)
