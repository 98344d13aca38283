"""Choosing the layer and the quality that meet a target. A search runs on a part of the picture first."""

import dataclasses
import math
from collections.abc import Callable
from functools import partial

from ...common.rate_control import Scale, Target, fit_psnr, fit_size, meets_size, warn_if_over, warn_if_under
from .modes import DEFAULT_QUALITY, Candidate, Estimate, Photograph

#: `quality` uses the latent below this quality, if the step is also this many times the base's typical residual.
_LATENT_QUALITY, _LATENT_RATIO = 60.0, 3.0
#: Searches may go further either way, in those same multiples.
_LATENT_RATIOS, _FINEST_QUALITY = (800.0, 1.5), 180.0
#: With wider steps than this, the residual layer only spoils the base.
_COARSEST_RESIDUAL = 16.0
#: Rates between which either layer may win.
_OVERLAP = (0.3, 1.0)
#: A size that misses the ceiling by more than this factor is no candidate, whatever a fit would add or save.
_NEAR = 1.25
_SLOPE_POINTS = 1.0


def _latent_scale(photo: Photograph, start: float) -> Scale:
    low, high = map(photo.quality_at, _LATENT_RATIOS)
    return Scale(photo.quality_at(start), doublings=0.17, decibels=0.3, low=low, high=high)


def residual_scale(photo: Photograph, start: float) -> Scale:
    low = min(photo.quality_at(_COARSEST_RESIDUAL), _LATENT_QUALITY)
    return Scale(start, doublings=0.05, decibels=0.55, low=low, high=_FINEST_QUALITY)


def _narrowed(scale: Scale, estimate: Callable[[float], Estimate], found: Estimate) -> Scale:
    """A scale that starts where the search on a part ended, with the slope of the size there."""
    slope = math.log2(estimate(found.quality + _SLOPE_POINTS).size / found.size) / _SLOPE_POINTS
    return dataclasses.replace(scale, start=found.quality, doublings=max(slope, scale.doublings / 4))


def _by_size(photo: Photograph, target: Target) -> Candidate:
    assert target.bpp is not None
    budget, effort = target.budget(photo.raw.samples.size), target.effort

    def is_near(size: int) -> bool:
        return budget / _NEAR <= size <= budget * _NEAR

    def search(
        attempt: Callable[[float, int], Candidate], estimate: Callable[[float], Estimate], scale: Scale
    ) -> Candidate:
        if photo.part is not None:
            scale = _narrowed(scale, estimate, fit_size(estimate, lambda each: each.size, budget, scale))
        return fit_size(lambda quality: attempt(quality, effort), lambda each: each.size, budget, scale)

    may_be_exact = target.bpp >= _OVERLAP[1] and (
        photo.part is None or photo.estimate_residual(math.inf).size <= budget * _NEAR
    )
    if may_be_exact and (exact := photo.lossless(effort)).size <= budget:
        return exact
    searches = [
        partial(
            search,
            partial(photo.by_latent, may_serve=is_near),
            photo.estimate_latent,
            _latent_scale(photo, 2.5 / target.bpp**0.5),
        ),
        partial(
            search,
            photo.by_residual,
            photo.estimate_residual,
            residual_scale(photo, photo.quality_at(4) + 10 * target.bpp),
        ),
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

    def search(
        attempt: Callable[[float, int], Candidate], estimate: Callable[[float], Estimate], scale: Scale
    ) -> Candidate:
        if photo.part is not None:
            scale = dataclasses.replace(scale, start=fit_psnr(estimate, lambda each: each.psnr(), floor, scale).quality)
        return fit_psnr(lambda quality: attempt(quality, effort), lambda each: each.psnr, floor, scale)

    # A uniform quantiser's error is its step over the root of 12.
    ratio = 12**0.5 * 10 ** (-floor / 20) / photo.typical_share
    found = [search(photo.by_latent, photo.estimate_latent, _latent_scale(photo, 2 * ratio))] if ratio > 1 else []
    if not found or found[0].psnr < floor or 8 * found[0].size > _OVERLAP[0] * photo.raw.samples.size:
        found.append(search(photo.by_residual, photo.estimate_residual, residual_scale(photo, photo.quality_at(ratio))))
    if found[-1].psnr < floor or ratio * photo.typical_share * (photo.raw.white_level - photo.raw.black_level) < 2:
        found.append(photo.lossless(effort))
    best = min(found, key=lambda each: (each.psnr < floor, each.size))
    warn_if_under(best.psnr, floor)
    return best


def choose(photo: Photograph, target: Target) -> Candidate:
    if target.bpp is not None:
        return _by_size(photo, target)
    if target.psnr is not None:
        return _by_psnr(photo, target)
    quality = DEFAULT_QUALITY if target.quality is None else target.quality
    by_latent = quality < min(_LATENT_QUALITY, photo.quality_at(_LATENT_RATIO))
    return (photo.by_latent if by_latent else photo.by_residual)(quality, target.effort)
