"""The parts of a pack: its table, reading ranges, JPEGs, self-transcoding codings, and what a newer release wrote."""

import dataclasses
import hashlib
import io
import zlib
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cache

import imagecodecs
import numpy as np
import pytest
import raw_files
from camera_streams import made_up, maker_file, mosaic, packed_rows
from make_golden import GOLDEN
from pack_tools import flipped, parts_of, payload_span, with_part
from raw_files import jpeg_of, scene
from samples import photo, saved

from triptych.base.errors import TriptychError
from triptych.codec import rawmeta
from triptych.codec.cameras import registry
from triptych.codec.cameras.coding import CameraCoding, SegmentContent
from triptych.codec.cameras.segments import Segment, SensorStream
from triptych.codec.pack.api import INTACT, JPEG, RAW, StoredFile, update_pack
from triptych.formats.raws.shot import Shot

STATUS = {"mode": 0o640, "owner": (1000, (1 << 32) - 1), "attributes": {"user.é\udcff": b"\0keep", "user.empty": b""}}
NOISE = np.random.default_rng(0).bytes(5 << 20)


@cache
def picture(seed=0, **options):
    """Return a JPEG of about 10 kB."""
    return saved(np.roll(photo(128, 192), 9 * seed, 1), "JPEG", quality=92, **options)


@cache
def large_raw():
    """Return a NEF with 200 kB of samples between its records, and a preview that pays for copies of their edges."""
    samples = mosaic(12, 256, 512)
    preview = saved(np.tile(photo(128, 192), (5, 5, 1)), "JPEG", quality=92)
    return maker_file("NIKON CORPORATION", "NIKON D90", samples, 12, 34713, packed_rows(samples, 12), preview=preview)


@cache
def large_pack():
    return rawmeta.pack(large_raw(), jpeg=StoredFile(picture(), name="a.jpg"), effort=1, parity=0)


def test_the_table_holds_all_that_is_known_of_the_files_and_opening_reads_no_more():
    tags = {274: (raw_files.SHORT, 6), raw_files.EXIF: [{36867: (raw_files.ASCII, "2020:01:31 12:00:09")}]}
    raw = StoredFile(raw_files.dng(main=tags) + NOISE[:99_000], 7, **STATUS)
    jpeg = StoredFile(picture(), -3, "a.JPG", mode=0, attributes={})
    packed = rawmeta.pack(raw, jpeg=jpeg, effort=1, origin=b"origin")
    assert rawmeta.unpack_files(packed) == (raw, jpeg)

    file = io.BytesIO(packed)
    pack = rawmeta.open_pack(file)
    assert (pack.raw.size, pack.raw.sha256) == (len(raw.data), hashlib.sha256(raw.data).digest())
    assert (pack.raw.with_data(raw.data), pack.jpeg.with_data(jpeg.data)) == (raw, jpeg)
    assert pack.shot == Shot("Acme", "One", "2020-01-31T12:00:09", 6)
    assert (pack.version, pack.origin, pack.is_lossy, pack.has_samples, pack.note) == (2, b"origin", False, True, "")
    assert pack.checkpoint and pack.checkpoint_is_shipped and pack.packed_bytes == len(packed)
    assert file.tell() < 500


@pytest.mark.parametrize("status", [{"mode": 0o10000}, {"owner": (-1, 0)}, {"attributes": {"x" * 2000: b""}}])
def test_what_a_table_cannot_hold_is_refused(status):
    with pytest.raises(TriptychError, match="choose a value"):
        rawmeta.pack(StoredFile(b"x", **status))


def test_the_table_and_the_parity_change_without_coding_again(monkeypatch):
    packed = large_pack()
    monkeypatch.setattr("triptych.codec.pack.encoder.exact.ExactPacker.pack", None)
    changed = update_pack(packed, raw=StoredFile(b"", 9, **STATUS), jpeg=StoredFile(b"", 8, "b.jpg"), parity=3)
    assert rawmeta.unpack_files(changed) == (StoredFile(large_raw(), 9, **STATUS), StoredFile(picture(), 8, "b.jpg"))
    assert rawmeta.open_pack(update_pack(changed, origin=b"x")).parity.percent == 3
    assert rawmeta.open_pack(update_pack(packed, add_parity=True)).parity.percent == 1
    assert update_pack(packed) == update_pack(update_pack(packed, parity=3), parity=0) == packed


@pytest.mark.parametrize("version", [1, 2])
def test_any_range_can_be_read_on_any_thread(version, tmp_path):
    path = tmp_path / "a.rwm"
    path.write_bytes(large_pack() if version == 2 else (GOLDEN / "with-jpeg-2.rwm").read_bytes())
    pack = rawmeta.open_pack(path)
    rng = np.random.default_rng(0)
    decode = cache(pack.decode_part)
    for member, file in enumerate(rawmeta.unpack_files(path)):
        ranges = [(0, 1 << 40), (len(file.data), 9), (5, 0), *rng.integers(len(file.data), size=(40, 2)).tolist()]
        with ThreadPoolExecutor(4) as pool:
            results = list(pool.map(lambda span, member=member: pack.read(member, *span, decode), ranges))
        assert results == [file.data[offset : offset + length] for offset, length in ranges]
        assert all(len(decode(part)) == part.size for part in pack.parts_for(member, 0, len(file.data)))
    assert (pack.version, pack.shot.make) == (version, "NIKON CORPORATION" if version == 2 else "Acme")


def test_buffered_reads_of_records_do_not_decode_the_sensor():
    pack = rawmeta.open_pack(large_pack())
    ((start, end),) = parts_of(large_pack(), "samples")[0].spans
    for offset in (0, start - 1, end, len(large_raw()) - 64):
        first_page, last_page = offset // 4096, (offset + 8191) // 4096
        pages = 4096 * first_page, 4096 * (last_page + 1 - first_page)
        assert not any(part.is_sensor for part in pack.parts_for(RAW, *pages))
    assert start + 8192 <= pack.quick_length(RAW, 0, end) < start + 8192 + 4096
    assert pack.quick_length(RAW, (start + end) // 2, 1) == 0


def test_a_part_is_read_without_the_others_and_never_gives_wrong_bytes():
    packed = large_pack()
    (sensor,) = parts_of(packed, "samples")
    pack = rawmeta.open_pack(flipped(packed, payload_span(packed, sensor)[1] - 9))
    assert (pack.read(RAW, 0, 100), pack.read(JPEG, 0, 1 << 20)) == (large_raw()[:100], picture())
    with pytest.raises(TriptychError, match=r"no parity.*--salvage"):
        pack.read(RAW, 0, len(large_raw()))
    jpeg_part = parts_of(packed, "jpeg-xl")[-1]
    with pytest.raises(TriptychError, match="checksum"):
        rawmeta.open_pack(with_part(packed, jpeg_part, crc=jpeg_part.crc ^ 1)).read(JPEG, 5000, 1)


def test_an_unknown_method_asks_for_an_upgrade_and_the_rest_still_works():
    packed = with_part(large_pack(), parts_of(large_pack(), "samples")[0], method="future")
    for call in (rawmeta.unpack, rawmeta.salvage, rawmeta.repack):
        with pytest.raises(TriptychError, match="newer Triptych, with the method future; upgrade"):
            call(packed, **{"effort": 9} if call is rawmeta.repack else {})
    assert (rawmeta.check_pack(packed).state, rawmeta.preview(packed)) == (INTACT, picture())
    with pytest.raises(TriptychError, match=r"version is 3.*upgrade"):
        rawmeta.check_pack(flipped(packed, 4, 1))


@pytest.mark.parametrize(
    "options", [{}, {"progressive": True}, {"subsampling": "4:4:4"}, {"restart_marker_blocks": 3}], ids=str
)
def test_a_jpeg_is_transcoded_wherever_it_lies(options):
    jpeg = picture(**options)
    for data, separate in ((jpeg, None), (b"records" + jpeg + b"more", None), (b"other", jpeg)):
        packed = rawmeta.pack(data, jpeg=separate)
        assert len(packed) < 0.99 * len(jpeg)
        assert (rawmeta.unpack(packed), rawmeta.preview(packed)) == (data, jpeg)
    assert rawmeta.open_pack(rawmeta.pack(jpeg)).note == ""


def test_a_phones_file_is_cut_into_its_pictures_and_its_video():
    thumbnail = b"\xff\xe1" + (len(picture(1)) + 2).to_bytes(2) + picture(1)
    many_segments = b"\xff\xe1\0\6XMP " * 100
    main = picture()[:2] + thumbnail + many_segments + picture()[2:]
    phone = main + picture(2) + b"\0\0\0\x18ftypmp42" + NOISE
    packed = rawmeta.pack(phone)
    assert len(parts_of(packed, "jpeg-xl")) == 3
    assert len(packed) < len(phone) - 0.05 * 3 * len(picture())
    assert rawmeta.unpack(packed) == phone


def test_a_jpeg_that_cannot_be_transcoded_exactly_is_stored(monkeypatch):
    cmyk = io.BytesIO()
    raw_files.Image.fromarray(photo(128, 192)).convert("CMYK").save(cmyk, "JPEG")
    for jpeg in (cmyk.getvalue(), picture()[:-3000], picture()[:5000] + b"\xff\xd9"):
        packed = rawmeta.pack(jpeg)
        assert rawmeta.unpack(packed) == jpeg
        assert "JPEG XL cannot" in rawmeta.open_pack(packed).note
    encode = imagecodecs.jpegxl_encode_jpeg
    monkeypatch.setattr(imagecodecs, "jpegxl_encode_jpeg", lambda _, **options: encode(picture(1), **options))
    packed = rawmeta.pack(picture())
    assert not parts_of(packed, "jpeg-xl") and rawmeta.unpack(packed) == picture()


def test_a_transcoded_jpeg_cannot_claim_more_than_it_holds():
    packed = rawmeta.pack(picture())
    large = imagecodecs.jpegxl_encode(np.zeros((3000, 3000), np.uint8), effort=1, usecontainer=True)
    with pytest.raises(TriptychError, match="more pixels than it can hold"):
        rawmeta.unpack(with_part(packed, parts_of(packed, "jpeg-xl")[0], bytes(large)))


@dataclass(frozen=True)
class Ramps(CameraCoding):
    """Two strips with padding between them, whose bytes are running sums. It compresses their differences itself."""

    name = "ramps"
    transcodes = True

    @classmethod
    def locate(cls, file):
        strips = Segment(4, 9000, cls(), 0, 0, 90, 100), Segment(9100, 9000, cls(), 0, 0, 90, 100)
        return [SensorStream(90, 200, 1, strips)] if file.startswith(b"RAMP") else []

    @classmethod
    def parse(cls, reader):
        return cls()

    def to_bytes(self):
        return b""

    def fits(self, shape, length):
        return length == shape[0] * shape[1]

    def read(self, data, shape):
        return SegmentContent((np.diff(np.frombuffer(data, np.uint8), prepend=np.uint8(0)) & 3,))

    def write(self, planes, choices):
        return planes[0].cumsum(dtype=np.uint8).tobytes()

    def transcode(self, content, shape):
        return zlib.compress(content.planes[0].tobytes())

    def restore(self, data, shape):
        return SegmentContent((np.frombuffer(zlib.decompress(data), np.uint8),))


def test_a_coding_may_compress_its_own_planes_and_needs_no_checkpoint(monkeypatch):
    monkeypatch.setattr(registry, "CODINGS", [Ramps, *registry.CODINGS])
    first, second = np.random.default_rng(0).integers(4, size=(2, 9000)).cumsum(1).astype(np.uint8)
    first[-1] ^= 0x80  # This byte needs a patch.
    file = b"RAMP" + first.tobytes() + b"padding." * 12 + second.tobytes() + b"end"
    packed = rawmeta.pack(file, parity=0)
    pack = rawmeta.open_pack(packed)
    assert (pack.has_samples, pack.checkpoint, rawmeta.unpack(packed)) == (True, None, file)
    (part,) = parts_of(packed, "transcoded")
    assert part.spans == ((4, 18100),)

    salvaged = rawmeta.salvage(flipped(packed, payload_span(packed, part)[1] - 9))
    assert salvaged.raw.data == file[:9100] + bytes(9000) + b"end"
    assert salvaged.losses == ("1 of the 2 strips or tiles of its samples, left empty",)


@pytest.mark.parametrize("name", ["cr2-2", "with-jpeg-2", "nef-thumbnail", "other"])
def test_repack_gives_version_2_with_the_same_files_once(name):
    old = (GOLDEN / f"{name}.rwm").read_bytes()
    new = rawmeta.repack(old, parity=2)
    assert (rawmeta.open_pack(new).version, rawmeta.open_pack(new).parity.percent) == (2, 2)
    assert rawmeta.unpack_files(new) == rawmeta.unpack_files(old)
    assert rawmeta.repack(new) == rawmeta.repack(new, parity=2) == new
    assert len(rawmeta.repack(old, parity=0)) <= len(old)


def test_repack_codes_what_was_merely_stored(monkeypatch):
    source = StoredFile(made_up("pef")[0], 5, **STATUS)
    with monkeypatch.context() as patch:
        patch.setattr(registry, "CODINGS", [])
        stored = rawmeta.pack(source, origin=b"origin")
    new = rawmeta.repack(stored, effort=1)
    assert len(new) < len(stored)
    assert (rawmeta.unpack_files(new)[0], rawmeta.open_pack(new).origin) == (source, b"origin")


def test_a_lossy_pack_only_gains_parity():
    lossy = rawmeta.pack(made_up("cr2")[0], jpeg=jpeg_of(scene(128, 192)), quality=60, parity=0, effort=1)
    for old in (lossy, (GOLDEN / "lossy-2.rwm").read_bytes()):
        new = rawmeta.repack(old, parity=1)
        before, after = rawmeta.open_pack(old), rawmeta.open_pack(new)
        assert (after.sidecar, after.preview, after.parity.percent) == (before.sidecar, before.preview, 1)
        assert dataclasses.astuple(after.raw) == dataclasses.astuple(before.raw)
        assert rawmeta.repack(old, parity=0) == old
        assert rawmeta.repack(new, parity=0) == new
        with pytest.raises(TriptychError, match="lossy"):
            after.read(RAW, 0, 1)
