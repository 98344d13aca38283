import csv
import json
import shutil
import subprocess
import sys

import numpy as np
import pytest
import safetensors.numpy
import torch
from make_golden import GOLDEN
from PIL import Image, ImageEnhance
from samples import needs_data, photo, real_files, saved

from triptych import checkpoints
from triptych.base.errors import TriptychError
from triptych.codec.common.weights import find_checkpoint
from triptych.evaluation.metrics import psnr
from triptych.formats.checkpoint import read_checkpoint
from triptych.formats.picture_files import read_picture
from triptych.models.slic.model import new_model
from triptych.models.slic.settings import SlicSettings
from triptych.models.weights import load_weights
from triptych.training.augment import AUGMENTATIONS, cut_sharp
from triptych.training.difficulty import b_rgb_sd
from triptych.training.soap import Soap

#: B-RGB-SD of the Kodak pictures, from Table 5 of the CutSharp paper.
TABLE_5 = (
    *(0.1000, 0.0448, 0.0438, 0.0550, 0.1210, 0.0733, 0.0709, 0.1436, 0.0537, 0.0547, 0.0700, 0.0515),
    *(0.1132, 0.0843, 0.0612, 0.0484, 0.0625, 0.0761, 0.0693, 0.0529, 0.0702, 0.0594, 0.0475, 0.0828),
)
SHORT_RUN = "--steps 2 --batch-size 1 -o own.safetensors"


@pytest.fixture
def folder(here):
    (here / "pictures").mkdir()
    for index in range(2):
        (here / f"pictures/{index}.png").write_bytes(saved(np.rot90(photo(64, 64), index)))
    return here / "pictures"


@pytest.mark.parametrize(
    "flags", ["--resume shipped --context luma --difficulty 5 --augmentation jitter", "--preset paper"]
)
def test_slic_trains_a_checkpoint_that_codes(run, fails, here, folder, flags):
    run(f"slic train pictures {SHORT_RUN} --crop-size 64 {flags}")
    assert "opens only with" in run("slic compress photo.png --checkpoint own.safetensors").stderr
    fails("slic decompress photo.slic back.png", "needs the checkpoint")
    run("slic decompress photo.slic back.png --checkpoint own.safetensors")
    assert psnr(photo(), read_picture("back.png").pixels) > 28
    assert float(next(csv.DictReader((here / "own.log.csv").read_text().splitlines()))["validation_psnr"]) > 15
    assert read_picture("own.log.png").width > 100
    fails(f"slic train pictures {SHORT_RUN}", "exists already")
    checkpoint = read_checkpoint(here / "own.safetensors", "slic")
    if "paper" in flags:
        assert 13e6 < sum(tensor.size for tensor in checkpoint.tensors.values() if tensor.dtype == np.float16) < 17e6
    else:
        assert checkpoint.steps == find_checkpoint("slic").steps + 2


def test_slic_grows_the_first_model_into_one_with_tunes_that_resumes(run, fails, here, folder):
    shutil.copy(checkpoints.by_hash("slic", bytes.fromhex("8d08fe63")).path, "first.safetensors")
    start = "slic train pictures --steps 1 --crop-size 64 --resume"
    fails(f"{start} first.safetensors --grow --preset paper", "cannot grow")
    run(f"{start} first.safetensors --grow --preset tuned --batch-size 3 -o grown.safetensors")
    run(f"{start} grown.safetensors --batch-size 1 -o own.safetensors")
    for name in ("first", "own"):
        run(f"slic compress photo.png {name}.slic --psnr 35 --checkpoint {name}.safetensors")
    assert json.loads(run("slic info own.slic --json").stdout)["tune"] == "psnr"
    assert (here / "own.slic").stat().st_size < 1.15 * (here / "first.slic").stat().st_size


def test_a_model_without_tunes_keeps_its_hash_through_torch():
    checkpoint = read_checkpoint(GOLDEN / "own-slic.safetensors", "slic")
    model = new_model(checkpoint.parse_settings(SlicSettings))
    load_weights(model, checkpoint.tensors)
    assert model.checkpoint().hash == checkpoint.hash


def test_soap_takes_no_wild_step_when_a_silent_input_wakes():
    weight = torch.zeros(8, 8)
    optimiser = Soap([(weight, 1.0)])
    generator = torch.Generator().manual_seed(0)
    for step in range(40):
        before = weight.clone()
        weight.grad = torch.randn(8, 8, generator=generator)
        if step < 13:
            weight.grad[:, :4] = 0
        optimiser.apply_gradients(1.0)
        assert (weight - before).square().mean().sqrt() < 4


def test_smoe_learns_from_scratch(run, here, folder):
    for steps in (1, 150):
        run(f"smoe train pictures --steps {steps} --batch-size 32 -o {steps}.safetensors")
    first, later = (float((here / f"{steps}.log.csv").read_text().split(",")[-1]) for steps in (1, 150))
    assert later > first + 0.5
    run("smoe encode photo.png --profile paper --checkpoint 150.safetensors")
    run("smoe verify photo.smoe")


@pytest.mark.parametrize(
    ("flags", "target"),
    [
        ("--layer residual --resume shipped", "--lossless"),
        ("--preset paper --l1-share 1", "-q 20"),
        ("--order none --fixed-bins --backbone downsampling", "-q 20"),
        ("--order reversed --backbone full-resolution", "-q 20"),
    ],
)
def test_rawmeta_trains_a_checkpoint_that_codes(run, folder, flags, target):
    (folder / "1.png").unlink()
    run(f"rawmeta train pictures {SHORT_RUN} {flags}")
    run(f"rawmeta encode photo.dng photo.jpg {target} -e 1 --checkpoint own.safetensors")
    assert "failed" not in run("rawmeta verify meta.bin --checkpoint own.safetensors").stdout


@pytest.mark.parametrize(
    ("program", "flags", "coding"),
    [
        ("slic", "--crop-size 64", "compress photo.png"),
        ("rawmeta", "--order none --backbone full-resolution", "encode photo.dng photo.jpg -q 20 -e 1"),
    ],
)
def test_two_processes_end_with_the_same_weights(run, folder, program, flags, coding):
    """The loop itself compares the processes' weights, and fails if they differ."""
    launcher = [
        sys.executable,
        "-m",
        "torch.distributed.run",
        "--standalone",
        "--local-addr",
        "127.0.0.1",
        "--nproc-per-node",
        "2",
    ]
    subprocess.run(
        [*launcher, "-m", f"triptych.cli.{program}", "train", "pictures", *f"{SHORT_RUN} {flags}".split()], check=True
    )
    run(f"{program} {coding} --checkpoint own.safetensors")


def test_checkpoints_with_wild_settings_or_weights_are_refused(tmp_path):
    shipped = find_checkpoint("slic")
    path = tmp_path / "wild.safetensors"
    fields = {"codec": "slic", "encoder_only": [], "steps": 1, "seconds": 1, "settings": shipped.settings}
    path.write_bytes(safetensors.numpy.save({"a": np.array([np.nan])}, {"triptych": json.dumps(fields)}))
    with pytest.raises(TriptychError, match="not finite"):
        read_checkpoint(path, "slic")
    fields["settings"] = {**shipped.settings, "luma": {**shipped.settings["luma"], "entropy_width": 10**9}}
    path.write_bytes(safetensors.numpy.save({"a": np.zeros(1)}, {"triptych": json.dumps(fields)}))
    with pytest.raises(TriptychError, match="settings are not valid"):
        read_checkpoint(path, "slic").parse_settings(SlicSettings)


@pytest.mark.parametrize("seed", range(5))
def test_cutsharp_sharpens_one_box_by_one_and_a_half(seed):
    pixels = photo(256, 256)
    result = cut_sharp(pixels, np.random.default_rng(seed))
    box = tuple(slice(indices.min(), indices.max() + 1) for indices in np.nonzero((result != pixels).any(2)))
    assert max(result[box].shape) <= 64
    assert np.array_equal(result[box], np.asarray(ImageEnhance.Sharpness(Image.fromarray(pixels)).enhance(1.5))[box])


@pytest.mark.parametrize("name", AUGMENTATIONS)
def test_augmentations_change_the_picture_a_little(name):
    quality = psnr(photo(), AUGMENTATIONS[name](photo(), np.random.default_rng(0)))
    assert quality > 15 and np.isinf(quality) == (name == "none")


def test_difficulty_is_listed(run, folder):
    listed = json.loads(run("slic difficulty pictures --json").stdout)
    assert listed == [
        {"path": f"pictures/{index}.png", "b_rgb_sd": pytest.approx(b_rgb_sd(photo(64, 64)))} for index in range(2)
    ]


@needs_data
def test_difficulty_matches_the_papers_table():
    assert [b_rgb_sd(read_picture(path).pixels) for path in real_files("kodak/*.png")] == pytest.approx(
        TABLE_5, abs=1e-4
    )
