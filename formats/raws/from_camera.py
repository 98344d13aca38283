"""A camera's own raw file: LibRaw's reading of its samples, and the file's records, as a DNG would say them."""

import re
from typing import Any

import numpy as np

from ...base.errors import TriptychError
from ...base.limits import MAX_METADATA_BYTES, check_pixels
from .. import exif
from ..tiff import Directory, Field, Tag, Type, longs, shorts
from . import dng, libraw, private_data
from .camera_records import RW2_START, CameraRecords, read_records
from .framing import margin_fields
from .image import RawImage
from .libraw_meaning import Developed, meaning_by_libraw
from .meaning import Meaning
from .opcodes import with_dead_zeros
from .preview import XYZ_TO_SRGB
from .records import Records
from .sensor import KEEP_IT, MAX_PATTERN, X_TRANS, check_levels, clipping_level, smallest_cell
from .tags import LENS_TAGS, NO_MATRIX, NO_RECORDS, DngTag

_EXPOSURE_TIME, _F_NUMBER, _PROGRAM, _ISO, _EXIF_VERSION = 33434, 33437, 34850, 34855, 36864
_FLASH, _FOCAL_LENGTH, _LENS_MODEL = 37385, 37386, 42036
#: TIFF/EP keeps these in the main directory.
_MAIN_DIRECTORY_EXIF = (_EXPOSURE_TIME, _F_NUMBER, _PROGRAM, _ISO, Tag.DATE_TAKEN, _FLASH, _FOCAL_LENGTH)
#: Beside the descriptive tags. The last three are the rating in per cent, the serial number and the lens's range.
_CARRIED = (Tag.XMP, Tag.IPTC, Tag.PHOTOSHOP, 18249, 50735, 50736)
_RAF_BLACK_LEVELS = 0xF00A
#: Of Panasonic's codings, this one alone takes zero for a level like any other.
_RW2_CODING, _RW2_PLAIN_ZEROS = 0x2D, 5
#: Phase One's files and Sigma's X3F, whose samples need corrections that the file holds in a form of its own.
_CALIBRATED = re.compile(rb"(.{8})?(IIII|MMMM)|FOVb", re.DOTALL)
#: Records are kept if the file's pictures were found, so that at least this many bits a sample were cut out,
#: and if what remains is at most this many bytes, or this share of the file.
_MIN_SAMPLE_BITS, _MAX_RECORD_BYTES, _MAX_RECORD_SHARE = 0.5, 1 << 20, 0.125
#: LibRaw's matrix is none, if it changes no colour by more than this many of 65535.
_ROUNDING = 2


def _samples(handle: Any) -> np.ndarray:
    visible, colours = handle.raw_image_visible, handle.num_colors
    if visible.shape[:2] != (handle.sizes.height, handle.sizes.width):
        raise TriptychError("its sensor is diagonal (Fujifilm Super CCD)", KEEP_IT)
    if visible.ndim == 3 and colours == 4 and handle.color_desc == b"RGBG":
        raise TriptychError("it is a merge of several frames (pixel shift), with two greens in each pixel", KEEP_IT)
    if visible.ndim == 3:
        visible = visible[..., 0] if colours == 1 else visible[..., :colours]
    return visible.copy()


def _black_levels(handle: Any, sites: np.ndarray, channels: int, records: CameraRecords) -> np.ndarray:
    """(rows, columns, channels), over the mosaic's cell."""
    levels = np.array(handle.black_level_per_channel)
    if channels > 1:
        return levels[None, None, :channels]
    # rawpy gives only the lowest of an X-Trans sensor's 36 levels.
    own = records.sensor.numbers(_RAF_BLACK_LEVELS)
    if own.size == sites.size == X_TRANS.size and own.min() == levels.min():
        return own.reshape(*sites.shape, 1)
    return levels[sites][..., None]


def _stated_white(handle: Any, black: int, nominal: int) -> int:
    """The level that the camera wrote, if it is a plausible one."""
    stated = min(handle.camera_white_level_per_channel or [nominal])
    plausible = stated > black + libraw.LOWEST_WHITE * (nominal - black) and stated != int(nominal / libraw.NIKON_GUESS)
    return stated if plausible else nominal


def _white_level(handle: Any, samples: np.ndarray, pattern: np.ndarray, black: int) -> int:
    """LibRaw's level is often just the largest number that the bits hold. Highlights that clip below it turn pink."""
    white = min(int(handle.white_level), 65535)
    check_levels(black, white)
    if samples.ndim == 3:  # The camera's level is that of the mosaic, which it has already developed.
        return white
    return min(_stated_white(handle, black, white), clipping_level(samples, pattern, black, white))


def _colour_matrix(handle: Any) -> np.ndarray | None:
    """XYZ to camera. Where LibRaw has one that rawpy does not give, it is read off two renderings."""
    if handle.rgb_xyz_matrix.any():
        return handle.rgb_xyz_matrix[: handle.num_colors]
    if handle.num_colors != 3:
        return None
    gains = np.array(handle.daylight_whitebalance[:3])
    camera, srgb = libraw.camera_and_srgb(handle)
    unclipped = ((srgb > 0) & (srgb < 65535)).all(1)
    camera, srgb = camera[unclipped], srgb[unclipped]
    if np.abs(camera - srgb).max(initial=0) <= _ROUNDING:
        return None
    to_camera = np.eye(3) + np.linalg.lstsq(srgb, camera - srgb, rcond=1e-4)[0].T
    return to_camera / np.where(gains > 0, gains, 1)[:, None] @ XYZ_TO_SRGB


def _balance_fields(handle: Any, applied: np.ndarray) -> dict[int, Field]:
    """`applied` are the gains that LibRaw renders with."""
    if not libraw.has_white_balance(handle):
        return {}
    gains = np.array(handle.camera_whitebalance[: len(applied)])
    if np.ptp(applied) == 0 and np.ptp(gains) > 0:  # Small raws and multiple exposures.
        return dng.balanced_fields(gains / gains[1])
    return dng.neutral_fields(applied[1] / applied)


def _geometry_fields(sizes: Any) -> dict[int, Field]:
    fields: dict[int, Field] = {Tag.ORIENTATION: shorts(libraw.orientation(sizes))}
    left, top = sizes.crop_left_margin - sizes.left_margin, sizes.crop_top_margin - sizes.top_margin
    # LibRaw's visible area may end a little inside the camera's crop.
    right, bottom = min(left + sizes.crop_width, sizes.width), min(top + sizes.crop_height, sizes.height)
    inside = min(left, top, right - left - sizes.crop_width, bottom - top - sizes.crop_height) > -MAX_PATTERN
    left, top = max(left, 0), max(top, 0)
    if inside and left < right and top < bottom:
        fields |= {DngTag.CROP_ORIGIN: longs(left, top), DngTag.CROP_SIZE: longs(right - left, bottom - top)}
    if sizes.pixel_aspect != 1:
        fields[DngTag.DEFAULT_SCALE] = Field.of(Type.RATIONAL, [sizes.pixel_aspect, 1])
    return fields


def _exif_directory(main: Directory, handle: Any) -> Directory:
    """The source's EXIF directory without its maker note, filled up with what LibRaw knows of the shot."""
    fields: dict[int, Field] = {}
    other = handle.other
    ratios = {_EXPOSURE_TIME: other.shutter_speed, _F_NUMBER: other.aperture, _FOCAL_LENGTH: other.focal_length}
    for tag, value in ratios.items():
        if 0 < value < 1e5:
            fields[tag] = Field.of(Type.RATIONAL, [float(f"{value:.3g}")])
    if 0 < other.iso_speed < 1 << 16:
        fields[_ISO] = shorts(round(other.iso_speed))
    if other.timestamp and other.timestamp.year > 1970:
        fields[Tag.DATE_TAKEN] = Field.of_text(other.timestamp.strftime("%Y:%m:%d %H:%M:%S"))
    if handle.lens.model:
        fields[_LENS_MODEL] = Field.of_text(handle.lens.model)
    own = main.child(Tag.EXIF)
    fields |= {tag: main.fields[tag] for tag in _MAIN_DIRECTORY_EXIF if tag in main.fields} | own.fields
    fields.pop(Tag.MAKER_NOTE, None)
    if fields:
        fields.setdefault(_EXIF_VERSION, Field(Type.UNDEFINED, b"0230"))
    return Directory(fields, own.children, own.order)


def _description(records: CameraRecords, handle: Any) -> Directory:
    """All that does not describe the samples."""
    main, tags = records.main, records.main.described()
    tags.fields |= {tag: main.fields[tag] for tag in _CARRIED if tag in main.fields}
    beside = main.fields | records.sensor.fields
    tags.fields |= {tag: beside[tag] for tag in LENS_TAGS if tag in beside}
    shot = _exif_directory(main, handle)
    tags.children[Tag.EXIF] = [shot] if shot.fields else []
    children = {tag: [exif.in_order(each, "<") for each in own] for tag, own in tags.children.items()}
    return private_data.with_sections(Directory(tags.fields, children), records.sections)


def _kept_records(data: bytes, records: CameraRecords, samples: np.ndarray) -> Records | None:
    kept = Records.of(data, records.pictures + records.repeated)
    found = records.pictures and 8 * (len(data) - kept.kept) >= _MIN_SAMPLE_BITS * samples.size
    most = min(max(_MAX_RECORD_BYTES, _MAX_RECORD_SHARE * len(data)), MAX_METADATA_BYTES // 2)
    return kept if found and kept.kept <= most else None


def _zeros_are_dead(data: bytes, records: CameraRecords, developed: Developed) -> bool:
    if data.startswith(RW2_START):
        return records.sensor.integer(_RW2_CODING) != _RW2_PLAIN_ZEROS
    return developed.mends_zeros


def _describe(data: bytes, records: CameraRecords, handle: Any) -> tuple[RawImage, Meaning]:
    samples, sizes, colours = _samples(handle), handle.sizes, handle.num_colors
    channels = 1 if samples.ndim == 2 else samples.shape[2]
    mosaic = libraw.is_mosaic(handle)
    sites = smallest_cell(libraw.site_colours(handle, 0, 0, 4 * MAX_PATTERN)) if mosaic else np.zeros((1, 1), np.uint8)
    pattern = np.where(sites == colours, 1, sites).astype(np.uint8)
    black = _black_levels(handle, sites, channels, records)
    white = _white_level(handle, samples, pattern, int(black.max()))
    tags = _description(records, handle).changed(_geometry_fields(sizes) | dng.level_fields(black, white, channels))
    if mosaic:
        tags.fields |= dng.mosaic_fields(pattern, handle.color_desc.decode()[:colours])

    developed = Developed.of(handle)
    meaning = meaning_by_libraw(handle, developed)
    tags.fields |= _balance_fields(handle, developed.gains)
    if _zeros_are_dead(data, records, developed):
        tags = with_dead_zeros(tags, pattern)
    if DngTag.OPCODE_LIST_1 not in tags.fields:
        tags.fields |= margin_fields(tags, samples.shape, sizes.top_margin, sizes.left_margin)
    matrix = _colour_matrix(handle) if colours > 1 else None
    if matrix is not None:
        tags.fields |= dng.matrix_fields(matrix)

    kept, make = _kept_records(data, records, samples), tags.text(Tag.MAKE)
    lost = {
        NO_MATRIX: colours > 1 and matrix is None,
        "the camera's white balance (LibRaw cannot read it)": colours > 1 and not libraw.has_white_balance(handle),
        "the sensor's calibration (flat field and defects)": _CALIBRATED.match(data) is not None,
        NO_RECORDS: kept is None and bool(make),
        "masked borders and edge samples": (sizes.raw_height, sizes.raw_width) != samples.shape[:2],
    }
    left_out = tuple(name for name, missing in lost.items() if missing)
    return RawImage(samples, pattern, round(black.mean()), white, tags, left_out, kept), meaning


def read_camera_raw(data: bytes, max_pixels: int) -> tuple[RawImage, Meaning]:
    """The raw, and what it means to LibRaw."""
    with libraw.opened(data) as handle:
        check_pixels(handle.sizes.width, handle.sizes.height, max_pixels)
        if libraw.has_frame(data, 1):
            raise TriptychError("it holds several frames (pixel shift or dual pixel)", KEEP_IT)
        handle.unpack()
        return _describe(data, read_records(data), handle)
