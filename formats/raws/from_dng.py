"""Reading a DNG without LibRaw's interpretation.

The file is the authority: its whole active area and its byte order are preserved, and so is every tag that does not
describe how the samples are stored. The descriptions that are added to `left_out` end up in sidecars.
"""

import dataclasses

import numpy as np

from ...base.errors import TriptychError, damaged
from ..tiff import PHOTOMETRIC_CFA, PHOTOMETRIC_LINEAR_RAW, Directory, Tag, Type, longs
from . import dng
from .dng_samples import COMPRESSION_LOSSY_JPEG, read_stored_samples
from .framing import margin_fields
from .image import RawImage
from .opcodes import apply_leading_curves, read_opcodes, with_opcodes
from .sensor import KEEP_RAW_REMEDY, MAX_PATTERN, MAX_SAMPLE, check_levels, smallest_cell
from .tags import SENSOR_TAGS, STORAGE_TAGS, DngTag

#: Descriptions of the tags that are not copied, since they point to more data or hold only for the source's bytes.
_UNCOPIED_TAGS = {
    400: "the global parameters",
    33424: "Kodak's own directory",
    DngTag.ORIGINAL_RAW_FILE: "the embedded original",
    50933: "extra camera profiles",
    **dict.fromkeys((52540, 52541, 52542, 52556), "Adobe's big tables (masks and looks)"),
    52545: "content credentials",
    65024: "Kodak's own directory",
}
#: Descriptions of a DNG's other pictures, by their `NewSubFileType`.
_OTHER_PICTURES = {
    4: "a transparency mask",
    8: "a depth map",
    16: "an enhanced image (denoised or enlarged)",
    32: "a gain map for HDR displays",
    0x10004: "semantic masks",
}
#: The `NewSubFileType` of the main picture, and the bit that is set in that of a preview.
_MAIN_PICTURE = 0
_PREVIEW_BIT = 1
_IMAGE_DESCRIPTION = 270
#: Tags in which a preview's directory and the sensor's may differ to no effect.
_INCIDENTAL_TAGS = {
    *(_IMAGE_DESCRIPTION, Tag.ORIENTATION, Tag.SOFTWARE, Tag.DATE_CHANGED),
    *(Tag.X_RESOLUTION, Tag.Y_RESOLUTION, Tag.RESOLUTION_UNIT),
}
#: Maker notes that start with one of these count their offsets from their own start, so they can be moved.
_MOVABLE_NOTE_PREFIXES = (b"Apple iOS", b"FUJIFILM", b"Nikon\0\2", b"OLYMPUS\0", b"OM SYSTEM", b"PENTAX \0")
#: A TIFF value of up to this many bytes lies within its directory entry, and has no offset.
_INLINE_VALUE_BYTES = 4
_RAW_PHOTOMETRICS = (PHOTOMETRIC_CFA, PHOTOMETRIC_LINEAR_RAW)
_RECTANGULAR_CFA = 1
_MAX_COLOURS = 4
_BLACK_DELTA_TAGS = (DngTag.BLACK_OF_ROWS, DngTag.BLACK_OF_COLUMNS)


def _find_sensor_directory(directories: list[Directory]) -> Directory:
    """Find the one of a DNG's `directories` that holds the main raw samples, and refuse sensors that we cannot read."""
    candidates = [directory for directory in directories if directory.integer(Tag.PHOTOMETRIC) in _RAW_PHOTOMETRICS]
    if not candidates:
        raise damaged("the DNG has no directory of raw samples")
    sensor = min(candidates, key=lambda directory: directory.integer(Tag.SUBFILE_TYPE))
    channels = sensor.integer(Tag.SAMPLES_PER_PIXEL, 1)
    main_picture_count = sum(directory.integer(Tag.SUBFILE_TYPE) == _MAIN_PICTURE for directory in candidates)
    has_several_mosaics = sensor.integer(Tag.PHOTOMETRIC) == PHOTOMETRIC_CFA and channels > 1
    if main_picture_count > 1 or has_several_mosaics:
        raise TriptychError("it holds several frames (pixel shift or dual pixel)", KEEP_RAW_REMEDY)
    if channels not in (1, 3, 4):
        raise TriptychError(f"it has {channels} samples in each pixel", KEEP_RAW_REMEDY)
    if sensor.integer(DngTag.CFA_LAYOUT, _RECTANGULAR_CFA) != _RECTANGULAR_CFA:
        raise TriptychError("its sensor is diagonal (Fujifilm Super CCD)", KEEP_RAW_REMEDY)
    unreadable = SENSOR_TAGS.intersection(sensor.unread)
    if unreadable:
        raise damaged(f"tag {min(unreadable)} cannot be read")
    return sensor


def _describe_other_directories(directories: list[Directory], sensor: Directory) -> set[str]:
    """Describe what a DNG's `directories` hold beside the first one, the `sensor`'s and the previews."""
    descriptions = set()
    for directory in directories[1:]:
        if directory is sensor:
            continue
        subfile_type = directory.integer(Tag.SUBFILE_TYPE)
        if Tag.WIDTH not in directory.fields:
            tags = directory.fields.keys() - STORAGE_TAGS
            descriptions |= {_UNCOPIED_TAGS.get(tag, "a further directory") for tag in tags}
        elif not subfile_type & _PREVIEW_BIT:
            descriptions.add(_OTHER_PICTURES.get(subfile_type, "a further picture"))
    return descriptions


def _copy_directory(directory: Directory, left_out: set[str], pointer_tags: tuple[int, ...]) -> Directory:
    """Copy what can move to another file from `directory`, with the child directories that `pointer_tags` lead to.

    A description of everything else is added to `left_out`.
    """
    fields = {}
    for tag, field in directory.fields.items():
        if tag in _UNCOPIED_TAGS or field.type == Type.IFD:
            left_out.add(_UNCOPIED_TAGS.get(tag, f"the directory of tag {tag}"))
        else:
            fields[tag] = field
    left_out.update(f"tag {tag}, which cannot be read" for tag in directory.unread if tag not in STORAGE_TAGS)
    children = {}
    for tag, targets in directory.children.items():
        if targets and tag in pointer_tags:
            inner_pointer_tags = (Tag.INTEROPERABILITY, Tag.GPS) if tag == Tag.EXIF else ()
            children[tag] = [_copy_directory(targets[0], left_out, inner_pointer_tags)]
        elif targets and tag != Tag.SUB_DIRECTORIES:
            left_out.add(f"the directory of tag {tag}")
    return Directory(fields, children, directory.order)


def _merge_tags(main: Directory, sensor: Directory, left_out: set[str]) -> Directory:
    """Merge a DNG's `main` directory and its `sensor`'s into one, without the tags about storage.

    Where both have a tag, the sensor's value wins if the tag describes samples, and the main directory's otherwise.
    A description of whatever is dropped is added to `left_out`.
    """
    pointer_tags = (Tag.EXIF, Tag.GPS, Tag.INTEROPERABILITY)
    from_main = _copy_directory(main, left_out, pointer_tags).changed({}, STORAGE_TAGS)
    from_sensor = _copy_directory(sensor, left_out, pointer_tags).changed({}, STORAGE_TAGS)
    main_has_other_samples = main is not sensor and main.integer(Tag.PHOTOMETRIC) in _RAW_PHOTOMETRICS
    if main_has_other_samples:
        from_main = from_main.changed({}, SENSOR_TAGS)

    clashes = {tag for tag, field in from_sensor.fields.items() if from_main.fields.get(tag, field) != field}
    left_out.update(f"a second value of tag {tag}" for tag in clashes - SENSOR_TAGS - _INCIDENTAL_TAGS)
    about_samples = {tag: field for tag, field in from_sensor.fields.items() if tag in SENSOR_TAGS}
    fields = from_sensor.fields | from_main.fields | about_samples
    tags = Directory(fields, from_sensor.children | from_main.children, main.order)
    if tags.text(Tag.PROCESSING_SOFTWARE) not in ("", dng.SOFTWARE_NAME):
        left_out.add("the name of its processing software")
    return tags.changed(dng.version_fields(tags))


def _pin_maker_note(tags: Directory, sample_count: int, left_out: set[str]) -> None:
    """Mark the maker note in `tags` to be written at its old offset, unless it is known to be safe to move.

    Most makers count their notes' offsets from the start of the file. If the note lay too far in for a DNG of
    `sample_count` samples, it is not pinned, and `left_out` is told that its offsets are lost.
    """
    exif_fields = tags.child(Tag.EXIF).fields
    note = exif_fields.get(Tag.MAKER_NOTE)
    if note is None or len(note.data) <= _INLINE_VALUE_BYTES:
        return
    is_declared_safe = tags.integer(DngTag.MAKER_NOTE_SAFETY) == 1
    if is_declared_safe or note.data.startswith(_MOVABLE_NOTE_PREFIXES):
        return
    if note.offset <= dng.max_note_offset(sample_count):
        exif_fields[Tag.MAKER_NOTE] = dataclasses.replace(note, pinned=True)
    else:
        left_out.add("the offsets in the maker note")


def _read_unsigned(tags: Directory, tag: int, count: int, *default: int) -> np.ndarray:
    """Return the values of `tag` as integers, or `default` if `tags` lacks it.

    Raise `TriptychError` unless there are exactly `count` values, all in the range of an unsigned 32-bit number.
    """
    values = tags.numbers(tag, *default)
    in_range = np.isfinite(values) & (values >= 0) & (values < 1 << 32)
    if values.size != count or not in_range.all():
        raise damaged(f"tag {tag} makes no sense")
    return values.astype(np.int64)


def _read_active_area(tags: Directory, shape: tuple[int, ...]) -> tuple[int, int, int, int]:
    """Return the top, left, bottom and right of the `ActiveArea` in `tags`, within stored samples of `shape`."""
    height, width = shape[:2]
    top, left, bottom, right = _read_unsigned(tags, DngTag.ACTIVE_AREA, 4, 0, 0, height, width).tolist()
    if not (top < bottom <= height and left < right <= width):
        raise damaged("its active area lies outside its samples")
    return top, left, bottom, right


def _read_pattern(tags: Directory, top: int, left: int) -> np.ndarray:
    """Return the colour number (0 to 3) of each site in the mosaic's cell, counted from the samples' first site.

    The pattern in `tags` is counted from the active area, which starts at row `top` and column `left` of the samples.
    """
    rows, columns = _read_unsigned(tags, DngTag.CFA_DIMENSIONS, 2, 2, 2).tolist()
    codes = _read_unsigned(tags, DngTag.CFA_PATTERN, rows * columns).reshape(rows, columns)
    if min(rows, columns) < 1 or max(rows, columns) > MAX_PATTERN:
        raise TriptychError("its colour filter has no period, or too long a period", KEEP_RAW_REMEDY)
    is_colour = codes[..., None] == tags.numbers(DngTag.CFA_PLANE_COLOUR, 0, 1, 2)
    if not is_colour[..., :_MAX_COLOURS].any(2).all():
        raise TriptychError("its colour filter has over four colours, or unnamed ones", KEEP_RAW_REMEDY)
    window = np.arange(2 * MAX_PATTERN)
    return smallest_cell(is_colour.argmax(2)[np.ix_((window - top) % rows, (window - left) % columns)])


def _read_levels(tags: Directory, channels: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean black level and the white level of each of a DNG's `channels`, after checking them."""
    cell_shape = _read_unsigned(tags, DngTag.BLACK_DIMENSIONS, 2, 1, 1)
    if cell_shape.min() < 1 or cell_shape.max() > MAX_PATTERN:
        raise damaged("the cell of its black levels makes no sense")
    with np.errstate(all="ignore"):
        black = np.resize(tags.numbers(DngTag.BLACK_LEVEL, 0).astype(float), (cell_shape.prod(), channels)).mean(0)
        black += sum(tags.numbers(tag, 0).mean(dtype=float) for tag in _BLACK_DELTA_TAGS)
        white = np.resize(tags.numbers(DngTag.WHITE_LEVEL).astype(float), channels)
    for channel_black, channel_white in zip(np.maximum(black, 0), np.minimum(white, MAX_SAMPLE), strict=True):
        check_levels(channel_black, channel_white)
    return black, white


def _overall_levels(tags: Directory, channels: int, table: np.ndarray) -> tuple[int, int]:
    """Return one black and one white level for all of a DNG's `channels`: the mean black and the highest white.

    `table` is the linearisation table that the samples have yet to pass through, or empty. DNG's levels hold after
    that table, so they are mapped back through it.
    """
    blacks, whites = _read_levels(tags, channels)
    black = round(max(blacks.mean(), 0))
    white = int(min(whites.max(), MAX_SAMPLE))
    if table.size:
        black, white = np.searchsorted(np.maximum.accumulate(table), [black, white]).tolist()
        white = min(white, table.size - 1)
        white = min(max(white, 1), MAX_SAMPLE)
    return min(black, white - 1), white


def _apply_lossy_curves(samples: np.ndarray, tags: Directory) -> tuple[np.ndarray, Directory]:
    """Turn a lossy DNG's 8-bit `samples` (height, width, channels) into linear 16-bit ones, with `tags` to match.

    Such a DNG holds the curves to linear light as opcodes, which most editors apply to no other kind of DNG. Nothing is
    changed if there are no curves, or if the black level varies over the picture.
    """
    channels = samples.shape[2]
    black, white = _read_levels(tags, channels)
    black_varies_by_site = len(tags.numbers(DngTag.BLACK_LEVEL)) > channels
    black_varies_by_line = any(tag in tags.fields for tag in _BLACK_DELTA_TAGS)
    codes = np.arange(int(samples.max()) + 1)
    light = ((codes[:, None] - black) / (white - black)).clip(0, 1)
    opcodes = read_opcodes(tags, DngTag.OPCODE_LIST_2)
    curve_count = apply_leading_curves(opcodes, light, samples.shape)
    if black_varies_by_site or black_varies_by_line or not curve_count:
        return samples, tags
    curves = (light * MAX_SAMPLE).astype(np.uint16)  # Rounded down, as LibRaw does.
    linear = np.dstack([curves[:, channel].take(samples[..., channel]) for channel in range(channels)])
    levels = dng.level_fields(np.zeros((1, 1, channels), int), MAX_SAMPLE, channels)
    tags = with_opcodes(tags, DngTag.OPCODE_LIST_2, opcodes[curve_count:])
    return linear, tags.changed(levels, [DngTag.BLACK_DIMENSIONS])


def _crop_and_linearise(
    samples: np.ndarray, tags: Directory, area: tuple[int, int, int, int], table: np.ndarray
) -> tuple[np.ndarray, Directory]:
    """Cut a DNG's `samples` (height, width, channels) to the active `area`, and pass them through `table`.

    `area` is top, left, bottom and right. `table` is the linearisation table, or empty. Return the new samples, and
    `tags` without those that have now been applied.
    """
    top, left, bottom, right = area
    samples = samples[top:bottom, left:right]
    if table.size:
        full_table = table.clip(0, MAX_SAMPLE).astype(np.uint16).take(np.arange(MAX_SAMPLE + 1), mode="clip")
        samples = full_table[samples]
    tags = tags.changed({}, [DngTag.ACTIVE_AREA, DngTag.MASKED_AREAS, DngTag.LINEARISATION_TABLE])
    if samples.shape[2] == 1:
        tags.fields |= margin_fields(tags, samples.shape[:2], top, left)
    return samples, tags


def read_dng(data: bytes, main_directories: list[Directory], max_pixels: int) -> RawImage:
    """Read the DNG file `data`, whose chain of `main_directories` is already parsed.

    A picture of more than `max_pixels` is refused.
    """
    directories = [directory for main in main_directories for directory in main.descendants()]
    sensor = _find_sensor_directory(directories)
    left_out = _describe_other_directories(directories, sensor)
    tags = _merge_tags(main_directories[0], sensor, left_out)
    samples = read_stored_samples(data, sensor, max_pixels)
    channels = samples.shape[2]
    if not tags.numbers(DngTag.WHITE_LEVEL).size:  # Its default follows the bits per sample, which we change.
        default_white = (1 << sensor.integer(Tag.BITS_PER_SAMPLE)) - 1
        tags.fields[DngTag.WHITE_LEVEL] = longs(*[default_white] * channels)
    area = _read_active_area(tags, samples.shape)
    top, left = area[:2]
    table = _read_unsigned(tags, DngTag.LINEARISATION_TABLE, tags.numbers(DngTag.LINEARISATION_TABLE).size)

    # The first opcode list works on the samples as stored, so with one they keep their borders and their table.
    if not read_opcodes(tags, DngTag.OPCODE_LIST_1):
        stored_shape = samples.shape
        samples, tags = _crop_and_linearise(samples, tags, area, table)
        if samples.shape != stored_shape:
            left_out.add("masked borders")
        top = left = 0
        table = table[:0]
        if sensor.integer(Tag.COMPRESSION) == COMPRESSION_LOSSY_JPEG:
            samples, tags = _apply_lossy_curves(samples, tags)

    black, white = _overall_levels(tags, channels, table)
    is_mosaic = sensor.integer(Tag.PHOTOMETRIC) == PHOTOMETRIC_CFA
    pattern = _read_pattern(tags, top, left) if is_mosaic else np.zeros((1, 1), np.uint8)
    _pin_maker_note(tags, samples.size, left_out)
    samples = np.ascontiguousarray(samples[..., 0] if channels == 1 else samples)
    return RawImage(samples, pattern, black, white, tags, tuple(sorted(left_out)))
