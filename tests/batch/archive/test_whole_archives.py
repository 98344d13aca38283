"""`--all` in both directions, and which files `--remove-originals` and `--remove-packs` take or leave."""

import os
import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
from library import (
    TAG,
    by_name,
    make_library,
    mode_of,
    names_in,
    needs,
    picture,
    quick_raw,
    rated,
    real_raw,
    snapshot,
    tag,
)
from pack_tools import flipped
from samples import ROOT, contents, fill, shot

from triptych.batch.archive import api, detect_view
from triptych.codec import rawmeta
from triptych.codec.pack.api import INTACT, check_pack, open_pack

RAW = quick_raw()


def check_sidecar_decodes(run, folder):
    shutil.rmtree("decoded", ignore_errors=True)
    run(f"rawmeta decode {folder} decoded -j 1")
    assert np.array_equal(rawmeta.read_raw("decoded/sidecars/gone.dng").samples, shot(seed=2)[0].samples)


def sidecar_verdict(folder):
    return by_name(api.verify_folder(folder))["gone.meta.bin"]["status"]


@pytest.mark.parametrize("with_jpegs", [False, True])
def test_a_library_is_packed_in_place_and_comes_back(here, with_jpegs):
    photos = make_library(here / "photos")
    before = snapshot(photos)
    assert api.pack_folder(photos, everything=True, remove_originals=True, with_jpegs=with_jpegs, effort=1).ok
    left = {name for name in names_in(photos) if name.endswith((".NEF", ".CR2", ".dng", ".jpg", ".JPG"))}
    assert left == {"2024/._pair.dng", "2024/noise.NEF", "linked/best.dng", "long" * 62 + ".NEF"}
    assert (photos / "2024/pair.JPG.rwm").exists() != with_jpegs and not (photos / "2024/noise.NEF.rwm").exists()
    assert (photos / "linked/one.NEF.rwm").samefile(photos / "2024/two.NEF.rwm")
    assert sidecar_verdict(photos) == "decodes, raw absent"
    assert api.verify_folder(photos, strict=True).ok
    assert api.unpack_folder(photos, everything=True, remove_packs=True).ok
    assert snapshot(photos) == before


def test_a_library_is_packed_elsewhere_and_comes_back(here):
    photos = make_library(here / "photos")
    own = {
        "own.NEF.rwm": rawmeta.pack(RAW),
        "own.NEF": quick_raw(7),
        "notes.rwm": b"words",
        "named.bin": rawmeta.pack(RAW),
    }
    fill(photos, own | {"clash.NEF": RAW, "clash.NEF.rwm/inside": b"a folder has the pack's name"})
    (photos / "broken").symlink_to("nowhere")
    before = snapshot(photos)
    assert api.pack_folder(photos, "archive", everything=True, with_jpegs=True, effort=1).ok
    assert {"own.NEF.rwm", "own.NEF.rwm.rwm", "notes.rwm.rwm", "named.bin", "clash.NEF"} <= names_in("archive")
    report = api.verify_folder("archive", raw=photos, strict=True)
    assert report.ok and not any(file["warnings"] for file in report.files)
    archived = snapshot("archive")
    again = api.pack_folder(photos, "archive", everything=True, with_jpegs=True, effort=1)
    assert {file["status"] for file in again.files} == {"skipped"} and snapshot("archive") == archived
    assert api.unpack_folder("archive", "back", everything=True).ok
    assert snapshot("back") == snapshot(photos) == before
    assert Path("back/2024").stat().st_mtime_ns == (photos / "2024").stat().st_mtime_ns


@pytest.mark.slow
@needs("rsync")
def test_rsync_finds_no_difference_and_the_sidecar_decodes_at_every_stage(run, here):
    make_library(here / "photos")
    subprocess.run(["rsync", "-aHX", "photos/", "copy"], check=True)
    check_sidecar_decodes(run, "photos")
    summary = run("rawmeta pack photos --all --remove-originals -j 2").stderr
    assert "bytes freed" in summary and "1 kept, since it does not shrink" in summary and "rawmeta mount" in summary
    check_sidecar_decodes(run, "photos")
    run("rawmeta verify photos --raw copy --strict -j 1")
    run("rawmeta unpack photos --all --remove-packs -j 2")
    check_sidecar_decodes(run, "photos")
    differences = subprocess.run(["rsync", "-aHXnci", "--delete", "photos/", "copy"], capture_output=True, check=True)
    assert {line.split()[0] for line in differences.stdout.splitlines()} <= {b".d..t......"}


def test_one_sidecar_finds_its_jpeg_in_a_pack(run):
    run("rawmeta encode photo.dng photo.jpg --lossless -e 1")
    for line, pack in (("photo.dng --with photo.jpg", "photo.dng.rwm"), ("photo.jpg", "photo.jpg.rwm")):
        run(f"rawmeta pack {line} --remove-originals -e 1")
        assert not Path("photo.jpg").exists()
        assert Path(by_name(run("rawmeta verify meta.bin --json"))["meta.bin"]["jpeg"]).name == pack
        for jpeg in ("photo.jpg", pack):
            run(f"rawmeta decode {jpeg} meta.bin out.dng -f")
            assert np.array_equal(rawmeta.read_raw("out.dng").samples, shot()[0].samples)
        run(f"rawmeta unpack {pack} --remove-packs")
        Path("out.dng").unlink()


def test_a_changed_file_never_costs_the_archive_its_earlier_one(here):
    fill(here / "card", {"a.xmp": b"first", "a.NEF": RAW, "a.jpg": picture()})
    api.pack_folder("card", "archive", everything=True, with_jpegs=True)
    fill(here / "card", {"a.xmp": b"second", "a.jpg": rated(picture())})
    tag("card/a.NEF")
    report = by_name(api.pack_folder("card", "archive", everything=True, with_jpegs=True))
    assert [report[name]["status"] for name in ("a.xmp", "a.jpg", "a.NEF")] == ["failed", "done", "skipped"]
    assert api.pack_folder("card", "archive", everything=True, force=True).ok
    assert api.verify_folder("archive", raw="card", strict=True).ok
    assert api.unpack_folder("archive", "back", everything=True).ok
    assert contents(here / "back") == contents(here / "card") | {"a.earlier.xmp": b"first"}
    assert os.getxattr("back/a.NEF", TAG) == b"keep"


def test_what_cannot_be_mirrored_is_named(here):
    fill(here, {"card/day/a.xmp": b"x", "outside/b.NEF": RAW, "card/.Trashes/c.NEF": RAW})
    os.mkfifo("card/pipe")
    Path("card/out").symlink_to("../outside")
    Path("archive").mkdir()
    Path("archive/day").symlink_to("../outside")
    with pytest.warns(UserWarning, match="card/out stays a link"):
        report = api.pack_folder("card", "archive", everything=True)
    assert {Path(file["source"]).name for file in report.failures} == {"pipe", "day"}
    assert names_in("outside") == {"b.NEF"} and [path.name for path in report.skipped] == [".Trashes"]


def test_a_lossy_archive_keeps_its_jpegs_exact(here):
    fill(here / "card", {"a.NEF": real_raw(), "b.jpg": picture()})
    assert api.pack_folder("card", "archive", everything=True, quality=20, effort=1).ok
    assert names_in("archive") == {"a.NEF.lossy.rwm", "b.jpg.rwm"}
    assert api.unpack_folder("archive", everything=True, remove_packs=True).ok
    assert names_in("archive") == {"a.NEF.lossy.rwm", "a.dng", "b.jpg"}


@pytest.mark.parametrize("destination", [None, "archive"])
def test_some_originals_never_go(here, destination):
    stores = [f"{store}/a.NEF" for store in ("P.photoslibrary", "A.aplibrary", "L.lrlibrary", "C.cocatalog", ".git")]
    fill(here / "photos", dict.fromkeys([*stores, "linked.NEF", "goes.NEF"], RAW))
    fill(here / "outside", {"far.NEF": RAW})
    os.link("photos/linked.NEF", "twin.NEF")
    Path("photos/folder").symlink_to("../outside")
    Path("photos/file.NEF").symlink_to("../outside/far.NEF")
    Path("photos/near.NEF").symlink_to("goes.NEF")
    before = names_in("photos")
    report = api.pack_folder("photos", destination, remove_originals=True)
    assert report.ok and sum(bool(file["kept"] and file["warnings"]) for file in report.files) == 8
    assert names_in("photos") == before - {"goes.NEF"} | (set() if destination else {"goes.NEF.rwm"})
    assert names_in("outside") == {"far.NEF"}


def test_no_original_goes_for_a_pack_that_cannot_stand_in(run, fails, monkeypatch):
    run("rawmeta pack photo.dng --remove-originals -q 50", code=2)
    run("rawmeta pack photo.dng - --remove-originals", code=2)
    run("rawmeta pack photo.dng photo.dng.rwm -q 20 -e 1")
    fails("rawmeta pack photo.dng --remove-originals", "pass -f")
    run("rawmeta pack photo.dng -f")
    Path("link.rwm").symlink_to("photo.dng.rwm")
    run("rawmeta pack photo.dng link.rwm --remove-originals --parity 0", code=1)
    monkeypatch.setattr("triptych.checkpoints.by_hash", lambda *_: None)
    assert "needs your own checkpoint" in run("rawmeta pack photo.dng --remove-originals").stderr
    assert Path("photo.dng").exists()


def test_nothing_goes_on_the_word_of_a_mounted_view(here, monkeypatch):
    fill(here, {"archive/a.NEF.rwm": rawmeta.pack(RAW), "view/a.NEF": RAW})
    monkeypatch.setattr(detect_view, "mounted_views", lambda: {here.stat().st_dev: here / "archive"})
    api.unpack_folder("archive", "view", remove_packs=True)
    api.pack_folder("view", "archive", remove_originals=True)
    assert (names_in("archive"), names_in("view")) == ({"a.NEF.rwm"}, {"a.NEF"})


def test_a_file_that_is_still_being_written_stays(here):
    fill(here / "photos", {"a.NEF": RAW})
    if os.uname().sysname != "Linux" or os.major(here.stat().st_dev) == 0:
        pytest.skip("only Linux tells, and only of a block device")
    with Path("photos/a.NEF").open("ab"):
        assert "open for writing" in api.pack_folder("photos", remove_originals=True).failures[0]["error"]
    assert api.pack_folder("photos", remove_originals=True).ok and names_in("photos") == {"a.NEF.rwm"}


def test_an_earlier_pack_is_written_again_unless_it_is_current(here):
    fill(here / "photos", {f"{name}.NEF": RAW for name in ("current", "tagged", "private", "touched", "damaged")})
    api.pack_folder("photos")
    fill(here / "photos", {"bare.NEF": RAW, "old.NEF": rawmeta.unpack(ROOT / "tests/golden/nef-14-split.rwm")})
    shutil.copy(ROOT / "tests/golden/nef-14-split.rwm", "photos/old.NEF.rwm")
    api.pack_folder("photos", parity=0)
    tag("photos/tagged.NEF")
    Path("photos/private.NEF").chmod(0o600)
    os.utime("photos/touched.NEF", (5, 5))
    Path("photos/damaged.NEF.rwm").write_bytes(flipped(Path("photos/damaged.NEF.rwm").read_bytes(), 300))
    originals = {name: facts for name, facts in snapshot("photos").items() if not name.endswith(".rwm")}
    report = by_name(api.pack_folder("photos", remove_originals=True))
    assert [name for name, file in report.items() if not file["updated"]] == ["current.NEF"]
    assert all(file["removed"] for file in report.values())
    assert open_pack("photos/bare.NEF.rwm").parity.percent == 1 and mode_of("photos/private.NEF.rwm") == 0o600
    assert check_pack("photos/damaged.NEF.rwm").state == INTACT
    api.unpack_folder("photos", remove_packs=True)
    assert snapshot("photos") == originals


def test_parity_0_is_enough_if_it_is_asked_for(run):
    fill(Path(), {"a.NEF": RAW})
    run("rawmeta pack a.NEF --parity 0")
    summary = run("rawmeta pack a.NEF --parity 0 --remove-originals").stderr
    assert "60,000 bytes freed" in summary and "rawmeta mount" in summary
    assert not Path("a.NEF").exists() and open_pack("a.NEF.rwm").parity.percent == 0


def test_a_jpeg_that_differs_from_the_packed_one_stays_and_so_does_the_pack(run):
    fill(Path(), {"a.NEF": RAW, "a.jpg": picture()})
    run("rawmeta pack a.NEF --with a.jpg")
    fill(Path(), {"a.jpg": rated(picture())})
    assert "not the JPEG in the pack" in run("rawmeta pack a.NEF --with a.jpg --remove-originals").stderr
    assert not Path("a.NEF").exists()
    assert "is not removed" in run("rawmeta unpack a.NEF.rwm --remove-packs").stderr
    assert Path("a.jpg").read_bytes() == rated(picture()) and Path("a.NEF.rwm").exists()


def test_a_file_that_changed_after_it_was_packed_is_kept_in_both_states(here):
    fill(here / "photos", {"a.NEF": RAW, "same.NEF": RAW})
    api.pack_folder("photos", everything=True)
    fill(here / "photos", {"a.NEF": quick_raw(1)})
    both = {"a.NEF": quick_raw(1), "a.earlier.NEF": RAW, "same.NEF": RAW}
    assert api.unpack_folder("photos", "out", everything=True).ok and contents(here / "out") == both
    assert "--all and -f" in api.pack_folder("photos", everything=True).failures[0]["error"]
    assert api.pack_folder("photos", everything=True, force=True, remove_originals=True).ok
    assert api.unpack_folder("photos", everything=True, remove_packs=True).ok and contents(here / "photos") == both


def test_names_that_a_pack_cannot_carry_cost_no_file(run, here):
    files = {"a\\b.NEF": RAW, "a\\b.jpg": picture(), "...": picture()}
    fill(here / "photos", files)
    assert api.pack_folder("photos", everything=True, with_jpegs=True, remove_originals=True).ok
    assert names_in("photos") == {"a\\b.NEF.rwm", "a\\b.jpg.rwm", "..."}
    assert api.unpack_folder("photos", remove_packs=True).ok and contents(here / "photos") == files
    assert "the file itself" in run("rawmeta pack photos/... --with photos/... --remove-originals", code=1).stderr
    assert "not named NAME.rwm" in run("rawmeta pack photo.dng x.bin --remove-originals -e 1").stderr
    assert Path("photo.dng").exists() and "name a file from" in run("rawmeta repair photo.dng", code=1).stderr


def test_a_file_that_saves_too_little_for_parity_stays_unless_none_is_wanted(here):
    fill(here / "photos", {"a.NEF": np.random.default_rng(0).bytes(200_000) + bytes(4000)})
    (file,) = api.pack_folder("photos", remove_originals=True).files
    assert "parity" in str(file["kept"]) and names_in("photos") == {"a.NEF"}
    assert api.pack_folder("photos", remove_originals=True, parity=0).ok and names_in("photos") == {"a.NEF.rwm"}


def test_removing_a_pack_names_the_properties_that_go_with_it(run):
    fill(Path(), {"a.NEF": RAW})
    run("rawmeta pack a.NEF")
    os.utime("a.NEF", (5, 5))
    assert "keeps its own time" in run("rawmeta unpack a.NEF.rwm --remove-packs").stderr


def test_the_manuals_example_runs(here):
    (example,) = re.findall(r"```python\n(.*?)```", (ROOT / "docs/archive.md").read_text(), re.DOTALL)
    exec(example, {})
    assert contents(here / "back") == contents(here / "card") and not names_in("archive")


def test_a_dry_run_lists_what_would_go(run, here):
    fill(here / "photos", {"new.NEF": RAW, "linked.NEF": RAW, "day/a.xmp": b"x"})
    os.link("photos/linked.NEF", "twin")
    fill(here / "photos", {"done.NEF": RAW, "done.NEF.rwm": rawmeta.pack(RAW)})
    before = snapshot(here)
    lines = run("rawmeta pack photos --all --remove-originals --dry-run").stdout
    assert "would remove photos/new.NEF" in lines and "would remove photos/done.NEF" in lines
    assert "photos/linked.NEF stays, since it has hard links" in lines
    assert "photos/day/a.xmp -> out/day/a.xmp" in run("rawmeta pack photos out --all --dry-run").stdout
    assert "would remove photos/done.NEF.rwm" in run("rawmeta unpack photos --remove-packs --dry-run").stdout
    assert snapshot(here) == before
