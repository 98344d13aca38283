"""Seals on the PNG and DNG files that a batch decodes: by them a second run knows its own, unchanged outputs.

A seal is a hash of the file's origin and of everything else in the file.
"""

import dataclasses
import hashlib
from typing import Any

from .pictures import png
from .raws.dng import dng_bytes
from .raws.image import RawImage
from .raws.tags import DngTag
from .tiff import Field, Type, read_directory

_SEAL_BYTES = 16
#: The PNG chunk that holds a seal. Its name says: ancillary, private, and not to be copied by an editor.
_PNG_SEAL_NAME = b"trIP"
#: The sizes of the last two chunks of a sealed PNG: the seal, and the empty `IEND`.
_PNG_SEAL_BYTES = png.CHUNK_OVERHEAD + _SEAL_BYTES
_PNG_END_BYTES = png.CHUNK_OVERHEAD


def _seal(data: bytes, origin: bytes) -> bytes:
    """Return the seal for the unsealed file `data`: a hash of it and of `origin`, which says what it was made from."""
    digest = hashlib.sha256(origin)
    digest.update(data)
    return digest.digest()[:_SEAL_BYTES]


def sealed_png(data: bytes, origin: bytes) -> bytes:
    """Return the PNG file `data` with a seal before its end. `origin` says what the file was made from."""
    return data[:-_PNG_END_BYTES] + png.chunk(_PNG_SEAL_NAME, _seal(data, origin)) + data[-_PNG_END_BYTES:]


def _with_dng_seal(data: bytes, offset: int, origin: bytes) -> bytes:
    """Return the DNG file `data` with the seal for `origin` written at `offset`. Those bytes are hashed as zeros."""
    before = data[:offset]
    after = data[offset + _SEAL_BYTES :]
    return before + _seal(before + bytes(_SEAL_BYTES) + after, origin) + after


def sealed_dng(raw: RawImage, origin: bytes, **options: Any) -> bytes:
    """Write `raw` as a DNG file whose `RawDataUniqueID` is a seal. `origin` says what the file was made from.

    `options` are passed to `dng_bytes`.
    """
    tags = raw.tags.changed({DngTag.UNIQUE_ID: Field(Type.BYTE, bytes(_SEAL_BYTES))})
    data = dng_bytes(dataclasses.replace(raw, tags=tags), **options)
    return _with_dng_seal(data, read_directory(data).fields[DngTag.UNIQUE_ID].offset, origin)


def has_seal(data: bytes, origin: bytes) -> bool:
    """Return whether the PNG or DNG file `data` was sealed for `origin`, and has not been changed since."""
    if data.startswith(png.SIGNATURE):
        unsealed = data[: -_PNG_END_BYTES - _PNG_SEAL_BYTES] + data[-_PNG_END_BYTES:]
        return data == sealed_png(unsealed, origin)
    unique_id = read_directory(data).fields.get(DngTag.UNIQUE_ID)
    return unique_id is not None and data == _with_dng_seal(data, unique_id.offset, origin)
