"""Which of a raw file's tags go into its DNG, and what must be made up where the file has none."""

import re
import struct
from typing import Any

from ..tiff import PHOTOMETRIC_CFA, PHOTOMETRIC_LINEAR_RAW, Directory, Field, Tag, Type, shorts
from .dng import DngTag

#: DNG tags that hold whatever part of the sensor is kept.
_PORTABLE = frozenset(
    {Tag.DNG_VERSION, DngTag.BACKWARD_VERSION, DngTag.UNIQUE_CAMERA_MODEL, 50709, 50711, DngTag.DEFAULT_SCALE}
    | {*range(50721, 50740), DngTag.PRIVATE_DATA, 50741}  # Matrices, white balance, baselines, camera and lens.
    | {50778, 50779, 50780, 50827, 50831, 50832, 50879}  # Illuminants, the original's name, as-shot profile.
    | {50931, 50932, *range(50934, 50943), 50964, 50965, 50981, 50982}  # The camera profile; forward matrices.
    | {51041, 51043, 51044, 51058, *range(51107, 51111), 51125}  # Noise profile, cine data, encodings, user crop.
    | {52526, *range(52529, 52536), 52537, 52538}  # The third illuminant.
    | {Tag.XMP, 33723}  # XMP and IPTC.
)
#: DNG tags that hold only while the active area stays the same.
_POSITIONAL = {
    50715: "column black levels",
    50716: "row black levels",
    DngTag.CROP_ORIGIN: "the default crop",
    DngTag.CROP_SIZE: "the default crop",
    51009: "opcode list 2",
    51022: "opcode list 3",
    52525: "the profile gain table",
    52544: "the profile gain table",
}
_NEVER_CARRIED = {50828: "the embedded original", 50933: "extra camera profiles"}
_EMBEDDED_JPEG = re.compile(rb"\xff\xd8\xff[\xc4\xdb\xe0].{400,}?\xff\xd9", re.DOTALL)
_EXPOSURE_TIME, _F_NUMBER, _PROGRAM, _ISO, _EXIF_VERSION = 33434, 33437, 34850, 34855, 36864
_DATE_TAKEN, _FLASH, _FOCAL_LENGTH, _LENS_MODEL = 36867, 37385, 37386, 42036
#: TIFF/EP keeps these in the main directory.
_MAIN_DIRECTORY_EXIF = (_EXPOSURE_TIME, _F_NUMBER, _PROGRAM, _ISO, _DATE_TAKEN, _FLASH, _FOCAL_LENGTH)


def raw_directory(main: Directory) -> Directory:
    """The directory that describes the sensor data; `main` if none says so."""
    kinds = (PHOTOMETRIC_CFA, PHOTOMETRIC_LINEAR_RAW)
    candidates = [each for each in main.with_sub_directories() if each.integer(Tag.PHOTOMETRIC) in kinds]
    return min(candidates, key=lambda each: each.integer(Tag.SUBFILE_TYPE), default=main)


def carried_dng_fields(main: Directory, shape: tuple[int, ...]) -> tuple[dict[int, Field], list[str]]:
    """The tags of a DNG source that still hold for its visible samples, and the names of those that do not."""
    sensor = raw_directory(main)
    source = main.fields | sensor.fields
    stored = (sensor.integer(Tag.HEIGHT), sensor.integer(Tag.WIDTH))
    area = source[DngTag.ACTIVE_AREA].values.tolist() if DngTag.ACTIVE_AREA in source else []
    active = (area[2] - area[0], area[3] - area[1]) if len(area) == 4 else stored
    carried, lost = set(_PORTABLE), dict(_NEVER_CARRIED)
    if active == shape[:2]:
        carried |= {*_POSITIONAL, DngTag.BLACK_DIMENSIONS, DngTag.BLACK_LEVEL}
    else:
        lost |= _POSITIONAL
    # The first list works on the samples as stored: with their borders, and before the linearisation table.
    if stored == shape[:2] and DngTag.LINEARISATION_TABLE not in source:
        carried.add(DngTag.OPCODE_LIST_1)
    else:
        lost[DngTag.OPCODE_LIST_1] = "opcode list 1"
    fields = {tag: value for tag, value in source.items() if tag in carried}
    if DngTag.BLACK_LEVEL in fields:
        fields.setdefault(DngTag.BLACK_DIMENSIONS, shorts(1, 1))
    names = {name for tag, name in lost.items() if tag in source}
    if any(each is not sensor and each.integer(Tag.SUBFILE_TYPE) > 1 for each in main.with_sub_directories()):
        names.add("masks and depth maps")
    return fields, sorted(names)


def private_maker_note(note: Field, order: str) -> Field:
    """A maker note in Adobe's wrapper, which records its old offset so that the pointers in it still work.

    Previews inside it are blanked.
    """
    blanked = _EMBEDDED_JPEG.sub(lambda found: bytes(len(found[0])), note.data)
    body = (b"II" if order == "<" else b"MM") + struct.pack(">I", note.offset) + blanked
    return Field(Type.BYTE, b"Adobe\0MakN" + struct.pack(">I", len(body)) + body)


def exif_directory(main: Directory, handle: Any) -> Directory:
    """The source's EXIF directory without its maker note, filled up with what LibRaw (`handle`) knows of the shot."""
    fields: dict[int, Field] = {}
    if other := getattr(handle, "other", None):
        ratios = {_EXPOSURE_TIME: other.shutter_speed, _F_NUMBER: other.aperture, _FOCAL_LENGTH: other.focal_length}
        for tag, value in ratios.items():
            if 0 < value < 1e5:
                fields[tag] = Field.of(Type.RATIONAL, [float(f"{value:.3g}")])
        if 0 < other.iso_speed < 1 << 16:
            fields[_ISO] = shorts(round(other.iso_speed))
        if other.timestamp and other.timestamp.year > 1970:
            fields[_DATE_TAKEN] = Field.of_text(other.timestamp.strftime("%Y:%m:%d %H:%M:%S"))
    if (lens := getattr(handle, "lens", None)) and lens.model:
        fields[_LENS_MODEL] = Field.of_text(lens.model)
    own = main.child(Tag.EXIF)
    fields |= {tag: main.fields[tag] for tag in _MAIN_DIRECTORY_EXIF if tag in main.fields} | own.fields
    fields.pop(Tag.MAKER_NOTE, None)
    if fields:
        fields.setdefault(_EXIF_VERSION, Field(Type.UNDEFINED, b"0230"))
    return Directory(fields, own.children)
