"""The binding of `kernels/src/rawmeta/light.c`, which does all of `LightLayer.walk` in one call."""

from collections.abc import Sequence

import numpy as np

from .... import kernels
from ....formats.rawmeta_constants import LIGHT_FEATURES
from ....kernels import Library, Struct
from ...entropy import Coder
from .light_passes import MAX_TAPS, MAX_WEIGHT_SUM, CodingOrder, PassFilter
from .residual_kernel import predictor_struct
from .residual_network import Predictor


def _pass_struct(library: Library, order: CodingOrder, index: int, pass_filter: PassFilter, top: int) -> Struct:
    """Convert pass number `index` of `order`, with its filter and highest value `top`, to the struct `LightPass`.

    `library` is the loaded build of the C kernels. `order` says which site of a cell each pass codes, and
    `pass_filter` is this pass's linear prediction: its taps, which are neighbouring samples, their weights, and its
    expected errors.
    """
    kernels.require(len(pass_filter.taps) == len(pass_filter.weights) <= MAX_TAPS, "each of a few taps has a weight")
    kernels.require(np.abs(pass_filter.weights).sum() <= MAX_WEIGHT_SUM, "a filter's sum fits in 31 bits")
    return library.struct(
        "LightPass",
        by_rows=order.goes_by_rows(index),
        top=top,
        tap_count=len(pass_filter.taps),
        taps=order.neighbours[index][pass_filter.taps].astype(np.int32),
        weights=pass_filter.weights.astype(np.int32),
        context=order.context_neighbours(index).astype(np.int32),
        expected_errors=pass_filter.expected_errors.tolist(),
    )


class LightKernel:
    """One photograph's light layer, converted once to the struct with which the C kernel codes its tiles."""

    def __init__(
        self,
        library: Library,
        network: Predictor,
        order: CodingOrder,
        filters: Sequence[PassFilter],
        tops: Sequence[int],
        black: int,
    ) -> None:
        """Convert one photograph's light layer to the struct that `library`, the loaded build of the C kernels, takes.

        `network` corrects the linear predictions, and `order` says which site of a cell each pass codes. For each
        pass, `filters` has its linear prediction and `tops` its highest value. `black` is the value of the black
        level. A sample's value is its rank among the samples that may occur.
        """
        kernels.require(network.hidden[0].weights.shape[1] == LIGHT_FEATURES, "the network takes the light features")
        self._library = library
        self._pass_count = len(order.sites)
        self._model = library.struct(
            "LightModel",
            network=predictor_struct(library, network),
            black=black,
            pass_count=self._pass_count,
            passes=[_pass_struct(library, order, i, filters[i], tops[i]) for i in range(self._pass_count)],
        )

    def walk(self, coder: Coder, planes: np.ndarray, lattice: np.ndarray | None) -> None:
        """Encode a tile's `uint16` `planes` (passes, rows, columns) on `coder`, or decode into them.

        `lattice` is None, or has each sample's known step plus its offset as `uint8` of the same shape.

        The planes hold values. A sample's value is its rank among the samples that may occur.
        """
        passes, rows, columns = planes.shape
        kernels.require(passes == self._pass_count and planes.size > 0, "each pass has a plane that is not empty")
        kernels.require(lattice is None or lattice.shape == planes.shape, "the lattice has the planes' shape")
        self._library.walk_light(self._model, coder.handle, rows, columns, planes, lattice)
