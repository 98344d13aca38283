"""A file decodes alike on another instruction set, and the integer networks cost no more than their float twins."""

import pytest
import torch
from samples import OLD_CPU, apart, photo, run_process, shot

from triptych.codec import rawmeta, slic, smoe
from triptych.codec.common.weights import find_checkpoint
from triptych.codec.entropy import Encoder
from triptych.codec.rawmeta.bitstream import latent
from triptych.codec.rawmeta.bitstream.companding import LOSSLESS, Levels, SquareRootLaw
from triptych.codec.rawmeta.bitstream.context import FEATURE_ONE, peak_of
from triptych.codec.rawmeta.bitstream.guide import read_guide
from triptych.codec.rawmeta.bitstream.guide_summary import summarise_guide
from triptych.codec.rawmeta.bitstream.residual import ResidualLayer, load_residual
from triptych.codec.rawmeta.encoder.modes import Photograph
from triptych.codec.slic.bitstream.network import level_of, load, network_quality
from triptych.codec.slic.torch_model import TorchModel
from triptych.formats.container import read_container
from triptych.formats.picture_files import read_picture
from triptych.models.distribution import ONE
from triptych.models.rate import logistic_bits, scale_of
from triptych.models.rawmeta.residual import ResidualNetwork
from triptych.models.rawmeta.settings import DEAD_ZONE, RawmetaSettings
from triptych.models.weights import ready

TWO_MEGAPIXELS = (1216, 1648)
CPU = torch.device("cpu")


@pytest.fixture(autouse=True)
def two_threads(monkeypatch):
    """Tiles are coded side by side here, and one by one on the old CPU."""
    monkeypatch.setenv("OMP_NUM_THREADS", "2")


@pytest.mark.parametrize(
    ("program", "verb", "encode", "decode"),
    [
        ("slic", "decompress", slic.compress, slic.decompress),
        ("smoe", "decode", lambda pixels: smoe.encode(pixels, effort=1), smoe.decode),
    ],
    ids=["slic", "smoe"],
)
def test_a_large_picture_decodes_on_an_old_cpu(tmp_path, program, verb, encode, decode):
    (tmp_path / "coded").write_bytes(coded := encode(photo(*TWO_MEGAPIXELS)))
    run_process(program, verb, tmp_path / "coded", tmp_path / "back.ppm", env=OLD_CPU, check=True)
    assert apart(read_picture(tmp_path / "back.ppm").pixels, decode(coded).pixels) <= 1


@pytest.mark.parametrize("layer", ["lossless", "latent"])
def test_a_large_raw_decodes_on_an_old_cpu(tmp_path, layer):
    raw, jpeg = shot(*TWO_MEGAPIXELS)
    photograph = Photograph(raw, read_guide(jpeg), find_checkpoint("rawmeta"), "cpu", [])
    chosen = photograph.lossless(2) if layer == "lossless" else photograph.by_latent(photograph.quality_at(8), 3)
    (tmp_path / "a.jpg").write_bytes(jpeg)
    (tmp_path / "a.bin").write_bytes(chosen.to_bytes())
    run_process("rawmeta", "decode", "a.jpg", "a.bin", "a.dng", env=OLD_CPU, cwd=tmp_path, check=True)
    decoded = rawmeta.read_raw(tmp_path / "a.dng").samples
    assert apart(decoded, raw.samples) == 0 if layer == "lossless" else apart(decoded, chosen.samples) <= 1


@pytest.mark.parametrize("quality", [5, 50, 95])
@torch.no_grad()
def test_slic_files_have_the_size_that_the_float_model_estimates(quality):
    pixels, network = photo(512, 512), TorchModel(load(find_checkpoint("slic")), "cpu")
    _, rate = network.model(
        network.tensor(pixels.transpose(2, 0, 1) / 255), network.quality(network_quality(level_of(quality)))
    )
    container = read_container(slic.compress(pixels, quality=quality), "slic")
    assert 8 * len(container.one("Y") + container.one("U")) / 512**2 == pytest.approx(rate.item(), rel=0.01)


@pytest.fixture(scope="module")
def photograph():
    raw, jpeg = shot(512, 510)  # With a column in front and one behind, the mosaic is whole blocks.
    return Photograph(raw, read_guide(jpeg), find_checkpoint("rawmeta"), "cpu", [])


@pytest.mark.parametrize("lossless", [True, False])
@torch.no_grad()
def test_the_residual_layer_has_the_size_that_its_float_twin_estimates(photograph, lossless):
    checkpoint, bits, encoder = find_checkpoint("rawmeta"), [], Encoder()
    twin = ready(
        ResidualNetwork(checkpoint.parse_settings(RawmetaSettings).residual), checkpoint.tensors, CPU, "residual."
    )
    step = LOSSLESS if lossless else SquareRootLaw.of(photograph.noise, 1.5)
    levels = Levels(photograph.sensor, step, SquareRootLaw.of(photograph.noise), None)

    def estimate(batch, target):
        offset, log_scale = twin.planes[batch.plane](torch.tensor(batch.features[:-1].T / FEATURE_ONE))
        error = torch.tensor(target - (batch.reference + offset.numpy() * batch.spread).clip(0, levels.top)) / ONE
        scale = scale_of(log_scale + torch.tensor(batch.log_spread / ONE))
        bits.append(logistic_bits(error if lossless else error.round(), scale).sum().item())

    layer = ResidualLayer(load_residual(checkpoint), levels)
    layer.walk(photograph.base, photograph.warped, encoder, photograph.mosaic, observe=estimate)
    assert 8 * len(encoder.finish()) == pytest.approx(sum(bits), rel=0.01)


@pytest.mark.parametrize("ratio", [3, 5])  # Coarser steps leave so few bytes that the coder's last state counts.
@torch.no_grad()
def test_the_latent_has_the_size_that_its_float_twin_estimates(photograph, ratio):
    networks, step = latent.load(find_checkpoint("rawmeta"), "cpu"), ratio * photograph.typical
    layer = latent.LatentLayer(
        networks, photograph.sensor, photograph.base, photograph.warped, step, photograph.typical
    )
    values = layer.analyse(photograph.mosaic)
    summary = summarise_guide(photograph.base, peak_of(photograph.warped), step, photograph.typical) / ONE
    tensors = (torch.tensor(each, dtype=torch.float32).permute(2, 0, 1)[None] for each in (values, summary))
    (stream,), _ = layer.encode(values, DEAD_ZONE)
    estimate = networks.floats.entropy(*tensors).bits.item()
    assert 8 * len(stream[4:]) == pytest.approx(estimate, rel=0.01)
