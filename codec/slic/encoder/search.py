"""Coding a picture lossily for a target, with a search for the quality that meets a size, a PSNR or a score."""

import dataclasses
from dataclasses import dataclass

import numpy as np

from ....base.errors import warn
from ....formats.container import Chunk
from ....formats.picture import Picture
from ...common.rate_control import (
    DEFAULT_EFFORT,
    DEFAULT_QUALITIES,
    QualityScale,
    ScoreTarget,
    fit_psnr,
    fit_score,
    fit_size,
    score_level,
    warn_if_over,
    warn_if_under,
)
from ..transforms import Transforms
from .candidates import PictureEncoder
from .source import LossySource
from .tunes import Tune

#: Where the search begins, and about how much one point of quality adds to the size and to the PSNR.
_SCALE = QualityScale(start=50, doublings=0.05, decibels=0.16)
#: The sample is a collage of this many square crops each way, each with this many pixels along a side.
_CROPS_PER_SIDE = 6
_CROP_SIDE = 128
#: A picture is sampled only if it has at least this many times the sample's pixels.
_MIN_SAMPLING_RATIO = 5
#: A typical photograph's SSIMULACRA 2 at the quality where the search begins, and what a point adds to its level.
_SCORE_AT_START = 78.5
_SCORE_SLOPE = 0.03


@dataclass(frozen=True)
class Trial:
    """What a search remembers of one candidate. The symbols would take too much memory."""

    quality: float
    #: The whole file.
    data: bytes
    #: Its PSNR in dB or its SSIMULACRA 2, whichever the target is a floor on, or else NaN.
    measure: float = np.nan

    def misses_floor(self, target: ScoreTarget) -> bool:
        """Return whether `target` is a floor on PSNR or on SSIMULACRA 2, and this trial lies under it."""
        return any(floor is not None and self.measure < floor for floor in (target.psnr, target.ssimulacra2))

    def warn_if_missed(self, target: ScoreTarget, pixel_count: int) -> None:
        """Warn if this trial, the best for `pixel_count` pixels, misses the ceiling or floor in `target`."""
        if target.bpp is not None:
            warn_if_over(len(self.data), target.budget(pixel_count))
        elif target.psnr is not None:
            warn_if_under(self.measure, target.psnr)
        elif self.misses_floor(target):
            warn(f"even the best quality scores {self.measure:.2f}, and {target.ssimulacra2:g} was asked for")


def _sample_collage(pixels: np.ndarray) -> np.ndarray | None:
    """Return a collage of evenly spaced crops of `pixels`, or None if the picture is too small for that to pay."""
    height, width = pixels.shape[:2]
    sample_pixels = (_CROPS_PER_SIDE * _CROP_SIDE) ** 2
    if min(height, width) < _CROP_SIDE or height * width < _MIN_SAMPLING_RATIO * sample_pixels:
        return None
    fractions = (np.arange(_CROPS_PER_SIDE) + 0.5) / _CROPS_PER_SIDE
    for axis in (0, 1):
        starts = (fractions * (pixels.shape[axis] - _CROP_SIDE)).astype(int)
        pixels = pixels.take((starts[:, None] + np.arange(_CROP_SIDE)).ravel(), axis)
    return pixels


def _search_from(encoder: PictureEncoder, source: LossySource, target: ScoreTarget, start: float) -> Trial:
    """Search from the quality `start` for the one that best meets the target's size or floor, at the target's effort.

    `encoder` codes the picture of `source`, which measures the results.
    """

    def try_quality(quality: float) -> Trial:
        """Encode the picture at a `quality` from 0 to 100, and measure the result only if the target needs that."""
        candidate = encoder.encode(quality, target.effort)
        if target.bpp is not None:
            return Trial(quality, candidate.data)
        measure = source.ssimulacra2 if target.psnr is None else source.psnr
        return Trial(quality, candidate.data, measure(candidate.displayed()))

    scale = dataclasses.replace(_SCALE, start=start)
    if target.psnr is not None:
        return fit_psnr(try_quality, lambda trial: trial.measure, target.psnr, scale)
    if target.ssimulacra2 is not None:
        return fit_score(try_quality, lambda trial: trial.measure, target.ssimulacra2, scale, _SCORE_SLOPE)
    budget = target.budget(encoder.picture.width * encoder.picture.height)
    return fit_size(try_quality, lambda trial: len(trial.data), budget, scale)


def _first_guess(transforms: Transforms, source: LossySource, tune: Tune, target: ScoreTarget) -> float:
    """Return the quality at which to begin a search for `target`. For a large picture, it is found on a sample.

    The sample is a collage of parts of the picture in `source`, coded for `tune` with the networks in `transforms`.
    """
    start = _SCALE.start
    if target.ssimulacra2 is not None:
        start += (score_level(target.ssimulacra2) - score_level(_SCORE_AT_START)) / _SCORE_SLOPE
    collage = _sample_collage(source.picture.pixels)
    if collage is None:
        return start
    sample = LossySource(Picture(collage), source.sample_range)
    encoder = tune.encoder(transforms, sample.stretched(), [], cache_latents=True)
    return _search_from(encoder, sample, target, start).quality


def compress_lossily(
    transforms: Transforms, source: LossySource, side_chunks: list[Chunk], tune: Tune, target: ScoreTarget
) -> Trial:
    """Code the picture of `source` with the networks in `transforms`, and return the file that best meets `target`.

    `side_chunks`, such as the metadata, go into the file as they are. Each quicker search for the `tune` tells the
    next where to begin: on a sample, at the default effort, and then at the target's effort.
    """
    chunks = side_chunks + source.chunks(transforms.network.version)
    needs_search = target.quality is None and bool(target.given)
    encoder = tune.encoder(transforms, source.stretched(), chunks, cache_latents=needs_search)
    if not needs_search:
        quality = DEFAULT_QUALITIES["slic"] if target.quality is None else target.quality
        return Trial(quality, encoder.encode(quality, target.effort).data)
    quick_target = dataclasses.replace(target, effort=DEFAULT_EFFORT)
    best = _search_from(encoder, source, quick_target, _first_guess(transforms, source, tune, quick_target))
    if target.effort > DEFAULT_EFFORT:
        best = _search_from(encoder, source, target, best.quality)
    return best
