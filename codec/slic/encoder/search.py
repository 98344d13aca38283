"""Finding the quality that meets a size or a PSNR: first on a sample of a large picture, then on the whole."""

import dataclasses
from dataclasses import dataclass

import numpy as np

from ....formats.picture import Picture
from ...common.rate_control import DEFAULT_EFFORT, Scale, Target, fit_psnr, fit_size, warn_if_over, warn_if_under
from .candidates import Subject

_SCALE = Scale(start=50, doublings=0.05, decibels=0.16)
#: The sample is a collage of this many windows each way, for a picture that has several times their pixels.
_WINDOWS, _WINDOW_SIDE, _LEAST_SAVING = 6, 128, 5


@dataclass(frozen=True)
class _Found:
    """What a search remembers of a candidate, whose symbols would take much memory."""

    quality: float
    data: bytes
    psnr: float


def _sample(pixels: np.ndarray) -> np.ndarray | None:
    if (
        min(pixels.shape[:2]) < _WINDOW_SIDE
        or pixels.shape[0] * pixels.shape[1] < _LEAST_SAVING * (_WINDOWS * _WINDOW_SIDE) ** 2
    ):
        return None
    shares = (np.arange(_WINDOWS) + 0.5) / _WINDOWS
    for axis in (0, 1):
        starts = (shares * (pixels.shape[axis] - _WINDOW_SIDE)).astype(int)
        pixels = pixels.take((starts[:, None] + np.arange(_WINDOW_SIDE)).ravel(), axis)
    return pixels


def _fit(subject: Subject, target: Target, start: float) -> _Found:
    def attempt(quality: float) -> _Found:
        candidate = subject.at(quality, target.effort)
        return _Found(quality, candidate.data, np.nan if target.psnr is None else candidate.psnr)

    scale = dataclasses.replace(_SCALE, start=start)
    if target.psnr is not None:
        return fit_psnr(attempt, lambda each: each.psnr, target.psnr, scale)
    return fit_size(
        attempt, lambda each: len(each.data), target.budget(subject.picture.width * subject.picture.height), scale
    )


def meet(subject: Subject, target: Target) -> bytes:
    """The file for a target with a `bpp` or a `psnr`. Each quicker search tells the slower one where to begin."""
    quick, start = dataclasses.replace(target, effort=DEFAULT_EFFORT), _SCALE.start
    if (sample := _sample(subject.picture.pixels)) is not None:
        start = _fit(
            Subject(subject.transforms, Picture(sample), [], subject.tune, searched=True), quick, start
        ).quality
    best = _fit(subject, quick, start)
    if target.effort > DEFAULT_EFFORT:
        best = _fit(subject, target, best.quality)
    if target.psnr is None:
        warn_if_over(len(best.data), target.budget(subject.picture.width * subject.picture.height))
    else:
        warn_if_under(best.psnr, target.psnr)
    return best.data
