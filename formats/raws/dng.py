"""Writing DNG files, and the DNG tags that describe a sensor."""

import itertools
from collections.abc import Sequence

import numpy as np

from ...base.limits import MAX_METADATA_BYTES
from ...base.threads import in_threads
from ..tiff import (
    PHOTOMETRIC_CFA,
    PHOTOMETRIC_LINEAR_RAW,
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
JPEG, _PHOTOMETRIC_YCBCR = 7, 6
_TILE_SIDE, _MAX_JPEG_SIDE = 256, 65500
_PREVIEW_SIDE, _PREVIEW_QUALITY = 768, 85
#: A reduced picture; JPEG's luma weights, subsampling, siting and range; and sRGB.
_PREVIEW_FIELDS: dict[int, Field] = {
    Tag.SUBFILE_TYPE: longs(1),
    529: Field.of(Type.RATIONAL, [0.299, 0.587, 0.114]),
    530: shorts(2, 2),
    531: shorts(1),
    532: Field.of(Type.RATIONAL, [0, 255, 128, 255, 128, 255]),
    50970: longs(2),
}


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


def _preview_directory(raw: RawImage) -> Directory:
    """darktable looks for Sony's lens corrections in the first sub-directory, so they stand beside the preview."""
    from ..picture import Picture
    from ..pictures import jpeg

    pixels = thumbnail(raw, _PREVIEW_SIDE)
    fields = {tag: raw.tags.fields[tag] for tag in SONY_LENS_TAGS if tag in raw.tags.fields}
    fields |= picture_fields(pixels.shape, 8, _PHOTOMETRIC_YCBCR, JPEG, len(pixels)) | _PREVIEW_FIELDS
    return Directory(fields, strips=[jpeg.write(Picture(pixels), _PREVIEW_QUALITY, "4:2:0")])


def _lossless_jpeg(tile: np.ndarray) -> bytes:
    """Pairs of a mosaic's columns count as two components, so that each is predicted from its own colour."""
    import imagecodecs

    paired = tile.reshape(len(tile), -1, 2) if tile.shape[2] == 1 and tile.shape[1] % 2 == 0 else tile
    space = {1: "GRAYSCALE", 2: "UNKNOWN", 3: "RGB", 4: "CMYK"}[paired.shape[2]]
    options = {"lossless": True, "predictor": 1, "bitspersample": 16, "colorspace": space, "outcolorspace": space}
    return imagecodecs.jpeg8_encode(np.ascontiguousarray(paired if paired.shape[2] > 1 else paired[..., 0]), **options)


def _compressed(samples: np.ndarray) -> tuple[dict[int, Field], list[bytes]]:
    """The tags that differ, and the data. LibRaw misreads tiles wider than the picture, so a thin one is a strip."""
    height, width = samples.shape[:2]
    if min(height, width) <= _TILE_SIDE and max(height, width) <= _MAX_JPEG_SIDE:
        return {Tag.COMPRESSION: shorts(JPEG), Tag.ROWS_PER_STRIP: longs(height)}, [_lossless_jpeg(samples)]

    def tile(corner: tuple[int, ...]) -> bytes:
        own = samples[corner[0] :, corner[1] :][:_TILE_SIDE, :_TILE_SIDE]
        return _lossless_jpeg(np.pad(own, [(0, _TILE_SIDE - side) for side in own.shape[:2]] + [(0, 0)]))

    corners = itertools.product(range(0, height, _TILE_SIDE), range(0, width, _TILE_SIDE))
    sides = dict.fromkeys((Tag.TILE_WIDTH.value, Tag.TILE_HEIGHT.value), longs(_TILE_SIDE))
    return sides | {Tag.COMPRESSION: shorts(JPEG)}, in_threads(tile, corners)


def dng_bytes(raw: RawImage, *, compress: bool = False, preview: bool = True) -> bytes:
    """The samples are in the first directory: uncompressed in one strip, or with `compress` as lossless JPEG.

    The `preview` for file browsers is a JPEG in a sub-directory. A Sony's DNG always has it.
    """
    samples, tags = framed(raw)
    photometric = PHOTOMETRIC_CFA if raw.pattern.size > 1 else PHOTOMETRIC_LINEAR_RAW
    fields: dict[int, Field] = {
        DngTag.UNIQUE_CAMERA_MODEL: Field.of_text(unique_model(tags.text(Tag.MAKE), tags.text(Tag.MODEL))),
        Tag.ORIENTATION: shorts(1),
    }
    fields |= tags.fields | version_fields(tags)
    fields |= picture_fields(samples.shape, 16, photometric, UNCOMPRESSED, len(samples))
    fields[Tag.PROCESSING_SOFTWARE] = Field.of_text(OUR_MARK)
    stored: Sequence[bytes | memoryview]
    if compress:
        del fields[Tag.ROWS_PER_STRIP]
        storage, stored = _compressed(samples)
        fields |= storage
    else:
        stored = [np.ascontiguousarray(samples, tags.order + "u2").reshape(-1).view(np.uint8).data]
    below = [_preview_directory(raw)] if preview or tags.fields.keys() & SONY_LENS_TAGS else []
    return write_tiff(Directory(fields, tags.children | {Tag.SUB_DIRECTORIES: below}, tags.order), stored)
