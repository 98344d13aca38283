"""Finding the camera's JPEG, saying so when one is rendered, and saying what a sidecar lacks."""

import json
from pathlib import Path

import numpy as np
import pytest
from raw_files import ASCII, EXIF, LINEAR, LONG, SHORT, camera, dng, exposed, jpeg_of, scene
from samples import contents, fill, saved

from triptych.batch.jpeg_search import written_by_camera
from triptych.codec import rawmeta

TAKEN = {36867: (ASCII, "2025:01:01 12:00:00"), 37521: (ASCII, "25")}
CAMERA_EXIF = camera("Acme", "One") | {EXIF: [TAKEN]}
RAW, JPEG = dng(main={EXIF: [TAKEN]}), jpeg_of(exif=CAMERA_EXIF)
ENCODE = "rawmeta encode in --lossless -e 1 -j 1"


def lines(result):
    return [json.loads(line) for line in result.stdout.splitlines()]


PLACES = {
    "pixel/PXL_1.RAW-02.ORIGINAL.dng": "pixel/PXL_1.RAW-01.COVER.jpg",
    "split/RAW/a.dng": "split/JPG/A.JPG",
    "deep/raws/2025/b.dng": "deep/jpegs/2025/b.jpg",
    "under/negs/c.dng": "under/c.jpg",
    "over/d.dng": "over/JPEG/d.jpg",
}


def test_the_cameras_jpeg_is_found_and_found_again_after_a_move(run, here):
    jpegs = {name: jpeg_of(exif=CAMERA_EXIF, quality=80 + index) for index, name in enumerate(PLACES.values())}
    fill(here / "in", dict.fromkeys(PLACES, RAW) | jpegs)
    expected = {f"in/{raw}": f"in/{jpeg}" for raw, jpeg in PLACES.items()}
    assert {line["source"]: line["jpeg"] for line in lines(run(ENCODE + " --json"))} == expected
    assert len(contents(here / "in")) == 3 * len(PLACES) and "5 skipped as finished" in run(ENCODE).stderr

    (here / "in").rename(here / "moved")
    fill(here / "moved", {"split/RAW/a.jpg": jpeg_of(quality=50)})  # An export.
    (here / "moved/under/c.jpg").rename(here / "moved/pixel/renamed.jpg")
    assert [line["status"] for line in lines(run("rawmeta verify moved --json -j 1"))] == ["bit-exact"] * 5
    assert "bit-exact" in run("rawmeta verify moved/split/RAW/a.meta.bin").stdout
    for name in PLACES:
        (here / "moved" / name).unlink()
    run("rawmeta decode moved out -j 1")
    assert contents(here / "out").keys() == PLACES.keys()


@pytest.mark.parametrize(
    ("change", "is_cameras"),
    [
        ({}, True),
        ({305: (ASCII, "Ver.01.20")}, True),
        ({305: (ASCII, "HDR+ 1.0.540104767zd")}, True),
        ({305: (ASCII, "Adobe Photoshop Lightroom Classic 13.0")}, False),
        ({305: (ASCII, "Some New Editor 2")}, False),
        ({306: (ASCII, "2025:03:03 09:00:00")}, False),
        ({272: (ASCII, "Two")}, False),
        ({EXIF: [TAKEN | {37521: (ASCII, "37")}]}, False),
        ({EXIF: [TAKEN | {36867: (ASCII, "2024:01:01 12:00:00")}]}, False),
        ({EXIF: [TAKEN | {40962: (SHORT, 960), 40963: (SHORT, 640)}]}, False),
    ],
)
def test_only_the_camera_wrote_a_jpeg_with_the_shots_own_metadata(change, is_cameras):
    assert written_by_camera(jpeg_of(exif=CAMERA_EXIF | change), rawmeta.read_raw(RAW).tags) == is_cameras


def test_an_export_or_another_frame_is_not_paired_and_each_rendering_is_announced_and_counted(run, here):
    others = {
        "RAW/a.dng": ("JPG/a.jpg", jpeg_of(exif=CAMERA_EXIF, xmp=b"http://ns.adobe.com/camera-raw-settings/1.0/")),
        "RAW/b.dng": ("JPG/b.jpg", jpeg_of(scene(shift=250), CAMERA_EXIF)),
        "RAW/c.dng": ("JPG/c.jpg", jpeg_of()),
        "d.dng": ("d.tif", saved(np.uint8(255 * scene()), "TIFF")),
        "e.dng": ("e.heic", b"\0\0\0\x18ftypheic"),
    }
    fill(here / "in", dict.fromkeys(others, RAW) | dict(others.values()))
    before, summary = contents(here / "in"), run(ENCODE).stderr
    made = {name: data for name, data in contents(here / "in").items() if name not in before}
    assert {name for name in made if name.endswith(".jpg")} == {name.replace(".dng", ".jpg") for name in others}
    assert "5 JPEGs rendered" in summary and "must be kept" in summary
    assert f"{5 * len(RAW):,} -> {sum(map(len, made.values())):,} bytes" in summary


def test_one_rendered_jpeg_is_announced_and_counted(run, here):
    summary = run("rawmeta encode photo.dng photo.jpg -e 1").stderr
    size = sum(Path(name).stat().st_size for name in ("photo.jpg", "meta.bin"))
    assert f"-> {size:,} bytes" in summary and "rendered photo.jpg" in summary and "must be kept" in summary


def test_a_destination_gets_all_that_decoding_needs_and_the_source_stays_untouched(run, here):
    files = {"a.dng": RAW, "a.JPG": JPEG, "RAW/b.dng": RAW, "JPG/b.jpg": JPEG, "alone.dng": RAW}
    fill(here / "in", files)
    line = "rawmeta encode in kept --lossless -e 1 -j 1"
    run(line)
    assert contents(here / "in") == files and "3 skipped as finished" in run(line).stderr
    assert contents(here / "kept").keys() == {
        "a.JPG",
        "a.meta.bin",
        "JPG/b.jpg",
        "RAW/b.meta.bin",
        "alone.jpg",
        "alone.meta.bin",
    }
    fill(here / "in", {"new.dng": RAW})
    verdicts = [line["status"] for line in lines(run("rawmeta verify kept --raw in --json -j 1"))]
    assert verdicts == ["bit-exact"] * 3 + ["no sidecar"]
    fill(here / "kept", {"new.jpg": JPEG})
    assert "new.jpg: it exists and is another JPEG" in run(line + " -f", code=1).stderr
    (here / "in").rename(here / "gone")
    run("rawmeta decode kept out -j 1")
    assert np.array_equal(rawmeta.read_raw("out/RAW/b.dng").samples, exposed(256, 4095))


def test_info_and_verify_repeat_what_was_left_out(run, here):
    fill(here, {"a.dng": dng(others=lambda file: [file.picture(scene(), LINEAR) | {254: (LONG, 16)}]), "a.jpg": JPEG})
    name = "an enhanced image (denoised or enlarged)"
    assert f"the DNG will lack {name}" in run("rawmeta encode a.dng a.jpg --lossless -e 1").stderr
    assert f"left out: {name}" in run("rawmeta info meta.bin").stdout
    assert run("rawmeta verify meta.bin").stdout == f"meta.bin: bit-exact, with omissions; left out: {name}\n"
    (here / "a.dng").unlink()
    assert run("rawmeta verify meta.bin").stdout == f"meta.bin: decodes, raw absent (lossless); left out: {name}\n"


def test_verify_fails_a_raw_with_the_same_samples_and_another_meaning(run, here):
    fill(here, {"a.dng": RAW, "a.jpg": JPEG})
    run("rawmeta encode a.dng a.jpg --lossless -e 1")
    fill(here, {"a.dng": dng(sensor={50717: (LONG, 4000)})})
    assert "differ in white level" in run("rawmeta verify meta.bin", code=1).stderr
