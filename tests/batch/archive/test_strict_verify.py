"""`verify --strict` and `--list`: exit code 0 must mean that nothing is missing, changed or damaged."""

import hashlib
import os
import shutil
import subprocess
from pathlib import Path, PurePosixPath

import pytest
from library import by_name, needs, picture, quick_raw, rated, real_raw, tag
from pack_tools import flipped
from samples import fill

from triptych.base.errors import TriptychError
from triptych.batch.archive import api, detect_view, strict
from triptych.batch.archive.checksum_lists import Listed, read_checksum_list

CARD = {"day/a.NEF": quick_raw(), "day/a.jpg": picture(16), "day/a.xmp": b"<x/>", "b é.NEF": quick_raw(1), "._b": b"-"}
HASH = hashlib.sha256(b"").hexdigest()


@pytest.fixture
def archive(here):
    fill(here / "card", CARD)
    Path("card/empty").mkdir()
    Path("card/link").symlink_to("day")
    assert api.pack_folder("card", "archive", everything=True, with_jpegs=True).ok


def change(path, edit):
    Path(path).write_bytes(edit(Path(path).read_bytes()))


def make_lossy():
    fill(Path("card"), {"c.dng": real_raw()})
    api.pack_folder("card", "archive", quality=20, effort=1, batch=api.Batch(exclude=["*.NEF"]))


def link_to_source(name):
    Path("archive", name).unlink()
    Path("archive", name).symlink_to(Path("card", name).absolute())


FAULTS = {
    "a missing XMP file": (lambda: Path("archive/day/a.xmp").unlink(), "a.xmp: it is not in the archive"),
    "a changed XMP file": (lambda: change("card/day/a.xmp", bytes.upper), "does not hold"),
    "a changed raw": (lambda: change("card/day/a.NEF", lambda data: flipped(data, 9)), "does not hold"),
    "a rated JPEG": (lambda: change("card/day/a.jpg", rated), "does not hold"),
    "a lossy pack": (make_lossy, "it is lossy"),
    "a deleted pack": (lambda: Path("archive/b é.NEF.rwm").unlink(), "é.NEF: it is not in the archive"),
    "the wrong folder": (lambda: [shutil.rmtree("card"), fill(Path("card"), {"z.NEF": b"z"})], "z.NEF: it is not in"),
    "repairable damage": (lambda: change("archive/day/a.NEF.rwm", lambda data: flipped(data, 5000)), "rawmeta repair"),
    "a missing hidden file": (lambda: Path("archive/._b").unlink(), "._b: it is not in the archive"),
    "a missing empty folder": (lambda: Path("archive/empty").rmdir(), "empty: it is not in the archive"),
    "a missing link": (lambda: Path("archive/link").unlink(), "link: it is not in the archive"),
    "a link to the source for a copy": (lambda: link_to_source("day/a.xmp"), "a.xmp: it is not in the archive"),
}


@pytest.mark.usefixtures("archive")
@pytest.mark.parametrize("fault", FAULTS)
def test_strict_fails_for(fault):
    cause, words = FAULTS[fault]
    cause()
    for quick in (False, True):
        (failure,) = api.verify_folder("archive", raw="card", strict=True, quick=quick).failures
        assert words in failure["error"]


@pytest.mark.usefixtures("archive")
def test_strict_passes_a_complete_archive_and_names_what_it_did_not_check(run):
    fill(Path("card"), {".Trashes/gone.NEF": b"binned"})
    tag("card/day/a.NEF")
    result = run("rawmeta verify archive --raw card --strict --json -j 1")
    statuses = {name: file["status"] for name, file in by_name(result).items()}
    assert statuses.pop(".Trashes") == "not checked" and set(statuses.values()) == {"identical"} and len(statuses) == 5
    assert "card/.Trashes: it is not checked" in result.stderr and "not its present attributes" in result.stderr
    Path("archive/day/a.xmp").unlink()
    assert api.verify_folder("archive", raw="card").ok
    run("rawmeta verify archive --raw card --strict -j 1", code=1)


@pytest.mark.usefixtures("archive")
def test_an_archive_cannot_vouch_for_itself(run, fails, here, monkeypatch):
    Path("alias").symlink_to("archive")
    Path("unmounted").mkdir()
    for source in ("archive", "alias", "archive/day"):
        fails(f"rawmeta verify archive --raw {source} --strict", "the archive itself")
    fails("rawmeta verify archive --raw unmounted --strict", "nothing was compared")
    fails("rawmeta verify unmounted --strict", "nothing was checked")
    fails("rawmeta verify archive/day/a.NEF.rwm --raw unmounted --strict", "nothing was compared")
    assert "identical" in run("rawmeta verify archive/day/a.NEF.rwm --raw card/day/a.NEF --strict").stdout
    monkeypatch.setattr(strict, "mounted_views", lambda: {here.stat().st_dev: here / "archive"})
    fails("rawmeta verify archive --raw card --strict", "a mounted view of the archive")


@pytest.mark.skipif(not hasattr(os, "makedev"), reason="this system has no device numbers")
def test_views_are_found_in_the_mount_table(tmp_path, monkeypatch):
    lines = [
        "22 1 254:0 / / rw shared:1 - ext4 /dev/vda rw",
        r"90 22 0:51 / /home/me/view rw,nosuid - fuse.rawmeta /home/me/my\040photos rw,user_id=1000",
        "91 22 0:52 / /home/me/other rw - fuse.sshfs host:/ rw",
    ]
    (tmp_path / "mountinfo").write_text("\n".join(lines))
    monkeypatch.setattr(detect_view, "_MOUNT_TABLE", tmp_path / "mountinfo")
    assert detect_view._linux_views() == {os.makedev(0, 51): Path("/home/me/my photos")}


@pytest.mark.usefixtures("archive")
def test_without_a_source_any_damage_fails_and_a_list_notices_a_vanished_pack(run):
    Path("list").write_text("".join(f"{hashlib.sha256(data).hexdigest()}  {name}\n" for name, data in CARD.items()))
    assert api.verify_folder("archive", checksums="list").ok
    Path("retyped").write_text(Path("list").read_text().replace("/", "\\").replace("\n", " \n"))
    assert api.verify_folder("archive", checksums="retyped", quick=True).ok
    Path("archive/day/a.NEF.rwm").rename("away")
    assert api.verify_folder("archive", strict=True).ok
    errors = run("rawmeta verify archive --strict --list list -j 1", code=1).stderr
    assert errors.count("it is in the list, but not in the archive") == 2
    shutil.copy("archive/b é.NEF.rwm", "archive/day/a.NEF.rwm")
    assert "not the one in the list" in by_name(api.verify_folder("archive", checksums="list"))["a.NEF.rwm"]["error"]
    change("archive/day/a.NEF.rwm", lambda data: flipped(data, len(data) - 1))
    assert api.verify_folder("archive").ok and not api.verify_folder("archive", strict=True).ok


@pytest.mark.parametrize(
    "text",
    [
        f"{HASH}  d/é a.NEF\n".encode(),
        f"{HASH.upper()} *./d/é a.NEF".encode(),
        f"# saved\r\n\r\n{HASH}  d/é a.NEF\r\n".encode("utf-8-sig"),
        f"{HASH}  d/é a.NEF\r\n".encode("utf-16"),
        f"SHA256 (d/é a.NEF) = {HASH}\n".encode(),
        f"{HASH}  d/é a.NEF\0".encode(),
    ],
)
def test_the_forms_of_a_list(text, tmp_path):
    (tmp_path / "list").write_bytes(text)
    assert read_checksum_list(tmp_path / "list") == [Listed(PurePosixPath("d/é a.NEF"), bytes.fromhex(HASH))]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("\n", "lists no file"),
        (f"{HASH}  a\n{HASH[:32]}  b", "line 2"),
        (f"{HASH}  /a", "within"),
        (f"{HASH}  ../a", "within"),
    ],
)
def test_a_list_that_cannot_be_read_checks_nothing(text, words, tmp_path):
    (tmp_path / "list").write_text(text)
    with pytest.raises(TriptychError, match=words):
        read_checksum_list(tmp_path / "list")


@needs("sha256sum")
def test_odd_names_are_read_as_sha256sum_writes_them(tmp_path):
    names = ["new\nline", "back\\slash\\n", " spaces ", "*star", os.fsdecode(b"\xe9")]
    fill(tmp_path, dict.fromkeys(names, b""))
    (tmp_path / "list").write_bytes(subprocess.check_output(["sha256sum", *names], cwd=tmp_path))
    assert [str(line.path) for line in read_checksum_list(tmp_path / "list")] == names
