"""slic's tunes and trellis, with a small checkpoint of random weights."""

import dataclasses
import itertools
import json

import numpy as np
import pytest
import torch
from make_golden import GOLDEN
from samples import photo, with_chunk

from triptych.base.errors import TriptychError, TriptychWarning
from triptych.codec import slic
from triptych.codec.common.weights import find_checkpoint
from triptych.codec.slic.bitstream.network import load_network
from triptych.codec.slic.bitstream.setting import Setting
from triptych.codec.slic.bitstream.trellis import NEXT_STATE, index_of, odd_states, symbol_of
from triptych.codec.slic.encoder.analysis import analyse_in_bands
from triptych.codec.slic.encoder.trellis_search import cheapest_path, trellis_search
from triptych.codec.slic.encoder.versions import load_branch_encoders
from triptych.codec.slic.torch_model import TorchModel
from triptych.formats.container import read_container

V1_CHECKPOINT = GOLDEN / "own-slic.safetensors"
V2_CHECKPOINT = GOLDEN / "own-slic-tuned.safetensors"


def test_the_search_finds_the_cheapest_of_all_paths():
    costs = np.random.default_rng(0).random((4, 1, 7, 5), np.float32)

    def total(parities):
        state, sums = 0, 0
        for column, parity in enumerate(parities):
            sums, state = sums + costs[2 * (state & 1) + parity, 0, column], NEXT_STATE[state, parity]
        return sums

    found = np.take_along_axis(costs, cheapest_path(costs)[None], 0).sum((0, 1, 2))
    assert found == pytest.approx(np.min([total(each) for each in itertools.product((0, 1), repeat=7)], 0))


def test_the_trellis_beats_rounding_to_a_grid_of_the_same_rate(path):
    latent = np.random.default_rng(0).uniform(-500, 500, (4, 200, 20))
    symbols = trellis_search(latent, 1)
    odd, detail = odd_states(symbols)[..., 2:], symbols[..., 2:]
    assert np.array_equal(symbol_of(index_of(detail, odd), odd), detail)
    assert np.array_equal(symbols[..., :2], np.rint(latent[..., :2]))
    assert 10 * np.log10((2**2 / 12) / np.mean((detail - latent[..., 2:]) ** 2)) > 0.7


@pytest.mark.parametrize("tune", [0, 1])
def test_the_encoder_scales_latents_as_training_does(tune):
    network = load_network(find_checkpoint("slic", V2_CHECKPOINT))
    pixels = photo()
    setting = Setting.from_quality(40, tune)
    branches = load_branch_encoders(network)
    model = TorchModel(network, "cpu")
    ((_, band),) = analyse_in_bands(
        [branch.analysis for branch in branches], 4, network.colour_matrices[tune], pixels, setting
    )
    with torch.no_grad():
        expected = model.model.analyse(model.tensor(pixels.transpose(2, 0, 1) / 255), model.condition_tensor(setting))
    for branch, latent in zip(branches, expected, strict=True):
        assert branch.quantise.divide_by_steps(band(), setting) == pytest.approx(latent[0].numpy(), abs=2e-3)


@pytest.mark.parametrize(
    ("flags", "tune"),
    [("", "perceptual"), ("--tune psnr", "psnr"), ("--psnr 22", "psnr"), ("--psnr 22 --tune perceptual", "perceptual")],
)
def test_the_tune_is_chosen_and_told(run, flags, tune):
    run(["slic", "compress", "photo.png", "--checkpoint", V2_CHECKPOINT, *flags.split()])
    facts = json.loads(run("slic info photo.slic --json").stdout)
    assert (facts["version"], facts["tune"]) == (3, tune)


def test_inspect_draws_a_file_with_tunes(run, here):
    run(["slic", "inspect", "photo.png", "figure.png", "--tune", "psnr", "--checkpoint", V2_CHECKPOINT])
    assert (here / "figure.png").stat().st_size > 10_000


def test_a_checkpoint_without_tunes_codes_as_it_always_did():
    with pytest.warns(TriptychWarning, match="no tunes"):
        data = slic.compress(photo(), tune="perceptual", checkpoint=V1_CHECKPOINT)
    assert (
        data
        == slic.compress(photo(), checkpoint=V1_CHECKPOINT)
        == slic.compress(photo(), tune="psnr", checkpoint=V1_CHECKPOINT)
    )
    assert read_container(data, "slic").header.version == 1


def test_a_wrong_tune_or_version_is_damage():
    data = slic.compress(photo(), checkpoint=V2_CHECKPOINT)
    container = read_container(data, "slic")
    older = dataclasses.replace(container, header=dataclasses.replace(container.header, version=1)).to_bytes()
    for damaged in (
        older,
        *(with_chunk(data, "slic", "Q", lambda payload, n=n: payload[:-2] + bytes([n]) + payload[-1:]) for n in (0, 2)),
    ):
        with pytest.raises(TriptychError, match="damaged"):
            slic.decompress(damaged, checkpoint=V2_CHECKPOINT)
