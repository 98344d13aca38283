"""The sidecars that one photograph can have: lossless, or from either lossy layer at any quality."""

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from ....formats.checkpoint import Checkpoint
from ....formats.container import Chunk, Container
from ....formats.raws.image import RawImage
from ....models.rawmeta.settings import DEAD_ZONE, MASK_STEPS, STEP_RATIOS
from ...common.chunks import RAW_BASE, RAW_GUIDE, RAW_LATENT, RAW_LATENT_TILE, RAW_RESIDUAL, RAW_RESIDUAL_TILE
from ...common.rate_control import DEFAULT_EFFORT, DEFAULT_QUALITIES
from ..bitstream import sidecar
from ..bitstream.base import fit_base, typical_miss
from ..bitstream.companding import LOSSLESS, Levels, SquareRootLaw, find_values
from ..bitstream.guide import Guide
from ..bitstream.guide_summary import STEP_UNIT
from ..bitstream.mosaic import Sensor
from ..bitstream.residual import NEAREST, ResidualLayer, load_residual
from .head_fit import adapt
from .noise import estimate_noise

if TYPE_CHECKING:
    from ..bitstream.output_filter import Polish

DEFAULT_QUALITY = DEFAULT_QUALITIES["rawmeta"]
#: The step at the default quality, in standard deviations of the noise. It doubles with every ten points less.
DEFAULT_STEP, POINTS_PER_DOUBLING = 1.6, 10.0
#: Below the default, the residual layer's rounding leans towards zero, by this much at most.
_MAX_LEAN = 0.2
#: The latent's elements take their means within this many bins; higher efforts try the others too.
_THRESHOLDS = (DEAD_ZONE, 0.5, 0.62)
#: Bits per sample that the latent pays to avoid an error of one step.
_ERROR_PRICE = 6.0
#: A search keeps the latent's last layer while it stays within this many points of where that was fitted.
_POLISH_REACH = 1.5


@dataclass(frozen=True)
class Candidate:
    """A sidecar. Its decoded samples are worked out only if asked for."""

    raw: RawImage
    container: Container
    reconstruct: Callable[[], np.ndarray]

    @cached_property
    def samples(self) -> np.ndarray:
        return self.reconstruct()

    @cached_property
    def psnr(self) -> float:
        return math.inf if np.array_equal(self.samples, self.raw.samples) else self.raw.psnr(self.samples)

    def _bytes(self, psnr: float) -> bytes:
        return Container(self.container.header, [sidecar.report_chunk(psnr), *self.container.chunks]).to_bytes()

    @cached_property
    def size(self) -> int:
        return len(self._bytes(0))

    def to_bytes(self) -> bytes:
        return self._bytes(self.psnr)


class Photograph:
    """A raw and its guide, with layer 1 fitted."""

    def __init__(self, raw: RawImage, guide: Guide, checkpoint: Checkpoint, device: str, extra: list[Chunk]) -> None:
        self.raw, self._checkpoint, self._device = raw, checkpoint, device
        self.sensor = sensor = Sensor.of(raw)
        self.mosaic = sensor.to_mosaic(raw.samples)
        layer, self.warped, self.base = fit_base(self.mosaic, sensor, guide.pixels)
        self.noise, self.typical = estimate_noise(self.mosaic, sensor), typical_miss(self.mosaic, self.base, sensor)
        self._polished: tuple[float, Polish | None] | None = None
        self._common = [
            *extra,
            Chunk(RAW_GUIDE, guide.hashes),
            sidecar.sensor_chunk(sensor),
            sidecar.tags_chunk(sidecar.with_guide_exif(raw.tags, guide.exif)),
            Chunk(RAW_BASE, layer.to_bytes()),
        ]

    @cached_property
    def _used(self) -> np.ndarray | None:
        return find_values(self.mosaic, self.sensor)

    @cached_property
    def _default_ratio(self) -> float:
        """The default step at the picture's mean level, over the base's typical miss."""
        level = max(float(self.mosaic[::3, ::3].mean()) - self.sensor.black_level, 0)
        deviation = math.sqrt(self.noise.shot * level + self.noise.read) * (1 << self.sensor.fine_bits)
        return DEFAULT_STEP * deviation * STEP_UNIT / self.typical

    @property
    def typical_share(self) -> float:
        """The base's typical miss, with white as one."""
        return self.typical / STEP_UNIT / self.sensor.fine_white

    def quality_at(self, ratio: float) -> float:
        """The quality whose step is `ratio` times the base's typical miss."""
        return DEFAULT_QUALITY - POINTS_PER_DOUBLING * math.log2(ratio / self._default_ratio)

    def _candidate(self, chunks: list[Chunk], mosaic: Callable[[], np.ndarray]) -> Candidate:
        container = Container(sidecar.sidecar_header(self.sensor, self._checkpoint.hash), self._common + chunks)
        return Candidate(self.raw, container, lambda: self.sensor.from_mosaic(mosaic()))

    def _residual(self, step: SquareRootLaw, rounding: int, effort: int) -> Candidate:
        levels = Levels(self.sensor, step, SquareRootLaw.of(self.noise), self._used)
        plain, arrays = ResidualLayer(load_residual(self._checkpoint), levels), (self.base, self.warped, self.mosaic)

        def attempt(effort: int) -> Candidate:
            layer = adapt(plain, *arrays, effort)
            streams, decoded = layer.encode(*arrays, rounding)
            chunks = [Chunk(RAW_RESIDUAL, layer.to_bytes()), *(Chunk(RAW_RESIDUAL_TILE, each) for each in streams)]
            return self._candidate(chunks, lambda: decoded)

        # The step fixes the error, so the smaller file is the better one.
        return min(map(attempt, sorted({min(effort, DEFAULT_EFFORT), effort})), key=lambda each: each.size)

    def lossless(self, effort: int) -> Candidate:
        return self._residual(LOSSLESS, NEAREST, effort)

    def by_residual(self, quality: float, effort: int) -> Candidate:
        doublings = (DEFAULT_QUALITY - quality) / POINTS_PER_DOUBLING
        rounding = round(NEAREST * (1 - 2 * _MAX_LEAN * min(max(doublings, 0), 1)))
        return self._residual(SquareRootLaw.of(self.noise, DEFAULT_STEP * 2**doublings), rounding, effort)

    def by_latent(self, quality: float, effort: int) -> Candidate:
        from ..bitstream.latent import LatentLayer, load  # Only this layer needs torch.

        ratio = self._default_ratio * 2 ** ((DEFAULT_QUALITY - quality) / POINTS_PER_DOUBLING)
        # Past the widest step that the network knows, the dead zone widens and mask steps are dropped.
        excess = max(ratio / STEP_RATIOS[1], 1)
        step, mask_steps = max(round(self.typical * ratio / excess), 1), max(MASK_STEPS - int(math.log2(excess)), 1)
        networks = load(self._checkpoint, self._device)
        layer = LatentLayer(networks, self.sensor, self.base, self.warped, step, self.typical, mask_steps)
        latent = layer.analyse(self.mosaic)

        def attempt(threshold: float) -> Candidate:
            streams, values = layer.encode(latent, threshold * excess)
            if self._polished is None or abs(self._polished[0] - quality) > _POLISH_REACH:
                self._polished = quality, layer.fit_polish(values, self.mosaic, _ERROR_PRICE / excess**2)
            polished = dataclasses.replace(layer, polish=self._polished[1])
            chunks = [Chunk(RAW_LATENT, polished.to_bytes()), *(Chunk(RAW_LATENT_TILE, each) for each in streams)]
            return self._candidate(chunks, lambda: polished.synthesise(values))

        def loss(candidate: Candidate) -> float:
            in_steps = STEP_UNIT * self.sensor.fine_white / (step * excess) * 10 ** (-candidate.psnr / 20)
            return 8 * candidate.size / self.mosaic.size + _ERROR_PRICE * in_steps**2

        return min(map(attempt, _THRESHOLDS), key=loss) if effort > DEFAULT_EFFORT else attempt(_THRESHOLDS[0])
