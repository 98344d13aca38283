"""Choosing a picture's guide, and fitting the base to it."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ....formats.container import Chunk
from ....formats.fields import varint
from ....formats.picture import Picture
from ....formats.pictures import jpeg
from ....formats.raws.image import RawImage
from ....formats.raws.preview import thumbnail
from ....formats.tiff import Directory
from ...common.chunks import RAW_BASE
from ...rawmeta.bitstream.mosaic import Sensor
from ...rawmeta.encoder.base_fit import fit_base
from ...rawmeta.encoder.guided_mosaic import GuidedMosaic
from ...rawmeta.encoder.registration import SAME_SCENE_CORRELATION, register
from ..bitstream.picture import FLAT_LEVELS, GUIDE_HASHES, RENDERED_GUIDE, flat_base
from .previews import Preview, try_read_guide

#: A picture with a shorter side cannot be registered, and is often blank.
_MIN_SIDE = 48
#: A row or column that is nowhere brighter than this is a black bar.
_BAR_LEVEL = 12
#: The JPEG quality of a guide that is rendered from the mosaic.
_RENDERED_QUALITY = 60


@dataclass(frozen=True)
class GuideCandidate:
    """A picture that may serve as the guide."""

    #: 8-bit RGB, (height, width, 3).
    pixels: np.ndarray
    #: The chunks by which a decoder finds it.
    chunks: list[Chunk]
    #: The JPEG among the non-sensor bytes that it was decoded from, if any.
    preview: Preview | None = None


class GuideChoice(NamedTuple):
    """The prediction that was chosen for a mosaic."""

    #: The mosaic, with its base and warped guide.
    scene: GuidedMosaic
    #: The chunks from which a decoder makes the same base.
    chunks: list[Chunk]
    #: None if the base is flat.
    candidate: GuideCandidate | None


def _fill_black_bars(pixels: np.ndarray) -> np.ndarray:
    """Return `pixels` (height, width, 3) with any black bars at its edges replaced by the nearest line of the picture.

    Cameras fill thumbnails up to 4:3 with black, whose edges would outweigh the scene's in the registration.
    """
    for axis in (0, 1):
        lines = pixels.swapaxes(0, axis)
        if lines[0].max() > _BAR_LEVEL:
            continue
        lit_lines = np.flatnonzero(lines.max((1, 2)) > _BAR_LEVEL)
        if lit_lines.size:
            pixels = pixels.take(np.arange(len(lines)).clip(lit_lines[0], lit_lines[-1]), axis)
    return pixels


def _usable_candidates(
    candidates: Iterable[GuideCandidate], mosaic: np.ndarray, sensor: Sensor
) -> Iterator[GuideCandidate]:
    """Yield the `candidates` that are large enough to guide `mosaic`; for X-Trans, then one rendered from the mosaic.

    The residual layer takes each site of a 2 x 2 cell for one colour, and if `sensor` has a larger pattern only a guide
    makes that so. Such a guide must have about a pixel for each repeat of the pattern.
    """
    if sensor.pattern.shape == (2, 2):
        yield from (candidate for candidate in candidates if min(candidate.pixels.shape[:2]) >= _MIN_SIDE)
        return
    for candidate in candidates:
        height, width = candidate.pixels.shape[:2]
        if 2 * height * width * sensor.pattern.size >= mosaic.size:
            yield candidate
    raw = RawImage(mosaic, sensor.pattern, sensor.black_level, sensor.white_level, Directory())
    rendered = jpeg.write(Picture(thumbnail(raw, max(mosaic.shape))), _RENDERED_QUALITY)
    guide = try_read_guide(rendered, mosaic.size)
    if guide:
        yield GuideCandidate(guide.pixels, [Chunk(RENDERED_GUIDE, rendered), Chunk(GUIDE_HASHES, guide.hashes)])


def _fit_flat_base(mosaic: np.ndarray, sensor: Sensor) -> GuideChoice:
    """Predict `mosaic` without a guide, by the mean of its samples at each site of the pattern of `sensor`.

    `sensor` gives the picture's size, colour pattern and range of sample values.
    """
    rows, columns = sensor.pattern.shape
    means = [mosaic[row::rows, column::columns].mean() for row, column in np.ndindex(rows, columns)]
    levels = np.rint(means).astype(int).reshape(rows, columns)
    warped_guide, base = flat_base(levels, sensor)
    return GuideChoice(GuidedMosaic(mosaic, base, warped_guide), [Chunk(FLAT_LEVELS, varint(*levels.ravel()))], None)


def choose_guide(mosaic: np.ndarray, sensor: Sensor, candidates: Iterable[GuideCandidate]) -> GuideChoice:
    """Fit the base to the first of `candidates` that shows the scene of `mosaic`, or use a flat base if none does.

    `sensor` gives the mosaic's pattern and levels. Candidates are taken one at a time, so later ones need not be
    decoded. A flat base repeats one sample value for each site of the pattern.
    """
    for candidate in _usable_candidates(candidates, mosaic, sensor):
        registration = register(mosaic, sensor, _fill_black_bars(candidate.pixels))
        if registration.correlation >= SAME_SCENE_CORRELATION:
            layer, warped_guide, base = fit_base(mosaic, sensor, candidate.pixels, registration.warp)
            chunks = [*candidate.chunks, Chunk(RAW_BASE, layer.to_bytes())]
            return GuideChoice(GuidedMosaic(mosaic, base, warped_guide), chunks, candidate)
    return _fit_flat_base(mosaic, sensor)
