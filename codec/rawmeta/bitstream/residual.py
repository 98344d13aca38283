"""Layer 3: what the base misses, sample by sample, from half a bit each up to lossless."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from ....formats.checkpoint import Checkpoint
from ....formats.errors import damaged
from ....formats.fields import FieldReader, number, signed
from ....models.distribution import FRACTION_BITS, ONE, SCALE_COUNT
from ....models.rawmeta.settings import RawmetaSettings
from ...common.threads import in_threads
from ...common.tiling import Window, joined, tiles
from ...entropy import Coder, Decoder, Encoder
from . import trellis
from .companding import Levels
from .context import PLANE_SITES, Batch, Guidance, TileContext, peak_of
from .mosaic import Sensor
from .residual_network import CORRECTION_LIMIT, CORRECTIONS, IntegerResidualNetwork, Predictor, correction_of

TILE = 1024
NEAREST = ONE // 2
_FIRST_SCALE = SCALE_COUNT - 24
_MAX_STEPS = 1 << 17
#: The trellis pays from this scale index on, about a fifth of a step, and is worth starting for this many samples.
_TRELLIS_SCALE, _TRELLIS_SAMPLES = 19, 256

Observer = Callable[[Batch, np.ndarray], None]


@lru_cache(maxsize=2)
def load_residual(checkpoint: Checkpoint) -> IntegerResidualNetwork:
    return IntegerResidualNetwork(checkpoint.parse_settings(RawmetaSettings).residual, checkpoint.tensors)


def _exchange(coder: Coder | None, mean: np.ndarray, scale: np.ndarray, symbols: np.ndarray | None) -> np.ndarray:
    found = symbols if coder is None else coder.logistic(mean, scale, symbols)
    assert found is not None
    return found


@dataclass(frozen=True)
class ResidualLayer:
    network: IntegerResidualNetwork
    levels: Levels
    corrections: Sequence[np.ndarray | None] = (None,) * CORRECTIONS

    @classmethod
    def read(cls, reader: FieldReader, sensor: Sensor, network: IntegerResidualNetwork) -> "ResidualLayer":
        levels = Levels.read(reader, sensor)
        corrections = [
            reader.signed(CORRECTION_LIMIT, *network.correction_shape(index)[::-1]).T.astype(np.float64)
            if reader.number(1)
            else None
            for index in range(CORRECTIONS)
        ]
        return cls(network, levels, corrections)

    def to_bytes(self) -> bytes:
        corrections = (number(0) if each is None else number(1) + signed(each.T) for each in self.corrections)
        return self.levels.to_bytes() + b"".join(corrections)

    @cached_property
    def predictors(self) -> list[Predictor]:
        return [self.network.predictor(index // 2, each) for index, each in enumerate(self.corrections)]

    def _code_lossy(
        self, coder: Coder | None, mean: np.ndarray, scale: np.ndarray, wanted: np.ndarray | None, rounding: int
    ) -> np.ndarray:
        """Symbols count steps from the mean. Samples that are far from certain go through the trellis."""
        uncertain = np.flatnonzero((scale >= _TRELLIS_SCALE) & self.levels.is_coarse(mean))
        centre, symbols = np.zeros_like(mean), None
        if steered := len(uncertain) >= _TRELLIS_SAMPLES:
            centre[uncertain] = -trellis.OFFSET
        if wanted is not None:
            miss, bias = wanted - mean, np.where(wanted >= self.levels.top, np.int32(NEAREST), np.int32(rounding))
            symbols = np.sign(miss) * (np.abs(miss) + bias >> FRACTION_BITS)
            if steered:
                own = miss[uncertain]
                if rounding < NEAREST:
                    own -= own.clip(-ONE, ONE) * (NEAREST - bias[uncertain]) >> FRACTION_BITS
                symbols[uncertain] = trellis.quantise(own)
        symbols = _exchange(coder, centre, scale, symbols).clip(-_MAX_STEPS, _MAX_STEPS)
        steps = symbols << FRACTION_BITS
        if steered:
            steps[uncertain] = trellis.reconstruct(symbols[uncertain])
        return (mean + steps).clip(-ONE, self.levels.top + ONE)

    def walk(
        self,
        base: np.ndarray,
        guide: np.ndarray,
        coder: Coder | None,
        samples: np.ndarray | None = None,
        rounding: int = NEAREST,
        observe: Observer | None = None,
    ) -> np.ndarray:
        """Code one tile, in either direction, and return its decoded samples.

        An encoder passes `samples`. A `rounding` under a half draws symbols towards zero. With no
        `coder`, nothing is coded, but `observe` still sees each batch and its true levels.
        """
        levels = self.levels
        guidance = Guidance(*levels.of_base(base), peak_of(guide), levels.top)
        context = TileContext(guidance)
        target = None if samples is None else levels.of_samples(samples)

        def code(where: Window, mean: np.ndarray, scale: np.ndarray) -> None:
            wanted = None if target is None else target[where].ravel()
            if levels.lossless:
                symbols = _exchange(coder, mean, scale, None if wanted is None else wanted >> FRACTION_BITS)
                values = symbols.clip(0, levels.top >> FRACTION_BITS) << FRACTION_BITS
            else:
                values = self._code_lossy(coder, mean, scale, wanted, rounding)
            context.record(where, values, values - mean)

        for plane, (row, column) in enumerate(PLANE_SITES):
            if plane == 1 and levels.sensor.repeats_green:
                context.repeat_first_plane()
                continue
            first = np.s_[row : row + 1, column : column + 1]
            code(first, guidance.base[first].ravel(), np.array([_FIRST_SCALE]))
            for batch in context.batches(plane):
                if observe is not None and target is not None:
                    observe(batch, target[batch.where].ravel())
                code(batch.where, *self.predictors[correction_of(batch)](batch, levels.top))
        return levels.to_samples(context.values)

    def encode(
        self, base: np.ndarray, guide: np.ndarray, mosaic: np.ndarray, rounding: int
    ) -> tuple[list[bytes], np.ndarray]:
        """Each tile's stream, and the mosaic as it will decode."""
        windows = tiles(base.shape, TILE, 2)

        def tile(window: Window) -> tuple[bytes, np.ndarray]:
            encoder = Encoder()
            decoded = self.walk(base[window], guide[window], encoder, mosaic[window], rounding)
            return encoder.finish(), decoded

        streams, parts = zip(*in_threads(tile, windows), strict=True)
        return list(streams), joined(base.shape, windows, parts)

    def decode(self, base: np.ndarray, guide: np.ndarray, streams: Sequence[bytes]) -> np.ndarray:
        windows = tiles(base.shape, TILE, 2)
        if len(streams) != len(windows):
            raise damaged("it has the wrong number of tiles")

        def tile(index: int) -> np.ndarray:
            decoder, window = Decoder(streams[index]), windows[index]
            decoded = self.walk(base[window], guide[window], decoder)
            decoder.finish()
            return decoded

        return joined(base.shape, windows, in_threads(tile, range(len(windows))))
