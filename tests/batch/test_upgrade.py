"""A library that release 1.0.0 coded (`make_first_release.py`), in the hands of this one."""

import json
import shutil
import struct
from pathlib import Path

import numpy as np
import pytest
from make_first_release import FOLDER
from raw_files import X_TRANS, Dng

from triptych.batch.info import describe
from triptych.codec import rawmeta

WRONG = {"odd": "size", "x-trans": "colour pattern", "white": "white level", "balanced": "white balance"}
WRONG |= {"dead": "dead pixels", "unknown": "colour matrix", "lossy-lens": "lens corrections"}


def decode_both_ways(name):
    """Return the DNG that this release rebuilds, the one that 1.0.0 rebuilt, and what the sidecar leaves out."""
    stem = FOLDER / "library/lossless" / name
    raw = rawmeta.decode(stem.with_suffix(".jpg"), stem.with_suffix(".meta.bin"))
    back, first = Dng(rawmeta.dng_bytes(raw)), Dng((FOLDER / f"rebuilt/lossless/{name}.dng").read_bytes())
    assert np.array_equal(back.samples, first.samples)
    return back, first, raw.left_out


def test_decoding_mends_what_the_sidecars_still_show():
    back, first, _ = decode_both_ways("table")
    assert (first.order, back.order) == ("<", ">") and struct.unpack_from(">2I", back.tags[52525][1]) == (1, 1)
    back, first, _ = decode_both_ways("curve")
    assert 51009 in first.tags and 51009 not in back.tags
    back, first, _ = decode_both_ways("x-trans")
    assert first[33422] != back[33422] == X_TRANS.ravel().tolist()
    back, first, _ = decode_both_ways("white")
    assert (first[50717], back[50717], back.tags[50708][1]) == ([16383], [12800], b"Canon EOS 5D Mark IV\0")
    back, first, _ = decode_both_ways("balanced")
    assert first[50728] != back[50728] == [1, 1, 1]
    back, first, _ = decode_both_ways("dead")
    assert back.tags[51008][1][4:8] == b"\0\0\0\4" and 282 in first.tags and 282 not in back.tags
    back, first, left_out = decode_both_ways("unknown")
    assert 50721 in first.tags and 50721 not in back.tags and "colour matrix" in left_out[0]


@pytest.fixture
def library(here):
    shutil.copytree(FOLDER, here, dirs_exist_ok=True)
    return here / "library"


def outcomes(result):
    lines = map(json.loads, result.stdout.splitlines())
    return {Path(outcome["source"]).name.split(".")[0]: outcome for outcome in lines}


def with_status(result, status):
    return {name for name, outcome in outcomes(result).items() if outcome["status"] == status}


def test_wrong_sidecars_fail_and_are_encoded_again_in_their_own_mode(run, library):
    verdicts = outcomes(run("rawmeta verify library --json -j 1", code=1))
    assert {name for name, outcome in verdicts.items() if outcome["error"]} == WRONG.keys()
    assert all(
        words in verdicts[name]["error"] and "encode it again" in verdicts[name]["error"]
        for name, words in WRONG.items()
    )
    assert {verdicts[name]["status"] for name in ("right", "table", "curve")} == {"bit-exact"}

    before = {path: describe(path, "rawmeta") for path in library.rglob("*.bin")}
    assert with_status(run("rawmeta encode library --json -e 1 -j 1", code=1), "failed") == WRONG.keys()
    assert with_status(run("rawmeta encode library --json -e 1 -j 1 -f"), "done") == WRONG.keys()
    for path, old in before.items():
        new = describe(path, "rawmeta")
        assert new["mode"] == old["mode"] and (new["psnr"] or 0) >= (old["psnr"] or 0)
        assert new["meaning_checked"] == (path.name.split(".")[0] in WRONG)
    assert len(with_status(run("rawmeta encode library --json -e 1 -j 1 -f"), "skipped")) == len(before)
    run("rawmeta verify library -j 1")

    assert with_status(run("rawmeta decode library rebuilt --json -j 1", code=1), "skipped") == {"right"}
    assert len(with_status(run("rawmeta decode library rebuilt --json -j 1 -f"), "done")) == len(before) - 1
    assert Dng(Path("rebuilt/lossless/white.dng").read_bytes())[50717] == [12800]


def keep_only(library, stem):
    for path in [*library.rglob("*.*")]:
        if path.name.split(".")[0] != stem:
            path.unlink()


@pytest.mark.parametrize("line", ["library -q 60", "library/lossless/odd.dng library/lossless/odd.jpg"])
def test_lossless_never_turns_lossy(run, library, line):
    keep_only(library, "odd")
    sidecar = (library / "lossless/odd.meta.bin").rename(library / "lossless/meta.bin")
    run(f"rawmeta encode {line} -e 1 -f")
    facts = describe(sidecar, "rawmeta")
    assert (facts["mode"], facts["width"], list(library.rglob("*.bin"))) == ("lossless", 96, [sidecar])


@pytest.mark.parametrize("sealed", [True, False])
def test_a_rebuilt_dng_is_never_taken_for_the_raw(run, fails, library, sealed):
    keep_only(library, "dead")
    folder = library / "lossless"
    if sealed:
        shutil.copy("rebuilt/lossless/dead.dng", folder)
    else:
        run(["rawmeta", "decode", folder / "dead.jpg", folder / "dead.meta.bin", folder / "dead.dng"])
    raw, old = (folder / "dead.RW2").rename("dead.RW2"), (folder / "dead.meta.bin").read_bytes()
    assert "1 skipped as rebuilt" in run("rawmeta encode library -f --lossless").stderr
    fails(["rawmeta", "encode", folder / "dead.dng", folder / "dead.jpg", folder / "dead.meta.bin", "-f"], "rebuilt")
    assert (
        "raw absent (lossless); its meaning was never checked"
        in run("rawmeta verify library/lossless/dead.meta.bin").stdout
    )
    assert (folder / "dead.meta.bin").read_bytes() == old

    raw.rename(folder / raw)
    run("rawmeta encode library -f -e 1")
    assert [path.name for path in folder.glob("*.bin")] == ["dead.meta.bin"]
    assert describe(folder / "dead.meta.bin", "rawmeta")["camera_records"]
