"""Release 1.0.0 misread some raws. This mends the tags of its sidecars where they still show what is right."""

import dataclasses
import struct

import numpy as np

from ..tiff import Directory, Tag, Type, longs, read_directory_at
from . import dng, private_data
from .camera_names import maker_of
from .image import RawImage
from .opcodes import FIRST_VERSION, MAP_POLYNOMIAL, read_opcodes, with_dead_zeros, with_opcodes
from .preview import XYZ_TO_SRGB
from .sensor import X_TRANS, clipping_level
from .tags import ILLUMINANT_DATA, NO_MATRIX, DngTag

_CANON_COLOUR_DATA = 0x4001
#: Where Canon's colour data has the white level: by its version, which is its first number, or else by its length.
_CANON_WHITE_BY_VERSION = {4: 0x2B9, 5: 0x2B9, 6: 0x2D0, 7: 0x2D0, 9: 0x2D4, 11: 0x2DD, 14: 0x231, 0xFFFC: 0x56A}
_CANON_WHITE_BY_VERSION |= dict.fromkeys((12, 13, 15), 0x30F)
_CANON_WHITE_BY_LENGTH = {1273: 0x1E4, 1275: 0x1E4, 1312: 0x1FD, 1313: 0x1FD, 1316: 0x1FD}
#: LibRaw's levels for Sony's and Nikon's small raws, whose samples are balanced.
_BALANCED = {("Sony", 1024, 17536), ("Nikon", 0, 16383)}
_RESOLUTION = (282, 283, 296)
_LOSSY_LEVELS = 256
_MAX_GAIN_POINTS = 65535


def _reads_big_endian(tags: Directory) -> bool:
    """Whether a field that is read in the file's byte order makes sense only so."""
    for tag in (DngTag.GAIN_TABLE, DngTag.GAIN_TABLE_2):
        if tag in tags.fields:
            return 0 < int.from_bytes(tags.fields[tag].data[:4]) <= _MAX_GAIN_POINTS
    for data in (tags.fields[tag].data for tag in ILLUMINANT_DATA if tag in tags.fields):
        if any(data[:2]) or len(data) < 18:  # Type 1 is a spectrum.
            return data[:2] == b"\0\1"
        # Type 0 is a chromaticity, as two ratios. Read the wrong way round, their numbers are huge.
        return max(struct.unpack_from(">4I", data, 2)) < max(struct.unpack_from("<4I", data, 2))
    return False


def _without_applied_curves(raw: RawImage) -> Directory:
    """LibRaw had applied a lossy DNG's curves to its 8 bits."""
    backward = dng.version_fields(raw.tags)[DngTag.BACKWARD_VERSION].data
    if raw.channels != 3 or raw.white_level != 65535 or backward <= FIRST_VERSION:
        return raw.tags
    opcodes = read_opcodes(raw.tags, DngTag.OPCODE_LIST_2)
    others = [each for each in opcodes if each.kind != MAP_POLYNOMIAL]
    return raw.tags if others == opcodes else with_opcodes(raw.tags, DngTag.OPCODE_LIST_2, others)


def _canon_white(tags: Directory) -> int | None:
    note, offset, order = private_data.read_moved(private_data.read_sections(tags).get(private_data.MAKER_NOTE, b""))
    if maker_of(tags.text(Tag.MAKE)) != "Canon" or offset > len(note) + (1 << 20):
        return None
    field = read_directory_at(bytes(offset) + note, offset, order).fields.get(_CANON_COLOUR_DATA)
    if field is None or not field.data or len(field.data) % 2:
        return None
    values = np.frombuffer(field.stored(order), order + "u2")
    place = _CANON_WHITE_BY_LENGTH.get(field.count, _CANON_WHITE_BY_VERSION.get(int(values[0]), len(values)))
    return int(values[place]) if place < len(values) else None


def _with_true_white(raw: RawImage) -> RawImage:
    black, nominal = raw.black_level, raw.white_level
    stated = _canon_white(raw.tags) or nominal
    white = min(
        stated if 2 * stated > nominal + black else nominal, clipping_level(raw.samples, raw.pattern, black, nominal)
    )
    if white >= nominal:
        return raw
    return dataclasses.replace(raw, white_level=white, tags=raw.tags.changed({DngTag.WHITE_LEVEL: longs(white)}))


def _with_true_x_trans(raw: RawImage) -> RawImage:
    """With a margin of 7 to 11, the last rows or columns of the cell were misread. The first tell what it is."""
    shifts = np.unique([np.roll(X_TRANS, shift, (0, 1)) for shift in np.ndindex(X_TRANS.shape)], axis=0)
    right = np.logical_and.accumulate(np.logical_and.accumulate(shifts == raw.pattern, 1), 2).sum((1, 2))
    if right.max() == X_TRANS.size or right.max() < 2 * len(X_TRANS) or (right == right.max()).sum() > 1:
        return raw
    pattern = shifts[right.argmax()]
    return dataclasses.replace(raw, pattern=pattern, tags=raw.tags.changed(dng.mosaic_fields(pattern, "RGB")))


def _is_srgb(matrix: np.ndarray) -> bool:
    """But for a gain on each row."""
    if matrix.size != XYZ_TO_SRGB.size or not np.isfinite(matrix).all():
        return False
    mixing = np.abs(matrix.reshape(3, 3) @ np.linalg.inv(XYZ_TO_SRGB))
    return bool((mixing.sum(1) < 1.01 * mixing.diagonal()).all())


def _mended_camera_raw(raw: RawImage) -> RawImage:
    tags, maker, left_out = raw.tags, maker_of(raw.tags.text(Tag.MAKE)), raw.left_out
    neutral = tags.numbers(DngTag.AS_SHOT_NEUTRAL)
    balanced = (maker, raw.black_level, raw.white_level) in _BALANCED and raw.channels == neutral.size == 3
    if balanced and ((neutral > 0.01) & (neutral < 100)).all():
        tags = tags.changed(dng.balanced_fields(1 / neutral), without=[DngTag.BLACK_DIMENSIONS])
    if maker in ("Panasonic", "Leica"):
        tags = with_dead_zeros(tags, raw.pattern)
        if any(tag in tags.fields and tags.fields[tag].type != Type.RATIONAL for tag in _RESOLUTION[:2]):
            tags = tags.changed({}, _RESOLUTION)
    if _is_srgb(tags.numbers(DngTag.COLOUR_MATRIX)):
        tags, left_out = tags.changed({}, [DngTag.COLOUR_MATRIX, DngTag.ILLUMINANT]), (*left_out, NO_MATRIX)
    raw = dataclasses.replace(raw, tags=tags, left_out=left_out)
    return _with_true_white(raw) if raw.channels == 1 else raw


def with_tags_reread(raw: RawImage, lossless: bool) -> RawImage:
    """A DNG source's own tags were kept, and need only be taken rightly. `dng_bytes` mends its name and version."""
    if Tag.DNG_VERSION not in raw.tags.fields:
        return raw
    tags = _without_applied_curves(raw)
    if tags is not raw.tags and lossless and len(np.unique(raw.samples[::4, ::4, 0])) > _LOSSY_LEVELS:
        tags = raw.tags
    return dataclasses.replace(raw, tags=dataclasses.replace(tags, order=">" if _reads_big_endian(tags) else "<"))


def mended(raw: RawImage, lossless: bool) -> RawImage:
    """That, and what can be inferred. The samples stay as they are."""
    if raw.pattern.shape == X_TRANS.shape and DngTag.CFA_PLANE_COLOUR not in raw.tags.fields:
        raw = _with_true_x_trans(raw)
    from_libraw = DngTag.WHITE_LEVEL in raw.tags.fields and raw.tags.text(Tag.MAKE) != dng.SIMULATED_MAKE
    if from_libraw and Tag.DNG_VERSION not in raw.tags.fields:
        return _mended_camera_raw(raw)
    return with_tags_reread(raw, lossless)
