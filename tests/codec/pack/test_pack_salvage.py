"""Salvaging: what is left of a pack whose damage is beyond its parity's reach."""

import io
import re
from functools import cache

import numpy as np
import pytest
import raw_files
import rawpy
from camera_streams import KINDS, made_up
from make_golden import GOLDEN
from pack_tools import flipped, parts_of, payload_span, zeroed
from raw_files import exposed, jpeg_of, scene

from triptych import kernels
from triptych.base.errors import TriptychError
from triptych.codec import rawmeta


def by_libraw(data):
    with rawpy.imread(io.BytesIO(data)) as handle:
        return handle.raw_image.astype(int)


@cache
def two_tiles():
    """Return a DNG whose mosaic has two tiles side by side, a JPEG of it, and their pack without parity."""
    light = scene(96, 1152)
    raw, jpeg = raw_files.dng(exposed(256, 4095, light=light)), jpeg_of(light)
    return raw, jpeg, rawmeta.pack(raw, jpeg=jpeg, parity=0)


def with_last_tile_damaged(packed):
    return zeroed(packed, payload_span(packed, parts_of(packed, "samples", "transcoded")[-1])[1] - 300, 100)


def test_a_lost_tile_is_filled_from_the_guide_and_the_rest_is_exact():
    raw, jpeg, packed = two_tiles()
    for damaged in (with_last_tile_damaged(packed), packed[:-5000]):
        salvaged = rawmeta.salvage(damaged)
        assert salvaged.losses == ("1 of the 2 tiles of its samples, filled in with the preview",)
        assert (salvaged.raw_is_exact, salvaged.jpeg_is_exact, salvaged.jpeg.data) == (False, True, jpeg)
        true, saved = by_libraw(raw), by_libraw(salvaged.raw.data)
        assert np.array_equal(saved[:, :570], true[:, :570])
        assert 0 < (saved - true)[:, 580:].std() < 0.25 * true.std()


# LibRaw guesses whether a CRW has low bits, and is misled by the one whose only tile ends up flat.
@pytest.mark.parametrize("kind", [kind for kind in KINDS if not re.fullmatch(r"dng-jpeg-\d|crw-third-table", kind)])
def test_every_coding_writes_filled_tiles_so_that_libraw_reads_them(kind):
    data = made_up(kind)[0]
    salvaged = rawmeta.salvage(with_last_tile_damaged(rawmeta.pack(data, jpeg=jpeg_of(), parity=0)))
    assert "1 of the 1 tiles" in salvaged.losses[0] and len(salvaged.raw.data) == len(data)
    true, saved = by_libraw(data), by_libraw(salvaged.raw.data)
    assert np.abs(saved - true).mean() < 1.2 * true.std()


@pytest.mark.parametrize("kind", ["cr3-12-four-tiles", "raf-x-trans-12", "orf-12", "rw2-4", "rw2-7-14", "rw2-8-12"])
@pytest.mark.skipif(not kernels.active(), reason="some of these are read only by the compiled kernels")
def test_the_newer_cameras_files_are_salvaged_too(kind):
    data = made_up(kind)[0]
    jpeg = None if kind == "orf-12" else jpeg_of()  # That one is too small to repay a base.
    salvaged = rawmeta.salvage(with_last_tile_damaged(rawmeta.pack(data, jpeg=jpeg, parity=0)))
    assert "tiles of its samples" in salvaged.losses[0] and "perhaps" not in salvaged.losses[0]
    assert len(salvaged.raw.data) == len(data)
    assert by_libraw(salvaged.raw.data).shape == by_libraw(data).shape


def test_damaged_records_cost_no_samples_and_a_lost_guide_is_named():
    raw, jpeg, packed = two_tiles()
    records = parts_of(packed, "lzma", "stored")
    damaged = packed
    for part in records:
        damaged = flipped(damaged, payload_span(packed, part)[1] - 3)
    salvaged = rawmeta.salvage(damaged)
    ((start, end),) = parts_of(packed, "samples")[-1].spans
    assert salvaged.raw.data[:end] == raw[:end] and end - start > 100_000
    assert all("some records" in loss for loss in salvaged.losses) and salvaged.losses

    salvaged = rawmeta.salvage(flipped(packed, payload_span(packed, parts_of(packed, "jpeg-xl")[0])[0] + 500))
    assert [loss.split(" between")[0] for loss in salvaged.losses] == ["a JPEG", "all samples"]
    assert (len(salvaged.raw.data), len(salvaged.jpeg.data)) == (len(raw), len(jpeg))


def test_nothing_is_lost_within_the_paritys_reach_and_nothing_is_left_without_a_table():
    raw, _, packed = two_tiles()
    salvaged = rawmeta.salvage(zeroed(rawmeta.repack(packed), 0))
    assert (salvaged.losses, salvaged.raw_is_exact, salvaged.raw.data) == ((), True, raw)
    with pytest.raises(TriptychError):
        rawmeta.salvage(zeroed(packed, 0))


def test_a_damaged_lossy_pack_still_gives_its_jpeg():
    packed = rawmeta.pack(made_up("cr2")[0], jpeg=jpeg_of(), quality=60, parity=0, effort=1)
    assert rawmeta.salvage(packed).raw.data == rawmeta.unpack(packed)
    salvaged = rawmeta.salvage(flipped(packed, len(packed) - 99))
    assert (salvaged.raw, salvaged.jpeg.data, salvaged.is_lossy) == (None, jpeg_of(), True)
    assert "the whole raw" in salvaged.losses[0]


def test_version_1_is_salvaged_too():
    packed = (GOLDEN / "with-jpeg-2.rwm").read_bytes()
    assert rawmeta.salvage(packed).losses == ()
    salvaged = rawmeta.salvage(zeroed(packed, len(packed) - 300, 100))
    assert salvaged.jpeg_is_exact and "filled in with the preview" in salvaged.losses[0]
    true = by_libraw(rawmeta.unpack(packed))
    assert (by_libraw(salvaged.raw.data) - true).std() < 0.25 * true.std()
