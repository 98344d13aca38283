"""The parts that a pack's files are cut into, and finding those that hold a range of bytes."""

import re
from bisect import bisect_right
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property

from ....base.errors import TriptychError, damaged
from ....formats.container import UPGRADE
from ....formats.fields import FieldReader, length_prefixed
from ....formats.raws.records import Span

# The methods by which a part's payload gives its bytes. `docs/formats/pack.md` defines them.
STORED = "stored"
LZMA = "lzma"
JPEG_XL = "jpeg-xl"
#: A picture whose samples the residual layer codes.
SAMPLES = "samples"
#: A sensor stream that its camera coding compresses itself.
TRANSCODED = "transcoded"
#: A lossy pack's sidecar. It stands for no bytes of any member.
SIDECAR = "sidecar"
#: The methods that need neither a checkpoint nor a camera coding, and are quick.
QUICK_METHODS = (STORED, LZMA, JPEG_XL)
METHODS = (*QUICK_METHODS, SAMPLES, TRANSCODED, SIDECAR)

#: A part's decoded bytes. A sensor's stay in the array that they were written to, to spare a copy.
Decoded = bytes | memoryview

_MAX_IDENTIFIER_BYTES = 64
_IDENTIFIER = re.compile(rb"[!-~]+")


def identifier_bytes(name: str) -> bytes:
    """Serialise the `name` of a method or a camera coding."""
    return length_prefixed(name.encode("ascii"))


def read_identifier(reader: FieldReader) -> str:
    """Read the name of a method or a camera coding, which is printable ASCII without spaces."""
    name = reader.length_prefixed(_MAX_IDENTIFIER_BYTES)
    if not _IDENTIFIER.fullmatch(name):
        raise damaged("a method or coding has an impossible name")
    return name.decode("ascii")


def written_by_newer_release(feature: str) -> TriptychError:
    """Return the error for a pack that needs a `feature`, given in words, which this release lacks."""
    return TriptychError(f"it was written by a newer Triptych, with {feature}", UPGRADE)


@dataclass(frozen=True)
class Part:
    """Some ranges of one member's bytes, which are compressed together. Decoding gives them joined."""

    method: str
    #: `RAW`, `JPEG` or `GUIDE`.
    member: int
    #: In the member's order.
    spans: tuple[Span, ...] = field(hash=False)
    #: The CRC-32 of the decoded bytes.
    crc: int = 0
    #: The length and the CRC-32 of its payload in the pack.
    payload_bytes: int = 0
    payload_crc: int = 0
    #: Whether it only repeats bytes of a sensor's part, so that they can be read without decoding that.
    is_copy: bool = False
    #: Its place among the pack's parts, and its payload's offset from the first part's. Reading a table sets these.
    index: int = 0
    offset: int = 0

    @cached_property
    def size(self) -> int:
        """The number of its decoded bytes."""
        return sum(end - start for start, end in self.spans)

    @property
    def is_sensor(self) -> bool:
        """Whether it holds a picture's samples, and so is slow to decode."""
        return self.method not in QUICK_METHODS


@dataclass(frozen=True)
class Extent:
    """A range of a member's bytes that is one stretch of a part's decoded bytes."""

    start: int
    end: int
    part: Part
    #: Where the range starts in the part's decoded bytes.
    part_offset: int

    def cut(self, start: int, end: int) -> "Extent":
        """Return what lies of this extent between the member's offsets `start` and `end`."""
        start = max(start, self.start)
        return Extent(start, min(end, self.end), self.part, self.part_offset + start - self.start)

    def take(self, decoded: Decoded) -> memoryview:
        """Return this extent's bytes, given the `decoded` bytes of its part."""
        return memoryview(decoded)[self.part_offset : self.part_offset + self.end - self.start]


def extents_of(parts: Iterable[Part]) -> list[Extent]:
    """Return an extent for each span of `parts`, which are of one member, in that member's order."""
    extents = []
    for part in parts:
        part_offset = 0
        for start, end in part.spans:
            extents.append(Extent(start, end, part, part_offset))
            part_offset += end - start
    return sorted(extents, key=lambda extent: extent.start)


def _extents_within(extents: Sequence[Extent], start: int, end: int) -> list[Extent]:
    """Cut the ordered `extents`, of which none overlap, to the range from `start` to `end`."""
    found = []
    for index in range(bisect_right(extents, start, key=lambda extent: extent.end), len(extents)):
        if extents[index].start >= end:
            break
        found.append(extents[index].cut(start, end))
    return found


class MemberMap:
    """Says which parts hold each byte of one member."""

    def __init__(self, parts: Sequence[Part], size: int) -> None:
        """Map the `parts` of a member of `size` bytes. Raise `TriptychError` unless they cover it exactly once."""
        self.size = size
        #: The whole member, without its copies.
        self.extents = extents_of(part for part in parts if not part.is_copy)
        self._copies = extents_of(part for part in parts if part.is_copy)
        starts = [extent.start for extent in self.extents]
        ends = [extent.end for extent in self.extents]
        if [0, *ends] != [*starts, size]:
            raise damaged("its parts do not add up to its size")
        copy_ends = [0, *(copy.end for copy in self._copies)]
        copy_starts = [*(copy.start for copy in self._copies), size]
        if any(start < previous_end for previous_end, start in zip(copy_ends, copy_starts, strict=True)):
            raise damaged("its copies overlap, or lie outside the file")

    def locate(self, offset: int, length: int) -> list[Extent]:
        """Return the extents that make up `length` bytes from `offset`, or as many as there are, copies first.

        `offset` counts in the member's bytes. Where a copy repeats some of them, its extent is given in place of that
        of the sensor's part.
        """
        if min(offset, length) < 0:
            raise TriptychError("an offset or a length is negative")
        end = min(offset + length, self.size)
        if offset >= end:
            return []
        found = []
        for copy in _extents_within(self._copies, offset, end):
            found += _extents_within(self.extents, offset, copy.start) if offset < copy.start else []
            found.append(copy)
            offset = copy.end
        return found + (_extents_within(self.extents, offset, end) if offset < end else [])
