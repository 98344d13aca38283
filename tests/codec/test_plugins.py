"""The plug-ins that open and save slic and smoe pictures in Pillow and imageio."""

import io
import os

import imageio.v2
import imageio.v3 as iio
import numpy as np
import pytest
from PIL import Image, ImageCms, ImageFile, ImageOps
from samples import pan, photo, saved, stream_bytes

from triptych.base.errors import TriptychError
from triptych.codec import plugins, slic, smoe
from triptych.formats.picture import Metadata, Picture, to_8_bits

API = {"slic": (slic.compress, slic.decompress), "smoe": (smoe.encode, smoe.decode)}
SMALL = photo(24, 40)
ICC = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
RGBA = np.dstack([SMALL, SMALL[..., 0]])
ARRAYS = {"L": SMALL[..., 0], "LA": RGBA[..., 2:], "RGB": SMALL, "RGBA": RGBA, "I;16": SMALL[..., 0] * np.uint16(257)}
pytestmark = pytest.mark.parametrize("codec", API)


@pytest.fixture(autouse=True)
def registered():
    plugins.register()


@pytest.mark.parametrize("mode", ARRAYS)
def test_bytes_and_pixels_equal_the_apis(here, codec, mode):
    encode, decode = API[codec]
    pixels = ARRAYS[mode]
    path = here / f"x.{codec}"
    expected = encode(pixels, quality=70)
    for write in (
        Image.fromarray(pixels).save,
        *(lambda *given, by=by, **options: by(*given, pixels, **options) for by in (iio.imwrite, imageio.v2.imwrite)),
    ):
        path.unlink(missing_ok=True)
        write(path, quality=70)
        assert path.read_bytes() == expected
    assert iio.imwrite("<bytes>", pixels, extension=f".{codec}", quality=70) == expected
    with Image.open(path) as image:
        assert (image.format, image.mode) == (codec.upper(), mode)
        for found in (image, iio.imread(path), iio.imread(expected), imageio.v2.imread(path)):
            assert np.array_equal(found, decode(expected))
    assert (iio.improps(path).shape, iio.improps(path).dtype) == (pixels.shape, pixels.dtype)


@pytest.mark.parametrize("kind", ["PNG", "JPEG"])
def test_a_files_metadata_goes_through_as_it_does_in_the_api(here, codec, kind):
    block = Image.Exif()
    block.update({274: 6, 315: "An artist"})
    source = saved(SMALL, kind, exif=block, icc_profile=ICC, dpi=(300, 300))
    Image.open(io.BytesIO(source)).save(f"x.{codec}")
    assert (here / f"x.{codec}").read_bytes() == API[codec][0](source)
    with Image.open(f"x.{codec}") as image:
        assert (image.info["icc_profile"], image.info["dpi"], image.getexif()[315]) == (ICC, (300, 300), "An artist")
        assert ImageOps.exif_transpose(image).size == (24, 40)
    facts = iio.immeta(f"x.{codec}")
    pixels = np.asarray(Image.open(io.BytesIO(source)))
    assert iio.imwrite("<bytes>", pixels, extension=f".{codec}", **facts) == API[codec][0](source)


def test_opening_reads_only_the_header(codec):
    class Counting(io.BytesIO):
        count = 0

        def read(self, size=-1):
            data = super().read(size)
            self.count += len(data)
            return data

    noise = np.random.default_rng(0).integers(256, size=(64, 64, 4), dtype=np.uint8)
    stream = Counting(API[codec][0](Picture.of(noise, Metadata(3)), quality=90))
    image = Image.open(stream)
    assert (image.size, image.mode, image.getexif()[274]) == ((64, 64), "RGBA", 3)
    assert stream.count < 80 and len(stream.getvalue()) > 4000


def test_deep_colour_is_whole_in_imageio_and_cut_with_a_warning_in_pillow(codec):
    data = API[codec][0](SMALL * np.uint16(257))
    deep = iio.imread(data)
    assert np.array_equal(deep, API[codec][1](data)) and deep.dtype == np.uint16
    with pytest.warns(UserWarning, match="only 8"):
        assert np.array_equal(Image.open(io.BytesIO(data)), to_8_bits(deep))


def test_what_cannot_be_done_is_an_os_error(here, codec):
    data = API[codec][0](SMALL)
    with pytest.raises(OSError, match="checksum"):
        Image.open(io.BytesIO(data[:-1] + bytes([data[-1] ^ 1]))).load()
    with pytest.raises(OSError, match="CMYK"):
        Image.new("CMYK", (4, 4)).save(f"x.{codec}")
    assert not (here / f"x.{codec}").exists()
    video = smoe.VideoFormat.of(16, 16, "mono")
    with pytest.raises(OSError, match="stream of frames"):
        Image.open(io.BytesIO(stream_bytes(video, pan(video, 1))))


def test_an_option_is_honoured_or_refused_by_name(codec):
    image = Image.fromarray(SMALL)
    stream = io.BytesIO()
    refused = {"subsampling": 0, "quality": "keep"} | ({"lossless": True} if codec == "smoe" else {"profile": "paper"})
    for name, value in refused.items():
        with pytest.raises(OSError, match=name):
            image.save(stream, codec, **{name: value})
    with pytest.raises(TriptychError, match="mode"):
        iio.imread(API[codec][0](SMALL), mode="L")
    image.save(stream, codec, optimize=True, lossless=codec == "slic")
    assert np.array_equal(Image.open(stream), SMALL) == (codec == "slic")


def test_verify_finds_damage(codec):
    data = API[codec][0](SMALL)
    Image.open(io.BytesIO(data)).verify()
    with pytest.raises(OSError, match="checksum"):
        Image.open(io.BytesIO(data[:-9] + bytes([data[-9] ^ 1]) + data[-8:])).verify()


def test_pillows_parser_takes_a_file_in_pieces(codec):
    data = API[codec][0](RGBA)
    parser = ImageFile.Parser()
    for start in range(0, len(data), 7):
        parser.feed(data[start : start + 7])
    assert np.array_equal(parser.close(), API[codec][1](data))


@pytest.mark.parametrize("buffering", [0, -1])
def test_imageio_reads_from_a_pipe(codec, buffering):
    def read_through_pipe(data, **options):
        reading, writing = os.pipe()
        os.write(writing, data)
        os.close(writing)
        with os.fdopen(reading, "rb", buffering) as pipe:
            return iio.imread(pipe, **options)

    data = API[codec][0](SMALL)
    if buffering:  # imageio's own plug-ins cannot read a pipe without a buffer.
        assert np.array_equal(read_through_pipe(saved(SMALL)), SMALL)
    options = {} if buffering else {"extension": f".{codec}"}
    assert np.array_equal(read_through_pipe(data, **options), API[codec][1](data))


def test_a_second_picture_in_one_file_is_refused(here, codec):
    with iio.imopen(f"x.{codec}", "w") as file:
        file.write(SMALL)
        with pytest.raises(TriptychError, match="one picture"):
            file.write(SMALL)
    assert (here / f"x.{codec}").read_bytes() == API[codec][0](SMALL)
