"""A guide must give the same pixels on every machine."""

import os
import subprocess
import sys
from unittest import mock

import imagecodecs
import numpy as np
import pytest
from raw_files import dng, jpeg_of, scene
from samples import saved

from triptych.base.errors import TriptychError, TriptychWarning
from triptych.codec import rawmeta
from triptych.codec.rawmeta.bitstream.guide import Guide, read_guide
from triptych.formats.picture_files import read_picture

JPEG = jpeg_of()
PROGRESSIVE = jpeg_of(progressive=True)
END = b"\xff\xd9"
SCAN = JPEG.index(b"\xff\xda")
PIXELS = np.uint8(255 * scene())
DAMAGED = {
    "cut, with an end": JPEG[: len(JPEG) // 2] + END,
    "filled with zeros": JPEG[: len(JPEG) // 2] + bytes(len(JPEG) // 2),
    "a piece missing": JPEG[: SCAN + 300] + JPEG[SCAN + 700 :],
    "a scan missing": PROGRESSIVE[: PROGRESSIVE.rindex(b"\xff\xda")] + END,
}
SOUND = {
    "no end": JPEG[:-2],
    "padded": JPEG[:-2] + bytes(99) + END,
    "a trailer": JPEG + b"\xff\xd8 and more",
    "odd scan parameters": JPEG[: SCAN + 11] + bytes(3) + JPEG[SCAN + 14 :],
    "progressive": PROGRESSIVE,
}


@pytest.mark.parametrize("name", DAMAGED)
def test_a_damaged_jpeg_is_refused_as_a_guide_and_gets_a_warning_as_a_picture(name):
    with pytest.raises(TriptychError, match="another machine"):
        rawmeta.encode(dng(), DAMAGED[name])
    with pytest.warns(TriptychWarning, match="damaged"):
        read_picture(DAMAGED[name])


@pytest.mark.parametrize("name", SOUND)
@pytest.mark.filterwarnings("error", "ignore:left out. 11 bytes after")
def test_a_jpeg_with_all_its_pixels_is_taken(name):
    assert read_guide(SOUND[name]).fault is None
    assert np.array_equal(read_picture(SOUND[name]).pixels, read_guide(JPEG).pixels)


@pytest.mark.parametrize("quality", [1, 100])
def test_the_harshest_sound_jpeg_is_taken(quality):
    noise = np.random.default_rng(0).integers(2, size=(256, 256, 3)) * [1.0, 1, 1]
    for light in (noise, noise[..., :1].repeat(3, 2)):
        assert read_guide(jpeg_of(light, quality=quality, subsampling=0)).fault is None


def test_a_tiff_is_a_guide_only_with_a_lossless_codec():
    assert read_guide(saved(PIXELS, "TIFF", compression="tiff_lzw")).fault is None
    with pytest.raises(TriptychError, match="lossy codec"):
        rawmeta.encode(dng(), imagecodecs.tiff_encode(PIXELS, compression="jpeg"))


@pytest.mark.parametrize(
    "guide", [DAMAGED["cut, with an end"], saved(PIXELS, "TIFF", compression="jpeg")], ids=["jpeg", "tiff"]
)
def test_an_old_sidecar_with_such_a_guide_still_decodes(guide):
    with mock.patch.object(Guide, "fault", None):
        sidecar = rawmeta.encode(dng(), guide, lossless=True, effort=1)
    assert np.array_equal(rawmeta.decode(guide, sidecar).samples, rawmeta.read_raw(dng()).samples)


def test_whatever_mutated_jpeg_is_taken_decodes_the_same_without_simd(tmp_path):
    rng = np.random.default_rng(0)
    taken = {}
    for index in range(400):
        data = bytearray(jpeg_of(quality=30) if index % 2 else JPEG)
        data[rng.integers(len(data) - 2)] = rng.integers(255)
        try:
            guide = read_guide(bytes(data), 1 << 20)
            if guide.fault is None:
                (tmp_path / f"{index}.jpg").write_bytes(data)
                taken[f"{index}.jpg"] = guide.hashes.hex()
        except TriptychError:
            continue
    script = "import sys; from triptych.codec.rawmeta.bitstream.guide import read_guide as read\n"
    script += "for name in sys.argv[1:]: print(read(name).hashes.hex())"
    plain = {"cwd": tmp_path, "env": os.environ | {"JSIMD_FORCENONE": "1"}, "text": True}
    assert subprocess.check_output([sys.executable, "-c", script, *taken], **plain).split() == list(taken.values())
    assert 20 < len(taken) < 380
