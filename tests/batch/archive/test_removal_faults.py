"""Removing and replacing under faults: each file-system call fails in turn, is killed at, or sees its source change."""

import os
import shutil
import subprocess
import sys
import threading
from contextlib import suppress
from dataclasses import dataclass
from functools import cache

import pytest
from library import TAG, disk_error, intercepting, names_in, needs, picture, quick_raw, tag
from pack_tools import flipped
from samples import command, fill

from triptych.base.errors import TriptychError
from triptych.base.locks import locked_folders_of
from triptych.batch.archive import api
from triptych.codec import rawmeta
from triptych.codec.pack.api import INTACT, check_pack, open_pack

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="the calls are watched through /proc")

RAW, JPEG = quick_raw(), picture(16)
#: The calls at which a kill leaves another state on the disk than at the call before.
CHANGING_CALLS = {"fsync", "link", "unlink", "rename", "replace", "mkdir", "write"}


@pytest.fixture(autouse=True)
def _without_waiting_for_the_disk(monkeypatch):
    """A killed process loses nothing that a sync would have saved, and the syncs are still seen."""
    monkeypatch.setattr(os, "fsync", lambda descriptor: None)


@cache
def packed(parity=None, with_jpeg=False):
    jpeg = rawmeta.StoredFile(JPEG, name="a.jpg") if with_jpeg else None
    return rawmeta.pack(RAW, jpeg=jpeg, parity=parity)


@dataclass(frozen=True)
class Scene:
    """Some files, with a hard link or none; a command on them; and the names that it must leave."""

    files: object
    command: object
    result: set
    link: tuple = ()

    def build(self, folder):
        shutil.rmtree(folder, ignore_errors=True)
        fill(folder, self.files())
        if self.link:
            os.link(*(folder / name for name in self.link))
        return folder


def pack_away(folder, **options):
    return api.pack_folder(folder, remove_originals=True, **options)


def unpack_away(folder):
    return api.unpack_folder(folder, remove_packs=True)


LINKED_PACKS = ("a.NEF.rwm", "b.NEF.rwm")
SCENES = {
    "pack": Scene(lambda: {"a.NEF": RAW}, pack_away, {"a.NEF.rwm"}),
    "pack a pair": Scene(
        lambda: {"a.NEF": RAW, "a.jpg": JPEG},
        lambda top: pack_away(top, with_jpegs=True, everything=True),
        {"a.NEF.rwm"},
    ),
    "pack hard links": Scene(lambda: {"a.NEF": RAW}, pack_away, set(LINKED_PACKS), ("a.NEF", "b.NEF")),
    "pack elsewhere": Scene(
        lambda: {"in/day/a.NEF": RAW}, lambda top: pack_away(top / "in", destination=top / "out"), {"out/day/a.NEF.rwm"}
    ),
    "pack over an earlier pack": Scene(lambda: {"a.NEF": RAW, "a.NEF.rwm": packed(0)}, pack_away, {"a.NEF.rwm"}),
    "unpack": Scene(lambda: {"a.NEF.rwm": packed(with_jpeg=True)}, unpack_away, {"a.NEF", "a.jpg"}),
    "unpack hard links": Scene(lambda: {"a.NEF.rwm": packed()}, unpack_away, {"a.NEF", "b.NEF"}, LINKED_PACKS),
    "repack": Scene(lambda: {"a.NEF.rwm": packed(0, True)}, api.repack_folder, set(LINKED_PACKS), LINKED_PACKS),
    "repair": Scene(lambda: {"a.NEF.rwm": flipped(packed(), 300)}, api.repair_folder, set(LINKED_PACKS), LINKED_PACKS),
}
QUICK_SCENES = ("pack",)
each_scene = pytest.mark.parametrize(
    "scene",
    [
        pytest.param(scene, id=name, marks=() if name in QUICK_SCENES else pytest.mark.slow)
        for name, scene in SCENES.items()
    ],
)


def recoverable(folder):
    """Return the bytes that can be had under each original's name, from files or packs with visible names."""
    found = set()
    for path in folder.rglob("[!.]*"):
        if path.suffix == ".rwm":
            raw, jpeg = open_pack(path).files()
            found |= {(path.stem, raw.data), *([(jpeg.name, jpeg.data)] if jpeg else [])}
        elif path.is_file():
            found.add((path.name, path.read_bytes()))
    return found


def check_second_run_finishes(scene, folder, originals, where):
    assert recoverable(folder) == originals, where
    assert scene.command(folder).ok, where
    assert (names_in(folder), recoverable(folder)) == (scene.result, originals), where
    for pack in folder.rglob("*.rwm"):
        assert check_pack(pack).state == INTACT and open_pack(pack).parity.percent, where
    if scene.link:
        assert len({(folder / name).stat().st_ino for name in scene.result}) == 1, where


def calls_of(scene, folder):
    with intercepting(scene.build(folder), lambda *call: None) as calls:
        assert scene.command(folder).ok
    return calls


@each_scene
def test_each_call_fails_in_turn(scene, tmp_path):
    folder = tmp_path / "photos"
    originals = recoverable(scene.build(folder))
    calls = calls_of(scene, folder)
    assert {"fsync", "flock", "read", "write"} <= {name for name, _ in calls}
    for step, call in enumerate(calls):

        def fail(index, *_, step=step):
            if index == step:
                raise disk_error()

        reported = True
        with intercepting(scene.build(folder), fail) as made, suppress(OSError, TriptychError):
            reported = not scene.command(folder).ok
        # This looks at the call that failed in this very run, should its calls differ from the first run's.
        failed = {name for name, _ in made[step : step + 1]}
        assert reported or not failed & {"fsync", "flock", "write"}, (step, failed)
        check_second_run_finishes(scene, folder, originals, (step, call))


@each_scene
def test_the_process_is_killed_at_each_call(scene, tmp_path):
    folder = tmp_path / "photos"
    originals = recoverable(scene.build(folder))
    for step, call in enumerate(calls_of(scene, folder)):
        if call[0] not in CHANGING_CALLS and call[0] != "open":
            continue
        scene.build(folder)
        child = os.fork()
        if child == 0:
            try:
                with intercepting(folder, lambda index, *_, step=step: index == step and os.kill(os.getpid(), 9)):
                    scene.command(folder)
            finally:
                os._exit(0)
        assert os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]) == -9
        check_second_run_finishes(scene, folder, originals, (step, call))


def append(path):
    with path.open("ab") as stream:
        stream.write(b"more")


def overwrite_keeping_time(path):
    status = path.stat()
    with path.open("r+b") as stream:
        stream.write(b"edit")
    os.utime(path, ns=(status.st_atime_ns, status.st_mtime_ns))


def save_under_another_name_and_rename(path):
    path.with_name("saving").write_bytes(quick_raw(9))
    path.with_name("saving").replace(path)


@pytest.mark.parametrize(
    "change",
    [
        append,
        *(
            pytest.param(each, marks=pytest.mark.slow)
            for each in (overwrite_keeping_time, save_under_another_name_and_rename, tag)
        ),
    ],
)
def test_the_source_changes_at_each_call(change, tmp_path):
    scene, folder = SCENES["pack"], tmp_path / "photos"
    source = folder / "a.NEF"
    calls = calls_of(scene, folder)
    # No system can unlink a name only if it is still a given file. A rename onto it at that instant cannot be seen.
    last_step = calls.index(("unlink", "a.NEF")) - (change is save_under_another_name_and_rename)
    for step in range(last_step + 1):
        latest = []

        def change_source(index, *_, step=step, latest=latest):
            if index == step:
                change(source)
                latest.append(source.read_bytes())

        with intercepting(scene.build(folder), change_source):
            report = scene.command(folder)
        assert all("changed" in failure["error"] for failure in report.failures), step
        assert ("a.NEF", latest[0]) in recoverable(folder), step
        assert scene.command(folder).ok and not source.exists(), step
        assert rawmeta.unpack(folder / "a.NEF.rwm") == latest[0], step
        assert change is not tag or TAG in open_pack(folder / "a.NEF.rwm").raw.attributes, step


def test_the_copy_that_stays_is_damaged_or_deleted_at_each_call(tmp_path):
    """The other program takes no lock. What it does before the original is unlinked must keep the original."""
    folder = tmp_path / "photos"
    for scene, goes, stays in ((SCENES["pack"], "a.NEF", "a.NEF.rwm"), (SCENES["unpack"], "a.NEF.rwm", "a.NEF")):
        calls = calls_of(scene, folder)
        for step in range(calls.index(("link", stays)) + 1, calls.index(("unlink", goes)) + 1, 3):
            spoil = os.unlink if step % 2 else overwrite_keeping_time
            with intercepting(scene.build(folder), lambda index, *_: index == step and spoil(folder / stays)):  # noqa: B023
                scene.command(folder)
            assert (folder / goes).read_bytes() == scene.files()[goes], step


def test_the_opposite_removal_runs_at_each_call(tmp_path):
    scene, folder = SCENES["pack"], tmp_path / "photos"
    calls = calls_of(scene, folder)
    for step in range(calls.index(("link", "a.NEF.rwm")), calls.index(("flock", ".")) + 1, 2):
        with intercepting(scene.build(folder), lambda index, *_, step=step: index == step and unpack_away(folder)):
            scene.command(folder)
        check_second_run_finishes(scene, folder, {("a.NEF", RAW)}, step)


@pytest.mark.parametrize("name", ["pack", "unpack", "repair"])
def test_nothing_goes_while_another_run_holds_the_lock(name, tmp_path):
    scene, folder = SCENES[name], tmp_path / "photos"
    waiting = threading.Event()
    victim = scene.build(folder) / next(iter(scene.files()))
    before = victim.read_bytes()
    run = threading.Thread(target=scene.command, args=(folder,))
    with locked_folders_of([victim]), intercepting(folder, lambda _, call, path: call == "flock" and waiting.set()):
        run.start()
        assert waiting.wait(60)
        run.join(0.1)
        assert run.is_alive() and victim.read_bytes() == before
    run.join()
    assert names_in(folder) == scene.result


@pytest.mark.slow
def test_both_removals_at_once_in_two_processes(tmp_path):
    files = {f"{index}.NEF": quick_raw(index) for index in range(40)}
    fill(tmp_path, files)
    api.pack_folder(tmp_path)
    lines = [("pack", "--remove-originals"), ("unpack", "--remove-packs")]
    for _ in range(4):
        runs = [subprocess.Popen(command("rawmeta", name, tmp_path, flag, "-j", 2, "--quiet")) for name, flag in lines]
        assert all(run.wait() in (0, 1) for run in runs)
        assert recoverable(tmp_path) == set(files.items())
    assert unpack_away(tmp_path).ok and names_in(tmp_path) == set(files)


def is_in_order(expected, calls):
    remaining = iter(calls)
    return all(any(name == wanted and path.startswith(start) for name, path in remaining) for wanted, start in expected)


def test_the_order_of_syncs_and_unlinks(tmp_path):
    pack, raw = "out/day/a.NEF.rwm", "in/day/a.NEF"
    calls = calls_of(SCENES["pack elsewhere"], tmp_path / "photos")
    written = [("write", "out/day/#"), ("fsync", "out/day/#"), ("link", pack), ("fsync", "out/day")]
    read_back = [("posix_fadvise", pack), ("read", pack), ("flock", ""), ("posix_fadvise", raw), ("readinto", raw)]
    assert is_in_order([*written, *read_back, ("unlink", raw), ("fsync", "in/day")], calls)
    synced = [path for name, path in calls[: calls.index(("posix_fadvise", pack))] if name == "fsync"]
    assert synced[-4:] == [pack, "out/day", "out", "."]

    calls = calls_of(SCENES["unpack"], tmp_path / "photos")
    for name in ("a.NEF", "a.jpg"):
        steps = [("link", name), ("fsync", "."), ("posix_fadvise", name), ("readinto", name), ("flock", ".")]
        assert is_in_order([("fsync", "#"), *steps, ("unlink", "a.NEF.rwm"), ("fsync", ".")], calls)

    for name in ("repack", "repair"):
        calls = calls_of(SCENES[name], tmp_path / "photos")
        steps = [("fsync", ".triptych-"), ("posix_fadvise", ".triptych-"), ("read", ".triptych-"), ("flock", ".")]
        assert is_in_order([*steps, ("replace", "a.NEF.rwm"), ("fsync", "."), ("replace", "b"), ("fsync", ".")], calls)


@pytest.mark.slow
@needs("strace")
def test_the_system_itself_sees_that_order(tmp_path):
    fill(tmp_path, {"a.NEF": RAW})
    trace = ["strace", "-fy", "-o", tmp_path / "trace", "-e", "trace=fsync,linkat,unlink,unlinkat,fadvise64,flock"]
    subprocess.run([*trace, *command("rawmeta", "pack", tmp_path / "a.NEF", "--remove-originals")], check=True)
    lines = iter((tmp_path / "trace").read_text().splitlines())
    folder = f"<{tmp_path}>"
    for words in (("fsync", "/#"), ("linkat", "a.NEF.rwm"), ("fsync", folder), ("fadvise", "a.NEF.rwm>"), ("flock",)):
        assert any(all(word in line for word in words) for line in lines), words
    for words in (("fadvise", "a.NEF>"), ("unlink", 'a.NEF"'), ("fsync", folder)):
        assert any(all(word in line for word in words) for line in lines), words
