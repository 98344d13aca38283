"""Finding the quality that meets a target size or PSNR: first on a sample of a large picture, then on all of it."""

import dataclasses
from dataclasses import dataclass

import numpy as np

from ....formats.picture import Picture
from ...common.rate_control import DEFAULT_EFFORT, QualityScale, Target, fit_psnr, fit_size, warn_if_over, warn_if_under
from .candidates import PictureEncoder

#: Where the search begins, and about how much one point of quality adds to the size and to the PSNR.
_SCALE = QualityScale(start=50, doublings=0.05, decibels=0.16)
#: The sample is a collage of this many square crops each way, each with this many pixels along a side.
_CROPS_PER_SIDE = 6
_CROP_SIDE = 128
#: A picture is sampled only if it has at least this many times the sample's pixels.
_MIN_SAMPLING_RATIO = 5


@dataclass(frozen=True)
class _Trial:
    """What a search remembers of one candidate. The symbols would take too much memory."""

    quality: float
    #: The whole file.
    data: bytes
    #: In dB, or NaN if the target is a size.
    psnr: float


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


def _search_from(encoder: PictureEncoder, target: Target, start: float) -> _Trial:
    """Search from the quality `start` for the one that best meets the target's PSNR or size, at the target's effort."""

    def try_quality(quality: float) -> _Trial:
        """Encode the picture at a `quality` from 0 to 100, and measure its PSNR only if the target needs that."""
        candidate = encoder.encode(quality, target.effort)
        return _Trial(quality, candidate.data, np.nan if target.psnr is None else candidate.psnr)

    scale = dataclasses.replace(_SCALE, start=start)
    if target.psnr is not None:
        return fit_psnr(try_quality, lambda trial: trial.psnr, target.psnr, scale)
    budget = target.budget(encoder.picture.width * encoder.picture.height)
    return fit_size(try_quality, lambda trial: len(trial.data), budget, scale)


def search_quality(encoder: PictureEncoder, target: Target) -> bytes:
    """Return the file of the encoder's picture that best meets a target's `bpp` or `psnr`, and warn if none meets it.

    Each quicker search tells the next where to begin: on a sample, at the default effort, then at the target's effort.
    """
    quick_target = dataclasses.replace(target, effort=DEFAULT_EFFORT)
    start = _SCALE.start
    sample = _sample_collage(encoder.picture.pixels)
    if sample is not None:
        sample_encoder = PictureEncoder(encoder.transforms, Picture(sample), [], encoder.tune, cache_latents=True)
        start = _search_from(sample_encoder, quick_target, start).quality
        del sample_encoder  # Free its latents before the whole picture's are made.
    best = _search_from(encoder, quick_target, start)
    if target.effort > DEFAULT_EFFORT:
        best = _search_from(encoder, target, best.quality)
    if target.psnr is None:
        warn_if_over(len(best.data), target.budget(encoder.picture.width * encoder.picture.height))
    else:
        warn_if_under(best.psnr, target.psnr)
    return best.data
