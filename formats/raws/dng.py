"""Writing DNG files, and building the DNG tags that describe a sensor."""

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
from .camera_names import unique_camera_model
from .framing import add_borders
from .image import RawImage
from .opcodes import read_opcodes
from .preview import Preview, guide_as_preview, thumbnail
from .tags import COLOUR_CODES, OPCODE_LISTS, SONY_LENS_TAGS, DngTag

#: The `ProcessingSoftware` of every DNG and JPEG that rawmeta writes.
SOFTWARE_NAME = "Triptych rawmeta"
#: The make of a simulated raw, behind which there is no camera's file.
SIMULATED_MAKE = "Triptych"
#: TIFF's `Compression` for JPEG. For a DNG's raw samples it means lossless JPEG.
COMPRESSION_JPEG = 7

#: The `DNGVersion` and `DNGBackwardVersion` that we write unless the tags call for others.
_DEFAULT_VERSION = bytes([1, 4, 0, 0])
_DEFAULT_BACKWARD_VERSION = bytes([1, 1, 0, 0])
_ILLUMINANT_D65 = 21
_MATRIX_DENOMINATOR = 10_000
_PHOTOMETRIC_YCBCR = 6
_TILE_SIDE = 256
_MAX_JPEG_SIDE = 65500
#: By the number of components, the libjpeg colour space in which a JPEG is written without any conversion.
_JPEG_COLOUR_SPACES = {1: "GRAYSCALE", 2: "UNKNOWN", 3: "RGB", 4: "CMYK"}

_PREVIEW_SIDE = 768
_PREVIEW_QUALITY = 85
_YCBCR_SUBSAMPLING = 530
#: The tags that mark a directory as a reduced picture, stored as a JPEG in sRGB.
_PREVIEW_FIELDS: dict[int, Field] = {
    Tag.SUBFILE_TYPE: longs(1),
    529: Field.of(Type.RATIONAL, [0.299, 0.587, 0.114]),  # YCbCrCoefficients
    531: shorts(1),  # YCbCrPositioning
    532: Field.of(Type.RATIONAL, [0, 255, 128, 255, 128, 255]),  # ReferenceBlackWhite
    DngTag.PREVIEW_COLOUR_SPACE: longs(2),
}


def mosaic_fields(pattern: np.ndarray, colours: str) -> dict[int, Field]:
    """Build the DNG tags that describe a colour filter array.

    `pattern` has a colour number for each site of the repeating cell. `colours` has a letter for each of those numbers,
    such as "RGB" or "GMCY".
    """
    codes = np.array([COLOUR_CODES[letter] for letter in colours])
    fields = {
        DngTag.CFA_DIMENSIONS.value: shorts(*pattern.shape),
        DngTag.CFA_PATTERN.value: Field.of(Type.BYTE, codes[pattern].ravel()),
    }
    if colours != "RGB":
        fields[DngTag.CFA_PLANE_COLOUR] = Field.of(Type.BYTE, codes)
    return fields


def level_fields(black: np.ndarray, white: int, channels: int) -> dict[int, Field]:
    """Build the DNG tags for the black and white levels of a raw with `channels` samples in each pixel.

    `black` is (rows, columns, channels), over the cell in which the black levels repeat. All channels share `white`.
    """
    is_uniform = (black == black[:1, :1]).all()
    cell = black[:1, :1] if is_uniform else black
    fields = {
        DngTag.BLACK_LEVEL.value: shorts(*cell.ravel()),
        DngTag.WHITE_LEVEL.value: longs(*[white] * channels),
    }
    # RawTherapee tints the shadows of a linear raw that states its cell of 1 x 1.
    is_linear_with_one_cell = channels > 1 and cell.size == channels
    if not is_linear_with_one_cell:
        fields[DngTag.BLACK_DIMENSIONS] = shorts(*cell.shape[:2])
    return fields


def matrix_fields(xyz_to_camera: np.ndarray) -> dict[int, Field]:
    """Build the DNG tags for a colour matrix (colours, 3), which takes CIE XYZ to the camera's colours under D65."""
    numerators = np.rint(xyz_to_camera.ravel() * _MATRIX_DENOMINATOR).astype("<i4")
    ratios = np.stack([numerators, np.full_like(numerators, _MATRIX_DENOMINATOR)], 1)
    return {DngTag.COLOUR_MATRIX: Field(Type.SRATIONAL, ratios.tobytes()), DngTag.ILLUMINANT: shorts(_ILLUMINANT_D65)}


def neutral_fields(neutral: Sequence[float] | np.ndarray) -> dict[int, Field]:
    """Build the DNG tag for the white balance. `neutral` is the response of each of the camera's colours to grey."""
    return {DngTag.AS_SHOT_NEUTRAL: Field.of(Type.RATIONAL, neutral)}


def prebalanced_fields(gains: np.ndarray) -> dict[int, Field]:
    """Build the DNG tags for the white balance of samples that the camera has already multiplied by `gains`.

    There is one gain for each colour. `AnalogBalance` tells readers that the colour matrix is for the samples without
    the gains.
    """
    return neutral_fields(np.ones(len(gains))) | {DngTag.ANALOG_BALANCE: Field.of(Type.RATIONAL, gains)}


def version_fields(tags: Directory) -> dict[int, Field]:
    """Build `DNGVersion` and `DNGBackwardVersion`: those in `tags`, raised to cover every opcode that is required."""
    stated = {tag: field.data for tag, field in tags.fields.items() if field.type == Type.BYTE and field.count == 4}
    version = stated.get(Tag.DNG_VERSION)
    # By DNG's rule, a file that states no backward version has the first two numbers of its version as that.
    implied_backward = version[:2] + bytes(2) if version else _DEFAULT_BACKWARD_VERSION
    opcode_versions = [opcode.version for tag in OPCODE_LISTS for opcode in read_opcodes(tags, tag) if opcode.required]
    backward = max([stated.get(DngTag.BACKWARD_VERSION, implied_backward), *opcode_versions])
    return {
        Tag.DNG_VERSION: Field(Type.BYTE, max(version or _DEFAULT_VERSION, backward)),
        DngTag.BACKWARD_VERSION: Field(Type.BYTE, backward),
    }


def max_note_offset(sample_count: int) -> int:
    """Return the largest byte offset at which a maker note may be pinned in a DNG of `sample_count` samples.

    The file is padded up to a pinned note, so without a limit a small sidecar could ask for a huge DNG.
    """
    return MAX_METADATA_BYTES + 4 * sample_count


def _preview_directory(raw: RawImage, guide: bytes | None) -> Directory:
    """Build the sub-directory of a DNG that holds its preview: the JPEG `guide` if that fits `raw`, or a small one.

    darktable looks for Sony's lens corrections in the first sub-directory, so they are copied into it.
    """
    from ..picture import Picture
    from ..pictures import jpeg

    preview = guide_as_preview(raw, guide, _PREVIEW_SIDE) if guide else None
    if preview is None:
        pixels = thumbnail(raw, _PREVIEW_SIDE)
        height, width = pixels.shape[:2]
        preview = Preview(jpeg.write(Picture(pixels), _PREVIEW_QUALITY, "4:2:0"), height, width, subsampling=(2, 2))
    shape = (preview.height, preview.width, 3)
    fields = {tag: raw.tags.fields[tag] for tag in SONY_LENS_TAGS if tag in raw.tags.fields}
    fields |= picture_fields(shape, 8, _PHOTOMETRIC_YCBCR, COMPRESSION_JPEG, preview.height) | _PREVIEW_FIELDS
    fields[_YCBCR_SUBSAMPLING] = shorts(*preview.subsampling)
    if not preview.is_srgb:
        del fields[DngTag.PREVIEW_COLOUR_SPACE]
    return Directory(fields, strips=[preview.jpeg])


def _encode_lossless_jpeg(tile: np.ndarray) -> bytes:
    """Encode `uint16` samples (height, width, channels) as a lossless JPEG.

    A mosaic's even and odd columns are stored as two components, so that each sample is predicted from its own colour.
    """
    import imagecodecs

    height, width, channels = tile.shape
    if channels == 1 and width % 2 == 0:
        tile = tile.reshape(height, -1, 2)
    components = tile.shape[2]
    space = _JPEG_COLOUR_SPACES[components]
    options = {"lossless": True, "predictor": 1, "bitspersample": 16, "colorspace": space, "outcolorspace": space}
    return imagecodecs.jpeg8_encode(np.ascontiguousarray(tile if components > 1 else tile[..., 0]), **options)


def _compress_samples(samples: np.ndarray) -> tuple[dict[int, Field], list[bytes]]:
    """Compress samples (height, width, channels) as lossless JPEG. Return the tags of the layout, and the JPEGs.

    LibRaw misreads tiles that are wider than the picture, so a thin picture is stored as one strip and not as tiles.
    """
    height, width = samples.shape[:2]
    fields: dict[int, Field] = {Tag.COMPRESSION: shorts(COMPRESSION_JPEG)}
    if min(height, width) <= _TILE_SIDE and max(height, width) <= _MAX_JPEG_SIDE:
        fields[Tag.ROWS_PER_STRIP] = longs(height)
        return fields, [_encode_lossless_jpeg(samples)]

    def encode_tile(corner: tuple[int, ...]) -> bytes:
        """Encode the tile whose top left sample is at `corner`. Past the picture's edges it is filled with zeros."""
        top, left = corner
        tile = samples[top : top + _TILE_SIDE, left : left + _TILE_SIDE]
        padding = [(0, _TILE_SIDE - side) for side in tile.shape[:2]]
        return _encode_lossless_jpeg(np.pad(tile, [*padding, (0, 0)]))

    fields[Tag.TILE_WIDTH] = fields[Tag.TILE_HEIGHT] = longs(_TILE_SIDE)
    corners = itertools.product(range(0, height, _TILE_SIDE), range(0, width, _TILE_SIDE))
    return fields, in_threads(encode_tile, corners)


def dng_bytes(raw: RawImage, *, compress: bool = False, preview: bool = True, guide: bytes | None = None) -> bytes:
    """Return `raw` as the bytes of a DNG file.

    The samples are in the first directory: uncompressed in one strip, or with `compress` as lossless JPEG. `preview`
    adds a JPEG for file browsers, in a sub-directory. A raw with Sony's lens corrections always gets one. It is small,
    unless `guide` is the bytes of a JPEG of the same shot that has the raw's proportions and orientation.
    """
    samples, tags = add_borders(raw)
    photometric = PHOTOMETRIC_CFA if raw.pattern.size > 1 else PHOTOMETRIC_LINEAR_RAW
    # These two are defaults, which the raw's tags may replace.
    fields: dict[int, Field] = {
        DngTag.UNIQUE_CAMERA_MODEL: Field.of_text(unique_camera_model(tags.text(Tag.MAKE), tags.text(Tag.MODEL))),
        Tag.ORIENTATION: shorts(1),
    }
    fields |= tags.fields | version_fields(tags)
    fields |= picture_fields(samples.shape, 16, photometric, UNCOMPRESSED, len(samples))
    fields[Tag.PROCESSING_SOFTWARE] = Field.of_text(SOFTWARE_NAME)

    segments: Sequence[bytes | memoryview]
    if compress:
        del fields[Tag.ROWS_PER_STRIP]
        layout_fields, segments = _compress_samples(samples)
        fields |= layout_fields
    else:
        segments = [np.ascontiguousarray(samples, tags.order + "u2").reshape(-1).view(np.uint8).data]

    has_sony_lens_tags = any(tag in tags.fields for tag in SONY_LENS_TAGS)
    sub_directories = [_preview_directory(raw, guide)] if preview or has_sony_lens_tags else []
    return write_tiff(Directory(fields, tags.children | {Tag.SUB_DIRECTORIES: sub_directories}, tags.order), segments)
