"""Choosing the geometry of a pack's parity."""

import math

from ..bitstream.parity import RECORD_OVERHEAD_BYTES, Geometry
from ..bitstream.reed_solomon import MAX_BLOCKS
from ..bitstream.source import SECTOR_BYTES

#: The share of a pack, in percent, that its parity takes unless the user says otherwise.
DEFAULT_PARITY_PERCENT = 1.0
#: However small the share, any two ranges of a sector's length may be lost, wherever they start.
_COVERED_SECTORS = 2
_BLOCK_SIZES = (512, 1024, 2048, 4096)
_CRC_BYTES = 4
#: Geometries that take at most this many times the bytes of the smallest count as equally small.
_SIZE_TOLERANCE = 1.03


def _smallest_geometry(size: int, percent: float, block_bytes: int, depth: int) -> Geometry:
    """Return the geometry of this block size and `depth` with the fewest groups for `size` bytes at `percent`.

    `depth` is the number of parity blocks in each group, and `percent` the share of `size` that parity should take.
    """
    blocks = -(-size // block_bytes)
    groups_for_the_code = -(-blocks // (MAX_BLOCKS - depth))
    # A sector that straddles blocks touches one more than it fills, and those fall to the groups in turn.
    blocks_under_a_sector = SECTOR_BYTES // block_bytes + 1
    groups_for_the_floor = -(-blocks_under_a_sector // (depth // _COVERED_SECTORS))
    bytes_beside_the_crcs = size * percent / 100 / depth - _CRC_BYTES * blocks
    groups_for_the_share = math.ceil(bytes_beside_the_crcs / (block_bytes + RECORD_OVERHEAD_BYTES))
    return Geometry(block_bytes, blocks, max(groups_for_the_code, groups_for_the_floor, groups_for_the_share), depth)


def plan_parity(size: int, percent: float) -> Geometry:
    """Choose the Reed-Solomon geometry that protects `size` bytes with about `percent` per cent of parity.

    It always covers two lost disk sectors of 4 KiB. Among geometries of about the least size, it prefers large blocks,
    which spend least on checksums, and then groups with many parity blocks, which bear scattered damage best.
    """

    def cost(geometry: Geometry) -> int:
        """Return the bytes that `geometry` adds to a pack: its padding up to a whole block, and its parity."""
        return geometry.protected_bytes - size + geometry.parity_bytes

    depths = range(_COVERED_SECTORS, MAX_BLOCKS // 2 + 1)
    candidates = [_smallest_geometry(size, percent, block, depth) for block in _BLOCK_SIZES for depth in depths]
    candidates = [geometry for geometry in candidates if geometry.is_valid]
    limit = _SIZE_TOLERANCE * min(map(cost, candidates))
    small_enough = (geometry for geometry in candidates if cost(geometry) <= limit)
    return max(small_enough, key=lambda geometry: (geometry.block_bytes, geometry.depth))
