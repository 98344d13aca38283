"""A DNG as a source. The file is the authority: its whole active area, its byte order, and all tags but storage."""

import dataclasses

import numpy as np

from ...base.errors import TriptychError, damaged
from ..tiff import PHOTOMETRIC_CFA, PHOTOMETRIC_LINEAR_RAW, Directory, Tag, Type, longs
from . import dng
from .dng_samples import LOSSY_JPEG, stored_samples
from .framing import margin_fields
from .image import RawImage
from .opcodes import apply_curve, read_opcodes, with_opcodes
from .sensor import KEEP_IT, MAX_PATTERN, check_levels, smallest_cell
from .tags import SENSOR_TAGS, STORAGE_TAGS, DngTag

#: Tags that point to more data, or hold only for the source's own bytes.
_NOT_CARRIED = {
    400: "the global parameters",
    33424: "Kodak's own directory",
    50828: "the embedded original",
    50933: "extra camera profiles",
    **dict.fromkeys((52540, 52541, 52542, 52556), "Adobe's big tables (masks and looks)"),
    52545: "content credentials",
    65024: "Kodak's own directory",
}
#: By `NewSubFileType`; an odd one is a preview.
_OTHER_PICTURES = {
    4: "a transparency mask",
    8: "a depth map",
    16: "an enhanced image (denoised or enlarged)",
    32: "a gain map for HDR displays",
    0x10004: "semantic masks",
}
#: Tags in which a preview's directory and the sensor's may differ to no effect: description, orientation,
#: resolution, software and date.
_INCIDENTAL = {270, Tag.ORIENTATION, 282, 283, 296, Tag.SOFTWARE, Tag.DATE_CHANGED}
#: Maker notes that start so count their offsets from their own start.
_MOVABLE_NOTES = (b"Apple iOS", b"FUJIFILM", b"Nikon\0\2", b"OLYMPUS\0", b"OM SYSTEM", b"PENTAX \0")
_RAW_KINDS = (PHOTOMETRIC_CFA, PHOTOMETRIC_LINEAR_RAW)
_FULL = 65535


def _sensor_directory(directories: list[Directory]) -> Directory:
    raws = [each for each in directories if each.integer(Tag.PHOTOMETRIC) in _RAW_KINDS]
    if not raws:
        raise damaged("the DNG has no directory of raw samples")
    sensor = min(raws, key=lambda each: each.integer(Tag.SUBFILE_TYPE))
    mosaic, channels = sensor.integer(Tag.PHOTOMETRIC) == PHOTOMETRIC_CFA, sensor.integer(Tag.SAMPLES_PER_PIXEL, 1)
    if sum(each.integer(Tag.SUBFILE_TYPE) == 0 for each in raws) > 1 or (mosaic and channels > 1):
        raise TriptychError("it holds several frames (pixel shift or dual pixel)", KEEP_IT)
    if channels not in (1, 3, 4):
        raise TriptychError(f"it has {channels} samples in each pixel", KEEP_IT)
    if sensor.integer(DngTag.CFA_LAYOUT, 1) != 1:
        raise TriptychError("its sensor is diagonal (Fujifilm Super CCD)", KEEP_IT)
    if vital := sorted(SENSOR_TAGS.intersection(sensor.unread)):
        raise damaged(f"tag {vital[0]} cannot be read")
    return sensor


def _other_pictures(directories: list[Directory], sensor: Directory) -> set[str]:
    names = set()
    for each in directories[1:]:
        kind = each.integer(Tag.SUBFILE_TYPE)
        if each is not sensor and Tag.WIDTH not in each.fields:
            names |= {_NOT_CARRIED.get(tag, "a further directory") for tag in each.fields.keys() - STORAGE_TAGS}
        elif each is not sensor and kind % 2 == 0:
            names.add(_OTHER_PICTURES.get(kind, "a further picture"))
    return names


def _carried(directory: Directory, lost: set[str], pointers: tuple[int, ...]) -> Directory:
    """A directory with the children that `pointers` lead to. What cannot move to another file is named in `lost`."""
    fields = {}
    for tag, field in directory.fields.items():
        if tag in _NOT_CARRIED or field.type == Type.IFD:
            lost.add(_NOT_CARRIED.get(tag, f"the directory of tag {tag}"))
        else:
            fields[tag] = field
    lost.update(f"tag {tag}, which cannot be read" for tag in directory.unread if tag not in STORAGE_TAGS)
    children = {}
    for tag, own in directory.children.items():
        if own and tag in pointers:
            children[tag] = [_carried(own[0], lost, (Tag.INTEROPERABILITY, Tag.GPS) if tag == Tag.EXIF else ())]
        elif own and tag != Tag.SUB_DIRECTORIES:
            lost.add(f"the directory of tag {tag}")
    return Directory(fields, children, directory.order)


def _merged_tags(main: Directory, sensor: Directory, lost: set[str]) -> Directory:
    """The main directory and the sensor's as one."""
    pointers = (Tag.EXIF, Tag.GPS, Tag.INTEROPERABILITY)
    first, own = (_carried(each, lost, pointers).changed({}, STORAGE_TAGS) for each in (main, sensor))
    if main is not sensor and main.integer(Tag.PHOTOMETRIC) in _RAW_KINDS:
        first = first.changed({}, SENSOR_TAGS)
    clashes = {tag for tag, field in own.fields.items() if first.fields.get(tag, field) != field}
    lost.update(f"a second value of tag {tag}" for tag in clashes - SENSOR_TAGS - _INCIDENTAL)
    fields = own.fields | first.fields | {tag: field for tag, field in own.fields.items() if tag in SENSOR_TAGS}
    tags = Directory(fields, own.children | first.children, main.order)
    if tags.text(Tag.PROCESSING_SOFTWARE) not in ("", dng.OUR_MARK):
        lost.add("the name of its processing software")
    return tags.changed(dng.version_fields(tags))


def _pin_maker_note(tags: Directory, samples: int, lost: set[str]) -> None:
    """Most makers count their notes' offsets from the start of the file, so such a note stays where it was."""
    fields = tags.child(Tag.EXIF).fields
    note, safe = fields.get(Tag.MAKER_NOTE), tags.integer(DngTag.MAKER_NOTE_SAFETY) == 1
    if note is None or safe or len(note.data) <= 4 or note.data.startswith(_MOVABLE_NOTES):
        return
    if note.offset <= dng.max_note_offset(samples):
        fields[Tag.MAKER_NOTE] = dataclasses.replace(note, pinned=True)
    else:
        lost.add("the offsets in the maker note")


def _whole_numbers(tags: Directory, tag: int, count: int, *default: int) -> np.ndarray:
    values = tags.numbers(tag, *default)
    if values.size != count or not (np.isfinite(values) & (values >= 0) & (values < 1 << 32)).all():
        raise damaged(f"tag {tag} makes no sense")
    return values.astype(np.int64)


def _active_area(tags: Directory, shape: tuple[int, ...]) -> list[int]:
    top, left, bottom, right = area = _whole_numbers(tags, DngTag.ACTIVE_AREA, 4, 0, 0, *shape[:2]).tolist()
    if not (top < bottom <= shape[0] and left < right <= shape[1]):
        raise damaged("its active area lies outside its samples")
    return area


def _pattern(tags: Directory, top: int, left: int) -> np.ndarray:
    """Each site's colour plane, for samples in which the active area, and with it the pattern, starts there."""
    rows, columns = _whole_numbers(tags, DngTag.CFA_DIMENSIONS, 2, 2, 2).tolist()
    codes = _whole_numbers(tags, DngTag.CFA_PATTERN, rows * columns).reshape(rows, columns)
    matches = codes[..., None] == tags.numbers(DngTag.CFA_PLANE_COLOUR, 0, 1, 2)
    if not 1 <= min(rows, columns) <= max(rows, columns) <= MAX_PATTERN or not matches[..., :4].any(2).all():
        raise TriptychError("its colour filter has over four colours, unnamed ones, or too long a period", KEEP_IT)
    window = np.arange(2 * MAX_PATTERN)
    return smallest_cell(matches.argmax(2)[np.ix_((window - top) % rows, (window - left) % columns)])


def _levels(tags: Directory, channels: int) -> tuple[np.ndarray, np.ndarray]:
    """Each channel's mean black level, and its white level."""
    cell = _whole_numbers(tags, DngTag.BLACK_DIMENSIONS, 2, 1, 1)
    if not 1 <= cell.min() <= cell.max() <= MAX_PATTERN:
        raise damaged("the cell of its black levels makes no sense")
    with np.errstate(all="ignore"):
        black = np.resize(tags.numbers(DngTag.BLACK_LEVEL, 0).astype(float), (cell.prod(), channels)).mean(0)
        black += sum(tags.numbers(tag, 0).mean(dtype=float) for tag in (DngTag.BLACK_OF_ROWS, DngTag.BLACK_OF_COLUMNS))
        white = np.resize(tags.numbers(DngTag.WHITE_LEVEL).astype(float), channels)
    for low, high in zip(np.maximum(black, 0), np.minimum(white, _FULL), strict=True):
        check_levels(low, high)
    return black, white


def _with_curves_applied(samples: np.ndarray, tags: Directory) -> tuple[np.ndarray, Directory]:
    """A lossy DNG has the curves from its 8 bits to linear light as opcodes, which most editors apply to no other."""
    black, white = _levels(tags, channels := samples.shape[2])
    uneven = (
        len(tags.numbers(DngTag.BLACK_LEVEL)) > channels
        or {DngTag.BLACK_OF_ROWS, DngTag.BLACK_OF_COLUMNS} & tags.fields.keys()
    )
    light = ((np.arange(int(samples.max()) + 1)[:, None] - black) / (white - black)).clip(0, 1)
    opcodes = read_opcodes(tags, DngTag.OPCODE_LIST_2)
    count = next((n for n, each in enumerate(opcodes) if not apply_curve(each, light, samples.shape)), len(opcodes))
    if uneven or not count:
        return samples, tags
    curves = (light * _FULL).astype(np.uint16)  # Rounded down, as LibRaw does.
    linear = np.dstack([curves[:, channel].take(samples[..., channel]) for channel in range(channels)])
    levels = dng.level_fields(np.zeros((1, 1, channels), int), _FULL, channels)
    return linear, with_opcodes(tags, DngTag.OPCODE_LIST_2, opcodes[count:]).changed(levels, [DngTag.BLACK_DIMENSIONS])


def read_dng(data: bytes, chain: list[Directory], max_pixels: int) -> RawImage:
    """`chain` is the file's main directories."""
    directories = [each for first in chain for each in first.descendants()]
    sensor = _sensor_directory(directories)
    lost = _other_pictures(directories, sensor)
    tags, samples = _merged_tags(chain[0], sensor, lost), stored_samples(data, sensor, max_pixels)
    channels = samples.shape[2]
    if not tags.numbers(DngTag.WHITE_LEVEL).size:  # Its default follows the bits, which we change.
        tags.fields[DngTag.WHITE_LEVEL] = longs(*[(1 << sensor.integer(Tag.BITS_PER_SAMPLE)) - 1] * channels)
    top, left, bottom, right = _active_area(tags, samples.shape)
    table = _whole_numbers(tags, DngTag.LINEARISATION_TABLE, tags.numbers(DngTag.LINEARISATION_TABLE).size)

    # The first opcode list works on the samples as stored, so with one they stay so, with their borders and table.
    if not (as_stored := bool(read_opcodes(tags, DngTag.OPCODE_LIST_1))):
        if (bottom - top, right - left) != samples.shape[:2]:
            lost.add("masked borders")
        samples = samples[top:bottom, left:right]
        if table.size:
            samples = table.clip(0, _FULL).astype(np.uint16).take(np.arange(_FULL + 1), mode="clip")[samples]
        tags = tags.changed({}, [DngTag.ACTIVE_AREA, DngTag.MASKED_AREAS, DngTag.LINEARISATION_TABLE])
        if channels == 1:
            tags.fields |= margin_fields(tags, samples.shape[:2], top, left)
        top = left = 0
        if sensor.integer(Tag.COMPRESSION) == LOSSY_JPEG:
            samples, tags = _with_curves_applied(samples, tags)

    blacks, whites = _levels(tags, channels)
    black, white = round(max(blacks.mean(), 0)), int(min(whites.max(), _FULL))
    if as_stored and table.size:
        black, white = np.searchsorted(np.maximum.accumulate(table), [black, white]).tolist()
        white = min(max(min(white, table.size - 1), 1), _FULL)
    mosaic = sensor.integer(Tag.PHOTOMETRIC) == PHOTOMETRIC_CFA
    pattern = _pattern(tags, top, left) if mosaic else np.zeros((1, 1), np.uint8)
    _pin_maker_note(tags, samples.size, lost)
    samples = np.ascontiguousarray(samples[..., 0] if channels == 1 else samples)
    return RawImage(samples, pattern, min(black, white - 1), white, tags, tuple(sorted(lost)))
