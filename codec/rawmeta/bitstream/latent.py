"""Layer 2: the learned latent, which codes the residual at up to about half a bit a sample."""

import dataclasses
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

import numpy as np

from ....formats.distribution import ONE
from ....formats.fields import FieldReader, number, sized
from ....models.rawmeta.settings import BLOCK, CHANNELS, MASK_STEPS, REACH
from ...common.blas_threads import in_threads
from ...common.tiling import HaloTile, Window, check_tile_count, halo_tiles, paste, scaled, spans, tiles
from ...entropy import Decoder
from . import output_filter
from .guide_network import GuideView
from .guide_summary import STEP_UNIT, GuideStatistics
from .latent_context import IntegerLatentEntropy, Step, Symbols
from .mosaic import Sensor
from .output_filter import OutputFilter
from .planes import STRIP_ROWS, to_mosaic, widened
from .synthesis import Synthesised

Result = TypeVar("Result")

#: Latent positions along the side of a stream's tile.
_TILE = 96
_MAX_STEP = 1 << 30

#: Sees each tile's window, the steps of its first level and their symbols.
Observer = Callable[[Window, Step, np.ndarray], None]


@dataclass(frozen=True)
class LatentNetworks:
    """All that a decoder needs. `guide` and `synthesis` are as `GuideNetwork` and `Synthesis`, on any device."""

    entropy: IntegerLatentEntropy
    guide: Callable[[GuideView], Any]
    synthesis: Callable[[np.ndarray, Any], Callable[[slice], Synthesised]]
    #: Of the guide network's last hidden layer.
    hidden_width: int
    #: Latent positions along the side of what these two take at once. It is no part of the format.
    transform_tile: int


def latent_shape(shape: tuple[int, ...]) -> tuple[int, int, int]:
    """For a mosaic of `shape`."""
    return -(-shape[0] // BLOCK), -(-shape[1] // BLOCK), CHANNELS


def latent_tiles(shape: tuple[int, ...]) -> list[Window]:
    return tiles(latent_shape(shape), _TILE)


def under(array: np.ndarray, window: Window, side: int = BLOCK) -> np.ndarray:
    """The samples under a window of positions that are `side` wide. Mirroring past the edge keeps a 2x2 pattern."""
    window = scaled(window, side)
    missing = [(0, max(span.stop - length, 0)) for span, length in zip(window, array.shape, strict=False)]
    part = array[window]
    return np.pad(part, missing + [(0, 0)] * (array.ndim - 2), mode="reflect") if np.any(missing) else part


@dataclass(frozen=True)
class LatentLayer:
    networks: LatentNetworks
    sensor: Sensor
    base: np.ndarray
    guide: np.ndarray
    #: The quantiser step and the base's typical residual, in units of `1 / STEP_UNIT` of a fine one.
    step: int
    typical: int
    #: Order masks from this one on are not coded, and their positions take their means.
    mask_steps: int = MASK_STEPS
    output_filter: OutputFilter | None = None

    @classmethod
    def read(
        cls, reader: FieldReader, networks: LatentNetworks, sensor: Sensor, base: np.ndarray, guide: np.ndarray
    ) -> "LatentLayer":
        step, typical = reader.number(_MAX_STEP, 1), reader.number(_MAX_STEP, 1)
        mask_steps = reader.number(MASK_STEPS, 1)
        last = OutputFilter.read(reader.sized(), output_filter.input_count(networks.hidden_width))
        return cls(networks, sensor, base, guide, step, typical, mask_steps, last)

    def to_bytes(self) -> bytes:
        last = self.output_filter.to_bytes() if self.output_filter else b""
        return number(self.step, self.typical, self.mask_steps) + sized(last)

    @property
    def shape(self) -> tuple[int, int, int]:
        return latent_shape(self.base.shape)

    @property
    def step_share(self) -> float:
        """The step, with white as one."""
        return self.step / STEP_UNIT / self.sensor.fine_white

    @property
    def transform_tiles(self) -> list[HaloTile]:
        return list(halo_tiles(self.shape, self.networks.transform_tile, REACH))

    def guided(self, window: Window) -> Any:
        white, base, rgb = self.sensor.fine_white, under(self.base, window), under(self.guide, window)
        return self.networks.guide(GuideView(base, rgb, white, self.step_share, self.typical / STEP_UNIT / white))

    def by_strips(
        self,
        values: np.ndarray,
        work: Callable[[Synthesised, Window, Window], Result],
        guided: Callable[[Window], Any] | None = None,
    ) -> list[Result]:
        """Synthesise the decoded latent, and hand each strip to `work`, before the output filter.

        It also gets the window of the strip that is its own, and where that lies in the picture's planes.
        `guided` may stand in for the method of that name.
        """
        sensor = self.sensor
        lowest, highest = (sensor.fine(np.array([sensor.lowest, sensor.highest])) / sensor.fine_white).tolist()

        def strip(part: HaloTile, synthesised: Callable[[slice], Synthesised], rows: slice) -> Result:
            outer, inner, core = (scaled(each, BLOCK // 2) for each in (part.outer, part.inner, part.core))
            own = slice(inner[0].start + rows.start, inner[0].start + rows.stop)
            with_margin, within = widened(own, output_filter.REACH, outer[0].stop - outer[0].start)
            with np.errstate(all="ignore"):
                found = synthesised(with_margin)
                found = dataclasses.replace(found, planes=np.fmin(np.fmax(found.planes, lowest), highest))
                return work(
                    found, (within, inner[1]), (slice(core[0].start + rows.start, core[0].start + rows.stop), core[1])
                )

        def tile(part: HaloTile) -> list[Result]:
            latent = np.multiply(values[part.outer], 1 / ONE, dtype=np.float32)
            synthesised = self.networks.synthesis(latent, (guided or self.guided)(part.outer))
            height = (part.core[0].stop - part.core[0].start) * BLOCK // 2
            return in_threads(partial(strip, part, synthesised), spans(height, STRIP_ROWS, 2))

        return [result for part in self.transform_tiles for result in tile(part)]

    def synthesise(self, values: np.ndarray, guided: Callable[[Window], Any] | None = None) -> np.ndarray:
        """The decoded latent, as activations -> the mosaic."""
        sensor, mosaic = self.sensor, np.empty(self.base.shape, np.uint16)

        def finish(strip: Synthesised, own: Window, place: Window) -> None:
            last = self.output_filter
            planes = last.apply(strip, self.step_share, own) if last else strip.planes[own]
            samples = np.rint(to_mosaic(planes) * (sensor.white_level - sensor.black_level) + sensor.black_level)
            paste(mosaic, scaled(place, 2), np.fmin(np.fmax(samples, sensor.lowest), sensor.highest))

        self.by_strips(values, finish, guided)
        return mosaic

    def statistics(self, window: Window) -> GuideStatistics:
        return GuideStatistics.of(under(self.base, window), under(self.guide, window))

    def decode(self, streams: Sequence[bytes], observe: Observer | None = None) -> np.ndarray:
        """The mosaic."""
        check_tile_count(streams, len(windows := latent_tiles(self.base.shape)))
        values = np.empty(self.shape, np.int32)

        def tile(index: int) -> None:
            decoder, window = Decoder(streams[index]), windows[index]
            summary = self.statistics(window).summary(self.step, self.typical)
            first = Symbols(decoder, self.mask_steps, observe=observe and partial(observe, window))
            values[window] = self.networks.entropy.walk(summary, Symbols(decoder), first)
            decoder.finish()

        in_threads(tile, range(len(windows)), "decoding")
        return self.synthesise(values)
