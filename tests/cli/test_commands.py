"""The commands on single files."""

import json
import os
import resource
import shutil

import numpy as np
import pytest
import torch
from samples import photo, run_process, saved, shot

from triptych import kernels
from triptych.codec import rawmeta
from triptych.evaluation.metrics import psnr
from triptych.formats.container import Container, Header
from triptych.formats.picture_files import read_picture

VERBS = [("slic", "compress", "decompress"), ("smoe", "encode", "decode")]
each_program = pytest.mark.parametrize(("program", "encode", "decode"), VERBS, ids=["slic", "smoe"])


@each_program
def test_a_picture_goes_there_and_back(run, here, program, encode, decode):
    os.utime("photo.png", (1e9, 1e9))
    result = run(f"{program} {encode} photo.png")
    run(f"{program} {decode} photo.{program} back.png")
    assert (result.stdout, len(result.stderr.splitlines())) == ("", 1)
    assert psnr(photo(), read_picture("back.png").pixels) > 26
    assert (here / "back.png").stat().st_mtime == 1e9
    facts = json.loads(run(f"{program} info photo.{program} --json").stdout)
    assert (facts["width"], facts["height"], facts["bytes"]) == (128, 96, (here / f"photo.{program}").stat().st_size)
    assert run(f"{program} verify photo.{program}").stdout == f"photo.{program}: decodes\n"


def test_a_raw_goes_there_and_back(run, here):
    assert "lossy at" in run("rawmeta encode photo.dng photo.jpg").stderr
    jpeg = (here / "photo.jpg").read_bytes()
    run("rawmeta decode photo.jpg meta.bin out.dng")
    assert shot()[0].psnr(rawmeta.read_raw("out.dng").samples) > 45
    assert ", lossless," in run("rawmeta encode photo.dng photo.jpg --lossless -f").stderr
    run("rawmeta decode photo.jpg meta.bin out.dng -f")
    assert np.array_equal(rawmeta.read_raw("out.dng").samples, shot()[0].samples)
    assert run("rawmeta verify meta.bin").stdout == "meta.bin: bit-exact\n"
    assert (here / "photo.jpg").read_bytes() == jpeg


@each_program
def test_pipes_carry_only_data(run, here, program, encode, decode):
    coded = run(f"{program} {encode} -", stdin=saved(photo())).stdout_bytes
    assert psnr(photo(), read_picture(run(f"{program} {decode} - -", stdin=coded).stdout_bytes).pixels) > 26
    assert json.loads(run(f"{program} {encode} photo.png --json --quiet").stdout)["output_bytes"] == len(coded)
    run(f"{program} {encode} photo.png - --json", code=2)


@each_program
def test_failures_are_one_line_and_leave_nothing(run, fails, here, program, encode, decode):
    run(f"{program} {encode} photo.png good")
    run("rawmeta encode photo.dng photo.jpg -e 1")
    (here / "cut").write_bytes((here / "good").read_bytes()[:-9])
    fails(f"{program} {decode} cut out.png", "cut: the file is cut short")
    fails(f"{program} {decode} meta.bin out.png", "open it with `rawmeta`")
    fails(f"{program} {decode} absent out.png", "absent: cannot read it")
    fails(f"{program} {decode} good out.xyz", "out.xyz: pictures cannot be written")
    fails(f"{program} {decode} good absent/out.png", "its folder does not exist")
    fails(f"{program} {encode} photo.png --checkpoint absent", "absent: no such checkpoint")
    fails(f"{program} {encode} photo.png --checkpoint photo.png", "not a Triptych checkpoint")
    fails(f"{program} {encode} photo.png --max-pixels 100", "over the limit")
    fails(f"{program} {encode} photo.dng", "rawmeta")
    fails(f"{program} verify cut", "cut short")
    fails(f"{program} info cut", "cut short")
    if not torch.cuda.is_available():
        fails(f"{program} {encode} photo.png --device cuda", "no 'cuda' device")


@each_program
def test_force_never_costs_an_original(run, fails, program, encode, decode):
    run(f"{program} {encode} photo.png")
    fails(f"{program} {encode} photo.png", "exists already")
    run(f"{program} {encode} photo.png -f -q 10")
    fails(f"{program} {encode} photo.png photo.dng -f", "not replaced even with -f")
    fails(f"{program} {encode} photo.png photo.png -f", "not replaced even with -f")
    fails(f"{program} {decode} photo.{program} -f", "not replaced even with -f")
    fails(f"{program} {decode} photo.{program} . -f", "not replaced even with -f")
    run(f"{program} {decode} photo.{program} back.png")
    fails(f"{program} {decode} photo.{program} back.png", "exists already")
    run(f"{program} {decode} photo.{program} back.png -f")


def test_rawmeta_failures_are_one_line_and_cost_no_original(run, fails, here):
    run("rawmeta encode photo.dng photo.jpg -e 1")
    run("smoe encode photo.png")
    (here / "other.jpg").write_bytes(saved(photo()[::-1], "JPEG"))
    (here / "cut.bin").write_bytes((here / "meta.bin").read_bytes()[:-9])
    (here / "camera.dng").write_bytes(
        (here / "photo.dng").read_bytes().replace(b"Triptych rawmeta", b"Someone else's 1")
    )
    fails("rawmeta decode other.jpg meta.bin out.dng", "other.jpg: it is not the picture")
    fails("rawmeta decode photo.jpg cut.bin out.dng", "cut.bin: the file is cut short")
    fails("rawmeta decode photo.jpg photo.smoe out.dng", "open it with `smoe`")
    fails("rawmeta decode photo.jpg meta.bin camera.dng -f", "not written by rawmeta")
    fails("rawmeta encode photo.dng new.jpg new.bin --checkpoint absent", "no such checkpoint")
    fails("rawmeta encode photo.dng photo.jpg", "exists already")
    fails("rawmeta encode photo.dng other.jpg -f", "belongs to another JPEG")
    fails("rawmeta encode photo.dng photo.jpg photo.png -f", "not replaced even with -f")
    fails("rawmeta encode photo.jpg photo.dng new.bin", "photo.jpg: LibRaw cannot read it")


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("slic compress photo.png --bpp 0,5", "decimal comma"),
        ("smoe decode photo.smoe --scale 1,5", "decimal comma"),
        ("rawmeta encode photo.dng photo.jpg --psnr 50,5", "decimal comma"),
        ("slic compress photo.png -q 101", "from 0 to 100"),
        ("slic compress photo.png -q nan", "not a number"),
        ("slic compress photo.png -q 0 --bpp 1", "exclude one another"),
        ("rawmeta encode photo.dng photo.jpg --lossless -q 5", "exclude one another"),
        ("rawmeta encode photo.dng", "its JPEG"),
        ("slic compress a.png b.png c\x07.png", r"c\x07.png"),
        ("smoe encode . --cluster somewhere", "tcp://"),
    ],
)
def test_usage_errors(run, line, words):
    assert words in run(line, code=2).stderr


@pytest.mark.parametrize(
    "name", ["my photo.PNG", "café ü.png", "-dash.png", "no suffix", "lies.jpg", "\x1b[2Jnew\nline.png"]
)
def test_odd_names_work_and_are_printed_as_text(run, here, name):
    shutil.copy("photo.png", here / name)
    result = run(["smoe", "encode", name, "-e", "1", "--json"])
    assert (here / json.loads(result.stdout)["output"]).is_file()
    assert result.stderr.removesuffix("\n").isprintable()


@pytest.mark.parametrize(
    ("program", "arguments"),
    [
        ("slic", ["decompress", "big", "a.png"]),
        ("smoe", ["decode", "big", "a.png"]),
        ("rawmeta", ["decode", "photo.png", "big", "a.dng"]),
    ],
)
def test_a_tiny_file_that_claims_a_vast_picture_is_refused_at_once(here, program, arguments):
    (here / "big").write_bytes(
        Container(Header(program, 60_000, 60_000, 1, 8, bytes(4 * (program != "smoe"))), []).to_bytes()
    )
    result = run_process(program, *arguments, env={"PYTHONPROFILEIMPORTTIME": "1"})
    assert result.returncode == 1
    assert b"over the limit" in result.stderr and b"| torch" not in result.stderr


def test_a_full_disk_leaves_nothing(here):
    def little_room():
        resource.setrlimit(resource.RLIMIT_FSIZE, (100, 100))

    before = set(here.iterdir())
    result = run_process(
        "smoe", "encode", "photo.png", "-e", "1", preexec_fn=little_room, env={"PYTHONDONTWRITEBYTECODE": "1"}
    )
    assert (result.returncode, set(here.iterdir())) == (1, before)
    assert b"cannot write it" in result.stderr


@pytest.mark.parametrize("program", ["rawmeta", "slic", "smoe"])
def test_version(run, program):
    assert "version" in run(f"{program} --version").stdout
    with kernels.using(path := kernels.available()[-1]):
        assert f"kernels: {path}" in run(f"{program} info --version").stdout
