import json

import numpy as np
import pytest
import pytorch_msssim
import ssimulacra2
import torch
from samples import photo, saved
from skimage import color
from skimage import metrics as reference

from triptych.codec import slic
from triptych.evaluation import metrics
from triptych.evaluation.bd_rate import bd_rate
from triptych.formats.picture_files import read_picture
from triptych.models.ciede2000 import ciede2000
from triptych.models.ssimulacra2 import ssimulacra2 as differentiable_score

#: Test pairs of Sharma, Wu and Dalal (2005): two colours in CIELAB, and their difference.
SHARMA = [
    (50, 2.6772, -79.7751, 50, 0, -82.7485, 2.0425),
    (50, 3.1571, -77.2803, 50, 0, -82.7485, 2.8615),
    (50, 2.8361, -74.0200, 50, 0, -82.7485, 3.4412),
    (50, -1.3802, -84.2814, 50, 0, -82.7485, 1.0000),
    (50, -1.1848, -84.8006, 50, 0, -82.7485, 1.0000),
    (50, -0.9009, -85.5211, 50, 0, -82.7485, 1.0000),
    (50, 0, 0, 50, -1, 2, 2.3669),
    (50, -1, 2, 50, 0, 0, 2.3669),
    (50, 2.49, -0.001, 50, -2.49, 0.0009, 7.1792),
    (50, 2.49, -0.001, 50, -2.49, 0.0010, 7.1792),
    (50, 2.49, -0.001, 50, -2.49, 0.0011, 7.2195),
    (50, 2.49, -0.001, 50, -2.49, 0.0012, 7.2195),
    (50, -0.001, 2.49, 50, 0.0009, -2.49, 4.8045),
    (50, -0.001, 2.49, 50, 0.0010, -2.49, 4.8045),
    (50, -0.001, 2.49, 50, 0.0011, -2.49, 4.7461),
    (50, 2.5, 0, 50, 0, -2.5, 4.3065),
    (50, 2.5, 0, 73, 25, -18, 27.1492),
    (50, 2.5, 0, 61, -5, 29, 22.8977),
    (50, 2.5, 0, 56, -27, -3, 31.9030),
    (60.2574, -34.0099, 36.2677, 60.4626, -34.1751, 39.4387, 1.2644),
]


def test_ciede2000_matches_the_published_pairs_and_has_finite_gradients():
    pairs = torch.tensor(SHARMA, dtype=torch.float64, requires_grad=True)
    differences = ciede2000(pairs[:, :3], pairs[:, 3:6])
    assert differences.tolist() == pytest.approx(pairs[:, 6].tolist(), abs=1e-4)
    (differences + ciede2000(pairs[:, :3], pairs[:, :3], 0.01)).sum().backward()
    assert pairs.grad.isfinite().all()


def test_metrics_match_other_libraries():
    first = photo(192, 256)
    second = read_picture(saved(first, "JPEG", quality=15)).pixels
    window = {"gaussian_weights": True, "use_sample_covariance": False, "channel_axis": 2}
    tensors = (torch.tensor(pixels).permute(2, 0, 1)[None].float() for pixels in (first, second))
    assert metrics.psnr(first, second) == pytest.approx(reference.peak_signal_noise_ratio(first, second))
    assert metrics.ssim(first, second) == pytest.approx(
        reference.structural_similarity(first, second, **window), abs=1e-4
    )
    assert metrics.ms_ssim(first, second) == pytest.approx(pytorch_msssim.ms_ssim(*tensors).item(), abs=1e-4)
    expected = color.deltaE_ciede2000(color.rgb2lab(first), color.rgb2lab(second)).mean()
    assert metrics.ciede2000(first, second) == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize(("shape", "quality"), [((277, 301), 15), ((256, 256), 95), ((41, 90), 50), ((8, 9), 50)])
def test_ssimulacra2_matches_pypis(here, shape, quality):
    first = photo(*shape)
    second = read_picture(saved(first, "JPEG", quality=quality)).pixels
    for name, pixels in (("first.png", first), ("second.png", second)):
        (here / name).write_bytes(saved(pixels))
    expected = ssimulacra2.compute_ssimulacra2("first.png", "second.png")
    assert metrics.ssimulacra2(first, second) == pytest.approx(expected, abs=0.01)


def test_a_step_up_the_gradient_of_ssimulacra2_raises_it():
    first = torch.tensor(photo(64, 64)).permute(2, 0, 1)[None] / 255
    same, noisy = first.clone().requires_grad_(), (first + 0.03 * torch.sin(1e4 * first)).requires_grad_()
    scores = differentiable_score(first.repeat(2, 1, 1, 1), torch.cat([same, noisy]), crop=True)
    scores.sum().backward()
    assert scores[0].item() == pytest.approx(100, abs=0.05) and same.grad.isfinite().all()
    assert differentiable_score(first, noisy + 1e-3 * noisy.grad.sign(), crop=True) > scores[1] + 0.5


@pytest.mark.skipif(not metrics.has_butteraugli(), reason="butteraugli_main is not installed")
def test_butteraugli_rises_with_the_damage():
    good, bad = (read_picture(saved(photo(), "JPEG", quality=quality)).pixels for quality in (95, 10))
    assert metrics.butteraugli(photo(), photo()) == 0 < metrics.butteraugli(photo(), good) < 1
    assert metrics.butteraugli(photo()[..., 1], bad[..., 1]) > 1.5


@pytest.mark.filterwarnings("ignore:Insufficient curve overlap")
def test_bd_rate_matches_another_library():
    import bjontegaard

    curves = [0.1, 0.3, 0.8, 1.9], [27, 30.5, 35, 40], [0.12, 0.25, 0.6, 1.2, 2.2], [28.3, 30.6, 34.4, 38, 41.5]
    assert bd_rate(*curves) == pytest.approx(bjontegaard.bd_rate(*curves, "pchip", require_matching_points=False))
    assert np.isnan(bd_rate([1, 2], [30, 31], [1, 2], [40, 41]))


def test_slic_eval_measures_real_files_beside_peers(run, fails, here):
    published = {"a $ name": {"bpp": [0.2, 1, 3], "psnr_rgb": [25, 33, 42]}}
    (here / "curves.json").write_text(json.dumps(published), encoding="utf-16")
    assert "BD-rate of slic" in run("slic eval . -q 20 -q 70 --published curves.json").stdout
    curves = json.loads((here / "slic-eval.json").read_text())["curves"]
    assert curves["slic"]["bpp"][0] == pytest.approx(8 * len(slic.compress(photo(), quality=20)) / (96 * 128), abs=1e-5)
    assert set(curves) == {"slic", "avif-iq", "avif", "avif-default", "jpegxl", "webp", "jpeg", "a $ name (published)"}
    assert curves["slic"]["ssimulacra2"][1] > curves["slic"]["ssimulacra2"][0] + 10
    assert ("butteraugli" in curves["slic"]) == metrics.has_butteraugli()
    assert read_picture("slic-eval.png").width > 1000
    fails("slic eval .", "exists already")
    fails("slic eval . -o photo.json -f", "not replaced even with -f")
    fails("slic eval . -f --published photo.png", "not a file of curves")


def test_smoe_eval_runs_the_papers_baselines(run):
    report = json.loads(run("smoe eval photo.png --bpp 0.2 --baselines --descent-steps 20 --json").stdout)
    for name in ("adaptive", "paper", "descent", "autoencoder"):
        assert report["curves"][name]["bpp"][0] <= 0.2 and report["curves"][name]["psnr"][0] > 22
    assert all(row["psnr"] > 21 for row in report["tables"]["photo.png without quantisation"].values())


def test_rawmeta_eval_measures_beside_its_peers(run):
    curves = json.loads(run("rawmeta eval . --bpp 1.2 -e 1 --json").stdout)["curves"]
    assert curves["rawmeta lossless"]["psnr"] == curves["jpegxl lossless"]["psnr"] == [None]
    assert all(35 < curves[name]["psnr"][0] < 80 for name in ("rawmeta", "plain", "no-latent", "jpegxl"))


@pytest.mark.parametrize(
    ("make", "line"),
    [
        ("slic compress photo.png", "slic inspect photo.slic"),
        ("smoe encode photo.png", "smoe inspect photo.smoe"),
        ("rawmeta encode photo.dng photo.jpg photo.meta.bin -e 1", "rawmeta inspect photo.jpg photo.meta.bin"),
        ("rawmeta encode photo.dng photo.jpg -q 20", "rawmeta inspect photo.jpg meta.bin"),
    ],
)
def test_inspect_draws_a_figure_and_spares_photographs(run, fails, make, line):
    run(make)
    run(f"{line} figure.png")
    assert read_picture("figure.png").pixels.std() > 20
    fails(f"{line} photo.png -f", "not replaced even with -f")
