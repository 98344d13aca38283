"""Folders, on this machine and on a Dask cluster over loopback."""

import json
import os
import shutil
import signal
import socket
import subprocess
import sys
import time
from functools import partial
from pathlib import Path

import numpy as np
import psutil
import pytest
from library import intercepting, quick_raw
from samples import command, contents, fill, photo, run_process, saved, shot

from triptych.base.errors import TriptychError
from triptych.batch import cluster
from triptych.batch.archive import api
from triptych.batch.jobs import Job, Result
from triptych.batch.trees import output_names
from triptych.batch.workers import run_locally
from triptych.codec import rawmeta, smoe
from triptych.formats.picture_files import read_picture
from triptych.kernels import sources

#: The lowest effort needs no torch, so workers start quickly.
QUICK = ["--effort", "1"]
COUNT = 200


def statuses(result):
    return {Path(line["source"]).name: line["status"] for line in map(json.loads, result.stdout.splitlines())}


def restore_ctrl_c():
    """A process that a shell put in the background ignores it, and so would its children."""
    signal.signal(signal.SIGINT, signal.SIG_DFL)


def wait_for(condition):
    deadline = time.monotonic() + 200
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def test_a_folder_goes_there_and_back_and_a_second_run_skips(run, here):
    good = {"a.jpg": saved(photo(), "JPEG"), "a.png": saved(photo()), "deep/er/B.TIF": saved(photo(), "TIFF")}
    fill(here / "in", good | {"bad.png": saved(photo())[:99], "notes.txt": b"words"})
    result = run("smoe encode in out -e 1 --json", code=1)
    assert statuses(result) == {"a.jpg": "done", "a.png": "done", "B.TIF": "done", "bad.png": "failed"}
    assert "3 done; 1 failed; 1 other files skipped" in result.stderr
    assert set(contents(here / "out")) == {"a.jpg.smoe", "a.png.smoe", "deep/er/B.smoe"}
    (here / "in/bad.png").unlink()
    assert "3 skipped as finished" in run("smoe encode in out -e 1").stderr
    run("smoe decode out back")
    assert set(contents(here / "back")) == {"a.jpg.png", "a.png.png", "deep/er/B.png"}
    assert np.array_equal(read_picture("back/a.png.png"), smoe.decode("out/a.png.smoe"))
    assert "3 skipped as finished" in run("smoe decode out back").stderr
    assert "3 decodes" in run("smoe verify out").stderr


def test_slic_codes_a_folder_in_place(run, here):
    fill(here / "in", {"a.png": saved(photo())})
    run("slic compress in -j 1")
    assert "1 skipped as finished" in run("slic compress in").stderr
    assert "may be an original" in run("slic decompress in -f", code=1).stderr
    assert (here / "in/a.png").read_bytes() == saved(photo())


def test_other_outputs_are_named_and_left_alone(run, here):
    fill(here / "in", {f"{name}.png": saved(photo(20, 20)) for name in ("same", "changed", "damaged", "foreign")})
    run("smoe encode in out -e 1")
    fill(here / "in", {"changed.png": saved(photo(21, 21))})
    fill(here / "out", {"damaged.smoe": (here / "out/damaged.smoe").read_bytes()[:-1], "foreign.smoe": b"precious"})
    before, result = contents(here / "out"), run("smoe encode in out -e 1 --json", code=1)
    assert statuses(result) == {"same.png": "skipped"} | dict.fromkeys(
        ["changed.png", "damaged.png", "foreign.png"], "failed"
    )
    assert set(statuses(run("smoe encode in out -e 1 -q 9 --json", code=1)).values()) == {"failed"}
    assert contents(here / "out") == before
    assert statuses(run("smoe encode in out -e 1 -f --json", code=1))["changed.png"] == "done"
    assert (here / "out/foreign.smoe").read_bytes() == b"precious"


def test_names_never_collide():
    sources = [Path("in", name) for name in ("a.jpg", "A.png", "a.jpg.png", "b.png", "c/b.png")]
    names = [path.as_posix() for path in output_names(sources, Path("in"), Path("out"), ".x").values()]
    assert names == ["out/a.jpg.x", "out/A.png.x", "out/a.jpg.png.x", "out/b.x", "out/c/b.x"]


def test_raws_are_paired_rebuilt_and_verified(run, here):
    (raw, jpeg), other = shot(), shot(seed=2)[0]
    dng, folder = rawmeta.dng_bytes(raw), here / "in"
    fill(
        folder,
        {
            "Exact.DNG": dng,
            "exact.JPG": jpeg,
            "sub/alone.dng": dng,
            "gone.dng": dng,
            "broken.dng": dng,
            "swapped.dng": dng,
        },
    )
    run("rawmeta encode in --lossless -e 1")
    assert "5 skipped as finished" in run("rawmeta encode in --lossless -e 1").stderr
    run("rawmeta decode in out")
    assert set(contents(here / "out")) == {"Exact.dng", "sub/alone.dng", "gone.dng", "broken.dng", "swapped.dng"}
    assert np.array_equal(rawmeta.read_raw("out/sub/alone.dng").samples, raw.samples)
    assert "5 skipped as finished" in run("rawmeta decode in out").stderr

    (folder / "gone.dng").unlink()
    fill(
        folder,
        {"broken.meta.bin": b"\x89RWM", "swapped.dng": rawmeta.dng_bytes(other), "new.nef": dng, "one/lossy.dng": dng},
    )
    run("rawmeta encode in/one/lossy.dng in/one/lossy.jpg -e 1")
    assert statuses(run("rawmeta verify in --json", code=1)) == {
        "Exact.meta.bin": "bit-exact",
        "alone.meta.bin": "bit-exact",
        "meta.bin": "lossy",
        "gone.meta.bin": "decodes, raw absent",
        "broken.meta.bin": "failed",
        "swapped.meta.bin": "failed",
        "new.nef": "no sidecar",
    }
    run("rawmeta decode in/one/lossy.jpg in/one/meta.bin in/one/lossy.dng -f")
    assert "lossy at" in run("rawmeta verify in/one/meta.bin").stdout


def test_a_job_that_kills_its_worker_fails_alone():
    jobs = [Job(Path(name), None, partial(os._exit, 9) if name == "b" else Result) for name in "abc"]
    assert {outcome.source.name: outcome.result.status for outcome in run_locally(jobs, 1)} == {
        "a": "done",
        "b": "failed",
        "c": "done",
    }


@pytest.fixture(scope="module")
def library(tmp_path_factory):
    """A folder of small pictures, and what an undisturbed batch makes of it."""
    root = tmp_path_factory.mktemp("library")
    fill(
        root / "in",
        {f"{index % 4}/{index}.png": saved(photo(256, 256)[index : index + 4, :8, 1]) for index in range(COUNT)},
    )
    run_process("smoe", "encode", root / "in", root / "out", *QUICK, check=True)
    return root / "in", contents(root / "out")


def test_a_batch_that_is_interrupted_killed_and_run_again_gives_the_same_bytes(library, tmp_path):
    folder, expected = library
    for ending, share in ((signal.SIGINT, 0.2), (signal.SIGKILL, 0.5)):
        with subprocess.Popen(
            command("smoe", "encode", folder, tmp_path, *QUICK),
            start_new_session=True,
            preexec_fn=restore_ctrl_c,
            stderr=subprocess.PIPE,
        ) as batch:
            wait_for(lambda share=share: len(list(tmp_path.rglob("*.smoe"))) >= share * COUNT)
            family = [psutil.Process(batch.pid), *psutil.Process(batch.pid).children()]
            assert not any(process.net_connections() for process in family)
            os.killpg(batch.pid, ending)
            assert b"Traceback" not in batch.stderr.read()
        written = {
            name: data for name, data in contents(tmp_path).items() if name.endswith(".smoe") or ending == signal.SIGINT
        }
        assert batch.returncode and written.items() < expected.items()
    run_process("smoe", "encode", folder, tmp_path, *QUICK, check=True)
    assert contents(tmp_path) == expected


@pytest.fixture
def dask(tmp_path):
    """A scheduler's address, and a function that starts a worker for it in a folder."""
    from distributed import Client

    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    address, started = f"tcp://127.0.0.1:{port}", []
    local = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]

    def start(*arguments, folder=tmp_path):
        started.append(
            subprocess.Popen([sys.executable, "-m", "dask", *arguments, *local], cwd=folder, stderr=subprocess.DEVNULL)
        )
        return started[-1]

    def start_workers(count, **options):
        workers = [start("worker", address, "--nthreads", "1", "--no-nanny", **options) for _ in range(count)]
        with Client(address, timeout=120, set_as_default=False) as client:
            client.wait_for_workers(count, timeout=120)
        return workers

    start("scheduler", "--port", str(port))
    yield address, start_workers
    for process in started:
        process.kill()
        process.wait()


def test_a_cluster_that_loses_a_worker_gives_the_same_bytes(library, dask, tmp_path):
    (address, start_workers), folder, out = dask, library[0] / "0", tmp_path / "out"
    expected = {name.removeprefix("0/"): data for name, data in library[1].items() if name.startswith("0/")}
    workers = start_workers(2)
    with subprocess.Popen(command("smoe", "encode", folder, out, *QUICK, "--cluster", address)) as batch:
        wait_for(lambda: len(list(out.rglob("*.smoe"))) >= len(expected) // 4 or batch.poll() is not None)
        assert batch.poll() is None
        workers[0].kill()
    assert batch.returncode == 0
    assert contents(out) == expected


def test_the_check_of_a_workers_code_covers_the_kernels(tmp_path, monkeypatch):
    before, copy = cluster._code_hash.__wrapped__(), shutil.copytree(sources.SOURCES, tmp_path / "src")
    monkeypatch.setattr(sources, "SOURCES", copy)
    assert cluster._code_hash.__wrapped__() == before
    (copy / "common/simd.h").write_text("/* another */")
    assert cluster._code_hash.__wrapped__() != before


def test_a_worker_with_another_version_is_refused(dask, fails, here, monkeypatch):
    address, start_workers = dask
    start_workers(1)
    monkeypatch.setattr("triptych.batch.cluster._code_hash", lambda: "another")
    fails(f"smoe encode . out --cluster {address}", "install the same Triptych, and share the same checkpoint")


def test_a_cluster_whose_last_worker_has_gone_gives_up_and_shows_mismatched_versions(dask, here, monkeypatch):
    address, start_workers = dask
    start_workers(1)
    monkeypatch.setattr(cluster, "WORKERLESS_SECONDS", 1)
    monkeypatch.setattr("distributed.versions.get_package_info", lambda listed: {"python": "2.7.0.final.0"})
    jobs = [Job(Path("a"), None, partial(os._exit, 9))]
    with pytest.warns(UserWarning, match="Dask: "), pytest.raises(TriptychError, match="no worker for 1 seconds"):
        list(cluster.run_on_cluster(jobs, address, "smoe", None))


@pytest.mark.slow
def test_with_a_cluster_only_the_client_removes_and_replaces(dask, here):
    address, start_workers = dask
    start_workers(1)
    fill(here / "photos", {"a.NEF": quick_raw()})
    batch = api.Batch(cluster=address)
    with intercepting(here / "photos", lambda *call: None) as calls:
        assert api.pack_folder("photos", remove_originals=True, parity=0, batch=batch).ok
        assert api.repack_folder("photos", batch=batch).ok
        assert api.unpack_folder("photos", remove_packs=True, batch=batch).ok
    changes = [call for call in calls if call[0] in ("write", "unlink", "replace") and ".triptych" not in call[1]]
    assert changes == [("unlink", "a.NEF"), ("replace", "a.NEF.rwm"), ("unlink", "a.NEF.rwm")]
    assert contents(here / "photos") == {"a.NEF": quick_raw()}
