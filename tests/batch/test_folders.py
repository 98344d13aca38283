"""Folders with links, unreadable parts and system folders; and dry runs, progress bars and shell completion."""

import json
import os
import pty
import subprocess
import sys
import termios
from pathlib import Path

import pytest
from samples import contents, fill, photo, saved, shot

from triptych.batch.folders import EXCLUDED, SYSTEM, WalkContext, files_under, using_walk_context, walk
from triptych.codec import rawmeta, smoe

PNG = saved(photo(8, 8))


def names(paths):
    return {path.as_posix() for path in paths}


@pytest.fixture
def locked(here, monkeypatch):
    """`in/locked` cannot be listed. Permissions would not stop the superuser."""
    fill(here / "in", {"a.png": PNG, "locked/b.png": PNG, "z/c.png": PNG})
    listing = os.scandir

    def scandir(path):
        if Path(path).name == "locked":
            raise PermissionError(13, "Permission denied", str(path))
        return listing(path)

    monkeypatch.setattr(os, "scandir", scandir)


@pytest.mark.parametrize(
    "line",
    ["smoe encode in out -e 1", "slic verify in", "rawmeta pack in out", "rawmeta verify in", "slic difficulty in"],
)
def test_an_unreadable_subfolder_is_named_once_and_the_rest_go_on(run, here, locked, line):
    result = run(line, code=1)
    assert result.stderr.count("in/locked: cannot list it") == 1
    assert "encode" not in line or set(contents(here / "out")) == {"a.smoe", "z/c.smoe"}
    assert "difficulty" not in line or len(result.stdout.splitlines()) == 2


def test_links_are_followed_once_and_never_into_the_destination(run, here):
    fill(here, {"in/real/a.png": PNG, "far/b.png": PNG, "out/c.png": PNG})
    links = {
        "album": "real",
        "far": "../far",
        "real/loop": "..",
        "up": "..",
        "dest": "../out",
        "gone": "../nowhere",
        "self": "self",
    }
    for name, target in links.items():
        (here / "in" / name).symlink_to(target)
    (here / "far/back").symlink_to("../in")
    result = run("smoe encode in out -e 1", code=1)
    assert set(contents(here / "out")) == {"c.png", "real/a.smoe", "far/b.smoe"}
    assert "in/gone: it is a link to ../nowhere" in result.stderr and "in/self: it is a link" in result.stderr
    assert "4 links to folders already taken" in result.stderr


@pytest.mark.parametrize(("name", "target"), [("link", "../originals"), ("b.png", "../originals/a.png")])
def test_what_a_link_reaches_is_never_replaced(run, here, name, target):
    fill(here, {"in/a.smoe": smoe.encode(PNG, effort=1), "originals/a.png": b"precious"})
    (here / "in" / name).symlink_to(target)
    assert "may be an original" in run("smoe decode in originals -f", code=1).stderr
    assert (here / "originals/a.png").read_bytes() == b"precious"


def test_system_folders_are_skipped_counted_and_never_written_into(run, here):
    folders = ["@eaDir/a.jpg", "#recycle", "x/.Trash-1000/files", "$Recycle.Bin", ".zfs/snapshot", ".local/share/Trash"]
    raw, jpeg = shot()
    files = {
        f"{folder}/a.{kind}": data
        for folder in [*folders, "Recycled"]
        for kind, data in (("dng", rawmeta.dng_bytes(raw)), ("jpg", jpeg))
    }
    fill(here / "in", files)
    assert f"6 {SYSTEM} skipped" in run("rawmeta encode in -e 1").stderr
    assert contents(here / "in").keys() - files.keys() == {"Recycled/a.meta.bin"}
    assert names(files_under(Path("in/#recycle"))) == {"in/#recycle/a.dng", "in/#recycle/a.jpg"}


@pytest.mark.parametrize(
    ("pattern", "gone"),
    [
        ("*.PNG", {"a.png", "old/a.png", "x/old/a.png", "[b]/a.png"}),
        ("old", {"old/a.png", "x/old/a.png", "y/old"}),
        ("old/", {"old/a.png", "x/old/a.png"}),
        ("./old", {"old/a.png"}),
        ("x/*", {"x/old/a.png"}),
        ("**/old/*.png", {"old/a.png", "x/old/a.png"}),
        ("[b]", {"[b]/a.png"}),
        ("CAFE\u0301", {"caf\xe9"}),
    ],
)
def test_patterns_exclude(tmp_path, pattern, gone):
    every = {"a.png", "old/a.png", "x/old/a.png", "y/old", "[b]/a.png", "caf\xe9"}
    fill(tmp_path, dict.fromkeys(every, b""))
    with using_walk_context(WalkContext([pattern])):
        assert names(path.relative_to(tmp_path) for path in walk(tmp_path).files) == every - gone


def test_a_pattern_that_matches_nothing_is_named_as_typed(run, here):
    fill(here / "in", {"a.png": PNG, "b.png": PNG, "@eaDir/c.png": PNG})
    patterns = [f"--exclude={pattern}" for pattern in ("a.*", "a.png", "@eaDir", "b.png\r")]
    said = run(["smoe", "encode", "in", "out", "--dry-run", *patterns]).stderr
    assert said.count("matched nothing") == 1 and r"'b.png\r' matched nothing" in said


def test_raws_are_counted_and_skipped_by_the_picture_codecs(run, here):
    dng = (here / "photo.dng").read_bytes()
    fill(here / "in", {"a.png": PNG, "a.dng": dng, "b.tif": dng, "c.png": PNG, "d.raw": PNG})
    summary = run("smoe encode in out -e 1 --exclude c.*").stderr
    assert "2 done; 2 skipped as camera raws" in summary and f"1 {EXCLUDED}" in summary
    assert set(contents(here / "out")) == {"a.smoe", "d.smoe"}


def test_a_dry_run_says_what_would_happen_and_writes_nothing(run, here):
    fill(here / "in", {"done.png": PNG, "taken.png": PNG})
    run("smoe encode in out -e 1")
    fill(
        here / "in",
        {"sub/new.png": PNG, "taken.png": saved(photo(9, 9)), "raw/a.dng": (here / "photo.dng").read_bytes()},
    )
    run("rawmeta pack in packs -e 1")
    before = sorted(here.rglob("*")), contents(here)
    result = run("smoe encode in out -e 1 --dry-run", code=1)
    assert result.stdout.splitlines() == ["in/done.png: skipped as finished", "in/sub/new.png -> out/sub/new.smoe"]
    assert "pass -f" in result.stderr
    assert "out/taken.smoe, replacing it" in run("smoe encode in out -e 1 -f --dry-run").stdout
    assert "rendering new/raw/a.jpg" in run("rawmeta encode in new --dry-run").stdout
    assert "would be checked" in run("smoe verify out --dry-run").stdout
    for line in ("slic compress photo.png", "smoe decode out new", "rawmeta pack in new", "rawmeta unpack packs new"):
        assert json.loads(run(f"{line} --dry-run --json").stdout.splitlines()[0])["status"] == "would be written"
    assert (sorted(here.rglob("*")), contents(here)) == before


def test_one_file_gets_a_bar_on_a_terminal(here):
    """The stage lasts until the bar has shown it."""
    script = """if True:
        import sys
        from triptych.cli import bars
        from triptych.base.threads import in_threads
        bars.DELAY_SECONDS = 0
        with bars.file_bar(quiet=False):
            in_threads(lambda last: last and sys.stdin.read(), [False, True], "encoding")
    """
    ours, theirs = pty.openpty()
    termios.tcsetwinsize(theirs, (24, 80))
    with subprocess.Popen([sys.executable, "-c", script], stdin=subprocess.PIPE, stderr=theirs) as process:
        os.close(theirs)
        shown = b""
        while b"1/2" not in shown:
            shown += os.read(ours, 1024)
    os.close(ours)
    assert b"encoding" in shown and process.returncode == 0


@pytest.mark.parametrize(("words", "expected"), [("slic com", "plain,compress"), ("slic compress ph", "file,ph")])
def test_the_shell_can_complete(words, expected):
    env = {"_SLIC_COMPLETE": "bash_complete", "COMP_WORDS": words, "COMP_CWORD": str(words.count(" "))}
    script = "from triptych.cli.slic import main; main(prog_name='slic')"
    assert subprocess.check_output([sys.executable, "-c", script], env=os.environ | env, text=True).split() == [
        expected
    ]
