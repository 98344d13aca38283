"""Black borders around a DNG's samples, for the sensors on which RawTherapee counts on them.

It crops any file of a camera that it knows as it would crop the camera's own, and measures a Canon's black level
where the masked border would be. Without borders, a Canon's DNG comes out nearly black and an X-Trans one pink.
"""

import numpy as np

from ..tiff import Directory, Field, Tag, longs
from .camera_names import maker_of
from .image import RawImage
from .sensor import X_TRANS
from .tags import DngTag

#: The sensors concerned have more samples than this.
MIN_SAMPLES = 5_000_000


def margin_fields(tags: Directory, shape: tuple[int, ...], top: int, left: int) -> dict[int, Field]:
    """For a Canon, the active area in the source's frame. That it has the samples' own size tells it from others."""
    wanted = maker_of(tags.text(Tag.MAKE)) == "Canon" and len(shape) == 2 and shape[0] * shape[1] > MIN_SAMPLES
    area = longs(top, left, top + shape[0], left + shape[1])
    return {DngTag.ACTIVE_AREA: area} if wanted and 0 < max(top, left) <= min(shape) else {}


def _margins(raw: RawImage) -> tuple[int, int]:
    height, width = raw.samples.shape[:2]
    if (area := raw.tags.numbers(DngTag.ACTIVE_AREA)).size:
        top, left = (int(each) for each in np.resize(area, 2)) if area.dtype.kind == "u" else (0, 0)
        beyond = area.tolist() == [top, left, top + height, left + width] and top <= height and left <= width
        return (top, left) if beyond else (0, 0)
    x_trans = raw.pattern.shape == X_TRANS.shape and raw.samples.size > MIN_SAMPLES
    cell = len(X_TRANS) if x_trans and DngTag.OPCODE_LIST_1 not in raw.tags.fields else 0
    return cell, cell


def framed(raw: RawImage) -> tuple[np.ndarray, Directory]:
    """The samples to store, (height, width, channels), and their tags."""
    samples, (top, left) = np.atleast_3d(raw.samples), _margins(raw)
    if not top + left:
        return samples, raw.tags
    padded = np.pad(samples, ((top, 0), (left, 0), (0, 0)), constant_values=raw.black_level)
    return padded, raw.tags.changed({DngTag.ACTIVE_AREA: longs(top, left, *padded.shape[:2])})
