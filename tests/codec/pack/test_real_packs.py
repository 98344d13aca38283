"""Packs of real raws. With `-s`, the slow tests print the rows of the manual's tables."""

import lzma

import numpy as np
import pytest
import rawpy
from samples import DATA, needs_data, real_files

from triptych import kernels
from triptych.codec import rawmeta
from triptych.codec.cameras.locate_streams import find_streams
from triptych.codec.pack.encoder.parse_stream import read_stream
from triptych.codec.rawmeta.bitstream.guide import read_guide
from triptych.evaluation import raw_peers
from triptych.formats.picture import psnr

pytestmark = needs_data
RAWS = [path for path in real_files("raw/*/*") if path.suffix != ".JPG"]
UNSEEN = [path for path in RAWS if path.parent.name != "train"]
SIZED = [path for path in RAWS if path.parent.name in ("test", "modern") or "bmpcc" in path.name]


def each(paths):
    return pytest.mark.parametrize("file", paths, ids=lambda path: f"{path.parent.name}/{path.name}")


def reading_of(data):
    return read_stream(data, find_streams(data, 1)[0])


@each([DATA / "raw" / name for name in ("odd/canon_g1_house_cmyg.CRW", "train/bmpcc_dark_cup.dng")])
def test_streams_hold_libraws_samples_but_for_a_curve_and_need_no_patch(file):
    reading, curve = reading_of(file.read_bytes()), np.zeros(1 << 16, int)
    with rawpy.imread(str(file)) as handle:
        curve[reading.samples] = handle.raw_image
        assert np.array_equal(curve[reading.samples], handle.raw_image)
    assert (np.diff(curve[np.unique(reading.samples)]) >= 0).all()
    assert not len(reading.layout.patch.places)


@pytest.mark.slow
@each(real_files("raw/*/*") + real_files("../cases/raws/*/*"))
def test_every_file_comes_back_on_the_reference(file):
    packed = rawmeta.pack(file)
    with kernels.using(kernels.REFERENCE):
        assert rawmeta.unpack(packed) == file.read_bytes()


@pytest.mark.slow
@each(SIZED)
def test_pack_sizes(file):
    data = file.read_bytes()
    samples, lossy = reading_of(data).samples, rawmeta.pack(data, quality=75)
    planes = raw_peers.jpegxl_lossless(samples, int(samples.max()).bit_length())
    sizes = [len(rawmeta.pack(data)), len(lzma.compress(data, preset=9)), sum(map(len, planes)), len(lossy)]
    quality = rawmeta.read_raw(data).psnr(rawmeta.read_raw(rawmeta.unpack(lossy)).samples)
    print(f"\n| {file.name} |", *(f"{size / len(data):.3f} |" for size in sizes), f"{quality:.2f} |")
    assert sizes[0] < min(sizes[1:3]) and sizes[3] < sizes[0] / 2


@pytest.mark.slow
@each(UNSEEN)
def test_bytes_at_equal_psnr(file):
    """Beside JPEG XL at distance 0.2: a sidecar, that with its JPEG, and a lossy pack."""
    raw, own = rawmeta.read_raw(file), file.with_suffix(".JPG")
    guide = read_guide(own if own.exists() else rawmeta.render_jpeg(file))
    size, theirs = raw_peers.jpegxl(raw_peers.Shot(raw, guide), 0.2)
    sidecar = rawmeta.encode(raw, guide, psnr=raw.psnr(theirs))
    ours, packed = rawmeta.decode(guide, sidecar).samples, rawmeta.pack(file, psnr=raw.psnr(theirs))
    roots = [
        psnr(raw_peers.square_root(raw, raw.samples), raw_peers.square_root(raw, own), 1) for own in (ours, theirs)
    ]
    shares = (f"{own / size:.2f} |" for own in (len(sidecar), len(sidecar) + len(guide.data), len(packed)))
    print(
        f"\n| {file.name} | {8 * size / ours.size:.2f} | {raw.psnr(theirs):.1f} |",
        *shares,
        f"{roots[0] - roots[1]:+.1f} |",
    )
    assert raw.psnr(ours) >= raw.psnr(theirs)
