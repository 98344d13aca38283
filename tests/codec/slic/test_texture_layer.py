"""The texture layer on its own: its decoder against torch, its noise, its tiles and its chunk."""

import numpy as np
import pytest
import torch
from samples import apart, photo

from triptych.base.errors import TriptychError
from triptych.codec.slic.bitstream import texture
from triptych.codec.slic.bitstream.texture import DecodedPicture, TextureSynthesis, planes_in
from triptych.codec.slic.bitstream.texture_chunk import add_texture
from triptych.codec.slic.bitstream.texture_noise import block_noise
from triptych.codec.slic.encoder.texture import SideAnalysis, texture_payload
from triptych.formats.slic_constants import RGB_TO_YUV
from triptych.formats.texture_constants import TextureSettings
from triptych.models.slic.texture import TextureInputs, TextureModel, describe_blocks
from triptych.models.texture_distance import local_statistics
from triptych.models.weights import load_weights


@pytest.fixture(scope="module")
def model():
    """A model whose random weights make every one of its paths count."""
    torch.manual_seed(0)
    model = TextureModel(TextureSettings(block_width=16, cell_width=8)).eval().requires_grad_(False)
    model.head.weight *= 20
    model.analysis.head.weight *= 4
    load_weights(model, model.checkpoint().tensors)
    return model


def decoded_picture(height, width):
    rng = np.random.default_rng(0)
    blocks = -(-height // 16), -(-width // 16)
    symbols = rng.integers(-3, 4, (*blocks, 2)).astype(np.int16)
    scales = rng.integers(40, size=(*blocks, 72)).astype(np.uint8)
    return DecodedPicture(photo(height, width) // 8 * 8, -0.4, symbols, scales)


def as_batch(array):
    return torch.tensor(array, dtype=torch.float32).permute(2, 0, 1)[None]


@pytest.mark.parametrize("shape", [(75, 110), (1, 1)])
def test_encoder_and_decoder_agree_with_torch(model, path, shape):
    source, picture = photo(*shape), decoded_picture(*shape)
    everywhere = tuple(slice(0, length) for length in picture.blocks_shape)
    planes = torch.tensor(planes_in(picture.pixels, everywhere))[None]
    step_map = as_batch(picture.luma_symbols[..., 1:])
    inputs = TextureInputs(planes, torch.full((1, 1, 1, 1), -0.4), step_map, as_batch(picture.scale_indices))
    blocks = describe_blocks(inputs)
    latent = model.analysis(torch.tensor(planes_in(source, everywhere))[None, :1], planes[:, :1], blocks)
    assert np.abs(SideAnalysis(model.checkpoint())(source, picture) - latent[0].permute(1, 2, 0).numpy()).max() < 0.01

    textured = model.synthesise(inputs, blocks, latent.round(), as_batch(block_noise(7, everywhere)))[0].numpy()
    rgb = np.tensordot(np.linalg.inv(RGB_TO_YUV), textured, 1).transpose(1, 2, 0)[: shape[0], : shape[1]]
    expected = np.rint(255 * (rgb + 0.5).clip(0, 1)).astype(np.uint8)
    found = TextureSynthesis(model.checkpoint())(picture, latent.round()[0].permute(1, 2, 0).numpy(), 7)
    assert apart(found, expected) <= 1
    assert shape == (1, 1) or apart(found, picture.pixels) > 5


def test_tiles_leave_no_seams(model, monkeypatch):
    picture, synthesis = decoded_picture(250, 330), TextureSynthesis(model.checkpoint())
    side = np.random.default_rng(0).integers(-2, 3, (8, 11, 4))
    whole = synthesis(picture, side, 1)
    monkeypatch.setattr(texture, "_TILE_BLOCKS", 3)
    assert apart(synthesis(picture, side, 1), whole) <= 1


def test_noise_depends_on_seed_and_position_alone():
    noise = block_noise(5, np.s_[0:40, 0:50])
    assert np.array_equal(noise[7:9, 30:33], block_noise(5, np.s_[7:9, 30:33]))
    assert abs(noise.mean()) < 0.005 and noise.var() == pytest.approx(1 / 12, rel=0.02)
    for other in (block_noise(6, np.s_[0:40, 0:50]), np.roll(noise, 1, 0), np.roll(noise, 1, 1)):
        assert abs(np.corrcoef(noise.ravel(), other.ravel())[0, 1]) < 0.02


def test_the_chunk_needs_its_own_checkpoint_and_whole_symbols(model, tmp_path):
    picture, checkpoint = decoded_picture(64, 80), model.checkpoint()
    (tmp_path / "own").write_bytes(checkpoint.to_bytes())
    payload = texture_payload(checkpoint, photo(64, 80), picture)
    assert add_texture(payload, picture, tmp_path / "own").shape == picture.pixels.shape
    with pytest.raises(TriptychError, match="--no-texture"):
        add_texture(payload, picture)
    with pytest.raises(TriptychError, match="damaged"):
        add_texture(payload[:-2] + b"\1\1", picture, tmp_path / "own")


def test_the_distance_forgives_another_sample_of_a_texture_but_not_its_loss():
    torch.manual_seed(0)
    grain, other_grain = (local_statistics(torch.randn(1, 2, 64, 64), 32) for _ in range(2))
    flat = local_statistics(torch.zeros(1, 2, 64, 64), 32)
    assert grain.distance(other_grain) < 0.01 and grain.distance(flat) == pytest.approx(1, abs=0.05)
