"""`DNGPrivateData` as Adobe's converter writes it: the makers' own records, each in a section with a name."""

import struct
from collections.abc import Mapping

from ..tiff import ORDER_MARKS, Directory, Field, Type
from .records import embedded_jpegs
from .tags import DngTag

# The names of the sections.
MAKER_NOTE = b"MakN"
SONY = b"SR2 "
FUJIFILM = b"RAF "
PANASONIC = b"Pano"
CANON_CRW = b"CRW "

_ADOBE_SIGNATURE = b"Adobe\0"
#: A section's name, and the size of its body.
_SECTION_HEADER = struct.Struct(">4sI")
#: The byte order mark of the camera's file, and the offset that a block had in it.
_RELOCATION_HEADER = struct.Struct(">2sI")


def relocated_section(data: bytes, offset: int, byte_order: str) -> bytes:
    """Build the body of a `DNGPrivateData` section for the block `data`, which lay at `offset` in a camera's file.

    The body records that offset and the file's `byte_order`, "<" or ">", so that readers can still follow the pointers
    in the block. JPEG previews in it are overwritten with zeros.
    """
    body = bytearray(data)
    for start, _, end in embedded_jpegs(data):
        body[start:end] = bytes(end - start)
    return _RELOCATION_HEADER.pack(ORDER_MARKS[byte_order], offset) + body


def read_relocated_section(body: bytes) -> tuple[bytes, int, str]:
    """Split a section's `body` into its block, the block's offset in the camera's file, and that file's byte order."""
    byte_order = ">" if body[:1] == b"M" else "<"
    offset = int.from_bytes(body[2 : _RELOCATION_HEADER.size])
    return body[_RELOCATION_HEADER.size :], offset, byte_order


def with_sections(tags: Directory, sections: Mapping[bytes, bytes]) -> Directory:
    """Return a copy of `tags` whose `DNGPrivateData` holds `sections` (bodies by name). With none, it is removed."""
    parts = [_SECTION_HEADER.pack(name, len(body)) + body + bytes(len(body) % 2) for name, body in sections.items()]
    field = Field(Type.BYTE, _ADOBE_SIGNATURE + b"".join(parts))
    return tags.changed({DngTag.PRIVATE_DATA: field} if sections else {}, without=[DngTag.PRIVATE_DATA])


def read_sections(tags: Directory) -> dict[bytes, bytes]:
    """Return the bodies of the sections of `DNGPrivateData` in `tags`, by name. Only Adobe's form has any."""
    data = tags.fields[DngTag.PRIVATE_DATA].data if DngTag.PRIVATE_DATA in tags.fields else b""
    if not data.startswith(_ADOBE_SIGNATURE):
        return {}
    sections = {}
    position = len(_ADOBE_SIGNATURE)
    while position + _SECTION_HEADER.size <= len(data):
        name, size = _SECTION_HEADER.unpack_from(data, position)
        position += _SECTION_HEADER.size
        sections[name] = data[position : position + size]
        position += size + size % 2  # Bodies are padded to an even size.
    return sections
