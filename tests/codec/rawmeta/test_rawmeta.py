"""Sidecars of simulated raws: exactness, rate control, registration and the checks on the guide."""

import dataclasses
import io

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image
from samples import photo, saved, shot, with_chunk

from triptych.base.errors import TriptychError, TriptychWarning
from triptych.batch.info import describe
from triptych.codec import rawmeta
from triptych.codec.rawmeta.bitstream import trellis
from triptych.codec.rawmeta.bitstream.guide import read_guide
from triptych.codec.rawmeta.bitstream.mosaic import Sensor
from triptych.codec.rawmeta.encoder import viterbi
from triptych.codec.rawmeta.encoder.base_fit import fit_base
from triptych.formats.distribution import ONE
from triptych.formats.tiff import Directory, Tag, shorts
from triptych.training.simulator import BAYER, MONOCHROME, X_TRANS, simulate_guide, simulate_raw

PATTERNS = [BAYER, BAYER[::-1], X_TRANS, MONOCHROME, np.array([[0, 1], [3, 2], [1, 0], [3, 2]], np.uint8)]


def round_trip(raw, guide, **options):
    data = rawmeta.encode(raw, guide, **{"effort": 1} | options)
    return len(data), rawmeta.decode(guide, data).samples


@settings(max_examples=15)
@given(
    st.integers(1, 40), st.integers(1, 40), st.sampled_from([*PATTERNS, 3, 4]), st.integers(1, 16), st.integers(0, 99)
)
def test_lossless_is_exact_for_any_sensor_and_any_guide(height, width, kind, bits, seed):
    linear = isinstance(kind, int)  # Then it is a number of channels, and otherwise a CFA pattern.
    shape = (height, width, kind) if linear else (height, width)
    samples = np.random.default_rng(seed).integers(1 << bits, size=shape, dtype=np.uint16)
    raw = rawmeta.RawImage(samples, MONOCHROME if linear else kind, (1 << bits) // 8, (1 << bits) - 1, Directory())
    assert np.array_equal(round_trip(raw, photo(1 + seed % 30, 20), lossless=True)[1], samples)


@pytest.mark.parametrize("pattern", PATTERNS[:4], ids=["rggb", "gbrg", "x-trans", "monochrome"])
@pytest.mark.parametrize("quality", [20, 75])
def test_lossy_modes_suit_every_sensor_and_libraw_reads_the_dng(pattern, quality):
    rng = np.random.default_rng(2)
    raw = simulate_raw(photo(121, 131), rng, pattern)
    guide = simulate_guide(raw, rng)
    decoded = rawmeta.decode(guide, rawmeta.encode(raw, guide, quality=quality, effort=1))
    again = rawmeta.read_raw(rawmeta.dng_bytes(decoded))
    assert raw.psnr(decoded.samples) > (40 if quality == 75 else 27)
    assert np.array_equal(again.samples, decoded.samples) and np.array_equal(again.pattern, pattern)
    assert (again.black_level, again.white_level) == (raw.black_level, raw.white_level)


@pytest.mark.parametrize("bpp", [0.2, 2.0])
def test_the_ceiling_is_met(bpp):
    raw, jpeg = shot(256, 256)
    assert 0.97 * bpp <= 8 * round_trip(raw, jpeg, bpp=bpp)[0] / raw.samples.size <= bpp


@pytest.mark.parametrize("floor", [49, 57])
def test_the_floor_is_met(floor):
    raw, jpeg = shot()
    assert floor <= raw.psnr(round_trip(raw, jpeg, psnr=floor)[1]) < floor + 0.3


def test_size_and_quality_rise_with_the_quality():
    raw, jpeg = shot(256, 256)
    sizes, results = zip(*(round_trip(raw, jpeg, quality=quality) for quality in (0, 25, 50, 75, 100)), strict=True)
    assert (np.diff(sizes) > 0).all()
    assert (np.diff([raw.psnr(samples) for samples in results]) > 0).all()


def test_the_default_edits_well():
    rng = np.random.default_rng(0)
    black, white = 512, 4095
    noise = 6
    light = (photo(256, 256)[..., 1] / 200) ** 3 * (white - black)
    samples = rng.normal(light + black, np.sqrt(noise**2 + 0.5 * light)).round().clip(0, white).astype(np.uint16)
    raw = rawmeta.RawImage(samples, BAYER, black, white, Directory())
    decoded = round_trip(raw, saved(photo(256, 256), "JPEG", quality=92))[1]
    assert (samples == white).any() and np.array_equal(decoded == white, samples == white)
    assert (decoded < black).mean() == pytest.approx((samples < black).mean(), rel=0.1)
    error = decoded - samples.astype(float)
    darkest = light <= np.quantile(light, 0.1)
    for site in (np.s_[row::2, column::2] for row, column in np.ndindex(2, 2)):
        assert abs(error[site][darkest[site]].mean()) < 0.1 * noise


def test_few_distinct_values_cost_no_more_than_their_ranks():
    raw, jpeg = shot(256, 256)
    coarse = dataclasses.replace(
        raw, samples=(raw.samples / raw.white_level * 255).astype(np.uint16), black_level=0, white_level=255
    )
    spread = dataclasses.replace(coarse, samples=coarse.samples * 60, white_level=255 * 60)
    assert round_trip(spread, jpeg, lossless=True)[0] < 1.05 * round_trip(coarse, jpeg, lossless=True)[0]


@pytest.mark.parametrize(
    "change",
    [
        lambda image: image.crop((30, 20, 490, 480)).transpose(Image.Transpose.ROTATE_90),
        lambda image: image.transpose(Image.Transpose.FLIP_LEFT_RIGHT).resize((256, 256)),
        lambda image: image.convert("L").rotate(0.7, Image.Resampling.BICUBIC),
    ],
    ids=["cropped and turned", "mirrored at half size", "grey and tilted"],
)
@pytest.mark.filterwarnings("error")
def test_a_changed_guide_is_laid_back_over_the_sensor(change):
    raw, jpeg = shot(512, 512)
    image = Image.open(io.BytesIO(jpeg))
    sensor = Sensor.from_raw(raw)
    warped = fit_base(sensor.to_mosaic(raw.samples), sensor, np.asarray(change(image).convert("RGB")))[1]
    warped = warped[:, sensor.leading_columns : sensor.leading_columns + sensor.width]
    first, second = (np.asarray(each.convert("L"))[40:-40, 40:-40].ravel() for each in (image, Image.fromarray(warped)))
    assert np.corrcoef(first, second)[0, 1] > 0.99


def test_another_scene_costs_bits_and_gets_a_warning():
    raw, _ = shot(256, 256)
    other = np.random.default_rng(0).integers(256, size=(256, 256, 3), dtype=np.uint8)
    with pytest.warns(TriptychWarning, match="same scene"):
        assert np.array_equal(round_trip(raw, other, lossless=True)[1], raw.samples)


def test_tagging_the_jpeg_is_harmless_and_saving_it_again_is_not():
    raw, jpeg = shot()
    data = rawmeta.encode(raw, jpeg, lossless=True)
    assert describe(data, "rawmeta")["mode"] == "lossless"
    assert np.array_equal(rawmeta.decode(jpeg[:2] + b"\xff\xfe\0\x07rated" + jpeg[2:], data).samples, raw.samples)
    with pytest.raises(TriptychError, match="saved again"):
        rawmeta.decode(saved(read_guide(jpeg).pixels, "JPEG"), data)
    with pytest.raises(TriptychError, match="this JPEG library"):
        rawmeta.decode(jpeg, with_chunk(data, "rawmeta", "G", lambda hashes: bytes(6) + hashes[6:]))


def test_float_samples_are_refused_by_name():
    raw, jpeg = shot()
    floating = dataclasses.replace(raw, tags=Directory(raw.tags.fields | {Tag.SAMPLE_FORMAT: shorts(3)}))
    with pytest.raises(TriptychError, match="floating-point"):
        rawmeta.encode(rawmeta.dng_bytes(floating), jpeg)


@pytest.mark.parametrize("count", [1, 33, 5000])
def test_the_trellis_stays_within_a_step_and_beats_plain_rounding(count):
    wanted = np.rint(np.random.default_rng(count).normal(0, 3 * ONE, count)).astype(np.int32)
    error = (trellis.reconstruct(viterbi.quantise(wanted)) - wanted) / ONE
    assert np.abs(error).max() <= 1
    assert count < 5000 or 12 * np.mean(error**2) < 0.85
