"""`rawmeta mount` through the kernel. All but the refusals skip where FUSE is missing."""

import ctypes
import errno
import importlib
import json
import mmap
import os
import shutil
import signal
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pytest
import raw_files
from library import make_library, needs, quick_raw, snapshot
from pack_tools import parts_of, payload_span, zeroed
from PIL import Image
from samples import contents, fill, real_files

from triptych.base.errors import TriptychError
from triptych.batch.archive.mount import load_fuse
from triptych.codec import rawmeta
from triptych.codec.pack.bitstream.parts import SAMPLES
from triptych.evaluation.mount_speed import mounted

RAW = quick_raw()
VIEW = Path("view")


@pytest.fixture
def mount(here):
    """Mount an archive at `view` until the test ends, and return the process."""
    with ExitStack() as mounts:

        def start(archive="archive", *flags):
            try:
                load_fuse()
            except TriptychError as error:
                pytest.skip(str(error))
            try:
                return mounts.enter_context(mounted(Path(archive), here / VIEW, *flags))
            except TriptychError as error:
                if "fuse" in str(error).lower():
                    pytest.skip(str(error))
                raise

        yield start


def test_a_library_comes_back_and_is_known_as_a_view(mount, run):
    archive = "odd, back\\slash é"
    make_library(Path("photos"))
    run(["rawmeta", "pack", "photos", archive, "--all", "--with-jpegs", "-j", "1", "-e", "1"])
    process = mount(archive)
    assert snapshot(VIEW) == snapshot("photos")
    assert (VIEW / "linked/best.dng").read_bytes() == Path("photos/2024/pair.dng").read_bytes()
    if shutil.which("sha256sum"):
        listed = run(["rawmeta", "list", archive, "--sha256"]).stdout_bytes
        subprocess.run(["sha256sum", "-c", "--strict", "--quiet"], input=listed, cwd=VIEW, check=True)

    before = contents(Path(archive))
    assert "mount" in run(["rawmeta", "verify", archive, "--raw", VIEW, "--strict"], code=1).stderr
    run(["rawmeta", "unpack", archive, VIEW, "--remove-packs", "-j", "1"], code=1)
    assert contents(Path(archive)) == before
    process.send_signal(signal.SIGTERM)
    assert process.wait() == 0 and not VIEW.exists()


def test_what_editors_do(mount):
    fill(Path("archive"), {"a.NEF.rwm": rawmeta.pack(RAW), "b.NEF.rwm": rawmeta.pack(quick_raw(1))})
    VIEW.mkdir()
    process = mount()
    raw, xmp, temporary = VIEW / "a.NEF", VIEW / "a.xmp", VIEW / "a.tmp"
    with raw.open("rb") as stream, mmap.mmap(stream.fileno(), 0, access=mmap.ACCESS_READ) as mapped:
        assert mapped[:] == RAW
        temporary.write_bytes(b"rated")
        for refused in (lambda: temporary.replace(raw), raw.unlink, lambda: raw.open("r+b"), raw.touch):
            with pytest.raises(PermissionError):
                refused()
    temporary.replace(xmp)
    with xmp.open("r+b") as stream, mmap.mmap(stream.fileno(), 0) as mapped:
        mapped[:1] = b"R"
    with xmp.open("ab") as stream:
        stream.write(b" 5")
        os.fsync(stream.fileno())
    os.utime(xmp, ns=(1, 2))
    assert xmp.stat().st_mtime_ns == 2 and xmp.stat().st_mode == Path("photo.png").stat().st_mode
    if sys.platform == "linux":
        temporary.write_bytes(b"other")
        here_descriptor, exchange = -100, 2
        assert ctypes.CDLL(None).renameat2(here_descriptor, bytes(temporary), here_descriptor, bytes(xmp), exchange)
        temporary.unlink()
    (VIEW / "day").mkdir()
    raw.rename(VIEW / "day/c.NEF")
    (VIEW / "day").rename(VIEW / "trip")
    assert shutil.disk_usage(VIEW).total == shutil.disk_usage("archive").total

    with (VIEW / "b.NEF").open("rb", buffering=0) as earlier:
        assert earlier.read(100) == quick_raw(1)[:100]
        Path("archive/b.NEF.rwm").write_bytes(rawmeta.pack(RAW * 2))
        assert (VIEW / "b.NEF").read_bytes() == RAW * 2
        with pytest.raises(OSError, match=os.strerror(errno.EIO)):
            earlier.read(100)
    assert contents(VIEW) == {"a.xmp": b"Rated 5", "b.NEF": RAW * 2, "trip/c.NEF": RAW}
    assert set(contents(Path("archive"))) == {"a.xmp", "b.NEF.rwm", "trip/c.NEF.rwm"}
    process.send_signal(signal.SIGINT)
    assert process.wait() == 0 and not any(VIEW.iterdir())


def test_records_are_read_without_the_sensor_and_damage_is_an_io_error(mount):
    def store(file):
        file.add(bytes(10_000))
        return file.picture(raw_files.exposed(256, 4095, light=raw_files.scene(400, 600)), raw_files.CFA)

    raw = raw_files.dng(store=store) + bytes(10_000)
    packed = rawmeta.pack(raw, effort=1)
    sensor = max(parts_of(packed, SAMPLES), key=lambda part: part.size)
    start, end = payload_span(packed, sensor)
    damaged = zeroed(packed, start, end - start)
    fill(Path("archive"), {"browsed.dng.rwm": damaged, "lost.dng.rwm": damaged, "sound.dng.rwm": packed})
    process = mount()
    with (VIEW / "browsed.dng").open("rb") as stream, mmap.mmap(stream.fileno(), 0, access=mmap.ACCESS_READ) as mapped:
        assert (stream.read(8), mapped[-100:]) == (raw[:8], raw[-100:])
    with pytest.raises(OSError, match=os.strerror(errno.EIO)):
        (VIEW / "lost.dng").read_bytes()
    # Had the first file's sensor been decoded, its line would come first.
    assert "lost.dng.rwm" in process.stderr.readline()
    shutil.copyfile(VIEW / "sound.dng", "copy.dng")
    assert Path("copy.dng").read_bytes() == raw


@needs("setpriv")
@pytest.mark.parametrize("shared", [False, True])
def test_other_users_see_a_view_only_if_asked(mount, shared):
    if os.geteuid() != 0:
        pytest.skip("only root can act as another user")
    modes = {"open": 0o644, "private": 0o600}
    fill(Path("archive"), {f"{name}.rwm": rawmeta.pack(rawmeta.StoredFile(RAW, mode=modes[name])) for name in modes})
    Path().chmod(0o755)
    Path("archive").chmod(0o777)
    mount("archive", *["--allow-other"] * shared)

    def succeeds(*command):
        user = ["setpriv", "--reuid=1234", "--regid=1234", "--clear-groups"]
        return subprocess.run([*user, *command], capture_output=True).returncode == 0

    results = [succeeds("cat", "view/open"), succeeds("cat", "view/private"), succeeds("touch", "view/a.xmp")]
    assert results == [shared, False, shared]
    assert [path.stat().st_uid for path in Path("archive").glob("*.xmp")] == [1234] * shared


def test_places_that_cannot_be_mounted(fails, run):
    fill(Path("archive"), {"day/a.xmp": b""})
    fails("rawmeta mount archive archive/view", "within one another")
    fails("rawmeta mount archive/day archive", "within one another")
    fails("rawmeta mount archive photo.png", "not a folder")
    fails("rawmeta mount missing view", "no such folder")
    fill(Path("full"), {"a": b""})
    fails("rawmeta mount archive full", "not empty")
    assert "is not a size" in run("rawmeta mount archive view --cache lots", code=2).stderr


@pytest.mark.parametrize(
    ("platform", "error", "advice"),
    [
        ("linux", ImportError, "triptych-codecs[mount]"),
        ("linux", OSError, "fuse3"),
        ("darwin", OSError, "macFUSE"),
        ("win32", OSError, "WinFsp"),
    ],
)
def test_without_fuse_the_message_says_what_to_install(monkeypatch, platform, error, advice):
    def refuse(name):
        raise error("Unable to find libfuse")

    with monkeypatch.context() as patch, pytest.raises(TriptychError) as caught:
        patch.setattr(importlib, "import_module", refuse)
        patch.setattr(sys, "platform", platform)
        load_fuse()
    assert advice in caught.value.remedy


def exiftool_tags(path):
    arguments = ["exiftool", "-json", "-a", "-G1", "-b", "--Directory", "--FileAccessDate", "--FileInodeChangeDate"]
    return json.loads(subprocess.run([*arguments, path.name], cwd=path.parent, capture_output=True).stdout)


def developed(editor, path):
    """Return the pixels that `editor` makes of the raw at `path` and writes beside it, or None if it cannot read it."""
    picture = path.with_name(f"{editor}.png").absolute()
    Path("small.pp3").write_text("[Resize]\nEnabled=true\nDataSpecified=3\nWidth=420\nHeight=420\n")
    arguments = {
        "rawtherapee-cli": ["-o", picture, "-n", "-b8", "-q", "-p", "small.pp3", "-c", path],
        "darktable-cli": [path, picture, "--width", "420", "--height", "420", "--hq", "false"],
    }
    home = {"HOME": str(Path.cwd()), "OMP_NUM_THREADS": "1"}
    subprocess.run([editor, *arguments[editor]], capture_output=True, env=os.environ | home)
    return np.asarray(Image.open(picture)) if picture.exists() else None


@pytest.mark.slow
@needs("exiftool")
@needs("darktable-cli")
@needs("rawtherapee-cli")
@pytest.mark.parametrize(
    "source", [path for path in real_files("raw/*/*") if path.suffix != ".JPG"], ids=lambda path: path.name
)
def test_editors_get_the_same_from_a_view_as_from_the_original(mount, run, source):
    Path("photos").mkdir()
    original = Path(shutil.copy2(source, "photos"))
    run("rawmeta pack photos archive --all -j 1 -e 1")
    mount()
    assert exiftool_tags(VIEW / source.name) == exiftool_tags(original)
    results = []
    for editor in ("darktable-cli", "rawtherapee-cli"):
        results.append(developed(editor, original))
        assert np.array_equal(developed(editor, VIEW / source.name), results[-1]), editor
    if all(result is None for result in results):
        pytest.skip("neither editor reads the original")
