"""A pack's parity: writing its records, finding them in a damaged file, and mending blocks with them.

The protected bytes are cut into blocks, which are dealt out to groups in turn, so that one long fault is shared among
many groups. Each group is one Reed-Solomon code word. A record holds one parity block with all that is needed to use
it, so the records can be found by their marker even if both tables are lost:

    marker | geometry | the record's index | the CRC-32 of each data block of its group | parity block | CRC-32
"""

import struct
import zlib
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import astuple, dataclass

import numpy as np

from .reed_solomon import MAX_BLOCKS, parity_block, recover

MARKER = b"\x89RWPrs\r\n"
_RECORD_START = struct.Struct("<8sHIIHI")
_CRC = np.dtype("<u4")
#: The bytes of a record beside its block and the list of its group's CRCs.
RECORD_OVERHEAD_BYTES = _RECORD_START.size + _CRC.itemsize
#: Limits on a geometry, so that a file cannot claim much more memory than it has bytes.
_MAX_PARITY_RATIO = 4
_PARITY_ALLOWANCE_BYTES = 1 << 16
_MIN_BLOCK_BYTES = 256


@dataclass(frozen=True)
class Geometry:
    """How the protected bytes are cut into blocks and groups, and how much parity each group has."""

    block_bytes: int
    #: The number of data blocks. Block `i` belongs to group `i % groups`.
    blocks: int
    groups: int
    #: The number of parity blocks of each group, which is how many of its blocks and records may be lost.
    depth: int

    @property
    def protected_bytes(self) -> int:
        """The length of the start of the pack that parity protects: both tables, the parts and any padding."""
        return self.blocks * self.block_bytes

    @property
    def group_blocks(self) -> int:
        """The number of data blocks in a group. Those beyond the last real one count as empty."""
        return -(-self.blocks // self.groups)

    @property
    def record_bytes(self) -> int:
        """The length of one parity record: its fixed fields, the checksums of its group, and one parity block."""
        return RECORD_OVERHEAD_BYTES + self.group_blocks * _CRC.itemsize + self.block_bytes

    @property
    def parity_bytes(self) -> int:
        """The length of all the records.

        A parity record holds one parity block, with the geometry and the checksums of its group's data blocks.
        """
        return self.groups * self.depth * self.record_bytes

    @property
    def pack_bytes(self) -> int:
        """The size of the whole pack."""
        return self.protected_bytes + self.parity_bytes

    @property
    def is_valid(self) -> bool:
        """Whether the fields make a Reed-Solomon code, of a size that is in proportion to what it protects.

        The fields are a geometry's block size, and its numbers of data blocks, groups and parity blocks in a group.
        """
        if min(self.blocks, self.groups, self.depth) < 1 or self.block_bytes < _MIN_BLOCK_BYTES:
            return False
        is_in_proportion = self.parity_bytes <= _MAX_PARITY_RATIO * self.protected_bytes + _PARITY_ALLOWANCE_BYTES
        return is_in_proportion and self.group_blocks + self.depth <= MAX_BLOCKS

    def group_of_record(self, index: int) -> int:
        """Return the group of the record with this `index`. Records take their turns on from the last data block.

        A parity record holds one parity block, with the geometry and the checksums of its group's data blocks.
        """
        return (self.blocks + index) % self.groups


def parity_records(protected: bytes, geometry: Geometry) -> bytes:
    """Return all the parity records for the bytes `protected`, which are the whole blocks of `geometry`.

    A parity record holds one parity block, with the geometry and the checksums of its group's data blocks.
    """
    size = geometry.block_bytes
    # A stripe has one block of every group, so coding whole stripes codes all groups at once.
    stripe_bytes = geometry.groups * size
    stripes = dict(
        enumerate(protected[start : start + stripe_bytes] for start in range(0, len(protected), stripe_bytes))
    )
    view = memoryview(protected)
    crcs = np.zeros((geometry.group_blocks, geometry.groups), _CRC)
    crcs.flat[: geometry.blocks] = [zlib.crc32(view[start : start + size]) for start in range(0, len(view), size)]
    records = []
    for parity_index in range(geometry.depth):
        blocks = parity_block(stripes, parity_index, stripe_bytes).reshape(geometry.groups, size)
        for index in range(parity_index * geometry.groups, (parity_index + 1) * geometry.groups):
            group = geometry.group_of_record(index)
            start = _RECORD_START.pack(MARKER, *astuple(geometry), index)
            record = start + crcs[:, group].tobytes() + blocks[group].tobytes()
            records.append(record + zlib.crc32(record).to_bytes(_CRC.itemsize, "little"))
    return b"".join(records)


@dataclass(frozen=True)
class _Record:
    """An undamaged parity record."""

    geometry: Geometry
    index: int
    #: How many bytes before its proper place it lies, because the file has lost some.
    shift: int
    #: Of each data block of its group.
    crcs: np.ndarray
    block: bytes


def _record_at(data: bytes, offset: int) -> _Record | None:
    """Return the record whose marker is at `offset` of the pack `data`, or None unless it is whole and this pack's.

    A parity record holds one parity block, with the geometry and the checksums of its group's data blocks.
    """
    if offset + _RECORD_START.size > len(data):
        return None
    _, *fields, index = _RECORD_START.unpack_from(data, offset)
    geometry = Geometry(*fields)
    if not geometry.is_valid or index >= geometry.groups * geometry.depth:
        return None
    shift = geometry.protected_bytes + index * geometry.record_bytes - offset
    # The records of a pack that is itself stored in this one lie after their proper places, and must not be used.
    if not 0 <= shift <= len(data):
        return None
    record = data[offset : offset + geometry.record_bytes]
    body, crc = record[: -_CRC.itemsize], record[-_CRC.itemsize :]
    if len(record) < geometry.record_bytes or zlib.crc32(body) != int.from_bytes(crc, "little"):
        return None
    crcs = np.frombuffer(body, _CRC, geometry.group_blocks, _RECORD_START.size)
    return _Record(geometry, index, shift, crcs, body[-geometry.block_bytes :])


def _find_records(data: bytes) -> Iterator[_Record]:
    """Yield the undamaged parity records of the pack `data`, in order.

    A parity record holds one parity block, with the geometry and the checksums of its group's data blocks.
    """
    offset = data.find(MARKER)
    while offset >= 0:
        record = _record_at(data, offset)
        if record:
            yield record
        offset = data.find(MARKER, offset + (record.geometry.record_bytes if record else 1))


def _mend_group(data: bytes, group: int, records: list[_Record], shift: int, mended: bytearray) -> None:
    """Put into `mended` each data block of `group` that can be had from the damaged pack `data` and its `records`.

    A block is sought in its proper place, and `shift` bytes before that. `records` are the group's undamaged parity
    records, each with one parity block and the data blocks' checksums. `shift` is how many bytes the file has lost, and
    `mended` is the pack's protected bytes.
    """
    geometry = records[0].geometry
    size = geometry.block_bytes
    starts = range(group * size, geometry.protected_bytes, geometry.groups * size)
    blocks = {}
    for position, (start, crc) in enumerate(zip(starts, records[0].crcs.tolist(), strict=False)):
        for place in {start, max(start - shift, 0)}:
            block = data[place : place + size]
            if len(block) == size and zlib.crc32(block) == crc:
                blocks[position] = block
    lost = [position for position in range(len(starts)) if position not in blocks]
    parity = {record.index // geometry.groups: record.block for record in records}
    if 0 < len(lost) <= len(parity):
        blocks.update(zip(lost, recover(blocks, parity, lost), strict=True))
    for position, block in blocks.items():
        mended[starts[position] : starts[position] + size] = block


def mend(data: bytes) -> tuple[bytes, Geometry | None]:
    """Return the protected bytes of the pack `data`, mended as far as its parity reaches, and the parity's geometry.

    Blocks that cannot be mended stay as they are; the table's checksums tell. If no record is found, the result is
    `data` itself and None. A parity record holds one parity block, with the geometry and the checksums of its group's
    data blocks.
    """
    records = list(_find_records(data))
    if not records:
        return data, None
    geometry = records[-1].geometry
    shift = records[-1].shift
    by_group = defaultdict(list)
    for record in records:
        if record.geometry == geometry:
            by_group[geometry.group_of_record(record.index)].append(record)
    mended = bytearray(memoryview(data)[: geometry.protected_bytes])
    mended += bytes(geometry.protected_bytes - len(mended))
    for group, group_records in by_group.items():
        _mend_group(data, group, group_records, shift, mended)
    return bytes(mended), geometry


def with_parity(table: bytes, payloads: bytes, geometry: Geometry) -> bytes:
    """Return the whole pack of a serialised `table` and its parts' joined `payloads`, with parity of `geometry`."""
    padding = bytes(geometry.protected_bytes - 2 * len(table) - len(payloads))
    protected = b"".join([table, payloads, table, padding])
    return protected + parity_records(protected, geometry)
