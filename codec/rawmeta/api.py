"""A raw and its JPEG to a sidecar's bytes, and back."""

import dataclasses
import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from ...base.errors import TriptychError, about, damaged, warn
from ...base.limits import MAX_PIXELS
from ...formats.checkpoint import Checkpoint
from ...formats.container import Container, Source, origin_chunks, read_container
from ...formats.fields import FieldReader
from ...formats.picture_files import PictureSource
from ...formats.raws.image import RawImage
from ...formats.raws.migrate_v1 import mended
from ...formats.raws.reading import Original, read_original
from ..common import chunks
from ..common.blas_threads import one_blas_thread, side_by_side
from ..common.devices import check_device
from ..common.rate_control import (
    DEFAULT_EFFORT,
    Target,
)
from ..common.weights import CheckpointPath, checkpoint_to_decode, checkpoint_to_encode
from ..entropy import table_sets
from .bitstream.base import BaseLayer
from .bitstream.guide import Guide, read_guide, read_guide_of
from .bitstream.latent import LatentLayer
from .bitstream.mosaic import Sensor
from .bitstream.residual import ResidualLayer, bank_of, load_residual
from .bitstream.sidecar import (
    Account,
    form_chunks,
    is_first_release,
    read_account,
    read_records,
    read_sensor,
    read_tags,
    record_chunks,
    reported_psnr,
    version_of,
    with_dead_pixels,
    with_guide_exif,
)
from .networks import latent_device, load_latent


def _read_both(
    raw: RawImage | Original | Source, guide: PictureSource | Guide, max_pixels: int
) -> tuple[RawImage | Original, Guide]:
    """Side by side, since LibRaw and libjpeg each use one core."""

    def the_raw() -> RawImage | Original:
        return raw if isinstance(raw, RawImage | Original) else read_original(raw, max_pixels)

    def the_guide() -> Guide:
        with about(guide):
            picture = read_guide(guide, max_pixels)
            picture.check_lasting()
        return picture

    return side_by_side(the_raw, the_guide)


@one_blas_thread()
def encode(
    raw: RawImage | Original | Source,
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
    """The sidecar that rebuilds `raw` from `guide`, its JPEG. It has been decoded once, as a check.

    If `raw` is a file, the meaning of the rebuilt DNG has been compared with that file's, too.
    Give at most one of `quality` (0 to 100), `bpp` (a ceiling, per sample), `psnr` (a floor, in dB) and `lossless`.
    `origin` is stored as it is; batches know their own outputs by it.
    """
    from .encoder.modes import Photograph  # Decoding should not wait for the encoder's modules.
    from .encoder.search import choose
    from .encoder.side_data import dead_pixel_chunks, within_means

    target = Target(quality, bpp, psnr, effort)
    if lossless and target != Target(effort=effort):
        raise TriptychError("lossless excludes quality, bpp and psnr", "give only one")
    check_device(device)
    weights = checkpoint_to_encode("rawmeta", checkpoint)
    source, guide = _read_both(raw, guide, max_pixels)
    raw = within_means(source.raw if isinstance(source, Original) else source, target)
    raw, dead_pixels = (raw, []) if lossless else dead_pixel_chunks(raw, target)
    if raw.left_out:
        warn(f"the DNG will lack {', '.join(raw.left_out)}")

    account, form = (
        Account(isinstance(source, Original), raw.left_out),
        form_chunks(with_guide_exif(raw.tags, guide.exif)),
    )
    extra = [*origin_chunks(origin), account.chunk(), *form, *record_chunks(raw), *dead_pixels]
    photo = Photograph(raw, guide, weights, device, extra)
    chosen = photo.lossless(effort) if lossless else choose(photo, target)
    data, expected = chosen.to_bytes(), raw.samples if lossless else with_dead_pixels(chosen.samples, chosen.container)
    del photo, chosen

    decoded = decode(guide, data, checkpoint=checkpoint, device=device, max_pixels=max_pixels)
    if not np.array_equal(decoded.samples, expected):
        raise TriptychError("the new sidecar does not decode as it should", "keep the raw, and report this")
    # What lossy coding does to the samples has been measured; with the source's own, the renderings must agree.
    if isinstance(source, Original) and (
        wrong := source.differences(dataclasses.replace(decoded, samples=raw.samples))
    ):
        raise TriptychError(f"its DNG would differ from it in {', '.join(wrong)}", "keep the raw, and report this")
    return data


@dataclass(frozen=True)
class Opened:
    """A sidecar with its guide checked and layer 1 applied."""

    container: Container
    checkpoint: Checkpoint
    sensor: Sensor
    warped: np.ndarray
    base: np.ndarray

    def residual_layer(self) -> ResidualLayer:
        reader = FieldReader(self.container.one(chunks.RAW_RESIDUAL))
        return ResidualLayer.read(reader, self.sensor, load_residual(self.checkpoint))

    def latent_layer(self, device: str) -> LatentLayer | None:
        if (settings := self.container.optional(chunks.RAW_LATENT)) is None:
            return None
        if self.container.all(chunks.RAW_RESIDUAL):
            raise damaged("it has two layers where one belongs")
        networks = load_latent(self.checkpoint, latent_device(self.checkpoint, device, self.base.size))
        return LatentLayer.read(FieldReader(settings), networks, self.sensor, self.base, self.warped)

    def mosaic(self, device: str) -> np.ndarray:
        if layer := self.latent_layer(device):
            return layer.decode(self.container.all(chunks.RAW_LATENT_TILE))
        return self.residual_layer().decode(self.base, self.warped, self.container.all(chunks.RAW_RESIDUAL_TILE))


def _weights_for(container: Container, checkpoint: CheckpointPath) -> Checkpoint:
    weights = checkpoint_to_decode("rawmeta", container.header.weights_hash, checkpoint)
    if container.header.version != version_of(weights):
        raise damaged("its version is not its checkpoint's")
    if container.all(chunks.RAW_RESIDUAL):
        table_sets.load(bank_of(load_residual(weights)))
    return weights


def open_sidecar(guide: PictureSource | Guide, sidecar: Source, checkpoint: CheckpointPath, max_pixels: int) -> Opened:
    with about(sidecar):
        container = read_container(sidecar, "rawmeta", max_pixels)
        container.check_understood(chunks.RAW_KINDS)
        sensor = read_sensor(container)
        layer = BaseLayer.read(FieldReader(container.one(chunks.RAW_BASE)), sensor)
        weights, picture = side_by_side(
            partial(_weights_for, container, checkpoint), partial(read_guide_of, container, guide, max_pixels)
        )
        return Opened(container, weights, sensor, *layer.apply(picture.pixels, sensor))


@one_blas_thread()
def decode(
    guide: PictureSource | Guide,
    sidecar: Source,
    *,
    checkpoint: CheckpointPath = None,
    device: str = "auto",
    max_pixels: int = MAX_PIXELS,
) -> RawImage:
    """Rebuild the raw. `dng_bytes` makes a file of it."""
    check_device(device)
    opened = open_sidecar(guide, sidecar, checkpoint, max_pixels)
    with about(sidecar):
        sensor, container = opened.sensor, opened.container
        described = read_tags(container), read_account(container).left_out, read_records(container)
        samples = with_dead_pixels(sensor.from_mosaic(opened.mosaic(device)), container)
        raw = RawImage(samples, sensor.sensor_pattern, sensor.black_level, sensor.white_level, *described)
        return mended(raw, math.isinf(reported_psnr(container))) if is_first_release(container) else raw
