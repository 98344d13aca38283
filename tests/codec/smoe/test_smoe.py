import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image
from samples import DATA, needs_data, photo

from triptych import kernels
from triptych.base.errors import TriptychError
from triptych.codec import smoe
from triptych.codec.common.chunks import SMOE_PROFILES
from triptych.codec.smoe.encoder.profiles import FrameEncoder
from triptych.evaluation.metrics import psnr
from triptych.evaluation.smoe_figure import edge_map
from triptych.formats.container import read_container
from triptych.formats.picture_files import read_picture
from triptych.models.smoe.network import SmoeNetwork
from triptych.models.smoe.settings import PRESETS

GREY = photo(256, 256)[..., 1]


def quality_of(pixels, **options):
    return psnr(pixels, smoe.decode(smoe.encode(pixels, **options)).pixels)


@given(
    st.integers(1, 70),
    st.integers(1, 70),
    st.booleans(),
    st.booleans(),
    st.floats(0, 100),
    st.sampled_from(SMOE_PROFILES),
)
def test_any_size_mode_quality_and_profile_comes_back(height, width, grey, deep, quality, profile):
    pixels = photo()[:height, :width, 1] if grey else photo()[:height, :width]
    pixels = pixels * np.uint16(257) if deep else pixels
    decoded = smoe.decode(smoe.encode(pixels, quality=quality, profile=profile)).pixels
    assert (decoded.shape, decoded.dtype) == (pixels.shape, pixels.dtype)
    assert psnr(pixels, decoded) > 14


@pytest.mark.parametrize("profile", SMOE_PROFILES)
def test_the_ceiling_is_met_and_quality_rises(profile):
    assert 0.97 * 1228 <= len(smoe.encode(GREY, bpp=0.15, profile=profile)) <= 1228
    assert (np.diff([quality_of(GREY, quality=quality, profile=profile) for quality in (0, 25, 50, 75)]) > 0).all()


def test_a_large_picture_is_sized_on_a_collage_and_coded_whole_at_most_twice(monkeypatch):
    attempts = []
    encode = FrameEncoder.encode

    def counted(self, quality, previous=None, resume=False):
        coded = encode(self, quality, previous, resume)
        attempts.append((coded.planes[0].shape, resume))
        return coded

    monkeypatch.setattr(FrameEncoder, "encode", counted)
    pixels = photo(1280, 1408)[..., 1]
    assert 0.975 * 0.1 <= 8 * len(smoe.encode(pixels, bpp=0.1, effort=2)) / pixels.size <= 0.1
    assert attempts[0] == ((256, 1024), False)
    assert attempts.count((pixels.shape, False)) <= 2


@pytest.mark.parametrize("profile", SMOE_PROFILES)
def test_every_path_codes_as_well_as_the_reference(build, profile):
    data = smoe.encode(photo(), profile=profile)
    with kernels.using(kernels.REFERENCE):
        expected = smoe.encode(photo(), profile=profile)
    assert len(data) == pytest.approx(len(expected), rel=0.02)
    qualities = [psnr(photo(), smoe.decode(each).pixels) for each in (data, expected)]
    assert qualities[0] == pytest.approx(qualities[1], abs=0.1)


def test_a_users_own_blocks_are_drawn_whatever_their_types():
    model = smoe.parameters(smoe.encode(photo()))[0]
    custom = smoe.Blocks(*(np.asfortranarray(array, array.dtype.kind + "8") for array in vars(model).values()))
    assert np.array_equal(smoe.draw_blocks(custom, 5), smoe.draw_blocks(model, 5))
    assert smoe.draw_blocks(smoe.fit_blocks(np.zeros((0, 16, 16)))).shape == (0, 16, 16)
    custom.counts[0] = 5
    with pytest.raises(TriptychError, match="count of kernels"):
        smoe.draw_blocks(custom)


def test_adaptive_beats_paper_and_effort_helps():
    plain = quality_of(GREY, bpp=0.15, profile="paper")
    assert quality_of(GREY, bpp=0.15) > plain + 1
    assert quality_of(GREY, bpp=0.15, profile="paper", effort=7) > plain


def test_the_container_adds_at_most_32_bytes():
    data = smoe.encode(photo(512, 512)[..., 1], bpp=0.08, profile="paper")
    assert len(data) - len(read_container(data, "smoe").one("T")) <= 32


def test_a_picture_of_several_tiles_comes_back():
    assert quality_of(photo(20, 3200), effort=1) > 25


@pytest.mark.parametrize("scale", [0.3, 0.5, 1.7, 4])
@pytest.mark.parametrize("profile", ["paper", "adaptive"])
def test_any_scale_shows_the_same_picture(scale, profile):
    data = smoe.encode(np.dstack([photo(), photo()[..., 0]]), profile=profile)
    scaled = smoe.decode(data, scale=scale)
    assert scaled.alpha.shape == scaled.pixels.shape[:2] == (round(96 * scale), round(128 * scale))
    resized = Image.fromarray(smoe.decode(data).pixels).resize((scaled.width, scaled.height), Image.Resampling.BICUBIC)
    assert psnr(np.asarray(resized), scaled.pixels) > 31


def test_a_scale_cannot_pass_the_pixel_limit():
    with pytest.raises(TriptychError, match="over the limit"):
        smoe.decode(smoe.encode(photo()), scale=64, max_pixels=1_000_000)


def test_the_parameters_draw_the_picture_by_the_papers_equations():
    data = smoe.encode(GREY, profile="paper")
    (blocks,), drawn = smoe.parameters(data), np.zeros(GREY.shape)
    points = np.stack(np.mgrid[:16, :16] + 0.5, 2)[:, :, None] / 16
    for index, ((top, left), count) in enumerate(zip(blocks.corners, blocks.counts, strict=True)):
        way = points - blocks.centres[index, :count]
        kernels = np.exp(-np.einsum("yxki,kij,yxkj->yxk", way, blocks.steering[index, :count], way))
        drawn[top : top + 16, left : left + 16] = kernels @ blocks.experts[index, :count] / kernels.sum(2)
    assert set(blocks.counts) == {1, 4}
    assert np.abs(drawn.clip(0, 255) - smoe.decode(data).pixels).max() < 0.51


def test_a_batch_of_blocks_is_fitted_and_its_gradient_is_the_models():
    blocks = GREY.reshape(16, 16, 16, 16).swapaxes(1, 2).reshape(-1, 16, 16)
    model = smoe.fit_blocks(blocks)
    assert np.square(smoe.draw_blocks(model) - blocks).mean() < 0.3 * blocks.var((1, 2)).mean()
    slopes = np.hypot(*np.gradient(smoe.draw_blocks(model, 16 * 9), 1 / 9, axis=(1, 2)))[:, 4::9, 4::9]
    assert np.abs(edge_map(model, (16, 16 * len(model))) - np.hstack(slopes)).max() < 0.02 * slopes.max()


def test_the_paper_preset_has_the_papers_size():
    assert round(sum(each.numel() for each in SmoeNetwork(PRESETS["paper"]).parameters()) / 1e6) == 69


@needs_data
@pytest.mark.parametrize(
    ("name", "bpp", "floor"),
    [("cameraman", 0.08, 26.69), ("cameraman", 0.09, 26.88), ("peppers", 0.14, 28.69), ("peppers", 0.17, 28.88)],
)
def test_the_paper_profile_meets_table_four(name, bpp, floor):
    pixels = read_picture(next(DATA.glob(f"grey/{name}*"))).pixels
    data = smoe.encode(pixels, bpp=bpp, profile="paper")
    assert 8 * len(data) <= bpp * pixels.size
    assert psnr(pixels, smoe.decode(data).pixels) >= floor


def test_ten_bits_in_sixteen_are_coded_as_well_as_the_full_range():
    def relative_error(factor):
        pixels = photo().astype(np.uint16) * factor
        return np.sqrt(np.mean((smoe.decode(smoe.encode(pixels)).pixels - pixels.astype(float)) ** 2)) / factor

    assert relative_error(4) < 1.06 * relative_error(257)
