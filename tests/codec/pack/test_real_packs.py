"""Packs of real raws. With `-s`, the slow tests print the rows of the manual's tables."""

import lzma

import numpy as np
import pytest
import rawpy
from samples import DATA, needs_data, real_files

from triptych import kernels
from triptych.codec import rawmeta
from triptych.codec.cameras.locate_streams import locate_streams
from triptych.codec.pack.encoder.parse_stream import parse_stream
from triptych.codec.rawmeta.bitstream.guide import read_guide
from triptych.evaluation import raw_peers
from triptych.formats.picture import psnr

pytestmark = needs_data
RAWS = [path for path in real_files("raw/*/*") if path.suffix != ".JPG"]
UNSEEN = [path for path in RAWS if path.parent.name != "train"]
SIZED = [path for path in RAWS if path.parent.name in ("test", "modern") or "bmpcc" in path.name]
#: The most bytes that each raw's exact pack may have at the default effort: about 0.2 % more than was measured.
MAX_PACK_BYTES = {
    "modern/nikon_d2h_lossy.NEF": 2_190_200,
    "modern/panasonic_lx7.RW2": 2_335_000,
    "modern/sony_a7r3_iso3200.ARW": 14_443_800,
    "odd/canon_g1_house_cmyg.CRW": 2_267_200,
    "odd/kodak_c330_sdcards.raw": 1_460_900,
    "odd/kodak_dc50_towers.KDC": 88_000,
    "pair/gopro_chart.dng": 10_963_700,
    "test/canon_g2_park.CRW": 2_730_200,
    "test/canon_s40_box3.CRW": 2_746_500,
    "test/nikon_d1_square.NEF": 2_248_700,
    "train/bmpcc_dark_cup.dng": 1_384_600,
    "train/canon_550d_magiclantern_chart.dng": 1_942_900,
    "train/gopro_fusion_front_crop.dng": 2_208_700,
    "train/gopro_hero6_mural_crop.dng": 1_877_500,
    "train/gopro_hero8_church_crop.dng": 2_234_200,
    "train/pidng_indoor_vga.dng": 169_700,
}


def for_files(paths):
    return pytest.mark.parametrize("file", paths, ids=lambda path: f"{path.parent.name}/{path.name}")


def parse_sensor_stream(data):
    return parse_stream(data, locate_streams(data, 1)[0])


@for_files([DATA / "raw" / name for name in ("odd/canon_g1_house_cmyg.CRW", "train/bmpcc_dark_cup.dng")])
def test_streams_hold_libraws_samples_but_for_a_curve_and_need_no_patch(file):
    parsed, curve = parse_sensor_stream(file.read_bytes()), np.zeros(1 << 16, int)
    with rawpy.imread(str(file)) as handle:
        curve[parsed.samples] = handle.raw_image
        assert np.array_equal(curve[parsed.samples], handle.raw_image)
    assert (np.diff(curve[np.unique(parsed.samples)]) >= 0).all()
    assert not len(parsed.layout.patch.offsets)


@pytest.mark.slow
@for_files(real_files("raw/*/*") + real_files("../cases/raws/*/*"))
def test_every_file_comes_back_on_the_reference(file):
    packed = rawmeta.pack(file)
    with kernels.using(kernels.REFERENCE):
        assert rawmeta.unpack(packed) == file.read_bytes()


@pytest.mark.slow
@for_files(RAWS)
def test_no_pack_outgrows_its_pinned_size(file):
    assert len(rawmeta.pack(file.read_bytes(), parity=0)) <= MAX_PACK_BYTES[f"{file.parent.name}/{file.name}"]


@pytest.mark.slow
@for_files(SIZED)
def test_pack_sizes(file):
    data = file.read_bytes()
    samples, lossy = parse_sensor_stream(data).samples, rawmeta.pack(data, quality=75)
    planes = raw_peers.jpegxl_lossless(samples, int(samples.max()).bit_length())
    sizes = [len(rawmeta.pack(data, parity=0)), len(lzma.compress(data, preset=9)), sum(map(len, planes)), len(lossy)]
    quality = rawmeta.read_raw(data).psnr(rawmeta.read_raw(rawmeta.unpack(lossy)).samples)
    print(f"\n| {file.name} |", *(f"{size / len(data):.3f} |" for size in sizes), f"{quality:.2f} |")
    assert sizes[0] < min(sizes[1:3]) and sizes[3] < sizes[0] / 2


@pytest.mark.slow
@for_files(UNSEEN)
def test_bytes_at_equal_psnr(file):
    """Beside JPEG XL at distance 0.2: a sidecar, that with its JPEG, and a lossy pack."""
    raw = rawmeta.read_raw(file)
    jpeg = file.with_suffix(".JPG")
    guide = read_guide(jpeg if jpeg.exists() else rawmeta.render_jpeg(file))
    size, theirs = raw_peers.jpegxl(raw_peers.Shot(raw, guide), 0.2)
    sidecar = rawmeta.encode(raw, guide, psnr=raw.psnr(theirs))
    ours, packed = rawmeta.decode(guide, sidecar).samples, rawmeta.pack(file, psnr=raw.psnr(theirs))
    roots = [
        psnr(raw_peers.square_root(raw, raw.samples), raw_peers.square_root(raw, decoded), 1)
        for decoded in (ours, theirs)
    ]
    shares = (f"{length / size:.2f} |" for length in (len(sidecar), len(sidecar) + len(guide.data), len(packed)))
    print(
        f"\n| {file.name} | {8 * size / ours.size:.2f} | {raw.psnr(theirs):.1f} |",
        *shares,
        f"{roots[0] - roots[1]:+.1f} |",
    )
    assert raw.psnr(ours) >= raw.psnr(theirs)
