"""Layer 3: the residual, sample by sample, from half a bit each up to lossless."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np

from .... import kernels
from ....formats.checkpoint import Checkpoint
from ....formats.distribution import FRACTION_BITS, ONE, SCALE_COUNT, SCALES_PER_OCTAVE
from ....formats.fields import FieldReader, number, signed, sized
from ....models.rawmeta.settings import RawmetaSettings
from ...common.blas_threads import in_threads
from ...common.tiling import Window, check_tile_count, tiles
from ...entropy import Coder, Decoder, Encoder, table_sets
from . import trellis
from .companding import Companding
from .context import PLANE_SITES, PLANE_WINDOWS, Batch, TileContext
from .hidden_fits import HiddenFit, code_hidden_fit
from .mosaic import Sensor
from .residual_kernel import ResidualKernel
from .residual_network import HEAD_FIT_LIMIT, HEADS, IntegerResidualNetwork, Predictor, head_of
from .value_map import Outliers, pack_value_map, read_value_map

_TILE = 1024
#: The scale index of a plane's first sample, whose mean is its base.
_FIRST_SCALE = SCALE_COUNT - 24
_MAX_STEPS = 1 << 17
#: The trellis pays from this scale index on, about a fifth of a step, and is worth starting for this many samples.
_TRELLIS_SCALE, _TRELLIS_SAMPLES = 19, 256


@lru_cache(maxsize=2)
def load_residual(checkpoint: Checkpoint) -> IntegerResidualNetwork:
    return IntegerResidualNetwork(checkpoint.parse_settings(RawmetaSettings).residual, checkpoint.tensors)


def bank_of(network: IntegerResidualNetwork) -> str:
    return table_sets.BELL if network.settings.wide else table_sets.LOGISTIC


def residual_tiles(shape: tuple[int, ...]) -> list[Window]:
    return tiles(shape, _TILE, 2)


@dataclass(frozen=True)
class Prediction:
    """Samples that are coded together. A lossless symbol is a whole value; a lossy one counts steps from the mean."""

    where: Window
    companding: Companding
    #: What the network was given; None for a plane's first sample.
    batch: Batch | None
    mean: np.ndarray
    scale_index: np.ndarray
    #: The indices of those that go through the trellis.
    steered: np.ndarray
    symbol_mean: np.ndarray
    #: On a lattice, a lossless symbol `n` stands for the value `(n << shift) + offset`.
    shift: np.ndarray | int = 0
    offset: np.ndarray | int = 0

    def on_lattice(self, lattice: np.ndarray) -> "Prediction":
        """Each sample's entry is its step, a power of two, plus its offset, which is less than that."""
        entries = lattice[self.where].ravel().astype(np.int32).clip(1)
        shift = np.frexp(entries)[1] - 1
        offset = entries - (1 << shift)
        scale_index = (self.scale_index - SCALES_PER_OCTAVE * shift).clip(0)
        mean = (self.mean - offset * ONE) >> shift
        return replace(self, scale_index=scale_index, symbol_mean=mean, shift=shift, offset=offset)

    def code(self, coder: Coder, symbols: np.ndarray | None = None) -> np.ndarray:
        return coder.logistic(self.symbol_mean, self.scale_index, symbols)

    def values(self, symbols: np.ndarray) -> np.ndarray:
        top = self.companding.top
        if self.companding.lossless:
            values = (symbols.clip(0, top >> FRACTION_BITS) << self.shift) + self.offset
            return np.minimum(values, top >> FRACTION_BITS) << FRACTION_BITS
        symbols = symbols.clip(-_MAX_STEPS, _MAX_STEPS)
        distances = symbols << FRACTION_BITS
        distances[self.steered] = trellis.reconstruct(symbols[self.steered])
        return (self.mean + distances).clip(-ONE, top + ONE)


def _prediction(
    where: Window, companding: Companding, batch: Batch | None, mean: np.ndarray, scale_index: np.ndarray
) -> Prediction:
    if companding.lossless:
        return Prediction(where, companding, batch, mean, scale_index, np.zeros(0, np.intp), mean)
    uncertain = np.flatnonzero((scale_index >= _TRELLIS_SCALE) & companding.is_coarse(mean))
    steered, symbol_mean = uncertain if len(uncertain) >= _TRELLIS_SAMPLES else uncertain[:0], np.zeros_like(mean)
    symbol_mean[steered] = -trellis.OFFSET
    return Prediction(where, companding, batch, mean, scale_index, steered, symbol_mean)


@dataclass(frozen=True)
class ResidualLayer:
    network: IntegerResidualNetwork
    companding: Companding
    head_fits: Sequence[np.ndarray | None] = (None,) * HEADS
    #: The rest needs a wide network. Each plane may have a value map of its own, in place of the companding's.
    plane_maps: Sequence[np.ndarray | None] = (None,) * len(PLANE_SITES)
    outliers: Outliers | None = None
    hidden_fits: Sequence[HiddenFit | None] = (None,) * len(PLANE_SITES)

    @classmethod
    def read(cls, reader: FieldReader, sensor: Sensor, network: IntegerResidualNetwork) -> "ResidualLayer":
        companding = Companding.read(reader, sensor, network.settings.wide)
        head_fits = [
            reader.signed(HEAD_FIT_LIMIT, *network.head_fit_shape(head)[::-1]).T if reader.number(1) else None
            for head in range(HEADS)
        ]
        if not network.settings.wide:
            return cls(network, companding, head_fits)
        plane_maps = [read_value_map(reader, sensor) for _ in PLANE_SITES]
        layer = cls(network, companding, head_fits, plane_maps, Outliers.read(reader, math.prod(sensor.shape)))
        if stream := reader.sized():
            layer = replace(layer, hidden_fits=layer._code_hidden_fits(decoder := Decoder(stream)))
            decoder.finish()
        return layer

    def _code_hidden_fits(self, coder: Coder) -> list[HiddenFit | None]:
        shapes = self.network.hidden_shapes
        return [code_hidden_fit(coder, shapes(plane), fit) for plane, fit in enumerate(self.hidden_fits)]

    def to_bytes(self) -> bytes:
        parts = [self.companding.to_bytes()]
        parts += [number(0) if each is None else number(1) + signed(each.T) for each in self.head_fits]
        if self.network.settings.wide:
            parts += [*map(pack_value_map, self.plane_maps), self.outliers.to_bytes() if self.outliers else number(0)]
            self._code_hidden_fits(encoder := Encoder())
            parts.append(sized(encoder.finish() if any(self.hidden_fits) else b""))
        return b"".join(parts)

    @cached_property
    def compandings(self) -> list[Companding]:
        """For each plane."""
        own = [self.companding if used is None else replace(self.companding, used=used) for used in self.plane_maps]
        return [own[0], own[0], *own[2:]] if self.companding.sensor.repeats_green else own

    @property
    def has_value_map(self) -> bool:
        return any(each.used is not None for each in self.compandings)

    @property
    def bank(self) -> str:
        return bank_of(self.network)

    @cached_property
    def predictors(self) -> list[Predictor]:
        return [
            self.network.predictor(head // 2, each, self.hidden_fits[head // 2])
            for head, each in enumerate(self.head_fits)
        ]

    def kernel(self) -> ResidualKernel | None:
        """`walk` in C, where there are kernels."""
        library = kernels.active()
        return ResidualKernel(library, self.network.settings, self.compandings, self.predictors) if library else None

    def walk(
        self,
        base: np.ndarray,
        guide: np.ndarray,
        exchange: Callable[[Prediction], np.ndarray],
        lattice: np.ndarray | None = None,
    ) -> np.ndarray:
        """One tile's decoded samples. `exchange` gives each batch's symbols, which it may read or choose.

        A lossless layer may be given a `lattice` (`uint8`), if each value is known to lie on one.
        """
        context = TileContext(base, guide, self.compandings, self.network.settings.wide)

        def code(prediction: Prediction) -> None:
            prediction = prediction if lattice is None else prediction.on_lattice(lattice)
            context.record(prediction.where, prediction.values(exchange(prediction)), prediction.mean)

        samples = np.empty(base.shape, np.uint16)
        for plane, ((row, column), companding) in enumerate(zip(PLANE_SITES, self.compandings, strict=True)):
            if plane == 1 and companding.sensor.repeats_green:
                context.repeat_first_plane()
            else:
                first = np.s_[row : row + 1, column : column + 1]
                code(_prediction(first, companding, None, context.base[first].ravel(), np.array([_FIRST_SCALE])))
                for batch in context.batches(plane):
                    predicted = self.predictors[head_of(batch.of)](batch, companding.top)
                    code(_prediction(batch.of.where, companding, batch, *predicted))
            samples[PLANE_WINDOWS[plane]] = companding.to_samples(context.values[PLANE_WINDOWS[plane]])
        return samples

    def decode(
        self, base: np.ndarray, guide: np.ndarray, streams: Sequence[bytes], lattice: np.ndarray | None = None
    ) -> np.ndarray:
        """The mosaic."""
        check_tile_count(streams, len(windows := residual_tiles(base.shape)))
        mosaic, kernel = np.empty(base.shape, np.uint16), self.kernel()

        def tile(index: int) -> None:
            decoder, window = Decoder(streams[index], self.bank), windows[index]
            if kernel:
                kernel.walk(window, base, guide, mosaic, decoder, lattice=lattice)
            else:
                own = None if lattice is None else lattice[window]
                mosaic[window] = self.walk(base[window], guide[window], lambda each: each.code(decoder), own)
            decoder.finish()

        in_threads(tile, range(len(windows)), "decoding")
        if self.outliers:
            self.outliers.restore(mosaic)
        return mosaic
