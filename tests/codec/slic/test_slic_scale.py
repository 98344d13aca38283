"""Decoding at a smaller size."""

import io

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from make_golden import GOLDEN
from PIL import Image
from samples import photo

from triptych.base.errors import TriptychError
from triptych.codec import plugins, slic
from triptych.codec.common.resizing import average_down, scale_shape
from triptych.codec.slic.transforms import Transforms
from triptych.formats.picture import Picture, psnr
from triptych.formats.picture_files import read_picture


@given(st.integers(1, 12), st.integers(1, 12), st.floats(0.01, 1))
def test_each_pixel_is_the_mean_of_its_area(height, width, scale):
    pixels = photo(height, width) * np.uint16(257)
    rows, columns = shape = scale_shape((height, width), scale)
    expected = pixels.repeat(rows, 0).repeat(columns, 1).reshape(rows, height, columns, width, 3).mean((1, 3))
    assert np.abs(average_down(pixels, shape) - expected).max() < 0.55


@pytest.mark.parametrize("size", [(192, 256), (101, 1203)])
def test_a_small_picture_is_near_the_full_one_averaged_down_and_needs_no_network(monkeypatch, size):
    data = slic.compress(photo(*size))
    full = slic.decompress(data).pixels
    assert np.array_equal(slic.decompress(data, scale=0.7), average_down(full, scale_shape(size, 0.7)))
    monkeypatch.delattr(Transforms, "synthesise")
    for scale in (0.5, 0.3, 0.25, 0.125, 0.03, 0.001):
        assert psnr(average_down(full, scale_shape(size, scale)), slic.decompress(data, scale=scale).pixels, 255) > 38


def test_coarse_detail_at_half_the_size_gets_the_networks():
    noise = np.random.default_rng(0).integers(256, size=(16, 16, 3), dtype=np.uint8).repeat(4, 0).repeat(4, 1)
    data = slic.compress(noise, quality=0, lossless=False)
    assert np.array_equal(slic.decompress(data, scale=0.5), average_down(slic.decompress(data).pixels, (32, 32)))


@pytest.mark.parametrize(
    "name",
    [
        *(f"{name}{version}" for name in ("colour", "grey-16-bit", "alpha-and-metadata") for version in ("", "-2")),
        "slic-3/ten-bits",
        "slic-3/lossless-alpha",
    ],
)
def test_every_kind_of_file_can_be_scaled(name):
    full, small = (slic.decompress(GOLDEN / f"{name}.slic", scale=scale) for scale in (1, 0.25))
    shape = scale_shape(full.pixels.shape[:2], 0.25)
    assert psnr(average_down(full.pixels, shape, full.alpha), small.pixels, full.pixels.max().item()) > 35
    assert small.metadata == full.metadata
    assert small.alpha is None if full.alpha is None else np.array_equal(small.alpha, average_down(full.alpha, shape))


def test_hidden_colour_does_not_bleed():
    alpha = np.tile(np.array([255, 0], np.uint8), (8, 4))
    small = slic.decompress(slic.compress(Picture(alpha, alpha), lossless=True), scale=0.5)
    assert (small.pixels == 255).all()


@pytest.mark.parametrize("scale", [0, 1.01, float("nan")])
def test_a_scale_out_of_range_is_refused(scale):
    with pytest.raises(TriptychError, match="scale"):
        slic.decompress(GOLDEN / "colour.slic", scale=scale)


def test_the_command_takes_a_scale(run, here):
    run("slic compress photo.png")
    run("slic decompress photo.slic small.png --scale 0.25")
    assert np.array_equal(read_picture(here / "small.png"), slic.decompress(here / "photo.slic", scale=0.25))


def test_pillows_thumbnail_decodes_a_draft(monkeypatch):
    plugins.register()
    data = slic.compress(photo(130, 171))
    expected = Image.fromarray(slic.decompress(data).pixels)
    expected.thumbnail((20, 20))
    monkeypatch.delattr(Transforms, "synthesise")
    image = Image.open(io.BytesIO(data))
    image.thumbnail((20, 20))
    assert psnr(np.asarray(expected), np.asarray(image), 255) > 35
    image = Image.open(io.BytesIO(data))
    assert image.draft("RGB", (100, 100)) is None
    assert image.draft("L", (40, 30)) == ("RGB", (0, 0, 43, 33))
    assert image.draft(None, (1, 1)) is None
    assert np.array_equal(image, slic.decompress(data, scale=0.25))
