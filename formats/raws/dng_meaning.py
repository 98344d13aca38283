"""What a DNG means by the rules of its specification. tifffile parses it, so that our own parser is checked too.

A `page` here is a `tifffile.TiffPage`: one directory of the file, with its picture.
"""

import io
import logging
from contextlib import suppress
from typing import Any

import numpy as np
import tifffile

from ...base.errors import TriptychError
from ..tiff import PHOTOMETRIC_CFA, PHOTOMETRIC_LINEAR_RAW, Directory, Field, Tag, Type
from . import meaning
from .meaning import WINDOW, Meaning, Tolerance, patch_positions, small_rendering
from .opcodes import apply_leading_curves, dead_pixel_value, read_opcodes
from .sensor import KEEP_RAW_REMEDY
from .tags import ILLUMINANT_DATA, OPCODE_LISTS, SENSOR_TAGS, DngTag

_CALIBRATION_TAGS = (
    *range(50722, 50728),  # ColorMatrix2, CameraCalibration1 and 2, ReductionMatrix1 and 2, AnalogBalance
    *(50778, 50779),  # CalibrationIlluminant1 and 2
    *(50964, 50965),  # ForwardMatrix1 and 2
    *range(52529, 52533),  # The third illuminant and its matrices
    *ILLUMINANT_DATA,
)
_PROFILE_TAGS = (
    *range(50937, 50941),  # The hue and saturation maps, and ProfileToneCurve
    *(50981, 50982),  # The look table
    *(52537, 52543, 52551),  # ProfileHueSatMapData3, RGBTables, ProfileDynamicRange
)
#: Groups of tags whose values must be identical, by the name under which a difference is reported.
_IDENTICAL_TAGS = {
    "black level of rows and columns": (DngTag.BLACK_OF_ROWS, DngTag.BLACK_OF_COLUMNS),
    "pixel aspect or user crop": (DngTag.DEFAULT_SCALE, DngTag.USER_CROP),
    "white point": (DngTag.AS_SHOT_WHITE,),
    "calibration": _CALIBRATION_TAGS,
    "baseline exposure": (DngTag.BASELINE_EXPOSURE, DngTag.BASELINE_EXPOSURE_OFFSET),
    "camera profile": _PROFILE_TAGS,
    "gain table": (DngTag.GAIN_TABLE, DngTag.GAIN_TABLE_2),
}
_JPEG_TABLES = 347
#: Tags of type UNDEFINED that mean the same in either byte order, or are not copied to a rebuilt DNG.
_BYTE_ORDER_FREE_TAGS = {
    *(_JPEG_TABLES, Tag.XMP, Tag.IPTC, Tag.PHOTOSHOP, Tag.ICC, DngTag.PRIVATE_DATA, *OPCODE_LISTS),
    *(DngTag.ORIGINAL_RAW_FILE, DngTag.AS_SHOT_ICC_PROFILE, DngTag.CURRENT_ICC_PROFILE),
}
#: A curve that is applied to the samples rounds them to 16 bits.
_TOLERANCES = {meaning.RENDERING: Tolerance(relative=0.002, absolute=0.0002)}
#: A lossless JPEG has this start-of-frame marker (SOF3) within its first bytes.
_LOSSLESS_FRAME_MARKER = b"\xff\xc3"
_JPEG_HEADER_BYTES = 4096

logging.getLogger("tifffile").addHandler(logging.NullHandler())  # It logs each tag that it passes over.


def _holds_raw_samples(page: Any) -> bool:
    """Tell whether a tifffile page holds a mosaic or linear raw samples, and not a rendered picture or a mask."""
    return page.photometric in (PHOTOMETRIC_CFA, PHOTOMETRIC_LINEAR_RAW)


def _flatten_pages(pages: Any) -> list[Any]:
    """List tifffile's `pages`, each followed by its sub-pages to any depth. `pages` may be None."""
    return [found for page in pages or () for found in (page, *_flatten_pages(page.pages))]


def _read_fields(page: Any, data: bytes) -> dict[int, Field]:
    """Read the tags of a tifffile page as our little-endian fields, by tag number. `data` is the whole file."""
    fields = {}
    for tag in page.tags:
        if tag.dtype <= Type.DOUBLE:
            element = np.dtype(page.parent.byteorder + tag.dataformat[-1].replace("s", "B"))
            values = np.frombuffer(data[tag.valueoffset : tag.valueoffset + tag.valuebytecount], element)
            fields[tag.code] = Field(Type(tag.dtype), values.astype(element.newbyteorder("<")).tobytes())
    return fields


def _effective_tags(first_page: Any, sensor_page: Any, data: bytes) -> Directory:
    """Gather the tags that apply to the sensor's picture, from its tifffile page and the first page of the file `data`.

    Where both pages have a tag, the sensor's page wins if the tag describes samples, and the first page otherwise.
    """
    inherited = _read_fields(first_page, data)
    if _holds_raw_samples(first_page):
        inherited = {tag: field for tag, field in inherited.items() if tag not in SENSOR_TAGS}
    sensor_fields = _read_fields(sensor_page, data)
    about_samples = {tag: field for tag, field in sensor_fields.items() if tag in SENSOR_TAGS}
    return Directory(sensor_fields | inherited | about_samples)


def _decode_page(page: Any, data: bytes) -> np.ndarray | None:
    """Decode the samples of a tifffile page of the file `data`, as (height, width, channels).

    Return None for the few codings that tifffile cannot decode, or would lay out wrongly.
    """
    start = page.dataoffsets[0]
    is_jpeg = page.compression == tifffile.COMPRESSION.JPEG
    if is_jpeg and _LOSSLESS_FRAME_MARKER not in data[start : start + _JPEG_HEADER_BYTES]:
        return None
    with suppress(Exception):
        planes = page.asarray(squeeze=False, maxworkers=1)[:, 0]
        return np.moveaxis(planes, 0, 2).reshape(page.imagelength, page.imagewidth, -1)
    return None


def _sample_repeating_cell(cell: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Return the values at the given `rows` and `columns` of a plane that is tiled with `cell`."""
    return cell[np.ix_(rows % cell.shape[0], columns % cell.shape[1])]


class _ActiveArea:
    """The part of a DNG's samples that light reaches, with its colour filter pattern and its levels."""

    def __init__(self, page: Any, tags: Directory) -> None:
        """Read the area from the sensor's tifffile `page` and the `tags` that apply to it."""
        self.tags = tags
        self.channels = page.samplesperpixel
        #: Top, left, bottom and right, within the stored samples.
        self.bounds = tags.numbers(DngTag.ACTIVE_AREA, 0, 0, page.imagelength, page.imagewidth).astype(int)
        #: Height and width.
        self.size = tuple((self.bounds[2:] - self.bounds[:2]).tolist())
        black_cell = tags.numbers(DngTag.BLACK_DIMENSIONS, 1, 1).astype(int)
        #: (rows, columns, channels), over the cell in which the black levels repeat.
        self.black = np.resize(tags.numbers(DngTag.BLACK_LEVEL, 0).astype(float), (*black_cell, self.channels))
        #: (channels,)
        self.white = np.resize(tags.numbers(DngTag.WHITE_LEVEL, (1 << page.bitspersample) - 1), self.channels)
        #: DNG's colour code for each site of the mosaic's cell, or None if there is no mosaic.
        self.pattern = None
        if page.photometric == PHOTOMETRIC_CFA:
            self.pattern = tags.numbers(DngTag.CFA_PATTERN).reshape(tags.numbers(DngTag.CFA_DIMENSIONS, 2, 2))

    def linear_light(self, samples: np.ndarray, rows: np.ndarray, columns: np.ndarray, table: np.ndarray) -> np.ndarray:
        """Return the light at some `rows` and `columns` of the active area, from 0 at black to 1 at white.

        `samples` is (height, width, channels), and starts at the area's top left corner. `table` is the linearisation
        table to apply first, or empty.
        """
        values = samples[np.ix_(rows, columns)]
        if table.size:
            values = table.take(values, mode="clip")
        black = _sample_repeating_cell(self.black, rows, columns)
        black = black + self.tags.numbers(DngTag.BLACK_OF_ROWS, 0).take(rows, mode="wrap")[:, None, None]
        black = black + self.tags.numbers(DngTag.BLACK_OF_COLUMNS, 0).take(columns, mode="wrap")[:, None]
        return ((values - black) / np.maximum(self.white - black.min(), 1)).clip(0, 1)

    def colour_mask(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Tell which colours the sensor measures at some `rows` and `columns`, as booleans (rows, columns, colours)."""
        if self.pattern is None:
            return np.ones((len(rows), len(columns), self.channels), bool)
        site_codes = _sample_repeating_cell(self.pattern, rows, columns)
        return site_codes[..., None] == self.tags.numbers(DngTag.CFA_PLANE_COLOUR, 0, 1, 2)


def _level_facts(area: _ActiveArea) -> dict[str, Any]:
    """Return the black and white levels of a DNG's active area, as facts for a `Meaning`."""
    window = np.arange(WINDOW)
    black = _sample_repeating_cell(area.black, window, window)
    return {meaning.BLACK: black, meaning.LOWEST_BLACK: np.array(black.min()), meaning.WHITE: area.white}


def _tag_facts(area: _ActiveArea, byte_order: str) -> dict[str, Any]:
    """Return the facts for a `Meaning` that a DNG's tags state directly: its geometry, colours and calibration.

    `byte_order` is the file's, "<" or ">". It counts as a fact only if some tag's meaning may depend on it.
    """
    tags = area.tags
    height, width = area.size
    window = np.arange(WINDOW)
    neutral = tags.numbers(DngTag.AS_SHOT_NEUTRAL)
    has_white_balance = neutral.size > 1 and (neutral > 0).all()
    facts: dict[str, Any] = {
        meaning.SIZE: (height, width, area.channels),
        meaning.ORIENTATION: tags.integer(Tag.ORIENTATION, 1),
        meaning.CROP: np.r_[tags.numbers(DngTag.CROP_ORIGIN, 0, 0), tags.numbers(DngTag.CROP_SIZE, width, height)],
        meaning.PATTERN: None if area.pattern is None else _sample_repeating_cell(area.pattern, window, window),
        meaning.BALANCE: neutral / neutral[1] if has_white_balance else None,
        meaning.MATRIX: tags.numbers(DngTag.COLOUR_MATRIX),
        meaning.DEAD_ZEROS: dead_pixel_value(tags) == 0,
    }
    facts |= {name: [tags.fields.get(tag) for tag in group] for name, group in _IDENTICAL_TAGS.items()}
    if any(field.type == Type.UNDEFINED and tag not in _BYTE_ORDER_FREE_TAGS for tag, field in tags.fields.items()):
        facts[meaning.BYTE_ORDER] = byte_order
    return facts


def _meaning_of_page(page: Any, tags: Directory, data: bytes, fallback: np.ndarray | None) -> Meaning:
    """Work out the meaning of the DNG `data` from its sensor's tifffile `page` and the `tags` that apply to that.

    `fallback` holds the samples as our own reader gives them, for use if tifffile cannot decode the page.
    """
    area = _ActiveArea(page, tags)
    facts = _tag_facts(area, page.parent.byteorder)
    top, left = area.bounds[:2]
    table = tags.numbers(DngTag.LINEARISATION_TABLE)
    first_list, second_list, third_list = (read_opcodes(tags, tag) for tag in OPCODE_LISTS)

    samples = _decode_page(page, data)
    if samples is None:
        if fallback is None:
            raise ValueError("its samples cannot be decoded")
        samples = np.atleast_3d(fallback)
        if not first_list:  # Our reader has already cut off the borders and applied the table.
            top = left = 0
            table = table[:0]
    rows, columns = map(patch_positions, area.size)
    light = area.linear_light(samples[top:, left:], rows, columns, table)

    # Curves may be applied to the samples or left to the reader. Only the rendering tells if that happens once.
    curve_count = apply_leading_curves(second_list, light, area.size)
    if not curve_count or page.compression != tifffile.COMPRESSION.JPEG_LOSSY:
        facts |= _level_facts(area)
    # The first list works on the samples as stored: with their borders, and before the table.
    storage = (page.imagelength, page.imagewidth, area.bounds.tolist(), table.tolist()) if first_list else None
    facts[meaning.OPCODES] = (first_list, storage, second_list[curve_count:], third_list)

    colour_mask = area.colour_mask(rows, columns)
    neutral = facts[meaning.BALANCE]
    gains = 1 / neutral if neutral is not None and len(neutral) == colour_mask.shape[2] else 1
    facts[meaning.RENDERING] = small_rendering(light * gains, colour_mask)
    return Meaning(facts, _TOLERANCES)


def meaning_of_dng(data: bytes, fallback: np.ndarray | None = None) -> Meaning:
    """Read the DNG file `data` with tifffile, and return the facts on which its rendering depends.

    `fallback` holds the samples as our own reader gives them. They are used only if tifffile cannot decode the file's.
    """
    try:
        with tifffile.TiffFile(io.BytesIO(data)) as file, np.errstate(all="ignore"):
            pages = _flatten_pages(file.pages)
            sensor_page = min(filter(_holds_raw_samples, pages), key=lambda page: page.subfiletype)
            return _meaning_of_page(sensor_page, _effective_tags(pages[0], sensor_page, data), data, fallback)
    except MemoryError:
        raise
    except Exception as error:  # tifffile has many ways to say that a file is broken.
        cause = f"it cannot be checked, since a second reader fails on the DNG ({error})"
        raise TriptychError(cause, KEEP_RAW_REMEDY) from error
