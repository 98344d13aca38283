"""Telling a camera's raw file from any other by its content, whatever its name."""

import os
import struct
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO, cast

from ...base.errors import TriptychError
from ..tiff import PHOTOMETRIC_CFA, PHOTOMETRIC_LINEAR_RAW, Directory, Tag, byte_order, read_directories

#: The bytes that only raws have, each at its offset.
_SIGNATURES = (
    (0, b"FUJIFILMCCD-RAW"),
    (0, b"IIRO"),  # Olympus, in three forms.
    (0, b"IIRS"),
    (0, b"MMOR"),
    (0, b"IIU\0"),  # Panasonic and Leica.
    (0, b"\0MRM"),  # Minolta.
    (0, b"FOVb"),  # Sigma.
    (0, b"ARRI\x12\x34\x56\x78"),
    (0, b"NOKIARAW"),
    (4, b"ftypcrx "),  # Canon's CR3, CRW and CR2.
    (6, b"HEAPCCDR"),
    (8, b"CR\x02\0"),
)
#: Phase One's header, in either byte order, lies within this many bytes of the start.
_START_BYTES = 32
_PHASE_ONE_MARKS = (b"IIIICwaR", b"IIIITwaR", b"MMMMRawC", b"MMMMRawT")
#: The values of TIFF's Compression tag that belong to camera makers: Kodak, Sony, Samsung, Nikon, Pentax and others.
_MAKER_COMPRESSIONS = frozenset({262, 32766, 32767, 32769, 32770, 32772, 32867, 34713, 65000, 65535})
#: Tags that only a sensor's directory has: TIFF/EP's colour filter pattern, Sony's kind of raw, and Canon's slices.
_SENSOR_TAGS = (33421, 33422, 0x7000, 0xC640)


def _describes_sensor(tags: Directory) -> bool:
    """Return whether the TIFF directory `tags` belongs to a DNG, or describes a sensor's samples."""
    if Tag.DNG_VERSION in tags.fields or any(tag in tags.fields for tag in _SENSOR_TAGS):
        return True
    has_raw_samples = tags.integer(Tag.PHOTOMETRIC) in (PHOTOMETRIC_CFA, PHOTOMETRIC_LINEAR_RAW)
    return has_raw_samples or tags.integer(Tag.COMPRESSION) in _MAKER_COMPRESSIONS


def is_raw_data(data: bytes) -> bool:
    """Return whether the file `data` shows itself to be a camera's raw. One that has no header at all does not."""
    start = data[:_START_BYTES]
    if any(start.startswith(signature, offset) for offset, signature in _SIGNATURES):
        return True
    if any(mark in start for mark in _PHASE_ONE_MARKS):
        return True
    if not byte_order(start):
        return False
    with suppress(TriptychError, struct.error):
        return any(_describes_sensor(tags) for main in read_directories(data) for tags in main.descendants())
    return False


class _FileSlices:
    """An open file that can be sliced as bytes are, and reads only those slices.

    A memory map would do the same, but ends the process if the file shrinks or its card is pulled out.
    """

    def __init__(self, file: BinaryIO) -> None:
        self._file = file
        self._size = os.fstat(file.fileno()).st_size

    def __len__(self) -> int:
        return self._size

    def __getitem__(self, where: slice) -> bytes:
        start, stop, _ = where.indices(self._size)
        self._file.seek(start)
        return self._file.read(max(stop - start, 0))


def is_raw(path: Path) -> bool:
    """Return whether the file at `path` shows itself to be a camera's raw. Only its start and directories are read.

    The answer is False for anything that is no readable, regular file.
    """
    with suppress(OSError):
        if path.is_file():
            with path.open("rb") as file:
                return is_raw_data(cast(bytes, _FileSlices(file)))
    return False
