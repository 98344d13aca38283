"""Reading a camera's own raw format: LibRaw decodes the samples, and the file's records are turned into DNG tags.

A `handle` here is the `rawpy.RawPy` object in which LibRaw has unpacked the file.
"""

import re
from typing import Any

import numpy as np

from ...base.errors import TriptychError, cut_short
from ...base.limits import MAX_METADATA_BYTES, check_pixels
from .. import exif
from ..tiff import Directory, Field, Tag, Type, longs, shorts
from . import dng, libraw, private_data
from .camera_records import RW2_START, CameraRecords, read_records
from .framing import margin_fields
from .image import RawImage
from .libraw_meaning import LibRawRendering, meaning_by_libraw
from .meaning import Meaning
from .opcodes import mark_zeros_as_dead
from .preview import XYZ_TO_SRGB
from .records import Records
from .sensor import KEEP_RAW_REMEDY, MAX_PATTERN, MAX_SAMPLE, X_TRANS, check_levels, clipping_level, smallest_cell
from .tags import LENS_TAGS, NO_MATRIX, NO_RECORDS, DngTag
from .truncation import check_not_cut_short

# Tags of the EXIF directory.
_EXPOSURE_TIME = 33434
_F_NUMBER = 33437
_EXPOSURE_PROGRAM = 34850
_ISO = 34855
_EXIF_VERSION = 36864
_FLASH = 37385
_FOCAL_LENGTH = 37386
_LENS_MODEL = 42036
#: The EXIF tags that TIFF/EP keeps in the main directory.
_MAIN_DIRECTORY_EXIF = (_EXPOSURE_TIME, _F_NUMBER, _EXPOSURE_PROGRAM, _ISO, Tag.DATE_TAKEN, _FLASH, _FOCAL_LENGTH)
#: An exposure time, aperture or focal length from LibRaw is believed only below this.
_MAX_EXIF_VALUE = 1e5
#: LibRaw gives a time in this year if the file has none.
_EPOCH_YEAR = 1970

_RATING_PERCENT = 18249
_CAMERA_SERIAL_NUMBER = 50735
_LENS_INFO = 50736
#: Tags of the main directory that are copied to the DNG, beside the descriptive ones.
_COPIED_TAGS = (Tag.XMP, Tag.IPTC, Tag.PHOTOSHOP, _RATING_PERCENT, _CAMERA_SERIAL_NUMBER, _LENS_INFO)

_RAF_BLACK_LEVELS = 0xF00A
#: The tag that gives the camera coding of Panasonic's RW2, and the one coding in which zero is an ordinary level.
_RW2_CODING = 0x2D
_RW2_CODING_WITH_VALID_ZEROS = 5
#: The start of Phase One's files and Sigma's X3F, whose samples need corrections that are stored in a private form.
_NEEDS_CALIBRATION = re.compile(rb"(.{8})?(IIII|MMMM)|FOVb", re.DOTALL)

#: The sensor stream counts as found if at least this many bits for each sample were cut out of the file.
_MIN_BITS_PER_SAMPLE = 0.5
#: Records are stored up to this many bytes or this share of the file, whichever is more.
_MAX_RECORD_BYTES = 1 << 20
_MAX_RECORD_SHARE = 0.125
#: LibRaw has no colour matrix for a camera if its conversion to sRGB changes no 16-bit value by more than this.
_MAX_ROUNDING_ERROR = 2


def _visible_samples(handle: Any) -> np.ndarray:
    """Copy the samples without their margins out of rawpy's `handle`: (height, width), or with a colour axis."""
    visible = handle.raw_image_visible
    colours = handle.num_colors
    if visible.shape[:2] != (handle.sizes.height, handle.sizes.width):
        raise TriptychError("its sensor is diagonal (Fujifilm Super CCD)", KEEP_RAW_REMEDY)
    if visible.ndim == 3:
        if colours == 4 and handle.color_desc == b"RGBG":
            cause = "it is a merge of several frames (pixel shift), with two greens in each pixel"
            raise TriptychError(cause, KEEP_RAW_REMEDY)
        visible = visible[..., 0] if colours == 1 else visible[..., :colours]
    return visible.copy()


def _black_levels(handle: Any, sites: np.ndarray, channels: int, records: CameraRecords) -> np.ndarray:
    """Return the black levels over the mosaic's cell, as (rows, columns, channels).

    `handle` is rawpy's, `sites` has LibRaw's colour number for each site of the cell, and `channels` is the number of
    samples in each pixel. `records` is needed for X-Trans, of whose 36 levels rawpy gives only the lowest.
    """
    by_colour = np.array(handle.black_level_per_channel)
    if channels > 1:
        return by_colour[None, None, :channels]
    by_site = records.sensor.numbers(_RAF_BLACK_LEVELS)
    if by_site.size == sites.size == X_TRANS.size and by_site.min() == by_colour.min():
        return by_site.reshape(*sites.shape, 1)
    return by_colour[sites][..., None]


def _stated_white(handle: Any, black: int, nominal_white: int) -> int:
    """Return the white level that the camera wrote, from rawpy's `handle`, if it is plausible for the `black` level.

    Otherwise return `nominal_white`, which is LibRaw's level for the camera.
    """
    stated = min(handle.camera_white_level_per_channel or [nominal_white])
    is_high_enough = stated > black + libraw.MIN_WHITE_SHARE * (nominal_white - black)
    is_libraws_guess = stated == int(nominal_white / libraw.NIKON_WHITE_DIVISOR)
    return stated if is_high_enough and not is_libraws_guess else nominal_white


def _white_level(handle: Any, samples: np.ndarray, pattern: np.ndarray, black: int) -> int:
    """Choose the white level: the lower of the camera's stated level and the level at which `samples` clip.

    `handle` is rawpy's, `pattern` is the mosaic's cell and `black` is the highest black level. LibRaw's white level is
    often just the largest number that the bits hold, and highlights that clip below it would turn pink.
    """
    nominal_white = min(int(handle.white_level), MAX_SAMPLE)
    check_levels(black, nominal_white)
    if samples.ndim == 3:  # The camera's level is that of the mosaic, which it has already developed.
        return nominal_white
    return min(_stated_white(handle, black, nominal_white), clipping_level(samples, pattern, black, nominal_white))


def _colour_matrix(handle: Any) -> np.ndarray | None:
    """Return the matrix (colours, 3) from CIE XYZ to the camera's colours, or None if LibRaw has none.

    Where LibRaw has a matrix that rawpy's `handle` does not show, it is fitted to renderings with and without it.
    """
    if handle.rgb_xyz_matrix.any():
        return handle.rgb_xyz_matrix[: handle.num_colors]
    if handle.num_colors != 3:
        return None
    daylight_gains = np.array(handle.daylight_whitebalance[:3])
    camera, srgb = libraw.camera_and_srgb_pixels(handle)
    unclipped = ((srgb > 0) & (srgb < MAX_SAMPLE)).all(1)
    camera, srgb = camera[unclipped], srgb[unclipped]
    if np.abs(camera - srgb).max(initial=0) <= _MAX_ROUNDING_ERROR:
        return None
    srgb_to_camera = np.eye(3) + np.linalg.lstsq(srgb, camera - srgb, rcond=1e-4)[0].T
    return srgb_to_camera / np.where(daylight_gains > 0, daylight_gains, 1)[:, None] @ XYZ_TO_SRGB


def _balance_fields(handle: Any, applied_gains: np.ndarray) -> dict[int, Field]:
    """Build the DNG tags for the camera's white balance from rawpy's `handle`, or none if LibRaw cannot read it.

    `applied_gains` has the gain that LibRaw renders each colour with.
    """
    if not libraw.has_white_balance(handle):
        return {}
    camera_gains = np.array(handle.camera_whitebalance[: len(applied_gains)])
    # The samples of small raws and multiple exposures are balanced already, so LibRaw applies equal gains.
    is_prebalanced = np.ptp(applied_gains) == 0 and np.ptp(camera_gains) > 0
    if is_prebalanced:
        return dng.prebalanced_fields(camera_gains / camera_gains[1])
    return dng.neutral_fields(applied_gains[1] / applied_gains)


def _geometry_fields(sizes: Any) -> dict[int, Field]:
    """Build the DNG tags for the orientation, the camera's crop and the pixel aspect, from rawpy's `ImageSizes`."""
    fields: dict[int, Field] = {Tag.ORIENTATION: shorts(libraw.exif_orientation(sizes))}
    left = sizes.crop_left_margin - sizes.left_margin
    top = sizes.crop_top_margin - sizes.top_margin
    right = left + sizes.crop_width
    bottom = top + sizes.crop_height
    # LibRaw's visible area may end a little inside the camera's crop, which is then cut to fit.
    overhang = max(-left, -top, right - sizes.width, bottom - sizes.height)
    left, top = max(left, 0), max(top, 0)
    right, bottom = min(right, sizes.width), min(bottom, sizes.height)
    if overhang < MAX_PATTERN and left < right and top < bottom:
        fields[DngTag.CROP_ORIGIN] = longs(left, top)
        fields[DngTag.CROP_SIZE] = longs(right - left, bottom - top)
    if sizes.pixel_aspect != 1:
        fields[DngTag.DEFAULT_SCALE] = Field.of(Type.RATIONAL, [sizes.pixel_aspect, 1])
    return fields


def _exif_fields_from_libraw(handle: Any) -> dict[int, Field]:
    """Build EXIF tags for what rawpy's `handle` knows of the shot: exposure, focal length, time and lens."""
    fields: dict[int, Field] = {}
    shot = handle.other
    ratios = {_EXPOSURE_TIME: shot.shutter_speed, _F_NUMBER: shot.aperture, _FOCAL_LENGTH: shot.focal_length}
    for tag, value in ratios.items():
        if 0 < value < _MAX_EXIF_VALUE:
            fields[tag] = Field.of(Type.RATIONAL, [float(f"{value:.3g}")])
    if 0 < shot.iso_speed < 1 << 16:
        fields[_ISO] = shorts(round(shot.iso_speed))
    if shot.timestamp and shot.timestamp.year > _EPOCH_YEAR:
        fields[Tag.DATE_TAKEN] = Field.of_text(shot.timestamp.strftime("%Y:%m:%d %H:%M:%S"))
    if handle.lens.model:
        fields[_LENS_MODEL] = Field.of_text(handle.lens.model)
    return fields


def _exif_directory(main: Directory, handle: Any) -> Directory:
    """Build the DNG's EXIF directory from that under the source's `main` directory, without its maker note.

    Tags that the source lacks are filled in from rawpy's `handle`.
    """
    source = main.child(Tag.EXIF)
    fields = _exif_fields_from_libraw(handle)
    fields |= {tag: main.fields[tag] for tag in _MAIN_DIRECTORY_EXIF if tag in main.fields}
    fields |= source.fields
    fields.pop(Tag.MAKER_NOTE, None)
    if fields:
        fields.setdefault(_EXIF_VERSION, Field(Type.UNDEFINED, b"0230"))
    return Directory(fields, source.children, source.order)


def _metadata_tags(records: CameraRecords, handle: Any) -> Directory:
    """Build the DNG tags that do not describe the samples: EXIF, GPS, XMP, lens corrections and private data.

    They come from the file's `records`, and rawpy's `handle` fills gaps in the EXIF. The result is little-endian.
    """
    main = records.main
    tags = main.descriptive_part()
    tags.fields |= {tag: main.fields[tag] for tag in _COPIED_TAGS if tag in main.fields}
    all_fields = main.fields | records.sensor.fields
    tags.fields |= {tag: all_fields[tag] for tag in LENS_TAGS if tag in all_fields}
    exif_directory = _exif_directory(main, handle)
    tags.children[Tag.EXIF] = [exif_directory] if exif_directory.fields else []
    children = {
        tag: [exif.in_byte_order(directory, "<") for directory in directories]
        for tag, directories in tags.children.items()
    }
    return private_data.with_sections(Directory(tags.fields, children), records.sections)


def _records_to_store(data: bytes, records: CameraRecords, sample_count: int) -> Records | None:
    """Return the raw file `data` without its samples and previews, whose byte ranges `records` gives.

    Return None if what is left is too large, or if too little was cut out to have held `sample_count` samples.
    """
    remainder = Records.of(data, records.pictures + records.repeated)
    removed_bits = 8 * (len(data) - remainder.stored_bytes)
    found_samples = bool(records.pictures) and removed_bits >= _MIN_BITS_PER_SAMPLE * sample_count
    max_bytes = min(max(_MAX_RECORD_BYTES, _MAX_RECORD_SHARE * len(data)), MAX_METADATA_BYTES // 2)
    return remainder if found_samples and remainder.stored_bytes <= max_bytes else None


def _zeros_are_dead(data: bytes, records: CameraRecords, rendering: LibRawRendering) -> bool:
    """Tell whether a sample of zero marks a dead pixel in the raw file `data`.

    For Panasonic's RW2, the coding in its `records` decides. For other files, LibRaw's `rendering` shows it.
    """
    if data.startswith(RW2_START):
        return records.sensor.integer(_RW2_CODING) != _RW2_CODING_WITH_VALID_ZEROS
    return rendering.interpolates_zeros


def _convert_to_raw_image(data: bytes, records: CameraRecords, handle: Any) -> tuple[RawImage, Meaning]:
    """Build the `RawImage` of the camera's file `data`, and what the file means to LibRaw.

    `records` is the file's parsed metadata, and `handle` is rawpy's, with the file unpacked.
    """
    samples = _visible_samples(handle)
    sizes = handle.sizes
    colours = handle.num_colors
    channels = 1 if samples.ndim == 2 else samples.shape[2]
    is_mosaic = libraw.is_mosaic(handle)
    if is_mosaic:
        sites = smallest_cell(libraw.site_colours(handle, 0, 0, 4 * MAX_PATTERN))
    else:
        sites = np.zeros((1, 1), np.uint8)
    pattern = libraw.merge_greens(sites, colours).astype(np.uint8)
    black = _black_levels(handle, sites, channels, records)
    white = _white_level(handle, samples, pattern, int(black.max()))
    tags = _metadata_tags(records, handle).changed(_geometry_fields(sizes) | dng.level_fields(black, white, channels))
    if is_mosaic:
        tags.fields |= dng.mosaic_fields(pattern, handle.color_desc.decode()[:colours])

    # Rendering changes the handle, so all of the above must come first.
    rendering = LibRawRendering.render(handle)
    meaning = meaning_by_libraw(handle, rendering)
    tags.fields |= _balance_fields(handle, rendering.gains)
    if _zeros_are_dead(data, records, rendering):
        tags = mark_zeros_as_dead(tags, pattern)
    if DngTag.OPCODE_LIST_1 not in tags.fields:
        tags.fields |= margin_fields(tags, samples.shape, sizes.top_margin, sizes.left_margin)
    matrix = _colour_matrix(handle) if colours > 1 else None
    if matrix is not None:
        tags.fields |= dng.matrix_fields(matrix)

    stored_records = _records_to_store(data, records, samples.size)
    is_left_out = {
        NO_MATRIX: colours > 1 and matrix is None,
        "the camera's white balance (LibRaw cannot read it)": colours > 1 and not libraw.has_white_balance(handle),
        "the sensor's calibration (flat field and defects)": _NEEDS_CALIBRATION.match(data) is not None,
        NO_RECORDS: stored_records is None and bool(tags.text(Tag.MAKE)),
        "masked borders and edge samples": (sizes.raw_height, sizes.raw_width) != samples.shape[:2],
    }
    left_out = tuple(description for description, applies in is_left_out.items() if applies)
    return RawImage(samples, pattern, round(black.mean()), white, tags, left_out, stored_records), meaning


def read_camera_raw(data: bytes, max_pixels: int) -> tuple[RawImage, Meaning]:
    """Read the file `data`, in a camera's own raw format. Return the raw, and what the file means to LibRaw.

    A picture of more than `max_pixels` is refused.
    """
    records = read_records(data)
    try:
        with libraw.open_raw(data) as handle:
            check_pixels(handle.sizes.width, handle.sizes.height, max_pixels)
            if libraw.has_frame(data, 1):
                raise TriptychError("it holds several frames (pixel shift or dual pixel)", KEEP_RAW_REMEDY)
            handle.unpack()
            check_not_cut_short(data, records, handle.raw_image)
            return _convert_to_raw_image(data, records, handle)
    except TriptychError as error:
        libraw_failed = error.__cause__ is not None
        if libraw_failed and records.overruns(len(data)):
            raise cut_short() from error
        raise
