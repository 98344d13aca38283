"""The boxes of the ISO base media file format (BMFF, ISO/IEC 14496-12), of which CR3 and JPEG XL files are made.

    box:  size (4 bytes) | type (4) | large size (8, if the size is 1) | UUID (16, if the type is `uuid`) | payload

A size counts the whole box. A size of 0 means that the box runs to the end of whatever holds it.
"""

import struct
from collections.abc import Collection, Iterator
from dataclasses import dataclass

_HEADER = struct.Struct(">I4s")
_SIZE_TO_END = 0
_SIZE_FOLLOWS = 1
_LARGE_SIZE_BYTES = 8
_UUID_TYPE = b"uuid"
_UUID_BYTES = 16


@dataclass(frozen=True)
class Box:
    """Where one box lies. Offsets count from the start of the file."""

    #: The four-character code, such as `b"moov"` or `b"uuid"`.
    type: bytes
    #: What identifies the box: the 16 bytes of the UUID if it has one, and otherwise its type.
    name: bytes
    #: The offset of the box's header.
    start: int
    payload_start: int
    #: The offset after the payload. It is what the file claims, and may lie beyond the file's end.
    end: int

    def payload(self, data: bytes) -> bytes:
        """Return as much of this box's payload as the file `data` holds."""
        return data[self.payload_start : self.end]

    def children(self, data: bytes, skip: int = 0) -> Iterator["Box"]:
        """Yield the boxes directly inside this one in the file `data`. They begin `skip` bytes into its payload."""
        return boxes(data, self.payload_start + skip, self.end)


def _box_at(data: bytes, start: int, outer_end: int) -> Box:
    """Parse the box header at offset `start` of `data`. A box that states no size runs to the offset `outer_end`."""
    size, box_type = _HEADER.unpack_from(data, start)
    payload_start = start + _HEADER.size
    if size == _SIZE_FOLLOWS:
        size = int.from_bytes(data[payload_start : payload_start + _LARGE_SIZE_BYTES])
        payload_start += _LARGE_SIZE_BYTES
    name = box_type
    if box_type == _UUID_TYPE:
        name = data[payload_start : payload_start + _UUID_BYTES]
        payload_start += _UUID_BYTES
    end = outer_end if size == _SIZE_TO_END else max(start + size, payload_start)
    return Box(box_type, name, start, payload_start, end)


def boxes(data: bytes, start: int = 0, end: int | None = None, enter: Collection[bytes] = ()) -> Iterator[Box]:
    """Yield the boxes between the offsets `start` and `end` of the file `data`, in the file's order. It never fails.

    A box whose name is in `enter` is followed by the boxes inside it, to any depth. The contents of others are skipped.
    """
    end = len(data) if end is None else min(end, len(data))
    offset = start
    while offset + _HEADER.size <= end:
        box = _box_at(data, offset, end)
        yield box
        offset = box.payload_start if box.name in enter else box.end
