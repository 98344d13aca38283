"""The kernels on one thread, against BLAS's rate for a product of two large matrices."""

import math
import timeit
from collections.abc import Callable
from functools import partial

import numpy as np

from .. import kernels
from ..codec.common.blas_threads import one_blas_thread
from ..codec.common.integer import IntegerLinear
from ..codec.common.layers import GELU, Convolution
from .curves import Table

_MATRIX_SIDE, _SIDE = 1024, 192


def _seconds(work: Callable[[], object]) -> float:
    return min(timeit.repeat(work, number=1, repeat=7))


@one_blas_thread()
def measure_kernels() -> Table:
    """Winograd's convolution is counted as a direct one, so its share may pass 1."""

    def normal(shape: tuple[int, ...]) -> np.ndarray:
        return np.random.default_rng(0).standard_normal(shape, np.float32)

    matrix = normal((_MATRIX_SIDE, _MATRIX_SIDE))
    layers: dict[str, tuple[Callable[[], object], int]] = {"BLAS, float32": (lambda: matrix @ matrix, _MATRIX_SIDE**3)}
    for shape, stride in (((48, 48, 3, 3), 1), ((24, 24, 3, 3), 1), ((80, 48, 3, 3), 2), ((192, 80, 1, 1), 1)):
        work = partial(Convolution(normal(shape), stride=stride), normal((_SIDE, _SIDE, shape[1])), GELU)
        name = f"{shape[2]} x {shape[3]}, stride {stride}, {shape[1]} to {shape[0]} channels"
        layers[name] = work, math.prod(shape) * (_SIDE // stride) ** 2
    weight, inputs = np.rint(999 * normal((160, 768))), np.rint(999 * normal((_SIDE, 768)), dtype=np.float64)
    layers["integer layer, 768 to 160"] = partial(IntegerLinear(weight, weight[:, 0], 12), inputs), weight.size * _SIDE
    rates = {name: products / _seconds(work) / 1e9 for name, (work, products) in layers.items()}
    rows = {name: [rate, rate / rates["BLAS, float32"]] for name, rate in rates.items()}
    return Table(f"Kernels on one thread ({kernels.describe()})", ["GMAC/s", "share"], rows)
