"""Writing WebP, AVIF and JPEG XL, pictures that are not files, and a JPEG whose trailer follows no end marker."""

import io

import numpy as np
import pytest
from PIL import Image, ImageCms
from samples import photo, saved

from triptych.base.errors import TriptychError, TriptychWarning
from triptych.codec import slic, smoe
from triptych.formats import exif
from triptych.formats.picture import Metadata, Picture, psnr
from triptych.formats.picture_files import picture_bytes, read_picture
from triptych.formats.pictures import jpegxl_writer
from triptych.formats.pictures.texts import Resolution, comment_chunks
from triptych.formats.tiff import read_directory

SMALL = photo(24, 40)
ICC = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
ARTIST = 315
each_format = pytest.mark.parametrize("suffix", [".webp", ".avif", ".jxl"])


def tagged(kind):
    block = Image.Exif()
    block.update({274: 6, ARTIST: "An artist"})
    return saved(SMALL, kind, exif=block, icc_profile=ICC, dpi=(300, 300))


@each_format
@pytest.mark.parametrize("bands", [1, 2, 3, 4])
def test_pixels_and_alpha_are_written(suffix, bands):
    picture = Picture.of(np.dstack([SMALL, SMALL[..., 0]])[..., :bands])
    found = read_picture(picture_bytes(picture, suffix))
    assert psnr(picture.rgb8(), found.rgb8(), 255) > 30
    assert found.alpha is None if picture.alpha is None else psnr(picture.alpha, found.alpha, 255) > 35


@each_format
def test_metadata_is_written_and_what_is_not_is_named(suffix):
    metadata = read_picture(tagged("PNG")).metadata
    texts = metadata.text_chunks + comment_chunks([b"words"])[0]
    picture = Picture(SMALL, None, Metadata(6, ICC, (), metadata.exif, b"<x/>", texts))
    with pytest.warns(TriptychWarning, match="comments"):
        found = read_picture(picture_bytes(picture, suffix, quality=100))
    assert found.pixels.shape == SMALL.shape
    assert (found.metadata.orientation, found.metadata.icc, found.metadata.xmp) == (6, ICC, b"<x/>")
    assert read_directory(found.metadata.exif).text(ARTIST) == "An artist"
    assert Resolution.of_metadata(found.metadata).per_inch == (300, 300)


@pytest.mark.parametrize("suffix", [".jpg", ".webp", ".avif", ".jxl"])
def test_the_command_takes_a_quality(run, here, suffix):
    run("slic compress photo.png")
    for quality in (30, 90):
        run(f"slic decompress photo.slic {quality}{suffix} --output-quality {quality}")
    assert (here / f"30{suffix}").stat().st_size < 0.7 * (here / f"90{suffix}").stat().st_size


@pytest.mark.parametrize(
    ("suffix", "factor"), [(".webp", np.uint8(1)), (".jxl", np.uint8(1)), (".jxl", np.uint16(201))]
)
def test_the_highest_quality_is_lossless(suffix, factor):
    picture = Picture(SMALL * factor, SMALL[..., 0] // 128 * factor)
    assert np.array_equal(read_picture(picture_bytes(picture, suffix, quality=100)), picture)


@each_format
def test_a_colour_space_that_would_be_lost_is_refused(suffix):
    with pytest.raises(TriptychError, match="colour space"):
        picture_bytes(Picture(SMALL, None, Metadata(colour_chunks=((b"cICP", bytes([9, 16, 0, 1])),))), suffix)


def test_a_lossless_format_refuses_a_quality():
    with pytest.raises(TriptychError, match="no quality"):
        picture_bytes(Picture(SMALL), ".png", quality=50)


def test_jpeg_xl_without_access_to_the_library(monkeypatch):
    monkeypatch.setattr(jpegxl_writer, "libjxl", lambda: None)
    assert np.array_equal(read_picture(picture_bytes(Picture(SMALL), ".jxl", quality=100)), SMALL)
    assert psnr(SMALL, read_picture(picture_bytes(Picture(SMALL), ".jxl")).pixels, 255) > 30
    with pytest.raises(TriptychError, match="orientation"):
        picture_bytes(Picture(SMALL, None, Metadata(orientation=6)), ".jxl")


@pytest.mark.parametrize("encode", [slic.compress, smoe.encode])
@pytest.mark.parametrize("kind", ["PNG", "JPEG"])
def test_a_pillow_image_or_an_open_file_is_coded_as_its_file_is(encode, kind):
    data = tagged(kind)
    assert encode(Image.open(io.BytesIO(data))) == encode(io.BytesIO(data)) == encode(bytearray(data)) == encode(data)


def test_a_pillow_image_from_a_tiff_keeps_its_tags():
    metadata = read_picture(Image.open(io.BytesIO(saved(SMALL, "TIFF", tiffinfo={ARTIST: "An artist"})))).metadata
    assert read_directory(exif.without_prefix(metadata.exif)).text(ARTIST) == "An artist"


@pytest.mark.parametrize("source", [Image.new("CMYK", (4, 4)), Image.new("L", (11, 10)), io.StringIO("text"), 7, None])
def test_what_is_no_picture_is_refused(source):
    with pytest.raises(TriptychError):
        read_picture(source, max_pixels=100)


@pytest.mark.parametrize("options", [{}, {"progressive": True}, {"restart_marker_rows": 1}], ids=str)
@pytest.mark.parametrize("seed", range(4))
def test_a_trailer_straight_after_a_jpegs_coded_data_is_named(options, seed):
    data = saved(photo(), "JPEG", **options)
    trailer = b"\0\0\xe1\x08\x12\0\0\0Panorama_Shot_Info" + np.random.default_rng(seed).bytes(3000) + b"SEFT"
    with pytest.warns(TriptychWarning, match=f"{len(trailer):,} bytes after the picture") as warnings:
        assert np.array_equal(read_picture(data[:-2] + trailer), read_picture(data))
    assert len(warnings) == 1
    with pytest.raises(TriptychError, match="cut short"):
        read_picture(data[:-200])
