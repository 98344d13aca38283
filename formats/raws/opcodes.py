"""DNG's opcode lists: steps that a reader must apply to the samples. They are big-endian in any file."""

import struct
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..tiff import Directory, Field, Type
from .sensor import MAX_SAMPLE
from .tags import DngTag

# The IDs of the opcodes that we interpret.
FIX_BAD_PIXELS_CONSTANT = 4
MAP_TABLE = 7
MAP_POLYNOMIAL = 8
#: The DNG version that brought opcodes.
FIRST_OPCODE_VERSION = bytes([1, 3, 0, 0])

_OPTIONAL_FLAG = 1
#: A list starts with its number of opcodes, in this many bytes.
_COUNT_BYTES = 4
#: An opcode's ID, DNG version, flags, and the size of its parameters.
_OPCODE_HEADER = struct.Struct(">I4sII")
#: Top, left, bottom, right, first plane, planes, row pitch, column pitch; then a degree or a table's length.
_CURVE_HEADER = struct.Struct(">9I")
_MAX_POLYNOMIAL_DEGREE = 8


@dataclass(frozen=True)
class Opcode:
    """One entry of a DNG opcode list."""

    #: The opcode's ID, such as `MAP_TABLE`.
    kind: int
    #: The DNG version that defined it, as four bytes.
    version: bytes
    flags: int
    parameters: bytes

    @property
    def required(self) -> bool:
        """Whether a reader that does not know this opcode must refuse the file, and may not just skip the opcode."""
        return not self.flags & _OPTIONAL_FLAG


def read_opcodes(tags: Directory, tag: int) -> list[Opcode]:
    """Parse the opcode list that `tags` holds under `tag`. A list that is absent or malformed gives no opcodes."""
    data = tags.fields[tag].data if tag in tags.fields else b""
    opcodes = []
    position = _COUNT_BYTES
    for _ in range(int.from_bytes(data[:_COUNT_BYTES])):
        parameters_start = position + _OPCODE_HEADER.size
        if parameters_start > len(data):
            return []
        kind, version, flags, size = _OPCODE_HEADER.unpack_from(data, position)
        position = parameters_start + size
        opcodes.append(Opcode(kind, version, flags, data[parameters_start:position]))
    return opcodes if position <= len(data) else []


def with_opcodes(tags: Directory, tag: int, opcodes: Sequence[Opcode]) -> Directory:
    """Return a copy of `tags` in which the opcode list `tag` holds `opcodes`, or is removed if there are none."""
    entries = [
        _OPCODE_HEADER.pack(opcode.kind, opcode.version, opcode.flags, len(opcode.parameters)) + opcode.parameters
        for opcode in opcodes
    ]
    field = Field(Type.UNDEFINED, len(entries).to_bytes(_COUNT_BYTES) + b"".join(entries))
    return tags.changed({tag: field} if opcodes else {}, without=[tag])


def mark_zeros_as_dead(tags: Directory, pattern: np.ndarray) -> Directory:
    """Return `tags` with an `OpcodeList1` that tells readers to interpolate over samples of zero, as dead pixels.

    The opcode is defined for Bayer mosaics alone, so for any other cell `pattern` the tags are returned unchanged.
    """
    is_bayer = pattern.shape == (2, 2) and sorted(pattern.ravel()) == [0, 1, 1, 2]
    if not is_bayer:
        return tags
    bayer_phase = int(pattern.argmin())  # DNG's four phases happen to be the four places of red.
    parameters = struct.pack(">II", 0, bayer_phase)
    opcode = Opcode(FIX_BAD_PIXELS_CONSTANT, FIRST_OPCODE_VERSION, flags=0, parameters=parameters)
    return with_opcodes(tags, DngTag.OPCODE_LIST_1, [opcode])


def dead_pixel_value(tags: Directory) -> int | None:
    """Return the sample value that marks a dead pixel according to the opcodes in `tags`, or None if none does."""
    for opcode in read_opcodes(tags, DngTag.OPCODE_LIST_1):
        if opcode.kind == FIX_BAD_PIXELS_CONSTANT:
            value = int.from_bytes(opcode.parameters[:4])
            if value <= MAX_SAMPLE:
                return value
    return None


def _apply_curve(opcode: Opcode, light: np.ndarray, size: tuple[int, ...]) -> bool:
    """Apply `opcode` to `light` in place if it is a table or polynomial for a whole picture, and tell whether it was.

    `light` is (..., planes), from 0 to 1. `size` starts with the picture's height and width.
    """
    if opcode.kind not in (MAP_TABLE, MAP_POLYNOMIAL) or len(opcode.parameters) < _CURVE_HEADER.size:
        return False
    top, left, bottom, right, first_plane, plane_count, *pitches, count = _CURVE_HEADER.unpack_from(opcode.parameters)
    # An empty rectangle stands for the whole picture.
    reaches_far_corner = (bottom, right) == (0, 0) or (bottom >= size[0] and right >= size[1])
    covers_every_pixel = (top, left) == (0, 0) and reaches_far_corner and pitches == [1, 1]
    if not covers_every_pixel:
        return False
    curve = opcode.parameters[_CURVE_HEADER.size :]
    planes = light[..., first_plane : first_plane + plane_count]
    if opcode.kind == MAP_TABLE and count and len(curve) == 2 * count:
        table = np.frombuffer(curve, ">u2")
        planes[...] = table.take(np.rint(planes * MAX_SAMPLE).astype(int), mode="clip") / MAX_SAMPLE
        return True
    if opcode.kind == MAP_POLYNOMIAL and count <= _MAX_POLYNOMIAL_DEGREE and len(curve) == 8 * (count + 1):
        coefficients = np.frombuffer(curve, ">f8")
        with np.errstate(all="ignore"):
            mapped = sum(coefficient * planes**power for power, coefficient in enumerate(coefficients))
        planes[...] = np.nan_to_num(mapped).clip(0, 1)
        return True
    return False


def apply_leading_curves(opcodes: Sequence[Opcode], light: np.ndarray, size: tuple[int, ...]) -> int:
    """Apply `opcodes` to `light` in place, up to the first that is not a curve for the whole picture.

    Return how many were applied. `light` is (..., planes), from 0 to 1. `size` starts with the picture's height and
    width.
    """
    for index, opcode in enumerate(opcodes):
        if not _apply_curve(opcode, light, size):
            return index
    return len(opcodes)
