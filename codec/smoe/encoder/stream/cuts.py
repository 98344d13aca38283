"""Noticing that a frame shows another scene than the one before."""

import numpy as np

from ..... import kernels

#: A frame is shrunk by the largest of these factors that leaves it this many pixels.
_FACTORS = (8, 4, 2)
_MIN_THUMBNAIL_PIXELS = 2000
#: At a cut, motion fails to explain this share of a frame's detail, and this much more than in the frame before.
#: So noise or very quick motion, which fail in every frame, make no key frames.
_MIN_NOVELTY = 0.75
_MIN_RISE = 0.3


class CutDetector:
    """Compares each frame of a video with the one before, on small copies of their luma."""

    def __init__(self) -> None:
        self._thumbnail: np.ndarray | None = None
        self._novelty = 0.0

    def is_cut(self, luma: np.ndarray) -> bool:
        """Take the next frame's `uint8` `luma`, whose sides are multiples of 8, and return whether a scene starts."""
        library = kernels.compiled()
        kernels.require(not any(side % _FACTORS[0] for side in luma.shape), "the luma has whole cells")
        factor = next((factor for factor in _FACTORS if luma.size >= factor**2 * _MIN_THUMBNAIL_PIXELS), 1)
        previous = self._thumbnail
        self._thumbnail = np.empty((luma.shape[0] // factor, luma.shape[1] // factor), np.uint8)
        library.smoe_thumbnail(luma, *luma.shape, factor, self._thumbnail)
        if previous is None:
            return False
        kernels.require(previous.shape == self._thumbnail.shape, "all frames have one size")
        least = max(_MIN_NOVELTY, self._novelty + _MIN_RISE)
        self._novelty = library.smoe_novelty(self._thumbnail, previous, *previous.shape)
        return self._novelty > least
