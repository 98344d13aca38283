"""What version 3 adds: exact storing, alpha by JPEG XL, sample ranges and more tiles, and the floor on SSIMULACRA 2."""

import dataclasses
import json

import imagecodecs
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from make_golden import GOLDEN
from samples import first_checkpoint, needs_data, photo, real_files, run_process, saved, with_chunk
from ssimulacra2.ssimulacra2 import compute_ssimulacra2

from triptych.base.errors import TriptychError, TriptychWarning
from triptych.codec import slic
from triptych.codec.common.sample_range import SampleRange, shrink, stretch
from triptych.codec.slic.bitstream import streams
from triptych.codec.slic.bitstream.network import latent_shape
from triptych.codec.slic.bitstream.versions import V3
from triptych.codec.slic.encoder.lossless import LosslessEncoder
from triptych.codec.slic.encoder.ssimulacra2 import ssimulacra2
from triptych.formats.container import read_container
from triptych.formats.fields import varint
from triptych.formats.picture import Metadata, Picture, psnr
from triptych.formats.picture_files import read_picture
from triptych.formats.pictures import jpegxl_samples


def kinds(data):
    return "".join(chunk.kind for chunk in read_container(data, "slic").chunks)


def text_page(height=96, width=160):
    """Return rows of a few coloured glyphs on white."""
    rng = np.random.default_rng(0)
    glyphs = np.pad(rng.random((6, 6, 6)) < 0.5, ((0, 0), (1, 1), (1, 1)))
    ink = glyphs[rng.integers(6, size=(height // 8, width // 8))].swapaxes(1, 2).reshape(height, width, 1)
    return np.where(ink, (200, 0, 40), 255).astype(np.uint8)


def soft_disc(height=96, width=128, radius=30):
    rows, columns = np.mgrid[:height, :width]
    return (255 * ((radius - np.hypot(rows - height / 2, columns - width / 2)) / 12).clip(0, 1)).astype(np.uint8)


def score_by_pypi(folder, original, decoded):
    (folder / "a.png").write_bytes(saved(original))
    (folder / "b.png").write_bytes(saved(decoded))
    return compute_ssimulacra2(folder / "a.png", folder / "b.png")


@given(st.integers(1, 9), st.integers(1, 9), st.integers(1, 4), st.sampled_from([np.uint8, np.uint16]))
def test_a_lossless_file_holds_any_picture_exactly(height, width, bands, dtype):
    samples = np.random.default_rng(height).integers(np.iinfo(dtype).max, size=(height, width, bands), dtype=dtype)
    samples[0, 0, -1] = 0  # The colour under a clear pixel must stay too.
    picture = Picture.of(samples, Metadata(orientation=6, xmp=b"<x/>"))
    decoded = slic.decompress(slic.compress(picture, lossless=True))
    assert np.array_equal(decoded, picture)
    assert (decoded.pixels.dtype, decoded.metadata) == (dtype, picture.metadata)


def test_text_is_stored_exactly_unless_that_is_forbidden():
    page = text_page()
    data, lossy = slic.compress(page), slic.compress(page, lossless=False)
    assert np.array_equal(slic.decompress(data), page)
    assert len(data) < len(lossy)
    assert kinds(lossy) == "QYU"
    assert read_container(slic.compress(page, checkpoint=first_checkpoint("slic")), "slic").header.version == 1


def test_a_photograph_is_not_even_tried(monkeypatch):
    monkeypatch.delattr(LosslessEncoder, "encode")
    assert kinds(slic.compress(photo())) == "QYU"
    assert kinds(slic.compress(np.where(soft_disc()[..., None], photo(), 255))) == "QYU"


def test_a_picture_is_stored_exactly_if_that_fits_the_ceiling_or_nothing_else_reaches_the_floor():
    exact = slic.compress(photo(), lossless=True)
    bpp = 8 * (len(exact) + 0.5) / photo()[..., 0].size
    assert slic.compress(photo(), bpp=bpp) == slic.compress(photo(), psnr=90) == exact
    assert slic.compress(photo(), ssimulacra2=100) == exact
    assert kinds(slic.compress(photo(), bpp=0.99 * bpp)) == "QYU"
    with pytest.warns(TriptychWarning, match="even the best quality scores"):
        assert kinds(slic.compress(photo(), ssimulacra2=99.9, lossless=False)) == "QYU"


@pytest.mark.parametrize(
    "options",
    [
        {"lossless": True, "quality": 50},
        {"lossless": True, "tune": "psnr"},
        {"ssimulacra2": 70, "psnr": 30},
        {"ssimulacra2": 101},
    ],
)
def test_options_that_make_no_sense_are_refused(options):
    with pytest.raises(TriptychError):
        slic.compress(photo(), **options)


def test_the_commands_store_exactly_and_say_so(run, here):
    run("slic compress photo.png --lossless")
    facts = json.loads(run("slic info photo.slic --json").stdout)
    assert (facts["lossless"], facts["checkpoint"], facts["version"]) == (True, None, 3)
    run("slic verify photo.slic")
    run("slic decompress photo.slic back.png")
    assert np.array_equal(read_picture(here / "back.png"), read_picture(here / "photo.png"))


@pytest.mark.parametrize(
    "other",
    [photo(8, 9), photo(8, 8)[..., 0], photo(8, 8) * np.uint16(257), np.dstack([photo(8, 8), soft_disc(8, 8, 3)])],
    ids=["size", "grey", "bits", "alpha"],
)
def test_a_codestream_of_another_picture_is_damage(other):
    data = slic.compress(photo(8, 8), lossless=True)
    with pytest.raises(TriptychError, match="damaged"):
        slic.decompress(with_chunk(data, "slic", "L", lambda _: jpegxl_samples.encode(np.atleast_3d(other))))


def test_soft_alpha_goes_through_jpeg_xl_and_stays_exact():
    picture = Picture(photo(), soft_disc(radius=45))
    new, old = (slic.compress(picture, checkpoint=checkpoint) for checkpoint in (None, first_checkpoint("slic")))
    assert len(read_container(new, "slic").one("A")) < len(read_container(old, "slic").one("A"))
    for data in (new, old):
        assert np.array_equal(slic.decompress(data).alpha, picture.alpha)


def test_invisible_colour_costs_next_to_nothing_on_request():
    alpha = np.zeros((256, 320), np.uint8)
    alpha[96:160, 128:192] = 255
    visible = alpha > 0
    noise = np.random.default_rng(0).integers(256, size=(256, 320, 3), dtype=np.uint8)
    picture = Picture(np.where(visible[..., None], photo(256, 320), noise), alpha)
    for options in ({"lossless": False}, {"lossless": True}):
        data = slic.compress(picture, drop_invisible=True, **options)
        assert len(data) < 1.25 * len(slic.compress(picture.pixels[96:160, 128:192], **options)) + 600
        assert np.array_equal(slic.decompress(data).alpha, alpha)
    assert np.array_equal(slic.decompress(data).pixels[visible], picture.pixels[visible])
    decoded = slic.decompress(slic.compress(picture, drop_invisible=True, psnr=36)).pixels
    assert 36 <= psnr(picture.pixels[visible], decoded[visible], 255) < 36.5
    assert not slic.decompress(slic.compress(Picture(noise, 0 * alpha), drop_invisible=True, psnr=36)).alpha.any()


@pytest.mark.parametrize(("low", "bits"), [(0, 10), (0, 14), (30000, 11)])
def test_few_bits_in_sixteen_are_coded_as_well_as_the_full_range(low, bits):
    peak = (1 << bits) - 1
    narrow = np.rint(photo() * (peak / 255)).astype(np.uint16)
    full = photo() * np.uint16(257)
    found, expected = (slic.decompress(slic.compress(each, quality=80)).pixels for each in (narrow + low, full))
    assert psnr(narrow + low, found, peak) == pytest.approx(psnr(full, expected, 65535), abs=0.5)
    decoded = slic.decompress(slic.compress(narrow + low, psnr=40 + 6 * (16 - bits))).pixels
    assert 0 <= psnr(narrow + low, decoded, 65535) - (40 + 6 * (16 - bits)) < 0.2


@given(st.integers(0, 65535), st.integers(0, 65535))
def test_shrinking_undoes_stretching(first, second):
    samples = np.linspace(first, second, 300).astype(np.uint16)[None]
    sample_range = SampleRange.of(samples)
    assert np.array_equal(shrink(stretch(samples, sample_range), sample_range), samples)


def test_what_version_2_lacks_is_refused_in_it():
    for source in (photo().astype(np.uint16), Picture(photo(), soft_disc(radius=45))):
        container = read_container(slic.compress(source, lossless=False), "slic")
        older = dataclasses.replace(container, header=dataclasses.replace(container.header, version=2))
        with pytest.raises(TriptychError):
            slic.decompress(older.to_bytes())


@pytest.mark.parametrize("size", [(3000, 4000), (4000, 3000), (2832, 4256), (1000, 12000), (4000, 6000)])
def test_twelve_megapixels_have_tiles_for_eight_threads(size):
    shape = latent_shape(*size)
    assert len(streams.stream_windows(shape, streams.choose_tile_rows(V3, shape))) == 8


def test_more_tiles_change_no_pixel(monkeypatch):
    whole = slic.compress(photo(400, 40))
    monkeypatch.setattr(streams, "_MIN_TILE_POSITIONS", 16)
    tiled = slic.compress(photo(400, 40))
    assert (kinds(whole).count("Y"), kinds(tiled).count("Y")) == (1, 4)
    assert np.array_equal(slic.decompress(tiled), slic.decompress(whole))
    with pytest.raises(TriptychError, match="damaged"):
        slic.decompress(with_chunk(tiled, "slic", "Q", lambda payload: payload[:-1] + varint(1)))


@pytest.mark.parametrize("shape", [(9, 15, 3), (57, 130), (131, 70, 3), (261, 259, 3)])
def test_the_quick_measure_agrees_with_pypis(tmp_path, shape):
    original = photo(*shape[:2]) if len(shape) == 3 else photo(*shape)[..., 1]
    decoded = slic.decompress(slic.compress(original, quality=25, lossless=False)).pixels
    expected = score_by_pypi(tmp_path, original, decoded)
    assert ssimulacra2(original, decoded) == pytest.approx(expected, abs=0.01)
    assert ssimulacra2(original * np.uint16(257), decoded * np.uint16(257)) == pytest.approx(expected, abs=0.01)
    assert ssimulacra2(original, original) == pytest.approx(100)


@pytest.mark.parametrize("floor", [60, 70, 85])
def test_a_score_is_met_from_above(tmp_path, floor):
    original = photo(192, 256)
    decoded = slic.decompress(slic.compress(original, ssimulacra2=floor)).pixels
    assert floor <= score_by_pypi(tmp_path, original, decoded) <= floor + 1


def test_a_picture_too_small_for_the_measure_is_still_coded():
    assert ssimulacra2(photo(3, 50), slic.decompress(slic.compress(photo(3, 50), ssimulacra2=80)).pixels) >= 80


def test_a_score_needs_no_torch(here):
    result = run_process("slic", "compress", "photo.png", "--ssimulacra2", "70", env={"PYTHONPROFILEIMPORTTIME": "1"})
    assert (here / "photo.slic").exists()
    assert b"ssimulacra2" in result.stderr
    assert b" torch" not in result.stderr


@pytest.mark.parametrize("result", sorted((GOLDEN / "slic-3").glob("*.png")), ids=lambda path: path.stem)
def test_golden_files_decode_as_they_first_did(result, path):
    coded = result.with_suffix("").read_bytes()
    picture, expected = slic.decompress(coded), read_picture(result)
    assert read_container(coded, "slic").header.version == 3
    assert np.abs(picture.pixels.astype(int) - expected.pixels).max() <= ("L" not in kinds(coded))
    assert np.array_equal(picture.alpha, expected.alpha)
    assert picture.metadata.orientation == expected.metadata.orientation


def test_no_golden_file_is_missing():
    assert len(list((GOLDEN / "slic-3").glob("*.png"))) == 8


@needs_data
@pytest.mark.slow
def test_no_screenshot_is_larger_than_its_lossless_jpeg_xl():
    for path in real_files("train/screen/*.png"):
        peer = imagecodecs.jpegxl_encode(read_picture(path).interleaved(), lossless=True, effort=7)
        assert len(slic.compress(path)) <= 1.02 * len(peer)
