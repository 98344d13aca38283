"""Release 1.0.0 misread some raws. This corrects the tags of its sidecars, where they still show what is right."""

import dataclasses
import struct

import numpy as np

from ..tiff import Directory, Tag, Type, longs, read_directory_at
from . import dng, private_data
from .camera_names import maker_name
from .image import RawImage
from .opcodes import FIRST_OPCODE_VERSION, MAP_POLYNOMIAL, mark_zeros_as_dead, read_opcodes, with_opcodes
from .preview import XYZ_TO_SRGB
from .sensor import MAX_SAMPLE, X_TRANS, clipping_level
from .tags import ILLUMINANT_DATA, NO_MATRIX, DngTag

#: The tag of `ColorData` in Canon's maker note: an array of 16-bit numbers, of which the first is its version.
_CANON_COLOUR_DATA = 0x4001
#: The index of the white level in that array, by the array's length. For other lengths the version decides.
_CANON_WHITE_INDEX_BY_LENGTH = {1273: 0x1E4, 1275: 0x1E4, 1312: 0x1FD, 1313: 0x1FD, 1316: 0x1FD}
_CANON_WHITE_INDEX_BY_VERSION = {
    **dict.fromkeys((4, 5), 0x2B9),
    **dict.fromkeys((6, 7), 0x2D0),
    9: 0x2D4,
    11: 0x2DD,
    **dict.fromkeys((12, 13, 15), 0x30F),
    14: 0x231,
    0xFFFC: 0x56A,
}
#: Parsing a maker note takes as much memory as its old offset, so that may exceed its length by this much at most.
_MAX_NOTE_PADDING = 1 << 20
#: The maker, and LibRaw's black and white level, of the small raws whose samples are already white-balanced.
_PREBALANCED_RAWS = {("Sony", 1024, 17536), ("Nikon", 0, 16383)}
#: The components of a plausible `AsShotNeutral` lie between these.
_MIN_NEUTRAL = 0.01
_MAX_NEUTRAL = 100
#: A matrix counts as diagonal if the absolute sum of each row is less than this multiple of its diagonal entry.
_DIAGONAL_TOLERANCE = 1.01
#: The number of values that the 8-bit samples of a lossy DNG can take.
_LOSSY_DNG_LEVELS = 256
#: A plausible gain table has at most this many rows of points.
_MAX_GAIN_POINTS = 65535
#: `IlluminantData` starts with a 16-bit type. Type 1 is a spectrum, and type 0 a chromaticity as two ratios.
_BIG_ENDIAN_SPECTRUM_TYPE = b"\0\1"
_CHROMATICITY_BYTES = 18


def _looks_big_endian(tags: Directory) -> bool:
    """Tell whether `tags` came from a big-endian DNG, by a gain table or illuminant that makes sense only that way.

    Those fields are opaque bytes that hold numbers in the file's byte order, which release 1.0.0 did not record.
    """
    tag: int
    for tag in (DngTag.GAIN_TABLE, DngTag.GAIN_TABLE_2):
        if tag in tags.fields:
            return 0 < int.from_bytes(tags.fields[tag].data[:4], "big") <= _MAX_GAIN_POINTS
    for tag in ILLUMINANT_DATA:
        if tag in tags.fields:
            data = tags.fields[tag].data
            if any(data[:2]) or len(data) < _CHROMATICITY_BYTES:
                return data[:2] == _BIG_ENDIAN_SPECTRUM_TYPE
            # Read the wrong way round, the numbers of a chromaticity are huge.
            return max(struct.unpack_from(">4I", data, 2)) < max(struct.unpack_from("<4I", data, 2))
    return False


def _remove_applied_curves(raw: RawImage, lossless: bool) -> Directory:
    """Return the tags of `raw` without its polynomial curves, if it came from a lossy DNG.

    In release 1.0.0, LibRaw had already applied those curves to the samples. `lossless` says that the samples are
    exact, so that more than 256 different values rule out a lossy DNG.
    """
    backward_version = dng.version_fields(raw.tags)[DngTag.BACKWARD_VERSION].data
    may_be_lossy_dng = raw.channels == 3 and raw.white_level == MAX_SAMPLE and backward_version > FIRST_OPCODE_VERSION
    if not may_be_lossy_dng:
        return raw.tags
    opcodes = read_opcodes(raw.tags, DngTag.OPCODE_LIST_2)
    without_curves = [opcode for opcode in opcodes if opcode.kind != MAP_POLYNOMIAL]
    if without_curves == opcodes:
        return raw.tags
    if lossless and len(np.unique(raw.samples[::4, ::4, 0])) > _LOSSY_DNG_LEVELS:
        return raw.tags
    return with_opcodes(raw.tags, DngTag.OPCODE_LIST_2, without_curves)


def _canon_white_level(tags: Directory) -> int | None:
    """Read the white level from the Canon maker note in the private data of `tags`, or return None if there is none."""
    section = private_data.read_sections(tags).get(private_data.MAKER_NOTE, b"")
    note, offset, byte_order = private_data.read_relocated_section(section)
    if maker_name(tags.text(Tag.MAKE)) != "Canon" or offset > len(note) + _MAX_NOTE_PADDING:
        return None
    field = read_directory_at(bytes(offset) + note, offset, byte_order).fields.get(_CANON_COLOUR_DATA)
    if field is None or not field.data or len(field.data) % 2:
        return None
    values = np.frombuffer(field.stored(byte_order), byte_order + "u2")
    version = int(values[0])
    index = _CANON_WHITE_INDEX_BY_LENGTH.get(field.count, _CANON_WHITE_INDEX_BY_VERSION.get(version))
    return int(values[index]) if index is not None and index < len(values) else None


def _correct_white_level(raw: RawImage) -> RawImage:
    """Lower the white level of a mosaic to that in a Canon's maker note, or to the level at which its samples clip."""
    black, nominal_white = raw.black_level, raw.white_level
    white = clipping_level(raw.samples, raw.pattern, black, nominal_white)
    stated = _canon_white_level(raw.tags)
    if stated and stated > (black + nominal_white) / 2:
        white = min(white, stated)
    if white >= nominal_white:
        return raw
    return dataclasses.replace(raw, white_level=white, tags=raw.tags.changed({DngTag.WHITE_LEVEL: longs(white)}))


def _correct_x_trans_pattern(raw: RawImage) -> RawImage:
    """Replace a misread 6 x 6 pattern by the shift of X-Trans that agrees with the most of its top left corner.

    With a margin of 7 to 11 samples, release 1.0.0 misread the cell's last rows or columns. `raw` is unchanged if its
    pattern is right, or if no single shift is clearly the best.
    """
    candidates = np.unique([np.roll(X_TRANS, shift, (0, 1)) for shift in np.ndindex(X_TRANS.shape)], axis=0)
    # A site counts if it agrees, and so does every site above it and to its left.
    agrees_from_corner = np.logical_and.accumulate(np.logical_and.accumulate(candidates == raw.pattern, 1), 2)
    scores = agrees_from_corner.sum((1, 2))
    best_score = scores.max()
    is_already_right = best_score == X_TRANS.size
    is_clear = best_score >= 2 * len(X_TRANS) and np.count_nonzero(scores == best_score) == 1
    if is_already_right or not is_clear:
        return raw
    pattern = candidates[scores.argmax()]
    return dataclasses.replace(raw, pattern=pattern, tags=raw.tags.changed(dng.mosaic_fields(pattern, "RGB")))


def _is_srgb_matrix(matrix: np.ndarray) -> bool:
    """Tell whether the values of a DNG's colour matrix are those of XYZ to sRGB, apart from a gain on each row."""
    if matrix.size != XYZ_TO_SRGB.size or not np.isfinite(matrix).all():
        return False
    srgb_to_camera = np.abs(matrix.reshape(3, 3) @ np.linalg.inv(XYZ_TO_SRGB))
    return bool((srgb_to_camera.sum(1) < _DIAGONAL_TOLERANCE * srgb_to_camera.diagonal()).all())


def _migrate_camera_raw(raw: RawImage) -> RawImage:
    """Correct the tags that release 1.0.0 made for a raw in a camera's own format.

    That covers the white balance of small raws, Panasonic's dead pixels and private tags, the colour matrix of unknown
    cameras, and the white level.
    """
    tags = raw.tags
    left_out = raw.left_out
    maker = maker_name(tags.text(Tag.MAKE))

    neutral = tags.numbers(DngTag.AS_SHOT_NEUTRAL)
    is_prebalanced = (maker, raw.black_level, raw.white_level) in _PREBALANCED_RAWS and raw.channels == 3
    if is_prebalanced and neutral.size == 3 and ((neutral > _MIN_NEUTRAL) & (neutral < _MAX_NEUTRAL)).all():
        tags = tags.changed(dng.prebalanced_fields(1 / neutral), without=[DngTag.BLACK_DIMENSIONS])

    if maker in ("Panasonic", "Leica"):
        tags = mark_zeros_as_dead(tags, raw.pattern)
        # Panasonic has private tags with the numbers of TIFF's resolution. Their type tells them apart.
        resolution = (Tag.X_RESOLUTION, Tag.Y_RESOLUTION)
        if any(tag in tags.fields and tags.fields[tag].type != Type.RATIONAL for tag in resolution):
            tags = tags.changed({}, [*resolution, Tag.RESOLUTION_UNIT])

    if _is_srgb_matrix(tags.numbers(DngTag.COLOUR_MATRIX)):
        tags = tags.changed({}, [DngTag.COLOUR_MATRIX, DngTag.ILLUMINANT])
        left_out = (*left_out, NO_MATRIX)

    raw = dataclasses.replace(raw, tags=tags, left_out=left_out)
    return _correct_white_level(raw) if raw.channels == 1 else raw


def migrate_dng_tags(raw: RawImage, lossless: bool) -> RawImage:
    """Correct a raw from a sidecar of release 1.0.0 if its source was a DNG. Any other raw is returned as it is.

    The DNG's tags were stored, so this only restores their byte order and removes curves that were already applied.
    `dng_bytes` supplies the camera's name and the version. `lossless` says whether the sidecar's samples are exact.
    """
    if Tag.DNG_VERSION not in raw.tags.fields:
        return raw
    tags = _remove_applied_curves(raw, lossless)
    byte_order = ">" if _looks_big_endian(tags) else "<"
    return dataclasses.replace(raw, tags=dataclasses.replace(tags, order=byte_order))


def migrate_v1_raw(raw: RawImage, lossless: bool) -> RawImage:
    """Correct the tags, pattern and levels of a raw that was decoded from a sidecar of release 1.0.0.

    The samples stay as they are. `lossless` says whether they are exact.
    """
    if raw.pattern.shape == X_TRANS.shape and DngTag.CFA_PLANE_COLOUR not in raw.tags.fields:
        raw = _correct_x_trans_pattern(raw)
    was_read_by_libraw = DngTag.WHITE_LEVEL in raw.tags.fields and raw.tags.text(Tag.MAKE) != dng.SIMULATED_MAKE
    if was_read_by_libraw and Tag.DNG_VERSION not in raw.tags.fields:
        return _migrate_camera_raw(raw)
    return migrate_dng_tags(raw, lossless)
