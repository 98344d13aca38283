"""A file decodes alike on another instruction set, and the integer networks cost no more than their float versions."""

import pytest
import torch
from samples import OLD_CPU, apart, photo, run_process

from triptych import checkpoints
from triptych.codec import slic, smoe
from triptych.codec.common.weights import find_checkpoint
from triptych.codec.slic.bitstream.network import load_network
from triptych.codec.slic.bitstream.setting import Setting
from triptych.codec.slic.torch_model import TorchModel
from triptych.codec.slic.torch_trellis import trellis_quantise
from triptych.formats.container import read_container
from triptych.formats.picture_files import read_picture

TWO_MEGAPIXELS = (1216, 1648)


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


@pytest.mark.parametrize("quality", [5, 50, 95])
@pytest.mark.parametrize(
    "entry", [each for each in checkpoints.registry() if each.codec == "slic"], ids=lambda each: each.file
)
@torch.no_grad()
def test_slic_files_have_the_size_that_the_float_model_estimates(entry, quality):
    pixels, network = photo(512, 512), TorchModel(load_network(find_checkpoint("slic", entry.path)), "cpu")
    given = network.condition_tensor(Setting.from_quality(quality, tune=1))
    tuned = (given[..., 1:2], trellis_quantise) if network.network.settings.tuned else ()
    _, rate = network.model(network.tensor(pixels.transpose(2, 0, 1) / 255), given[..., :1], *tuned)
    container = read_container(slic.compress(pixels, quality=quality, checkpoint=entry.path), "slic")
    assert 8 * len(container.one("Y") + container.one("U")) / 512**2 == pytest.approx(rate.item(), rel=0.01)
