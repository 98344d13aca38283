"""A sidecar is the same with any threads, and decodes alike anywhere; the networks agree with those in torch."""

import dataclasses
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from make_golden import GOLDEN, OWN_SETTINGS
from samples import OLD_CPU, apart, run_process, shot

from triptych.codec import rawmeta
from triptych.codec.common.weights import find_checkpoint
from triptych.codec.rawmeta.bitstream.companding import LOSSLESS
from triptych.codec.rawmeta.bitstream.context import FEATURE_ONE
from triptych.codec.rawmeta.bitstream.guide import read_guide
from triptych.codec.rawmeta.bitstream.guide_summary import GuideStatistics
from triptych.codec.rawmeta.bitstream.latent import LatentLayer
from triptych.codec.rawmeta.bitstream.residual import load_residual
from triptych.codec.rawmeta.encoder.analysis import load_analysis
from triptych.codec.rawmeta.encoder.latent_coding import LatentEncoder
from triptych.codec.rawmeta.encoder.residual_coding import encode_residual, trace_residual
from triptych.codec.rawmeta.encoder.residual_layer import build_residual_layer
from triptych.codec.rawmeta.encoder.sidecar_encoder import SidecarEncoder
from triptych.codec.rawmeta.encoder.value_map import ValueMaps
from triptych.codec.rawmeta.networks import load_latent, torch_transforms
from triptych.formats.distribution import ONE
from triptych.models.rate import scale_from_log
from triptych.models.rawmeta.residual import ResidualNetwork
from triptych.models.rawmeta.settings import DEAD_ZONE, RawmetaSettings
from triptych.models.weights import load_for_inference

TWO_MEGAPIXELS = (1216, 1648)
CHECKPOINTS = [None, *(GOLDEN / f"{name}.safetensors" for name in OWN_SETTINGS if "rawmeta" in name)]


def encoder_for(height, width):
    raw, jpeg = shot(height, width)
    return SidecarEncoder(raw, read_guide(jpeg), find_checkpoint("rawmeta"), "cpu", [])


@pytest.fixture(scope="module")
def encoder():
    return encoder_for(512, 510)  # With a column in front and one behind, the mosaic is whole blocks.


@pytest.fixture(scope="module")
def large():
    return encoder_for(*TWO_MEGAPIXELS)


def latent_layer(encoder, checkpoint, ratio):
    picture = encoder.picture
    typical = encoder.typical_residual
    return LatentLayer(
        load_latent(checkpoint, "cpu"), encoder.sensor, picture.base, picture.guide, ratio * typical, typical
    )


def as_tensor(array):
    return torch.tensor(array, dtype=torch.float32).permute(2, 0, 1)[None]


@pytest.mark.parametrize("layer", ["lossless", "latent"])
def test_a_large_raw_decodes_on_an_old_cpu(tmp_path, monkeypatch, large, layer):
    monkeypatch.setenv("OMP_NUM_THREADS", "2")
    chosen = large.encode_lossless(2) if layer == "lossless" else large.encode_with_latent(large.quality_at_ratio(8), 3)
    (tmp_path / "a.jpg").write_bytes(shot(*TWO_MEGAPIXELS)[1])
    (tmp_path / "a.bin").write_bytes(chosen.to_bytes())
    old = OLD_CPU | {"TRIPTYCH_KERNELS": "reference"}
    run_process("rawmeta", "decode", "a.jpg", "a.bin", "a.dng", env=old, cwd=tmp_path, check=True)
    decoded = rawmeta.read_raw(tmp_path / "a.dng").samples
    assert apart(decoded, large.raw.samples) == 0 if layer == "lossless" else apart(decoded, chosen.samples) <= 1


def test_an_excerpt_of_the_picture_foretells_the_size(large):
    quality = large.quality_at_ratio(3)
    assert large.excerpt.mosaic.size < large.picture.mosaic.size / 8
    assert large.estimate_residual(quality).size == pytest.approx(large.encode_with_residual(quality, 1).size, rel=0.1)
    whole = large.encode_with_latent(quality, 1, is_useful_size=lambda size: False)
    assert large.estimate_latent(quality).size == pytest.approx(whole.size, rel=0.15)


@pytest.mark.parametrize("options", [{"lossless": True}, {"bpp": 0.2}, {"quality": 70}], ids=str)
def test_bytes_depend_on_no_threads_of_ours_or_of_the_caller(monkeypatch, options):
    raw, jpeg = shot(200, 1100)
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    alone = rawmeta.encode(raw, jpeg, **options)
    monkeypatch.setenv("OMP_NUM_THREADS", "3")
    with ThreadPoolExecutor(2) as pool:
        assert list(pool.map(lambda _: rawmeta.encode(raw, jpeg, **options), range(2))) == [alone] * 2


def test_no_layer_loads_torch(here):
    script = """if True:
        import sys
        from triptych.codec import rawmeta
        jpeg = rawmeta.render_jpeg("photo.dng")
        for quality in (10, 75):
            rawmeta.decode(jpeg, rawmeta.encode("photo.dng", jpeg, quality=quality))
        assert "torch" not in sys.modules
    """
    subprocess.run([sys.executable, "-c", script], check=True)


@pytest.mark.parametrize("file", CHECKPOINTS, ids=lambda file: file.stem if file else "shipped")
def test_the_transforms_agree_with_torch_across_strips_and_tiles(path, file):
    encoder = encoder_for(850, 62)
    checkpoint = find_checkpoint("rawmeta", file)
    ours = latent_layer(encoder, checkpoint, 4)
    in_torch = torch_transforms(checkpoint, "cpu")
    theirs = dataclasses.replace(
        ours, networks=dataclasses.replace(ours.networks, guide=in_torch.guide, synthesis=in_torch.synthesis)
    )
    tiled = dataclasses.replace(ours, networks=dataclasses.replace(ours.networks, transform_tile=24))
    window = np.s_[0:53, 0:4]
    sensor = encoder.sensor
    analysis = load_analysis(checkpoint, "cpu")
    light = (sensor.to_fine(encoder.picture.mosaic[:848]) / sensor.fine_white).astype(np.float32)
    latent = analysis.latent(light, ours.run_guide_network(window))
    assert latent == pytest.approx(in_torch.analysis(light, theirs.run_guide_network(window)), abs=2e-3)

    summary = ours.guide_statistics(window).summary(ours.step, ours.typical_residual)
    hyper = in_torch.network.entropy.hyper_latent(as_tensor(latent), as_tensor(summary / ONE))
    assert as_tensor(analysis.hyper_latent(latent, summary)).numpy() == pytest.approx(hyper.numpy(), abs=2e-3)

    values = np.rint(np.pad(latent, ((0, 1), (0, 0), (0, 0)))).astype(np.int32) * ONE
    expected = theirs.synthesise(values)
    assert apart(ours.synthesise(values), expected) <= 1
    assert apart(tiled.synthesise(values), expected) <= 1


@pytest.mark.parametrize("lossless", [True, False])
@torch.no_grad()
def test_the_residual_layer_has_the_size_that_its_float_model_estimates(encoder, lossless):
    checkpoint = find_checkpoint("rawmeta")
    bits = 0
    noise = encoder.noise
    in_torch = ResidualNetwork(checkpoint.parse_settings(RawmetaSettings).residual)
    in_torch = load_for_inference(in_torch, checkpoint.tensors, torch.device("cpu"), "residual.")
    step = LOSSLESS if lossless else noise.scaled_law(1.5)
    layer = build_residual_layer(load_residual(checkpoint), encoder.sensor, step, noise, ValueMaps())
    companding = layer.companding
    for batch, values in trace_residual(layer, encoder.picture):
        offset, log_scale = in_torch.planes[batch.coding_pass.plane](torch.tensor(batch.features.T / FEATURE_ONE))
        error = torch.tensor(values - (batch.reference + offset.numpy() * batch.spread).clip(0, companding.top)) / ONE
        scale = scale_from_log(log_scale + torch.tensor(batch.log_spread / ONE))
        bits += in_torch.bits(error if lossless else error.round(), scale).sum().item()
    (stream,), _ = encode_residual(layer, encoder.picture)
    assert 8 * len(stream) == pytest.approx(bits, rel=0.01)


@pytest.mark.parametrize("ratio", [3, 5])  # Coarser steps leave so few bytes that the coder's last state counts.
@torch.no_grad()
def test_the_latent_has_the_size_that_its_float_model_estimates(encoder, ratio):
    checkpoint = find_checkpoint("rawmeta")
    picture = encoder.picture
    layer = latent_layer(encoder, checkpoint, ratio)
    coder = LatentEncoder(checkpoint, "cpu", encoder.sensor, picture, encoder.typical_residual)
    summary = GuideStatistics.of(picture.base, picture.guide).summary(layer.step, layer.typical_residual) / ONE
    (stream,), _ = coder.encode(layer, DEAD_ZONE)
    in_torch = torch_transforms(checkpoint, "cpu").network.entropy
    estimate = in_torch(as_tensor(coder.analyse(layer)), as_tensor(summary)).bits.item()
    assert 8 * len(stream[4:]) == pytest.approx(estimate, rel=0.01)
