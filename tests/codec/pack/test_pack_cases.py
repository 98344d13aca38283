"""Awkward raws: those that are cut short, hold several pictures or odd samples, or are better off exact or in LZMA."""

import dataclasses
import lzma
import tracemalloc

import numpy as np
import pytest
import raw_files
from camera_streams import KINDS, made_up
from make_golden import GOLDEN
from pack_tools import parts_of
from raw_files import CFA, LINEAR, LONG, SHORT, exposed, scene
from samples import DATA, needs_data, photo, saved

from triptych.base.errors import TriptychError, TriptychWarning
from triptych.codec import rawmeta
from triptych.codec.cameras.plain import Plain
from triptych.codec.pack.bitstream.sensor_part import sensor_payload
from triptych.codec.pack.encoder.assemble import CodedPart, Draft
from triptych.codec.pack.encoder.compress_lzma import compress_runs
from triptych.formats.container import PACK, Chunk, Container, read_container
from triptych.formats.fields import length_prefixed, varint
from triptych.formats.raws.identify import is_raw

NOISE = np.random.default_rng(0).bytes(400_000)


def assert_is_treated_as_cut_short(data):
    for refuse in (lambda: rawmeta.pack(data, quality=30), lambda: rawmeta.encode(data, raw_files.jpeg_of())):
        with pytest.raises(TriptychError, match="cut short"):
            refuse()
    with pytest.warns(TriptychWarning, match="cut short"):
        packed = rawmeta.pack(data, effort=1)
    assert rawmeta.unpack(packed) == data


def with_samples_last(data, samples_start, samples_end):
    """Return the TIFF `data` with a copy of its one strip at its end, to which its directory then points."""
    entry = b"\x11\x01\x04\x00\x01\x00\x00\x00"
    old, new = (entry + offset.to_bytes(4, "little") for offset in (samples_start, len(data)))
    assert data.count(old) == 1
    return data.replace(old, new) + data[samples_start:samples_end]


@pytest.mark.parametrize("kind", ["arw2", "nef-12", "nef-packed", "dng-16"])
@pytest.mark.parametrize("missing", [40, 2500])
def test_a_raw_that_is_cut_short_is_refused_unless_the_pack_is_exact(kind, missing):
    data = made_up(kind)[0]
    whole = with_samples_last(data, *parts_of(rawmeta.pack(data, effort=1), "samples")[0].spans[0])
    assert np.array_equal(rawmeta.read_raw(whole).samples, rawmeta.read_raw(data).samples)
    assert_is_treated_as_cut_short(whole[:-missing])


@needs_data
@pytest.mark.slow
def test_half_of_the_sony_is_cut_short():
    assert_is_treated_as_cut_short((DATA / "raw/modern/sony_a7r3_iso3200.ARW").read_bytes()[:9_000_000])


def test_a_length_that_is_only_overstated_is_no_reason_to_refuse():
    data = made_up("nef-12")[0]
    start, end = parts_of(rawmeta.pack(data, effort=1), "samples")[0].spans[0]
    entry = b"\x17\x01\x04\x00\x01\x00\x00\x00"
    at = data.index(entry + (end - start).to_bytes(4, "little")) + len(entry)
    overstated = data[:at] + (1 << 20).to_bytes(4, "little") + data[at + 4 :]
    assert np.array_equal(rawmeta.read_raw(overstated).samples, rawmeta.read_raw(data).samples)


def enhanced_picture(file):
    """Return the directory of a large picture in JPEG XL, which no camera coding reads."""
    return [file.picture(scene(), LINEAR, 16, NOISE) | {254: (LONG, 16), 259: (SHORT, 52546)}]


def test_a_mosaic_is_coded_however_small_a_share_of_its_file_it_is():
    for data in (raw_files.dng(others=enhanced_picture), raw_files.dng() + NOISE):
        pack = rawmeta.open_pack(rawmeta.pack(data, effort=1))
        assert (pack.note, pack.header.width, pack.header.channels) == ("", 96, 1)


def test_other_pictures_are_coded_even_if_the_sensors_is_not():
    def unknown_sensor(file):
        return file.picture(exposed(256, 4095), CFA, 16, NOISE[:9000]) | {259: (SHORT, 52546)}

    def linear_picture(file):
        return [file.picture(np.rint(4000 * scene(128, 192)), LINEAR) | {254: (LONG, 16)}]

    packed = rawmeta.pack(data := raw_files.dng(store=unknown_sensor, others=linear_picture), effort=1)
    pack = rawmeta.open_pack(packed)
    assert "JPEG XL" in pack.note and not pack.has_samples
    assert max(part.size for part in parts_of(packed, "samples")) == 128 * 192 * 6
    assert rawmeta.unpack(packed) == data


def test_floating_point_is_named_as_the_reason():
    def store(file):
        samples = exposed(256, 4095)
        return file.picture(samples, CFA, 32, (samples / 4095).astype("<f4").tobytes()) | {339: (SHORT, 3)}

    assert "floating point" in rawmeta.open_pack(rawmeta.pack(raw_files.dng(store=store))).note


def test_a_lossy_pack_is_never_larger_than_the_exact_one():
    gain_table = np.tile(np.frombuffer(NOISE[:40_000], np.uint8), 8)  # It repeats beyond the reach of zlib's window.
    data = raw_files.dng(sensor={52525: (raw_files.UNDEFINED, gain_table.tobytes())})
    with pytest.warns(TriptychWarning, match="exact, since a lossy one would be no smaller"):
        packed = rawmeta.pack(data, quality=75, effort=1)
    assert packed == rawmeta.pack(data, effort=1)


def test_a_size_target_counts_the_parity():
    data = raw_files.dng(exposed(256, 4095, light=scene(256, 384)))
    packed = rawmeta.pack(data, bpp=3, parity=1, effort=1)
    assert rawmeta.open_pack(packed).parity.size > 8192
    assert 0.9 * 3 < 8 * len(packed) / (256 * 384) <= 3
    with pytest.raises(TriptychError, match="parity leaves no room"):
        rawmeta.pack(data, bpp=0.5, parity=1)


def test_samples_that_repeat_go_through_lzma_once(monkeypatch):
    data = raw_files.dng(np.tile(exposed(256, 4095), (20, 6)))
    lengths = []
    compress = lzma.compress
    monkeypatch.setattr(
        lzma, "compress", lambda run, *rest, **options: lengths.append(len(run)) or compress(run, *rest, **options)
    )
    packed = rawmeta.pack(data, effort=1)
    assert "do not get smaller" in rawmeta.open_pack(packed).note
    assert len(data) <= sum(lengths) < 1.25 * len(data)


def small_pack_of_a_large_picture(version, side=8190):
    """Forge a pack of a few hundred bytes whose picture has `side` samples of 16 bits each way, and empty tiles."""
    size = 2 * side * side
    coding = varint(0) if version == 1 else length_prefixed(b"plain")
    segment = (
        varint(0, size) + coding + Plain(16, False, 1, side, 2 * side).to_bytes() + varint(0, 0, side, side, 0, 0, 0)
    )
    golden = read_container(GOLDEN / "dng-16-big-endian.rwm", PACK)
    chunks = [Chunk("P", varint(side, side, 1) + compress_runs(varint(1) + segment + varint(0)))]
    chunks += [Chunk(kind, golden.all(kind)[-1]) for kind in "SCR"] + [Chunk("T", bytes(4))] * (-(-side // 1024)) ** 2
    if version == 1:
        return Container(
            golden.header, [Chunk("F", varint(size) + bytes(34)), Chunk("K", varint(0)), *chunks]
        ).to_bytes()
    stored = rawmeta.open_pack(rawmeta.pack(b"x")).table
    payload = sensor_payload(chunks)
    part = CodedPart.of("samples", 0, b"", [(0, size)], payload).entry
    table = dataclasses.replace(stored, raw=dataclasses.replace(stored.raw, size=size), parts=(part,))
    return Draft(table, [payload]).without_parity()


@pytest.mark.parametrize(("version", "cause"), [(1, "fail their checksum"), (2, "larger picture than it can hold")])
def test_a_small_pack_cannot_claim_much_memory(version, cause):
    packed = small_pack_of_a_large_picture(version)
    assert len(packed) < 1000
    tracemalloc.start()
    try:
        with pytest.raises(TriptychError, match=cause):
            rawmeta.unpack(packed)
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert peak < 60 << 20


def test_raws_are_known_by_their_content(tmp_path):
    def verdict(data):
        (tmp_path / "file.bin").write_bytes(data)
        return is_raw(tmp_path / "file.bin")

    raws = [made_up(kind)[0] for kind in KINDS] + [raw_files.raf(), raw_files.rw2(), raw_files.cr3_records(b"", b"")]
    assert [index for index, data in enumerate(raws) if not verdict(data)] == []
    pictures = [saved(photo(20, 36), kind) for kind in ("JPEG", "TIFF", "PNG")]
    assert not any(map(verdict, [*pictures, b"", b"II*\0", b"II*\0\xff\xff\0\0", b"\0\0\0\x18ftypmp42", NOISE]))
    assert not is_raw(tmp_path) and not is_raw(tmp_path / "absent")
