"""What the commands do about modes, attributes, syncs and sources that change, and what they say when they fail."""

import errno
import io
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import tifffile
from library import TAG, by_name, intercepting, mode_of, names_in, picture, quick_raw, rated, tag
from PIL import Image
from samples import command, fill, photo, saved, shot

from triptych.base import output
from triptych.batch.archive import api
from triptych.codec import rawmeta

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="modes, attributes and /proc are used")

RAW = quick_raw()


def test_no_output_is_more_open_than_its_source(run, here):
    for source in here.iterdir():
        source.chmod(0o600)
    Path("back").mkdir()
    for line in (
        "rawmeta pack photo.dng -e 1",
        "rawmeta unpack photo.dng.rwm back",
        "rawmeta encode photo.dng photo.jpg -e 1",
        "rawmeta decode photo.jpg meta.bin out.dng",
        "smoe encode photo.png -e 1",
        "smoe decode photo.smoe back",
    ):
        run(line)
    assert {name: mode_of(name) for name in names_in(".")} == dict.fromkeys(names_in("."), 0o600)


def test_a_pack_is_as_private_as_either_file_and_its_folder_and_each_mode_comes_back(here):
    fill(here / "photos", {"diary/a.NEF": RAW, "diary/a.jpg": picture(16)})
    modes = {"diary/a.NEF": 0o777, "diary/a.jpg": 0o640, "diary": 0o700}
    for name, mode in modes.items():
        Path("photos", name).chmod(mode)
    api.pack_folder("photos", "archive", with_jpegs=True)
    assert (mode_of("archive/diary/a.NEF.rwm") & ~0o640, mode_of("archive/diary")) == (0, 0o700)
    api.unpack_folder("archive", "back")
    assert {name: mode_of(f"back/{name}") for name in modes} == modes


def test_a_group_that_cannot_be_given_gets_no_more_than_everybody(here, monkeypatch):
    if os.geteuid() != 0:
        pytest.skip("only root can give a file to another group")
    fill(here / "photos", {"a.NEF": RAW})
    os.chown("photos/a.NEF", 0, 5678)
    Path("photos/a.NEF").chmod(0o2640)

    def refuse(*_):
        raise PermissionError(errno.EPERM, "Operation not permitted")

    monkeypatch.setattr(os, "chown", refuse)
    api.pack_folder("photos", "archive")
    api.unpack_folder("archive", "back")
    assert mode_of("archive/a.NEF.rwm") == mode_of("back/a.NEF") == 0o600


def test_attributes_come_back_or_a_warning_says_that_they_cannot(run, monkeypatch):
    fill(Path(), {"a.NEF": RAW})
    tag("a.NEF")
    run("rawmeta pack a.NEF")
    run("rawmeta unpack a.NEF.rwm b.NEF")
    assert os.getxattr("b.NEF", TAG) == b"keep"

    def unsupported(*_):
        raise OSError(errno.ENOTSUP, "Operation not supported")

    monkeypatch.setattr(os, "setxattr", unsupported)
    warnings = run("rawmeta unpack a.NEF.rwm c.NEF --remove-packs").stderr
    assert f"c.NEF cannot hold the attribute {TAG}" in warnings and Path("a.NEF.rwm").exists()


@pytest.mark.parametrize("can_link", [True, False])
def test_hard_links_stay_links_or_a_warning_says_that_they_cannot(here, monkeypatch, can_link):
    fill(here / "photos", {"a.NEF": RAW, "day/notes": b""})
    os.link("photos/a.NEF", "photos/day/b.NEF")

    def refuse(*_, **__):
        raise PermissionError(errno.EPERM, "Operation not permitted")

    if not can_link:
        monkeypatch.delattr(os, "O_TMPFILE")
        monkeypatch.setattr(os, "link", refuse)
    (packed,) = api.pack_folder("photos", "archive").files
    assert packed["status"] == "done" and bool(packed["warnings"]) != can_link
    assert api.pack_folder("photos", "archive", parity=3, force=True).ok and api.unpack_folder("archive", "back").ok
    assert Path("archive/a.NEF.rwm").samefile("archive/day/b.NEF.rwm") == can_link
    assert Path("back/a.NEF").samefile("back/day/b.NEF") == can_link and Path("back/day/b.NEF").read_bytes() == RAW


def test_a_raw_that_grows_while_it_is_packed_fails(run, monkeypatch):
    fill(Path(), {"a.NEF": RAW})
    pack = rawmeta.pack
    monkeypatch.setattr(rawmeta, "pack", lambda *raw, **flags: fill(Path(), {"a.NEF": RAW * 2}) or pack(*raw, **flags))
    assert "a.NEF: it changed" in run("rawmeta pack a.NEF", code=1).stderr and not Path("a.NEF.rwm").exists()


def test_a_name_and_its_new_folders_are_synced_before_success(here):
    fill(here / "photos", {"day/a.NEF": RAW})
    with intercepting(here, lambda *call: None) as calls:
        api.pack_folder("photos", "out")
    calls = [(name, path.split("#")[0]) for name, path in calls if name in ("mkdir", "fsync", "link")]
    folders = [("mkdir", "out"), ("fsync", "."), ("mkdir", "out/day"), ("fsync", "out")]
    assert calls == [*folders, ("fsync", "out/day/"), ("link", "out/day/a.NEF.rwm"), ("fsync", "out/day")]


def test_verify_says_what_it_compared(run, fails, here):
    fill(here, {"photos/a.NEF": RAW, "wrong/notes": b""})
    api.pack_folder("photos", "archive")
    assert "wrong: nothing there was compared" in run("rawmeta verify archive --raw wrong -j 1").stderr
    assert "same SHA-256" in run("rawmeta verify archive/a.NEF.rwm --quick --raw photos").stdout
    fill(here, {"photos/a.NEF": RAW[::-1]})
    assert "was not made from" in by_name(api.verify_folder("archive", raw="photos", quick=True))["a.NEF.rwm"]["error"]
    for archive in ("archive", "archive/a.NEF.rwm"):
        fails(f"rawmeta verify {archive} --raw nowhere", "nowhere: there is no such file or folder")


def test_a_rated_jpeg_stays_and_the_raw_comes_back(run):
    fill(Path(), {"a.NEF": RAW, "a.jpg": picture(16)})
    run("rawmeta pack a.NEF --with a.jpg")
    Path("a.NEF").unlink()
    fill(Path(), {"a.jpg": rated(picture(16))})
    for line in ("unpack", "verify"):
        assert "a.jpg differs from the JPEG in the pack" in run(f"rawmeta {line} a.NEF.rwm").stderr
    assert (Path("a.NEF").read_bytes(), Path("a.jpg").read_bytes()) == (RAW, rated(picture(16)))


def test_a_folder_is_a_destination_as_for_cp(run, fails):
    Path("out").mkdir()
    lines = ["rawmeta encode photo.dng photo.jpg {} -e 1", "rawmeta decode photo.jpg out/meta.bin {}"]
    lines += ["rawmeta pack photo.dng {} -e 1", "smoe encode photo.png {} -e 1", "smoe decode out/photo.smoe {}"]
    for line in lines:
        run(line.format("out/"))
        fails(line.format("missing/"), "missing: there is no such folder")
    assert names_in("out") == {"meta.bin", "photo.dng", "photo.dng.rwm", "photo.smoe", "photo.png"}


def preview_of(dng):
    with tifffile.TiffFile(io.BytesIO(dng)) as tiff:
        page = tiff.pages[0].pages[0]
        pixels = np.asarray(Image.open(io.BytesIO(dng[page.dataoffsets[0] :][: page.databytecounts[0]])))
        assert pixels.shape == page.shape
        return pixels


def test_a_decoded_dng_has_its_guide_as_its_preview(run):
    run("rawmeta encode photo.dng photo.jpg --lossless -e 1")
    run("rawmeta decode photo.jpg meta.bin out.dng")
    assert np.array_equal(preview_of(Path("out.dng").read_bytes()), np.asarray(Image.open("photo.jpg")))
    assert np.array_equal(rawmeta.read_raw("out.dng").samples, shot()[0].samples)


def test_a_guide_of_another_geometry_is_no_preview():
    raw = shot()[0]
    turned = Image.Exif()
    turned[0x0112] = 6
    others = [
        saved(photo(72, 128), "JPEG"),
        saved(photo(128, 96), "JPEG"),
        saved(photo(24, 32), "JPEG"),
        saved(photo()),
    ]
    others += [saved(photo(), "JPEG", exif=turned), saved(photo(), "JPEG", progressive=True), b"\xff\xd8\xff"]
    assert all(rawmeta.dng_bytes(raw, guide=other) == rawmeta.dng_bytes(raw) for other in others)
    dng = rawmeta.dng_bytes(raw, guide=rated(saved(photo(), "JPEG", subsampling=1)) + b"a video")
    assert preview_of(dng).shape == (96, 128, 3) and b"a video" not in dng and b"5 stars" not in dng


def test_a_single_file_clears_what_a_killed_run_left(run):
    fill(Path(), {"a.NEF": RAW, output.temporary_path(Path("a.NEF.rwm")): b"half"})
    run("rawmeta pack a.NEF")
    assert not list(Path().glob(".triptych-*"))


def test_a_full_standard_output_is_named(tmp_path):
    fill(tmp_path, {"a.NEF": RAW})
    with Path("/dev/full").open("wb") as full:
        result = subprocess.run(
            command("rawmeta", "pack", tmp_path / "a.NEF", "-"), stdout=full, stderr=subprocess.PIPE
        )
    (line,) = result.stderr.decode().splitlines()
    assert result.returncode == 1 and "standard output: cannot write to it (No space left on device)" in line
