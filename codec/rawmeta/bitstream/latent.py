"""Layer 2: the learned latent, which codes what the base misses at up to about half a bit a sample."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache, reduce

import numpy as np
import torch
from torch import Tensor

from ....formats.checkpoint import Checkpoint
from ....formats.errors import damaged
from ....formats.fields import FieldReader, number, sized
from ....models.device import choose_device
from ....models.distribution import ONE
from ....models.layers import pack, unpack
from ....models.rawmeta.guide_network import Guided
from ....models.rawmeta.latent import REACH, LatentNetwork
from ....models.rawmeta.settings import BLOCK, CHANNELS, MASK_STEPS, RawmetaSettings
from ....models.weights import ready
from ...common.threads import in_threads
from ...common.tiling import HaloTile, Window, halo_tiles, paste, scaled, tiles
from ...entropy import Coder, Decoder, Encoder
from . import output_filter
from .context import peak_of
from .guide_summary import STEP_UNIT, summarise_guide
from .latent_context import Exchange, IntegerLatentEntropy, Step
from .mosaic import Sensor
from .output_filter import Polish

#: Latent positions along the side of a stream's tile, and of a transform's. Only the first is part of the format.
TILE, _TRANSFORM_TILE = 96, 80
_MAX_STEP = 1 << 30
_SYMBOL_LIMIT = 1 << 11

#: Sees each tile's window, the steps of its first level and their symbols.
Observer = Callable[[Window, Step, np.ndarray], None]


@dataclass(frozen=True)
class Networks:
    floats: LatentNetwork
    exact: IntegerLatentEntropy
    device: torch.device


@lru_cache(maxsize=2)
def load(checkpoint: Checkpoint, device_name: str) -> Networks:
    settings, device = checkpoint.parse_settings(RawmetaSettings).latent, choose_device(device_name)
    exact = IntegerLatentEntropy(settings, checkpoint.tensors)
    return Networks(ready(LatentNetwork(settings), checkpoint.tensors, device, "latent."), exact, device)


def _under(array: np.ndarray, window: Window) -> np.ndarray:
    """The samples under a window of latent positions. Mirroring past the edge keeps a 2x2 pattern."""
    window = scaled(window, BLOCK)
    part = array[window]
    missing = [(0, span.stop - span.start - side) for span, side in zip(window, part.shape, strict=False)]
    return np.pad(part, missing + [(0, 0)] * (array.ndim - 2), mode="reflect")


@dataclass(frozen=True)
class LatentLayer:
    networks: Networks
    sensor: Sensor
    base: np.ndarray
    guide: np.ndarray
    #: The quantiser step and the base's typical miss, in units of `1 / STEP_UNIT` of a fine one.
    step: int
    typical: int
    #: Order masks from this one on are not coded, and their positions take their means.
    mask_steps: int = MASK_STEPS
    polish: Polish | None = None

    @classmethod
    def read(
        cls, reader: FieldReader, networks: Networks, sensor: Sensor, base: np.ndarray, guide: np.ndarray
    ) -> "LatentLayer":
        step, typical = reader.number(_MAX_STEP, 1), reader.number(_MAX_STEP, 1)
        mask_steps, inputs = (
            reader.number(MASK_STEPS, 1),
            output_filter.input_count(networks.floats.guide.head.in_channels),
        )
        return cls(networks, sensor, base, guide, step, typical, mask_steps, Polish.read(reader.sized(), inputs))

    def to_bytes(self) -> bytes:
        return number(self.step, self.typical, self.mask_steps) + sized(self.polish.to_bytes() if self.polish else b"")

    @property
    def shape(self) -> tuple[int, int, int]:
        return -(-self.base.shape[0] // BLOCK), -(-self.base.shape[1] // BLOCK), CHANNELS

    def _tensor(self, array: np.ndarray, unit: float) -> Tensor:
        values = torch.from_numpy(np.atleast_3d(array).astype(np.float32)).to(self.networks.device)
        return values.permute(2, 0, 1)[None] / unit

    def _light(self, mosaic: np.ndarray, window: Window) -> Tensor:
        return self._tensor(self.sensor.fine(_under(mosaic, window)), self.sensor.fine_white)

    def _guided(self, window: Window) -> Guided:
        white = self.sensor.fine_white
        sizes = (self._tensor(np.array(size), STEP_UNIT * white) for size in (self.step, self.typical))
        base, rgb = self._tensor(_under(self.base, window), white), self._tensor(_under(self.guide, window), 255)
        return self.networks.floats.guide(base, rgb, *sizes)

    def _summary(self, window: Window) -> np.ndarray:
        return summarise_guide(_under(self.base, window), peak_of(_under(self.guide, window)), self.step, self.typical)

    @torch.no_grad()
    def analyse(self, mosaic: np.ndarray) -> np.ndarray:
        """The latent in steps, not yet quantised."""
        latent = np.empty(self.shape, np.float32)
        for part in halo_tiles(self.shape, _TRANSFORM_TILE, REACH):
            found = self.networks.floats.analysis(self._light(mosaic, part.outer), self._guided(part.outer))
            latent[part.core] = found[0].permute(1, 2, 0)[part.inner].nan_to_num().cpu().numpy()
        return latent

    def _planes(self, values: np.ndarray) -> Iterator[tuple[HaloTile, Guided, Tensor]]:
        """The network's four planes, tile by tile."""
        limits = self.sensor.fine(np.array([self.sensor.lowest, self.sensor.highest])) / self.sensor.fine_white
        for part in halo_tiles(self.shape, _TRANSFORM_TILE, REACH):
            guided = self._guided(part.outer)
            light = self.networks.floats.synthesis(self._tensor(values[part.outer], ONE), guided)
            yield part, guided, pack(light.nan_to_num().clamp(*limits), 2)

    @torch.no_grad()
    def fit_polish(self, values: np.ndarray, mosaic: np.ndarray, price: float) -> Polish | None:
        sums = (
            output_filter.products(
                planes, guided, scaled(part.inner, BLOCK // 2), pack(self._light(mosaic, part.outer), 2)
            )
            for part, guided, planes in self._planes(values)
        )
        return output_filter.fit(reduce(np.add, sums), price)

    @torch.no_grad()
    def synthesise(self, values: np.ndarray) -> np.ndarray:
        """The decoded latent, as activations -> the mosaic."""
        sensor, mosaic = self.sensor, np.empty(self.base.shape, np.uint16)
        for part, guided, planes in self._planes(values):
            if self.polish is not None:
                planes = self.polish.apply(planes, guided, scaled(part.inner, BLOCK // 2))
            samples = unpack(planes, 2)[0, 0][scaled(part.inner, BLOCK)] * (sensor.white_level - sensor.black_level)
            samples = (samples.nan_to_num() + sensor.black_level).round().clamp(sensor.lowest, sensor.highest)
            paste(mosaic, scaled(part.core, BLOCK), samples.cpu().numpy())
        return mosaic

    def _exchange(self, coder: Coder, latent: np.ndarray | None, threshold: float, steps: int) -> Exchange:
        def exchange(step: Step) -> np.ndarray:
            zeros, symbols = np.zeros(step.mean.shape, np.int32), None
            if step.index >= steps:
                return zeros
            if latent is not None:
                exact = ((latent[step.where] * ONE - step.mean) / step.width).clip(-_SYMBOL_LIMIT, _SYMBOL_LIMIT)
                symbols = np.rint(exact) * (np.abs(exact) > threshold)
            return coder.logistic(zeros, step.scale_index, symbols)

        return exchange

    @torch.no_grad()
    def _hyper_latent(self, latent: np.ndarray, summary: np.ndarray) -> np.ndarray:
        found = self.networks.floats.entropy.hyper_latent(self._tensor(latent, 1), self._tensor(summary, ONE))
        return found[0].permute(1, 2, 0).nan_to_num().cpu().numpy()

    def encode(self, latent: np.ndarray, threshold: float) -> tuple[list[bytes], np.ndarray]:
        """Each tile's stream, and the latent as it will decode. Elements within `threshold` bins take their means."""
        values = np.empty(self.shape, np.int32)

        def tile(window: Window) -> bytes:
            encoder, summary = Encoder(), self._summary(window)
            hyper = self._exchange(encoder, self._hyper_latent(latent[window], summary), 0, MASK_STEPS)
            first = self._exchange(encoder, latent[window], threshold, self.mask_steps)
            values[window] = self.networks.exact.walk(summary, hyper, first)
            return encoder.finish()

        return in_threads(tile, tiles(self.shape, TILE)), values

    def decode(self, streams: Sequence[bytes], observe: Observer | None = None) -> np.ndarray:
        windows, values = tiles(self.shape, TILE), np.empty(self.shape, np.int32)
        if len(streams) != len(windows):
            raise damaged("it has the wrong number of tiles")

        def tile(index: int) -> None:
            decoder, window = Decoder(streams[index]), windows[index]
            hyper, first = (self._exchange(decoder, None, 0, steps) for steps in (MASK_STEPS, self.mask_steps))

            def observed(step: Step) -> np.ndarray:
                symbols = first(step)
                if observe is not None:
                    observe(window, step, symbols)
                return symbols

            values[window] = self.networks.exact.walk(self._summary(window), hyper, observed)
            decoder.finish()

        in_threads(tile, range(len(windows)))
        return self.synthesise(values)
