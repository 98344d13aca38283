"""Encoding a raw and its JPEG to a sidecar's bytes, and decoding those back to the raw."""

import dataclasses
import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from ...base.errors import TriptychError, damaged, errors_naming, warn
from ...base.limits import MAX_PIXELS
from ...formats.checkpoint import Checkpoint
from ...formats.container import Container, Source, origin_chunks, read_container
from ...formats.fields import FieldReader
from ...formats.picture_files import PictureSource
from ...formats.raws.image import RawImage
from ...formats.raws.migrate_v1 import migrate_v1_raw
from ...formats.raws.reading import SourceRaw, read_source_raw
from ..common import chunks
from ..common.blas_threads import one_blas_thread, run_both
from ..common.devices import check_device
from ..common.rate_control import DEFAULT_EFFORT, Target
from ..common.weights import CheckpointPath, checkpoint_to_decode, checkpoint_to_encode
from ..entropy import table_sets
from .bitstream.base import BaseLayer
from .bitstream.guide import Guide, read_guide, read_guide_of
from .bitstream.latent import LatentLayer
from .bitstream.light import is_light
from .bitstream.mosaic import Sensor
from .bitstream.residual import ResidualLayer, load_residual, table_set_of
from .bitstream.sidecar import (
    EncoderNotes,
    dng_layout_chunks,
    is_first_release,
    read_encoder_notes,
    read_records,
    read_sensor,
    read_tags,
    record_chunks,
    reported_psnr,
    sidecar_version,
    with_dead_pixels,
    with_guide_exif,
)
from .networks import latent_device, load_latent


def _read_raw_and_guide(
    raw: RawImage | SourceRaw | Source, guide: PictureSource | Guide, max_pixels: int
) -> tuple[RawImage | SourceRaw, Guide]:
    """Read the raw and its guide, unless they are read already, and refuse either if it has over `max_pixels`.

    They are read in two threads, since LibRaw and libjpeg each use one core.
    """

    def load_raw() -> RawImage | SourceRaw:
        return raw if isinstance(raw, RawImage | SourceRaw) else read_source_raw(raw, max_pixels)

    def load_guide() -> Guide:
        with errors_naming(guide):
            picture = read_guide(guide, max_pixels)
            picture.check_reproducible()
        return picture

    return run_both(load_raw, load_guide)


@one_blas_thread()
def encode(
    raw: RawImage | SourceRaw | Source,
    guide: PictureSource | Guide,
    *,
    quality: float | None = None,
    bpp: float | None = None,
    psnr: float | None = None,
    lossless: bool = False,
    effort: int = DEFAULT_EFFORT,
    checkpoint: CheckpointPath = None,
    device: str = "auto",
    max_pixels: int = MAX_PIXELS,
    origin: bytes = b"",
) -> bytes:
    """Return the sidecar that rebuilds `raw` from `guide`, its JPEG.

    Give at most one of `quality` (0 to 100), `bpp` (a ceiling, per sample), `psnr` (a floor, in dB) and `lossless`.
    `checkpoint` replaces the shipped weights, and `device` says where the latent's networks run. Inputs of over
    `max_pixels` are refused. `origin` is stored as it is; batches recognise their own outputs by it.

    The sidecar is decoded once, as a check. If `raw` is a file, the rebuilt DNG's meaning is compared with that file's.
    """
    from .encoder.search import encode_to_target
    from .encoder.side_data import dead_pixel_chunks, trim_metadata
    from .encoder.sidecar_encoder import SidecarEncoder

    target = Target(quality, bpp, psnr, effort)
    if lossless and target != Target(effort=effort):
        raise TriptychError("lossless excludes quality, bpp and psnr", "give only one")
    check_device(device)
    weights = checkpoint_to_encode("rawmeta", checkpoint)
    if is_light(weights):
        raise TriptychError("a light checkpoint serves only exact packs", "pass another, or none", checkpoint)
    source, guide = _read_raw_and_guide(raw, guide, max_pixels)

    raw = trim_metadata(source.raw if isinstance(source, SourceRaw) else source, target)
    raw, dead_pixels = (raw, []) if lossless else dead_pixel_chunks(raw, target)
    if raw.left_out:
        warn(f"the DNG will lack {', '.join(raw.left_out)}")
    extra_chunks = [
        *origin_chunks(origin),
        EncoderNotes(isinstance(source, SourceRaw), raw.left_out).chunk(),
        *dng_layout_chunks(with_guide_exif(raw.tags, guide.exif)),
        *record_chunks(raw),
        *dead_pixels,
    ]

    encoder = SidecarEncoder(raw, guide, weights, device, extra_chunks)
    chosen = encoder.encode_lossless(effort) if lossless else encode_to_target(encoder, target)
    data = chosen.to_bytes()
    expected = raw.samples if lossless else with_dead_pixels(chosen.samples, chosen.container)
    del encoder, chosen  # The check needs their memory.

    decoded = decode(guide, data, checkpoint=checkpoint, device=device, max_pixels=max_pixels)
    if not np.array_equal(decoded.samples, expected):
        raise TriptychError("the new sidecar does not decode as it should", "keep the raw, and report this")
    if isinstance(source, SourceRaw):
        # What lossy coding does to the samples has been measured. With the source's samples, all else must agree.
        differences = source.differences(dataclasses.replace(decoded, samples=raw.samples))
        if differences:
            problem = f"its DNG would differ from it in {', '.join(differences)}"
            raise TriptychError(problem, "keep the raw, and report this")
    return data


@dataclass(frozen=True)
class OpenedSidecar:
    """A sidecar whose guide has been checked and turned into the base."""

    container: Container
    checkpoint: Checkpoint
    sensor: Sensor
    #: The guide, laid over the mosaic.
    warped: np.ndarray
    base: np.ndarray

    def residual_layer(self) -> ResidualLayer:
        """Parse the settings of the sidecar's residual layer, which it must have."""
        reader = FieldReader(self.container.one(chunks.RAW_RESIDUAL))
        return ResidualLayer.read(reader, self.sensor, load_residual(self.checkpoint))

    def latent_layer(self, device: str) -> LatentLayer | None:
        """Parse the settings of the sidecar's latent and load its networks on `device`; None if it has no latent."""
        settings = self.container.optional(chunks.RAW_LATENT)
        if settings is None:
            return None
        if self.container.all(chunks.RAW_RESIDUAL):
            raise damaged("it has two layers where one belongs")
        networks = load_latent(self.checkpoint, latent_device(self.checkpoint, device, self.base.size))
        return LatentLayer.read(FieldReader(settings), networks, self.sensor, self.base, self.warped)

    def mosaic(self, device: str) -> np.ndarray:
        """Decode the mosaic from whichever layer the sidecar has. Only the latent's networks run on `device`."""
        latent = self.latent_layer(device)
        if latent is not None:
            return latent.decode(self.container.all(chunks.RAW_LATENT_TILE))
        return self.residual_layer().decode(self.base, self.warped, self.container.all(chunks.RAW_RESIDUAL_TILE))


def _load_checkpoint(container: Container, checkpoint: CheckpointPath) -> Checkpoint:
    """Load the weights that the sidecar in `container` names by their hash; `checkpoint` is the user's file, if any.

    The residual layer's probability tables are loaded too, since this runs while the guide is being read.
    """
    weights = checkpoint_to_decode("rawmeta", container.header.weights_hash, checkpoint)
    if container.header.version != sidecar_version(weights):
        raise damaged("its version is not its checkpoint's")
    if container.all(chunks.RAW_RESIDUAL):
        table_sets.load(table_set_of(load_residual(weights)))
    return weights


def open_sidecar(
    guide: PictureSource | Guide, sidecar: Source, checkpoint: CheckpointPath, max_pixels: int
) -> OpenedSidecar:
    """Read `sidecar`, check that `guide` is the JPEG that it was made with, and compute the base.

    `checkpoint` is the user's own file of weights, if any. Pictures of over `max_pixels` are refused.
    """
    with errors_naming(sidecar):
        container = read_container(sidecar, "rawmeta", max_pixels)
        container.check_understood(chunks.RAW_KINDS)
        sensor = read_sensor(container)
        base_layer = BaseLayer.read(FieldReader(container.one(chunks.RAW_BASE)), sensor)
        weights, picture = run_both(
            partial(_load_checkpoint, container, checkpoint), partial(read_guide_of, container, guide, max_pixels)
        )
        warped, base = base_layer.apply(picture.pixels, sensor)
        return OpenedSidecar(container, weights, sensor, warped, base)


@one_blas_thread()
def decode(
    guide: PictureSource | Guide,
    sidecar: Source,
    *,
    checkpoint: CheckpointPath = None,
    device: str = "auto",
    max_pixels: int = MAX_PIXELS,
) -> RawImage:
    """Rebuild a raw from `guide`, its JPEG, and its `sidecar`. `dng_bytes` makes a file of the result.

    `checkpoint` is needed only if the sidecar was made with one's own weights. `device` says where the latent's
    networks run. Pictures of over `max_pixels` are refused.
    """
    check_device(device)
    opened = open_sidecar(guide, sidecar, checkpoint, max_pixels)
    sensor = opened.sensor
    container = opened.container
    with errors_naming(sidecar):
        tags = read_tags(container)
        left_out = read_encoder_notes(container).left_out
        records = read_records(container)
        samples = with_dead_pixels(sensor.from_mosaic(opened.mosaic(device)), container)
        raw = RawImage(samples, sensor.sensor_pattern, sensor.black_level, sensor.white_level, tags, left_out, records)
        if is_first_release(container):
            is_lossless = math.isinf(reported_psnr(container))
            return migrate_v1_raw(raw, is_lossless)
        return raw
