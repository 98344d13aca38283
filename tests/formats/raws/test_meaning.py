"""With a fault put back into the reader or the writer, `encode` must not report success."""

import dataclasses

import numpy as np
import pytest
import raw_files as made
from raw_files import LONG, SHORT, X_TRANS, dng, exposed, gain_table, jpeg_of

from triptych.formats import tiff
from triptych.formats.raws import dng as writing
from triptych.formats.raws import from_camera, from_dng, reading
from triptych.formats.raws.tags import DngTag

SITES = {50713: (SHORT, [2, 2]), 50714: (SHORT, [250, 252, 254, 256])}


def misread_tag(tag, change):
    """Return a patch under which the reader of DNGs passes the values of `tag` through `change`."""

    def merged(*arguments, real=from_dng._merge_tags):
        tags = real(*arguments)
        return tags.changed({tag: tiff.Field.of(tags.fields[tag].type, change(tags.fields[tag].values))})

    return from_dng, "_merge_tags", merged


def little_endian(raw, **form):
    return writing.dng_bytes(dataclasses.replace(raw, tags=dataclasses.replace(raw.tags, order="<")), **form)


def off_by_a_column(*arguments, real=from_camera.smallest_cell):
    return np.roll(real(*arguments), 1, 1)


def curves_twice(samples, tags, real=from_dng._apply_lossy_curves):
    linear, without = real(samples, tags)
    return linear, without.changed({DngTag.OPCODE_LIST_2: tags.fields[DngTag.OPCODE_LIST_2]})


def gains_regardless(handle, applied):
    return writing.neutral_fields(handle.camera_whitebalance[1] / np.array(handle.camera_whitebalance[:3]))


#: By the name of the fact that it spoils: a function that makes a raw file, and the patch that puts the fault in.
FAULTS = {
    "colour pattern, dng": (lambda: dng(pattern=X_TRANS), misread_tag(33422, lambda sites: np.roll(sites, 6))),
    "colour pattern, raf": (made.raf, (from_camera, "smallest_cell", off_by_a_column)),
    "colour pattern, nef": (made.nef, (from_camera, "smallest_cell", off_by_a_column)),
    "black level, dng": (lambda: dng(sensor=SITES), misread_tag(50714, lambda levels: levels[::-1])),
    "black level, nef": (made.nef, (from_camera, "_black_levels", lambda *_: np.full((1, 1, 1), 1000))),
    "white level, dng": (
        lambda: dng(exposed(0, 8000, None), {50717: (LONG, [8000, 16000, 12000])}, pattern=None),
        misread_tag(50717, lambda levels: [max(levels)] * 3),
    ),
    "white level, cr2": (made.cr2, (from_camera, "_white_level", lambda handle, *_: handle.white_level)),
    "white level, unread": (made.cr2, (from_camera, "_stated_white", lambda *_: 16383)),
    "white balance, dng": (dng, misread_tag(50728, lambda neutral: neutral[::-1])),
    "white balance, arw": (lambda: made.arw(small=True), (from_camera, "_balance_fields", gains_regardless)),
    "byte order, dng": (lambda: dng(sensor={52525: gain_table(">")}, order=">"), (reading, "dng_bytes", little_endian)),
    "colour matrix, nef": (made.nef, (from_camera, "_colour_matrix", lambda handle: np.eye(3))),
    "dead pixels, rw2": (made.rw2, (from_camera, "_zeros_are_dead", lambda *_: False)),
    "rendering, lossy dng": (made.lossy_dng, (from_dng, "_apply_lossy_curves", curves_twice)),
    "rendering, samples": (dng, (from_dng, "read_stored_samples", lambda *_: exposed(256, 4095)[::-1, :, None])),
}


@pytest.mark.parametrize("name", FAULTS)
def test_a_fault_is_caught_and_named(name, here, fails, monkeypatch):
    source, fault = FAULTS[name]
    (here / "a.raw").write_bytes(source())
    (here / "a.jpg").write_bytes(jpeg_of())
    monkeypatch.setattr(*fault)
    fails("rawmeta encode a.raw a.jpg --lossless -e 1", name.split(",")[0])
