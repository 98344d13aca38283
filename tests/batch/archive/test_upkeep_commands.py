"""Parity as the commands show it, and `repair`, `repack` and `unpack --salvage`."""

import json
import os
import shutil
from pathlib import Path

import pytest
from library import by_name, mode_of, names_in, picture, quick_raw, real_raw, snapshot, tag
from pack_tools import flipped, parts_of, payload_span, zeroed
from samples import ROOT, fill

from triptych.batch.archive import api
from triptych.batch.calls import CodecCall
from triptych.batch.outputs import Output
from triptych.codec import rawmeta
from triptych.codec.pack.api import open_pack, update_pack
from triptych.codec.pack.bitstream.parts import SAMPLES

RAW = quick_raw()


def info(run, pack):
    return json.loads(run(f"rawmeta info {pack} --json").stdout)


def test_parity_is_set_and_reported(run):
    fill(Path(), {"a.NEF": RAW, "small.jpg": picture()})
    for flags, percent in (("", 1), ("--parity 0", 0), ("--parity 12.5", 12.5)):
        run(f"rawmeta pack a.NEF -f {flags}")
        facts = info(run, "a.NEF.rwm")
        assert (facts["parity_percent"], facts["parity_bytes"] > 0, facts["no_parity"]) == (percent, percent > 0, None)
    run("rawmeta pack a.NEF -f --parity 101", code=2)
    assert "no parity" in run("rawmeta pack small.jpg").stderr
    assert "larger than its source" in run("rawmeta info small.jpg.rwm").stdout
    assert Path("small.jpg.rwm").stat().st_size < len(picture()) and rawmeta.unpack("small.jpg.rwm") == picture()


@pytest.mark.filterwarnings("always::triptych.base.errors.TriptychWarning")
@pytest.mark.parametrize("damage", [lambda data: flipped(data, 700, 1), lambda data: zeroed(data, 0)])
def test_every_command_uses_the_parity_and_says_so(run, damage):
    packed = rawmeta.pack(RAW)
    fill(Path(), {"a.NEF.rwm": damage(packed)})
    for line in ("unpack a.NEF.rwm", "verify a.NEF.rwm", "verify --quick a.NEF.rwm", "info a.NEF.rwm"):
        assert "rawmeta repair" in run(f"rawmeta {line}").stderr
    assert Path("a.NEF").read_bytes() == RAW and "wrong" in info(run, "a.NEF.rwm")["damage"]
    assert "replacing it" in run("rawmeta repair a.NEF.rwm --dry-run").stdout
    assert Path("a.NEF.rwm").read_bytes() == damage(packed)
    assert "repaired" in run("rawmeta repair a.NEF.rwm").stderr and Path("a.NEF.rwm").read_bytes() == packed
    assert "intact" in run("rawmeta repair a.NEF.rwm").stderr


def test_past_the_parity_only_salvage_writes_and_it_fails_too(run, fails):
    packed = rawmeta.pack(real_raw(), jpeg=rawmeta.StoredFile(picture(), name="a.jpg"), parity=0, effort=1)
    _, end = payload_span(packed, parts_of(packed, SAMPLES)[0])
    fill(Path(), {"a.dng.rwm": zeroed(packed, end - 200, 100)})
    for command in ("unpack", "verify", "info", "repair", "repack"):
        fails(f"rawmeta {command} a.dng.rwm", "--salvage")
    for _ in range(2):
        assert "a.salvaged.dng" in run("rawmeta unpack a.dng.rwm --salvage --remove-packs", code=1).stderr
    assert rawmeta.read_raw("a.salvaged.dng").samples.shape == (96, 128) and Path("a.jpg").read_bytes() == picture()
    assert Path("a.dng.rwm").exists() and not Path("a.dng").exists()


def test_repack_keeps_names_times_links_the_jpeg_and_the_finished_state(run, here):
    fill(here / "photos", {"a.NEF": RAW, "a.jpg": picture(), "b.NEF": quick_raw(1), "c.NEF": quick_raw(2)})
    os.link("photos/b.NEF", "photos/twin.NEF")
    api.pack_folder("photos", "archive", with_jpegs=True, parity=0)
    os.link("archive/c.NEF.rwm", "outside.rwm")
    shutil.copy(ROOT / "tests/golden/with-jpeg.rwm", "archive/old.dng.rwm")
    Path("archive/a.NEF.rwm").chmod(0o640)
    tag("archive/a.NEF.rwm")
    before = snapshot("archive")
    report = by_name(run("rawmeta repack archive --parity 2 -j 1 --json"))
    assert report.pop("c.NEF.rwm")["status"] == "left as it is"
    assert {(file["status"], file["parity_percent"]) for file in report.values()} == {("done", 2)}

    def without_bytes(entries):
        return {name: [fact for fact in facts if not isinstance(fact, bytes)] for name, facts in entries.items()}

    assert without_bytes(snapshot("archive")) == without_bytes(before) and mode_of("archive/a.NEF.rwm") == 0o640
    assert rawmeta.unpack_files("archive/old.dng.rwm") == rawmeta.unpack_files(ROOT / "tests/golden/with-jpeg.rwm")
    again = api.pack_folder("photos", "archive", with_jpegs=True, parity=0, force=True)
    assert {file["status"] for file in again.files} == {"skipped"}
    assert {file["status"] for file in api.repack_folder("archive").files} == {"up to date", "left as it is"}


def test_a_lossy_pack_only_gains_parity(run):
    run("rawmeta pack photo.dng -q 20 -e 1 --parity 0")
    before = open_pack(Path("photo.dng.lossy.rwm").read_bytes())
    run("rawmeta repack photo.dng.lossy.rwm --parity 1 -e 5")
    after = open_pack("photo.dng.lossy.rwm")
    assert (after.sidecar, after.preview, after.parity.percent) == (before.sidecar, before.preview, 1)


def test_a_folder_that_2_0_0_finished_stays_finished(here):
    shutil.copy(ROOT / "tests/golden/cr2.rwm", "a.CR2.rwm")
    fill(here / "photos", {"a.CR2": rawmeta.unpack("a.CR2.rwm"), "a.CR2.rwm": Path("a.CR2.rwm").read_bytes()})
    assert [file["status"] for file in api.pack_folder("photos").files] == ["skipped"]
    assert Path("photos/a.CR2.rwm").read_bytes() == Path("a.CR2.rwm").read_bytes()

    # A lossy pack is known by its origin alone, which the new flags must not enter into.
    options = {"quality": 20.0, "bpp": None, "psnr": None, "effort": 1, "checkpoint": None}
    origin = CodecCall("rawmeta", options).encoding_origin(Output(Path(), in_batch=True), real_raw())
    lossy = update_pack(rawmeta.pack(real_raw(), quality=20, effort=1), origin=origin)
    fill(here / "lossy", {"a.dng": real_raw(), "a.dng.lossy.rwm": lossy})
    assert [file["status"] for file in api.pack_folder("lossy", quality=20, effort=1).files] == ["skipped"]


def test_raws_are_known_by_their_content(here):
    tiff = (here / "photo.png").read_bytes()
    fill(here / "photos", {"a.ORI": real_raw(), "no suffix": real_raw(), "picture.ARQ": tiff})
    report = api.pack_folder("photos", "archive", effort=1)
    assert names_in("archive") == {"a.ORI.rwm", "no suffix.rwm"} and report.not_archived == {".arq": 1}
    Path("archive/a.ORI.rwm").unlink()
    assert by_name(api.verify_folder("archive", raw="photos", quick=True))["a.ORI"]["status"] == "no pack"
