"""The file system of `rawmeta mount`, without FUSE."""

import dataclasses
import errno
import os
import random
import stat
import threading
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from pathlib import Path

import pytest
import raw_files
from library import MODIFIED_NS, TAG, make_library, picture, quick_raw, rated, real_raw, tag
from pack_tools import parts_of, payload_span, zeroed
from samples import ROOT, contents, fill

from triptych.batch.archive import mount_cache, mount_index
from triptych.batch.archive.mount_files import ViewOptions
from triptych.batch.archive.mount_view import UTIME_OMIT, ArchiveView
from triptych.codec import rawmeta
from triptych.codec.pack.bitstream.parts import SAMPLES
from triptych.codec.pack.bitstream.v2_pack import V2Pack

RAW, JPEG = quick_raw(), picture()


@cache
def packed(raw=RAW, jpeg=None, **options):
    separate = jpeg and rawmeta.StoredFile(jpeg, MODIFIED_NS + 1, "a.JPG", 0o600)
    return rawmeta.pack(rawmeta.StoredFile(raw, MODIFIED_NS, "", 0o640, None, {TAG: b"keep"}), jpeg=separate, **options)


@cache
def large_raw():
    return raw_files.dng(raw_files.exposed(256, 4095, light=raw_files.scene(256, 384)))


class View(ArchiveView):
    def __init__(self, folder, files=None, **options):
        fill(folder, files or {})
        self.lines = []
        super().__init__(folder, ViewOptions(**options), lambda error: self.lines.append(str(error)))

    def load(self, path, size=1 << 30, offset=0):
        handle = self.open(path, os.O_RDONLY)
        try:
            return self.read(path, min(size, self.getattr(path)["st_size"]), offset, handle)
        finally:
            self.release(handle)

    def save(self, path, data):
        handle = self.create(path, 0o644, os.O_WRONLY | os.O_TRUNC)
        self.write(data, 0, handle)
        self.fsync(handle)
        self.release(handle)

    def files(self, folder=""):
        found = {}
        for name, status in self.readdir(folder or "/").items():
            path = f"{folder}/{name}"
            found |= self.files(path) if stat.S_ISDIR(status["st_mode"]) else {path[1:]: self.load(path)}
        return found


def error_of(operation, *arguments):
    with pytest.raises(OSError) as caught:
        operation(*arguments)
    return caught.value.errno


@pytest.fixture
def decoded(monkeypatch):
    """The sensor parts that have been decoded."""
    parts, decode = [], V2Pack.decode_part

    def counting(self, part, checkpoint=None):
        parts.extend([part] * part.is_sensor)
        return decode(self, part, checkpoint)

    monkeypatch.setattr(V2Pack, "decode_part", counting)
    return parts


def test_the_view_is_what_unpacking_gives(run):
    fill(make_library(Path("photos")), {"own.NEF.rwm": packed(), "own.NEF": quick_raw(7), "notes.rwm": b"some text"})
    run("rawmeta pack photos archive --all --with-jpegs -j 1 -e 1")
    run("rawmeta unpack archive back --all -j 1")
    view = View(Path("archive"))
    inodes = {}
    for real in [Path("back"), *Path("back").rglob("*")]:
        path, status = str(real).removeprefix("back") or "/", real.lstat()
        shown = view.getattr(path)
        assert (shown["st_mode"], shown["st_uid"], shown["st_gid"]) == (status.st_mode, status.st_uid, status.st_gid)
        assert inodes.setdefault(shown["st_ino"], status.st_ino) == status.st_ino
        if real.is_symlink():
            assert view.readlink(path) == os.readlink(real)  # noqa: PTH115
            continue
        assert {name: view.getxattr(path, name) for name in view.listxattr(path)} == {
            name: os.getxattr(real, name) for name in os.listxattr(real)
        }
        if real.is_dir():
            assert list(view.readdir(path)) == sorted(child.name for child in real.iterdir())
        else:
            assert (view.load(path), shown["st_mtime"]) == (real.read_bytes(), status.st_mtime_ns)
            assert shown["st_nlink"] == status.st_nlink
    assert len(set(inodes.values())) == len(inodes) and not view.lines


def test_which_name_wins(tmp_path):
    lossy = (ROOT / "tests/golden/lossy-2.rwm").read_bytes()
    as_they_are = {"b.NEF": b"real", "c.NEF.lossy.rwm": lossy, "._a.NEF.rwm": b"\0\5\x16\7", "copy.bin": packed()}
    packs = {"a.NEF.rwm": packed(RAW, JPEG), "b.NEF.rwm": packed(), "D.NEF.RWM": packed(), "a.JPG.rwm": packed(b"own")}
    packs["a.NEF.RWM"] = packed(b"another")
    view = View(tmp_path, as_they_are | packs | {".triptych-0123abcd.next": b""})
    assert view.files() == as_they_are | {"a.NEF": RAW, "a.JPG": b"own", "D.NEF": RAW}
    assert {error_of(view.getattr, f"/{name}") for name in (*packs, "c.NEF", "c.NEF.lossy")} == {errno.ENOENT}
    (tmp_path / "a.JPG.rwm").unlink()
    assert view.load("/a.JPG") == JPEG
    (tmp_path / "a.JPG").write_bytes(rated(JPEG))
    assert view.load("/a.JPG") == rated(JPEG)


@pytest.mark.parametrize("name", ["with-jpeg.rwm", "nef-thumbnail.rwm", "other.rwm", "with-jpeg-2.rwm"])
def test_any_range_of_either_version(tmp_path, name):
    data = (ROOT / "tests/golden" / name).read_bytes()
    view = View(tmp_path, {"x.rwm": data})
    raw, jpeg = rawmeta.unpack_files(data)
    assert sorted(view.files().values()) == sorted(file.data for file in (raw, jpeg) if file)
    generator = random.Random(0)
    for _ in range(20):
        offset, size = generator.randrange(len(raw.data) + 9), generator.randrange(5000)
        assert view.load("/x", size, offset) == raw.data[offset : offset + size]


def test_editors_write_beside_packed_files(tmp_path):
    view = View(tmp_path, {"day/a.NEF.rwm": packed()})
    view.save("/day/a.xmp", b"first")
    view.save("/day/a.xmp.tmp", b"second, longer")
    view.rename("/day/a.xmp.tmp", "/day/a.xmp")
    view.truncate("/day/a.xmp", 6)
    view.chmod("/day/a.xmp", 0o600)
    view.utimens("/day/a.xmp", (5, MODIFIED_NS))
    view.utimens("/day/a.xmp", (7, UTIME_OMIT))
    view.mkdir("/day/out", 0o755)
    view.link("/day/out/a.xmp", "/day/a.xmp")
    view.rename("/day", "/trip")
    assert contents(tmp_path) == {"trip/a.NEF.rwm": packed(), "trip/a.xmp": b"second", "trip/out/a.xmp": b"second"}
    status = (tmp_path / "trip/a.xmp").stat()
    assert (stat.S_IMODE(status.st_mode), status.st_mtime_ns) == (0o600, MODIFIED_NS)
    view.unlink("/trip/out/a.xmp")
    view.rmdir("/trip/out")
    assert list(view.readdir("/trip")) == ["a.NEF", "a.xmp"]
    assert view.statfs("/")["f_blocks"] == os.statvfs(tmp_path).f_blocks
    tag(tmp_path / "trip/a.xmp")
    view.setxattr("/trip/a.xmp", TAG, b"red")
    assert view.getxattr("/trip/a.xmp", TAG) == b"red"


@pytest.mark.parametrize("allow_delete", [False, True])
def test_nothing_changes_or_replaces_a_pack(tmp_path, allow_delete):
    files = {"a.NEF.rwm": packed(RAW, JPEG), "b.NEF.rwm": packed(), "x.xmp": b"x", "empty/y": b""}
    files |= {"c.lossy.rwm": (ROOT / "tests/golden/lossy-2.rwm").read_bytes(), "d.NEF.rwm": packed(), "d.NEF": b"real"}
    view = View(tmp_path, files, allow_delete=allow_delete)
    os.link(tmp_path / "b.NEF.rwm", tmp_path / "linked.bin")
    before = contents(tmp_path)
    for path in ("/a.NEF", "/a.JPG", "/a.NEF.rwm", "/c.lossy.rwm"):
        attempts = [(view.open, path, flags) for flags in (os.O_WRONLY, os.O_RDWR, os.O_RDONLY | os.O_TRUNC)]
        attempts += [(view.save, path, b""), (view.truncate, path, 0), (view.chmod, path, 0), (view.utimens, path)]
        attempts += [(view.setxattr, path, TAG, b""), (view.removexattr, path, TAG), (view.chown, path, 0, 0)]
        attempts += [(view.rename, source, path) for source in ("/x.xmp", "/b.NEF", "/empty")]
        attempts += [(view.mkdir, path, 0o700), (view.symlink, path, "x"), (view.link, path, "/x.xmp")]
        attempts += [(view.link, "/new", path)] + [(view.unlink, path)] * (not allow_delete)
        assert {error_of(*attempt) for attempt in attempts} <= {errno.EPERM, errno.EEXIST, errno.ENOENT}
    assert error_of(view.open, "/linked.bin", os.O_WRONLY) == errno.EPERM
    assert error_of(view.rename, "/b.NEF", "/d.NEF") == errno.EEXIST
    assert error_of(view.rename, "/b.NEF", "/" + "n" * 253) == errno.ENAMETOOLONG
    assert error_of(view.unlink, "/a.NEF.rwm") == error_of(view.rename, "/a.NEF.rwm", "/z") == errno.ENOENT
    assert error_of(view.save, "/new.rwm", b"") == error_of(view.rename, "/x.xmp", "/new.rwm") == errno.EPERM
    assert contents(tmp_path) == before
    assert any("cannot be replaced" in line for line in view.lines)


def test_renaming_and_deleting_act_on_the_pack(tmp_path):
    view = View(tmp_path, {"a.NEF.rwm": packed(), "day/old": b"old"}, allow_delete=True)
    handle = view.open("/a.NEF", os.O_RDONLY)
    view.rename("/a.NEF", "/day/old")
    assert contents(tmp_path) == {"day/old.rwm": packed()}
    view.unlink("/day/old")
    assert contents(tmp_path) == {}
    assert view.read(None, len(RAW), 0, handle) == RAW
    view.release(handle)


@pytest.mark.parametrize(
    ("steps", "expected", "packs"),
    [
        ([("a.NEF", "b.NEF"), ("a.JPG", "b.JPG")], {"b.NEF": RAW, "b.JPG": JPEG}, {"b.NEF.rwm"}),
        ([("a.NEF", "d/a.NEF")], {"d/a.NEF": RAW, "a.JPG": JPEG}, {"d/a.NEF.rwm", "a.JPG.rwm"}),
        ([("a.JPG", "d/a.JPG")], {"a.NEF": RAW, "d/a.JPG": JPEG}, {"a.NEF.rwm", "d/a.JPG.rwm"}),
        ([("a.JPG", "a.old")], {"a.NEF": RAW, "a.old": JPEG}, {"a.NEF.rwm", "a.old.rwm"}),
        ([("a.NEF",)], {"a.JPG": JPEG}, {"a.JPG.rwm"}),
        ([("a.JPG",)], {"a.NEF": RAW}, {"a.NEF.rwm"}),
    ],
)
def test_a_raw_and_its_jpeg_behave_as_two_files(tmp_path, steps, expected, packs):
    view = View(tmp_path, {"a.NEF.rwm": packed(RAW, JPEG)}, allow_delete=True)
    view.mkdir("/d", 0o755)
    for names in steps:
        (view.rename if len(names) == 2 else view.unlink)(*(f"/{name}" for name in names))
    assert (view.files(), set(contents(tmp_path))) == (expected, packs)
    for name, data in expected.items():
        status = view.getattr(f"/{name}")
        recorded = (MODIFIED_NS, 0o640) if data == RAW else (MODIFIED_NS + 1, 0o600)
        assert (status["st_mtime"], stat.S_IMODE(status["st_mode"])) == recorded


def test_deleting_one_file_never_costs_another(tmp_path):
    lossy = rawmeta.pack(large_raw(), jpeg=rawmeta.StoredFile(raw_files.jpeg_of(), name="b.JPG"), quality=10, effort=1)
    files = {"a.NEF.rwm": packed(RAW, JPEG), "a.JPG": rated(JPEG), "b.dng.lossy.rwm": lossy, "d/x": b""}
    view = View(tmp_path, files, allow_delete=True)
    view.unlink("/a.NEF")
    assert "a.NEF.rwm: a program has deleted" in view.lines[-1]
    assert rawmeta.unpack(tmp_path / "a.JPG.rwm") == JPEG
    assert error_of(view.unlink, "/b.dng.lossy.rwm") == errno.EPERM
    assert error_of(view.rename, "/b.dng.lossy.rwm", "/d/b.rwm") == errno.EPERM
    assert view.load("/b.JPG") == raw_files.jpeg_of()


def test_a_pair_stays_whole_if_it_cannot_be_parted(tmp_path, monkeypatch):
    view = View(tmp_path, {"a.NEF.rwm": packed(RAW, JPEG)}, allow_delete=True)
    monkeypatch.setattr("triptych.batch.archive.mount_pairs.pack", lambda file, **_: packed(b"wrong"))
    assert error_of(view.unlink, "/a.NEF") == errno.EPERM
    assert contents(tmp_path) == {"a.NEF.rwm": packed(RAW, JPEG)}


def test_records_and_read_ahead_do_not_decode_the_sensor(tmp_path, decoded):
    raw = large_raw()
    view = View(tmp_path, {"a.dng.rwm": packed(raw)})
    ((start, end),) = max(parts_of(packed(raw), SAMPLES), key=lambda part: part.size).spans
    page = (start + end) // 2
    assert view.load("/a.dng", 8, 0) + view.load("/a.dng", offset=end) == raw[:8] + raw[end:]
    handle = view.open("/a.dng", os.O_RDONLY)
    assert error_of(view.read, "/a.dng", 1 << 17, page, handle, True) == errno.EAGAIN
    assert not decoded and not view.lines
    assert view.read("/a.dng", 1 << 17, page, handle, True) == raw[page : page + (1 << 17)]
    assert view.read("/a.dng", 1 << 16, page - 30000, handle, True) == raw[page - 30000 :][: 1 << 16]
    assert len(decoded) == 1
    view.release(handle)


def test_parallel_readers_share_one_decoding(tmp_path, decoded):
    view = View(tmp_path, {"a.dng.rwm": packed(real_raw())})
    together = threading.Barrier(6)

    def read(_):
        together.wait()
        return view.load("/a.dng")

    with ThreadPoolExecutor(6) as pool:
        assert set(pool.map(read, range(6))) == {real_raw()}
    assert len(decoded) == len(set(decoded)) > 0


def test_the_cache_keeps_to_its_size(tmp_path, decoded, monkeypatch):
    limit = 2 * len(RAW) + 10_000
    view = View(tmp_path, {f"{seed}.rwm": packed(quick_raw(seed)) for seed in range(5)}, cache_bytes=limit)
    assert view.files() == {str(seed): quick_raw(seed) for seed in range(5)}
    assert 2 * len(RAW) <= view.cache.held_bytes <= limit
    monkeypatch.setattr(mount_cache, "OPEN_FILE_BYTES", len(RAW) + 5000)
    for path in view.readdir("/"):
        view.read(f"/{path}", len(RAW), 0, view.open(f"/{path}", os.O_RDONLY))
    assert limit < view.cache.held_bytes <= limit + mount_cache.OPEN_FILE_BYTES


def test_an_open_file_is_decoded_once_even_without_a_cache(tmp_path, decoded):
    view = View(tmp_path, {"a.rwm": packed(real_raw())}, cache_bytes=0)
    handle = view.open("/a", os.O_RDONLY)
    assert b"".join(view.read("/a", 999, at, handle) for at in range(0, len(real_raw()), 999)) == real_raw()
    view.release(handle)
    assert len(decoded) == len(set(decoded)) and view.cache.held_bytes == 0


def test_damage_is_an_io_error_and_a_line(tmp_path):
    bare, protected = packed(real_raw(), parity=0), packed(large_raw(), parity=5)
    files = {
        name: zeroed(data, sum(payload_span(data, parts_of(data, SAMPLES)[-1])) // 2, 50)
        for name, data in {"lost.rwm": bare, "mended.rwm": protected}.items()
    }
    view = View(tmp_path, files | {"table.rwm": zeroed(bare, 0, 200)})
    assert list(view.readdir("/")) == ["lost", "mended", "table"]
    assert error_of(view.load, "/lost") == error_of(view.load, "/table") == errno.EIO
    assert view.load("/mended") == large_raw()
    assert {Path(line.partition(": ")[0]).name for line in view.lines} == {*files, "table.rwm"}
    assert "rawmeta repair" in view.lines[-1]
    assert error_of(view.save, "/table.rwm", b"") == error_of(view.unlink, "/table") == errno.EPERM


def test_changes_to_the_archive_show_at_once(tmp_path, monkeypatch):
    monkeypatch.setattr(mount_index, "_COARSEST_CLOCK_SECONDS", -1)
    view = View(tmp_path, {"a.NEF.rwm": packed()})
    handle = view.open("/a.NEF", os.O_RDONLY)
    assert error_of(view.getattr, "/a.JPG") == errno.ENOENT

    def replace(data):
        (tmp_path / "next").write_bytes(data)
        (tmp_path / "next").replace(tmp_path / "a.NEF.rwm")
        os.utime(tmp_path, ns=(len(data), len(data)))

    replace(packed(RAW, JPEG))
    assert (view.read("/a.NEF", 9, 0, handle), view.load("/a.JPG")) == (RAW[:9], JPEG)
    replace(packed(b"another"))
    assert error_of(view.read, "/a.NEF", 9, 0, handle) == errno.EIO
    assert view.files() == {"a.NEF": b"another"}
    view.release(handle)


def test_a_shared_view_is_no_more_open_than_its_packs(tmp_path):
    view = View(tmp_path, {"a.rwm": packed()})
    (tmp_path / "a.rwm").chmod(0o600)
    shared = ArchiveView(tmp_path, dataclasses.replace(ViewOptions(), allow_other=True), print)
    assert [stat.S_IMODE(each.getattr("/a")["st_mode"]) for each in (view, shared)] == [0o640, 0o600]
