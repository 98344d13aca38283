"""`pack`, `unpack`, `preview`, and `info` and `verify` of packs. A pack may be the only copy."""

import json
import os
import shutil
from pathlib import Path

import numpy as np
import pytest
import raw_files
from camera_streams import made_up
from raw_files import camera, jpeg_of
from samples import photo, saved

from triptych.codec import rawmeta

NEF, OTHER, JPEG = made_up("nef-14")[0], made_up("nef-12")[0], jpeg_of(exif=camera("NIKON CORPORATION", "NIKON D750"))
MODIFIED_NS = 1_234_567_890_123_456_789


def write_files(files):
    for name, data in files.items():
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).write_bytes(data)
        os.utime(name, ns=(MODIFIED_NS, MODIFIED_NS))


def read_tree(folder):
    return {str(path.relative_to(folder)): path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def statuses(result):
    return {Path(line["source"]).name: line["status"] for line in map(json.loads, result.stdout.splitlines())}


@pytest.fixture(autouse=True)
def _shot(here):
    write_files({"a.NEF": NEF, "a.JPG": JPEG})


def test_the_same_bytes_and_time_come_back_under_the_packs_name(run):
    assert "exact" in run("rawmeta pack a.NEF").stderr
    shutil.copy("a.NEF.rwm", "b.NEF.rwm")
    run("rawmeta unpack b.NEF.rwm")
    assert (Path("b.NEF").read_bytes(), Path("b.NEF").stat().st_mtime_ns) == (NEF, MODIFIED_NS)
    facts = json.loads(run("rawmeta info b.NEF.rwm --json").stdout)
    assert (facts["mode"], facts["original_bytes"], facts["width"], facts["modified"][:4]) == (
        "exact",
        len(NEF),
        96,
        "2009",
    )


def test_pipes(run):
    packed = run("rawmeta pack -", stdin=NEF).stdout_bytes
    assert run("rawmeta unpack -", stdin=packed).stdout_bytes == NEF
    assert run("rawmeta preview -", stdin=packed).stdout_bytes == jpeg_of()
    assert "raw absent" in run("rawmeta verify -", stdin=packed).stdout


def test_a_file_that_is_not_coded_says_why(run):
    write_files({"photos/b.CR3": raw_files.cr3_records(b"samples", b"lens")})
    for line in ("rawmeta pack photos/b.CR3 .", "rawmeta pack photos archive -j 1"):
        assert "general compression only, since its samples are in a coding" in run(line).stderr
    assert "CR3" in run("rawmeta info b.CR3.rwm").stdout


def test_lossy_packs_say_so_and_give_a_dng(run, fails):
    assert "lossy at" in run("rawmeta pack a.NEF -q 75 -e 1").stderr
    assert "lossy at" in run("rawmeta unpack a.NEF.lossy.rwm --compress").stderr
    assert rawmeta.read_raw("a.dng").samples.shape == (64, 96) and Path("a.dng").stat().st_mtime_ns == MODIFIED_NS
    for _ in range(2):
        verdict = run("rawmeta verify a.NEF.lossy.rwm").stdout
        assert "lossy at" in verdict and "identical" not in verdict
        Path("a.NEF").unlink(missing_ok=True)
    fails("rawmeta unpack a.NEF.lossy.rwm a.NEF", "gives a DNG")
    fails("rawmeta unpack a.NEF.lossy.rwm -f", "not replaced even with -f")
    run("rawmeta unpack a.NEF.lossy.rwm a.dng -f")
    fails("rawmeta unpack a.NEF.lossy.rwm photo.dng -f", "may be a camera's file")


def test_pack_replaces_only_a_pack_that_it_makes_needless(run, fails):
    run("rawmeta pack a.NEF")
    write_files({"b.NEF": OTHER, "cut.rwm": Path("a.NEF.rwm").read_bytes()[:-1], "b.JPG": jpeg_of()})
    run("rawmeta encode a.NEF a.JPG -e 1")
    fails("rawmeta pack a.NEF", "pass -f")
    fails("rawmeta pack b.NEF a.NEF.rwm -f", "holds another file")
    fails("rawmeta pack a.NEF a.NEF.rwm -f -q 75", "is exact")
    fails("rawmeta pack a.NEF cut.rwm -f", "cannot be read")
    for name in ("a.NEF", "b.NEF", "meta.bin"):
        fails(f"rawmeta pack a.NEF {name} -f", "is not a pack")
    fails("rawmeta pack a.NEF.rwm a.NEF.rwm -f", "not replaced even with -f")
    fails("rawmeta encode a.NEF a.JPG a.NEF.rwm -f", "is a pack")
    fails("rawmeta decode a.JPG a.NEF.rwm out.dng", "rawmeta unpack")

    run("rawmeta pack a.NEF -f --with a.JPG")
    fails("rawmeta pack a.NEF -f", "holds a JPEG")
    fails("rawmeta pack a.NEF -f --with b.JPG", "holds another JPEG")
    run("rawmeta pack a.NEF c.rwm -q 75 -e 1")
    assert "exact" in run("rawmeta pack a.NEF c.rwm -f").stderr


def test_pack_does_not_replace_a_file_that_appears_while_it_works(run, monkeypatch):
    pack = rawmeta.pack
    monkeypatch.setattr(
        rawmeta, "pack", lambda *raw, **options: write_files({"a.NEF.rwm": pack(OTHER)}) or pack(*raw, **options)
    )
    run("rawmeta pack a.NEF -f", code=1)
    assert rawmeta.unpack("a.NEF.rwm") == OTHER


def test_unpack_never_replaces_a_cameras_file(run, fails):
    run("rawmeta pack a.NEF")
    fails("rawmeta unpack a.NEF.rwm", "with the same bytes")
    assert "is there already" in run("rawmeta unpack a.NEF.rwm -f").stderr
    write_files({"a.NEF": OTHER, "nameless": Path("a.NEF.rwm").read_bytes()})
    for name in ("", "a.NEF", "a.JPG", "photo.dng", "a.NEF.rwm"):
        fails(f"rawmeta unpack a.NEF.rwm {name} -f", "not replaced even with -f")
    fails("rawmeta unpack nameless", "name the output")
    fails("rawmeta verify a.NEF.rwm --raw nameless", "was not made from")


def test_the_jpeg_comes_back_beside_the_raw_and_never_over_a_file(run, fails):
    assert "with a.JPG" in run("rawmeta pack a.NEF --with a.JPG").stderr
    Path("out").mkdir()
    run("rawmeta unpack a.NEF.rwm out")
    assert read_tree("out") == {"a.NEF": NEF, "a.JPG": JPEG} and Path("out/a.JPG").stat().st_mtime_ns == MODIFIED_NS
    run("rawmeta unpack a.NEF.rwm out/b.NEF")
    write_files({"a.JPG": jpeg_of()})
    assert "a.JPG differs from the JPEG in the pack" in run("rawmeta unpack a.NEF.rwm c.NEF -f").stderr
    assert (Path("c.NEF").read_bytes(), Path("a.JPG").read_bytes()) == (NEF, jpeg_of())
    write_files({"a.JPG": saved(photo(), "JPEG")})
    assert "a.JPG as that is now" in run("rawmeta verify a.NEF.rwm", code=1).stderr
    Path("out/a.JPG").unlink()
    fails("rawmeta unpack a.NEF.rwm out/a.jpg", "has the same name")
    Path("out/a.JPG").symlink_to("nowhere")
    assert "differs from the JPEG in the pack" in run("rawmeta unpack a.NEF.rwm out/c.NEF -f").stderr
    assert not Path("out/nowhere").exists()
    fails("rawmeta pack a.NEF b.rwm --with photo.png", "plain name of a JPEG")
    fails("rawmeta pack a.NEF --with a.JPG --bpp 1", "JPEG alone")


def test_preview(run, fails):
    run("rawmeta pack a.NEF")
    run("rawmeta preview a.NEF.rwm")
    assert Path("a.NEF.preview.jpg").read_bytes() == jpeg_of()
    fails("rawmeta preview a.NEF.rwm a.JPG -f", "may be a camera's file")
    fails("rawmeta preview a.NEF.rwm a.NEF -f", "end the name with .jpg")


def test_an_archive_resumes_lists_what_it_lacks_and_comes_back(run):
    packed = {"a.NEF": NEF, "a.jpg": JPEG, "day/b.nef": OTHER}
    others = {"a.xmp": b"<x/>", "day/b.XMP": b"<x/>", "film.MOV": b"film", "lone.jpg": JPEG, "notes": b""}
    write_files({f"photos/{name}": data for name, data in (packed | others).items()})
    summary = run("rawmeta pack photos archive -j 1 -e 1 --with-jpegs").stderr
    assert "2 exact" in summary and "not in the archive: 1 without a suffix, 1 .jpg, 1 .mov, 2 .xmp" in summary
    assert set(read_tree("archive")) == {"a.NEF.rwm", "day/b.nef.rwm"}

    write_files({"photos/day/b.nef": NEF, "photos/c.NEF": NEF})
    again = run("rawmeta pack photos archive -j 1 -e 1 --with-jpegs -f --json", code=1)
    assert statuses(again) == {"a.NEF": "skipped", "b.nef": "failed", "c.NEF": "done"}
    write_files({"photos/d.NEF": NEF})
    verdicts = statuses(run("rawmeta verify archive --raw photos -j 1 --json", code=1))
    assert verdicts == {"a.NEF.rwm": "identical", "b.nef.rwm": "failed", "c.NEF.rwm": "identical", "d.NEF": "no pack"}

    run("rawmeta unpack archive back -j 1")
    assert read_tree("back") == packed | {"c.NEF": NEF}
    Path("back/a.jpg").unlink()
    write_files({"back/c.NEF": OTHER})
    again = run("rawmeta unpack archive back -j 1 -f --json", code=1)
    assert statuses(again) == {"a.NEF.rwm": "done", "b.nef.rwm": "skipped", "c.NEF.rwm": "failed"}
    assert read_tree("back") == packed | {"c.NEF": OTHER}


def test_a_lossy_archive_resumes_and_its_dngs_do_not_clash(run):
    write_files({"photos/a.NEF": NEF, "photos/a.CR2": made_up("cr2")[0], "photos/b.NEF": OTHER})
    assert "3 lossy" in run("rawmeta pack photos archive -q 75 -e 1 -j 1").stderr
    assert "3 skipped" in run("rawmeta pack photos archive -q 75 -e 1 -j 1").stderr
    run("rawmeta unpack archive back -j 1")
    assert set(read_tree("back")) == {"a.NEF.dng", "a.CR2.dng", "b.dng"}
    assert "3 skipped" in run("rawmeta unpack archive back -j 1").stderr


def test_decode_compresses(run):
    run("rawmeta encode photo.dng photo.jpg --lossless -e 1")
    run("rawmeta decode photo.jpg meta.bin out.dng --compress")
    assert np.array_equal(rawmeta.read_raw("out.dng").samples, rawmeta.read_raw("photo.dng").samples)
    run("rawmeta decode photo.jpg meta.bin plain.dng")
    assert Path("out.dng").stat().st_size < 0.8 * Path("plain.dng").stat().st_size
