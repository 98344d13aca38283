"""Coding a raw's samples with the light layer; and tracing what its network is given, for training."""

from collections.abc import Iterator

import numpy as np

from ....base.threads import in_threads
from ...common.tiling import Window
from ...entropy import Encoder
from ..bitstream.light import TABLE_SET, LightLayer, light_tiles
from ..bitstream.light_context import LightContext, LightInputs
from ..bitstream.mosaic import Sensor
from ..bitstream.residual_network import Predictor
from .light_fit import to_values
from .value_map import ValueMaps, find_value_maps


def find_light_value_maps(samples: np.ndarray, sensor: Sensor) -> ValueMaps:
    """Find the value maps that pay for the raw's `samples`. Only a Bayer `sensor` may have one for each plane.

    A map pays if it saves more bytes than it takes. `sensor` describes the raw: its size, colour pattern and range
    of samples.
    """
    is_bayer = sensor.channels == 1 and sensor.sensor_pattern.shape == (2, 2)
    return find_value_maps(samples.reshape(len(samples), -1), sensor, thorough=is_bayer)


def encode_light(
    layer: LightLayer, network: Predictor, samples: np.ndarray, lattice: np.ndarray | None = None
) -> list[bytes]:
    """Code the raw's `samples` with the light `layer` and its `network`, and return each tile's stream.

    The layer's outliers must already be removed from `samples`. `lattice` may give each sample's known step plus its
    offset, if the layer has no value map.

    `layer` holds what was fitted to this photograph: the order of its passes, their filters and its value maps.
    """
    kernel = layer.kernel(network)

    def encode_tile(window: Window) -> bytes:
        """Encode the raw's samples in `window` with the light layer, and return their ANS stream.

        `window` is one tile's slices of rows and columns.
        """
        planes = to_values(layer, layer.order.to_planes(samples[window]))
        tile_lattice = None if lattice is None else layer.order.to_planes(lattice[window])
        encoder = Encoder(TABLE_SET)
        if kernel:
            kernel.walk(encoder, planes, tile_lattice)
        else:
            layer.walk(network, encoder, planes, tile_lattice)
        return encoder.finish()

    return in_threads(encode_tile, light_tiles(layer.sensor), "encoding")


def trace_light(layer: LightLayer, tile: np.ndarray) -> Iterator[tuple[LightInputs, np.ndarray, int]]:
    """Yield the network's inputs for each pass of the light `layer` over the samples of one `tile`.

    Each comes with the samples' true values, and the highest value that they may have. The first row of a pass that
    goes by rows is left out, since the network does not predict it.

    `layer` holds the order of passes and the filters that were fitted to the photograph, and `tile` is a window of
    its raw. A sample's value is its rank among the samples that may occur. A pass goes by rows if it is the first
    of its colour.
    """
    planes = to_values(layer, layer.order.to_planes(tile))
    context = LightContext(layer.order, layer.filters, layer.black, planes.shape)
    for index, (plane, top) in enumerate(zip(planes, layer.tops, strict=True)):
        # A reference depends on values alone, so all rows' errors can be found at once, and then all their features.
        context.record(index, slice(0, len(plane)), plane, None)
        rows = slice(int(layer.order.goes_by_rows(index)), len(plane))
        context.record(index, rows, plane[rows], context.inputs(index, rows, top))
        yield context.inputs(index, rows, top), plane[rows].ravel(), top
