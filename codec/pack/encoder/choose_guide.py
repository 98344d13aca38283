"""Choosing a picture's guide, and fitting the base to it."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from ....formats.container import Chunk
from ....formats.fields import number
from ....formats.picture import Picture
from ....formats.pictures import jpeg
from ....formats.raws.image import RawImage
from ....formats.raws.preview import thumbnail
from ....formats.tiff import Directory
from ...common.chunks import RAW_BASE
from ...rawmeta.bitstream.mosaic import Sensor
from ...rawmeta.encoder.base_fit import fit_base
from ...rawmeta.encoder.registration import SAME_SCENE, register
from ...rawmeta.encoder.scene import Scene
from ..bitstream.contents import BY_JPEG, BY_LEVELS, OWN_JPEG
from ..bitstream.pictures import flat_base
from .previews import Preview

#: A smaller picture cannot be registered, and is often blank.
_MIN_SIDE = 48
#: A row or column that is nowhere brighter than this is a bar.
_BAR_LEVEL = 12
_OWN_QUALITY = 60


@dataclass(frozen=True)
class Offer:
    """A picture that may be the guide."""

    pixels: np.ndarray
    #: By which a decoder finds it.
    chunks: list[Chunk]
    preview: Preview | None = None


def _without_bars(pixels: np.ndarray) -> np.ndarray:
    """Cameras fill thumbnails up to 4:3 with black, whose edges would outweigh the scene's in the registration."""
    for axis in (0, 1):
        lines = pixels.swapaxes(0, axis)
        if lines[0].max() <= _BAR_LEVEL and (lit := np.flatnonzero(lines.max((1, 2)) > _BAR_LEVEL)).size:
            pixels = pixels.take(np.arange(len(lines)).clip(lit[0], lit[-1]), axis)
    return pixels


def _with_own(offers: Iterable[Offer], mosaic: np.ndarray, sensor: Sensor) -> Iterator[Offer]:
    """The residual layer takes each site of a 2 x 2 cell for one colour, and in X-Trans only a guide makes that so.

    It must have about a pixel for each cell. If the file has no such picture, one is made.
    """
    cell = sensor.pattern.size
    if sensor.pattern.shape == (2, 2):
        yield from (each for each in offers if min(each.pixels.shape[:2]) >= _MIN_SIDE)
        return
    yield from (each for each in offers if 2 * cell * each.pixels[..., 0].size >= mosaic.size)
    raw = RawImage(mosaic, sensor.pattern, sensor.black_level, sensor.white_level, Directory())
    data = jpeg.write(Picture(thumbnail(raw, max(mosaic.shape))), _OWN_QUALITY)
    if guide := Preview(0, data).guide(mosaic.size):
        yield Offer(guide.pixels, [Chunk(OWN_JPEG, data), Chunk(BY_JPEG, guide.hashes)])


def guided_scene(
    mosaic: np.ndarray, sensor: Sensor, offers: Iterable[Offer]
) -> tuple[Scene, list[Chunk], Offer | None]:
    """With the first offer that shows the same scene, or else with none."""
    for offer in _with_own(offers, mosaic, sensor):
        if (found := register(mosaic, sensor, _without_bars(offer.pixels))).correlation >= SAME_SCENE:
            layer, warped, base = fit_base(mosaic, sensor, offer.pixels, found.warp)
            return Scene(mosaic, base, warped), [*offer.chunks, Chunk(RAW_BASE, layer.to_bytes())], offer
    rows, columns = sensor.pattern.shape
    means = [mosaic[row::rows, column::columns].mean() for row, column in np.ndindex(rows, columns)]
    levels = np.rint(means).astype(int).reshape(rows, columns)
    warped, base = flat_base(levels, sensor)
    return Scene(mosaic, base, warped), [Chunk(BY_LEVELS, number(*levels.ravel()))], None
