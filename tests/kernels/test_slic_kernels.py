"""slic's kernels against their references."""

import contextlib

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from references import assert_close, on_reference

from triptych.base.errors import TriptychError
from triptych.codec.common.layers import Weights
from triptych.codec.entropy import Decoder, Encoder
from triptych.codec.slic.bitstream import blocks, colour
from triptych.codec.slic.bitstream.context import IntegerEntropyModel
from triptych.codec.slic.bitstream.setting import Setting
from triptych.codec.slic.bitstream.steps import STEP_INDICES, Steps
from triptych.codec.slic.bitstream.streams import code_tile
from triptych.codec.slic.bitstream.synthesis import add_correction
from triptych.codec.slic.bitstream.trellis import odd_states
from triptych.codec.slic.encoder.hyper_analysis import project_symbols
from triptych.codec.slic.encoder.quantiser import ScalarQuantiser
from triptych.codec.slic.encoder.trellis_search import trellis_search
from triptych.formats.integer_weights import ACTIVATION_LIMIT, PREFIX
from triptych.formats.slic_constants import LUMA_CHANNELS
from triptych.models.slic.entropy import EntropyModel
from triptych.models.slic.entropy_v2 import EntropyModelV2
from triptych.models.slic.settings import BranchSettings
from triptych.models.weights import to_checkpoint

SEEDS = st.integers(0, 1 << 32)
SIDES = st.integers(1, 12)
WIDTHS = st.sampled_from([2, 6, 16, 24, 34, 48])


class RandomWeights(Weights):
    def __init__(self, rng):
        self.rng = rng

    def __truediv__(self, name):
        return self

    def array(self, name, *shape):
        return 0.3 * self.rng.standard_normal(shape, np.float32)


def branch_settings(groups, summary=2, width=2, context=True, tuned=False, sees_luma=False):
    return BranchSettings(
        tuple(groups), (2, 2, 2), (0, 0, 0), (0, 0, 0), 3, summary, width, context, tuned, sees_luma=sees_luma
    )


def random_entropy_model(rng, groups, context, wild, tuned=False, sees_luma=False):
    """Return an integer entropy model with random weights. If it is `wild`, they drive every sum to its limits."""
    settings = branch_settings(groups, *rng.integers(2, 20, 2).tolist(), context, tuned, sees_luma)
    tensors = dict(
        to_checkpoint(
            "slic", settings, (EntropyModelV2 if tuned else EntropyModel)(settings, 1), ("",), ("analysis",)
        ).tensors
    )
    for name, tensor in tensors.items():
        if name.endswith("shift"):
            tensors[name] = rng.integers(8 if wild else 16, 19, 1)
        elif name.startswith(PREFIX) and (wild or not name.endswith("log_table")):
            limit = 32767 if tensor.dtype == np.int16 else ACTIVATION_LIMIT >> int(rng.integers(9) if wild else 11)
            tensors[name] = rng.integers(0 if name.endswith("log_table") else -limit, limit, tensor.shape)
    return IntegerEntropyModel(settings, int(rng.integers(1, 3)), tensors, "")


def read(model, setting, stream, shape, luma):
    """Decode `stream` to symbols of `shape`. Return them, their scale indices, and whether the checks passed."""
    decoder = Decoder(stream)
    tile = np.zeros(shape, np.int16)
    passed = False
    scales = np.zeros((*shape[:2], sum(model.settings.groups[:-1])), np.uint8)
    code_tile(model, decoder, setting, tile, None, luma, scales)
    with contextlib.suppress(TriptychError):
        decoder.finish()
        passed = True
    return tile.tolist(), scales.tolist(), passed


def sparse_symbols(rng, shape):
    symbols = rng.integers(-32768, 32768, shape) // (1 << rng.integers(16, size=shape))
    return (symbols * (rng.random(shape) < rng.random((*shape[:2], 1)) ** 3)).astype(np.int16)


@pytest.mark.parametrize(("tuned", "sees_luma"), [(False, False), (True, False), (True, True)])
@given(SEEDS, SIDES, SIDES, st.lists(st.integers(2, 20), min_size=1, max_size=4), st.booleans(), st.booleans())
def test_coding_wavefronts(build, tuned, sees_luma, seed, rows, columns, groups, context, wild):
    rng = np.random.default_rng(seed)
    groups = [groups[0] + tuned * (2 + sum(groups) % 2), *groups[1:]]
    model = random_entropy_model(rng, groups, context, wild, tuned, sees_luma)
    setting = Setting(int(rng.integers(2049)), tuned * (seed % 2))
    shape = (rows, columns, sum(groups))
    symbols = sparse_symbols(rng, shape)
    luma = sparse_symbols(rng, (rows, columns, LUMA_CHANNELS))
    symbols = trellis_search(symbols, 1) if tuned else symbols
    hyper = rng.integers(-5, 6, (-(-rows // 4), -(-columns // 4), 3))

    def write():
        encoder = Encoder()
        scales = np.zeros((rows, columns, sum(groups[:-1])), np.uint8)
        code_tile(model, encoder, setting, symbols, hyper, luma, scales)
        return encoder.finish(), scales.tolist()

    stream, scales = write()
    noise = rng.bytes(300) + b"\1"
    assert (stream, scales) == on_reference(write)
    assert read(model, setting, stream, shape, luma) == (symbols.tolist(), scales, True)
    assert read(model, setting, noise, shape, luma) == on_reference(read, model, setting, noise, shape, luma)


@given(SEEDS, SIDES, st.integers(1, 30), st.integers(3, 40), st.integers(1, 2))
def test_the_trellis(build, seed, rows, columns, channels, planes):
    rng = np.random.default_rng(seed)
    latent = rng.laplace(size=(rows, columns, channels)) * 10.0 ** rng.uniform(-1, 1, channels)
    latent[0, 0, :3] = np.nan, -np.inf, np.nan
    symbols = trellis_search(latent, planes)
    # Two paths may tie within a rounding error.
    assert (symbols != on_reference(trellis_search, latent, planes)).any(1).sum() <= 1
    assert np.array_equal(odd_states(symbols), on_reference(odd_states, symbols))


@given(SEEDS, SIDES, SIDES, WIDTHS, st.integers(1, 2), st.booleans())
def test_the_blocks(build, seed, rows, columns, width, planes, reads_luma):
    weights = RandomWeights(np.random.default_rng(seed))
    features, cells = (weights.array("", rows, columns, each) for each in (width, 16 * (planes + reads_luma)))
    correction, share = (weights.array("", rows, columns, each) for each in (16 * planes, planes))
    attention = blocks.ShuffleAttention(weights, width)
    stem = blocks.Stem(weights, planes + reads_luma, width, True)
    for work in (
        lambda: attention(features),
        lambda: stem(cells, Setting.from_quality(70, 1), features if reads_luma else None),
        lambda: add_correction(correction.copy(), 0.3, cells, share if reads_luma else None),
    ):
        assert_close(work(), on_reference(work), 1e-4)


@given(SEEDS, SIDES, WIDTHS, WIDTHS)
def test_quantising_and_projecting_symbols(build, seed, rows, channels, width):
    rng = np.random.default_rng(seed)
    weights = RandomWeights(rng)
    quantise = ScalarQuantiser(weights, branch_settings([2, channels]), 1)
    latent = weights.array("", rows, 3, 2 + channels) * np.float32(10.0 ** rng.integers(-2, 2))
    latent[0, :, 0] = np.nan, np.inf, -1e9
    symbols = quantise([latent], Setting.from_quality(60))
    matrix = weights.array("", 2 + channels, 2, width)
    assert (
        np.count_nonzero(symbols != on_reference(quantise, [latent], Setting.from_quality(60))) <= 1
    )  # One may lie on a boundary.
    assert_close(project_symbols(symbols, matrix), on_reference(project_symbols, symbols, matrix), 1e-5)


@given(SEEDS, SIDES, WIDTHS)
def test_dequantising(build, seed, rows, channels):
    rng = np.random.default_rng(seed)
    steps = Steps(RandomWeights(rng), 50, 1)
    symbols = sparse_symbols(rng, (rows, 4, 50))[:, 1:, :channels]
    arguments = symbols, rng.integers(len(STEP_INDICES), size=(rows, 3)), Setting.from_quality(60, 1)
    assert np.array_equal(steps.dequantise(*arguments), on_reference(steps.dequantise, *arguments))


@given(SEEDS, SIDES, st.integers(1, 40), st.sampled_from([np.uint8, np.uint16]), st.sampled_from([(), (3,)]))
def test_colour(build, seed, rows, columns, kind, channels):
    rng = np.random.default_rng(seed)
    pixels = rng.integers(np.iinfo(kind).max + 1, size=(rows, columns, *channels), dtype=kind)[::-1, ::-1]
    matrix = colour.learned_colour_matrices(RandomWeights(np.random.default_rng(1)))[seed % 2]
    yuv = colour.to_yuv(pixels, 12, 40, matrix)
    assert_close(yuv, on_reference(colour.to_yuv, pixels, 12, 40, matrix), 1e-6, floor=1)
    found, expected = np.zeros((2, rows, columns + 1, *channels), kind)
    colour.fill_pixels(found[:, 1:], yuv[:1], yuv[1:], matrix)
    assert np.array_equal(found[:, 1:], pixels)
    yuv *= 1.5
    yuv[0, 0, 0] = np.nan
    chroma = yuv[1:] if seed % 2 else None
    colour.fill_pixels(found[:, 1:], yuv[:1], chroma, matrix)
    on_reference(colour.fill_pixels, expected[:, 1:], yuv[:1], chroma, matrix)
    assert np.abs(found.astype(int) - expected).max() <= 1
