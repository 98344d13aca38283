"""The makers' own formats: what LibRaw knows of them, and what only their records say."""

import struct

import numpy as np
import pytest
import raw_files as made
from raw_files import EXIF, SUB, UNDEFINED, X_TRANS, XMP, Dng, exposed, jpeg_of, scene, tags_in, tiled, value_bytes

from triptych.base.errors import TriptychWarning
from triptych.codec import rawmeta
from triptych.formats.raws import private_data
from triptych.formats.raws.camera_names import unique_camera_model
from triptych.formats.raws.camera_records import read_records
from triptych.formats.raws.reading import read_source_raw, render_raw
from triptych.formats.raws.records import Records

PRIVATE = 50740


def round_trip(source, **options):
    """Code the raw file `source` as a sidecar, lossless by default, and return the DNG and the raw that it gives."""
    raw = rawmeta.decode(jpeg_of(), rawmeta.encode(source, jpeg_of(), effort=1, **options or {"lossless": True}))
    return Dng(rawmeta.dng_bytes(raw)), raw


def record_bytes(raw):
    return b"".join(piece for _, piece in raw.records.pieces)


def stored(tags):
    """Turn the values in a directory of `tags` into their little-endian bytes."""
    return {tag: (kind, value_bytes(kind, values, "<")) for tag, (kind, values) in tags.items()}


def test_canon_gets_its_own_white_level_and_neutral_highlights():
    back = round_trip(made.cr2())[0]
    assert back[50717] == [12800] and back.tags[50708][1] == b"Canon EOS 5D Mark IV\0"
    blown = (3 * scene() * made.NEUTRAL > 1.1).all(2).reshape(32, 2, 48, 2).all((1, 3))
    assert (
        blown.any()
        and render_raw(back.data, half_size=True, adjust_maximum_thr=0, no_auto_bright=True)[blown].min() == 255
    )


@pytest.mark.parametrize(("gain", "white"), [(1, 16383), (3, 15520)])
def test_a_nikons_white_is_where_it_clips_and_not_libraws_guess(gain, white):
    assert round_trip(made.nef(samples=exposed(1008, 15520, light=0.9 * gain * scene())))[0][50717] == [white]


def test_sonys_small_raws_stay_grey():
    back = round_trip(made.arw(small=True))[0]
    assert back[50728] == [1, 1, 1] and back[50727] == pytest.approx([2, 1, 1.4287], abs=1e-3)
    assert np.ptp(render_raw(back.data, no_auto_bright=True)) <= 1


def test_a_multiple_exposure_is_not_balanced_again():
    note = {0xB0: (UNDEFINED, b"0100" + struct.pack("<3I", 1, 2, 0))}
    assert round_trip(made.nef(samples=exposed(1008, 16383, neutral=1), note=note))[0][50728] == [1, 1, 1]
    assert round_trip(made.nef())[0][50728] == pytest.approx(made.NEUTRAL, abs=1e-3)


@pytest.mark.parametrize(("top", "left"), [(0, 0), (6, 6), (13, 8), (21, 24)])
def test_a_raf_has_the_right_colour_at_each_site_whatever_its_margins(top, left):
    back = round_trip(made.raf(top, left, np.ones((96, 132, 3)) * [0.2, 0.4, 0.9]))[0]
    light = (back.samples[..., 0] - 1024) / (16383 - 1024)
    colours = tiled(np.reshape(back[33422], (6, 6)), light.shape)
    assert np.abs(light - (made.NEUTRAL * [0.2, 0.4, 0.9])[colours]).max() < 0.01


def test_sharp_detail_on_x_trans_passes_the_check():
    light = np.random.default_rng(1).random((150, 200, 1)).repeat(3, 0).repeat(3, 1) ** 6 * np.ones(3)
    original = read_source_raw(made.raf(light=light))
    assert not original.differences(original.raw)


def test_a_raf_keeps_its_lens_data_black_levels_note_and_rating():
    back, raw = round_trip(made.raf(black=1020 + X_TRANS))
    assert stored(made.FUJIFILM_LENS).items() <= back.tags.items()
    assert all(block in record_bytes(raw) for _, block in stored(made.FUJIFILM_LENS).values())
    assert back[50714] == (1020 + np.array(back[33422])).tolist()
    assert made.FUJIFILM_NOTE in back.tags[PRIVATE][1] and back.tags[700][1] == XMP


def test_a_nef_keeps_its_lens_data_and_iptc():
    lens, iptc = {0xC7D5: (UNDEFINED, b"Nikon\0" + bytes(range(90)))}, {33723: (UNDEFINED, b"\x1c\2\x78\0\4Oslo")}
    back, raw = round_trip(made.nef(sensor=lens, main=iptc))
    assert (lens | iptc).items() <= back.tags.items() and raw.left_out == ()
    assert lens[0xC7D5][1] in record_bytes(raw) and len(record_bytes(raw)) < 1000


def test_a_big_endian_nefs_exif_is_swapped_where_it_holds_numbers():
    shot = {41730: (UNDEFINED, b"\0\2\0\2\0\1\1\2"), 37510: (UNDEFINED, b"UNICODE\0" + "Åsa".encode("utf-16-be"))}
    found = round_trip(made.nef(exif=shot, order=">"))[0].child(EXIF)
    assert (found[41730][1], found[37510][1][8:].decode("utf-16-le")) == (b"\2\0\2\0\0\1\1\2", "Åsa")


def test_sonys_lens_tags_are_in_the_first_sub_directory_and_its_private_block_is_kept():
    back = round_trip(made.arw())[0]
    assert stored(made.SONY_LENS).items() <= back.child(SUB).items()
    assert back[262] == [made.CFA] and back.child(SUB)[254][1] == b"\1\0\0\0"
    assert b"SR2 " in back.tags[PRIVATE][1] and made.SONY_SECRET in back.tags[PRIVATE][1]


def test_an_unknown_camera_gets_no_matrix_and_a_warning():
    with pytest.warns(TriptychWarning, match="colour matrix"):
        back, raw = round_trip(made.nef("NIKON Y 1"))
    assert 50721 not in back.tags and "colour matrix" in raw.left_out[0]


@pytest.mark.parametrize("options", [{"lossless": True}, {"quality": 62}], ids=["lossless", "lossy"])
def test_panasonics_dead_pixels_are_marked_and_stay_zero(options):
    back = round_trip(made.rw2(), **options)[0]
    assert struct.unpack(">II4sIIII", back.tags[51008][1]) == (1, 4, b"\1\3\0\0", 0, 8, 0, 0)
    assert back[50707] == [1, 3, 0, 0] and not back.samples[made.DEAD].any()


def test_an_rw2s_own_tags_are_not_taken_for_tiffs_and_its_preview_gives_the_note():
    back, raw = round_trip(made.rw2())
    assert not {281, 282} & back.tags.keys() and back.tags[700][1] == XMP
    assert made.PANASONIC_NOTE in back.tags[PRIVATE][1] and made.PANASONIC_LENS in back.tags[PRIVATE][1]
    assert made.PANASONIC_LENS in record_bytes(raw) and len(record_bytes(raw)) < 1000


def test_a_cr3s_note_rating_and_lens_track_are_read():
    samples, lens = b"sample" * 999, b"the lens's track"
    data = made.cr3_records(samples, lens)
    records = read_records(data)
    assert (records.main.fields[700].data, records.main.child(EXIF).integer(34855)) == (XMP, 400)
    note, offset, order = private_data.read_relocated_section(records.sections[private_data.MAKER_NOTE])
    assert tags_in(bytes(offset) + note, offset, order) == stored(made.canon_note(14000))
    pieces = Records.of(data, records.pictures).pieces
    assert b"".join(piece for _, piece in pieces) == data.replace(samples, b"")
    assert all(data[offset : offset + len(piece)] == piece for offset, piece in pieces)


def test_only_a_small_sidecar_drops_the_records_and_it_says_so():
    source = made.nef(main={60000: (UNDEFINED, np.random.default_rng(0).bytes(3000))})
    assert round_trip(source, quality=75)[1].records == rawmeta.read_raw(source).records
    with pytest.warns(TriptychWarning, match="the camera's own records"):
        sidecar = rawmeta.encode(source, jpeg_of(), bpp=3, effort=1)
    raw = rawmeta.decode(jpeg_of(), sidecar)
    assert len(sidecar) <= 3 * 64 * 96 / 8 and (raw.records, raw.left_out) == (None, ("the camera's own records",))


@pytest.mark.parametrize(
    ("make", "model", "name"),
    [
        ("Canon", "Canon EOS 6D", "Canon EOS 6D"),
        ("Canon", "Canon EOS R6m2", "Canon EOS R6 Mark II"),
        ("Canon", "Canon EOS DIGITAL REBEL XT", "Canon EOS 350D"),
        ("NIKON CORPORATION", "NIKON Z 9", "Nikon Z 9"),
        ("NIKON CORPORATION", "NIKON Z 6_2", "Nikon Z 6 2"),
        ("SONY", "ILCE-7RM3", "Sony ILCE-7RM3"),
        ("FUJIFILM", "X-T3", "Fujifilm X-T3"),
        ("OLYMPUS CORPORATION", "E-M1MarkII", "Olympus E-M1 Mark II"),
        ("OM Digital Solutions", "OM-1", "OM Digital Solutions OM-1"),
        ("RICOH IMAGING COMPANY, LTD.", "PENTAX K-1", "Pentax K-1"),
        ("", "", "Unknown camera"),
    ],
)
def test_cameras_are_named_as_adobe_names_them(make, model, name):
    assert unique_camera_model(make, model) == name
