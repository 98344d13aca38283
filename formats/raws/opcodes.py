"""DNG's opcode lists: steps that a reader must apply to the samples. They are big-endian in any file."""

import struct
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..tiff import Directory, Field, Type
from .tags import DngTag

FIX_BAD_PIXELS_CONSTANT, MAP_TABLE, MAP_POLYNOMIAL = 4, 7, 8
#: The DNG version that brought opcodes.
FIRST_VERSION = bytes([1, 3, 0, 0])
_OPTIONAL = 1
_HEAD = struct.Struct(">I4sII")
#: Top, left, bottom, right, first plane, planes, row pitch, column pitch; then a degree or a table's length.
_MAP = struct.Struct(">9I")
_MAX_DEGREE, _FULL = 8, 65535


@dataclass(frozen=True)
class Opcode:
    kind: int
    version: bytes
    flags: int
    parameters: bytes

    @property
    def required(self) -> bool:
        return not self.flags & _OPTIONAL


def read_opcodes(tags: Directory, tag: int) -> list[Opcode]:
    """None of a list that is absent or malformed."""
    data = tags.fields[tag].data if tag in tags.fields else b""
    opcodes, place = [], 4
    for _ in range(int.from_bytes(data[:4])):
        if place + _HEAD.size > len(data):
            return []
        kind, version, flags, size = _HEAD.unpack_from(data, place)
        place += _HEAD.size + size
        opcodes.append(Opcode(kind, version, flags, data[place - size : place]))
    return opcodes if place <= len(data) else []


def with_opcodes(tags: Directory, tag: int, opcodes: Sequence[Opcode]) -> Directory:
    parts = [
        _HEAD.pack(each.kind, each.version, each.flags, len(each.parameters)) + each.parameters for each in opcodes
    ]
    field = Field(Type.UNDEFINED, len(parts).to_bytes(4) + b"".join(parts))
    return tags.changed({tag: field} if opcodes else {}, without=[tag])


def with_dead_zeros(tags: Directory, pattern: np.ndarray) -> Directory:
    """Say that a zero is a dead pixel. The opcode is defined for Bayer mosaics alone."""
    if pattern.shape != (2, 2) or sorted(pattern.ravel()) != [0, 1, 1, 2]:
        return tags
    phase = int(pattern.argmin())  # DNG's four phases happen to be the four places of red.
    opcode = Opcode(FIX_BAD_PIXELS_CONSTANT, FIRST_VERSION, 0, struct.pack(">II", 0, phase))
    return with_opcodes(tags, DngTag.OPCODE_LIST_1, [opcode])


def dead_value(tags: Directory) -> int | None:
    """The sample value that marks a dead pixel, if one does."""
    marks = (each for each in read_opcodes(tags, DngTag.OPCODE_LIST_1) if each.kind == FIX_BAD_PIXELS_CONSTANT)
    return next((value for each in marks if (value := int.from_bytes(each.parameters[:4])) <= _FULL), None)


def apply_curve(opcode: Opcode, light: np.ndarray, size: tuple[int, ...]) -> bool:
    """Map `light` (..., planes; 0 to 1) in place, if the opcode is one curve for all of a picture of that `size`."""
    if opcode.kind not in (MAP_TABLE, MAP_POLYNOMIAL) or len(opcode.parameters) < _MAP.size:
        return False
    top, left, bottom, right, plane, planes, *pitch, count = _MAP.unpack_from(opcode.parameters)
    everywhere = (top, left) == (0, 0) and ((bottom, right) == (0, 0) or (bottom >= size[0] and right >= size[1]))
    body, part = opcode.parameters[_MAP.size :], light[..., plane : plane + planes]
    if not everywhere or pitch != [1, 1]:
        return False
    if opcode.kind == MAP_TABLE and count and len(body) == 2 * count:
        part[...] = np.frombuffer(body, ">u2").take(np.rint(part * _FULL).astype(int), mode="clip") / _FULL
        return True
    if opcode.kind == MAP_POLYNOMIAL and count <= _MAX_DEGREE and len(body) == 8 * (count + 1):
        with np.errstate(all="ignore"):
            mapped = sum(factor * part**power for power, factor in enumerate(np.frombuffer(body, ">f8")))
        part[...] = np.nan_to_num(mapped).clip(0, 1)
        return True
    return False
