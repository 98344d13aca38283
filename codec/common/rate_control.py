"""What an encoder is asked for, and the search for the quality that meets a size, a PSNR or a score."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, TypeVar

from ...base.errors import TriptychError, check_range, warn

Result = TypeVar("Result")

MIN_QUALITY, MAX_QUALITY = 0.0, 100.0
DEFAULT_QUALITIES = {"rawmeta": 75.0, "slic": 60.0, "smoe": 50.0}
#: The frames from one key frame of a video to the next.
DEFAULT_KEY_INTERVAL = 50
MIN_EFFORT, DEFAULT_EFFORT, MAX_EFFORT = 1, 3, 9
#: A file meets its budget if it falls short of it by no more than this share, or this many bytes.
_SIZE_TOLERANCE_SHARE = 0.025
_SIZE_TOLERANCE_BYTES = 15
#: A result meets its PSNR if it is no more than this many dB above it.
_PSNR_TOLERANCE = 0.08
#: What stands for the infinite PSNR of a lossless result, so that the search can interpolate.
_LOSSLESS_PSNR = 300
#: A result meets its SSIMULACRA 2 score if it lies between these many points above it. The first allows for the
#: differences between programs that measure it.
_SCORE_MARGIN, _SCORE_TOLERANCE = 0.02, 0.9
#: The score of a perfect picture, and the least distance from it that the search tells apart.
PERFECT_SCORE = 100.0
_LEAST_SCORE_DISTANCE = 0.01
_MAX_ATTEMPTS = 16
#: The search does not tell apart qualities that are closer than this.
_MIN_QUALITY_STEP = 0.02
_TARGET_RANGES = {
    "quality": (MIN_QUALITY, MAX_QUALITY),
    "bpp": (1e-6, 1e6),
    "psnr": (1, 200),
    "ssimulacra2": (0, PERFECT_SCORE),
}


@dataclass(frozen=True)
class Target:
    """What an encoder is asked for: an effort, and at most one of a quality, a ceiling on bpp and a floor on PSNR."""

    quality: float | None = None
    bpp: float | None = None
    psnr: float | None = None
    effort: int = DEFAULT_EFFORT

    def __post_init__(self) -> None:
        if len(self.given) > 1:
            raise TriptychError(f"{' and '.join(self.given)} exclude one another", "give only one")
        check_range("the effort", self.effort, MIN_EFFORT, MAX_EFFORT)
        for name in self.given:
            check_range(f"the {name}", getattr(self, name), *_TARGET_RANGES[name])

    @property
    def given(self) -> list[str]:
        """The names of those of the quality, the ceiling and the floors that are given."""
        return [name for name in _TARGET_RANGES if getattr(self, name, None) is not None]

    def budget(self, pixels: int) -> int:
        """Return the most bytes that the target's `bpp` allows for a picture of so many `pixels`."""
        if self.bpp is None:
            raise ValueError("only a target with a bpp has a budget")
        return int(self.bpp * pixels / 8)


@dataclass(frozen=True)
class ScoreTarget(Target):
    """A target for an encoder that can also be asked for a floor on SSIMULACRA 2, in place of the other three."""

    ssimulacra2: float | None = None


@dataclass(frozen=True)
class QualityScale:
    """What the search needs to know of a codec's scale of quality."""

    #: The quality to try first.
    start: float
    #: About what one more point of quality adds to the base-2 logarithm of the size, and to the PSNR.
    doublings: float
    decibels: float
    #: The range of qualities to search.
    low: float = MIN_QUALITY
    high: float = MAX_QUALITY


@dataclass(frozen=True)
class _Attempt(Generic[Result]):
    """One encoding that the search has tried."""

    quality: float
    #: Its log size, its PSNR or its score's level, whichever the search is for.
    value: float
    result: Result


def _interpolate(under: _Attempt[Result], over: _Attempt[Result], goal: float, attempt_index: int) -> float:
    """Return the quality to try next, between the attempts whose values were `under` and `over` the `goal`.

    Linear interpolation can creep up on a kink, so a later `attempt_index` keeps it further from both ends.
    """
    margin = min(0.5, 0.01 * 2**attempt_index)
    share = min(max((goal - under.value) / (over.value - under.value), margin), 1 - margin)
    return under.quality + share * (over.quality - under.quality)


def _extrapolate(last: _Attempt[Result], goal: float, slope: float, scale: QualityScale) -> float:
    """Return the quality to try next, within `scale`, if the value moves from `last` to `goal` by `slope` a point."""
    step = (goal - last.value) / slope
    step = math.copysign(max(abs(step), _MIN_QUALITY_STEP), step)
    return min(max(last.quality + step, scale.low), scale.high)


def _search(
    encode: Callable[[float], Result],
    measure: Callable[[Result], float],
    window: tuple[float, float],
    scale: QualityScale,
    slope: float,
    prefer_under: bool,
) -> Result:
    """Search `scale` for a quality at which `measure(encode(quality))` lies in `window`, and return that encoding.

    The measure must rise with quality, by about `slope` a point. If no attempt lands in the window, the result is the
    nearest one under it if `prefer_under`, or else over it. Only if that side has none is it from the other.
    """
    goal = sum(window) / 2
    quality = min(max(scale.start, scale.low), scale.high)
    under: _Attempt[Result] | None = None
    over: _Attempt[Result] | None = None
    for attempt_index in range(_MAX_ATTEMPTS):
        result = encode(quality)
        current = _Attempt(quality, measure(result), result)
        if window[0] <= current.value <= window[1]:
            return result
        if current.value > goal:
            earlier, over = over, current
        else:
            earlier, under = under, current
        if earlier is not None:
            slope = max((current.value - earlier.value) / (current.quality - earlier.quality), slope / 4)
        del earlier  # Its result may be large.
        if under and over:
            if over.quality - under.quality < _MIN_QUALITY_STEP:
                break
            quality = _interpolate(under, over, goal, attempt_index)
        else:
            quality = _extrapolate(current, goal, slope, scale)
            if quality == current.quality:
                break
    preferred = under if prefer_under else over
    return (preferred or current).result


def _least_size(budget: int) -> float:
    """Return the smallest size, in bytes, that is close enough to a `budget` of bytes for the search to stop."""
    return min(budget * (1 - _SIZE_TOLERANCE_SHARE), budget - _SIZE_TOLERANCE_BYTES)


def meets_size(size: int, budget: int) -> bool:
    """Return whether `size` bytes are within `budget`, and so close to it that no further search is needed."""
    return _least_size(budget) <= size <= budget


def fit_size(
    encode: Callable[[float], Result], size: Callable[[Result], int], budget: int, scale: QualityScale
) -> Result:
    """Search `scale` for the best encoding within `budget` bytes, and return it, or else the smallest.

    `encode` makes an encoding at a given quality, and `size` returns an encoding's bytes.
    """
    window = math.log2(max(_least_size(budget), 0.25)), math.log2(budget + 0.5)
    return _search(encode, lambda result: math.log2(size(result)), window, scale, scale.doublings, prefer_under=True)


def fit_psnr(
    encode: Callable[[float], Result], psnr: Callable[[Result], float], floor: float, scale: QualityScale
) -> Result:
    """Search `scale` for the smallest encoding of at least `floor` dB, and return it, or else the best.

    `encode` makes an encoding at a given quality, and `psnr` returns an encoding's PSNR.
    """

    def finite_psnr(result: Result) -> float:
        return min(psnr(result), _LOSSLESS_PSNR)

    return _search(encode, finite_psnr, (floor, floor + _PSNR_TOLERANCE), scale, scale.decibels, prefer_under=False)


def score_level(score: float) -> float:
    """Put a SSIMULACRA 2 `score` on a scale that rises about evenly with quality: minus the log of what it lacks."""
    return -math.log(max(PERFECT_SCORE - score, _LEAST_SCORE_DISTANCE))


def fit_score(
    encode: Callable[[float], Result], score: Callable[[Result], float], floor: float, scale: QualityScale, slope: float
) -> Result:
    """Search `scale` for the smallest encoding whose SSIMULACRA 2 is at least `floor`, and return it, or else the best.

    `encode` makes an encoding at a given quality, and `score` returns an encoding's score. `slope` is about what one
    more point of quality adds to its `score_level`.
    """
    # Near a perfect score, a whole point would be many points of quality.
    tolerance = min(_SCORE_TOLERANCE, _SCORE_MARGIN + (PERFECT_SCORE - floor) / 10)
    window = score_level(floor + _SCORE_MARGIN), score_level(floor + tolerance)
    return _search(encode, lambda result: score_level(score(result)), window, scale, slope, prefer_under=False)


def warn_if_over(size: int, budget: int) -> None:
    """Warn if the smallest file that could be made, of `size` bytes, is over the `budget` of bytes."""
    if size > budget:
        warn(f"even the smallest file has {size:,} bytes, and the ceiling was {budget:,}")


def warn_if_under(psnr: float, floor: float) -> None:
    """Warn if the best `psnr` that could be reached is under the `floor` that was asked for, both in dB."""
    if psnr < floor:
        warn(f"even the best quality gives {psnr:.2f} dB, and {floor:g} were asked for")
