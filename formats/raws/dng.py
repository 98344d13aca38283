"""Writing DNG files, and the DNG tags that describe a sensor."""

from collections.abc import Sequence

import numpy as np

from ..limits import MAX_METADATA_BYTES
from ..tiff import (
    PHOTOMETRIC_CFA,
    PHOTOMETRIC_LINEAR_RAW,
    PHOTOMETRIC_RGB,
    UNCOMPRESSED,
    Directory,
    Field,
    Tag,
    Type,
    longs,
    picture_fields,
    shorts,
    write_tiff,
)
from .camera_names import unique_model
from .framing import framed
from .image import RawImage
from .opcodes import read_opcodes
from .preview import thumbnail
from .tags import COLOUR_CODES, OPCODE_LISTS, SONY_LENS_TAGS, DngTag

#: The `ProcessingSoftware` of every DNG and JPEG that rawmeta writes.
OUR_MARK = "Triptych rawmeta"
#: The make of a simulated raw, behind which there is no camera's file.
SIMULATED_MAKE = "Triptych"
_D65 = 21
_VERSION, _BACKWARD_VERSION = bytes([1, 4, 0, 0]), bytes([1, 1, 0, 0])
_THUMBNAIL_SIDE, _PREVIEW = 256, 1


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
    fields = {DngTag.BLACK_LEVEL.value: shorts(*cell.ravel()), DngTag.WHITE_LEVEL.value: longs(*[white] * channels)}
    # RawTherapee tints the shadows of a linear raw that states its cell of 1 x 1.
    return fields if cell.size == channels > 1 else fields | {DngTag.BLACK_DIMENSIONS: shorts(*cell.shape[:2])}


def matrix_fields(xyz_to_camera: np.ndarray) -> dict[int, Field]:
    entries = np.rint(xyz_to_camera.ravel() * 10_000).astype("<i4")
    ratios = np.stack([entries, np.full_like(entries, 10_000)], 1)
    return {DngTag.COLOUR_MATRIX: Field(Type.SRATIONAL, ratios.tobytes()), DngTag.ILLUMINANT: shorts(_D65)}


def neutral_fields(neutral: Sequence[float] | np.ndarray) -> dict[int, Field]:
    return {DngTag.AS_SHOT_NEUTRAL: Field.of(Type.RATIONAL, neutral)}


def balanced_fields(gains: np.ndarray) -> dict[int, Field]:
    """For samples that the camera has multiplied by `gains` already. Its colour matrix holds for them as they were."""
    return neutral_fields(np.ones(len(gains))) | {DngTag.ANALOG_BALANCE: Field.of(Type.RATIONAL, gains)}


def version_fields(tags: Directory) -> dict[int, Field]:
    """Versions that cover what the tags use. Where a DNG states no backward version, DNG takes its own."""
    stated = {tag: field.data for tag, field in tags.fields.items() if field.type == Type.BYTE and field.count == 4}
    version = stated.get(Tag.DNG_VERSION)
    backward = stated.get(DngTag.BACKWARD_VERSION, version[:2] + bytes(2) if version else _BACKWARD_VERSION)
    needed = [opcode.version for tag in OPCODE_LISTS for opcode in read_opcodes(tags, tag) if opcode.required]
    backward = max([backward, *needed])
    return {
        Tag.DNG_VERSION: Field(Type.BYTE, max(version or _VERSION, backward)),
        DngTag.BACKWARD_VERSION: Field(Type.BYTE, backward),
    }


def max_note_offset(samples: int) -> int:
    """How far into a DNG a maker note is pinned, at most: the file is padded up to it."""
    return MAX_METADATA_BYTES + 4 * samples


def _lens_directory(raw: RawImage) -> list[Directory]:
    """darktable looks for Sony's lens corrections in the first sub-directory, and DNG wants a picture in each."""
    fields = {tag: raw.tags.fields[tag] for tag in SONY_LENS_TAGS if tag in raw.tags.fields}
    if not fields:
        return []
    pixels = thumbnail(raw, _THUMBNAIL_SIDE)
    fields |= picture_fields(pixels.shape, 8, PHOTOMETRIC_RGB, UNCOMPRESSED, len(pixels))
    return [Directory(fields | {Tag.SUBFILE_TYPE: longs(_PREVIEW)}, strips=[pixels.tobytes()])]


def dng_bytes(raw: RawImage) -> bytes:
    """The samples in the first directory, uncompressed in one strip: the form that every editor reads."""
    samples, tags = framed(raw)
    photometric = PHOTOMETRIC_CFA if raw.pattern.size > 1 else PHOTOMETRIC_LINEAR_RAW
    fields: dict[int, Field] = {
        DngTag.UNIQUE_CAMERA_MODEL: Field.of_text(unique_model(tags.text(Tag.MAKE), tags.text(Tag.MODEL))),
        Tag.ORIENTATION: shorts(1),
    }
    fields |= tags.fields | version_fields(tags)
    fields |= picture_fields(samples.shape, 16, photometric, UNCOMPRESSED, len(samples))
    fields[Tag.PROCESSING_SOFTWARE] = Field.of_text(OUR_MARK)
    main = Directory(fields, tags.children | {Tag.SUB_DIRECTORIES: _lens_directory(raw)}, tags.order)
    return write_tiff(main, [np.ascontiguousarray(samples, tags.order + "u2").reshape(-1).view(np.uint8).data])
