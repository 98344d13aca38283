"""`rawmeta list` and `rawmeta preview`."""

import hashlib
import io
import json
import os
import stat
from pathlib import Path

import numpy as np
import pytest
import raw_files
from library import MODIFIED_NS, picture, quick_raw
from PIL import Image, ImageOps
from raw_files import ASCII, SHORT, camera, jpeg_of, scene
from samples import ROOT, contents, fill

from triptych.batch.archive.listing import camera_name, list_archive
from triptych.codec import rawmeta
from triptych.codec.pack.bitstream.decoder import PartDecoder
from triptych.formats.raws.shot import Shot, read_shot

TAKEN = {36867: (ASCII, "2021:03:04 05:06:07")}
LOSSY = (ROOT / "tests/golden/lossy-2.rwm").read_bytes()


def nef(orientation=1, preview=b""):
    return raw_files.nef(main={274: (SHORT, orientation)}, exif=TAKEN) + preview


def packed(raw, jpeg=None):
    return rawmeta.pack(rawmeta.StoredFile(raw, MODIFIED_NS), jpeg=jpeg and rawmeta.StoredFile(jpeg, name="a.JPG"))


@pytest.fixture
def archive(here):
    files = {"day/a.NEF.rwm": packed(nef(), picture()), "b.raw.rwm": packed(quick_raw()), "c.dng.lossy.rwm": LOSSY}
    fill(Path("archive"), files | {"day/a.xmp": b"<x/>", "@eaDir/x.rwm": LOSSY})
    os.link("archive/b.raw.rwm", "archive/day/b.raw.rwm")
    return Path("archive")


def test_a_listing_has_the_facts_and_decodes_nothing(archive, run, monkeypatch):
    monkeypatch.delattr(PartDecoder, "decode")
    files = {file["name"]: file for file in map(json.loads, run("rawmeta list archive --json").stdout.splitlines())}
    assert list(files) == ["b.raw", "c.dng", "day/a.JPG", "day/a.NEF", "day/b.raw"]
    raw, jpeg = files["day/a.NEF"], files["day/a.JPG"]
    assert (raw["camera"], raw["taken"], raw["size"]) == ("NIKON Z 6", "2021-03-04T05:06:07", len(nef()))
    assert raw["packed_bytes"] + jpeg["packed_bytes"] == (archive / "day/a.NEF.rwm").stat().st_size
    assert files["b.raw"]["saving"] == round(1 - (archive / "b.raw.rwm").stat().st_size / len(quick_raw()), 4)

    listing = list_archive(archive)
    assert listing.totals_by_camera["NIKON Z 6"].size == len(nef()) + len(picture())
    assert (listing.totals_by_camera[""].count, listing.totals_by_camera[""].size) == (2, len(quick_raw()))
    result = run("rawmeta list archive")
    assert "c.dng (lossy)" in result.stdout and "2021-03-04 05:06:07" in result.stdout
    assert result.stdout.splitlines()[-1].split()[:3] == ["total", "5", f"{listing.total.size:,}"]
    assert "1 files that are not packs" in result.stderr and "trash" in result.stderr
    assert [file.name for file in list_archive(archive, exclude=["day/", "c.*"]).files] == ["b.raw"]
    assert [file.name for file in list_archive(archive / "day/a.NEF.rwm").files] == ["a.JPG", "a.NEF"]


def test_checksums_are_escaped_and_notice_a_lost_pack(archive, run):
    (archive / "b.raw.rwm").rename(archive / os.fsdecode(b"a\\b\n\xe9.rwm"))
    result = run("rawmeta list archive --sha256")
    digest = hashlib.sha256(quick_raw()).hexdigest().encode()
    lines = result.stdout_bytes.splitlines()
    assert (lines[0], lines[-1], len(lines)) == (b"\\" + digest + b"  a\\\\b\\n\xe9", digest + b"  day/b.raw", 4)
    assert "c.dng.lossy.rwm: it is left out" in result.stderr
    (archive / "day/a.JPG").write_bytes(picture(80))
    result = run("rawmeta list archive --sha256")
    assert "its day/a.JPG is left out" in result.stderr and len(result.stdout_bytes.splitlines()) == 3
    Path("sums").write_bytes(result.stdout_bytes)
    run("rawmeta verify archive --list sums --quick -j 1")
    (archive / "day/b.raw.rwm").unlink()
    run("rawmeta verify archive --list sums --quick -j 1", code=1)


def test_an_unreadable_pack_fails_the_listing_but_not_the_rest(archive, run, fails):
    (archive / "broken.NEF.rwm").write_bytes(bytes(500))
    result = run("rawmeta list archive", code=1)
    assert "error: archive/broken.NEF.rwm" in result.stderr and "day/a.NEF" in result.stdout
    fails("rawmeta list missing", "cannot list it")


def test_camera_names():
    shots = [Shot("Canon", "Canon EOS R5"), Shot("SONY", "ILCE-7RM3"), Shot("Acme"), Shot()]
    assert list(map(camera_name, shots)) == ["Canon EOS R5", "SONY ILCE-7RM3", "Acme", ""]


def shown(path):
    return np.asarray(ImageOps.exif_transpose(Image.open(path)), float)


@pytest.mark.parametrize("orientation", range(1, 9))
def test_a_preview_is_upright_and_dated(run, orientation):
    jpeg = jpeg_of(exif=camera("NIKON", "Z 6") if orientation % 2 else None)
    Path("a.NEF.rwm").write_bytes(packed(nef(orientation, jpeg)))
    run("rawmeta preview a.NEF.rwm")
    run("rawmeta preview a.NEF.rwm small.jpg --size 48")
    expected = Image.open(io.BytesIO(jpeg))
    expected.getexif()[274] = orientation
    expected = ImageOps.exif_transpose(expected)
    assert np.array_equal(shown("a.NEF.preview.jpg"), expected)
    assert Image.open("small.jpg").size == (expected.width // 2, expected.height // 2)
    assert np.abs(shown("small.jpg") - expected.reduce(2)).mean() < 8
    for path in (Path("a.NEF.preview.jpg"), Path("small.jpg")):
        assert (read_shot(path.read_bytes()).taken, path.stat().st_mtime_ns) == ("2021-03-04T05:06:07", MODIFIED_NS)


def test_a_preview_that_the_camera_has_turned_is_not_turned_again(run):
    Path("a.rwm").write_bytes(packed(nef(6, jpeg_of(np.rot90(scene(), -1)))))
    run("rawmeta preview a.rwm a.jpg")
    assert shown("a.jpg").shape == (96, 64, 3)


def test_a_raw_without_a_jpeg_gives_its_thumbnail(run, monkeypatch):
    pixels = np.asarray(Image.open(io.BytesIO(picture(64))))
    file = raw_files.Tiff("<")
    sensor = file.picture(raw_files.exposed(1008, 16383), raw_files.CFA, 14) | raw_files.mosaic_tags()
    raw = file.finish(file.picture(pixels, 2, 8) | camera("NIKON", "D1") | {274: (SHORT, 8), raw_files.SUB: [sensor]})
    Path("a.rwm").write_bytes(packed(raw))
    monkeypatch.delattr(type(rawmeta.open_pack("a.rwm")), "files")
    run("rawmeta preview a.rwm a.jpg")
    assert np.abs(shown("a.jpg") - np.rot90(pixels)).mean() < 6


def test_a_folder_gives_one_preview_for_each_photograph(archive, run, fails):
    bare = rawmeta.dng_bytes(rawmeta.read_raw("photo.dng"), preview=False)
    fill(archive, {"lone.jpg.rwm": packed(picture(80)), "bare.dng.rwm": packed(bare)})
    (archive / "lone.jpg.rwm").chmod(0o600)
    summary = run("rawmeta preview archive out -j 1").stderr
    assert "2 without a picture" in summary and "rendered" in summary
    previews = contents(Path("out"))
    assert set(previews) == {f"{name}.preview.jpg" for name in ("day/a.NEF", "c.dng.lossy", "lone.jpg", "bare.dng")}
    assert previews["lone.jpg.preview.jpg"] == picture(80)
    assert stat.S_IMODE(Path("out/lone.jpg.preview.jpg").stat().st_mode) == 0o600
    assert "4 skipped" in run("rawmeta preview archive out -j 1").stderr
    run("rawmeta preview archive out -j 1 --size 20", code=1)
    assert contents(Path("out")) == previews
    run("rawmeta preview archive out -j 1 --size 20 -f")
    assert {max(Image.open(path).size) for path in Path("out").rglob("*.jpg")} == {20}
    fails("rawmeta preview archive/b.raw.rwm", "holds no JPEG")
    fails("rawmeta preview archive one.jpg", "name a folder")
