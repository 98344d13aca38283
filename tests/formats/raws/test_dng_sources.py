"""For a DNG, the file is the authority."""

import struct
import zlib

import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from raw_files import (
    ASCII,
    BYTE,
    CFA,
    DOUBLE,
    EXIF,
    FLOAT,
    LINEAR,
    LONG,
    NEUTRAL,
    NOTE,
    RATIONAL,
    RGGB,
    SHORT,
    SRATIONAL,
    SSHORT,
    UNDEFINED,
    UTF8,
    X_TRANS,
    Dng,
    dng,
    exposed,
    gain_map,
    gain_table,
    jpeg_of,
    lossy_dng,
    opcodes,
    plain_note,
    polynomial,
    predicted,
    scene,
    tags_in,
    tiled,
    value_bytes,
)

from triptych.base.errors import TriptychError
from triptych.codec import rawmeta
from triptych.formats.raws import framing
from triptych.formats.raws.reading import read_source_raw


def round_trip(source):
    """The DNG of a lossless sidecar, and what that says it lacks."""
    raw = rawmeta.decode(jpeg_of(), rawmeta.encode(source, jpeg_of(), lossless=True, effort=1))
    return Dng(rawmeta.dng_bytes(raw)), raw.left_out


def with_borders(samples, top, left):
    return np.pad(samples, ((top, 3), (left, 2)) + ((0, 0),) * (samples.ndim - 2), constant_values=7)


def area(samples, top, left):
    return {50829: (LONG, [top, left, top + samples.shape[0], left + samples.shape[1]])}


def test_a_gain_table_is_in_the_byte_order_of_its_file():
    back = round_trip(dng(exposed(0, 65535, None), {52525: gain_table(">")}, order=">", pattern=None))[0]
    assert struct.unpack_from(back.order + "2I4dI", back.tags[52525][1]) == (1, 1, 1, 1, 0, 0, 8)


@pytest.mark.parametrize(("top", "left"), [(0, 8), (12, 0), (7, 11)])
def test_x_trans_keeps_its_pattern_at_any_margin(top, left):
    samples = exposed(256, 4095, X_TRANS)
    back = round_trip(dng(with_borders(samples, top, left), area(samples, top, left), pattern=X_TRANS))[0]
    assert back[33422] == X_TRANS.ravel().tolist() and np.array_equal(back.samples[..., 0], samples)


def test_an_odd_active_area_keeps_every_sample_its_black_levels_opcodes_and_crop():
    samples, listed = exposed(256, 4095), opcodes(gain_map(64, 96))
    tags = {50713: (SHORT, [2, 2]), 50714: (SHORT, [60, 120, 180, 240]), 51009: listed}
    tags |= {50719: (LONG, [8, 8]), 50720: (LONG, [80, 48])} | area(samples, 3, 5)
    back, left_out = round_trip(dng(with_borders(samples, 3, 5), tags))
    assert np.array_equal(back.samples[..., 0], samples) and left_out == ("masked borders",)
    assert (back[33422], back[50714], back.tags[51009]) == ([0, 1, 1, 2], [60, 120, 180, 240], listed)
    assert (back[50719], back[50720]) == ([8, 8], [80, 48])


@pytest.mark.parametrize(("make", "pattern", "margins"), [("Canon", RGGB, [4, 10]), ("FUJIFILM", X_TRANS, [6, 6])])
def test_the_sensors_that_rawtherapee_crops_get_black_borders(make, pattern, margins, monkeypatch):
    monkeypatch.setattr(framing, "MIN_SAMPLES", 5000)
    samples = exposed(256, 4095, pattern)
    back = round_trip(dng(with_borders(samples, 4, 10), area(samples, 4, 10), {271: (ASCII, make)}, pattern=pattern))[0]
    assert back[50829] == [*margins, 64 + margins[0], 96 + margins[1]]
    assert np.array_equal(back.samples[..., 0], np.pad(samples, [(each, 0) for each in margins], constant_values=256))


def test_each_channel_keeps_its_white_level():
    whites = [8000, 16000, 12000]
    assert round_trip(dng(exposed(0, whites, None), {50717: (LONG, whites)}, pattern=None))[0][50717] == whites


def test_a_lossy_dngs_curve_is_applied_once():
    back = round_trip(lossy_dng())[0]
    assert 51009 not in back.tags
    assert (back.samples / back[50717]).mean((0, 1)) == pytest.approx((scene() * NEUTRAL).mean((0, 1)), rel=0.02)


def test_unknown_tags_and_utf8_are_kept():
    main = {52552: (ASCII, "Group"), 52551: (UNDEFINED, bytes(range(8))), 315: (UTF8, "Zoë 山田")}
    back = round_trip(dng(main=main | {EXIF: [{42039: (UTF8, "Åsa")}]}))[0]
    assert [back.tags[tag] for tag in main] == [(kind, value_bytes(kind, each, "<")) for kind, each in main.values()]
    assert back.child(EXIF)[42039] == (UTF8, "Åsa\0".encode())


@pytest.mark.parametrize("order", "<>")
def test_the_offsets_in_a_maker_note_still_lead_to_its_values(order):
    back = round_trip(dng(main={EXIF: [{NOTE: plain_note({7: (ASCII, "Summilux 35")}, order)}]}, order=order))[0]
    start = back.data.index(back.child(EXIF)[NOTE][1])
    assert tags_in(back.data, start) == {7: (ASCII, b"Summilux 35\0")}


@pytest.mark.parametrize(
    ("kind", "words"), [(16, "enhanced image"), (8, "depth map"), (4, "transparency"), (0x10004, "semantic masks")]
)
def test_a_second_picture_is_named_as_what_it_is(kind, words):
    (name,) = rawmeta.read_raw(dng(others=lambda file: [file.picture(scene(), LINEAR) | {254: (LONG, kind)}])).left_out
    assert words in name


def test_what_points_elsewhere_is_named_and_digests_are_dropped():
    main = {50828: (UNDEFINED, bytes(99)), 50933: (LONG, 8), 51111: (BYTE, bytes(16)), 60000: (99, b"odd")}
    back, left_out = round_trip(dng(main=main))
    assert left_out == ("extra camera profiles", "tag 60000, which cannot be read", "the embedded original")
    assert not main.keys() & back.tags.keys()


@pytest.mark.parametrize("stated", [None, (BYTE, [1, 1, 0, 0])])
def test_the_backward_version_covers_the_opcodes(stated):
    assert round_trip(dng(sensor={51009: opcodes(gain_map(64, 96))}, main={50707: stated}))[0][50707] >= [1, 3, 0, 0]


def sample_writer(samples, form, bits, order):
    """A function that adds `samples` (height, width, channels) to a file."""
    height, width, channels = samples.shape
    rows, columns = (32, 48) if "tiles" in form else (13, width)

    def coded(part):
        if "tiles" in form:
            part = np.pad(part, ((0, rows - len(part)), (0, columns - part.shape[1]), (0, 0)))
        if "jpeg" in form:
            return predicted(part.reshape(len(part), -1, 2) if channels == 1 and part.shape[1] % 2 == 0 else part, bits)
        if "deflate" in form:
            return zlib.compress(np.diff(part, axis=1, prepend=0).astype(order + "u2").tobytes())
        if bits == 16:
            return part.astype(order + "u2").tobytes()
        digits = (part.reshape(len(part), -1, 1) >> np.arange(bits)[::-1]) & 1
        return np.packbits(digits.reshape(len(part), -1), axis=1).tobytes()

    def store(file):
        planes = np.split(samples, channels, 2) if "planar" in form else [samples]
        corners = [(top, left) for top in range(0, height, rows) for left in range(0, width, columns)]
        blocks = [coded(plane[top : top + rows, left : left + columns]) for plane in planes for top, left in corners]
        places = (LONG, [file.add(block) for block in blocks[::-1]][::-1]), (LONG, [len(block) for block in blocks])
        tags = file.picture(samples, CFA if channels == 1 else LINEAR, bits, b"..") | {
            284: (SHORT, min(len(planes), 2))
        }
        tags |= {259: (SHORT, 7)} if "jpeg" in form else {259: (SHORT, 8), 317: (SHORT, 2)} if "deflate" in form else {}
        if "tiles" in form:
            tags |= {273: None, 278: None, 279: None, 322: (LONG, columns), 323: (LONG, rows)}
            return tags | dict(zip((324, 325), places, strict=True))
        return tags | {278: (LONG, rows)} | dict(zip((273, 279), places, strict=True))

    return store


FORMS = ["strips", "tiles", "planar strips", "jpeg strips", "jpeg tiles", "deflate tiles"]
PATTERNS = [RGGB, RGGB[::-1], np.roll(RGGB, 1, 1), X_TRANS, np.array([[0, 1], [2, 1], [1, 0], [1, 2]]), None]
UNKNOWN = st.one_of(
    st.tuples(st.sampled_from([BYTE, UNDEFINED]), st.binary(min_size=1, max_size=12)),
    st.tuples(st.sampled_from([ASCII, UTF8]), st.text("abcé", max_size=6)),
    st.tuples(
        st.sampled_from([SHORT, LONG, RATIONAL, SSHORT, SRATIONAL, FLOAT, DOUBLE]),
        st.lists(st.integers(0, 999), min_size=1, max_size=5),
    ),
)
REFUSED = {"floating-point": {339: (SHORT, 3)}, "interleaved": {50975: (SHORT, 2)}, "diagonal": {50711: (SHORT, 2)}}


@st.composite
def level_tags(draw, channels, shape, bits):
    """In every form that DNG allows."""
    rng, cell = (
        np.random.default_rng(draw(st.integers(0, 99))),
        draw(st.sampled_from([None, (1, 1), (2, 2), (2, 1), (6, 6)])),
    )
    tags = dict.fromkeys((50714, 50717))
    if kind := draw(st.sampled_from([None, SHORT, LONG, RATIONAL])):
        levels = rng.integers(20, size=np.prod(cell or 1) * channels) + (0.25 if kind == RATIONAL else 0)
        tags |= {50713: cell and (SHORT, cell), 50714: (kind, levels)}
    for tag, length in zip((50716, 50715), shape, strict=True):
        tags[tag] = draw(st.sampled_from([None, (SRATIONAL, rng.integers(-8, 8, length) / 4)]))
    if kind := draw(st.sampled_from([None, SHORT, LONG])):
        tags[50717] = kind, (1 << bits) - 1 - rng.integers(60, size=channels)
    if draw(st.booleans()):
        tags[50712] = SHORT, np.rint(np.linspace(0, 1, 200) ** 2 * ((1 << bits) - 1)).astype(int)
    return tags


@settings(max_examples=60, phases=[Phase.generate])
@given(st.data())
def test_any_dng_comes_back_with_the_same_meaning_or_is_refused_by_name(data):
    draw = data.draw
    order, pattern, form = (draw(st.sampled_from(each)) for each in ("<>", PATTERNS, FORMS))
    bits = (
        16 if "deflate" in form else draw(st.sampled_from([8, 10, 12, 14] if "jpeg" in form else [8, 10, 12, 14, 16]))
    )
    shape, channels = draw(st.tuples(st.integers(24, 40), st.integers(24, 52))), 3 if pattern is None else 1
    top, left = draw(st.tuples(st.integers(0, 13), st.integers(0, 13)))
    sensor = draw(level_tags(channels, shape, bits))
    highest = 220 if 50712 in sensor else (1 << bits) - 1
    active = np.atleast_3d(exposed(30, highest, pattern, scene(*shape)))
    steps = {51008: (4, struct.pack(">II", 0, 1)), 51009: gain_map(*shape), 51022: polynomial(*shape, 0, 0, 0.9)}
    sensor |= {tag: opcodes(steps[tag]) for tag in draw(st.sets(st.sampled_from(list(steps))))}
    main, shot = (draw(st.dictionaries(st.integers(low, low + 99), UNKNOWN, max_size=3)) for low in (60000, 60100))
    sensor |= draw(st.dictionaries(st.integers(60200, 60299), UNKNOWN, max_size=2))
    refusal = draw(st.sampled_from([None] * 20 + list(REFUSED)))
    stored = with_borders(active, top, left)
    layout = area(active, top, left) | REFUSED.get(refusal, {})
    source = dng(
        None, sensor | layout, main | {EXIF: shot and [shot]}, order, pattern, sample_writer(stored, form, bits, order)
    )
    if refusal:
        with pytest.raises(TriptychError, match=refusal):
            round_trip(source)
        return

    back, left_out = round_trip(source)
    assert back.order == order and left_out == (() if 51008 in sensor else ("masked borders",))
    if 51008 in sensor:
        assert np.array_equal(back.samples, stored) and back[50829] == layout[50829][1]
    else:
        table = sensor.pop(50712, None)
        assert np.array_equal(back.samples, table[1][active.clip(0, 199)] if table else active)
        assert not {50712, 50829} & back.tags.keys()
    if pattern is not None:
        assert np.array_equal(tiled(np.reshape(back[33422], back[33421]), shape), tiled(pattern, shape))
    if sensor[50717] is None:
        sensor[50717] = LONG, [(1 << bits) - 1] * channels
    for found, given_tags in ((back.tags, sensor | main), (back.child(EXIF) if shot else {}, shot)):
        for tag, entry in given_tags.items():
            assert found.get(tag) == (entry and (entry[0], value_bytes(*entry, order))), tag


@pytest.mark.parametrize("form", FORMS)
def test_a_dng_that_is_cut_short_is_refused(form):
    whole = dng(store=sample_writer(np.atleast_3d(exposed(256, 4095)), form, 16 if "deflate" in form else 12, "<"))
    sensor = read_source_raw(whole)
    assert np.array_equal(sensor.raw.samples, exposed(256, 4095)) and not sensor.differences(sensor.raw)
    offsets = tags_in(whole, Dng(whole)[330][0])[324 if "tiles" in form else 273][1]
    with pytest.raises(TriptychError, match="cut short"):
        rawmeta.read_raw(whole.replace(offsets, offsets[:-4] + struct.pack("<I", len(whole) - 9)))
