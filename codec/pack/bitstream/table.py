"""The table that starts a pack of version 2: all that can be known of the pack without decoding anything.

    table | each part's payload | with parity: the table again, zeros up to a whole block, and the parity records

The table is a container of one segment. `docs/formats/pack.md` gives the payloads of its chunks.
"""

import dataclasses
import struct
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from ....base.errors import damaged
from ....base.limits import check_file_bytes
from ....formats.container import ORIGIN, Chunk, Container, Header, origin_chunks
from ....formats.fields import FieldReader, length_prefixed, varint
from ....formats.raws.shot import MAX_ORIENTATION, Shot
from .files import GUIDE, JPEG, MAX_FILE_BYTES, RAW, FileEntry
from .parts import SIDECAR, MemberMap, Part, identifier_bytes, read_identifier

VERSION = 2

# The types of the table's chunks.
#: The entries of the raw, and of a separate JPEG.
RAW_FILE = "F"
JPEG_FILE = "J"
#: The list of parts.
PARTS = "I"
#: Where the preview lies.
PREVIEW = "V"
#: The effort and the parity that the pack was written with.
SETTINGS = "E"
#: The camera, date and orientation.
SHOT = "s"
#: Why the sensor's samples are not coded.
NOTE = "n"
_KNOWN_CHUNKS = "FJIVE"

MAX_NOTE_BYTES = 200
MAX_PARTS = 1 << 14
#: A lossy pack may have a guide that was rendered for it, and so hold this many bytes more than its files.
MAX_RENDERED_GUIDE_BYTES = 1 << 22
#: Parity is stored in hundredths of a percent.
PARITY_UNITS_PER_PERCENT = 100
MAX_PARITY_PERCENT = 100
_MAX_EFFORT = 9
_MAX_SPANS = 1 << 20
_MAX_TEXT_BYTES = 1024
_CRCS = struct.Struct("<II")


class MemberRange(NamedTuple):
    """A range of one member's bytes."""

    member: int
    offset: int
    length: int


@dataclass(frozen=True)
class Settings:
    """How a pack was written."""

    #: From 1 to 9, or 0 if it is not known.
    effort: int = 0
    #: The parity that was aimed at, or 0 if the pack has none.
    parity_percent: float = 0
    #: Whether the default parity was left out because the pack had no room for it.
    had_no_room: bool = False

    def to_bytes(self) -> bytes:
        """Serialise the settings as three varints.

        They are a pack's effort, its parity in hundredths of a percent, and whether the default parity had no room.
        """
        return varint(self.effort, round(self.parity_percent * PARITY_UNITS_PER_PERCENT), self.had_no_room)

    @classmethod
    def parse(cls, reader: FieldReader) -> "Settings":
        """Read what `to_bytes` wrote.

        That is three varints from `reader`: a pack's effort, its parity in hundredths of a percent, and whether the
        default parity was left out for lack of room.
        """
        effort = reader.varint(_MAX_EFFORT)
        parity_units = reader.varint(MAX_PARITY_PERCENT * PARITY_UNITS_PER_PERCENT)
        return cls(effort, parity_units / PARITY_UNITS_PER_PERCENT, bool(reader.varint(1)))


def _parts_to_bytes(parts: tuple[Part, ...]) -> bytes:
    """Serialise the list of `parts`: the names of their methods, and then each part's entry."""
    methods = list(dict.fromkeys(part.method for part in parts))
    fields = [varint(len(methods)), *map(identifier_bytes, methods), varint(len(parts))]
    for part in parts:
        fields.append(varint(methods.index(part.method), part.member, part.is_copy, part.payload_bytes))
        fields.append(_CRCS.pack(part.payload_crc, part.crc) + varint(len(part.spans)))
        previous_end = 0
        for start, end in part.spans:
            fields.append(varint(start - previous_end, end - start))
            previous_end = end
    return b"".join(fields)


def _parse_parts(reader: FieldReader) -> tuple[Part, ...]:
    """Read what `_parts_to_bytes` wrote, and give each part its index and its payload's offset.

    That is a table's list of parts, from `reader`: the names of the methods, and then each part's method, member,
    length, checksums and spans.
    """
    methods = [read_identifier(reader) for _ in range(reader.varint(MAX_PARTS))]
    parts = []
    offset = 0
    for index in range(reader.varint(MAX_PARTS)):
        method = methods[reader.varint(len(methods) - 1)]
        member = reader.varint(GUIDE)
        is_copy = bool(reader.varint(1))
        payload_bytes = reader.varint(MAX_FILE_BYTES)
        payload_crc, crc = _CRCS.unpack(reader.take(_CRCS.size))
        spans = []
        end = 0
        for _ in range(reader.varint(_MAX_SPANS)):
            start = end + reader.varint(MAX_FILE_BYTES)
            end = start + reader.varint(MAX_FILE_BYTES, 1)
            spans.append((start, end))
        if bool(spans) == (method == SIDECAR):
            raise damaged("a part's ranges do not suit its method")
        parts.append(Part(method, member, tuple(spans), crc, payload_bytes, payload_crc, is_copy, index, offset))
        offset += payload_bytes
    reader.finish()
    return tuple(parts)


def _shot_chunks(shot: Shot) -> list[Chunk]:
    """Return the chunk that stores `shot`, or none if nothing is known of it.

    A shot is a photograph's camera make and model, date and orientation.
    """
    if shot == Shot():
        return []
    texts = (length_prefixed(text.encode(errors="replace")) for text in (shot.make, shot.model, shot.taken))
    return [Chunk(SHOT, b"".join(texts) + varint(shot.orientation))]


def _parse_shot(payload: bytes | None) -> Shot:
    """Read the camera, date and orientation from the `payload` of their chunk, which is None if there is none."""
    if payload is None:
        return Shot()
    reader = FieldReader(payload)
    make, model, taken = (reader.length_prefixed(_MAX_TEXT_BYTES).decode(errors="replace") for _ in range(3))
    return Shot(make, model, taken, reader.varint(MAX_ORIENTATION, 1))


def _parse_preview(payload: bytes | None) -> MemberRange | None:
    """Read the preview's place from the `payload` of its chunk, which is None if there is none."""
    if payload is None:
        return None
    reader = FieldReader(payload)
    return MemberRange(reader.varint(GUIDE), reader.varint(MAX_FILE_BYTES), reader.varint(MAX_FILE_BYTES, 1))


@dataclass(frozen=True)
class Table:
    """The table of a pack of version 2."""

    header: Header
    raw: FileEntry
    #: The camera's separate JPEG, if it was packed with the raw.
    jpeg: FileEntry | None
    parts: tuple[Part, ...]
    preview: MemberRange | None
    settings: Settings
    shot: Shot
    #: Why the sensor's samples are not coded, or an empty string.
    note: str = ""
    origin: bytes = b""

    @classmethod
    def from_container(cls, container: Container, max_pixels: int) -> "Table":
        """Parse and check the table in `container`. Refuse one whose files exceed `max_pixels`' limit."""
        container.check_understood(_KNOWN_CHUNKS)
        jpeg_payload = container.optional(JPEG_FILE)
        table = cls(
            header=container.header,
            raw=FileEntry.parse(container.one(RAW_FILE)),
            jpeg=None if jpeg_payload is None else FileEntry.parse(jpeg_payload),
            parts=_parse_parts(FieldReader(container.one(PARTS))),
            preview=_parse_preview(container.optional(PREVIEW)),
            settings=Settings.parse(FieldReader(container.one(SETTINGS))),
            shot=_parse_shot(container.optional(SHOT)),
            note=(container.optional(NOTE) or b"")[:MAX_NOTE_BYTES].decode(errors="replace"),
            origin=container.optional(ORIGIN) or b"",
        )
        check_file_bytes(table.source_bytes, max_pixels)
        table._check_parts()
        return table

    def _check_parts(self) -> None:
        """Raise `TriptychError` unless the parts make up the members, and the preview lies in quick ones.

        A quick part is one that holds no sensor's samples: it is stored, or in LZMA or JPEG XL.
        """
        maps = self.maps
        if sum(part.method == SIDECAR for part in self.parts) > 1:
            raise damaged("it has two sidecars")
        if maps[GUIDE].size > (self.raw.size + MAX_RENDERED_GUIDE_BYTES if self.sidecar_part else 0):
            raise damaged("its guide is too large")
        if self.preview:
            member, offset, length = self.preview
            is_inside = offset + length <= maps[member].size
            if not is_inside or any(extent.part.is_sensor for extent in maps[member].locate(offset, length)):
                raise damaged("its preview lies outside its other bytes")

    def to_bytes(self) -> bytes:
        """Serialise the table, from the pack's magic to the table's CRC."""
        chunks = [Chunk(RAW_FILE, dataclasses.replace(self.raw, name="").to_bytes()), *origin_chunks(self.origin)]
        if self.jpeg:
            chunks.append(Chunk(JPEG_FILE, self.jpeg.to_bytes()))
        chunks += [Chunk(SETTINGS, self.settings.to_bytes()), *_shot_chunks(self.shot)]
        if self.note:
            chunks.append(Chunk(NOTE, self.note.encode(errors="replace")[:MAX_NOTE_BYTES]))
        if self.preview:
            chunks.append(Chunk(PREVIEW, varint(*self.preview)))
        return Container(self.header, [*chunks, Chunk(PARTS, _parts_to_bytes(self.parts))]).to_bytes()

    @property
    def source_bytes(self) -> int:
        """The total size of the files that the pack was made from."""
        return self.raw.size + (self.jpeg.size if self.jpeg else 0)

    @property
    def payload_bytes(self) -> int:
        """The total length of the parts' payloads."""
        return sum(part.payload_bytes for part in self.parts)

    @property
    def sidecar_part(self) -> Part | None:
        """The part that holds a lossy pack's sidecar, or None if the pack is exact."""
        return next((part for part in self.parts if part.method == SIDECAR), None)

    @cached_property
    def maps(self) -> list[MemberMap]:
        """For each member's number, where its bytes lie. A member that is absent, or a lossy pack's raw, is empty."""
        sizes = {
            RAW: 0 if self.sidecar_part else self.raw.size,
            JPEG: self.jpeg.size if self.jpeg else 0,
            GUIDE: sum(part.size for part in self.parts if part.member == GUIDE),
        }
        return [
            MemberMap([part for part in self.parts if part.member == member], size) for member, size in sizes.items()
        ]
