"""How small packs of RW2 and ORF files get, with real sensors' samples in them. With `-s`, it prints the figures."""

from functools import partial

import numpy as np
import pytest
import raw_files
import rawpy
from olympus_files import orf
from panasonic_files import huffman_coded, packed, with_deltas
from samples import DATA, needs_data

from triptych.codec import rawmeta

pytestmark = [needs_data, pytest.mark.slow]
SOURCES = ["canon_550d_magiclantern_chart", "gopro_hero8_church_crop"]
#: For each kind of file: its writer, the bits of a sample, and a width that is whole packets.
LOSSLESS = {
    "rw2-5": (partial(packed, version=5), 12, 900),
    "rw2-7": (partial(packed, version=7), 14, 900),
    "rw2-8": (huffman_coded, 14, 900),
    "orf-12": (orf, 12, 900),
    "orf-14": (partial(orf, generation="om-system", tags={0x653: 6}), 14, 900),
}
LOSSY = {
    "rw2-4": (partial(with_deltas, version=4), 12, 924),
    "rw2-6-12": (partial(with_deltas, version=6), 12, 924),
    "rw2-6-14": (partial(with_deltas, version=6), 14, 924),
}


def written_from(source, make, bits, width):
    """Write a crop of the 14-bit raw `source` with `make`, in `bits` bits. Return the file and its samples."""
    with rawpy.imread(str(DATA / "raw" / "train" / f"{source}.dng")) as handle:
        samples = np.minimum(handle.raw_image[100:612, 200 : 200 + width], (1 << 14) - 1)
    return make(samples >> (14 - bits), bits)


def pack_size(file):
    pack = rawmeta.pack(file, parity=0)
    assert rawmeta.unpack(pack) == file
    return len(pack)


@pytest.mark.parametrize("source", SOURCES)
@pytest.mark.parametrize("kind", LOSSLESS)
def test_a_lossless_file_packs_like_an_uncompressed_dng(kind, source):
    file, samples = written_from(source, *LOSSLESS[kind])
    size = pack_size(file)
    ratio = size / pack_size(raw_files.dng(samples))
    print(f"\n{kind}, {source}: {size / len(file):.3f} of the file, {ratio:.4f} of the DNG's pack")
    assert ratio <= 1.02


@pytest.mark.parametrize("source", SOURCES)
@pytest.mark.parametrize("kind", LOSSY)
def test_a_lossy_file_shrinks(kind, source):
    file, _ = written_from(source, *LOSSY[kind])
    share = pack_size(file) / len(file)
    print(f"\n{kind}, {source}: {share:.3f} of the file")
    assert share <= 0.92


def test_the_real_rw2_shrinks():
    file = (DATA / "raw" / "modern" / "panasonic_lx7.RW2").read_bytes()
    size = pack_size(file)
    print(f"\nPanasonic LX7: {size} bytes, {size / len(file):.3f} of the file")
    assert size <= 0.81 * len(file)
