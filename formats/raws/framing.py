"""Black borders around a DNG's samples, for the sensors on which RawTherapee counts on them.

It crops any file of a camera that it knows as it would crop the camera's own, and measures a Canon's black level
where the masked border would be. Without borders, a Canon's DNG comes out nearly black and an X-Trans one pink.
"""

import numpy as np

from ..tiff import Directory, Field, Tag, longs
from .camera_names import maker_name
from .image import RawImage
from .sensor import X_TRANS
from .tags import DngTag

#: Only sensors with more samples than this get borders.
MIN_SAMPLES = 5_000_000


def margin_fields(tags: Directory, shape: tuple[int, ...], top: int, left: int) -> dict[int, Field]:
    """Build the `ActiveArea` tag that asks `add_borders` to restore a large Canon sensor's margins, or else no tag.

    `tags` gives the camera's make, and `shape` is that of the visible samples. `top` and `left` are the margins that
    were cut off. Such an area is told from an ordinary one by having exactly the size of the samples.
    """
    is_large_mosaic = len(shape) == 2 and shape[0] * shape[1] > MIN_SAMPLES
    has_plausible_margins = 0 < max(top, left) <= min(shape)
    if maker_name(tags.text(Tag.MAKE)) == "Canon" and is_large_mosaic and has_plausible_margins:
        return {DngTag.ACTIVE_AREA: longs(top, left, top + shape[0], left + shape[1])}
    return {}


def _border_widths(raw: RawImage) -> tuple[int, int]:
    """Return how many black rows to add above the samples of `raw` in its DNG, and how many columns to their left."""
    height, width = raw.samples.shape[:2]
    area = raw.tags.numbers(DngTag.ACTIVE_AREA)
    if area.size:
        if area.dtype.kind != "u":
            return 0, 0
        top, left = np.resize(area, 2).tolist()
        has_size_of_samples = area.tolist() == [top, left, top + height, left + width]
        return (top, left) if has_size_of_samples and top <= height and left <= width else (0, 0)
    is_large_x_trans = raw.pattern.shape == X_TRANS.shape and raw.samples.size > MIN_SAMPLES
    # The first opcode list counts its positions in the stored samples, which a border would shift.
    if is_large_x_trans and DngTag.OPCODE_LIST_1 not in raw.tags.fields:
        return len(X_TRANS), len(X_TRANS)
    return 0, 0


def add_borders(raw: RawImage) -> tuple[np.ndarray, Directory]:
    """Return the samples (height, width, channels) and tags for the DNG of `raw`, with any black borders added."""
    samples = np.atleast_3d(raw.samples)
    top, left = _border_widths(raw)
    if top == left == 0:
        return samples, raw.tags
    padded = np.pad(samples, ((top, 0), (left, 0), (0, 0)), constant_values=raw.black_level)
    return padded, raw.tags.changed({DngTag.ACTIVE_AREA: longs(top, left, *padded.shape[:2])})
