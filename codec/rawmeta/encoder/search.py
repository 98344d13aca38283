"""Choosing the layer and the quality that meet a target. A search runs on an excerpt of the picture first.

A step ratio is a quantiser step over the base's typical residual.
"""

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from ...common.rate_control import QualityScale, Target, fit_psnr, fit_size, meets_size, warn_if_over, warn_if_under
from .sidecar_encoder import DEFAULT_QUALITY, Candidate, Estimate, SidecarEncoder

#: A given quality uses the latent if it is under `_MAX_LATENT_QUALITY` and its step ratio is over `_MIN_LATENT_RATIO`.
_MAX_LATENT_QUALITY = 60.0
_MIN_LATENT_RATIO = 3.0
#: The step ratios between which a search may move the latent.
_COARSEST_LATENT_RATIO = 800.0
_FINEST_LATENT_RATIO = 1.5
#: At a higher step ratio than this, the residual layer only spoils the base.
_COARSEST_RESIDUAL_RATIO = 16.0
_FINEST_RESIDUAL_QUALITY = 180.0
#: In bits a sample. Between these two rates either layer may win.
_LATENT_WINS_BELOW = 0.3
_RESIDUAL_WINS_FROM = 1.0
#: A size that misses the ceiling by more than this factor is no candidate, whatever a fit would add or save.
_NEAR_FACTOR = 1.25
#: The slope of the size is measured over this many points of quality.
_SLOPE_POINTS = 1.0
#: Lossless coding is tried as well if a PSNR needs a step of fewer sample values than this.
_NEARLY_LOSSLESS_STEP = 2


def _latent_search_range(encoder: SidecarEncoder, start_ratio: float) -> QualityScale:
    """Describe the qualities that a search of the latent may try.

    It starts where the quantiser step is `start_ratio` times the base's typical residual.
    """
    return QualityScale(
        encoder.quality_at_ratio(start_ratio),
        doublings=0.17,
        decibels=0.3,
        low=encoder.quality_at_ratio(_COARSEST_LATENT_RATIO),
        high=encoder.quality_at_ratio(_FINEST_LATENT_RATIO),
    )


def residual_search_range(encoder: SidecarEncoder, start_quality: float) -> QualityScale:
    """Describe the qualities that a search of the residual layer may try, starting at `start_quality`."""
    lowest = min(encoder.quality_at_ratio(_COARSEST_RESIDUAL_RATIO), _MAX_LATENT_QUALITY)
    return QualityScale(start_quality, doublings=0.05, decibels=0.55, low=lowest, high=_FINEST_RESIDUAL_QUALITY)


@dataclass(frozen=True)
class _LayerSearch:
    """A search for the quality at which one layer meets a target."""

    #: It codes the whole picture at a quality.
    encode: Callable[[float], Candidate]
    #: It codes only the excerpt, and is used if `has_excerpt`.
    estimate: Callable[[float], Estimate]
    has_excerpt: bool
    qualities: QualityScale

    def for_size(self, budget: int) -> Candidate:
        """Find this layer's best sidecar of at most `budget` bytes, or else its smallest.

        A search on the excerpt gives the quality to start from, and the slope of the size there.
        """
        qualities = self.qualities
        if self.has_excerpt:
            rough = fit_size(self.estimate, lambda estimate: estimate.size, budget, qualities)
            slope = math.log2(self.estimate(rough.quality + _SLOPE_POINTS).size / rough.size) / _SLOPE_POINTS
            slope = max(slope, qualities.doublings / 4)
            qualities = dataclasses.replace(qualities, start=rough.quality, doublings=slope)
        return fit_size(self.encode, lambda candidate: candidate.size, budget, qualities)

    def for_psnr(self, floor: float) -> Candidate:
        """Find this layer's smallest sidecar with a PSNR of at least `floor` dB, or else its best."""
        qualities = self.qualities
        if self.has_excerpt:
            rough = fit_psnr(self.estimate, lambda estimate: estimate.psnr(), floor, qualities)
            qualities = dataclasses.replace(qualities, start=rough.quality)
        return fit_psnr(self.encode, lambda candidate: candidate.psnr, floor, qualities)


def _latent_search(
    encoder: SidecarEncoder, effort: int, start_ratio: float, is_useful_size: Callable[[int], bool] = lambda size: True
) -> _LayerSearch:
    """Set up a search of the latent, from a quantiser step of `start_ratio` times the base's typical residual.

    To save time, an attempt gets no output filter if its size in bytes fails `is_useful_size`.
    """
    encode = partial(encoder.encode_with_latent, effort=effort, is_useful_size=is_useful_size)
    qualities = _latent_search_range(encoder, start_ratio)
    return _LayerSearch(encode, encoder.estimate_latent, encoder.excerpt is not None, qualities)


def _residual_search(encoder: SidecarEncoder, effort: int, start_quality: float) -> _LayerSearch:
    """Set up a search of the residual layer that starts at `start_quality`."""
    encode = partial(encoder.encode_with_residual, effort=effort)
    qualities = residual_search_range(encoder, start_quality)
    return _LayerSearch(encode, encoder.estimate_residual, encoder.excerpt is not None, qualities)


def _search_for_size(encoder: SidecarEncoder, bpp: float, budget: int, effort: int) -> Candidate:
    """Find the best sidecar of at most `budget` bytes, which is `bpp` bits a sample; or warn and give the smallest.

    It is lossless if that fits. Otherwise the layer that suits the rate is searched, and the other if it might win.
    """

    def is_near_budget(size: int) -> bool:
        return budget / _NEAR_FACTOR <= size <= budget * _NEAR_FACTOR

    lossless_may_fit = bpp >= _RESIDUAL_WINS_FROM and (
        encoder.excerpt is None or encoder.estimate_residual(math.inf).size <= budget * _NEAR_FACTOR
    )
    if lossless_may_fit:
        lossless = encoder.encode_lossless(effort)
        if lossless.size <= budget:
            return lossless

    # Both starts are rules of thumb, which only save attempts.
    latent = _latent_search(encoder, effort, 2.5 / bpp**0.5, is_near_budget)
    residual = _residual_search(encoder, effort, encoder.quality_at_ratio(4) + 10 * bpp)
    first, second = (latent, residual) if bpp < _RESIDUAL_WINS_FROM else (residual, latent)
    candidates = [first.for_size(budget)]
    either_may_win = _LATENT_WINS_BELOW < bpp < _RESIDUAL_WINS_FROM
    if either_may_win or not meets_size(candidates[0].size, budget):
        candidates.append(second.for_size(budget))

    fitting = [candidate for candidate in candidates if candidate.size <= budget]
    if not fitting:
        smallest = min(candidates, key=lambda candidate: candidate.size)
        warn_if_over(smallest.size, budget)
        return smallest
    return max(fitting, key=lambda candidate: (meets_size(candidate.size, budget), candidate.psnr))


def _search_for_psnr(encoder: SidecarEncoder, floor: float, effort: int) -> Candidate:
    """Find the smallest sidecar with a PSNR of at least `floor` dB: by the latent, the residual layer or losslessly."""
    raw = encoder.raw
    # A uniform quantiser's error is its step over the root of 12.
    step_ratio = 12**0.5 * 10 ** (-floor / 20) / encoder.typical_residual_share
    candidates = []
    latent_wins = False
    if step_ratio > 1:
        latent = _latent_search(encoder, effort, 2 * step_ratio).for_psnr(floor)
        candidates.append(latent)
        latent_wins = latent.psnr >= floor and 8 * latent.size <= _LATENT_WINS_BELOW * raw.samples.size
    if not latent_wins:
        candidates.append(_residual_search(encoder, effort, encoder.quality_at_ratio(step_ratio)).for_psnr(floor))
    step_in_samples = step_ratio * encoder.typical_residual_share * (raw.white_level - raw.black_level)
    if candidates[-1].psnr < floor or step_in_samples < _NEARLY_LOSSLESS_STEP:
        candidates.append(encoder.encode_lossless(effort))
    best = min(candidates, key=lambda candidate: (candidate.psnr < floor, candidate.size))
    warn_if_under(best.psnr, floor)
    return best


def encode_to_target(encoder: SidecarEncoder, target: Target) -> Candidate:
    """Make the sidecar that meets `target`: a ceiling on the size, a floor on the PSNR, or else a quality."""
    if target.bpp is not None:
        return _search_for_size(encoder, target.bpp, target.budget(encoder.raw.samples.size), target.effort)
    if target.psnr is not None:
        return _search_for_psnr(encoder, target.psnr, target.effort)
    quality = DEFAULT_QUALITY if target.quality is None else target.quality
    if quality < min(_MAX_LATENT_QUALITY, encoder.quality_at_ratio(_MIN_LATENT_RATIO)):
        return encoder.encode_with_latent(quality, target.effort)
    return encoder.encode_with_residual(quality, target.effort)
