"""Meeting a size in few whole attempts: the first guess is made on a part of the picture, the last reuses passes."""

import dataclasses
from collections.abc import Callable
from functools import partial
from math import log2

import numpy as np

from ...common.rate_control import Scale, fit_size, meets_size
from .profiles import SCALE, CodedFrame, FrameFitter, Profile
from .source import planes_of

#: The part is a mosaic of square patches. They are whole blocks, and large enough that their seams cost little.
_PATCH = 128
_MOSAIC_COLUMNS, _MOSAIC_ROWS = 8, 12
#: A picture is worth a mosaic that is at most this share of it, with at least this many rows.
_MOST_SHARE, _LEAST_ROWS = 1 / 6, 2
#: An attempt within this share of the budget is resumed rather than repeated, and aims at this share under it.
_NEAR, _AIM = 0.05, 0.0125
#: The rates that the earlier passes taught hold the size back: it follows the quality only about half as fast.
_RESUMED_SLOPE = 0.55


def fit_budget(
    fitter: FrameFitter,
    size: Callable[[CodedFrame], int],
    budget: int,
    scale: Scale,
    previous: CodedFrame | None = None,
) -> CodedFrame:
    """The best frame whose `size` is within `budget`, or else the smallest."""

    def is_near(coded: CodedFrame) -> bool:
        return fitter.may_resume and abs(size(coded) - budget) <= _NEAR * budget

    coded = fit_size(
        partial(fitter.fit, previous=previous), lambda each: budget if is_near(each) else size(each), budget, scale
    )
    if meets_size(size(coded), budget) or not is_near(coded):
        return coded
    slope = scale.doublings * _RESUMED_SLOPE
    start = coded.quality + log2(budget * (1 - _AIM) / size(coded)) / slope
    resumed = partial(fitter.fit, previous=previous, resume=True)
    return fit_size(resumed, size, budget, dataclasses.replace(scale, start=start, doublings=slope))


def _mosaic(pixels: np.ndarray) -> np.ndarray | None:
    """Patches that are spread evenly from the flattest to the busiest, if the picture has enough of them."""
    rows, columns = (side // _PATCH for side in pixels.shape[:2])
    mosaic_rows = min(int(rows * columns * _MOST_SHARE) // _MOSAIC_COLUMNS, _MOSAIC_ROWS)
    if mosaic_rows < _LEAST_ROWS:
        return None
    patches = pixels[: rows * _PATCH, : columns * _PATCH].reshape(rows, _PATCH, columns, _PATCH, -1).swapaxes(1, 2)
    coarse = patches[:, :, ::4, ::4, patches.shape[-1] // 2].astype(np.float32)
    activity = sum(np.abs(np.diff(coarse, axis=axis)).sum((2, 3)) for axis in (2, 3))
    count = mosaic_rows * _MOSAIC_COLUMNS
    chosen = np.argsort(activity, None, "stable")[(2 * np.arange(count) + 1) * rows * columns // (2 * count)]
    mosaic = patches[np.divmod(np.sort(chosen), columns)].reshape(mosaic_rows, _MOSAIC_COLUMNS, _PATCH, _PATCH, -1)
    return mosaic.swapaxes(1, 2).reshape(mosaic_rows * _PATCH, _MOSAIC_COLUMNS * _PATCH, *pixels.shape[2:])


def _payload(coded: CodedFrame) -> int:
    return sum(len(chunk.payload) for chunk in coded.chunks)


def scale_for(pixels: np.ndarray, profile: Profile, budget: int) -> Scale:
    """Where to begin the search for planes of `budget` bytes."""
    if (mosaic := _mosaic(pixels)) is None:
        return SCALE
    fitter, share = FrameFitter(profile, planes_of(mosaic)), mosaic.size / pixels.size
    found = fit_size(fitter.fit, _payload, max(int(budget * share), 1), SCALE)
    return dataclasses.replace(SCALE, start=found.quality)
