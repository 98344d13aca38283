"""The speed of the network kernels on one thread, against BLAS's speed for a product of two large matrices."""

import math
import timeit
from collections.abc import Callable
from functools import partial

import numpy as np

from .. import kernels
from ..codec.common.blas_threads import one_blas_thread
from ..codec.common.integer import IntegerLinear
from ..codec.common.layers import GELU, Convolution
from .tables import Table

_MATRIX_SIDE = 1024
#: The side of a convolution's input, and the number of rows in the integer layer's.
_INPUT_SIDE = 192
#: The convolutions to time: the weights' shape (outputs, inputs, height, width), and the stride.
_CONVOLUTIONS = (((48, 48, 3, 3), 1), ((24, 24, 3, 3), 1), ((80, 48, 3, 3), 2), ((192, 80, 1, 1), 1))
_REPEATS = 7


def _gigamacs_per_second(work: Callable[[], object], multiply_adds: int) -> float:
    """Time `work`, which does `multiply_adds` operations, and return its best speed in thousand millions a second."""
    return multiply_adds / min(timeit.repeat(work, number=1, repeat=_REPEATS)) / 1e9


def _random_normal(shape: tuple[int, ...]) -> np.ndarray:
    """Return a float32 array of standard normal values, the same on every call."""
    return np.random.default_rng(0).standard_normal(shape, np.float32)


@one_blas_thread()
def measure_kernels() -> Table:
    """Time some typical network layers on one thread, and return their speeds and their shares of BLAS's speed.

    Winograd's convolution is counted as a direct one, so its share may pass 1.
    """
    matrix = _random_normal((_MATRIX_SIDE, _MATRIX_SIDE))
    blas_speed = _gigamacs_per_second(lambda: matrix @ matrix, _MATRIX_SIDE**3)
    speeds = {"BLAS, float32": blas_speed}

    for shape, stride in _CONVOLUTIONS:
        outputs, inputs, height, width = shape
        convolution = Convolution(_random_normal(shape), stride=stride)
        work = partial(convolution, _random_normal((_INPUT_SIDE, _INPUT_SIDE, inputs)), GELU)
        name = f"{height} x {width}, stride {stride}, {inputs} to {outputs} channels"
        speeds[name] = _gigamacs_per_second(work, math.prod(shape) * (_INPUT_SIDE // stride) ** 2)

    weight = np.rint(999 * _random_normal((160, 768)))
    features = np.rint(999 * _random_normal((_INPUT_SIDE, 768)), dtype=np.float64)
    layer = IntegerLinear(weight, weight[:, 0], 12)
    speeds["integer layer, 768 to 160"] = _gigamacs_per_second(partial(layer, features), weight.size * _INPUT_SIDE)

    rows = {name: [speed, speed / blas_speed] for name, speed in speeds.items()}
    return Table(f"Kernels on one thread ({kernels.describe()})", ["GMAC/s", "share"], rows)
