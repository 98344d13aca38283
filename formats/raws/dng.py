"""Writing DNG files, and the DNG tags that describe a sensor."""

from collections.abc import Sequence
from enum import IntEnum
from pathlib import Path

import numpy as np

from ..container import read_source
from ..tiff import (
    PHOTOMETRIC_CFA,
    PHOTOMETRIC_LINEAR_RAW,
    Directory,
    Field,
    Tag,
    Type,
    longs,
    picture_fields,
    read_directory,
    shorts,
    write_tiff,
)
from .image import RawImage


class DngTag(IntEnum):
    PROCESSING_SOFTWARE = 11
    CFA_DIMENSIONS = 33421
    CFA_PATTERN = 33422
    BACKWARD_VERSION = 50707
    UNIQUE_CAMERA_MODEL = 50708
    CFA_PLANE_COLOUR = 50710
    LINEARISATION_TABLE = 50712
    BLACK_DIMENSIONS = 50713
    BLACK_LEVEL = 50714
    WHITE_LEVEL = 50717
    DEFAULT_SCALE = 50718
    CROP_ORIGIN = 50719
    CROP_SIZE = 50720
    COLOUR_MATRIX = 50721
    AS_SHOT_NEUTRAL = 50728
    AS_SHOT_WHITE = 50729
    PRIVATE_DATA = 50740
    ILLUMINANT = 50778
    UNIQUE_ID = 50781
    ACTIVE_AREA = 50829
    OPCODE_LIST_1 = 51008


XYZ_TO_SRGB = np.array([[3.2406, -1.5372, -0.4986], [-0.9689, 1.8758, 0.0415], [0.0557, -0.2040, 1.0570]])
#: DNG's codes for filter colours. Sony's emerald has none; Adobe calls it cyan.
COLOUR_CODES = {"R": 0, "G": 1, "B": 2, "C": 3, "E": 3, "M": 4, "Y": 5, "W": 6}
_D65 = 21
_UNCOMPRESSED = 1
_OUR_MARK = "Triptych rawmeta"
_VERSION, _BACKWARD_VERSION = bytes([1, 4, 0, 0]), bytes([1, 1, 0, 0])


def mosaic_fields(pattern: np.ndarray, colours: str) -> dict[int, Field]:
    """`colours` has a letter for each colour that `pattern` numbers."""
    codes = np.array([COLOUR_CODES[letter] for letter in colours])
    fields = {
        DngTag.CFA_DIMENSIONS.value: shorts(*pattern.shape),
        DngTag.CFA_PATTERN.value: Field.of(Type.BYTE, codes[pattern].ravel()),
    }
    return fields if colours == "RGB" else fields | {DngTag.CFA_PLANE_COLOUR: Field.of(Type.BYTE, codes)}


def level_fields(black: np.ndarray, white: int, channels: int) -> dict[int, Field]:
    """`black` is (rows, columns, channels) over the cell in which it repeats."""
    cell = black[:1, :1] if (black == black[:1, :1]).all() else black
    return {
        DngTag.BLACK_DIMENSIONS: shorts(*cell.shape[:2]),
        DngTag.BLACK_LEVEL: shorts(*cell.ravel()),
        DngTag.WHITE_LEVEL: longs(*[white] * channels),
    }


def matrix_fields(xyz_to_camera: np.ndarray) -> dict[int, Field]:
    entries = np.rint(xyz_to_camera.ravel() * 10_000).astype("<i4")
    ratios = np.stack([entries, np.full_like(entries, 10_000)], 1)
    return {DngTag.COLOUR_MATRIX: Field(Type.SRATIONAL, ratios.tobytes()), DngTag.ILLUMINANT: shorts(_D65)}


def neutral_fields(neutral: Sequence[float] | np.ndarray) -> dict[int, Field]:
    return {DngTag.AS_SHOT_NEUTRAL: Field.of(Type.RATIONAL, neutral)}


def dng_bytes(raw: RawImage) -> bytes:
    """The visible area, uncompressed in one strip: the form that every editor reads."""
    samples = np.atleast_3d(raw.samples)
    photometric = PHOTOMETRIC_CFA if raw.pattern.size > 1 else PHOTOMETRIC_LINEAR_RAW
    camera = " ".join(raw.tags.text(tag) for tag in (Tag.MAKE, Tag.MODEL)).strip() or "Unknown camera"
    fields: dict[int, Field] = {
        Tag.DNG_VERSION: Field(Type.BYTE, _VERSION),
        DngTag.BACKWARD_VERSION: Field(Type.BYTE, _BACKWARD_VERSION),
        DngTag.UNIQUE_CAMERA_MODEL: Field.of_text(camera),
        Tag.ORIENTATION: shorts(1),
    }
    fields |= raw.tags.fields | picture_fields(samples.shape, 16, photometric, _UNCOMPRESSED, len(samples))
    fields[DngTag.PROCESSING_SOFTWARE] = Field.of_text(_OUR_MARK)
    return write_tiff(Directory(fields, raw.tags.children), [samples.astype("<u2", copy=False).tobytes()])


def is_our_dng(path: Path) -> bool:
    return read_directory(read_source(path)).text(DngTag.PROCESSING_SOFTWARE) == _OUR_MARK
