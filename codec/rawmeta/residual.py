"""Layer 3: what the base misses, sample by sample, from half a bit each up to lossless."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from ...formats.checkpoint import Checkpoint
from ...formats.errors import damaged
from ...formats.fields import FieldReader, number, signed
from ...models.distribution import FRACTION_BITS, ONE, SCALE_COUNT
from ...models.rawmeta.context import PLANE_SITES, Batch, Guidance, TileContext, peak_of
from ...models.rawmeta.residual_integer import CORRECTION_LIMIT, CORRECTIONS, IntegerResidualNetwork, correction_of
from ...models.rawmeta.settings import RawmetaSettings
from ..entropy import Coder, Decoder, Encoder
from ..parallel import Window, in_threads, tiles
from .levels import Levels
from .mosaic import Sensor

TILE = 1024
NEAREST = ONE // 2
_FIRST_SCALE = SCALE_COUNT - 24

Observer = Callable[[Batch, np.ndarray], None]


@lru_cache(maxsize=2)
def load_residual(checkpoint: Checkpoint) -> IntegerResidualNetwork:
    return IntegerResidualNetwork(checkpoint.parse_settings(RawmetaSettings).residual, checkpoint.tensors)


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
            # Lossless symbols are the levels themselves; lossy ones count steps from the mean.
            origin = np.zeros_like(mean) if levels.lossless else mean
            symbols = None
            if target is not None:
                wanted = target[where].ravel() - origin
                bias = np.where(target[where].ravel() >= levels.top, NEAREST, rounding)
                symbols = np.sign(wanted) * ((np.abs(wanted) + bias) >> FRACTION_BITS)
            if coder is not None:
                symbols = coder.logistic(mean - origin, scale, symbols)
            assert symbols is not None
            values = (origin + (symbols.astype(np.int64) << FRACTION_BITS)).clip(-ONE, levels.top + ONE)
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
                code(batch.where, *self.network.predict(batch, levels.top, self.corrections[correction_of(batch)]))
        return levels.to_samples(context.miss + guidance.base)

    def encode(
        self, base: np.ndarray, guide: np.ndarray, mosaic: np.ndarray, rounding: int
    ) -> tuple[list[bytes], np.ndarray]:
        """Each tile's stream, and the mosaic as it will decode."""
        decoded = np.empty_like(mosaic)

        def tile(window: Window) -> bytes:
            encoder = Encoder()
            decoded[window] = self.walk(base[window], guide[window], encoder, mosaic[window], rounding)
            return encoder.finish()

        return in_threads(tile, tiles(base.shape, TILE, 2)), decoded

    def decode(self, base: np.ndarray, guide: np.ndarray, streams: Sequence[bytes]) -> np.ndarray:
        windows, mosaic = tiles(base.shape, TILE, 2), np.empty(base.shape, np.uint16)
        if len(streams) != len(windows):
            raise damaged("it has the wrong number of tiles")

        def tile(index: int) -> None:
            decoder, window = Decoder(streams[index]), windows[index]
            mosaic[window] = self.walk(base[window], guide[window], decoder)
            decoder.finish()

        in_threads(tile, range(len(windows)))
        return mosaic
