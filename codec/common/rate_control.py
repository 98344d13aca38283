"""What an encoder is asked for, and the search for the quality that meets a size or a PSNR."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

from ...base.errors import TriptychError, check_range, warn

Result = TypeVar("Result")

MIN_QUALITY, MAX_QUALITY = 0.0, 100.0
DEFAULT_QUALITIES = {"rawmeta": 75.0, "slic": 60.0, "smoe": 50.0}
DEFAULT_KEY_INTERVAL = 50
MIN_EFFORT, DEFAULT_EFFORT, MAX_EFFORT = 1, 3, 9
_SIZE_SHARE, _SIZE_BYTES = 0.025, 15
_PSNR_MARGIN = 0.08
_MAX_ATTEMPTS = 16
_FINEST_QUALITY = 0.02


@dataclass(frozen=True)
class Target:
    """At most one of a quality, a ceiling on the bits per pixel, and a floor on the PSNR."""

    quality: float | None = None
    bpp: float | None = None
    psnr: float | None = None
    effort: int = DEFAULT_EFFORT

    def __post_init__(self) -> None:
        if sum(value is not None for value in (self.quality, self.bpp, self.psnr)) > 1:
            raise TriptychError("quality, bpp and psnr exclude one another", "give only one")
        check_range("the effort", self.effort, MIN_EFFORT, MAX_EFFORT)
        for name, low, high in (("quality", MIN_QUALITY, MAX_QUALITY), ("bpp", 1e-6, 1e6), ("psnr", 1, 200)):
            if (value := getattr(self, name)) is not None:
                check_range(f"the {name}", value, low, high)

    def budget(self, pixels: int) -> int:
        """`bpp` in whole bytes."""
        assert self.bpp is not None
        return int(self.bpp * pixels / 8)


@dataclass(frozen=True)
class Scale:
    """The range of qualities to search, where to begin, and about what one point of quality brings."""

    start: float
    doublings: float
    decibels: float
    low: float = MIN_QUALITY
    high: float = MAX_QUALITY


@dataclass(frozen=True)
class _Attempt:
    quality: float
    value: float


def _search(
    attempt: Callable[[float], Result],
    measure: Callable[[Result], float],
    window: tuple[float, float],
    scale: Scale,
    slope: float,
) -> tuple[Result | None, Result | None]:
    """The nearest results under and over `window`; or one within it, twice. `measure` must rise with quality."""
    goal, quality = sum(window) / 2, min(max(scale.start, scale.low), scale.high)
    sides: list[_Attempt | None] = [None, None]
    results: list[Result | None] = [None, None]
    for count in range(_MAX_ATTEMPTS):
        result = attempt(quality)
        current = _Attempt(quality, measure(result))
        if window[0] <= current.value <= window[1]:
            return result, result
        side = current.value > goal
        if (earlier := sides[side]) is not None:
            slope = max((current.value - earlier.value) / (current.quality - earlier.quality), slope / 4)
        sides[side], results[side] = current, result
        under, over = sides
        if under and over:
            if over.quality - under.quality < _FINEST_QUALITY:
                break
            # Interpolation can creep up on a kink, so it is kept further from the ends each time.
            margin = min(0.5, 0.01 * 2**count)
            share = min(max((goal - under.value) / (over.value - under.value), margin), 1 - margin)
            quality = under.quality + share * (over.quality - under.quality)
        else:
            step = (goal - current.value) / slope
            quality = min(max(quality + math.copysign(max(abs(step), _FINEST_QUALITY), step), scale.low), scale.high)
            if quality == current.quality:
                break
    return results[0], results[1]


def _least_size(budget: int) -> float:
    return min(budget * (1 - _SIZE_SHARE), budget - _SIZE_BYTES)


def meets_size(size: int, budget: int) -> bool:
    return _least_size(budget) <= size <= budget


def fit_size(attempt: Callable[[float], Result], size: Callable[[Result], int], budget: int, scale: Scale) -> Result:
    """The best result within `budget` bytes, or else the smallest."""
    window = math.log2(max(_least_size(budget), 0.25)), math.log2(budget + 0.5)
    under, over = _search(attempt, lambda result: math.log2(size(result)), window, scale, scale.doublings)
    return under if under is not None else over  # type: ignore[return-value]


def fit_psnr(attempt: Callable[[float], Result], psnr: Callable[[Result], float], floor: float, scale: Scale) -> Result:
    """The smallest result with at least `floor` dB, or else the best."""
    window = floor, floor + _PSNR_MARGIN
    under, over = _search(attempt, lambda result: min(psnr(result), 300), window, scale, scale.decibels)
    return over if over is not None else under  # type: ignore[return-value]


def warn_if_over(size: int, budget: int) -> None:
    if size > budget:
        warn(f"even the smallest file has {size:,} bytes, and the ceiling was {budget:,}")


def warn_if_under(psnr: float, floor: float) -> None:
    if psnr < floor:
        warn(f"even the best quality gives {psnr:.2f} dB, and {floor:g} were asked for")
