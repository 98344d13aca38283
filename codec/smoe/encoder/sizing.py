"""Rate control with few full encodes: the first guess is from a sample of the picture, and the last reuses passes."""

import dataclasses
from collections.abc import Callable
from functools import partial
from math import log2

import numpy as np

from ...common.rate_control import QualityScale, fit_size, meets_size
from .profiles import QUALITY_SCALE, CodedFrame, FrameEncoder, Profile
from .source import picture_planes

#: The sample is a collage of square patches of this side. They are whole blocks, and their seams cost little.
_PATCH = 128
#: The collage's size, in patches.
_COLLAGE_COLUMNS = 8
_MIN_COLLAGE_ROWS, _MAX_COLLAGE_ROWS = 2, 12
#: A collage is worth coding only if it is at most this share of the picture.
_MAX_COLLAGE_SHARE = 1 / 6
#: A patch's activity is measured on every so many pixels.
_ACTIVITY_STRIDE = 4
#: Once an attempt is within this share of the budget, only its final pass is repeated.
_NEAR_SHARE = 0.05
#: The first such repeat aims this share under the budget.
_UNDERSHOOT = 0.0125
#: The statistics of the earlier passes hold the size back, so it then follows the quality only this much as fast.
_RESUMED_SLOPE = 0.55


def encode_within_budget(
    encoder: FrameEncoder,
    size_of: Callable[[CodedFrame], int],
    budget: int,
    scale: QualityScale,
    previous: CodedFrame | None = None,
) -> CodedFrame:
    """Search for the highest quality at which `encoder`'s frame fits `budget` bytes, or else return the smallest frame.

    `size_of` gives the bytes that a coded frame takes in the file. `scale` says at which quality to start, and how the
    size follows the quality. `previous` is the frame before, if blocks may be copied from it.
    """

    def is_resumable(frame: CodedFrame) -> bool:
        """Tell whether `frame` is so near the budget that repeating only its final pass can close the gap."""
        return encoder.may_resume and abs(size_of(frame) - budget) <= _NEAR_SHARE * budget

    def coarse_size(frame: CodedFrame) -> int:
        """Return the frame's bytes, or exactly the budget if it is near enough to end the search with full encodes."""
        return budget if is_resumable(frame) else size_of(frame)

    frame = fit_size(partial(encoder.encode, previous=previous), coarse_size, budget, scale)
    if meets_size(size_of(frame), budget) or not is_resumable(frame):
        return frame
    slope = scale.doublings * _RESUMED_SLOPE
    start = frame.quality + log2(budget * (1 - _UNDERSHOOT) / size_of(frame)) / slope
    repeat_final_pass = partial(encoder.encode, previous=previous, resume=True)
    return fit_size(repeat_final_pass, size_of, budget, dataclasses.replace(scale, start=start, doublings=slope))


def _sample_collage(pixels: np.ndarray) -> np.ndarray | None:
    """Return a smaller picture made of patches of `pixels`, picked evenly from the flattest to the busiest.

    `pixels` is grey or RGB. Returns None if the picture is too small for a collage to save time.
    """
    rows, columns = (side // _PATCH for side in pixels.shape[:2])
    collage_rows = min(int(rows * columns * _MAX_COLLAGE_SHARE) // _COLLAGE_COLUMNS, _MAX_COLLAGE_ROWS)
    if collage_rows < _MIN_COLLAGE_ROWS:
        return None
    patches = pixels[: rows * _PATCH, : columns * _PATCH].reshape(rows, _PATCH, columns, _PATCH, -1).swapaxes(1, 2)
    green_or_grey = patches.shape[-1] // 2
    coarse = patches[:, :, ::_ACTIVITY_STRIDE, ::_ACTIVITY_STRIDE, green_or_grey].astype(np.float32)
    activity = sum(np.abs(np.diff(coarse, axis=axis)).sum((2, 3)) for axis in (2, 3))

    count = collage_rows * _COLLAGE_COLUMNS
    ranks = (2 * np.arange(count) + 1) * rows * columns // (2 * count)
    chosen = np.sort(np.argsort(activity, None, "stable")[ranks])
    collage = patches[np.divmod(chosen, columns)].reshape(collage_rows, _COLLAGE_COLUMNS, _PATCH, _PATCH, -1)
    return collage.swapaxes(1, 2).reshape(collage_rows * _PATCH, _COLLAGE_COLUMNS * _PATCH, *pixels.shape[2:])


def _payload_bytes(frame: CodedFrame) -> int:
    """Return the bytes in a coded frame's chunks, without the container's framing."""
    return sum(len(chunk.payload) for chunk in frame.chunks)


def initial_search_scale(pixels: np.ndarray, profile: Profile, budget: int) -> QualityScale:
    """Return the quality scale for a search that is to code `pixels` with `profile` in `budget` bytes.

    For a large picture, it starts at the quality at which a sample of patches meets its share of the budget.
    A quality scale says where a search starts, and how size and PSNR follow each point of quality.
    """
    collage = _sample_collage(pixels)
    if collage is None:
        return QUALITY_SCALE
    encoder = FrameEncoder(profile, picture_planes(collage))
    share = collage.size / pixels.size
    frame = fit_size(encoder.encode, _payload_bytes, max(int(budget * share), 1), QUALITY_SCALE)
    return dataclasses.replace(QUALITY_SCALE, start=frame.quality)
