import dataclasses

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from make_golden import GOLDEN
from samples import first_checkpoint, needs_data, photo, real_files, with_chunk

from triptych.base.errors import TriptychError, TriptychWarning
from triptych.codec import slic
from triptych.codec.common.weights import find_checkpoint
from triptych.codec.slic.bitstream.colour import to_yuv
from triptych.codec.slic.bitstream.network import load_network
from triptych.codec.slic.bitstream.setting import Setting
from triptych.codec.slic.bitstream.synthesis import synthesise
from triptych.codec.slic.encoder.analysis import analyse_in_bands
from triptych.codec.slic.encoder.candidates import PictureEncoder
from triptych.codec.slic.encoder.versions import load_branch_encoders
from triptych.codec.slic.torch_model import TorchModel
from triptych.codec.slic.transforms import Transforms
from triptych.evaluation.metrics import psnr, ssimulacra2
from triptych.formats.picture import Picture
from triptych.formats.picture_files import read_picture
from triptych.formats.slic_constants import STEP_CHANNEL
from triptych.models.slic.model_v1 import SlicModelV1
from triptych.models.slic.settings import PRESETS, SlicSettings
from triptych.training import synthetic


def round_trip(pixels, **options):
    data = slic.compress(pixels, lossless=False, **options)
    return len(data), slic.decompress(data).pixels


@given(st.integers(1, 70), st.integers(1, 70), st.booleans(), st.booleans(), st.floats(0, 100))
def test_any_size_mode_and_quality_comes_back(height, width, grey, deep, quality):
    pixels = photo()[:height, :width, 1] if grey else photo()[:height, :width]
    pixels = pixels * np.uint16(257) if deep else pixels
    _, decoded = round_trip(pixels, quality=quality)
    assert (decoded.shape, decoded.dtype) == (pixels.shape, pixels.dtype)
    assert psnr(pixels, decoded) > 20 + quality / 6


def test_size_and_quality_rise_steadily():
    sizes, pictures = zip(*(round_trip(photo(), quality=quality) for quality in range(0, 101, 10)), strict=True)
    assert (np.diff(sizes) > 0).all()
    assert (np.diff([psnr(photo(), each) for each in pictures]) > 0).all()


def test_targets_are_met():
    pixels = photo(192, 256)
    for bpp in (0.4, 1.5):
        assert 0.97 * bpp <= 8 * len(slic.compress(pixels, bpp=bpp)) / pixels[..., 0].size <= bpp
    assert 35 <= psnr(pixels, round_trip(pixels, psnr=35)[1]) < 35.2


def test_a_target_out_of_reach_gives_the_nearest_file_and_a_warning():
    with pytest.warns(TriptychWarning, match="even the smallest"):
        assert slic.compress(photo(), bpp=0.001) == slic.compress(photo(), quality=0)
    with pytest.warns(TriptychWarning, match="even the best"):
        assert slic.compress(photo(), psnr=90, lossless=False) == slic.compress(photo(), quality=100, tune="psnr")


@pytest.mark.parametrize(
    "options", [{"quality": 101}, {"quality": float("nan")}, {"bpp": 1, "psnr": 30}, {"effort": 0}, {"tune": "ssim"}]
)
def test_bad_arguments_are_refused(options):
    with pytest.raises(TriptychError):
        slic.compress(photo(), **options)


@pytest.mark.parametrize("colour", [(0, 0, 0), (255, 255, 255), (255, 0, 0), (0, 0, 255), (3, 2, 5), (120, 180, 90)])
@pytest.mark.parametrize("quality", [0, 60])
def test_a_flat_picture_stays_flat(colour, quality):
    _, decoded = round_trip(np.full((70, 90, 3), colour, np.uint8), quality=quality)
    assert (decoded == decoded[0, 0]).all()
    assert np.abs(decoded[0, 0] - np.array(colour)).max() <= (8 if quality == 0 else 2)


def test_text_and_colour_noise_survive_at_the_highest_quality():
    rng = np.random.default_rng(7)
    text, noise = synthetic.screenshot(128, rng), rng.integers(256, size=(64, 64, 3), dtype=np.uint8)
    assert psnr(text, round_trip(text, quality=100)[1]) > 36
    assert psnr(noise, round_trip(noise, quality=100)[1]) > 27


@pytest.mark.parametrize("checkpoint", [first_checkpoint("slic"), None], ids=["v1", "v2"])
def test_tiled_and_whole_transforms_agree(checkpoint):
    network = load_network(find_checkpoint("slic", checkpoint))
    pixels = photo(96, 700)
    setting = Setting.from_quality(50)
    matrix = network.colour_matrices[0]
    symbols = PictureEncoder(Transforms(network, "cpu"), Picture(pixels), []).encode(50).symbols
    tiled, whole = (
        synthesise(network.synthesis, network.settings.reach, matrix, symbols, setting, np.empty_like(pixels), side)
        for side in (12, 64)
    )
    assert np.abs(tiled.astype(int) - whole).max() <= 1

    branches = load_branch_encoders(network)
    analysis = [branch.analysis for branch in branches]
    reach = network.settings.analysis_reach
    tiled, whole = (next(analyse_in_bands(analysis, reach, matrix, pixels, setting, side))[1]() for side in (12, 64))
    if network.version.number == 1:
        for branch, expected in zip(branches, symbols, strict=True):
            assert (branch.quantise(tiled, setting) != expected).mean() < 1e-4
        return
    # A step map near a half may round either way, and would rescale all of its position's latents.
    assert np.abs(tiled[0] - whole[0])[..., STEP_CHANNEL].max() < 0.5
    tiled[0][..., STEP_CHANNEL] = whole[0][..., STEP_CHANNEL]
    # One changed symbol changes the trellis's whole path, so the latents are compared, in steps.
    for branch in branches:
        difference = branch.quantise.divide_by_steps(tiled, setting) - branch.quantise.divide_by_steps(whole, setting)
        assert np.abs(difference).mean() < 0.002


@pytest.mark.parametrize("name", [None, "own-slic", "own-slic-tuned"])
def test_the_networks_without_torch_agree_with_torch(name):
    """The torch side is also what a GPU runs."""
    network = load_network(find_checkpoint("slic", name and GOLDEN / f"{name}.safetensors"))
    model = TorchModel(network, "cpu")
    setting = Setting.from_quality(65, int(network.version.has_tunes))
    yuv = to_yuv(photo(), 112, 144)
    window = np.s_[1:7, 0:3]
    latents = []
    symbols = []
    for index, (encoder, planes) in enumerate(zip(load_branch_encoders(network), np.split(yuv, [1]), strict=True)):
        branch = (model.model.luma, model.model.chroma)[index]
        luma = yuv[:1] if index else None
        latents.append(model.analysis[index](planes, setting, luma, np.s_[0:7, 0:9]))
        assert encoder.analysis(planes, setting, luma, window) == pytest.approx(latents[index][window], abs=2e-4)
        symbols.append(encoder.quantise(latents, setting))
        hyper_latent = branch.entropy.hyper_latent(model.tensor(symbols[index]))[0].numpy()
        assert encoder.hyper_analysis(symbols[index]) == pytest.approx(hyper_latent, abs=0.501)
        expected = model.synthesis[index](symbols, setting, luma, window)
        assert network.synthesis[index](symbols, setting, luma, window) == pytest.approx(expected, abs=1e-4)


def test_a_search_that_starts_on_a_sample_meets_its_target(monkeypatch):
    monkeypatch.setattr("triptych.codec.slic.encoder.search._CROP_SIDE", 16)
    assert 0.975 * 0.5 <= 8 * len(slic.compress(photo(256, 256), bpp=0.5)) / 256**2 <= 0.5


def test_a_strip_of_several_streams_comes_back():
    pixels = photo(1, 6200)
    assert psnr(pixels, round_trip(pixels)[1]) > 30


@pytest.mark.parametrize(
    "pixels", [photo(256, 256), photo(128, 128)[..., 1], photo(16, 880)], ids=["colour", "grey", "tiled"]
)
@pytest.mark.parametrize(
    ("options", "measure"),
    [({"checkpoint": first_checkpoint("slic")}, psnr), ({"tune": "psnr"}, psnr), ({}, ssimulacra2)],
    ids=["first", "psnr", "perceptual"],
)
def test_a_higher_effort_is_better_than_a_slightly_larger_plain_file(pixels, options, measure):
    """In a smaller colour picture, SSIMULACRA 2 varies from file to file by more than the gain."""
    size, refined = round_trip(pixels, quality=40, effort=4, **options)
    larger = 1.02 * 8 * size / np.prod(pixels.shape[:2])
    assert measure(pixels, refined) > measure(pixels, round_trip(pixels, bpp=larger, **options)[1])


def test_a_model_without_context_codes_and_needs_its_checkpoint(tmp_path):
    settings = SlicSettings(*(dataclasses.replace(branch, context=False) for branch in PRESETS["standard"].branches))
    path = tmp_path / "own.safetensors"
    path.write_bytes(SlicModelV1(settings).checkpoint().to_bytes())
    with pytest.warns(TriptychWarning, match="opens only with"):
        data = slic.compress(photo(), checkpoint=path)
    assert psnr(photo(), slic.decompress(data, checkpoint=path).pixels) > 30
    with pytest.raises(TriptychError, match="needs the checkpoint"):
        slic.decompress(data)


def test_damage_behind_a_right_crc_is_caught():
    data = with_chunk(slic.compress(photo()), "slic", "Y", lambda stream: stream[:50] + b"x" + stream[51:])
    with pytest.raises(TriptychError, match="damaged"):
        slic.decompress(data)


def test_opaque_alpha_costs_nothing():
    assert slic.compress(Picture(photo(), np.full(photo().shape[:2], 255, np.uint8))) == slic.compress(photo())


@needs_data
@pytest.mark.slow
def test_kodak_spans_the_stated_range():
    pictures = [read_picture(path).pixels for path in real_files("kodak/*.png")]
    assert np.mean([8 * len(slic.compress(each, quality=0)) / each[..., 0].size for each in pictures]) <= 0.15
    assert np.mean([psnr(each, round_trip(each, quality=100)[1]) for each in pictures]) >= 42
