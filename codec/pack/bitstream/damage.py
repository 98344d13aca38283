"""Finding what is sound in a damaged pack of version 2: by its parity, and by the second copy of its table."""

import io
import zlib
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

from ....base.errors import TriptychError, damaged
from ....formats.container import MAGIC, PACK, read_start
from ....formats.fields import FieldReader
from .parity import Geometry, mend
from .parts import Part
from .table import VERSION, Table

_TABLE_START = MAGIC[PACK] + bytes([VERSION])
#: The second table is sought in this many places, from the end, that start as a table does.
_MAX_TABLE_CANDIDATES = 16


def _table_at(data: bytes, offset: int, max_pixels: int) -> tuple[Table, bytes]:
    """Return the table at `offset` of `data`, parsed and as its bytes. Its files must be within `max_pixels`' limit."""
    stream = io.BytesIO(data)
    stream.seek(offset)
    container = read_start(FieldReader(stream), PACK, max_pixels)
    if container.header.version != VERSION:
        raise damaged("its version is not that of its parity")
    return Table.from_container(container, max_pixels), data[offset : stream.tell()]


def _table_candidates(data: bytes) -> Iterator[int]:
    """Yield the offsets, from the last, at which the pack `data` may have its second table.

    A pack with parity repeats its table after its parts, in case the first is damaged.
    """
    offset = len(data)
    for _ in range(_MAX_TABLE_CANDIDATES):
        offset = data.rfind(_TABLE_START, 1, offset)
        if offset < 0:
            return
        yield offset


def _either_table(data: bytes, max_pixels: int) -> tuple[Table, bytes]:
    """Return the first table of the pack `data` or else its second, parsed and as bytes, or raise the first's error.

    A pack with parity repeats its table after its parts. A picture of more than `max_pixels` pixels is refused.
    """
    try:
        return _table_at(data, 0, max_pixels)
    except TriptychError:
        for offset in _table_candidates(data):
            with suppress(TriptychError):
                table, table_bytes = _table_at(data, offset, max_pixels)
                # Only the pack's own table lies just after the parts that it lists.
                if offset == len(table_bytes) + table.payload_bytes:
                    return table, table_bytes
        raise


@dataclass(frozen=True)
class MendedPack:
    """A pack of version 2 after its parity has been applied. Some parts may still be damaged."""

    table: Table
    table_bytes: bytes
    #: The pack from its start, at least as far as the parts that are there.
    data: bytes
    #: None if no parity record was found.
    geometry: Geometry | None

    @classmethod
    def from_bytes(cls, packed: bytes, max_pixels: int) -> "MendedPack":
        """Mend the pack `packed`. Raise `TriptychError` if it has no readable table, or exceeds `max_pixels`."""
        try:
            table, table_bytes = _table_at(packed, 0, max_pixels)
        except TriptychError:
            data, geometry = mend(packed)
            return cls(*_either_table(data, max_pixels), data, geometry)
        data, geometry = mend(packed) if table.settings.parity_percent else (packed, None)
        # Records that give another table are those of a pack that lies inside this one.
        is_own_parity = data.startswith(table_bytes)
        return cls(table, table_bytes, data, geometry) if is_own_parity else cls(table, table_bytes, packed, None)

    def payload(self, part: Part) -> bytes:
        """Return the payload of `part` as it is, unchecked. It is short if the pack ends early.

        The payload is the part's coded bytes, taken from a pack to which its parity has been applied.
        """
        start = len(self.table_bytes) + part.offset
        return self.data[start : start + part.payload_bytes]

    @cached_property
    def damaged_parts(self) -> list[Part]:
        """The parts whose payloads are still wrong."""
        return [part for part in self.table.parts if not is_sound(part, self.payload(part))]


def is_sound(part: Part, payload: bytes) -> bool:
    """Return whether `payload` has the length and the checksum that the table gives for `part`."""
    return len(payload) == part.payload_bytes and zlib.crc32(payload) == part.payload_crc


def beyond_repair(table: Table, is_cut_short: bool) -> TriptychError:
    """Return the error for a pack with this `table` that has a part which cannot be mended.

    `is_cut_short` says that the file ends before that part does.
    """
    remedy = "restore it from a backup, or save what is left with `rawmeta unpack --salvage`"
    if is_cut_short:
        return TriptychError("the file is cut short", f"copy it again, {remedy}")
    reach = "its parity does not reach that far" if table.settings.parity_percent else "it has no parity"
    return TriptychError(f"the file is damaged (a part's checksum is wrong, and {reach})", remedy)
