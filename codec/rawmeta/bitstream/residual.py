"""Layer 3: the residual, sample by sample, from half a bit each up to lossless."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np

from .... import kernels
from ....formats.checkpoint import Checkpoint
from ....formats.fields import FieldReader, number, signed
from ....models.distribution import FRACTION_BITS, ONE, SCALE_COUNT, SCALES_PER_OCTAVE
from ....models.rawmeta.settings import RawmetaSettings
from ...common.threads import in_threads
from ...common.tiling import Window, check_tile_count, tiles
from ...entropy import Coder, Decoder
from . import trellis
from .companding import Companding
from .context import PLANE_SITES, Batch, Guidance, TileContext
from .fixed_point import peak_of
from .mosaic import Sensor
from .residual_kernel import ResidualKernel
from .residual_network import HEAD_FIT_LIMIT, HEADS, IntegerResidualNetwork, Predictor, head_of

_TILE = 1024
#: The scale index of a plane's first sample, whose mean is its base.
_FIRST_SCALE = SCALE_COUNT - 24
_MAX_STEPS = 1 << 17
#: The trellis pays from this scale index on, about a fifth of a step, and is worth starting for this many samples.
_TRELLIS_SCALE, _TRELLIS_SAMPLES = 19, 256


@lru_cache(maxsize=2)
def load_residual(checkpoint: Checkpoint) -> IntegerResidualNetwork:
    return IntegerResidualNetwork(checkpoint.parse_settings(RawmetaSettings).residual, checkpoint.tensors)


def residual_tiles(shape: tuple[int, ...]) -> list[Window]:
    return tiles(shape, _TILE, 2)


@dataclass(frozen=True)
class Prediction:
    """Samples that are coded together. A lossless symbol is a whole value; a lossy one counts steps from the mean."""

    where: Window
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


@dataclass(frozen=True)
class ResidualLayer:
    network: IntegerResidualNetwork
    companding: Companding
    head_fits: Sequence[np.ndarray | None] = (None,) * HEADS

    @classmethod
    def read(cls, reader: FieldReader, sensor: Sensor, network: IntegerResidualNetwork) -> "ResidualLayer":
        companding = Companding.read(reader, sensor)
        head_fits = [
            reader.signed(HEAD_FIT_LIMIT, *network.head_fit_shape(head)[::-1]).T if reader.number(1) else None
            for head in range(HEADS)
        ]
        return cls(network, companding, head_fits)

    def to_bytes(self) -> bytes:
        head_fits = (number(0) if each is None else number(1) + signed(each.T) for each in self.head_fits)
        return self.companding.to_bytes() + b"".join(head_fits)

    @cached_property
    def predictors(self) -> list[Predictor]:
        return [self.network.predictor(head // 2, each) for head, each in enumerate(self.head_fits)]

    def kernel(self) -> ResidualKernel | None:
        """`walk` in C, where there are kernels."""
        library = kernels.active()
        return ResidualKernel(library, self.companding, self.predictors) if library else None

    def _prediction(self, where: Window, batch: Batch | None, mean: np.ndarray, scale_index: np.ndarray) -> Prediction:
        if self.companding.lossless:
            return Prediction(where, batch, mean, scale_index, np.zeros(0, np.intp), mean)
        uncertain = np.flatnonzero((scale_index >= _TRELLIS_SCALE) & self.companding.is_coarse(mean))
        steered, symbol_mean = uncertain if len(uncertain) >= _TRELLIS_SAMPLES else uncertain[:0], np.zeros_like(mean)
        symbol_mean[steered] = -trellis.OFFSET
        return Prediction(where, batch, mean, scale_index, steered, symbol_mean)

    def _values(self, prediction: Prediction, symbols: np.ndarray) -> np.ndarray:
        top = self.companding.top
        if self.companding.lossless:
            values = (symbols.clip(0, top >> FRACTION_BITS) << prediction.shift) + prediction.offset
            return np.minimum(values, top >> FRACTION_BITS) << FRACTION_BITS
        symbols = symbols.clip(-_MAX_STEPS, _MAX_STEPS)
        distances = symbols << FRACTION_BITS
        distances[prediction.steered] = trellis.reconstruct(symbols[prediction.steered])
        return (prediction.mean + distances).clip(-ONE, top + ONE)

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
        companding = self.companding
        guidance = Guidance(*companding.of_base(base), peak_of(guide), companding.top)
        context = TileContext(guidance)

        def code(where: Window, batch: Batch | None, mean: np.ndarray, scale_index: np.ndarray) -> None:
            prediction = self._prediction(where, batch, mean, scale_index)
            prediction = prediction if lattice is None else prediction.on_lattice(lattice)
            context.record(where, self._values(prediction, exchange(prediction)), mean)

        for plane, (row, column) in enumerate(PLANE_SITES):
            if plane == 1 and companding.sensor.repeats_green:
                context.repeat_first_plane()
                continue
            first = np.s_[row : row + 1, column : column + 1]
            code(first, None, guidance.base[first].ravel(), np.array([_FIRST_SCALE]))
            for batch in context.batches(plane):
                code(batch.of.where, batch, *self.predictors[head_of(batch.of)](batch, companding.top))
        return companding.to_samples(context.values)

    def decode(
        self, base: np.ndarray, guide: np.ndarray, streams: Sequence[bytes], lattice: np.ndarray | None = None
    ) -> np.ndarray:
        """The mosaic."""
        check_tile_count(streams, len(windows := residual_tiles(base.shape)))
        mosaic, kernel = np.empty(base.shape, np.uint16), self.kernel()

        def tile(index: int) -> None:
            decoder, window = Decoder(streams[index]), windows[index]
            if kernel:
                kernel.walk(window, base, guide, mosaic, decoder, lattice=lattice)
            else:
                own = None if lattice is None else lattice[window]
                mosaic[window] = self.walk(base[window], guide[window], lambda each: each.code(decoder), own)
            decoder.finish()

        in_threads(tile, range(len(windows)))
        return mosaic
