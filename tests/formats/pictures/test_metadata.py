"""Resolution, descriptions and colour spaces, from and to every format that holds them. What is lost is named."""

import io
import struct
import sys
import warnings

import imagecodecs
import numpy as np
import pillow_heif
import pytest
import tifffile
from PIL import Image, ImageCms, PngImagePlugin
from samples import apart, photo, saved

from triptych.base.errors import TriptychError, TriptychWarning
from triptych.codec import smoe
from triptych.formats import exif
from triptych.formats.jpeg_markers import END_OF_IMAGE
from triptych.formats.picture import Metadata, Picture
from triptych.formats.picture_files import picture_bytes, read_picture
from triptych.formats.pictures import jpegxl, png

SMALL = photo(24, 40)
JPEG = saved(SMALL, "JPEG")
OUTPUTS = pytest.mark.parametrize("suffix", [".png", ".jpg", ".tif"])
ICC = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
IPTC = b"\x1c\x02\x78\x00\x07Caption"
ARTIST = 315
DATE_TAKEN = 36867
EXIF = 34665
INTEROPERABILITY = 40965


def through(source, suffix=".png", **options):
    """Coded, decoded and written."""
    return picture_bytes(smoe.decode(smoe.encode(source, effort=1, **options)), suffix)


def opened(data):
    image = Image.open(io.BytesIO(data))
    image.load()
    return image


def tiff(pixels=SMALL, **options):
    stream = io.BytesIO()
    tifffile.imwrite(stream, pixels, **{"photometric": "rgb", "metadata": None} | options)
    return stream.getvalue()


def segment(marker, payload):
    return struct.pack(">BBH", 0xFF, marker, len(payload) + 2) + payload


def jpeg_with(*segments, trailer=b""):
    return JPEG[:20] + b"".join(segments) + JPEG[20:] + trailer


def png_with(*chunks, trailer=b""):
    data = saved(SMALL)
    return data[:33] + b"".join(png.chunk(*each) for each in chunks) + data[33:] + trailer


def exif_of(tags):
    block = Image.Exif()
    block.update(tags)
    return block


def remarks(function, *arguments):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", TriptychWarning)
        function(*arguments)
    return "; ".join(str(each.message) for each in caught if each.category is TriptychWarning)


def heic(pixels, mode="RGB", **options):
    stream = io.BytesIO()
    pillow_heif.from_bytes(mode, pixels.shape[1::-1], pixels.tobytes()).save(stream, quality=-1, chroma=444, **options)
    return stream.getvalue()


DPI = {
    "jpeg": lambda: saved(SMALL, "JPEG", dpi=(600, 300)),
    "jpeg's exif": lambda: saved(SMALL, "JPEG", exif=exif_of({282: 600, 283: 300, 296: 2})),
    "webp's exif": lambda: saved(SMALL, "WEBP", exif=exif_of({282: 600, 283: 300, 296: 2})),
    "png": lambda: saved(SMALL, dpi=(600, 300)),
    "bmp": lambda: saved(SMALL, "BMP", dpi=(600, 300)),
    "tiff": lambda: tiff(resolution=(600, 300)),
    "big-endian bigtiff": lambda: tiff(resolution=(600, 300), bigtiff=True, byteorder=">"),
    "tiff in centimetres": lambda: tiff(resolution=(236.22, 118.11), resolutionunit="CENTIMETER"),
}


@OUTPUTS
@pytest.mark.parametrize("name", DPI)
def test_the_resolution_survives_even_strip(name, suffix):
    for strip in (False, True):
        assert opened(through(DPI[name](), suffix, strip=strip)).info["dpi"] == pytest.approx((600, 300), abs=0.01)


def test_pixels_that_are_not_square_stay_so():
    source = png_with((b"pHYs", struct.pack(">IIB", 2, 1, 0)))
    assert opened(through(through(source, ".tif"), ".jpg")).info["jfif_density"] == (2, 1)


@OUTPUTS
@pytest.mark.parametrize("options", [{}, {"bigtiff": True}, {"bigtiff": True, "byteorder": ">"}], ids=str)
def test_a_tiffs_descriptions_survive(options, suffix):
    tags = [(ARTIST, "s", 0, "An artist"), (269, "s", 0, "A document"), (33723, 7, len(IPTC), IPTC)]
    back = read_picture(through(source := tiff(extratags=tags, **options), suffix))
    assert remarks(read_picture, source) == ""
    assert (opened(picture_bytes(back)).getexif()[ARTIST], opened(picture_bytes(back)).getexif()[269]) == (
        "An artist",
        "A document",
    )
    assert opened(picture_bytes(back, ".jpg")).info["photoshop"][0x404] == IPTC


def test_a_bigtiffs_exif_survives():
    source = saved(SMALL, "TIFF", big_tiff=True, tiffinfo={EXIF: {DATE_TAKEN: "2020:01:02 03:04:05"}})
    assert source[2] == 43
    assert opened(through(source, ".jpg")).getexif().get_ifd(EXIF)[DATE_TAKEN] == "2020:01:02 03:04:05"


def test_comments_and_a_pngs_texts_go_where_each_format_has_room():
    assert opened(through(saved(SMALL, "JPEG", comment="Grüße".encode()))).text["Comment"] == "Grüße"
    texts = PngImagePlugin.PngInfo()
    for keyword, text in {"Author": "An artist", "Comment": "1 1\n255", "Mood": "calm"}.items():
        texts.add_text(keyword, text, zip=keyword == "Author")
    picture = read_picture(saved(SMALL, pnginfo=texts))
    assert "'Mood'" in remarks(picture_bytes, picture, ".jpg") and "'Mood'" in remarks(picture_bytes, picture, ".tif")
    jpeg = opened(picture_bytes(picture, ".jpg"))
    tagged = opened(picture_bytes(picture, ".tif"))
    assert (jpeg.getexif()[ARTIST], jpeg.info["comment"]) == ("An artist", b"1 1\n255")
    assert (tagged.tag_v2[ARTIST], tagged.tag_v2[270]) == ("An artist", "1 1\n255")
    assert np.array_equal(opened(picture_bytes(picture, ".ppm")), SMALL)


def in_srgb(data, pixels=SMALL):
    """What a colour-managed viewer would make of `pixels` in that file."""
    profile = io.BytesIO(opened(data).info["icc_profile"])
    image = ImageCms.profileToProfile(
        Image.fromarray(pixels), profile, ImageCms.createProfile("sRGB"), outputMode="RGB"
    )
    return np.asarray(image)


def adobe_jpeg():
    return saved(SMALL, "JPEG", exif=exif_of({ARTIST: "An artist", EXIF: {40961: 65535, INTEROPERABILITY: {1: "R03"}}}))


@pytest.mark.parametrize("strip", [False, True])
def test_a_cameras_adobe_rgb_stays_adobe_rgb(strip):
    block = opened(through(adobe_jpeg(), ".jpg", strip=strip)).getexif()
    assert (block.get_ifd(EXIF)[40961], block.get_ifd(INTEROPERABILITY)[1], ARTIST in block) == (
        65535,
        "R03",
        not strip,
    )
    expected = in_srgb(saved(SMALL, icc_profile=imagecodecs.cms_profile("adobergb")))
    for suffix in (".png", ".tif"):
        assert apart(in_srgb(through(adobe_jpeg(), suffix, strip=strip)), expected) <= 1
    with pytest.raises(TriptychError, match="colour"):
        through(adobe_jpeg(), ".ppm", strip=strip)


@pytest.mark.parametrize("suffix", [".jpg", ".tif"])
def test_a_pngs_colour_chunks_become_a_profile(suffix):
    grey = np.full((1, 1, 3), 55, np.uint8)
    assert apart(in_srgb(through(png_with((b"gAMA", struct.pack(">I", 100_000))), suffix), grey), grey + 73) <= 1
    assert (
        "icc_profile"
        in opened(through(Picture(SMALL[..., 0], None, Metadata(colour_chunks=((b"gAMA", b"\0\1\0\0"),))), suffix)).info
    )
    # Display P3's way to say sRGB's pure red.
    red = in_srgb(through(png_with((b"cICP", bytes([12, 13, 0, 1]))), suffix), np.array([[[234, 51, 35]]], np.uint8))
    assert apart(red, np.array([[[255, 0, 0]]], np.uint8)) <= 3
    assert "icc_profile" not in opened(through(png_with((b"gAMA", struct.pack(">I", 45455))), suffix)).info
    with pytest.raises(TriptychError, match="colour space"):
        through(png_with((b"cICP", bytes([9, 16, 0, 1]))), suffix)


def test_a_tiffs_chromaticities_survive():
    white = [3127, 10000, 3290, 10000]
    primaries = [64, 100, 33, 100, 21, 100, 71, 100, 15, 100, 6, 100]
    source = tiff(extratags=[(318, 5, 2, white), (319, 5, 6, primaries)])
    assert opened(through(source)).info["chromaticity"] == (0.3127, 0.329, 0.64, 0.33, 0.21, 0.71, 0.15, 0.06)


VIDEO = b"\0\0\0\x18ftypmp42" + bytes(range(200))
LOSSES = {
    "video": lambda: jpeg_with(trailer=VIDEO),
    "gain map), a motion photo's video": lambda: jpeg_with(segment(0xE2, b"MPF\0data"), trailer=JPEG + VIDEO),
    "9 bytes after": lambda: jpeg_with(trailer=b"some more"),
    "content credentials": lambda: jpeg_with(segment(0xEB, b"JP\0\1jumb")),
    "APP6 segment (GoPro)": lambda: jpeg_with(segment(0xE6, b"GoPro\0\1")),
    "Photoshop records": lambda: jpeg_with(segment(0xED, b"Photoshop 3.0\x008BIM\x07\xd0\0\0\0\0\0\2ab")),
    "binary comment": lambda: jpeg_with(segment(0xFE, b"a\0b")),
    "PNG chunk prVt": lambda: png_with((b"prVt", b"1")),
    "4 bytes after": lambda: png_with(trailer=b"more"),
    "TIFF tag 65000": lambda: tiff(extratags=[(65000, "s", 0, "private")]),
    "neither colour nor alpha": lambda: tiff(np.dstack([SMALL, SMALL[..., 0]]), extrasamples=[0]),
    "5 bytes after": lambda: saved(SMALL, "WEBP") + b"extra",
    "the box abcd": lambda: imagecodecs.jpegxl_encode(SMALL, usecontainer=True) + b"\0\0\0\x09abcd1",
}


@pytest.mark.parametrize("words", LOSSES)
def test_what_is_left_out_is_named(words):
    assert words in remarks(read_picture, LOSSES[words]())


@pytest.mark.parametrize("kind", ["JPEG", "PNG", "TIFF", "WEBP", "AVIF", "BMP", "GIF", "PPM"])
def test_a_plain_file_gives_no_warning(kind):
    for suffix in (".png", ".jpg", ".tif"):
        assert remarks(through, saved(SMALL, kind), suffix) == ""


@pytest.mark.parametrize("options", [{}, {"progressive": True}, {"restart_marker_blocks": 2}], ids=str)
@pytest.mark.parametrize(
    "ending", [b"", bytes(99), b"\xff", b"Image_UTC_Data" * 9 + b"SEFT", b"x\xff\xc4\xff\xff" + JPEG]
)
def test_a_jpeg_whose_pixels_are_all_there_is_read_whatever_its_ending(ending, options):
    whole = saved(SMALL, "JPEG", **options)
    assert np.array_equal(read_picture(whole.removesuffix(END_OF_IMAGE) + ending), read_picture(whole))


GREY = SMALL[..., 1]
DEEP = SMALL * np.uint16(256) + 77
RAMP = np.arange(256, dtype=np.uint16)
LAYOUTS = {
    "tiles of planes": (lambda: tiff(DEEP.transpose(2, 0, 1), planarconfig="separate", tile=(16, 16)), DEEP),
    "alpha behind another channel": (
        lambda: tiff(np.dstack([SMALL, GREY, 255 - GREY]), extrasamples=[0, 2], planarconfig="contig"),
        np.dstack([SMALL, 255 - GREY]),
    ),
    "premultiplied": (
        lambda: tiff(np.array([[[10, 20, 30, 51]]], np.uint8), extrasamples=[1]),
        np.array([[[50, 100, 150, 51]]], np.uint8),
    ),
    "a palette of 8 bits": (lambda: tiff(GREY, photometric="palette", colormap=[RAMP] * 3), np.dstack([GREY] * 3)),
    "a palette shifted up": (
        lambda: tiff(GREY, photometric="palette", colormap=[RAMP << 8] * 3),
        np.dstack([GREY] * 3),
    ),
    "a palette of 16 bits": (
        lambda: tiff(GREY, photometric="palette", colormap=[RAMP * 200] * 3),
        np.dstack([GREY] * 3) * np.uint16(200),
    ),
    "12 bits": (
        lambda: tiff(np.array([[0, 1365, 4095]], np.uint16), photometric="minisblack", bitspersample=12),
        np.array([[0, 21845, 65535]], np.uint16),
    ),
    "a fax": (lambda: saved(GREY > 99, "TIFF", compression="group4"), (GREY > 99) * np.uint8(255)),
    "RGB as JPEG": (lambda: saved(SMALL, "TIFF", compression="jpeg", quality=100), SMALL),
    "YCbCr as JPEG": (lambda: tiff(compression="jpeg", compressionargs={"level": 100}, subsampling=(1, 1)), SMALL),
    "planes of RGB as JPEG": (
        lambda: tiff(
            SMALL.transpose(2, 0, 1), planarconfig="separate", compression="jpeg", compressionargs={"level": 100}
        ),
        SMALL,
    ),
    "JPEG 2000": (lambda: tiff(compression="jpeg2000"), SMALL),
}


@pytest.mark.parametrize("name", LAYOUTS)
def test_tiff_layouts_are_read_right(name):
    make, expected = LAYOUTS[name]
    assert apart(np.asarray(read_picture(make())), expected) <= 4 * name.endswith("as JPEG")


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: tiff(photometric="ycbcr"), "YCBCR"),
        (
            lambda: tiff(SMALL.transpose(2, 0, 1), photometric="ycbcr", planarconfig="separate", compression="jpeg"),
            "YCBCR",
        ),
        (lambda: tiff(np.dstack([SMALL, GREY]), photometric="separated", extratags=[(332, "H", 1, 2)]), "inks"),
        (
            lambda: tiff(np.stack([GREY, GREY]), photometric="minisblack", imagej=True, truncate=True, metadata={}),
            "pages",
        ),
        (lambda: tiff(GREY.astype(np.int16), photometric="minisblack"), "signed"),
    ],
)
def test_other_tiffs_are_refused_by_name(make, words):
    with pytest.raises(TriptychError, match=words):
        read_picture(make())


@pytest.mark.parametrize("orientation", [1, 3, 6, 7])
def test_a_heic_comes_upright_with_its_profile(orientation):
    pixels = photo(64, 96)
    block = exif_of({274: orientation, ARTIST: "An artist"}).tobytes()
    picture = read_picture(heic(pixels, exif=block, icc_profile=ICC))
    upright = {1: pixels, 3: np.rot90(pixels, 2), 6: np.rot90(pixels, -1), 7: np.rot90(pixels, 2).swapaxes(0, 1)}
    assert apart(picture.pixels, upright[orientation]) <= 2
    assert (picture.metadata.orientation, exif.orientation_of(picture.metadata.exif), picture.metadata.icc) == (
        1,
        1,
        ICC,
    )
    assert opened(picture_bytes(picture)).getexif()[ARTIST] == "An artist"


def test_a_heic_keeps_its_depth_and_its_colour_codes():
    deep = photo(64, 96) * np.uint16(257)
    picture = read_picture(heic(deep, "RGB;16", color_primaries=9, transfer_characteristics=18))
    assert apart(picture.pixels, deep) <= 256
    assert picture.metadata.colour_chunks == ((b"cICP", bytes([9, 18, 0, 1])),)


def test_without_its_extra_a_heic_is_refused_by_that_name(monkeypatch):
    source = heic(photo(64, 96))
    monkeypatch.setitem(sys.modules, "pillow_heif", None)
    with pytest.raises(TriptychError, match=r"triptych-codecs\[heic\]"):
        read_picture(source)


def test_jpeg_xl_is_read_without_libjxls_symbols(monkeypatch):
    monkeypatch.setattr(jpegxl, "libjxl", lambda: None)
    assert np.array_equal(read_picture(imagecodecs.jpegxl_encode(SMALL, lossless=True)), SMALL)
    linear = read_picture(imagecodecs.jpegxl_encode(DEEP, lossless=True))  # imagecodecs takes 16 bits for linear light.
    assert np.array_equal(linear, DEEP) and linear.metadata.colour_chunks == ((b"cICP", bytes([1, 8, 0, 1])),)
    turned = imagecodecs.jpegxl_encode_jpeg(saved(SMALL, "JPEG", icc_profile=ICC, exif=exif_of({274: 6})))
    assert (read_picture(turned).metadata.icc, read_picture(turned).metadata.orientation) == (ICC, 6)


def test_jpeg_xls_custom_primaries_are_read_without_libjxls_symbols(monkeypatch):
    monkeypatch.setattr(jpegxl, "libjxl", lambda: None)
    # Four pixels of one colour, which cjxl 0.7 coded from a PNG with ProPhoto's gamma and chromaticities.
    header = "ff0a0810102084cca890e12588bd66a16200706f0a5a9ac077046400842ca682"
    picture = read_picture(bytes.fromhex(header + "0802010048004b188b15c209635cf8f9007be3588c0a4e05"))
    chunks = dict(picture.metadata.colour_chunks)
    assert (picture.pixels == (200, 90, 30)).all() and chunks[b"gAMA"] == struct.pack(">I", 55556)
    assert struct.unpack(">8I", chunks[b"cHRM"]) == (34570, 35850, 73470, 26530, 15960, 84040, 3660, 10)
