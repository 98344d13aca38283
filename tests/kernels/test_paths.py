"""The choice of a path, and what a user is told without kernels."""

import os
import shutil
import subprocess
import sys

import pytest
from samples import ROOT, run_process

from triptych import kernels
from triptych.kernels import sources


@pytest.mark.skipif(not shutil.which("cc"), reason="there is no C compiler")
def test_the_kernels_are_built():
    """Otherwise every test of them would be skipped."""
    assert "baseline" in kernels.available(), kernels.describe()


def without_a_compiler(folder):
    script = "import sys, pathlib, runpy; runpy.run_path(sys.argv[1])['build_if_possible'](pathlib.Path(sys.argv[2]))"
    line = [sys.executable, "-c", script, ROOT / "kernels/build.py", folder]
    subprocess.run(line, env=os.environ | {"CC": "no-such-compiler"}, check=True)


def stale(folder):
    folder.mkdir()
    (folder / sources.STAMP).write_text("another")


@pytest.mark.parametrize(("make", "why"), [(without_a_compiler, "no C compiler"), (stale, "sources have changed")])
def test_without_kernels_a_command_works_and_says_once_why_it_is_slow(here, make, why):
    make(here / "built")
    env = {"TRIPTYCH_KERNEL_FOLDER": "built", "TRIPTYCH_KERNELS": ""}
    said = run_process("slic", "compress", "photo.png", env=env, check=True, text=True).stderr
    assert said.count("slower") == 1 and why in said
    version = run_process("slic", "--version", env=env, check=True, text=True).stdout
    assert "kernels: reference" in version and why in version


def test_a_path_can_be_forced_and_an_unknown_one_is_refused(here):
    forced = run_process("slic", "compress", "photo.png", "--quiet", env={"TRIPTYCH_KERNELS": "reference"}, check=True)
    assert not forced.stderr
    refused = run_process("slic", "decompress", "photo.slic", "back.png", env={"TRIPTYCH_KERNELS": "avx9"}, text=True)
    assert (refused.returncode, len(refused.stderr.splitlines())) == (1, 1)
    assert "choose from reference" in refused.stderr and not (here / "back.png").exists()
