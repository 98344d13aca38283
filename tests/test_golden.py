"""Files from `make_golden.py`. They stay for ever, and must decode as they first did."""

import hashlib
import io

import numpy as np
import pytest
import tifffile
from make_golden import GOLDEN, checkpoint_of
from samples import apart, y4m_bytes

from triptych.base.limits import MAX_PIXELS
from triptych.codec import rawmeta, slic, smoe
from triptych.codec.common.chunks import RAW_LATENT
from triptych.codec.pack.api import open_pack
from triptych.formats.container import read_container
from triptych.formats.picture_files import picture_bytes, read_picture
from triptych.formats.tiff import read_directory


def each(suffix):
    return pytest.mark.parametrize("result", sorted(GOLDEN.glob(f"*{suffix}")), ids=lambda path: path.stem)


def test_none_is_missing():
    assert len(list(GOLDEN.glob("*.rwm"))) == 27
    assert [len(list(GOLDEN.glob(f"*{suffix}"))) for suffix in (".png", ".y4m", ".dng")] == [40, 3, 35]


@each(".png")
def test_pictures(result, path):
    coded, expected = result.with_suffix(""), read_picture(result)
    picture = (slic.decompress if coded.suffix == ".slic" else smoe.decode)(coded, **checkpoint_of(coded.name))
    assert apart(picture.pixels, expected.pixels) <= 1
    assert np.array_equal(picture.alpha, expected.alpha)
    assert read_picture(picture_bytes(picture)).metadata == expected.metadata


@each(".y4m")
def test_streams(result, path):
    decoder, expected = smoe.StreamDecoder(result.with_suffix("").read_bytes()), result.read_bytes()
    decoded = y4m_bytes(decoder.video, decoder)
    assert decoded.split(b"\n")[0] == expected.split(b"\n")[0]
    assert apart(*(np.frombuffer(data, np.uint8) for data in (decoded, expected))) <= 1


@each(".dng")
def test_raws(result, path):
    sidecar, samples = result.with_suffix(""), tifffile.imread(result)
    raw = rawmeta.decode(result.with_suffix(".guide"), sidecar, **checkpoint_of(sidecar.name))
    assert apart(raw.samples, samples) <= bool(read_container(sidecar, "rawmeta").all(RAW_LATENT))
    tags = read_directory(rawmeta.dng_bytes(raw)).fields
    assert read_directory(result.read_bytes()).fields.items() <= tags.items()


@each(".rwm")
def test_packs(result, path):
    unpacked, pack = rawmeta.unpack(result), open_pack(result, max_pixels=MAX_PIXELS)
    if pack.sidecar is None:
        assert hashlib.sha256(unpacked).digest() == pack.raw.sha256
        assert pack.has_samples == (result.stem != "other")
    else:
        assert np.array_equal(*map(tifffile.imread, (io.BytesIO(unpacked), f"{result}.unpacked")))
