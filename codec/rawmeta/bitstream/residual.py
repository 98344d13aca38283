"""The residual layer, which codes a mosaic sample by sample, at rates from half a bit each up to lossless.

For each pass of a tile (`passes.py`), the context model makes features (`context.py`), the network turns them into a
mean and a scale (`residual_network.py`), and a symbol is coded with that distribution. Values are companded throughout
(`companding.py`). `docs/formats/residual-layer.md` writes out the arithmetic.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np

from .... import kernels
from ....formats.checkpoint import Checkpoint
from ....formats.distribution import FRACTION_BITS, ONE, SCALE_COUNT
from ....formats.fields import FieldReader, length_prefixed, signed_varints, varint
from ....models.rawmeta.settings import RawmetaSettings
from ...common.blas_threads import in_threads
from ...common.tiling import Window, check_tile_count, tiles
from ...entropy import Coder, Decoder, Encoder
from . import trellis
from .companding import Companding
from .context import Batch
from .hidden_fits import HiddenFit, code_hidden_fit
from .lattice import NO_LATTICE, Lattice
from .mosaic import Sensor
from .passes import PLANE_SITES, PLANE_WINDOWS
from .residual_kernel import ResidualKernel
from .residual_network import HEAD_FIT_LIMIT, HEADS, HEADS_PER_PLANE, IntegerResidualNetwork, Predictor, head_index
from .value_map import Outliers, pack_value_map, read_value_map

_MAX_TILE_SIDE = 1024
#: The scale index of a plane's first sample, whose mean is its base.
_FIRST_SCALE_INDEX = SCALE_COUNT - 24
#: The largest magnitude of a lossy symbol. Larger ones are clipped.
_MAX_STEPS = 1 << 17
#: Trellis-coded quantisation pays from this scale index on, which is about a fifth of a step.
_TRELLIS_MIN_SCALE_INDEX = 19
#: A pass uses the trellis only if at least so many of its samples qualify.
_TRELLIS_MIN_SAMPLES = 256


@lru_cache(maxsize=2)
def load_residual(checkpoint: Checkpoint) -> IntegerResidualNetwork:
    """Return the residual layer's integer network from a rawmeta checkpoint. The last two are cached."""
    return IntegerResidualNetwork(checkpoint.parse_settings(RawmetaSettings).residual, checkpoint.tensors)


def table_set_of(network: IntegerResidualNetwork) -> str:
    """Return the name of the table set that holds the distribution which `network` predicts."""
    return network.version.table_set


def residual_tiles(shape: tuple[int, ...]) -> list[Window]:
    """Cut a mosaic of `shape` into the tiles that the residual layer codes as separate streams, row by row."""
    return tiles(shape, _MAX_TILE_SIDE, 2)


@dataclass(frozen=True)
class Prediction:
    """The predicted distributions of `n` samples that are coded together, and what their symbols stand for.

    A lossless symbol is the sample's companded value in whole steps. A lossy symbol counts steps from the mean.
    """

    #: The slices that select the samples from the tile.
    where: Window
    companding: Companding
    #: The network's inputs. A plane's first sample has none.
    batch: Batch | None
    #: (n,): the predicted companded values, and the indices of their scales in the table set.
    mean: np.ndarray
    scale_index: np.ndarray
    #: The indices of the samples that use trellis-coded quantisation.
    trellis_indices: np.ndarray
    #: (n,): the means of the symbols' distributions, with `FRACTION_BITS`.
    symbol_mean: np.ndarray
    #: What is known of the whole steps that a lossless symbol stands for.
    lattice: Lattice = NO_LATTICE

    @classmethod
    def from_distributions(
        cls, where: Window, companding: Companding, batch: Batch | None, mean: np.ndarray, scale_index: np.ndarray
    ) -> "Prediction":
        """Decide how the samples at `where` in a tile are coded, given each one's companded mean and scale index.

        In a lossy layer this picks the samples for the trellis. `batch` holds the network's inputs, if it was run.
        """
        no_samples = np.zeros(0, np.intp)
        if companding.lossless:
            return cls(where, companding, batch, mean, scale_index, no_samples, mean)
        in_trellis = np.flatnonzero((scale_index >= _TRELLIS_MIN_SCALE_INDEX) & companding.is_coarse(mean))
        if len(in_trellis) < _TRELLIS_MIN_SAMPLES:
            in_trellis = no_samples
        symbol_mean = np.zeros_like(mean)
        symbol_mean[in_trellis] = -trellis.OFFSET
        return cls(where, companding, batch, mean, scale_index, in_trellis, symbol_mean)

    def on_lattice(self, lattice: np.ndarray) -> "Prediction":
        """Narrow a lossless prediction to samples that are each known to be an offset plus a multiple of a step.

        `lattice` is `uint8` and covers the tile. An entry is the step, a power of two, plus the offset, which is less.
        """
        known = Lattice.from_entries(lattice[self.where])
        symbol_mean, scale_index = known.narrow(self.mean, self.scale_index)
        return replace(self, scale_index=scale_index, symbol_mean=symbol_mean, lattice=known)

    def code(self, coder: Coder, symbols: np.ndarray | None = None) -> np.ndarray:
        """Write the samples' `symbols` to an encoder, or read them from a decoder if None is given. Returns them."""
        return coder.logistic(self.symbol_mean, self.scale_index, symbols)

    def dequantise(self, symbols: np.ndarray) -> np.ndarray:
        """Return the companded values that the samples' `symbols` stand for, clipped so that any symbols are safe."""
        top = self.companding.top
        if self.companding.lossless:
            return self.lattice.to_values(symbols, top >> FRACTION_BITS) << FRACTION_BITS
        symbols = symbols.clip(-_MAX_STEPS, _MAX_STEPS)
        distances = symbols << FRACTION_BITS
        distances[self.trellis_indices] = trellis.reconstruct(symbols[self.trellis_indices])
        return (self.mean + distances).clip(-ONE, top + ONE)


def _read_head_fit(reader: FieldReader, shape: tuple[int, int]) -> np.ndarray | None:
    """Parse an optional change to one head of the network, as a matrix of `shape` (inputs + 1, outputs), or None."""
    is_present = reader.varint(1)
    if not is_present:
        return None
    inputs, outputs = shape
    return reader.signed_varints(HEAD_FIT_LIMIT, outputs, inputs).T


def _pack_head_fit(fit: np.ndarray | None) -> bytes:
    """Serialise an optional change (inputs + 1, outputs) to one head: a flag, then each output's weights in turn."""
    return varint(0) if fit is None else varint(1) + signed_varints(fit.T)


def _read_hidden_fits(stream: bytes, network: IntegerResidualNetwork) -> list[HiddenFit | None]:
    """Decode each plane's change to the hidden layers of `network` from an ANS `stream`. An empty one holds none."""
    if not stream:
        return [None] * len(PLANE_SITES)
    decoder = Decoder(stream)
    fits = [code_hidden_fit(decoder, network.hidden_shapes(plane), None) for plane in range(len(PLANE_SITES))]
    decoder.finish()
    return fits


def _pack_hidden_fits(fits: Sequence[HiddenFit | None], network: IntegerResidualNetwork) -> bytes:
    """Encode each plane's change to the hidden layers of `network` as one ANS stream, or b"" if none has one.

    `fits` has one change for each plane, or None for a plane that uses the layers as they were trained.
    """
    if not any(fits):
        return b""
    encoder = Encoder()
    for plane, fit in enumerate(fits):
        code_hidden_fit(encoder, network.hidden_shapes(plane), fit)
    return encoder.finish()


@dataclass(frozen=True)
class ResidualLayer:
    """Everything but the base that is needed to code one photograph's tiles. Version 1 lacks the last three fields."""

    network: IntegerResidualNetwork
    companding: Companding
    #: For each head of the network, the change that adapts it to this photograph, if any.
    head_fits: Sequence[np.ndarray | None] = (None,) * HEADS
    #: For each plane, a value map that replaces the companding's, if any.
    plane_maps: Sequence[np.ndarray | None] = (None,) * len(PLANE_SITES)
    outliers: Outliers | None = None
    #: For each plane, the change to its hidden layers, if any.
    hidden_fits: Sequence[HiddenFit | None] = (None,) * len(PLANE_SITES)

    @classmethod
    def read(cls, reader: FieldReader, sensor: Sensor, network: IntegerResidualNetwork) -> "ResidualLayer":
        """Parse the residual layer's chunk for the mosaic of `sensor`. `network` decides the version and the shapes."""
        is_extended = network.version.has_extended_chunk
        companding = Companding.read(reader, sensor, has_profile=is_extended)
        head_fits = [_read_head_fit(reader, network.head_fit_shape(head)) for head in range(HEADS)]
        if not is_extended:
            return cls(network, companding, head_fits)
        plane_maps = [read_value_map(reader, sensor) for _ in PLANE_SITES]
        outliers = Outliers.read(reader, math.prod(sensor.shape))
        hidden_fits = _read_hidden_fits(reader.length_prefixed(), network)
        return cls(network, companding, head_fits, plane_maps, outliers, hidden_fits)

    def to_bytes(self) -> bytes:
        """Return the payload of the residual layer's chunk. The tiles' streams are not part of it."""
        parts = [self.companding.to_bytes(), *map(_pack_head_fit, self.head_fits)]
        if self.network.version.has_extended_chunk:
            parts += map(pack_value_map, self.plane_maps)
            parts.append(self.outliers.to_bytes() if self.outliers else varint(0))
            parts.append(length_prefixed(_pack_hidden_fits(self.hidden_fits, self.network)))
        return b"".join(parts)

    @cached_property
    def compandings(self) -> list[Companding]:
        """The companding of each plane: the shared one, with the plane's own value map if it has one."""
        compandings = [
            self.companding if used is None else replace(self.companding, used=used) for used in self.plane_maps
        ]
        if self.companding.sensor.repeats_green:
            compandings[1] = compandings[0]
        return compandings

    @property
    def has_value_map(self) -> bool:
        """Whether any plane is coded with a value map, and so skips some sample values."""
        return any(companding.used is not None for companding in self.compandings)

    @property
    def table_set(self) -> str:
        """The name of the table set with which the tiles are entropy-coded."""
        return table_set_of(self.network)

    @cached_property
    def predictors(self) -> list[Predictor]:
        """The integer perceptron for each head, with this photograph's changes to its weights applied."""
        predictors = []
        for head, head_fit in enumerate(self.head_fits):
            plane = head // HEADS_PER_PLANE
            predictors.append(self.network.predictor(plane, head_fit, self.hidden_fits[plane]))
        return predictors

    def kernel(self) -> ResidualKernel | None:
        """Prepare the C version of `walk` for this layer. Returns None if the Python reference is in use."""
        library = kernels.active()
        return ResidualKernel(library, self.network, self.compandings, self.predictors) if library else None

    def walk(
        self,
        base: np.ndarray,
        guide: np.ndarray,
        code_symbols: Callable[[Prediction], np.ndarray],
        lattice: np.ndarray | None = None,
    ) -> np.ndarray:
        """Predict and code one tile pass by pass, and return its decoded `uint16` samples. Both directions use this.

        `base`, in fine units, and the warped RGB `guide` cover the tile. `code_symbols` returns the symbols for each
        prediction: a decoder reads them, and an encoder chooses and writes them. A lossless layer may be given a
        `lattice` of each sample's known step and offset; see `Prediction.on_lattice`.
        """
        context = self.network.version.context(base, guide, self.compandings)

        def code_and_record(prediction: Prediction) -> None:
            """Code the samples of one prediction, and add their decoded values to the tile's context."""
            if lattice is not None:
                prediction = prediction.on_lattice(lattice)
            context.record(prediction.where, prediction.dequantise(code_symbols(prediction)), prediction.mean)

        samples = np.empty(base.shape, np.uint16)
        for plane, companding in enumerate(self.compandings):
            if plane == 1 and companding.sensor.repeats_green:
                context.repeat_first_plane()
            else:
                row, column = PLANE_SITES[plane]
                first = np.s_[row : row + 1, column : column + 1]
                mean = context.base[first].ravel()
                scale_index = np.array([_FIRST_SCALE_INDEX])
                code_and_record(Prediction.from_distributions(first, companding, None, mean, scale_index))
                for batch in context.batches(plane):
                    mean, scale_index = self.predictors[head_index(batch.coding_pass)](batch, companding.top)
                    code_and_record(
                        Prediction.from_distributions(batch.coding_pass.where, companding, batch, mean, scale_index)
                    )
            samples[PLANE_WINDOWS[plane]] = companding.to_samples(context.values[PLANE_WINDOWS[plane]])
        return samples

    def decode(
        self, base: np.ndarray, guide: np.ndarray, streams: Sequence[bytes], lattice: np.ndarray | None = None
    ) -> np.ndarray:
        """Decode the whole `uint16` mosaic from `streams`, one for each tile, and restore its outliers.

        `base`, in fine units, and the warped RGB `guide` cover the mosaic. So does `lattice`, if the samples were coded
        with known steps and offsets; see `Prediction.on_lattice`.
        """
        windows = residual_tiles(base.shape)
        check_tile_count(streams, len(windows))
        mosaic = np.empty(base.shape, np.uint16)
        kernel = self.kernel()

        def decode_tile(index: int) -> None:
            """Decode tile number `index` into the mosaic, and check that its stream ends as it should."""
            window = windows[index]
            decoder = Decoder(streams[index], self.table_set)
            if kernel:
                kernel.walk(window, base, guide, mosaic, decoder, lattice=lattice)
            else:
                tile_lattice = None if lattice is None else lattice[window]
                mosaic[window] = self.walk(
                    base[window], guide[window], lambda prediction: prediction.code(decoder), tile_lattice
                )
            decoder.finish()

        in_threads(decode_tile, range(len(windows)), "decoding")
        if self.outliers:
            self.outliers.restore(mosaic)
        return mosaic
