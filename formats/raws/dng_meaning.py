"""What a DNG means by the rules of its specification. tifffile parses it, so that our own parser is checked too."""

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
from .opcodes import apply_curve, dead_value, read_opcodes
from .sensor import KEEP_IT
from .tags import ILLUMINANT_DATA, OPCODE_LISTS, SENSOR_TAGS, DngTag

#: Tags that must simply be the same, by the name that a difference gets.
_SAME_VALUES = {
    "black level of rows and columns": (DngTag.BLACK_OF_ROWS, DngTag.BLACK_OF_COLUMNS),
    "pixel aspect or user crop": (DngTag.DEFAULT_SCALE, 51125),
    "white point": (DngTag.AS_SHOT_WHITE,),
    "calibration": (*range(50722, 50728), 50778, 50779, 50964, 50965, *range(52529, 52533), *ILLUMINANT_DATA),
    "baseline exposure": (50730, 51109),
    "camera profile": (*range(50937, 50941), 50981, 50982, 52537, 52543, 52551),
    "gain table": (DngTag.GAIN_TABLE, DngTag.GAIN_TABLE_2),
}
#: Tags of type UNDEFINED that mean the same in either byte order, or are not carried.
_ORDERLESS = {347, Tag.XMP, Tag.IPTC, Tag.PHOTOSHOP, Tag.ICC, DngTag.PRIVATE_DATA, 50828, 50831, 50833, *OPCODE_LISTS}
#: A curve that is applied to the samples rounds them to 16 bits.
_TOLERANCES = {meaning.RENDERING: Tolerance(0.002, 0.0002)}

logging.getLogger("tifffile").addHandler(logging.NullHandler())  # It logs each tag that it passes over.


def _is_raw(page: Any) -> bool:
    return page.photometric in (PHOTOMETRIC_CFA, PHOTOMETRIC_LINEAR_RAW)


def _pages(pages: Any) -> list[Any]:
    return [each for page in pages or () for each in (page, *_pages(page.pages))]


def _fields(page: Any, data: bytes) -> dict[int, Field]:
    fields = {}
    for tag in page.tags:
        if tag.dtype <= Type.DOUBLE:
            element = np.dtype(page.parent.byteorder + tag.dataformat[-1].replace("s", "B"))
            values = np.frombuffer(data[tag.valueoffset : tag.valueoffset + tag.valuebytecount], element)
            fields[tag.code] = Field(Type(tag.dtype), values.astype(element.newbyteorder("<")).tobytes())
    return fields


def _tags(first: Any, sensor: Any, data: bytes) -> Directory:
    """Those that hold for the sensor's picture."""
    main, own = _fields(first, data), _fields(sensor, data)
    inherited = {tag: field for tag, field in main.items() if tag not in SENSOR_TAGS or not _is_raw(first)}
    return Directory(own | inherited | {tag: field for tag, field in own.items() if tag in SENSOR_TAGS})


def _stored(page: Any, data: bytes) -> np.ndarray | None:
    """(height, width, channels); None for the few codings that tifffile cannot decode, or would lay out wrongly."""
    start = page.dataoffsets[0]
    if page.compression == tifffile.COMPRESSION.JPEG and b"\xff\xc3" not in data[start : start + 4096]:
        return None
    with suppress(Exception):
        planes = page.asarray(squeeze=False, maxworkers=1)[:, 0]
        return np.moveaxis(planes, 0, 2).reshape(page.imagelength, page.imagewidth, -1)
    return None


def _repeated(cell: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    return cell[np.ix_(rows % cell.shape[0], columns % cell.shape[1])]


class _Sensor:
    """A DNG's active area, with its pattern and levels."""

    def __init__(self, page: Any, tags: Directory) -> None:
        self.tags, self.channels = tags, page.samplesperpixel
        self.area = tags.numbers(DngTag.ACTIVE_AREA, 0, 0, page.imagelength, page.imagewidth).astype(int)
        self.size = tuple((self.area[2:] - self.area[:2]).tolist())
        cell = tags.numbers(DngTag.BLACK_DIMENSIONS, 1, 1).astype(int)
        self.black = np.resize(tags.numbers(DngTag.BLACK_LEVEL, 0).astype(float), (*cell, self.channels))
        self.white = np.resize(tags.numbers(DngTag.WHITE_LEVEL, (1 << page.bitspersample) - 1), self.channels)
        self.pattern = None
        if page.photometric == PHOTOMETRIC_CFA:
            self.pattern = tags.numbers(DngTag.CFA_PATTERN).reshape(tags.numbers(DngTag.CFA_DIMENSIONS, 2, 2))

    def light(self, stored: np.ndarray, rows: np.ndarray, columns: np.ndarray, table: np.ndarray) -> np.ndarray:
        """From 0 to 1, at these rows and columns of the active area."""
        values = stored[np.ix_(rows, columns)]
        values = table.take(values, mode="clip") if table.size else values
        black = _repeated(self.black, rows, columns)
        black = black + self.tags.numbers(DngTag.BLACK_OF_ROWS, 0).take(rows, mode="wrap")[:, None, None]
        black = black + self.tags.numbers(DngTag.BLACK_OF_COLUMNS, 0).take(columns, mode="wrap")[:, None]
        return ((values - black) / np.maximum(self.white - black.min(), 1)).clip(0, 1)

    def known(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Which colours each of these sites has."""
        if self.pattern is None:
            return np.ones((len(rows), len(columns), self.channels), bool)
        return _repeated(self.pattern, rows, columns)[..., None] == self.tags.numbers(DngTag.CFA_PLANE_COLOUR, 0, 1, 2)


def _levels(sensor: _Sensor) -> dict[str, Any]:
    window = np.arange(WINDOW)
    black = _repeated(sensor.black, window, window)
    return {meaning.BLACK: black, meaning.LOWEST_BLACK: np.array(black.min()), meaning.WHITE: sensor.white}


def _meaning(page: Any, tags: Directory, data: bytes, fallback: np.ndarray | None) -> Meaning:
    sensor, window = _Sensor(page, tags), np.arange(WINDOW)
    (top, left), table = sensor.area[:2], tags.numbers(DngTag.LINEARISATION_TABLE)
    stored, first_list = _stored(page, data), read_opcodes(tags, DngTag.OPCODE_LIST_1)
    shot = tags.numbers(DngTag.AS_SHOT_NEUTRAL)
    neutral = shot / shot[1] if shot.size > 1 and (shot > 0).all() else None
    facts: dict[str, Any] = {
        meaning.SIZE: (*sensor.size, sensor.channels),
        meaning.ORIENTATION: tags.integer(Tag.ORIENTATION, 1),
        meaning.CROP: np.r_[tags.numbers(DngTag.CROP_ORIGIN, 0, 0), tags.numbers(DngTag.CROP_SIZE, *sensor.size[::-1])],
        meaning.PATTERN: None if sensor.pattern is None else _repeated(sensor.pattern, window, window),
        meaning.BALANCE: neutral,
        meaning.MATRIX: tags.numbers(DngTag.COLOUR_MATRIX),
        meaning.DEAD_ZEROS: dead_value(tags) == 0,
    }
    facts |= {name: [tags.fields.get(tag) for tag in own] for name, own in _SAME_VALUES.items()}
    if any(field.type == Type.UNDEFINED and tag not in _ORDERLESS for tag, field in tags.fields.items()):
        facts[meaning.BYTE_ORDER] = page.parent.byteorder

    rows, columns = map(patch_positions, sensor.size)
    if stored is None:
        assert fallback is not None, "its samples cannot be decoded"
        stored = np.atleast_3d(fallback)
        if not first_list:  # They are linear already, and without borders.
            top, left, table = 0, 0, table[:0]
    light = sensor.light(stored[top:, left:], rows, columns, table)
    # Curves may be applied to the samples or left to the reader. Only the rendering tells if that happens once.
    second_list = read_opcodes(tags, DngTag.OPCODE_LIST_2)
    curves = next(
        (n for n, each in enumerate(second_list) if not apply_curve(each, light, sensor.size)), len(second_list)
    )
    if not curves or page.compression != tifffile.COMPRESSION.JPEG_LOSSY:
        facts |= _levels(sensor)
    # The first list works on the samples as stored: with their borders, and before the table.
    as_stored = (page.imagelength, page.imagewidth, sensor.area.tolist(), table.tolist()) if first_list else None
    facts["opcodes"] = (first_list, as_stored, second_list[curves:], read_opcodes(tags, DngTag.OPCODE_LIST_3))
    known = sensor.known(rows, columns)
    gains = 1 / neutral if neutral is not None and len(neutral) == known.shape[2] else 1
    facts[meaning.RENDERING] = small_rendering(light * gains, known)
    return Meaning(facts, _TOLERANCES)


def meaning_of_dng(data: bytes, fallback: np.ndarray | None = None) -> Meaning:
    """`fallback` is our reader's samples. They are rendered only if tifffile cannot decode the file's."""
    try:
        with tifffile.TiffFile(io.BytesIO(data)) as file, np.errstate(all="ignore"):
            pages = _pages(file.pages)
            sensor = min(filter(_is_raw, pages), key=lambda page: page.subfiletype)
            return _meaning(sensor, _tags(pages[0], sensor, data), data, fallback)
    except MemoryError:
        raise
    except Exception as error:  # tifffile has many ways to say that a file is broken.
        raise TriptychError(
            f"it cannot be checked, since a second reader fails on the DNG ({error})", KEEP_IT
        ) from error
