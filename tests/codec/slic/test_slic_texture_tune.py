"""`--tune texture` from the outside: through the API, the commands, batches and the plug-ins."""

import dataclasses
import io
import json

import numpy as np
import pytest
from PIL import Image
from samples import apart, first_checkpoint, photo, with_chunk

from triptych import kernels
from triptych.base.errors import TriptychError, TriptychWarning
from triptych.codec import plugins, slic
from triptych.codec.common.weights import find_checkpoint
from triptych.codec.slic.encoder.ssimulacra2 import ssimulacra2
from triptych.formats.container import read_container
from triptych.formats.picture import Picture, psnr
from triptych.formats.picture_files import read_picture
from triptych.formats.texture_constants import TEXTURE_CODEC

TEXTURE = {"tune": "texture", "lossless": False}


def grainy(height=96, width=128):
    grain = np.random.default_rng(0).normal(0, 5, (height, width, 1))
    return (photo(height, width) + grain).clip(0, 255).astype(np.uint8)


@pytest.fixture
def own_weights(here):
    """The path of a texture checkpoint that differs a little from the shipped one."""
    shipped = find_checkpoint(TEXTURE_CODEC)
    tensors = {name: (tensor * 0.99).astype(tensor.dtype) for name, tensor in shipped.tensors.items()}
    (here / "own.safetensors").write_bytes(dataclasses.replace(shipped, tensors=tensors).to_bytes())
    return here / "own.safetensors"


def test_without_its_texture_a_file_is_a_perceptual_one():
    data = slic.compress(grainy(), quality=20, **TEXTURE)
    container = read_container(data, "slic")
    bare = dataclasses.replace(container, chunks=[chunk for chunk in container.chunks if chunk.kind != "X"]).to_bytes()
    plain = slic.decompress(data, texture=False)
    assert np.array_equal(plain, slic.decompress(bare))
    assert np.array_equal(slic.decompress(data, scale=0.75), slic.decompress(bare, scale=0.75))
    textured = slic.decompress(data).pixels
    assert np.diff(textured.astype(int), 2, 1).std() > np.diff(plain.pixels.astype(int), 2, 1).std()


@pytest.mark.parametrize(
    "picture",
    [
        Picture(grainy(1, 1)),
        Picture(grainy(37, 51)[..., 1]),
        Picture(grainy(37, 51) * np.uint16(257)),
        Picture(grainy(37, 51) * np.uint16(4)),
        Picture(grainy(37, 51), photo(37, 51)[..., 0]),
    ],
    ids=["one pixel", "grey", "16 bits", "10 bits", "alpha"],
)
def test_every_kind_of_picture_comes_back(picture):
    decoded = slic.decompress(slic.compress(picture, **TEXTURE))
    assert (decoded.pixels.shape, decoded.pixels.dtype) == (picture.pixels.shape, picture.pixels.dtype)
    assert psnr(picture.pixels, decoded.pixels, int(picture.pixels.max())) > 25
    assert np.array_equal(decoded.alpha, picture.alpha)


def test_targets_count_the_texture():
    pixels = grainy(192, 256)
    assert 0.97 <= 8 * len(slic.compress(pixels, bpp=1, **TEXTURE)) / pixels[..., 0].size <= 1
    assert 32 <= psnr(pixels, slic.decompress(slic.compress(pixels, psnr=32, **TEXTURE)).pixels, 255) < 32.3
    assert 70 <= ssimulacra2(pixels, slic.decompress(slic.compress(pixels, ssimulacra2=70, **TEXTURE)).pixels) < 71


def test_threads_and_kernel_paths_agree_within_one_level(monkeypatch):
    data = slic.compress(grainy(40, 1300), quality=15, **TEXTURE)
    pixels = slic.decompress(data).pixels
    monkeypatch.setenv("OMP_NUM_THREADS", "3")
    assert np.array_equal(slic.decompress(data), pixels)
    with kernels.using(kernels.REFERENCE):
        assert apart(slic.decompress(data).pixels, pixels) <= 1


def test_what_cannot_have_texture_is_refused(own_weights):
    with pytest.raises(TriptychError, match="no texture"):
        slic.compress(photo(), tune="texture", checkpoint=first_checkpoint("slic"))
    with pytest.raises(TriptychError, match="only the tune"):
        slic.compress(photo(), texture_checkpoint=own_weights)
    with pytest.raises(TriptychError, match="damaged"):
        slic.decompress(with_chunk(slic.compress(grainy(), **TEXTURE), "slic", "X", lambda payload: payload + b"more"))


def test_a_file_made_with_own_weights_needs_them_only_for_its_texture(own_weights):
    with pytest.warns(TriptychWarning, match="opens only with"):
        data = slic.compress(grainy(), texture_checkpoint=own_weights, **TEXTURE)
    with pytest.raises(TriptychError, match="--no-texture"):
        slic.decompress(data)
    assert not np.array_equal(
        slic.decompress(data, texture_checkpoint=own_weights), slic.decompress(data, texture=False)
    )


def test_the_commands_and_the_plug_in_take_the_tune(run, here):
    run("slic compress photo.png --tune texture -q 20")
    assert json.loads(run("slic info photo.slic --json").stdout)["tune"] == "texture"
    run("slic verify photo.slic")
    for flag, texture in (("", True), ("--no-texture", False)):
        run(f"slic decompress photo.slic {texture}.png {flag}")
        assert np.array_equal(read_picture(here / f"{texture}.png"), slic.decompress("photo.slic", texture=texture))
    plugins.register()
    stream = io.BytesIO()
    Image.open("photo.png").save(stream, "SLIC", tune="texture", quality=20)
    assert np.array_equal(Image.open(stream), read_picture(here / "True.png"))


def test_a_batch_knows_its_texture_checkpoint(run, here, own_weights):
    (here / "in").mkdir()
    (here / "photo.png").rename(here / "in/photo.png")
    run("slic compress in out --tune texture --texture-checkpoint own.safetensors")
    first = (here / "out/photo.slic").read_bytes()
    own_weights.rename(here / "moved.safetensors")
    assert "skipped" in run("slic compress in out --tune texture --texture-checkpoint moved.safetensors --json").stdout
    run("slic verify out --texture-checkpoint moved.safetensors")
    run("slic compress in out --tune texture -f")
    assert read_container(first, "slic").one("o") != read_container(here / "out/photo.slic", "slic").one("o")


def test_eval_takes_the_tune(run, here):
    (here / "in").mkdir()
    (here / "photo.png").rename(here / "in/photo.png")
    report = run("slic eval in --tune texture -q 20 --peer none --json").stdout
    size = len(slic.compress(here / "in/photo.png", quality=20, strip=True, **TEXTURE))
    pixel_count = read_picture(here / "in/photo.png").pixels[..., 0].size
    assert json.loads(report)["curves"]["slic"]["bpp"] == pytest.approx([8 * size / pixel_count], rel=1e-3)
