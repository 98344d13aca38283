"""The light layer, which codes a raw's samples losslessly in a small share of the residual layer's time.

It needs no guide. Each sample is predicted by a linear filter that the file holds (`light_passes.py`). One very small
network then corrects that prediction, and gives its scale (`light_context.py`). What is coded is a sample's *value*:
its rank among the samples that may occur. `docs/formats/light-layer.md` writes out the arithmetic.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from .... import kernels
from ....base.threads import in_threads
from ....formats.checkpoint import Checkpoint
from ....formats.distribution import FRACTION_BITS, SCALE_COUNT, SCALES_PER_OCTAVE
from ....formats.fields import FieldReader, varint
from ....formats.rawmeta_constants import LIGHT_DIFFERENCES, LIGHT_FEATURES
from ....models.rawmeta.settings import LightSettings
from ...common.integer import IntegerWeights, scale_index
from ...common.tiling import Window, check_tile_count, tiles
from ...entropy import Coder, Decoder, table_sets
from .lattice import NO_LATTICE, Lattice
from .light_context import LightContext
from .light_kernel import LightKernel
from .light_passes import CodingOrder, PassFilter, brightness_bin
from .mosaic import Sensor
from .residual_network import Predictor, perceptron_matrices
from .value_map import Outliers, pack_value_map, read_value_map

TABLE_SET = table_sets.NEAR_GAUSSIAN
_MAX_TILE_SIDE = 768
#: Tiles start at multiples of this, and so at the same place in a Bayer or an X-Trans pattern.
_TILE_MULTIPLE = 12
#: The scale index of a first row, if its plane has only one value. Each bit of the highest value adds an octave.
_FIRST_SCALE_INDEX = 16


def is_light(checkpoint: Checkpoint) -> bool:
    """Return whether a rawmeta `checkpoint` holds the light layer's network, and not the other two.

    The other two are the networks of the latent and of the residual layer.
    """
    return "light_widths" in checkpoint.settings


@lru_cache(maxsize=2)
def load_light(checkpoint: Checkpoint) -> Predictor:
    """Return the light layer's integer network from its `checkpoint`. The last two are cached."""
    widths = checkpoint.parse_settings(LightSettings).light_widths
    weights = IntegerWeights(checkpoint.tensors, "light")
    return Predictor.quantise(perceptron_matrices(weights, "", (LIGHT_FEATURES, *widths), LIGHT_DIFFERENCES))


def light_tiles(sensor: Sensor) -> list[Window]:
    """Cut the raw of `sensor` into the tiles that the light layer codes as separate streams, row by row.

    `sensor` gives the raw's height and width. Each tile is returned as its slices of rows and columns.
    """
    return tiles((sensor.height, sensor.width), _MAX_TILE_SIDE, _TILE_MULTIPLE)


@dataclass(frozen=True)
class LightLayer:
    """Everything but the network that is needed to code one photograph's tiles with the light layer."""

    sensor: Sensor
    order: CodingOrder
    #: For each colour of the order, its value map, or None if every sample from the lowest to the highest may occur.
    value_maps: Sequence[np.ndarray | None]
    outliers: Outliers | None
    #: The value of the black level, from which brightness counts.
    black: int
    #: One for each pass.
    filters: Sequence[PassFilter]

    @classmethod
    def read(cls, reader: FieldReader, sensor: Sensor) -> "LightLayer":
        """Parse the light layer's chunk for the raw of `sensor`.

        `reader` stands at the start of the chunk's payload, and is read to its end. `sensor` describes the raw: its
        size, colour pattern and range of samples.
        """
        order = CodingOrder.read(reader, sensor.channels)
        value_maps = [read_value_map(reader, sensor) for _ in range(order.colours.max() + 1)]
        outliers = Outliers.read(reader, math.prod(sensor.samples_shape))
        black = reader.varint(sensor.highest - sensor.lowest)
        bin_count = int(brightness_bin(np.array(sensor.highest - sensor.lowest), black)) + 1
        filters = [PassFilter.read(reader, len(neighbours), bin_count) for neighbours in order.neighbours]
        reader.finish()
        return cls(sensor, order, value_maps, outliers, black, filters)

    def to_bytes(self) -> bytes:
        """Return the payload of the light layer's chunk. The tiles' streams are not part of it."""
        parts = [self.order.to_bytes(), *map(pack_value_map, self.value_maps)]
        parts.append(self.outliers.to_bytes() if self.outliers else varint(0))
        parts.append(varint(self.black))
        parts += (pass_filter.to_bytes() for pass_filter in self.filters)
        return b"".join(parts)

    @property
    def has_value_map(self) -> bool:
        """Whether any colour is coded with a value map, and so skips some samples.

        A value map lists the sample values that occur, so that the others cost nothing.
        """
        return any(used is not None for used in self.value_maps)

    @cached_property
    def samples_by_value(self) -> list[np.ndarray]:
        """For each pass, the `uint16` samples that may occur, in rising order.

        A sample's index in its pass's array is its value, which is what the light layer codes.
        """
        samples = np.arange(self.sensor.lowest, self.sensor.highest + 1).astype(np.uint16)
        by_colour = [samples if used is None else samples[used] for used in self.value_maps]
        return [by_colour[colour] for colour in self.order.colours]

    @property
    def tops(self) -> list[int]:
        """The highest value of each pass.

        A sample's value is its rank among the samples that may occur.
        """
        return [len(samples) - 1 for samples in self.samples_by_value]

    def kernel(self, network: Predictor) -> LightKernel | None:
        """Prepare the C version of `walk` for this layer and `network`. Returns None if the reference is in use.

        `walk` predicts and codes one tile, and `network` is the small integer network that corrects its linear
        predictions.
        """
        library = kernels.active()
        return LightKernel(library, network, self.order, self.filters, self.tops, self.black) if library else None

    def walk(self, network: Predictor, coder: Coder, planes: np.ndarray, lattice: np.ndarray | None) -> None:
        """Predict and code one tile pass by pass with `network`, on `coder`. Both directions use this.

        `planes` has the tile's values as `uint16` (passes, rows, columns); a decoder fills it. `lattice` is None, or
        has each sample's known step plus its offset in the same shape.

        A sample's value is its rank among the samples that may occur. `network` corrects each sample's linear
        prediction, and gives its scale.
        """
        context = LightContext(self.order, self.filters, self.black, planes.shape)
        _, row_count, columns = planes.shape
        for index, top in enumerate(self.tops):
            by_rows = self.order.goes_by_rows(index)
            for rows in [slice(row, row + 1) for row in range(row_count)] if by_rows else [slice(0, row_count)]:
                if by_rows and rows.start == 0:
                    inputs = None
                    mean = np.full(columns, top << (FRACTION_BITS - 1))
                    first_scale = min(_FIRST_SCALE_INDEX + SCALES_PER_OCTAVE * top.bit_length(), SCALE_COUNT - 1)
                    scales = np.full(columns, first_scale)
                else:
                    inputs = context.inputs(index, rows, top)
                    offset, log_scale = network.head(network.last_hidden(inputs.features), inputs.features)
                    mean = (inputs.reference + ((offset * inputs.unit) >> FRACTION_BITS)).clip(0, top << FRACTION_BITS)
                    scales = scale_index(log_scale + inputs.log_spread)
                values = planes[index, rows]
                known = NO_LATTICE if lattice is None else Lattice.from_entries(lattice[index, rows])
                symbols = coder.logistic(*known.narrow(mean, scales), values.ravel() >> known.shift)
                values[...] = known.to_values(symbols, top).reshape(values.shape)
                context.record(index, rows, values, inputs)

    def tile_decoder(self, network: Predictor) -> Callable[[bytes, np.ndarray, np.ndarray | None], None]:
        """Return a function that decodes one tile with `network`, on any thread, without restoring outliers.

        It takes the tile's stream, its window of the raw's samples to fill, and its window of the lattice or None.
        """
        kernel = self.kernel(network)
        table_sets.load(TABLE_SET)

        def decode_tile(stream: bytes, tile: np.ndarray, lattice: np.ndarray | None) -> None:
            """Decode one tile's ANS `stream` into `tile`, a view of the raw's samples.

            `lattice` is the same window of the samples' lattice, or None if the camera coding has none.
            """
            planes = np.zeros(self.order.planes_shape(tile.shape), np.uint16)
            lattice_planes = None if lattice is None else self.order.to_planes(lattice)
            decoder = Decoder(stream, TABLE_SET)
            if kernel:
                kernel.walk(decoder, planes, lattice_planes)
            else:
                self.walk(network, decoder, planes, lattice_planes)
            decoder.finish()
            for view, plane, table in zip(self.order.plane_views(tile), planes, self.samples_by_value, strict=True):
                values = plane[: view.shape[0], : view.shape[1]]
                view[...] = table.take(values) if self.has_value_map else values + np.uint16(self.sensor.lowest)

        return decode_tile

    def decode(self, network: Predictor, streams: Sequence[bytes], lattice: np.ndarray | None = None) -> np.ndarray:
        """Decode the raw's `uint16` samples with `network` from `streams`, one for each tile, and restore its outliers.

        The result is (height, width) or (height, width, channels). So is `lattice`, if the samples were coded with
        known steps and offsets.
        """
        windows = light_tiles(self.sensor)
        check_tile_count(streams, len(windows))
        samples = np.empty(self.sensor.samples_shape, np.uint16)
        decode_tile = self.tile_decoder(network)

        def decode_window(index: int) -> None:
            """Decode the tile with this `index` into its window of `samples`.

            `samples` is the whole raw's array, and a window is the tile's rows and columns in it.
            """
            window = windows[index]
            decode_tile(streams[index], samples[window], None if lattice is None else lattice[window])

        in_threads(decode_window, range(len(windows)), "decoding")
        if self.outliers:
            self.outliers.restore(samples)
        return samples
