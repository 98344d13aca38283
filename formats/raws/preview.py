"""The preview in a DNG: the guide itself, or a small sRGB picture of the raw that is made without LibRaw."""

import math
from dataclasses import dataclass

import numpy as np

from ...base.errors import TriptychError
from ...base.threads import in_threads
from .. import jpeg_markers
from ..tiff import Tag
from .image import RawImage
from .tags import DngTag

#: From CIE XYZ under D65 to linear sRGB.
XYZ_TO_SRGB = np.array([[3.2406, -1.5372, -0.4986], [-0.9689, 1.8758, 0.0415], [0.0557, -0.2040, 1.0570]])
_GAMMA = 2.2
#: The number of rows of the small picture that a thread computes at a time.
_STRIP_ROWS = 64
#: The least sum that a row of the colour matrix is divided by.
_MIN_ROW_SUM = 1e-3
#: By how much a guide's ratio of width to height may differ from its raw's. Cameras crop a few samples at each edge.
_MAX_ASPECT_DIFFERENCE = 0.02
#: Where a JPEG's frame header has the sampling factors of its three components.
_SAMPLING_FACTORS = slice(7, None, 3)
#: For the factors that TIFF can describe, the chroma subsampling across and down.
_SUBSAMPLINGS = {b"\x11\x11\x11": (1, 1), b"\x21\x11\x11": (2, 1), b"\x22\x11\x11": (2, 2)}
_ICC_PREFIX = b"ICC_PROFILE\0"


@dataclass(frozen=True)
class Preview:
    """A baseline JPEG in YCbCr, with what a TIFF directory must say of it."""

    jpeg: bytes
    height: int
    width: int
    #: By how much the chroma is subsampled, across and down.
    subsampling: tuple[int, int]
    is_srgb: bool = True


def _has_proportions_of(raw: RawImage, height: int, width: int) -> bool:
    """Return whether a picture of `height` by `width` has the shape of the samples of `raw`, or of its default crop."""
    sizes = [raw.samples.shape[1::-1], raw.tags.numbers(DngTag.CROP_SIZE).tolist()]
    aspects = [size[0] / size[1] for size in sizes if len(size) == 2 and min(size) > 0]
    return any(abs(width / height / aspect - 1) <= _MAX_ASPECT_DIFFERENCE for aspect in aspects)


def _picture_alone(jpeg: bytes) -> bytes:
    """Return the first picture of the file `jpeg` with its colour profile, and without other metadata or a trailer."""
    kept = []
    for segment in jpeg_markers.image_segments(jpeg):
        is_coded_part = segment.marker < jpeg_markers.APP0 and segment.marker != jpeg_markers.EOI
        if is_coded_part or jpeg.startswith(_ICC_PREFIX, segment.payload_start):
            kept.append(jpeg[segment.start : segment.end])
    return b"".join([jpeg_markers.START_OF_IMAGE, *kept, jpeg_markers.END_OF_IMAGE])


def guide_as_preview(raw: RawImage, guide: bytes, min_side: int) -> Preview | None:
    """Return the picture file `guide` as the preview of `raw`, or None if it cannot serve.

    It must be a baseline JPEG in YCbCr with the raw's proportions and orientation. Its longer side must be at least
    `min_side`, or half of the raw's, since a rendered thumbnail would otherwise be the better preview.
    """
    from ..pictures import jpeg, jpeg_segments

    if not guide.startswith(jpeg_markers.SIGNATURE):
        return None
    try:
        metadata, (width, height) = jpeg.describe(guide)
    except TriptychError:
        return None
    segments = jpeg_segments.segments_of(guide)
    frame = next((bytes(payload) for marker, payload in segments if marker == jpeg_markers.SOF0), b"")
    subsampling = _SUBSAMPLINGS.get(frame[_SAMPLING_FACTORS])
    # Adobe's segment ends with the colour transform, where 0 means RGB. Without one, the components' names tell.
    is_rgb = any(marker == jpeg_markers.APP14 and payload[-1:] == b"\0" for marker, payload in segments)
    is_rgb = is_rgb or jpeg_segments.frame_of(segments).component_ids == b"RGB"
    is_large = min(width, height) > 0 and max(width, height) >= min(min_side, max(raw.samples.shape[:2]) // 2)
    is_turned_alike = metadata.orientation == raw.tags.integer(Tag.ORIENTATION, 1)
    if subsampling is None or is_rgb or not (is_large and is_turned_alike and _has_proportions_of(raw, height, width)):
        return None
    return Preview(_picture_alone(guide), height, width, subsampling, is_srgb=not metadata.icc)


def _block_means(raw: RawImage, max_side: int) -> np.ndarray:
    """Shrink `raw` to at most `max_side` pixels each way, by averaging each colour over square blocks of whole cells.

    The result is `float32` (rows, columns, colours), in the camera's colours and the units of the samples.
    """
    samples = np.atleast_3d(raw.samples)
    period = math.lcm(*raw.pattern.shape)
    block_side = -(-max(samples.shape[:2]) // (max_side * period)) * period
    if min(samples.shape[:2]) < block_side:
        padding = [(0, max(block_side - length, 0)) for length in samples.shape[:2]]
        samples = np.pad(samples, [*padding, (0, 0)], "wrap")
    rows, columns = (length // block_side for length in samples.shape[:2])
    blocks = samples[: rows * block_side, : columns * block_side].reshape(rows, block_side, columns, block_side, -1)
    cell = raw.pattern if raw.channels == 1 else np.zeros_like(raw.pattern)
    sums = np.zeros((cell.max() + 1, rows, columns, raw.channels), np.float32)
    counts = np.bincount(cell.ravel()) * block_side**2 // cell.size

    def sum_strip(top: int) -> None:
        """Add the samples of one strip of blocks, from block row `top` on, to the sums of their colours."""
        strip = slice(top, top + _STRIP_ROWS)
        for y, row_colours in enumerate(cell):
            column_sums = blocks[strip, y :: len(cell)].sum(1, np.uint32)
            for x in range(block_side):
                sums[row_colours[x % len(row_colours)], strip] += column_sums[:, :, x]

    in_threads(sum_strip, range(0, rows, _STRIP_ROWS))
    return np.dstack([total / np.float32(count) for total, count in zip(sums, counts, strict=True) if count])


def thumbnail(raw: RawImage, max_side: int) -> np.ndarray:
    """Render `raw` as `uint8` sRGB (rows, columns, 3), at most `max_side` pixels each way and not rotated.

    The picture is grey unless the raw has three colours and a valid white balance.
    """
    light = (_block_means(raw, max_side) - raw.black_level) / (raw.white_level - raw.black_level)
    neutral = raw.tags.numbers(DngTag.AS_SHOT_NEUTRAL, 1, 1, 1)
    xyz_to_camera = raw.tags.numbers(DngTag.COLOUR_MATRIX)
    if light.shape[2] == len(neutral) == 3 and (neutral > 0).all():
        light = (light * (neutral[1] / neutral).astype(np.float32)).clip(0, 1)
        if xyz_to_camera.size == 9 and np.isfinite(xyz_to_camera).all():
            srgb_to_camera = xyz_to_camera.reshape(3, 3) @ np.linalg.inv(XYZ_TO_SRGB)
            # With rows that sum to one, the matrix keeps the balanced greys grey.
            srgb_to_camera = srgb_to_camera / srgb_to_camera.sum(1, keepdims=True).clip(_MIN_ROW_SUM)
            light = light @ np.linalg.pinv(srgb_to_camera).T.astype(np.float32)
    else:
        light = light.mean(2, keepdims=True).repeat(3, 2)
    return np.rint(255 * light.clip(0, 1) ** (1 / _GAMMA)).astype(np.uint8)
