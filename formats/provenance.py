"""Seals on the PNG and DNG files that a batch decodes: by them a second run knows its own, unchanged outputs.

A seal is a hash of the file's origin and of everything else in the file.
"""

import dataclasses
import hashlib

from .pictures import png
from .raws.dng import dng_bytes
from .raws.image import RawImage
from .raws.tags import DngTag
from .tiff import Field, Type, read_directory

_BYTES = 16
#: Ancillary, private, and not to be copied by an editor.
_PNG_CHUNK = b"trIP"
_PNG_END, _PNG_SEAL = 12, 12 + _BYTES


def _seal(data: bytes, origin: bytes) -> bytes:
    digest = hashlib.sha256(origin)
    digest.update(data)
    return digest.digest()[:_BYTES]


def sealed_png(data: bytes, origin: bytes) -> bytes:
    return data[:-_PNG_END] + png.chunk(_PNG_CHUNK, _seal(data, origin)) + data[-_PNG_END:]


def _resealed_dng(data: bytes, origin: bytes) -> bytes | None:
    if (field := read_directory(data).fields.get(DngTag.UNIQUE_ID)) is None:
        return None
    before, after = data[: field.offset], data[field.offset + _BYTES :]
    return before + _seal(before + bytes(_BYTES) + after, origin) + after


def sealed_dng(raw: RawImage, origin: bytes, **form: bool) -> bytes:
    """The seal serves as the DNG's `RawDataUniqueID`. `form` is for `dng_bytes`."""
    tags = raw.tags.changed({DngTag.UNIQUE_ID: Field(Type.BYTE, bytes(_BYTES))})
    data = _resealed_dng(dng_bytes(dataclasses.replace(raw, tags=tags), **form), origin)
    assert data is not None
    return data


def has_seal(data: bytes, origin: bytes) -> bool:
    if data.startswith(png.SIGNATURE):
        return data == sealed_png(data[: -_PNG_END - _PNG_SEAL] + data[-_PNG_END:], origin)
    return data == _resealed_dng(data, origin)
