"""Putting a pack of version 2 together from its coded parts, with or without parity."""

import dataclasses
import zlib
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from ....base.errors import TriptychError, check_range
from ....formats.checkpoint import HASH_BYTES, Checkpoint
from ....formats.container import PACK, Header
from ....formats.raws.records import Span
from ....formats.raws.shot import Shot
from ...common.rate_control import MIN_EFFORT
from ...common.weights import CheckpointPath, checkpoint_to_encode, find_checkpoint
from ..bitstream.files import FileEntry, is_jpeg_name
from ..bitstream.parity import Geometry, with_parity
from ..bitstream.parts import Part
from ..bitstream.table import MAX_PARITY_PERCENT, PARITY_UNITS_PER_PERCENT, VERSION, MemberRange, Settings, Table
from ..bitstream.v2_pack import V2Pack
from .plan_parity import DEFAULT_PARITY_PERCENT, plan_parity

#: The header of a pack that codes no picture, and so needs no checkpoint.
STORED_HEADER = Header(PACK, 1, 1, 1, 1, bytes(HASH_BYTES), VERSION)
#: A smaller raw is quick with any network, and does not repay the filters that the light layer stores.
_MIN_LIGHT_BYTES = 1 << 19


def check_parity(parity: float | None) -> None:
    """Raise `TriptychError` unless `parity` is None, or a percentage that a pack can have."""
    if parity is not None:
        check_range("parity", parity, 0, MAX_PARITY_PERCENT)


def check_jpeg_name(name: str) -> None:
    """Raise `TriptychError` unless a separate JPEG's `name` is empty, or is one that unpacking would accept."""
    if name and not is_jpeg_name(name):
        raise TriptychError(f"{name} is not the plain name of a JPEG", "end it with .jpg or .jpeg")


def exact_checkpoint(path: CheckpointPath, effort: int, raw_bytes: int) -> Checkpoint:
    """Return the weights for the samples of a raw of `raw_bytes`: those at `path`, or the shipped ones for `effort`.

    `raw_bytes` is the file's size. At effort 1, a raw that is not small gets the light layer's weights.
    """
    if path is None and effort == MIN_EFFORT and raw_bytes >= _MIN_LIGHT_BYTES:
        return find_checkpoint("rawmeta", role="light")
    return checkpoint_to_encode("rawmeta", path)


def gather(data: bytes, spans: Iterable[Span]) -> bytes:
    """Return the (start, end) `spans` of `data`, joined."""
    view = memoryview(data)
    return b"".join(view[start:end] for start, end in spans)


@dataclass(frozen=True)
class CodedPart:
    """A part's entry in the table, and its payload."""

    entry: Part
    payload: bytes

    @classmethod
    def of(
        cls, method: str, member: int, data: bytes, spans: Sequence[Span], payload: bytes, is_copy: bool = False
    ) -> "CodedPart":
        """Describe the `payload` from which `method` gives the `spans` of `data`, which is the whole of `member`.

        `is_copy` marks a part that only repeats bytes of a sensor's part.
        """
        view = memoryview(data)
        crc = 0
        for start, end in spans:
            crc = zlib.crc32(view[start:end], crc)
        return cls(Part(method, member, tuple(spans), crc, len(payload), zlib.crc32(payload), is_copy), payload)


def packed_size(parts: Iterable[CodedPart]) -> int:
    """Return the total length of the payloads of `parts`."""
    return sum(len(part.payload) for part in parts)


@dataclass(frozen=True)
class Description:
    """What a pack's table says of its files, however they are coded."""

    raw: FileEntry
    jpeg: FileEntry | None
    shot: Shot
    origin: bytes
    effort: int

    def draft(self, header: Header, parts: Sequence[CodedPart], preview: MemberRange | None, note: str = "") -> "Draft":
        """Return the pack of these files with this `header`, these `parts`, the `preview` among them and a `note`.

        `preview` says where in which member the preview JPEG lies, or is None. The note is the table's sentence on why
        the sensor's samples are not coded.
        """
        entries = tuple(part.entry for part in parts)
        table = Table(
            header, self.raw, self.jpeg, entries, preview, Settings(self.effort), self.shot, note, self.origin
        )
        return Draft(table, [part.payload for part in parts])


@dataclass(frozen=True)
class Draft:
    """A pack whose parity is yet to be settled."""

    table: Table
    #: One for each part of the table.
    payloads: list[bytes]

    @classmethod
    def of_pack(cls, pack: V2Pack) -> "Draft":
        """Return the table and the checked payloads of an existing `pack`."""
        return cls(pack.table, [pack.payload(part) for part in pack.table.parts])

    def table_bytes(self, percent: float = 0, had_no_room: bool = False) -> bytes:
        """Serialise the table, saying that the parity is `percent`, and whether the default `had_no_room`.

        `had_no_room` records that the default parity was left out because it would have made the pack too large.
        """
        settings = Settings(self.table.settings.effort, percent, had_no_room)
        return dataclasses.replace(self.table, settings=settings).to_bytes()

    @property
    def size(self) -> int:
        """The pack's size in bytes without parity."""
        return len(self.table_bytes()) + self.table.payload_bytes

    def without_parity(self, had_no_room: bool = False) -> bytes:
        """Return the pack without parity. `had_no_room` records that the default would have made it too large."""
        return b"".join([self.table_bytes(0, had_no_room), *self.payloads])

    def geometry(self, percent: float) -> Geometry:
        """Return the geometry for this pack's parity of `percent`.

        `percent` is the share of the pack's size that is to serve to repair damage.
        """
        return plan_parity(2 * len(self.table_bytes(percent)) + self.table.payload_bytes, percent)

    def with_parity(self, percent: float, geometry: Geometry | None = None) -> bytes:
        """Return the pack with parity of `percent`. A `geometry`, if given, must have room for it."""
        return with_parity(self.table_bytes(percent), b"".join(self.payloads), geometry or self.geometry(percent))

    def finish(self, parity: float | None) -> bytes:
        """Return the pack with `parity` percent of parity. None is the default, if its source has room for that.

        The default is 1 percent. There is room if the pack is then no larger than the files that it was made from.
        """
        if parity is not None:
            return self.with_parity(stored_percent(parity)) if parity else self.without_parity()
        geometry = self.geometry(DEFAULT_PARITY_PERCENT)
        if geometry.pack_bytes > self.table.source_bytes:
            return self.without_parity(had_no_room=True)
        return self.with_parity(DEFAULT_PARITY_PERCENT, geometry)


def stored_percent(parity: float) -> float:
    """Round a positive `parity`, in percent, to what a table can hold."""
    return max(round(parity * PARITY_UNITS_PER_PERCENT), 1) / PARITY_UNITS_PER_PERCENT
