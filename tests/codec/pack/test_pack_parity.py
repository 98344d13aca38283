"""Parity: what it repairs, what it says of damage beyond its reach, and what it costs."""

import errno
import io
import warnings
from functools import cache

import numpy as np
import pytest
from camera_streams import made_up
from make_golden import GOLDEN
from pack_tools import flipped, parts_of, payload_span, zeroed

from triptych.base.errors import TriptychError, TriptychWarning
from triptych.codec import rawmeta
from triptych.codec.pack.api import INTACT, LOST, REPAIRABLE, update_pack
from triptych.codec.pack.bitstream import reed_solomon
from triptych.codec.pack.encoder.plan_parity import plan_parity

SECTOR = 4096


@cache
def source_and_pack(noise_bytes, parity=None):
    """Return a raw with that much noise after it, and zeros that leave room for parity; and its pack."""
    source = made_up("nef-14")[0] + np.random.default_rng(noise_bytes).bytes(noise_bytes) + bytes(1 << 17)
    return source, rawmeta.pack(source, effort=1, parity=parity)


def product(first, second):
    """Multiply in GF(256) bit by bit, as the format's page defines it."""
    result = 0
    for bit in range(8):
        result ^= first * (second >> bit & 1)
        first = first << 1 ^ (0x11D if first & 0x80 else 0)
    return result


def test_parity_blocks_are_those_that_the_format_states():
    blocks = {index: bytes([3 * index + 1, 255 - index]) for index in range(40)}
    for row in (0, 1, 100):
        expected = [0, 0]
        for index, block in blocks.items():
            inverse = next(value for value in range(256) if product(value, (255 - row) ^ index) == 1)
            expected = [total ^ product(inverse, byte) for total, byte in zip(expected, block, strict=True)]
        assert reed_solomon.parity_block(blocks, row, 2).tolist() == expected


@pytest.mark.parametrize(("count", "depth"), [(1, 2), (254, 2), (128, 128), (30, 18)])
def test_any_lost_blocks_follow_from_as_many_parity_blocks(count, depth):
    rng = np.random.default_rng(count)
    blocks = {index: rng.bytes(9) for index in range(count)}
    lost = rng.permutation(count)[:depth].tolist()
    rows = rng.permutation(depth)[: len(lost)].tolist()
    parity = {row: reed_solomon.parity_block(blocks, row, 9).tobytes() for row in rows}
    others = {index: block for index, block in blocks.items() if index not in lost}
    assert reed_solomon.recover(others, parity, lost) == [blocks[index] for index in lost]


def damaged_at_random(packed, rng):
    """Flip one bit, or zero two sectors: the first, the last, aligned ones, or ones that start anywhere."""
    if rng.random() < 0.3:
        return flipped(packed, int(rng.integers(rng.choice([8, 200, len(packed)]))), 1 << int(rng.integers(8)))
    parity_bytes = rawmeta.open_pack(packed).parity.size
    for _ in range(2):
        anywhere = int(rng.integers(len(packed)))
        starts = [0, len(packed) - SECTOR, (len(packed) - 1) // SECTOR * SECTOR, anywhere // SECTOR * SECTOR]
        near_the_parity = len(packed) - parity_bytes - anywhere % SECTOR
        packed = zeroed(packed, max(int(rng.choice([*starts, anywhere, anywhere, near_the_parity])), 0))
    return packed


@pytest.mark.parametrize("trials", [30, pytest.param(1000, marks=pytest.mark.slow)])
def test_one_flipped_bit_or_two_zeroed_sectors_are_repaired(trials):
    for trial in range(trials):
        rng = np.random.default_rng(trial)
        source, packed = source_and_pack(int(rng.choice([0, 30_000, 333_333, 1_100_000, 3_000_000])))
        damaged = damaged_at_random(packed, rng)
        assert rawmeta.repair(damaged) == packed
        assert rawmeta.check_pack(damaged).state == (INTACT if damaged == packed else REPAIRABLE)
        with warnings.catch_warnings(action="ignore"):
            assert rawmeta.unpack(damaged) == source


def test_the_plan_covers_two_sectors_at_any_offsets_and_any_size():
    for size in [1, 511, 4097, *np.random.default_rng(0).integers(1 << 23, size=40).tolist()]:
        geometry = plan_parity(size, 1)
        units = np.arange(geometry.blocks + geometry.groups * geometry.depth)
        records = np.maximum(units - geometry.blocks, 0)
        starts = (units - records) * geometry.block_bytes + records * geometry.record_bytes
        last_bytes = np.append(starts[1:], geometry.pack_bytes) - 1
        touched = starts.searchsorted(last_bytes + SECTOR - 1, "right") - units
        assert 2 * -(-touched.max() // geometry.groups) <= geometry.depth


@pytest.mark.parametrize("percent", [1, 2.5, 10, 100])
@pytest.mark.parametrize("size", [5_000_000, 14_400_000, 2_000_000_000])
def test_parity_takes_about_its_share(size, percent):
    assert percent <= 100 * plan_parity(size, percent).parity_bytes / size <= 1.1 * percent


def test_more_parity_bears_a_long_fault_and_many_short_ones():
    _, packed = source_and_pack(1_100_000, 10)
    assert rawmeta.repair(zeroed(packed, 50_000, 70_000)) == packed
    scattered = packed
    for start in np.random.default_rng(0).integers(len(packed), size=12).tolist():
        scattered = flipped(scattered, start)
    assert rawmeta.repair(scattered) == packed


@pytest.mark.parametrize("trials", [30, pytest.param(500, marks=pytest.mark.slow)])
def test_greater_damage_never_gives_a_wrong_file(trials):
    source, packed = source_and_pack(333_333)
    failures = 0
    for trial in range(trials):
        rng = np.random.default_rng(trial)
        damaged = bytearray(packed)
        for start in rng.integers(len(packed) - SECTOR, size=rng.integers(3, 12)).tolist():
            damaged[start : start + SECTOR] = rng.bytes(SECTOR)
        if rawmeta.check_pack(bytes(damaged)).state == LOST:
            failures += 1
            for call in (rawmeta.unpack, rawmeta.repair):
                with pytest.raises(TriptychError):
                    call(bytes(damaged))
        else:
            with warnings.catch_warnings(action="ignore"):
                assert (rawmeta.unpack(bytes(damaged)), rawmeta.repair(bytes(damaged))) == (source, packed)
    assert failures > trials // 2


def test_callers_learn_of_a_repair_and_a_check_sees_every_byte():
    source, packed = source_and_pack(0)
    in_a_part = flipped(packed, payload_span(packed, parts_of(packed, "samples")[0])[0] + 99)
    for damaged in (in_a_part, flipped(packed, 0), flipped(packed, 4, 1), packed[SECTOR:]):
        with pytest.warns(TriptychWarning, match="rawmeta repair"):
            assert rawmeta.unpack(damaged) == source
    second_table = len(packed) - rawmeta.open_pack(packed).parity.size
    for damaged in (flipped(packed, second_table + 9), flipped(packed, len(packed) - 1), packed[:-1], packed + b"x"):
        pack = rawmeta.open_pack(damaged)
        assert (pack.files()[0].data, pack.was_repaired) == (source, False)
        health = rawmeta.check_pack(damaged)
        assert (health.state, health.detail) == (REPAIRABLE, "1 of its bytes is wrong or missing")


def test_the_second_table_stands_in_where_all_parity_is_lost():
    _, packed = source_and_pack(30_000)
    pack = rawmeta.open_pack(packed)
    without_records = packed[: len(packed) - pack.parity.size + len(pack.table.to_bytes())]
    assert rawmeta.repair(zeroed(without_records, 0, 20)) == packed


@pytest.mark.parametrize("parity", [0, 1])
def test_the_parity_of_a_pack_inside_a_pack_is_never_used(parity):
    inner = rawmeta.pack(np.random.default_rng(0).bytes(200_000), parity=60)
    outer = rawmeta.pack(inner, parity=parity)
    assert set(rawmeta.open_pack(outer).method_bytes) == {"stored"}
    assert (rawmeta.check_pack(outer).state, rawmeta.unpack(outer)) == (INTACT, inner)
    without_own_parity = outer[: len(outer) - rawmeta.open_pack(outer).parity.size]
    assert rawmeta.repair(without_own_parity) == outer
    with pytest.raises(TriptychError):
        rawmeta.unpack(zeroed(without_own_parity, 0, 20))


def test_a_sector_that_cannot_be_read_is_repaired():
    source, packed = source_and_pack(30_000)

    class BadDisk(io.BytesIO):
        def read(self, size=-1):
            if self.tell() < SECTOR:
                raise OSError(errno.EIO, "Input/output error")
            return super().read(size)

    assert rawmeta.repair(BadDisk(packed)) == packed
    assert rawmeta.open_pack(BadDisk(packed)).read(0, 0, len(source)) == source


def test_default_parity_is_left_out_only_where_the_pack_would_outgrow_its_source():
    source = made_up("nef-14")[0]
    parity = rawmeta.open_pack(rawmeta.pack(source, effort=1)).parity
    assert (parity.percent, parity.size) == (0, 0)
    assert "no room" in parity.note
    asked = rawmeta.pack(source, effort=1, parity=1)
    assert len(asked) > len(source)
    assert rawmeta.open_pack(asked).parity.size == len(asked) - len(update_pack(asked, parity=0))
    assert rawmeta.open_pack(source_and_pack(0)[1]).parity.percent == 1
    for wrong in (-1, 101, float("nan")):
        with pytest.raises(TriptychError, match="parity is"):
            rawmeta.pack(source, parity=wrong)


def test_version_1_is_checked_but_cannot_be_repaired():
    packed = (GOLDEN / "cr2-2.rwm").read_bytes()
    assert (rawmeta.check_pack(packed).state, rawmeta.repair(packed)) == (INTACT, packed)
    assert rawmeta.check_pack(flipped(packed, 3000)).state == LOST
    with pytest.raises(TriptychError, match="checksum"):
        rawmeta.repair(flipped(packed, 3000))
