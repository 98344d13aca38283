"""The sidecars that one photograph can have: lossless, or from the latent or the residual layer at any quality."""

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
from ...common.blas_threads import run_both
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
from .guided_mosaic import SPARSE_STRIDE, CodedLayer, GuidedMosaic
from .latent_coding import LAMBDA, LatentEncoder
from .noise import estimate_noise
from .residual_coding import ROUND_TO_NEAREST, encode_residual
from .residual_layer import adapt_layer, build_residual_layer, remove_outliers
from .value_map import ValueMaps, find_value_maps
from .versions import coding_tools_of

DEFAULT_QUALITY = DEFAULT_QUALITIES["rawmeta"]
#: The quantiser step at the default quality, in standard deviations of the sensor's noise.
DEFAULT_STEP = 1.6
#: The step doubles when the quality falls by this much.
POINTS_PER_DOUBLING = 10.0
#: Below the default quality, the residual layer's rounding is biased towards zero, by at most this share of a step.
_MAX_ROUNDING_BIAS = 0.2
#: The latent's dead zones, in bins, that efforts above the default try.
_DEAD_ZONES = (DEAD_ZONE, 0.5, 0.62)
#: A search reuses its fits of the residual network within this many points of the quality that they were made at.
_FIT_REUSE_POINTS = 1.5


@dataclass(frozen=True)
class Candidate:
    """One possible sidecar for a raw. Its decoded samples are worked out only if they are asked for."""

    raw: RawImage
    #: All of the sidecar but the chunk that reports its PSNR.
    container: Container
    reconstruct: Callable[[], np.ndarray]

    @cached_property
    def samples(self) -> np.ndarray:
        """The raw's samples as this sidecar will decode them."""
        return self.reconstruct()

    @cached_property
    def psnr(self) -> float:
        """The PSNR of the decoded samples in dB, which is infinite if they are exact."""
        return math.inf if np.array_equal(self.samples, self.raw.samples) else self.raw.psnr(self.samples)

    def _serialise(self, reported_psnr: float) -> bytes:
        """Return the sidecar's bytes, with a first chunk that reports a PSNR of `reported_psnr` dB."""
        chunks = [sidecar.psnr_chunk(reported_psnr), *self.container.chunks]
        return Container(self.container.header, chunks).to_bytes()

    @cached_property
    def size(self) -> int:
        """The sidecar's size in bytes. It does not depend on the PSNR, so nothing is decoded for it."""
        return len(self._serialise(0))

    def to_bytes(self) -> bytes:
        """Return the finished sidecar, which reports its measured PSNR."""
        return self._serialise(self.psnr)


@dataclass(frozen=True)
class Estimate:
    """The size in bytes and the PSNR that a sidecar would have at a quality, as foretold by an excerpt."""

    quality: float
    size: int
    psnr: Callable[[], float]


@dataclass(frozen=True)
class _NetworkFits:
    """The changes that adapt the residual network to a photograph, and the quality that they were fitted at."""

    quality: float
    heads: Sequence[np.ndarray | None]
    hidden: Sequence[HiddenFit | None]


def _rate_distortion_cost(coded: CodedLayer, mosaic: np.ndarray) -> float:
    """Return the bits a sample that `coded` takes, plus one for each doubling of its RMS error against `mosaic`."""
    bits = 8 * (len(coded.settings) + coded.stream_bytes) / mosaic.size
    return bits - psnr(mosaic, coded.reconstruct(), 1) / (20 * math.log10(2))


class SidecarEncoder:
    """Makes sidecars for one raw and its guide, and keeps what one attempt of a search can hand to the next."""

    def __init__(
        self, raw: RawImage, guide: Guide, checkpoint: Checkpoint, device: str, extra_chunks: list[Chunk]
    ) -> None:
        """Fit the base to `raw` from `guide`, estimate the noise, and make the chunks that all candidates share.

        `device` says where the latent's networks run. `extra_chunks` go into every sidecar as they are.
        """
        self.raw = raw
        self.sensor = Sensor.from_raw(raw)
        self._checkpoint = checkpoint
        self._device = device
        mosaic = self.sensor.to_mosaic(raw.samples)
        fitted, noise = run_both(
            partial(fit_base, mosaic, self.sensor, guide.pixels), partial(estimate_noise, mosaic, self.sensor)
        )
        base_layer, warped, base = fitted
        self.picture = GuidedMosaic(mosaic, base, warped)
        self.noise = noise
        self._fits_by_effort: dict[int, _NetworkFits] = {}
        self._shared_chunks = [
            *extra_chunks,
            Chunk(RAW_GUIDE, guide.hashes),
            sidecar.sensor_chunk(self.sensor),
            sidecar.tags_chunk(sidecar.with_guide_exif(raw.tags, guide.exif)),
            Chunk(RAW_BASE, base_layer.to_bytes()),
        ]

    @cached_property
    def typical_residual(self) -> int:
        """The 75th percentile of the base's absolute error, in `1 / STEP_UNIT` of the sensor's fine units."""
        return typical_residual(self.picture.mosaic, self.picture.base, self.sensor)

    @property
    def typical_residual_share(self) -> float:
        """The base's typical error, as a share of the range from black to white."""
        return self.typical_residual / STEP_UNIT / self.sensor.fine_white

    @cached_property
    def _default_step_ratio(self) -> float:
        """The default quality's quantiser step at the picture's mean level, over the base's typical residual."""
        mean = float(self.picture.mosaic[::SPARSE_STRIDE, ::SPARSE_STRIDE].mean())
        level = max(mean - self.sensor.black_level, 0)
        deviation = math.sqrt(self.noise.shot * level + self.noise.read) * (1 << self.sensor.fine_bits)
        return DEFAULT_STEP * deviation * STEP_UNIT / self.typical_residual

    def quality_at_ratio(self, step_ratio: float) -> float:
        """Return the quality whose quantiser step is `step_ratio` times the base's typical residual."""
        return DEFAULT_QUALITY - POINTS_PER_DOUBLING * math.log2(step_ratio / self._default_step_ratio)

    def _step_ratio_at(self, quality: float) -> float:
        """Return the quantiser step at `quality`, as a multiple of the base's typical residual."""
        return self._default_step_ratio * 2 ** ((DEFAULT_QUALITY - quality) / POINTS_PER_DOUBLING)

    def _to_candidate(self, coded: CodedLayer) -> Candidate:
        """Make a whole sidecar of a coded layer, by adding the header and the chunks that all candidates share."""
        sensor = self.sensor
        container = Container(sidecar.sidecar_header(sensor, self._checkpoint), self._shared_chunks + coded.chunks)
        return Candidate(self.raw, container, lambda: sensor.from_mosaic(coded.reconstruct()))

    # The residual layer.

    @cached_property
    def _shared_value_map(self) -> ValueMaps:
        """One mask of the sample values that occur in any plane, if it pays. It does not depend on the quality."""
        return find_value_maps(self.picture.mosaic, self.sensor, thorough=False)

    def _code_residual(self, picture: GuidedMosaic, quality: float, effort: int) -> CodedLayer:
        """Code `picture`, the whole or the excerpt, with the residual layer. An infinite `quality` is lossless.

        The network is first adapted as far as `effort` allows, unless an attempt at a nearby quality has done so.
        """
        doublings = (DEFAULT_QUALITY - quality) / POINTS_PER_DOUBLING
        step = LOSSLESS if math.isinf(quality) else self.noise.scaled_law(DEFAULT_STEP * 2**doublings)
        rounding = round(ROUND_TO_NEAREST * (1 - 2 * _MAX_ROUNDING_BIAS * min(max(doublings, 0), 1)))
        network = load_residual(self._checkpoint)
        if step == LOSSLESS and coding_tools_of(network).plane_maps_and_outliers:
            maps = find_value_maps(picture.mosaic, self.sensor, thorough=True)
        else:
            maps = self._shared_value_map
        layer = build_residual_layer(network, self.sensor, step, self.noise, maps)
        picture = remove_outliers(picture, maps.outliers)

        def code_with(fits: _NetworkFits) -> CodedLayer:
            """Encode the picture with the residual layer, whose heads and hidden layers are changed by `fits`."""
            fitted = dataclasses.replace(layer, head_fits=fits.heads, hidden_fits=fits.hidden)
            streams, decoded = encode_residual(fitted, picture, rounding)
            return CodedLayer(RAW_RESIDUAL, fitted.to_bytes(), RAW_RESIDUAL_TILE, streams, lambda: decoded)

        earlier = self._fits_by_effort.get(effort)
        if earlier is not None and math.isclose(earlier.quality, quality, abs_tol=_FIT_REUSE_POINTS):
            return code_with(earlier)
        adapted_layer = adapt_layer(layer, picture, effort)
        fits = _NetworkFits(quality, adapted_layer.head_fits, adapted_layer.hidden_fits)
        coded = code_with(fits)
        # A lossy sample decodes to its predicted mean plus whole steps. So a fit changes the neighbours that it was
        # fitted to, and with wide steps it may cost far more than it promised to save. Only the whole picture tells.
        if quality < DEFAULT_QUALITY and any(head is not None for head in fits.heads):
            without_heads = dataclasses.replace(fits, heads=layer.head_fits)
            alternative = code_with(without_heads)
            if _rate_distortion_cost(alternative, picture.mosaic) < _rate_distortion_cost(coded, picture.mosaic):
                fits = without_heads
                coded = alternative
        self._fits_by_effort[effort] = fits
        return coded

    def encode_with_residual(self, quality: float, effort: int) -> Candidate:
        """Make a sidecar with the residual layer at `quality`, where infinity means lossless.

        An `effort` above the default also tries the default, and keeps the smaller file: the step fixes the error.
        """
        efforts = sorted({min(effort, DEFAULT_EFFORT), effort})
        candidates = (self._to_candidate(self._code_residual(self.picture, quality, tried)) for tried in efforts)
        return min(candidates, key=lambda candidate: candidate.size)

    def encode_lossless(self, effort: int) -> Candidate:
        """Make a sidecar that gives every sample back exactly."""
        return self.encode_with_residual(math.inf, effort)

    # The latent.

    def _make_latent_encoder(self, picture: GuidedMosaic) -> LatentEncoder:
        """Make a latent encoder for `picture`, the whole or the excerpt, on the device that suits the whole."""
        device = latent_device(self._checkpoint, self._device, self.picture.mosaic.size)
        return LatentEncoder(self._checkpoint, device, self.sensor, picture, self.typical_residual)

    @cached_property
    def _latent_encoder(self) -> LatentEncoder:
        return self._make_latent_encoder(self.picture)

    def encode_with_latent(
        self, quality: float, effort: int, is_useful_size: Callable[[int], bool] = lambda size: True
    ) -> Candidate:
        """Make a sidecar with the latent at `quality`. An `effort` above the default tries several dead zones.

        To save time, no output filter is fitted if the sidecar's size in bytes fails `is_useful_size`.
        """
        step_ratio = self._step_ratio_at(quality)

        def deserves_filter(unfiltered: CodedLayer) -> bool:
            return is_useful_size(self._to_candidate(unfiltered).size)

        def encode_with_dead_zone(dead_zone: float) -> Candidate:
            return self._to_candidate(self._latent_encoder.code(step_ratio, dead_zone, deserves_filter))

        def rate_distortion_cost(candidate: Candidate) -> float:
            """Return the bits per sample of `candidate`, plus `LAMBDA` times its mean squared error in steps."""
            error_in_steps = 10 ** (-candidate.psnr / 20) / (step_ratio * self.typical_residual_share)
            return 8 * candidate.size / self.picture.mosaic.size + LAMBDA * error_in_steps**2

        if effort > DEFAULT_EFFORT:
            return min(map(encode_with_dead_zone, _DEAD_ZONES), key=rate_distortion_cost)
        return encode_with_dead_zone(DEAD_ZONE)

    # Estimates, which need an excerpt.

    @cached_property
    def excerpt(self) -> GuidedMosaic | None:
        """A collage of about a tenth of the picture, for quick estimates; None if the picture is small."""
        return self.picture.excerpt(self.sensor)

    def _require_excerpt(self) -> GuidedMosaic:
        """Return the collage that estimates are made on, or raise `ValueError` if the picture is too small for one."""
        if self.excerpt is None:
            raise ValueError("the picture is too small to have an excerpt to estimate from")
        return self.excerpt

    @cached_property
    def _excerpt_latent_encoder(self) -> LatentEncoder:
        return self._make_latent_encoder(self._require_excerpt())

    def _extrapolate(self, quality: float, coded: CodedLayer) -> Estimate:
        """Estimate the whole sidecar's size and PSNR from `coded`, which is the excerpt coded at `quality`."""
        excerpt = self._require_excerpt()
        other_bytes = coded.stream_bytes * (self.picture.mosaic.size / excerpt.mosaic.size - 1)
        size = self._to_candidate(coded).size + round(other_bytes)
        peak = self.sensor.white_level - self.sensor.black_level
        return Estimate(quality, size, lambda: psnr(excerpt.mosaic, coded.reconstruct(), peak))

    def estimate_residual(self, quality: float) -> Estimate:
        """Estimate the size and PSNR of the residual layer's sidecar at `quality`, by coding only the excerpt."""
        return self._extrapolate(quality, self._code_residual(self._require_excerpt(), quality, MIN_EFFORT))

    def estimate_latent(self, quality: float) -> Estimate:
        """Estimate the size and PSNR of the latent's sidecar at `quality`, by coding only the excerpt, unfiltered."""
        coded = self._excerpt_latent_encoder.code(self._step_ratio_at(quality), DEAD_ZONE, lambda unfiltered: False)
        return self._extrapolate(quality, coded)
