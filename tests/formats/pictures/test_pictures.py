"""Ordinary picture files: each comes back looking the same, or is refused by name."""

import io
import struct
import zlib

import imagecodecs
import numpy as np
import pytest
import tifffile
from PIL import Image, ImageCms, ImageOps
from samples import needs_data, photo, real_files, saved

from triptych.base.errors import TriptychError, TriptychWarning
from triptych.codec import slic, smoe
from triptych.evaluation.metrics import psnr
from triptych.formats.picture import Metadata, Picture, to_8_bits
from triptych.formats.picture_files import looks_like_picture, picture_bytes, read_picture
from triptych.formats.pictures import png

CODECS = {
    "slic": lambda source, **options: slic.decompress(slic.compress(source, quality=100, **options)),
    "smoe": lambda source, **options: smoe.decode(smoe.encode(source, quality=90, effort=1, **options)),
}
ICC = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
XMP = b'<x:xmpmeta xmlns:x="adobe:ns:meta/"/>'
SMALL = photo(24, 40)
RGBA = np.dstack([SMALL, SMALL[..., 0]])
DEEP = SMALL * np.uint16(256) + 77
REFUSED = {"anim.webp": "animation", "ball.png": "animation", "rgb32f_color.tiff": "floating-point"}
each_codec = pytest.mark.parametrize("codec", CODECS)


def exif_of(orientation):
    exif = Image.Exif()
    exif.update({274: orientation, 315: "\x1b[31m=1+1"})
    return exif


def shown(data):
    return np.asarray(ImageOps.exif_transpose(Image.open(io.BytesIO(data))).convert("RGB"))


def tiff(*pages, **options):
    stream = io.BytesIO()
    with tifffile.TiffWriter(stream) as writer:
        for page in pages:
            writer.write(page, **options)
    return stream.getvalue()


def jpeg_xl(pixels, **options):
    return imagecodecs.jpegxl_encode(pixels, lossless=True, **options)


EXACT = {
    "png with alpha": (lambda: saved(RGBA), RGBA),
    "16-bit png": (lambda: imagecodecs.png_encode(DEEP), DEEP),
    "webp": (lambda: saved(SMALL, "WEBP", lossless=True), SMALL),
    "bmp": (lambda: saved(SMALL, "BMP"), SMALL),
    "gif": (lambda: saved(SMALL[..., 0], "GIF", optimize=False), SMALL[..., 0]),
    "ppm": (lambda: saved(SMALL, "PPM"), SMALL),
    "text pgm": (lambda: b"P2 # remark\n2 1\n15\n0 15\n", np.array([[0, 255]], np.uint8)),
    "pbm": (lambda: saved(SMALL[..., 0] > 99, "PPM"), (SMALL[..., 0] > 99) * np.uint8(255)),
    "planar tiff": (lambda: tiff(DEEP.transpose(2, 0, 1), photometric="rgb", planarconfig="separate"), DEEP),
    "inverted tiff": (lambda: tiff(SMALL[..., 0], photometric="miniswhite"), 255 - SMALL[..., 0]),
    "jpeg xl": (lambda: jpeg_xl(RGBA), RGBA),
    "16-bit jpeg xl": (lambda: jpeg_xl(DEEP, usecontainer=True), DEEP),
    "10-bit jpeg xl": (
        lambda: jpeg_xl(np.array([[0, 341, 1023]], np.uint16), bitspersample=10),
        np.array([[0, 21845, 65535]], np.uint16),
    ),
}


@pytest.mark.parametrize("name", EXACT)
def test_files_are_read_exactly(name):
    make, expected = EXACT[name]
    pixels = np.asarray(read_picture(make()))
    assert pixels.dtype == expected.dtype and np.array_equal(pixels, expected)


@pytest.mark.parametrize(
    ("suffix", "pixels"),
    [(".png", RGBA), (".png", DEEP), (".TIF", RGBA), (".tiff", DEEP), (".ppm", DEEP), (".pgm", SMALL[..., 0])],
)
def test_files_are_written_exactly(suffix, pixels):
    data = picture_bytes(Picture.of(pixels), suffix)
    assert np.array_equal(read_picture(data), pixels)
    assert Image.open(io.BytesIO(data)).size == (40, 24)


@each_codec
@pytest.mark.parametrize("kind", ["PNG", "JPEG", "WEBP", "TIFF", "AVIF"])
def test_every_orientation_shows_the_right_way_up(codec, kind):
    for orientation in range(1, 9):
        source = saved(SMALL, kind, exif=exif_of(orientation))
        picture = CODECS[codec](source, strip=orientation % 2 == 0)
        for suffix in (".png", ".jpg", ".tif"):
            assert psnr(shown(source), shown(picture_bytes(picture, suffix))) > 27


@pytest.mark.parametrize("shape", [(1, 1, 1), (700, 1, 2), (3, 50_000, 3), (300, 301, 4)])
@pytest.mark.parametrize("kind", [np.uint8, np.uint16])
def test_a_png_of_any_number_of_strips_is_one_whole_stream(shape, kind):
    pixels = np.random.default_rng(0).integers(np.iinfo(kind).max, size=shape, dtype=kind)
    data = picture_bytes(Picture.of(pixels))
    stream = b"".join(payload for name, payload, _ in png._chunks(data) if name == b"IDAT")
    assert len(zlib.decompress(stream)) == pixels.nbytes + len(pixels)
    assert np.array_equal(np.atleast_3d(imagecodecs.png_decode(data)), pixels)


def test_a_jpeg_xl_keeps_its_orientation_and_colour_space():
    source = saved(SMALL, "JPEG", exif=exif_of(6), xmp=XMP)
    picture = read_picture(imagecodecs.jpegxl_encode_jpeg(source))
    assert psnr(shown(source), shown(picture_bytes(picture))) > 35
    assert (picture.metadata.xmp, picture.metadata.icc) == (XMP, b"")
    tagged = imagecodecs.jpegxl_encode_jpeg(saved(SMALL, "JPEG", icc_profile=ICC))
    assert read_picture(tagged).metadata.icc == ICC


@each_codec
@pytest.mark.parametrize("kind", ["PNG", "JPEG", "WEBP"])
def test_metadata_comes_back_unchanged_and_strip_keeps_the_look(codec, kind):
    source = saved(SMALL, kind, exif=exif_of(6), icc_profile=ICC, xmp=XMP)
    metadata = read_picture(source).metadata
    assert (metadata.orientation, metadata.icc, metadata.exif) == (6, ICC, exif_of(6).tobytes()[6:])
    for suffix in (".png", ".jpg"):
        assert read_picture(picture_bytes(CODECS[codec](source), suffix)).metadata == metadata
    assert CODECS[codec](source, strip=True).metadata == Metadata(6, ICC)
    assert CODECS[codec](saved(SMALL, kind)).metadata == Metadata()


@each_codec
def test_alpha_is_exact_and_gamma_is_kept(codec):
    picture = Picture(DEEP, DEEP[..., 2], Metadata(colour_chunks=((b"gAMA", struct.pack(">I", 100_000)),), xmp=XMP))
    back = read_picture(picture_bytes(CODECS[codec](picture_bytes(picture))))
    assert np.array_equal(back.alpha, picture.alpha)
    assert back.metadata == picture.metadata


@pytest.mark.parametrize(
    ("picture", "suffix", "words"),
    [
        (Picture.of(RGBA), ".jpg", "alpha"),
        (Picture(SMALL, metadata=Metadata(icc=ICC)), ".ppm", "profile"),
        (Picture(SMALL, metadata=Metadata(3)), ".ppm", "orientation"),
        (Picture(SMALL), ".gif", "cannot be written"),
    ],
)
def test_an_output_that_would_lose_something_is_refused(picture, suffix, words):
    with pytest.raises(TriptychError, match=words):
        picture_bytes(picture, suffix)


def moving(kind):
    return saved(SMALL, kind, save_all=True, append_images=[Image.fromarray(255 - SMALL)])


def giant_png():
    header = png.chunk(b"IHDR", struct.pack(">IIBBBBB", 60_000, 60_000, 8, 2, 0, 0, 0))
    return png.SIGNATURE + header + png.chunk(b"IDAT", zlib.compress(b"\0")) + png.chunk(b"IEND", b"")


@pytest.mark.parametrize(
    ("make", "words"),
    [
        *((lambda kind=kind: moving(kind), "animation") for kind in ("PNG", "GIF", "WEBP", "AVIF")),
        (lambda: jpeg_xl(np.stack([SMALL, SMALL])), "animation"),
        (lambda: tiff(SMALL, SMALL), "several pages"),
        (lambda: tiff(SMALL.astype(np.float32), photometric="rgb"), "floating-point"),
        (lambda: jpeg_xl(SMALL.astype(np.float32)), "floating-point"),
        (lambda: b"\0\0\0\x18ftypheic\0\0\0\0mif1heic", "HEIC"),
        (lambda: tiff(SMALL, photometric="cielab"), "CIELAB"),
        (lambda: b"just some words", "not a picture"),
        (lambda: b"", "not a picture"),
        (lambda: saved(photo(), "JPEG")[:-300], "cannot be decoded"),
        (lambda: saved(photo())[:-300], "damaged"),
        (giant_png, "over the limit"),
        (lambda: b"P6 60000 60000 255 ", "over the limit"),
    ],
)
def test_what_cannot_be_coded_is_refused_by_name(make, words):
    with pytest.raises(TriptychError, match=words):
        read_picture(make())


def test_a_jpeg_with_a_preview_is_an_ordinary_picture():
    with pytest.warns(TriptychWarning, match="previews"):
        assert psnr(SMALL, read_picture(moving("MPO")).pixels) > 30


def test_cmyk_is_converted_with_a_warning():
    stream = io.BytesIO()
    Image.fromarray(SMALL).convert("CMYK").save(stream, "JPEG", quality=95)
    with pytest.warns(TriptychWarning, match="CMYK"):
        assert psnr(SMALL, read_picture(stream.getvalue()).pixels) > 35


def as_pillow_sees_it(path):
    image = Image.open(path)
    if image.mode == "CMYK" and (icc := image.info.get("icc_profile")):
        image = ImageCms.profileToProfile(image, io.BytesIO(icc), ImageCms.createProfile("sRGB"), outputMode="RGB")
    return np.asarray((Image.fromarray(to_8_bits(np.asarray(image))) if image.mode == "I;16" else image).convert("RGB"))


@needs_data
@pytest.mark.parametrize(
    "path", [path for path in real_files("formats/*/*") if looks_like_picture(path)], ids=lambda path: path.name
)
def test_real_files_are_right_or_refused_by_name(path):
    if path.name in REFUSED:
        with pytest.raises(TriptychError, match=REFUSED[path.name]):
            read_picture(path)
        return
    picture = read_picture(path)
    image = Image.open(path)
    assert np.abs(picture.rgb8().astype(int) - as_pillow_sees_it(path)).max() <= 1
    assert picture.metadata.orientation == image.getexif().get(274, 1)
    assert picture.metadata.icc == (image.info.get("icc_profile") or b"") or image.mode == "CMYK"
    assert picture.channels == 1 or image.mode not in ("1", "L", "LA", "I;16")
    assert picture.alpha is not None or not path.name.startswith(
        ("tb", "basn4", "basn6", "basi4", "basi6", "lossy_alpha")
    )
    window = np.s_[:96, :96]
    part = Picture(picture.pixels[window], None if picture.alpha is None else picture.alpha[window], picture.metadata)
    for codec, floor in (("slic", 30), ("smoe", 13)):
        back = read_picture(picture_bytes(CODECS[codec](part)))
        assert (back.pixels.shape, back.bits, back.metadata) == (part.pixels.shape, part.bits, part.metadata)
        assert np.array_equal(back.alpha, part.alpha) or (part.alpha == part.peak).all()
        assert psnr(part.pixels, back.pixels) > floor
