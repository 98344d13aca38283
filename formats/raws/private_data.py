"""`DNGPrivateData` as Adobe's converter writes it: the makers' own records, each in a section with a name."""

import struct
from collections.abc import Mapping

from ..tiff import ORDER_MARKS, Directory, Field, Type
from .records import embedded_jpegs
from .tags import DngTag

MAKER_NOTE, SONY, FUJIFILM, PANASONIC, CANON_CRW = b"MakN", b"SR2 ", b"RAF ", b"Pano", b"CRW "
_ADOBE = b"Adobe\0"
_HEAD = struct.Struct(">4sI")
_MOVED = struct.Struct(">2sI")


def moved(data: bytes, offset: int, order: str) -> bytes:
    """A section's body, with its old offset so that the pointers in it still work. Previews are blanked."""
    body = bytearray(data)
    for start, _, end in embedded_jpegs(data):
        body[start:end] = bytes(end - start)
    return _MOVED.pack(ORDER_MARKS[order], offset) + body


def read_moved(body: bytes) -> tuple[bytes, int, str]:
    """The arguments of `moved`."""
    return body[_MOVED.size :], int.from_bytes(body[2 : _MOVED.size]), ">" if body[:1] == b"M" else "<"


def with_sections(tags: Directory, sections: Mapping[bytes, bytes]) -> Directory:
    parts = [_HEAD.pack(name, len(body)) + body + bytes(len(body) % 2) for name, body in sections.items()]
    field = Field(Type.BYTE, _ADOBE + b"".join(parts))
    return tags.changed({DngTag.PRIVATE_DATA: field} if sections else {}, without=[DngTag.PRIVATE_DATA])


def read_sections(tags: Directory) -> dict[bytes, bytes]:
    """None, if the private data is not in Adobe's form."""
    data = tags.fields[DngTag.PRIVATE_DATA].data if DngTag.PRIVATE_DATA in tags.fields else b""
    sections, place = {}, len(_ADOBE)
    while data.startswith(_ADOBE) and place + _HEAD.size <= len(data):
        name, size = _HEAD.unpack_from(data, place)
        place += _HEAD.size
        sections[name] = data[place : place + size]
        place += size + size % 2
    return sections
