"""Packs through the Python API: every coding, every fallback, guides, limits, and what a damaged pack does."""

import dataclasses
import io
import subprocess
import sys

import camera_streams
import numpy as np
import pytest
import raw_files
import rawpy
from camera_streams import KINDS, made_up
from pack_tools import flipped, kinds_in, parts_of, with_table_chunk
from raw_files import jpeg_of, scene
from samples import run_process

from triptych import kernels
from triptych.base.errors import TriptychError
from triptych.codec import rawmeta
from triptych.codec.cameras.arw2 import Arw2
from triptych.codec.cameras.locate_streams import locate_streams
from triptych.codec.pack.bitstream.files import FileEntry, StoredFile
from triptych.codec.pack.bitstream.lzma_runs import decompress_runs
from triptych.codec.pack.encoder import exact
from triptych.codec.pack.encoder.compress_lzma import compress_runs
from triptych.codec.pack.encoder.parse_stream import parse_stream
from triptych.formats.fields import varint

NOISE = np.random.default_rng(0).bytes(300_000)


opened = rawmeta.open_pack


def round_trip(data, **options):
    packed = rawmeta.pack(data, **{"effort": 1, "parity": 0} | options)
    assert rawmeta.unpack(packed) == data
    assert len(packed) <= len(data) + len(options.get("jpeg", b"")) + 1000
    assert "report" not in opened(packed).note
    return packed


def parse_sensor_stream(data):
    return parse_stream(data, locate_streams(data, 1)[0])


def by_libraw(data):
    with rawpy.imread(io.BytesIO(data)) as handle:
        return handle.raw_image[..., :3].copy() if handle.raw_image.ndim == 3 else handle.raw_image.copy()


@pytest.mark.parametrize("kind", KINDS)
def test_libraw_reads_the_made_up_files_as_we_do_and_we_write_them_again(kind, path):
    (data, samples), is_arw2 = made_up(kind), kind.startswith("arw2")
    assert np.array_equal(by_libraw(data), samples << is_arw2)
    parsed = parse_sensor_stream(data)
    apart = np.abs(parsed.samples[: len(samples), : samples.shape[1]].astype(int) - samples)
    # Only the highest sample of an ARW2 block is moved, by at most half a step.
    assert apart.max() <= 8 * is_arw2 and np.count_nonzero(apart) <= apart.size // 16
    assert len(parsed.layout.patch.offsets) <= 1  # The filling of the last byte.


@pytest.mark.parametrize("kind", KINDS)
def test_every_coding_shrinks_and_comes_back_on_another_path(kind):
    packed = round_trip(data := made_up(kind)[0])
    assert opened(packed).has_samples and opened(packed).table.payload_bytes < len(compress_runs(data))
    with kernels.using(kernels.REFERENCE):
        assert rawmeta.unpack(packed) == data


@pytest.mark.parametrize("kind", ["arw2", "crw-low-bits", "cr2"])
def test_the_reference_packs_too(kind):
    with kernels.using(kernels.REFERENCE):
        packed = rawmeta.pack(made_up(kind)[0], effort=1)
    assert opened(packed).has_samples and rawmeta.unpack(packed) == made_up(kind)[0]


@pytest.mark.parametrize("make", [raw_files.raf, raw_files.rw2, raw_files.arw, raw_files.nef])
def test_uncompressed_files_of_each_maker_are_coded(make):
    assert opened(round_trip(make())).has_samples


def test_tiles_that_are_filled_with_zeros_do_not_enlarge_the_picture():
    assert parse_sensor_stream(made_up("dng-jpeg-tiles")[0]).samples.shape == (64, 96)
    assert parse_sensor_stream(made_up("dng-jpeg-filled-tiles")[0]).samples.shape == (72, 108)


def test_the_steps_of_arw2_save_their_bits(monkeypatch):
    data = made_up("arw2")[0]
    (choices,) = parse_sensor_stream(data).choices
    size_with_lattice = len(round_trip(data))
    code_lattice = Arw2.code_lattice
    monkeypatch.setattr(Arw2, "code_lattice", lambda *arguments: np.ones_like(code_lattice(*arguments)))
    assert len(round_trip(data)) - size_with_lattice > 0.85 * 16 * choices.shift.sum() / 8 > 500


def test_bytes_that_we_would_write_otherwise_are_patched():
    data = made_up("nef-packed-14")[0]
    segment = locate_streams(data, 1)[0].segments[0]
    padded = flipped(flipped(data, segment.end - 1), segment.offset + segment.coding.run_bytes - 1)
    assert len(parse_sensor_stream(padded).layout.patch.offsets) == 2
    assert len(round_trip(padded)) < len(round_trip(data)) + 20

    data = made_up("arw2")[0]
    start = locate_streams(data, 1)[0].segments[0].offset
    broken = data[:start] + NOISE[:160] + data[start + 160 :]
    assert len(parse_sensor_stream(broken).layout.patch.offsets) > 0
    assert opened(round_trip(broken)).has_samples


def test_x_trans_without_a_preview_gets_a_guide_of_its_own():
    data = raw_files.dng(raw_files.exposed(256, 4095, raw_files.X_TRANS, scene(300, 450)), pattern=raw_files.X_TRANS)
    packed = round_trip(data)
    assert "M" in kinds_in(packed)
    assert len(packed) < 0.85 * len(compress_runs(data))


def test_a_thumbnail_between_black_bars_is_coded_and_is_the_guide():
    packed = round_trip(made_up("nef-thumbnail")[0])
    assert len(parts_of(packed, "samples")) == 2 and "H" in kinds_in(packed)


@pytest.mark.parametrize(
    ("data", "reason"),
    [
        (lambda: b"", "no samples"),
        (lambda: NOISE, "no samples"),
        (lambda: raw_files.cr3_records(NOISE, b"lens"), "CR3"),
        (raw_files.lossy_dng, "lossy JPEG"),
        (lambda: raw_files.arw(small=True), "subsampled"),
        (lambda: camera_streams.maker_file("OLYMPUS", "E-3", scene()[..., 0], 16, 1, NOISE[:5000]), "OLYMPUS's own"),
        (
            lambda: camera_streams.maker_file(
                "NIKON", "Z 9", scene()[..., 0], 14, 34713, b"\xff\x10\xff\x50" + NOISE[:3000]
            ),
            "High Efficiency",
        ),
        (lambda: raw_files.raf()[:-15000], "RAF"),
        (lambda: made_up("cr2")[0][:9000] + b"\xff" * 400 + made_up("cr2")[0][9400:], "damaged"),
        (lambda: made_up("crw")[0][:-30], "damaged"),
    ],
)
def test_any_other_file_comes_back_and_says_why_it_is_not_coded(data, reason):
    pack = opened(round_trip(data()))
    assert reason in pack.note and not pack.has_samples


def test_general_compression_costs_next_to_nothing_on_noise_and_finds_what_lies_between():
    assert len(compress_runs(NOISE)) < len(NOISE) + 16
    mixed = NOISE + bytes(5 << 20) + NOISE[::-1] + b"tail" * 99
    compressed = compress_runs(mixed)
    assert len(compressed) < 2 * len(NOISE) + 5000
    assert decompress_runs(compressed, len(mixed)) == mixed
    with pytest.raises(TriptychError, match="out of range"):
        decompress_runs(compressed, len(mixed) - 1)


def test_a_pack_that_fails_its_own_check_is_stored_instead(monkeypatch):
    def wrongly(file, stream):
        parsed = parse_stream(file, stream)
        return dataclasses.replace(parsed, samples=parsed.samples ^ 1)

    monkeypatch.setattr(exact, "parse_stream", wrongly)
    packed = rawmeta.pack(data := made_up("nef-14")[0])
    assert "coding its samples failed" in opened(packed).note and rawmeta.unpack(packed) == data


def test_the_preview_is_the_guide_and_can_be_taken_out():
    packed = round_trip(made_up("nef-14")[0])
    assert "G" in kinds_in(packed) and rawmeta.preview(packed) == jpeg_of()
    with pytest.raises(TriptychError, match="holds no JPEG"):
        rawmeta.preview(round_trip(made_up("dng-16")[0]))


def test_damaged_previews_are_kept_and_are_no_guides_even_without_simd(tmp_path):
    sound, packs = jpeg_of(), tmp_path
    scan = sound.index(b"\xff\xda") + 14
    previews = [flipped(sound, at, 0x55) for at in range(scan, len(sound) - 2, 190)]
    previews += [sound[: scan + 600] + b"\xff\xd9", flipped(sound, sound.index(b"\xff\xdb") + 5, 0xF0)]
    raws = [camera_streams.nef(preview=each)[0] for each in previews]
    packed = [rawmeta.pack(raw, effort=1) for raw in raws]
    assert [kinds_in(each) & set("GC") for each in packed[-2:]] == [{"C"}] * 2
    for index, each in enumerate(packed):
        (packs / f"{index}.NEF.rwm").write_bytes(each)
    done = run_process("rawmeta", "unpack", packs, "-j", 1, env={"JSIMD_FORCENONE": "1"})
    assert done.returncode == 0, done.stderr
    assert [(packs / f"{index}.NEF").read_bytes() for index in range(len(raws))] == raws


@pytest.mark.parametrize("jpeg", [jpeg_of(scene(128, 192)), jpeg_of()[:-900], b"no JPEG", b""], ids=len)
def test_a_separate_jpeg_comes_back_whatever_it_is(jpeg):
    data = made_up("dng-16")[0]
    for options in ({}, {"quality": 75}):
        packed = rawmeta.pack(StoredFile(data, -5), jpeg=StoredFile(jpeg, 7, "é.JPG"), effort=1, **options)
        raw, other = rawmeta.unpack_files(packed)
        assert (raw.modified, other) == (-5, StoredFile(jpeg, 7, "é.JPG"))
        if not options:
            assert raw.data == data and ("G" in kinds_in(packed)) == jpeg.endswith(b"\xff\xd9")


@pytest.mark.parametrize("name", ["../a.jpg", "/a.jpg", "a\\b.jpg", "a\n.jpg", "..", ".bashrc", "a.py", "a.jpg/"])
def test_a_stored_name_is_one_plain_jpeg_name(name):
    jpeg = StoredFile(b"x", None, name)
    with pytest.raises(TriptychError, match="plain name"):
        rawmeta.pack(b"raw", jpeg=jpeg)
    forged = with_table_chunk(rawmeta.pack(b"raw", jpeg=b"x"), "J", lambda _: FileEntry.for_file(jpeg).to_bytes())
    with pytest.raises(TriptychError, match="name"):
        rawmeta.unpack(forged)


def test_a_wrong_hash_is_an_error():
    packed = with_table_chunk(round_trip(made_up("pef")[0]), "F", lambda payload: flipped(payload, 9))
    with pytest.raises(TriptychError, match="SHA-256"):
        rawmeta.unpack(packed)


def test_sizes_are_checked_first_and_packing_keeps_to_the_same_limits():
    large = bytes(2 << 20)
    for call in (
        lambda **limit: rawmeta.pack(large, **limit),
        lambda **limit: rawmeta.unpack(rawmeta.pack(large), **limit),
    ):
        call(max_pixels=1 << 17)
        with pytest.raises(TriptychError, match="over the limit"):
            call(max_pixels=(1 << 17) - 1)
    with pytest.raises(TriptychError, match="over the limit"):
        rawmeta.unpack(with_table_chunk(rawmeta.pack(b"x"), "F", lambda payload: varint(1 << 39) + payload[1:]))
    data = made_up("pef")[0]
    for call, source in ((rawmeta.pack, data), (rawmeta.unpack, round_trip(data))):
        with pytest.raises(TriptychError, match="96 x 64 pixels is over the limit"):
            call(source, max_pixels=6000)


@pytest.mark.parametrize("target", [{"quality": 75}, {"bpp": 3}, {"psnr": 45}])
def test_lossy_packs_meet_their_targets_with_everything_counted(target):
    data = raw_files.dng(raw_files.exposed(256, 4095, light=scene(128, 192)))
    packed, source = rawmeta.pack(data, effort=1, **target), rawmeta.read_raw(data)
    psnr = source.psnr(rawmeta.read_raw(rawmeta.unpack(packed, compress=True)).samples)
    assert target.get("psnr", 30) <= psnr < 80
    assert 0.95 * target.get("bpp", 0) < 8 * len(packed) / source.samples.size <= target.get("bpp", 8)
    assert rawmeta.preview(packed).startswith(b"\xff\xd8")


def test_unpacking_imports_neither_libraw_nor_torch_nor_the_locating_of_streams(tmp_path):
    for name, options in (("exact", {}), ("lossy", {"quality": 75})):
        (tmp_path / name).write_bytes(rawmeta.pack(made_up("cr2")[0], effort=1, **options))
    script = """if True:
        import sys
        from triptych.codec import rawmeta
        assert rawmeta.unpack("exact") and rawmeta.unpack("lossy") and not {"rawpy", "torch"} & set(sys.modules)
        assert not [name for name in sys.modules if name.startswith("triptych.codec.cameras.locate")]
    """
    subprocess.run([sys.executable, "-c", script], check=True, cwd=tmp_path)
