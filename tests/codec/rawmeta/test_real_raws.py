"""Cameras' own files, and the programs that must open what we rebuild of them."""

import json
import os
import shutil
import subprocess

import numpy as np
import pytest
from PIL import Image
from samples import DATA, OLD_CPU, needs_data, real_files, run_process, saved
from skimage.transform import warp

from triptych.base.errors import TriptychError
from triptych.codec import rawmeta
from triptych.evaluation.metrics import psnr
from triptych.formats.picture_files import read_picture
from triptych.formats.raws.reading import read_source_raw, render_raw
from triptych.formats.raws.tags import DngTag
from triptych.formats.tiff import Tag, read_directory

RAWS = [path for path in real_files("raw/*/*") if path.suffix != ".JPG"]
each_raw = pytest.mark.parametrize("path", RAWS, ids=lambda path: path.stem)
WITHOUT_MATRIX = ("kodak_c330_sdcards", "pidng_indoor_vga")
pytestmark = needs_data


@each_raw
def test_picture_codecs_point_to_rawmeta(path):
    with pytest.raises(TriptychError, match="rawmeta"):
        read_picture(path)


@each_raw
def test_a_dng_holds_the_samples_and_the_required_tags(path):
    raw = rawmeta.read_raw(path)
    data = rawmeta.dng_bytes(raw)
    again = rawmeta.read_raw(data)
    tags = read_directory(data).fields
    assert np.array_equal(again.samples, raw.samples)
    assert (again.black_level, again.white_level) == (raw.black_level, raw.white_level)
    assert {
        Tag.SUBFILE_TYPE,
        Tag.ORIENTATION,
        Tag.DNG_VERSION,
        DngTag.UNIQUE_CAMERA_MODEL,
    } <= set(tags)
    assert (DngTag.COLOUR_MATRIX in tags) != (path.stem in WITHOUT_MATRIX)
    assert not read_source_raw(path).differences(raw)
    assert list(tags) == sorted(tags)


@pytest.fixture(scope="module", params=RAWS, ids=lambda path: path.stem)
def rebuilt(request, tmp_path_factory):
    """A raw, and the DNG of its lossless sidecar, decoded on an old instruction set."""
    folder = tmp_path_factory.mktemp("rebuilt")
    path = request.param
    jpeg = path.with_suffix(".JPG") if path.with_suffix(".JPG").exists() else folder / "a.jpg"
    run_process("rawmeta", "encode", path, jpeg, folder / "a.bin", "--lossless", check=True)
    run_process("rawmeta", "decode", jpeg, folder / "a.bin", folder / "a.dng", env=OLD_CPU, check=True)
    return path, folder / "a.dng"


@pytest.mark.slow
def test_lossless_is_exact_and_renders_alike(rebuilt):
    assert np.array_equal(*(rawmeta.read_raw(each).samples for each in rebuilt))
    assert psnr(*(render_raw(each, half_size=True) for each in rebuilt)) > 40


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("exiftool"), reason="exiftool is not installed")
def test_exiftool_shows_the_same_camera(rebuilt):
    source, ours = json.loads(
        subprocess.run(["exiftool", "-j", "-Make", "-Model", *rebuilt], capture_output=True).stdout
    )
    assert [ours.get(name) for name in ("Make", "Model")] == [source.get(name) for name in ("Make", "Model")]


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("exiftool"), reason="exiftool is not installed")
def test_exiftool_finds_sonys_lens_tags_where_darktable_does(tmp_path):
    source = DATA / "raw/modern/sony_a7r3_iso3200.ARW"
    dng = tmp_path / "a.dng"
    dng.write_bytes(rawmeta.dng_bytes(rawmeta.read_raw(source)))
    asked = ["exiftool", "-s3", "-a", "-SubIFD:*CorrParams", "-SR2SubIFD:WhiteLevel"]
    theirs, ours = (subprocess.check_output([*asked, each]).splitlines() for each in (source, dng))
    assert len(ours) == 4 and ours == theirs


SMALL_AND_QUICK = "[Resize]\nEnabled=true\nDataSpecified=3\nWidth=420\nHeight=420\n[RAW Bayer]\nMethod=fast\n"
#: `docs/cameras.md` says why.
UNSUPPORTED = ("canon_g1_house_cmyg",)
UNREAD_SOURCES = {"rawtherapee-cli": ("kodak_dc50",), "darktable-cli": ("kodak", "bmpcc")}


def developed(editor, path, folder):
    """Develop the raw at `path` with `editor`, working in `folder`, and return it as 60 x 40 RGB pixels."""
    picture = folder / f"{path.name}.{editor}.png"
    profile = folder / "small.pp3"
    profile.write_text(SMALL_AND_QUICK)
    arguments = {
        "rawtherapee-cli": ["-o", picture, "-n", "-b8", "-q", "-p", profile, "-c", path],
        "darktable-cli": [path, picture, "--width", "420", "--height", "420", "--hq", "false"],
    }
    subprocess.run(
        [editor, *arguments[editor]], capture_output=True, check=True, env=os.environ | {"HOME": str(folder)}
    )
    return np.asarray(Image.open(picture).convert("RGB").resize((60, 40), Image.Resampling.BOX), float)


@pytest.mark.slow
@pytest.mark.parametrize("editor", UNREAD_SOURCES)
def test_editors_render_it_like_its_source(rebuilt, editor):
    source, dng = rebuilt
    if not shutil.which(editor) or source.stem in UNSUPPORTED:
        pytest.skip(f"{editor} is not installed, or does not support such a DNG")
    ours = developed(editor, dng, dng.parent)
    if source.stem.startswith(UNREAD_SOURCES[editor]):
        assert ours.std() > 2
    else:
        assert np.abs(ours - developed(editor, source, dng.parent)).mean() < 7


@pytest.mark.slow
def test_a_cameras_own_jpeg_is_registered():
    raw = rawmeta.read_raw(DATA / "raw/pair/gopro_chart.dng")
    jpeg = DATA / "raw/pair/gopro_chart.JPG"
    assert raw.psnr(rawmeta.decode(jpeg, rawmeta.encode(raw, jpeg, bpp=0.05)).samples) >= 44


def as_a_camera_might(pixels):
    """Change `pixels` as a camera might: warp by 1.5 % at the corners, shade, re-tone, crop and rotate."""
    centre = np.array(pixels.shape[:2])[:, None, None] / 2
    offsets = np.indices(pixels.shape[:2]) - centre
    radius = (offsets**2).sum(0) / (centre**2).sum()
    planes = [warp(plane, centre + offsets * (1 - 0.015 * radius), order=3) for plane in pixels.transpose(2, 0, 1)]
    toned = (np.dstack(planes) * (1 - 0.2 * radius[..., None])).clip(0, 1) ** 0.8
    return np.rot90(np.rint(255 * toned).astype(np.uint8)[20:-14, 26:-18])


@pytest.mark.slow
@pytest.mark.parametrize("path", real_files("raw/test/*"), ids=lambda path: path.stem)
def test_a_changed_guide_costs_little(path):
    raw = rawmeta.read_raw(path)
    pixels = render_raw(path)
    guides = (saved(each, "JPEG", quality=92) for each in (pixels, as_a_camera_might(pixels)))
    plain, changed = (raw.psnr(rawmeta.decode(guide, rawmeta.encode(raw, guide, bpp=1)).samples) for guide in guides)
    print(f"{plain:.2f} dB, and {changed:.2f} dB with the changed guide")
    assert plain - changed <= 2.5
