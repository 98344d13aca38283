"""A raw and its JPEG to a sidecar's bytes, and back."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from ...formats.checkpoint import Checkpoint
from ...formats.container import Container, Source, origin_chunks, read_container
from ...formats.errors import TriptychError, about, damaged, warn
from ...formats.fields import FieldReader
from ...formats.limits import MAX_PIXELS
from ...formats.picture_files import PictureSource
from ...formats.raw import RawImage
from ...formats.raw_files import read_raw
from .. import layout
from ..targets import DEFAULT_EFFORT, Scale, Target, fit_psnr, fit_size, meets_size, warn_if_over, warn_if_under
from ..weights import CheckpointPath, check_device, checkpoint_to_decode, checkpoint_to_encode
from .base import BaseLayer
from .candidates import DEFAULT_QUALITY, Candidate, Photograph
from .guide import Guide, read_guide
from .mosaic import Sensor
from .residual import ResidualLayer, load_residual
from .sidecar import read_sensor, read_tags

if TYPE_CHECKING:
    from .latent import LatentLayer

#: `quality` uses the latent below this quality, if the step is also this many times the base's typical miss.
_LATENT_QUALITY, _LATENT_RATIO = 60.0, 3.0
#: Searches may go further either way, in those same multiples.
_LATENT_RATIOS, _FINEST_QUALITY = (800.0, 1.5), 180.0
#: With wider steps than this, the residual layer only spoils the base.
_COARSEST_RESIDUAL = 16.0
#: Rates between which either layer may win.
_OVERLAP = (0.3, 1.0)


def _latent_scale(photo: Photograph, start: float) -> Scale:
    low, high = map(photo.quality_at, _LATENT_RATIOS)
    return Scale(photo.quality_at(start), doublings=0.17, decibels=0.3, low=low, high=high)


def residual_scale(photo: Photograph, start: float) -> Scale:
    low = min(photo.quality_at(_COARSEST_RESIDUAL), _LATENT_QUALITY)
    return Scale(start, doublings=0.05, decibels=0.55, low=low, high=_FINEST_QUALITY)


def _by_size(photo: Photograph, target: Target) -> Candidate:
    assert target.bpp is not None
    budget, effort = target.budget(photo.raw.samples.size), target.effort

    def search(attempt: Callable[[float, int], Candidate], scale: Scale) -> Candidate:
        return fit_size(lambda quality: attempt(quality, effort), lambda each: each.size, budget, scale)

    if target.bpp >= _OVERLAP[1] and (exact := photo.lossless(effort)).size <= budget:
        return exact
    searches = [
        partial(search, photo.by_latent, _latent_scale(photo, 2.5 / target.bpp**0.5)),
        partial(search, photo.by_residual, residual_scale(photo, photo.quality_at(4) + 10 * target.bpp)),
    ]
    first, second = searches if target.bpp < _OVERLAP[1] else searches[::-1]
    found = [first()]
    if _OVERLAP[0] < target.bpp < _OVERLAP[1] or not meets_size(found[0].size, budget):
        found.append(second())
    within = [each for each in found if each.size <= budget]
    if not within:
        warn_if_over(min(each.size for each in found), budget)
        return min(found, key=lambda each: each.size)
    return max(within, key=lambda each: (meets_size(each.size, budget), each.psnr))


def _by_psnr(photo: Photograph, target: Target) -> Candidate:
    assert target.psnr is not None
    floor, effort = target.psnr, target.effort

    def search(attempt: Callable[[float, int], Candidate], scale: Scale) -> Candidate:
        return fit_psnr(lambda quality: attempt(quality, effort), lambda each: each.psnr, floor, scale)

    # A uniform quantiser's error is its step over the root of 12.
    ratio = 12**0.5 * 10 ** (-floor / 20) / photo.typical_share
    found = [search(photo.by_latent, _latent_scale(photo, 2 * ratio))] if ratio > 1 else []
    if not found or found[0].psnr < floor or 8 * found[0].size > _OVERLAP[0] * photo.raw.samples.size:
        found.append(search(photo.by_residual, residual_scale(photo, photo.quality_at(ratio))))
    if found[-1].psnr < floor or ratio * photo.typical_share * (photo.raw.white_level - photo.raw.black_level) < 2:
        found.append(photo.lossless(effort))
    best = min(found, key=lambda each: (each.psnr < floor, each.size))
    warn_if_under(best.psnr, floor)
    return best


def _choose(photo: Photograph, target: Target) -> Candidate:
    if target.bpp is not None:
        return _by_size(photo, target)
    if target.psnr is not None:
        return _by_psnr(photo, target)
    quality = DEFAULT_QUALITY if target.quality is None else target.quality
    by_latent = quality < min(_LATENT_QUALITY, photo.quality_at(_LATENT_RATIO))
    return (photo.by_latent if by_latent else photo.by_residual)(quality, target.effort)


def encode(
    raw: RawImage | Source,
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

    Give at most one of `quality` (0 to 100), `bpp` (a ceiling, per sample), `psnr` (a floor, in dB) and `lossless`.
    `origin` is stored as it is; batches know their own outputs by it.
    """
    target = Target(quality, bpp, psnr, effort)
    if lossless and target != Target(effort=effort):
        raise TriptychError("lossless excludes quality, bpp and psnr", "give only one")
    check_device(device)
    weights = checkpoint_to_encode("rawmeta", checkpoint)
    raw = raw if isinstance(raw, RawImage) else read_raw(raw, max_pixels)
    guide = read_guide(guide, max_pixels)
    if raw.left_out:
        warn(f"the DNG will lack {', '.join(raw.left_out)}")

    photo = Photograph(raw, guide, weights, device, origin_chunks(origin))
    chosen = photo.lossless(effort) if lossless else _choose(photo, target)
    data, expected = chosen.to_bytes(), raw.samples if lossless else chosen.samples
    del photo, chosen
    decoded = decode(guide, data, checkpoint=checkpoint, device=device, max_pixels=max_pixels)
    if not np.array_equal(decoded.samples, expected):
        raise TriptychError("the new sidecar does not decode as it should", "keep the raw, and report this")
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
        reader = FieldReader(self.container.one(layout.RAW_RESIDUAL))
        return ResidualLayer.read(reader, self.sensor, load_residual(self.checkpoint))

    def latent_layer(self, device: str) -> "LatentLayer | None":
        if (settings := self.container.optional(layout.RAW_LATENT)) is None:
            return None
        if self.container.all(layout.RAW_RESIDUAL):
            raise damaged("it has two layers where one belongs")
        from .latent import LatentLayer, load  # Only this layer needs torch.

        return LatentLayer.read(
            FieldReader(settings), load(self.checkpoint, device), self.sensor, self.base, self.warped
        )

    def mosaic(self, device: str) -> np.ndarray:
        if layer := self.latent_layer(device):
            return layer.decode(self.container.all(layout.RAW_LATENT_TILE))
        return self.residual_layer().decode(self.base, self.warped, self.container.all(layout.RAW_RESIDUAL_TILE))


def open_sidecar(guide: PictureSource | Guide, sidecar: Source, checkpoint: CheckpointPath, max_pixels: int) -> Opened:
    with about(sidecar):
        container = read_container(sidecar, "rawmeta", max_pixels)
        container.check_understood(layout.RAW_KINDS)
        weights, sensor = (
            checkpoint_to_decode("rawmeta", container.header.weights_hash, checkpoint),
            read_sensor(container),
        )
        layer = BaseLayer.read(FieldReader(container.one(layout.RAW_BASE)), sensor)
        with about(guide):
            picture = read_guide(guide, max_pixels)
            picture.check(container)
        return Opened(container, weights, sensor, *layer.apply(picture.pixels, sensor))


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
        sensor, tags = opened.sensor, read_tags(opened.container)
        samples = sensor.from_mosaic(opened.mosaic(device))
    return RawImage(samples, sensor.sensor_pattern, sensor.black_level, sensor.white_level, tags)
