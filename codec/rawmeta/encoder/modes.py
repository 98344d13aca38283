"""The sidecars that one photograph can have: lossless, or from either lossy layer at any quality."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from ....formats.checkpoint import Checkpoint
from ....formats.container import Chunk, Container
from ....formats.picture import psnr
from ....formats.raws.image import RawImage
from ....models.rawmeta.settings import DEAD_ZONE
from ...common.blas_threads import side_by_side
from ...common.chunks import RAW_BASE, RAW_GUIDE, RAW_RESIDUAL, RAW_RESIDUAL_TILE
from ...common.rate_control import DEFAULT_EFFORT, DEFAULT_QUALITIES, MIN_EFFORT
from ..bitstream import sidecar
from ..bitstream.companding import LOSSLESS
from ..bitstream.guide import Guide
from ..bitstream.guide_summary import STEP_UNIT
from ..bitstream.hidden_fits import HiddenFit
from ..bitstream.mosaic import Sensor
from ..bitstream.residual import load_residual
from ..networks import latent_device
from .base_fit import fit_base, typical_residual
from .latent_coding import LAMBDA, LatentCoder
from .noise import estimate_noise
from .residual_coding import NEAREST, encode_residual
from .residual_layer import adapted, plain_layer, without_outliers
from .scene import Coded, Scene
from .value_map import ValueMaps, find_value_maps

DEFAULT_QUALITY = DEFAULT_QUALITIES["rawmeta"]
#: The step at the default quality, in standard deviations of the noise. It doubles with every ten points less.
DEFAULT_STEP, POINTS_PER_DOUBLING = 1.6, 10.0
#: Below the default, the residual layer's rounding leans towards zero, by this much at most.
_MAX_LEAN = 0.2
#: The latent's elements take their means within this many bins; higher efforts try the others too.
_THRESHOLDS = (DEAD_ZONE, 0.5, 0.62)
#: A search keeps its fits of the network while it stays within this many points of where they were made.
_FIT_REACH = 1.5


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


@dataclass(frozen=True)
class Estimate:
    """What a part of the picture says of a sidecar."""

    quality: float
    size: int
    psnr: Callable[[], float]


@dataclass(frozen=True)
class _Fits:
    """The residual network's changes for a photograph, and the quality that they were made at."""

    quality: float
    heads: Sequence[np.ndarray | None]
    hidden: Sequence[HiddenFit | None]


def _cost(coded: Coded, scene: Scene) -> float:
    """Bits a sample, less one for each halving of the error."""
    bits = 8 * (len(coded.settings) + coded.stream_bytes) / scene.mosaic.size
    return bits - psnr(scene.mosaic, coded.reconstruct(), 1) / (20 * math.log10(2))


class Photograph:
    """A raw and its guide, with layer 1 fitted. It keeps what one attempt of a search can hand to the next."""

    def __init__(self, raw: RawImage, guide: Guide, checkpoint: Checkpoint, device: str, extra: list[Chunk]) -> None:
        self.raw, self._checkpoint, self._device = raw, checkpoint, device
        self.sensor = sensor = Sensor.of(raw)
        mosaic = sensor.to_mosaic(raw.samples)
        fitted, noise = side_by_side(
            partial(fit_base, mosaic, sensor, guide.pixels), partial(estimate_noise, mosaic, sensor)
        )
        layer, warped, base = fitted
        self.scene = Scene(mosaic, base, warped)
        self.noise = noise
        #: By effort.
        self._adapted: dict[int, _Fits] = {}
        self._common = [
            *extra,
            Chunk(RAW_GUIDE, guide.hashes),
            sidecar.sensor_chunk(sensor),
            sidecar.tags_chunk(sidecar.with_guide_exif(raw.tags, guide.exif)),
            Chunk(RAW_BASE, layer.to_bytes()),
        ]

    @cached_property
    def typical(self) -> int:
        return typical_residual(self.scene.mosaic, self.scene.base, self.sensor)

    @property
    def typical_share(self) -> float:
        """The base's typical residual, with white as one."""
        return self.typical / STEP_UNIT / self.sensor.fine_white

    @cached_property
    def _default_ratio(self) -> float:
        """The default step at the picture's mean level, over the base's typical residual."""
        level = max(float(self.scene.mosaic[::3, ::3].mean()) - self.sensor.black_level, 0)
        deviation = math.sqrt(self.noise.shot * level + self.noise.read) * (1 << self.sensor.fine_bits)
        return DEFAULT_STEP * deviation * STEP_UNIT / self.typical

    def quality_at(self, ratio: float) -> float:
        """The quality whose step is `ratio` times the base's typical residual."""
        return DEFAULT_QUALITY - POINTS_PER_DOUBLING * math.log2(ratio / self._default_ratio)

    def _ratio_at(self, quality: float) -> float:
        return self._default_ratio * 2 ** ((DEFAULT_QUALITY - quality) / POINTS_PER_DOUBLING)

    def _candidate(self, coded: Coded) -> Candidate:
        container = Container(sidecar.sidecar_header(self.sensor, self._checkpoint), self._common + coded.chunks)
        sensor = self.sensor
        return Candidate(self.raw, container, lambda: sensor.from_mosaic(coded.reconstruct()))

    # The residual layer. An infinite quality is lossless.

    @cached_property
    def _lossy_maps(self) -> ValueMaps:
        return find_value_maps(self.scene.mosaic, self.sensor, exacting=False)

    def _in_residual(self, scene: Scene, quality: float, effort: int) -> Coded:
        doublings = (DEFAULT_QUALITY - quality) / POINTS_PER_DOUBLING
        step = LOSSLESS if math.isinf(quality) else self.noise.law(DEFAULT_STEP * 2**doublings)
        rounding = round(NEAREST * (1 - 2 * _MAX_LEAN * min(max(doublings, 0), 1)))
        network = load_residual(self._checkpoint)
        exacting = step == LOSSLESS and network.settings.wide
        maps = find_value_maps(scene.mosaic, self.sensor, exacting) if exacting else self._lossy_maps
        layer, scene = plain_layer(network, self.sensor, step, self.noise, maps), without_outliers(scene, maps.outliers)

        def code(fits: _Fits) -> Coded:
            own = dataclasses.replace(layer, head_fits=fits.heads, hidden_fits=fits.hidden)
            streams, decoded = encode_residual(own, scene, rounding)
            return Coded(RAW_RESIDUAL, own.to_bytes(), RAW_RESIDUAL_TILE, streams, lambda: decoded)

        kept = self._adapted.get(effort)
        if kept is not None and math.isclose(kept.quality, quality, abs_tol=_FIT_REACH):
            return code(kept)
        fitted = adapted(layer, scene, effort)
        fits = self._adapted[effort] = _Fits(quality, fitted.head_fits, fitted.hidden_fits)
        coded = code(fits)
        # A lossy sample decodes to its predicted mean plus whole steps. So a fit changes the neighbours that it was
        # fitted to, and with wide steps it may cost far more than it promised to save. Only the whole picture tells.
        if quality < DEFAULT_QUALITY and any(each is not None for each in fits.heads):
            unfitted = dataclasses.replace(fits, heads=layer.head_fits)
            if _cost(other := code(unfitted), scene) < _cost(coded, scene):
                self._adapted[effort], coded = unfitted, other
        return coded

    def by_residual(self, quality: float, effort: int) -> Candidate:
        efforts = sorted({min(effort, DEFAULT_EFFORT), effort})
        # The step fixes the error, so the smaller file is the better one.
        attempts = (self._candidate(self._in_residual(self.scene, quality, each)) for each in efforts)
        return min(attempts, key=lambda each: each.size)

    def lossless(self, effort: int) -> Candidate:
        return self.by_residual(math.inf, effort)

    # The latent.

    def _latent_coder(self, scene: Scene) -> LatentCoder:
        device = latent_device(self._checkpoint, self._device, self.scene.mosaic.size)
        return LatentCoder(self._checkpoint, device, self.sensor, scene, self.typical)

    @cached_property
    def _latent(self) -> LatentCoder:
        return self._latent_coder(self.scene)

    def by_latent(self, quality: float, effort: int, may_serve: Callable[[int], bool] = lambda size: True) -> Candidate:
        """No output filter is fitted for a size that fails `may_serve`."""
        ratio = self._ratio_at(quality)

        def attempt(threshold: float) -> Candidate:
            return self._candidate(
                self._latent.code(ratio, threshold, lambda plain: may_serve(self._candidate(plain).size))
            )

        def loss(candidate: Candidate) -> float:
            in_steps = 10 ** (-candidate.psnr / 20) / (ratio * self.typical_share)
            return 8 * candidate.size / self.scene.mosaic.size + LAMBDA * in_steps**2

        return min(map(attempt, _THRESHOLDS), key=loss) if effort > DEFAULT_EFFORT else attempt(DEAD_ZONE)

    # Estimates, which only a photograph with a `part` has.

    @cached_property
    def part(self) -> Scene | None:
        return self.scene.part(self.sensor)

    @cached_property
    def _part_latent(self) -> LatentCoder:
        assert self.part is not None
        return self._latent_coder(self.part)

    def _estimate(self, quality: float, coded: Coded) -> Estimate:
        part = self.part
        assert part is not None
        rest = coded.stream_bytes * (self.scene.mosaic.size / part.mosaic.size - 1)
        peak = self.sensor.white_level - self.sensor.black_level
        return Estimate(
            quality, self._candidate(coded).size + round(rest), lambda: psnr(part.mosaic, coded.reconstruct(), peak)
        )

    def estimate_residual(self, quality: float) -> Estimate:
        assert self.part is not None
        return self._estimate(quality, self._in_residual(self.part, quality, MIN_EFFORT))

    def estimate_latent(self, quality: float) -> Estimate:
        return self._estimate(quality, self._part_latent.code(self._ratio_at(quality), DEAD_ZONE, lambda plain: False))
